"""The keys of a study file. Their descriptions become the JSON Schema that editors show."""

from typing import Annotated, Self

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ..common.model_settings import ModelSettings
from ..tables.quality_codes import Scheme
from ..tables.settings import AnyCase, Zone
from .fields import FileOrPath, Location, Name, Names, Section, TableOrPath
from .flowgate_keys import Flowgate, Transfer
from .scenario_keys import ScenarioSettings, StatedErrors


class Dispatch(Section):
    """The day-ahead schedule."""

    cases: Location | None = Field(
        default=None,
        description="The plan as network files, one for each hour or quarter: a folder, zip or "
        "pattern, with {date}. Tables beside them take precedence.",
    )
    generation: TableOrPath | None = Field(
        default=None,
        description="MW, a column per unit. Default: the set-points, scaled to the load.",
    )
    commitment: TableOrPath | None = Field(default=None, description="0 or 1, a column per unit.")
    load: TableOrPath | None = Field(
        default=None,
        description="MW, a column per area (1), per bus (bus 15), per load, or one called total.",
    )
    load_mvar: TableOrPath | None = Field(
        default=None,
        description="The loads' Mvar, with columns as in `load`. Default: constant power factor.",
    )
    voltages: TableOrPath | None = Field(
        default=None, description="Voltage set-points in pu or kV, a column per unit."
    )
    settings: TableOrPath | None = Field(
        default=None,
        description="Planned tap:, shunt:, switch:, status: and rating: columns. A value holds "
        "until the next row.",
    )
    links: TableOrPath | None = Field(
        default=None, description="MW, a column per DC link (FROM-TO)."
    )
    outages: TableOrPath | None = Field(
        default=None,
        description="Branches and units that are planned to be out: element, start and end.",
    )


class Measurements(Section):
    """The control room's own measurements."""

    tags: FileOrPath | None = Field(
        default=None,
        description="The historian's names: tag, measurement, and optionally sign, unit, base_kv "
        "and sd.",
    )
    quality: Annotated[Scheme, AnyCase] | None = Field(
        default=None, description="The protocol whose numeric quality codes the tables have."
    )
    recorded: FileOrPath | None = Field(
        default=None, description="Each day's recorded states, with {date}, for the backtest."
    )


class Redispatch(Section):
    """The dispatchable units' past schedules and outputs, to learn redispatch from."""

    forecast: TableOrPath = Field(description="Past day-ahead schedules, MW, a column per unit.")
    actual: TableOrPath = Field(description="What the units gave, MW, in the same columns.")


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
    generation: Redispatch | None = Field(default=None, description="The dispatchable units.")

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


class Study(Section):
    """A grid, its dispatch and its flowgates."""

    format_version: int = Field(default=1, ge=1, description="The version of this format.")
    name: Name = Field(description="Names the study in the store.")
    timezone: Zone = Field(
        default="UTC",
        description="IANA name. Sets the operating day, and the zone of times with none.",
    )
    network: Location | None = Field(
        default=None,
        description="MATPOWER, pandapower JSON, PSS/E RAW or RAWX, CGMES, XIIDM or UCTE, gzipped "
        "or not. Required, unless the first of `dispatch.cases` is to serve.",
    )
    dispatch: Dispatch | None = Field(default=None, description="The day-ahead schedule.")
    uncertainty: Uncertainty = Field(default_factory=Uncertainty, description="Forecast errors.")
    measurements: Measurements = Field(
        default_factory=Measurements, description="The control room's own measurements."
    )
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
    horizons: list[Annotated[int, Field(ge=15, le=120, multiple_of=15)]] = Field(
        default=[15, 30, 45, 60],
        description="Minutes ahead that a version forecasts; 15 is always among them.",
    )
    recalibration: bool = Field(
        default=True, description="Correct the forecasts' width from the margins that follow them."
    )
    model: ModelSettings = Field(default_factory=ModelSettings, description="Model and training.")
    scenarios: ScenarioSettings = Field(
        default_factory=ScenarioSettings, description="How many scenarios, and how wide."
    )

    @field_validator("horizons")
    @classmethod
    def _in_order_from_15(cls, minutes: list[int]) -> list[int]:
        return sorted({15, *minutes})

    @model_validator(mode="after")
    def _default_submodel(self) -> Self:
        self.submodels = self.submodels or {"all": list(self.flowgates)}
        return self

    @property
    def gammas(self) -> dict[str, float]:
        return {name: flowgate.gamma for name, flowgate in self.flowgates.items()}
