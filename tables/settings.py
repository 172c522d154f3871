"""The settings by which a user says how to read a table, where the file is ambiguous."""

import codecs
from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..common.errors import InputError
from .names import name_key, quote, suggest
from .quality_codes import Scheme


@cache
def _zones() -> dict[str, str]:
    return {zone.casefold(): zone for zone in available_timezones() - {"localtime"}}


def _known_zone(name: str) -> str:
    if name.casefold() not in _zones():
        hint = suggest(name, _zones().values()) or ", such as Europe/Berlin"
        raise ValueError(f"'{name}' is not an IANA time zone{hint}")
    return _zones()[name.casefold()]


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise ValueError(f"'{name}' is not a text encoding, such as utf-8 or cp1250") from None
    return codecs.lookup(name).name


AnyCase = BeforeValidator(lambda word: name_key(word) if isinstance(word, str) else word)
Zone = Annotated[str, AfterValidator(_known_zone)]
DateOrder = Literal["day-first", "month-first", "year-first"]


class TableSettings(BaseModel):
    """How to read a table. Each setting is needed only where a message asks for it."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, str_strip_whitespace=True
    )

    sheet: str | None = Field(
        default=None,
        description="The name of the sheet to read, if several sheets of the workbook hold a "
        "table.",
    )
    member: str | None = Field(
        default=None,
        description="The file to read from a zip archive that holds several. It may be a pattern, "
        "such as `*_load.csv`.",
    )
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = Field(
        default=None,
        description="The encoding of a text file that is not Unicode, such as cp1251. Default: "
        "cp1252.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None,
        description="The decimal mark. It is needed only if every number can be read both ways, as "
        "1,234 can.",
    )
    date_order: Annotated[DateOrder, AnyCase] | None = Field(
        default=None,
        description="The order of day, month and year. It is needed only if every date can be read "
        "both ways, as 07/08/2020 can.",
    )
    time_marks: Annotated[Literal["start", "end"], AnyCase] | None = Field(
        default=None, description="Whether a row's time is the start or the end of its interval."
    )
    step_minutes: int | None = Field(
        default=None,
        ge=1,
        le=60,
        description="The length of a numbered period, in minutes. It is needed only if the table "
        "holds no whole day.",
    )
    timezone: Zone | None = Field(
        default=None,
        description="The time zone of this table's times that have no UTC offset, such as UTC or "
        "Europe/Paris. Default: the study's.",
    )
    time_column: str | None = Field(
        default=None,
        description="The header of the column to read the time from, if several columns hold "
        "times.",
    )
    name_column: str | None = Field(
        default=None,
        description="In a long table (one row for each time and series), the header of the column "
        "that holds the names.",
    )
    value_column: str | None = Field(
        default=None,
        description="In a long table (one row for each time and series), the header of the column "
        "that holds the values.",
    )
    issue_column: str | None = Field(
        default=None,
        description="The header of the column that says when each forecast was issued.",
    )
    where: dict[str, str] = Field(
        default={},
        description="Reads only the rows that have the given value in the given column, as COLUMN: "
        "VALUE. Use it to choose one market run, for example.",
    )
    good_quality: list[str] | None = Field(
        default=None,
        description="The words or codes in the quality column that mark a usable value. A value "
        "with any other mark counts as missing.",
    )
    quality: Annotated[Scheme, AnyCase] | None = Field(
        default=None,
        description="The SCADA protocol whose numeric codes the table's quality column holds.",
    )
    breaker_codes: Annotated[Literal["single-point", "double-point"], AnyCase] | None = Field(
        default=None,
        description="How breaker positions are coded. With single-point codes, 0 is open and 1 is "
        "closed. With double-point codes, 1 is open, 2 is closed, and 0 and 3 are "
        "unknown.",
    )
    hold_minutes: int | None = Field(
        default=None,
        ge=0,
        le=1440,
        description="For how many minutes a measured value stays valid, if values are reported "
        "only when they change.",
    )


def parse_table_settings(pairs: Iterable[str]) -> TableSettings:
    """Parses settings as they are typed on a command line, such as date_order=day-first."""
    stated: dict[str, Any] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        if (key := key.strip().replace("-", "_")) not in TableSettings.model_fields or not value:
            raise InputError(
                f"{quote(pair)} is not a table's setting. Write KEY=VALUE, with one of: "
                f"{', '.join(TableSettings.model_fields)}"
            )
        if key == "where":
            column, _, wanted = value.partition("=")
            stated.setdefault(key, {})[column] = wanted
        else:
            stated[key] = value.split(",") if key == "good_quality" else value
    try:
        return TableSettings.model_validate(stated)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(f"the table's setting {problem['loc'][0]}: {cause}") from None
