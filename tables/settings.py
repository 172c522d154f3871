"""What a user can state about a table, where the file itself leaves it open."""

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

    sheet: str | None = Field(default=None, description="The sheet of a workbook that has several.")
    member: str | None = Field(
        default=None, description="The file in a zip that holds several, or a pattern for it."
    )
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = Field(
        default=None,
        description="The code page of a text file that is not Unicode. Default: cp1252.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, where 1,234 or 1.234 could be read both ways."
    )
    date_order: Annotated[DateOrder, AnyCase] | None = Field(
        default=None, description="The order of a date like 07/08/2020, where no row settles it."
    )
    time_marks: Annotated[Literal["start", "end"], AnyCase] | None = Field(
        default=None, description="Whether a row's time is the start or the end of its interval."
    )
    step_minutes: int | None = Field(
        default=None,
        ge=1,
        le=60,
        description="The length of a numbered period, where no day is whole.",
    )
    timezone: Zone | None = Field(
        default=None, description="The zone of times that carry none. Default: the study's."
    )
    time_column: str | None = Field(
        default=None, description="The time column, where there are several."
    )
    name_column: str | None = Field(
        default=None, description="In a long table, the column of names."
    )
    value_column: str | None = Field(
        default=None, description="In a long table, the column of values."
    )
    issue_column: str | None = Field(
        default=None, description="The column that says when each forecast was issued."
    )
    where: dict[str, str] = Field(
        default={}, description="COLUMN: VALUE. Reads only those rows, such as one market run's."
    )
    good_quality: list[str] | None = Field(
        default=None, description="The marks in a quality column of the values that can be used."
    )
    quality: Annotated[Scheme, AnyCase] | None = Field(
        default=None, description="The protocol whose numeric quality codes the table has."
    )
    breaker_codes: Annotated[Literal["single-point", "double-point"], AnyCase] | None = Field(
        default=None,
        description="With double-point codes, 1 is open, 2 is closed, and 0 and 3 are unknown.",
    )
    hold_minutes: int | None = Field(
        default=None,
        ge=0,
        le=1440,
        description="How long a measured value holds, where values are reported only on change.",
    )


def parse_settings(pairs: Iterable[str]) -> TableSettings:
    """Settings as they are typed on a command line: date_order=day-first."""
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
