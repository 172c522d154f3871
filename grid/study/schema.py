"""The keys of a study file. Their descriptions become the JSON Schema that editors show."""

import re
from typing import Annotated, Any, Literal, Self, get_args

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

from ...common.model_settings import ModelSettings
from ..scenarios.settings import ScenarioSettings, StatedErrors
from ..tables.names import listing, name_key
from ..tables.settings import AnyCase, TableSettings, Zone
from ..tables.sources import DATE_IN_PATH, resolve

Limit = Literal["thermal", "voltage", "reactive", "active"]
OPTIONAL_SECTIONS = ("uncertainty", "transfer", "submodels", "model", "scenarios", "contingencies")
JOINERS = dict.fromkeys((0x200C, 0x200D))  # invisible, but part of Persian and Indic spelling
ALL_LIMITS: list[Limit] = list(get_args(Limit))


def _printable(name: str) -> str:
    if not name.translate(JOINERS).isprintable():
        raise ValueError("a name must be one line of printable text")
    return name


def _each_once(names: list[Any]) -> list[Any]:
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
Names = Annotated[list[Name], AfterValidator(_each_once)]
Location = Annotated[str, Field(min_length=1), AfterValidator(_beside_the_study)]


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


class Table(TableSettings):
    """A table of values against time."""

    file: Location = Field(
        description="A path or URL. {date} or {date:%Y%m%d} is the operating day."
    )
    columns: dict[str, Name] | None = Field(
        default=None,
        min_length=1,
        description="HEADER: TARGET. Reads only these, under the new names.",
    )
    ignore: Names = Field(default=[], description="Patterns for headers that are not to be read.")
    scale: float = Field(default=1.0, description="Multiplies every value: 0.001 for kW.")

    @field_validator("columns")
    @classmethod
    def _targets_differ(cls, columns: dict[str, str] | None) -> dict[str, str] | None:
        _each_once(list((columns or {}).values()))
        return columns

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale


TableOrPath = Annotated[
    Table,
    BeforeValidator(
        lambda value: {"file": value} if isinstance(value, str) else value,
        json_schema_input_type=str | Table,
    ),
]


class Dispatch(Section):
    """The day-ahead schedule."""

    generation: TableOrPath | None = Field(
        default=None,
        description="MW, a column per unit. Default: the set-points, scaled to the load.",
    )
    commitment: TableOrPath | None = Field(default=None, description="0 or 1, a column per unit.")
    load: TableOrPath | None = Field(
        default=None,
        description="MW, a column per area (1), per bus (bus 15), or one called total.",
    )
    links: TableOrPath | None = Field(
        default=None, description="MW, a column per DC link (FROM-TO)."
    )


class Uncertain(StatedErrors):
    """Forecast errors: learnt from a history of forecasts and actuals, or else stated."""

    forecast: TableOrPath | None = Field(default=None, description="Past day-ahead forecasts, MW.")
    actual: TableOrPath | None = Field(
        default=None, description="What happened, MW, in the same columns."
    )
    units: Names = Field(
        default=[],
        description="Patterns for units that follow the forecast, besides the history's own.",
    )

    @model_validator(mode="after")
    def _whole_history(self) -> Self:
        if (self.forecast is None) != (self.actual is None):
            raise ValueError("a history needs both `forecast` and `actual`")
        return self


class Uncertainty(Section):
    """What may turn out otherwise than forecast."""

    wind: Uncertain | None = Field(default=None, description="Wind farms.")
    solar: Uncertain | None = Field(default=None, description="Solar plants.")
    load: Uncertain | None = Field(default=None, description="Load.")

    @field_validator("wind", "solar", "load")
    @classmethod
    def _fits_its_kind(cls, part: Uncertain | None, info: ValidationInfo) -> Uncertain | None:
        if part is None:
            return None
        if part.strong and info.field_name != "wind":
            raise ValueError("`strong` is for wind only")
        if info.field_name == "load" and part.units:
            raise ValueError("`units` is for wind and solar only")
        if info.field_name != "load" and not part.units and part.forecast is None:
            raise ValueError("needs `forecast` and `actual`, or `units`, to say which units it is")
        return part


class Transfer(Section):
    """How transfer capability is found."""

    limits: list[Annotated[Limit, AnyCase]] = Field(
        default=ALL_LIMITS, description="What ends a transfer, besides voltage collapse."
    )
    shift: Annotated[Literal["output", "capacity", "headroom"], AnyCase] = Field(
        default="output", description="How the source's units share a transfer."
    )
    min_sensitivity: float = Field(
        default=0.05,
        ge=0,
        le=1,
        description="A branch counts if it takes this many MW per MW moved.",
    )


class Region(Section):
    """A part of the grid."""

    areas: Names = Field(default=[], description="Areas, as the network file numbers them.")
    buses: Names = Field(
        default=[], description="Buses, as the network file numbers or names them."
    )

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.areas and not self.buses:
            raise ValueError("needs `areas` or `buses`")
        return self


class Flowgate(Section):
    """Branches whose summed flow is watched, and the transfer that loads them."""

    branches: Names = Field(
        min_length=1, description="FROM-TO, metered at FROM. FROM-TO#2 is one parallel circuit."
    )
    source: Region | None = Field(default=None, description="Where generation rises in a transfer.")
    sink: Region | None = Field(default=None, description="Where load rises in a transfer.")
    contingencies: Names = Field(
        default=[], description="Branches whose loss, one at a time, the transfer must survive."
    )
    gamma: float = Field(
        default=1.0, gt=0, le=1, description="Secure while flow / TTC is at most this."
    )

    @model_validator(mode="after")
    def _both_ends(self) -> Self:
        if (self.source is None) != (self.sink is None):
            raise ValueError("needs both `source` and `sink`, or neither")
        return self


class Study(Section):
    """A grid, its dispatch and its flowgates."""

    format_version: int = Field(default=1, ge=1, description="The version of this format.")
    name: Name = Field(description="Names the study in the store.")
    timezone: Zone = Field(
        default="UTC",
        description="IANA name. Sets the operating day, and the zone of times with none.",
    )
    network: Location = Field(description="A MATPOWER .m or .mat case, or a pandapower .json.")
    dispatch: Dispatch | None = Field(default=None, description="The day-ahead schedule.")
    uncertainty: Uncertainty = Field(default_factory=Uncertainty, description="Forecast errors.")
    dispatchable: Names | None = Field(
        default=None,
        min_length=1,
        description="Patterns for the units that balance errors and carry a transfer. "
        "Default: all that follow no forecast.",
    )
    transfer: Transfer = Field(default_factory=Transfer, description="How TTC is found.")
    flowgates: dict[Name, Flowgate] = Field(min_length=1, description="The flowgates, by name.")
    submodels: dict[Name, Annotated[Names, Field(min_length=1)]] = Field(
        default={},
        description="NAME: flowgates. One model is trained for each. Default: one, of all.",
    )
    model: ModelSettings = Field(default_factory=ModelSettings, description="Model and training.")
    scenarios: ScenarioSettings = Field(
        default_factory=ScenarioSettings, description="How many scenarios, and how wide."
    )

    @model_validator(mode="after")
    def _default_submodel(self) -> Self:
        self.submodels = self.submodels or {"all": list(self.flowgates)}
        return self
