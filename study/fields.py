"""The types from which a study's sections are built: names, file locations and tables."""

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
# The zero-width joiners are invisible, but are part of Persian and Indic spelling.
JOINERS = dict.fromkeys((0x200C, 0x200D))


def _printable(name: str) -> str:
    if not name.translate(JOINERS).isprintable():
        raise ValueError("a name must be one line of printable text")
    return name


def refuse_repeats(names: list[Any]) -> list[Any]:
    """Returns the names unchanged, or raises if one is listed twice."""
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
    """Resolves a location against that of the study file."""
    if re.search(r"\{\w+(?::[^{}]*)?\}", DATE_IN_PATH.sub("", location)):
        raise ValueError("a path can hold {date} or, say, {date:%Y%m%d}, but no other field")
    return resolve(location, info.context["study"]) if info.context else location


Name = Annotated[
    str,
    Field(min_length=1, max_length=200),
    AfterValidator(_printable),
    WithJsonSchema({"type": ["string", "number"]}),
]
DistinctNames = Annotated[list[Name], AfterValidator(refuse_repeats)]
Location = Annotated[str, Field(min_length=1), AfterValidator(_beside_the_study)]
_UNITS = {unit.lower(): unit for unit in ("MW", "MWh", "kW", "kWh", "GW", "GWh")}
_UNIT_IN_ANY_CASE = BeforeValidator(lambda unit: _UNITS.get(str(unit).lower(), unit))


class Section(BaseModel):
    """The base of a study's sections. Unknown keys are errors, and numbers may serve as names."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _without_empty_sections(cls, keys: Any) -> Any:
        """Treats an optional section with no content as absent, as when its lines are commented
        out."""
        if not isinstance(keys, dict):
            return keys
        return {k: v for k, v in keys.items() if v is not None or k not in OPTIONAL_SECTIONS}


class TableFile(TableSettings):
    """A table's file, and how to read it."""

    file: Location = Field(
        description="A path, or an s3://, http:// or https:// URL. A path is relative to the study "
        "file. `{date}` stands for the operating day, and `{date:%Y%m%d}` gives it "
        "another format."
    )


class Table(TableFile):
    """A table whose columns are elements of the network."""

    columns: dict[str, Name] | None = Field(
        default=None,
        min_length=1,
        description="The columns to read, as HEADER: ELEMENT. All other columns are left out. "
        "Columns that are mapped to the same element are added together.",
    )
    ignore: DistinctNames = Field(
        default=[],
        description="The headers of columns to leave out. They may be patterns with * or ?.",
    )
    unit: Annotated[Literal["MW", "MWh", "kW", "kWh", "GW", "GWh"], _UNIT_IN_ANY_CASE] | None = (
        Field(
            default=None,
            description="The unit of the values. Energy is divided by the length of its interval. "
            "Default: the unit that the file names, or else MW.",
        )
    )
    scale: float = Field(default=1.0, description="A factor by which every value is multiplied.")
    times: Location | None = Field(
        default=None,
        description="If the table only numbers its rows, as PyPSA's do, the file that lists their "
        "times. Default: snapshots.csv beside the table.",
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
