"""What the sections of a study file are made of: names, locations and tables."""

import re
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from ..tables.names import listing, name_key
from ..tables.settings import TableSettings
from ..tables.sources import DATE_IN_PATH, resolve

OPTIONAL_SECTIONS = (
    "uncertainty",
    "transfer",
    "submodels",
    "model",
    "scenarios",
    "contingencies",
    "measurements",
)
JOINERS = dict.fromkeys((0x200C, 0x200D))  # invisible, but part of Persian and Indic spelling


def _printable(name: str) -> str:
    if not name.translate(JOINERS).isprintable():
        raise ValueError("a name must be one line of printable text")
    return name


def each_once(names: list[Any]) -> list[Any]:
    seen: set[str] = set()
    repeated = []
    for name in names:
        if name_key(name) in seen:
            repeated.append(name)
        seen.add(name_key(name))
    if repeated:
        raise ValueError(f"lists {listing(repeated)} more than once")
    return names


def _beside_the_study(location: str, info: ValidationInfo) -> str:
    if re.search(r"\{\w+(?::[^{}]*)?\}", DATE_IN_PATH.sub("", location)):
        raise ValueError("a path can hold {date} or, say, {date:%Y%m%d}, but no other field")
    return resolve(location, info.context["study"]) if info.context else location


Name = Annotated[
    str,
    Field(min_length=1, max_length=200),
    AfterValidator(_printable),
    WithJsonSchema({"type": ["string", "number"]}),
]
Names = Annotated[list[Name], AfterValidator(each_once)]
Location = Annotated[str, Field(min_length=1), AfterValidator(_beside_the_study)]
_UNITS = {unit.lower(): unit for unit in ("MW", "MWh", "kW", "kWh", "GW", "GWh")}
_UNIT_IN_ANY_CASE = BeforeValidator(lambda unit: _UNITS.get(str(unit).lower(), unit))


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _without_empty_sections(cls, keys: Any) -> Any:
        """A heading whose lines are all commented out is as good as absent."""
        if not isinstance(keys, dict):
            return keys
        return {k: v for k, v in keys.items() if v is not None or k not in OPTIONAL_SECTIONS}


class TableFile(TableSettings):
    """A table's file, and how to read it."""

    file: Location = Field(
        description="A path or URL. {date} or {date:%Y%m%d} is the operating day."
    )


class Table(TableFile):
    """A table whose columns are elements of the network."""

    columns: dict[str, Name] | None = Field(
        default=None,
        min_length=1,
        description="HEADER: TARGET. Reads only these. Those with one target add up.",
    )
    ignore: Names = Field(default=[], description="Patterns for headers that are not to be read.")
    unit: Annotated[Literal["MW", "MWh", "kW", "kWh", "GW", "GWh"], _UNIT_IN_ANY_CASE] | None = (
        Field(
            default=None,
            description="The values' unit. Default: the one that the file names, or MW.",
        )
    )
    scale: float = Field(default=1.0, description="Multiplies every value.")
    times: Location | None = Field(
        default=None,
        description="The file that lists the times of numbered rows. Default: snapshots.csv.",
    )

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale


def _from_path(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


TableOrPath = Annotated[Table, BeforeValidator(_from_path, json_schema_input_type=str | Table)]
FileOrPath = Annotated[
    TableFile, BeforeValidator(_from_path, json_schema_input_type=str | TableFile)
]
