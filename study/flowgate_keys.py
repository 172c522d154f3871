"""The keys of a study that define its flowgates and their transfers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from ..tables.settings import AnyCase
from .fields import Location, Name, Names, Section, each_once

Limit = Literal["thermal", "voltage", "reactive", "active"]
ALL_LIMITS: list[Limit] = list(get_args(Limit))
CON_FILE = re.compile(r".+\.con(\?.*)?", re.IGNORECASE)
MON_FILE = re.compile(r"(.+\.mon(?:\?[^#]*)?)(?:#(.+))?", re.IGNORECASE)
SomeNames = Annotated[Names, Field(min_length=1)]
KINDS_OF_NAME = {
    "areas": "area",
    "zones": "zone",
    "buses": "bus",
    "voltage_levels": "voltage_level",
    "substations": "substation",
    "units": "unit",
    "branches": "branch",
}
_TEXT = Section.model_config.copy()
del _TEXT["extra"]
_NAME, _NAMES, _LOCATION = (
    TypeAdapter[Any](kind, config=_TEXT) for kind in (Name, SomeNames, Location)
)


def _branch(entry: Any, info: ValidationInfo) -> str:
    if isinstance(entry, str) and (file := MON_FILE.fullmatch(entry.strip())):
        location = _LOCATION.validate_python(file[1], context=info.context)
        return f"{location}#{file[2].strip()}" if file[2] else location
    return _NAME.validate_python(entry)


def _contingency(entry: Any, info: ValidationInfo) -> str | list[str]:
    """One validator, since a union would report a mistake once for each of its forms."""
    if isinstance(entry, list):
        return _NAMES.validate_python(entry)
    if isinstance(entry, str) and CON_FILE.fullmatch(entry.strip()):
        return _LOCATION.validate_python(entry, context=info.context)
    name = _NAME.validate_python(entry)
    return "all" if name.lower() == "all" else name


def _list_by_itself(value: Any) -> Any:
    """`all`, or a file, stands for a list, and needs no brackets."""
    if not isinstance(value, str):
        return value
    whole = value.lower() == "all" or CON_FILE.fullmatch(value) or MON_FILE.fullmatch(value)
    return [value] if whole else value


def _as_list(value: Any) -> Any:
    """A single entry needs no brackets."""
    return value if isinstance(value, list) else [value]


def _monitored(value: Any, info: ValidationInfo) -> "Monitored | list[str] | None":
    """One validator, since a union would report a mistake once for each of its forms."""
    if value is None or isinstance(value, dict | Monitored):
        return None if value is None else Monitored.model_validate(value, context=info.context)
    if not (names := [_branch(entry, info) for entry in _as_list(value)]):
        raise ValueError("lists nothing. To monitor the whole grid, leave it out")
    return names


def _in_order(band: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= band[0] < band[1] <= 2:
        raise ValueError(
            "must be the lowest and then the highest voltage, in pu, such as [0.9, 1.1]"
        )
    return band


def _each_contingency_once(entries: list[Any]) -> list[Any]:
    each_once([entry if isinstance(entry, str) else " + ".join(sorted(entry)) for entry in entries])
    return entries


Band = Annotated[tuple[float, float], AfterValidator(_in_order)]
Branches = Annotated[
    list[Annotated[str, PlainValidator(_branch)]],
    Field(min_length=1),
    AfterValidator(each_once),
    BeforeValidator(
        _list_by_itself,
        json_schema_input_type=SomeNames | Annotated[str, Field(pattern=r"\.(mon|MON)")],
    ),
]
Contingencies = Annotated[
    list[Annotated[str | list[str], PlainValidator(_contingency)]],
    AfterValidator(_each_contingency_once),
    BeforeValidator(
        _list_by_itself,
        json_schema_input_type=list[Name | SomeNames]
        | Annotated[str, Field(pattern=r"^all$|\.(con|CON)")],
    ),
]


@dataclass
class _Lines:
    """Where a study file has each entry, which makes no two studies differ."""

    of: dict[tuple[str, int], int] = field(default_factory=dict, compare=False)


class Places(Section):
    """A part of the grid: all that any of its lists names. A name may be a pattern with * or ?."""

    areas: Names = Field(default=[], description="Areas, as the network file numbers them.")
    zones: Names = Field(default=[], description="Zones, as the network file numbers them.")
    buses: Names = Field(
        default=[], description="Buses, as the network file numbers or names them."
    )
    voltage_levels: Names = Field(default=[], description="Voltage levels, by ID.")
    substations: Names = Field(default=[], description="Substations, by ID.")
    properties: dict[Name, SomeNames] = Field(
        default={},
        description="PROPERTY: values. The voltage levels that have one of the values of each.",
    )

    @property
    def names(self) -> dict[str, list[str]]:
        """The lists that are given, by the kind of thing that they name."""
        given = {kind: getattr(self, key, None) for key, kind in KINDS_OF_NAME.items()}
        return {kind: names for kind, names in given.items() if names}


class Region(Places):
    """A source or a sink: all that any of its lists names. A name may be a pattern with * or ?."""

    units: Names = Field(
        default=[], description="Units, by name or ID. In a sink they are lowered."
    )

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.names or self.properties):
            raise ValueError(
                "needs `areas`, `zones`, `buses`, `voltage_levels`, `substations`, `units` or "
                "`properties`"
            )
        return self


class PlacesByVoltage(Places):
    kv: Annotated[
        list[Annotated[float, Field(gt=0)]],
        BeforeValidator(_as_list, json_schema_input_type=float | list[float]),
    ] = Field(default=[], description="Only the places of these nominal voltages, within 6%.")


class Monitored(PlacesByVoltage):
    """The elements whose limits count. A place stands for its buses and their branches."""

    branches: Annotated[
        list[Annotated[str, PlainValidator(_branch)]],
        BeforeValidator(_as_list, json_schema_input_type=Names | Name),
    ] = Field(default=[], description="Branches, by name or pattern, or as FILE.mon.")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.names or self.properties or self.kv):
            raise ValueError("needs `branches`, `buses`, `kv`, or places such as `areas`")
        return self


class VoltageBand(PlacesByVoltage):
    """A band for some buses, or for all if it names none."""

    intact: Band | None = Field(default=None, description="The lowest and highest pu.")
    contingency: Band | None = Field(
        default=None, description="The same after a contingency. By default, as `intact`."
    )

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if not (self.intact or self.contingency):
            raise ValueError("needs `intact` or `contingency`, such as [0.9, 1.1]")
        return self


class Transfer(Section):
    """How transfer capability is found."""

    limits: list[Annotated[Limit, AnyCase]] = Field(
        default=ALL_LIMITS, description="What ends a transfer, besides voltage collapse."
    )
    shift: Annotated[Literal["output", "capacity", "headroom"], AnyCase] = Field(
        default="output", description="How the source's units share a transfer."
    )
    slack: Annotated[Literal["distributed", "single"], AnyCase] = Field(
        default="distributed",
        description="Who makes up for the power that a contingency takes away: the dispatchable "
        "units by their capacity, or the slack alone.",
    )
    min_sensitivity: float = Field(
        default=0.05,
        ge=0,
        le=1,
        description="A branch counts if it takes this many MW per MW moved.",
    )
    min_voltage_sensitivity: float = Field(
        default=0.002,
        ge=1e-5,
        le=1,
        description="A bus that is outside its band before the transfer counts if 100 MW of "
        "transfer move it this many pu further out.",
    )
    controls: Annotated[
        list[Annotated[Literal["taps", "shunts", "phase_shifters"], AnyCase]],
        BeforeValidator(_as_list),
    ] = Field(
        default=[],
        description="The equipment that regulates along a transfer and after a contingency, as the "
        "network file sets it to.",
    )
    voltage_bands: Annotated[
        list[VoltageBand],
        BeforeValidator(_as_list, json_schema_input_type=VoltageBand | list[VoltageBand]),
    ] = Field(
        default=[],
        description="Bands in place of the file's. Where several fit a bus, the last holds.",
    )
    limit_set: Name | None = Field(
        default=None, description="Which of the network file's named sets of ratings holds."
    )


class Flowgate(Section):
    """Branches whose summed flow is watched, and the transfer that loads them."""

    branches: Branches = Field(
        description="FROM-TO, metered at FROM. FROM-TO#2 is one parallel circuit. Also a branch's "
        "own name, FILE.mon, or FILE.mon#INTERFACE."
    )
    source: Region | None = Field(default=None, description="Where generation rises in a transfer.")
    sink: Region | None = Field(
        default=None, description="Where load rises in a transfer, or the `units` that are lowered."
    )
    contingencies: Contingencies = Field(
        default=[],
        description="Losses that the transfer must survive, one at a time: a branch, `unit NAME`, "
        "a list of those lost together, `all`, or FILE.con.",
    )
    monitored: Annotated[
        Monitored | list[str] | None,
        BeforeValidator(_monitored, json_schema_input_type=Monitored | SomeNames | Name | None),
    ] = Field(
        default=None,
        description="The branches and buses whose limits count, besides its own branches: a list "
        "of names, patterns and .mon files, or lists by kind. By default, the whole grid.",
    )
    gamma: float = Field(
        default=1.0, gt=0, le=1, description="Secure while flow / TTC is at most this."
    )
    _lines: _Lines = PrivateAttr(default_factory=_Lines)

    @property
    def files(self) -> list[str]:
        """The locations of the .con and .mon files that it names."""
        lists = [e for e in self.contingencies if isinstance(e, str) and CON_FILE.fullmatch(e)]
        monitored = (
            self.monitored.branches if isinstance(self.monitored, Monitored) else self.monitored
        )
        entries = [*self.branches, *(monitored or ())]
        return [*lists, *filter(None, (self.monitored_file(entry)[0] for entry in entries))]

    @staticmethod
    def monitored_file(branch: str) -> tuple[str | None, str | None]:
        """The file and the interface, if this entry of `branches` has them."""
        file = MON_FILE.fullmatch(branch)
        return (file[1], file[2]) if file else (None, None)

    def note_lines(self, line_of: Callable[[tuple[str, int]], int]) -> None:
        for key in ("branches", "contingencies"):
            for index in range(len(getattr(self, key))):
                self._lines.of[key, index] = line_of((key, index))

    def place_of(self, own_place: str, key: str, index: int) -> str:
        """An entry of one of its lists, for messages."""
        line = self._lines.of.get((key, index))
        return f"{own_place}.{key}" + (f", line {line}" if line else "")

    @model_validator(mode="after")
    def _both_ends(self) -> Self:
        if (self.source is None) != (self.sink is None):
            raise ValueError("needs both `source` and `sink`, or neither")
        if self.sink and self.sink.units and (len(self.sink.names) > 1 or self.sink.properties):
            raise ValueError(
                "a sink is either the places where load rises, or the `units` that are lowered, "
                "but not both"
            )
        return self
