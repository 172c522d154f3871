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
from .fields import DistinctNames, Location, Name, Section, refuse_repeats

LimitOption = Literal["thermal", "voltage", "reactive", "active"]
ALL_LIMITS: list[LimitOption] = list(get_args(LimitOption))
CON_FILE = re.compile(r".+\.con(\?.*)?", re.IGNORECASE)
MON_FILE = re.compile(r"(.+\.mon(?:\?[^#]*)?)(?:#(.+))?", re.IGNORECASE)
SomeNames = Annotated[DistinctNames, Field(min_length=1)]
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
    """Validates one contingency. A pydantic union would report a mistake once for each form."""
    if isinstance(entry, list):
        return _NAMES.validate_python(entry)
    if isinstance(entry, str) and CON_FILE.fullmatch(entry.strip()):
        return _LOCATION.validate_python(entry, context=info.context)
    name = _NAME.validate_python(entry)
    return "all" if name.lower() == "all" else name


def _list_by_itself(value: Any) -> Any:
    """Accepts `all` or a file without brackets, since each stands for a whole list."""
    if not isinstance(value, str):
        return value
    whole = value.lower() == "all" or CON_FILE.fullmatch(value) or MON_FILE.fullmatch(value)
    return [value] if whole else value


def _as_list(value: Any) -> Any:
    """Accepts a single entry without brackets."""
    return value if isinstance(value, list) else [value]


def _monitored(value: Any, info: ValidationInfo) -> "MonitoredElements | list[str] | None":
    """Validates `monitored`. A pydantic union would report a mistake once for each form."""
    if value is None or isinstance(value, dict | MonitoredElements):
        return (
            None if value is None else MonitoredElements.model_validate(value, context=info.context)
        )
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
    refuse_repeats(
        [entry if isinstance(entry, str) else " + ".join(sorted(entry)) for entry in entries]
    )
    return entries


Band = Annotated[tuple[float, float], AfterValidator(_in_order)]
BranchNames = Annotated[
    list[Annotated[str, PlainValidator(_branch)]],
    Field(min_length=1),
    AfterValidator(refuse_repeats),
    BeforeValidator(
        _list_by_itself,
        json_schema_input_type=SomeNames | Annotated[str, Field(pattern=r"\.(mon|MON)")],
    ),
]
ContingencyNames = Annotated[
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
    """The line of each list entry in the study file. It is ignored when studies are compared."""

    of: dict[tuple[str, int], int] = field(default_factory=dict, compare=False)


class Places(Section):
    """A part of the grid: everything that any of its lists names. A name may hold * or ?."""

    areas: DistinctNames = Field(
        default=[], description="Areas, by their numbers or names in the network file."
    )
    zones: DistinctNames = Field(
        default=[], description="Zones, by their numbers or names in the network file."
    )
    buses: DistinctNames = Field(
        default=[], description="Buses, by their numbers or names in the network file."
    )
    voltage_levels: DistinctNames = Field(
        default=[], description="Voltage levels, by their IDs in the network file."
    )
    substations: DistinctNames = Field(
        default=[], description="Substations, by their IDs in the network file."
    )
    properties: dict[Name, SomeNames] = Field(
        default={},
        description="Selects voltage levels by their properties in the network file, as PROPERTY: "
        "[VALUES]. A voltage level must have one of the listed values for every property.",
    )

    @property
    def names(self) -> dict[str, list[str]]:
        """The lists that are not empty, by the kind of element that they name."""
        given = {kind: getattr(self, key, None) for key, kind in KINDS_OF_NAME.items()}
        return {kind: names for kind, names in given.items() if names}


class Region(Places):
    """A transfer's source or sink: everything that any of its lists names.

    A name may be a pattern with * or ?.
    """

    units: DistinctNames = Field(
        default=[],
        description="Generating units, by name or ID. If a sink lists units, the transfer reduces "
        "their output and changes no load.",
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
    """A part of the grid that can also be restricted to some nominal voltages."""

    kv: Annotated[
        list[Annotated[float, Field(gt=0)]],
        BeforeValidator(_as_list, json_schema_input_type=float | list[float]),
    ] = Field(
        default=[],
        description="Restricts the selected parts of the grid to these nominal voltages in kV, "
        "with a tolerance of 6%. On its own, it selects the whole grid at those "
        "voltages.",
    )


class MonitoredElements(PlacesByVoltage):
    """The branches and buses whose limits can restrict a flowgate's transfer.

    For a part of the grid, such as an area, its buses and every branch at them are monitored.
    """

    branches: Annotated[
        list[Annotated[str, PlainValidator(_branch)]],
        BeforeValidator(_as_list, json_schema_input_type=DistinctNames | Name),
    ] = Field(
        default=[],
        description="Branches, each by its name, by a pattern with * or ?, or as a PSS/E .mon "
        "file.",
    )

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.names or self.properties or self.kv):
            raise ValueError("needs `branches`, `buses`, `kv`, or places such as `areas`")
        return self


class VoltageBandKeys(PlacesByVoltage):
    """The voltage limits of the selected buses, or of all buses if none are selected."""

    intact: Band | None = Field(
        default=None,
        description="The lowest and the highest voltage in the intact grid, in pu, such as "
        "[0.95, 1.05].",
    )
    contingency: Band | None = Field(
        default=None,
        description="The lowest and the highest voltage after a contingency, in pu. Default: the "
        "`intact` band.",
    )

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if not (self.intact or self.contingency):
            raise ValueError("needs `intact` or `contingency`, such as [0.9, 1.1]")
        return self


class Transfer(Section):
    """The limits, controls and sharing rules that apply to every flowgate's transfer."""

    limits: list[Annotated[LimitOption, AnyCase]] = Field(
        default=ALL_LIMITS,
        description="The limits that apply: branch ratings (`thermal`), bus voltage bands "
        "(`voltage`), and the units' Mvar limits (`reactive`) and MW limits (`active`). "
        "Voltage collapse always ends a transfer.",
    )
    shift: Annotated[Literal["output", "capacity", "headroom"], AnyCase] = Field(
        default="output",
        description="How the source's units share a transfer: in proportion to their present "
        "`output`, their `capacity`, or their `headroom` (capacity less output).",
    )
    slack: Annotated[Literal["distributed", "single"], AnyCase] = Field(
        default="distributed",
        description="Which units make up the power that a contingency disconnects: the "
        "dispatchable units in proportion to their capacity (`distributed`), or the "
        "slack unit alone (`single`).",
    )
    min_sensitivity: float = Field(
        default=0.05,
        ge=0,
        le=1,
        description="A branch's rating limits a transfer only if each MW of transfer adds at least "
        "this many MW to its flow. The flowgate's own branches are exempt from this "
        "threshold.",
    )
    min_voltage_sensitivity: float = Field(
        default=0.002,
        ge=1e-5,
        le=1,
        description="A bus that is already outside its voltage band limits a transfer only if "
        "100 MW of transfer moves its voltage at least this many pu further outside.",
    )
    controls: Annotated[
        list[Annotated[Literal["taps", "shunts", "phase_shifters"], AnyCase]],
        BeforeValidator(_as_list),
    ] = Field(
        default=[],
        description="The kinds of equipment that regulate automatically during a transfer and "
        "after a contingency, with the targets in the network file. By default, all "
        "keep their positions.",
    )
    voltage_bands: Annotated[
        list[VoltageBandKeys],
        BeforeValidator(_as_list, json_schema_input_type=VoltageBandKeys | list[VoltageBandKeys]),
    ] = Field(
        default=[],
        description="Voltage limits that replace those in the network file. If several entries "
        "select a bus, the last one applies.",
    )
    limit_set: Name | None = Field(
        default=None,
        description="The name of the set of branch ratings to use, such as one season's, if an "
        "XIIDM or CGMES file has several.",
    )


class Flowgate(Section):
    """A set of branches whose MW flows are summed, and the transfer that loads them."""

    branches: BranchNames = Field(
        description="The flowgate's branches. FROM-TO means all parallel circuits between two "
        "buses, with the flow measured at FROM, and FROM-TO#2 means one of them. An "
        "entry may also be a branch's name or ID, a PSS/E file FILE.mon, or "
        "FILE.mon#INTERFACE."
    )
    source: Region | None = Field(
        default=None,
        description="The part of the grid whose generation the transfer raises. Without `source` "
        "and `sink`, all loads and all generation grow by the same factor.",
    )
    sink: Region | None = Field(
        default=None,
        description="The part of the grid whose load the transfer raises, or the `units` whose "
        "output it reduces.",
    )
    contingencies: ContingencyNames = Field(
        default=[],
        description="The outages that the transfer must withstand, one at a time. An entry is a "
        "branch, `unit NAME`, a list of elements that are lost together, `all` for every "
        "branch whose loss creates no island, or a PSS/E file FILE.con.",
    )
    monitored: Annotated[
        MonitoredElements | list[str] | None,
        BeforeValidator(
            _monitored, json_schema_input_type=MonitoredElements | SomeNames | Name | None
        ),
    ] = Field(
        default=None,
        description="The branches and buses whose limits can restrict the transfer, besides the "
        "flowgate's own branches. Give a list of names, patterns and .mon files, or a "
        "mapping with keys such as `branches`, `areas` and `kv`. Default: the whole grid.",
    )
    gamma: float = Field(
        default=1.0,
        gt=0,
        le=1,
        description="The largest share of the TTC that may be used. The flowgate is secure while "
        "flow / TTC is at most this.",
    )
    _lines: _Lines = PrivateAttr(default_factory=_Lines)

    @property
    def files(self) -> list[str]:
        """The locations of the .con and .mon files that it names."""
        lists = [e for e in self.contingencies if isinstance(e, str) and CON_FILE.fullmatch(e)]
        monitored = (
            self.monitored.branches
            if isinstance(self.monitored, MonitoredElements)
            else self.monitored
        )
        entries = [*self.branches, *(monitored or ())]
        return [*lists, *filter(None, (self.monitored_file(entry)[0] for entry in entries))]

    @staticmethod
    def monitored_file(branch: str) -> tuple[str | None, str | None]:
        """Returns the .mon file and the interface that an entry names. Either may be None."""
        file = MON_FILE.fullmatch(branch)
        return (file[1], file[2]) if file else (None, None)

    def note_lines(self, line_of: Callable[[tuple[str, int]], int]) -> None:
        for key in ("branches", "contingencies"):
            for index in range(len(getattr(self, key))):
                self._lines.of[key, index] = line_of((key, index))

    def place_of(self, flowgate_place: str, key: str, index: int) -> str:
        """Returns the key and line of an entry in one of the flowgate's lists, for messages."""
        line = self._lines.of.get((key, index))
        return f"{flowgate_place}.{key}" + (f", line {line}" if line else "")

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
