"""The keys of a study file. Their descriptions appear in the JSON Schema and in the manual."""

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
from .fields import DistinctNames, FileOrPath, Location, Name, Section, TableOrPath
from .flowgate_keys import Flowgate, Transfer
from .scenario_keys import ScenarioSettings, StatedErrors


class Dispatch(Section):
    """The day-ahead schedule."""

    cases: Location | None = Field(
        default=None,
        description="The day-ahead plan as network files, one for each hour, half-hour or quarter. "
        "Give a folder, a zip or a pattern, in which `{date}` stands for the operating "
        "day. The other tables of this section override the cases for the elements that "
        "they list.",
    )
    generation: TableOrPath | None = Field(
        default=None,
        description="A table of scheduled output in MW, with a column for each unit. Default: the "
        "output in `cases`, or else the network file's set-points scaled to meet the "
        "load.",
    )
    commitment: TableOrPath | None = Field(
        default=None,
        description="A table of which units are online (1) or offline (0), with a column for "
        "each unit. By default, a unit is online while it produces.",
    )
    load: TableOrPath | None = Field(
        default=None,
        description="A table of load in MW. A column may be an area (`1`), a bus (`bus 15`), one "
        "load's ID, or `total`. Default: the loads in `cases`, or else "
        "`uncertainty.load.forecast`, or else the network file's loads scaled to the "
        "generation.",
    )
    load_mvar: TableOrPath | None = Field(
        default=None,
        description="A table of the loads' reactive power in Mvar, with columns as in `load`. By "
        "default, loads keep their power factor.",
    )
    voltages: TableOrPath | None = Field(
        default=None,
        description="A table of voltage set-points in pu or kV, with a column for each unit. A "
        "value holds until the next one.",
    )
    settings: TableOrPath | None = Field(
        default=None,
        description="A table of planned equipment settings, with columns such as `tap:NAME`, "
        "`shunt:NAME`, `switch:NAME`, `status:NAME` and `rating:NAME`. A value holds "
        "until the next one.",
    )
    links: TableOrPath | None = Field(
        default=None,
        description="A table of scheduled flows in MW, with a column FROM-TO for each DC link.",
    )
    outages: TableOrPath | None = Field(
        default=None,
        description="A list of planned outages of branches and units, with the columns `element`, "
        "`start` and `end`.",
    )


class Measurements(Section):
    """The tag list, the quality codes and the recordings of the control room's measurements."""

    tags: FileOrPath | None = Field(
        default=None,
        description="The tag list, which says what each of the historian's tags measures. Its "
        "columns are `tag` and `measurement`, and optionally `sign`, `unit`, `base_kv` "
        "and `sd`.",
    )
    quality: Annotated[Scheme, AnyCase] | None = Field(
        default=None,
        description="The SCADA protocol whose numeric quality codes the measurements carry. By "
        "default it is guessed, with a warning.",
    )
    recorded: FileOrPath | None = Field(
        default=None,
        description="The file of each day's recorded measurements, with `{date}` for the day. "
        "The daily backtest reads it.",
    )


class Redispatch(Section):
    """The dispatchable units' past schedules and outputs, from which redispatch is learnt."""

    forecast: TableOrPath = Field(
        description="A table of past day-ahead schedules in MW, with a column for each unit."
    )
    actual: TableOrPath = Field(
        description="A table of the units' actual output in MW, with the same columns as "
        "`forecast`."
    )


class Uncertain(StatedErrors):
    """Forecast errors, either learnt from a history of forecasts and actuals, or stated."""

    forecast: TableOrPath | None = Field(
        default=None,
        description="A table of past day-ahead forecasts in MW, with a column for each site. The "
        "errors are learnt from it and from `actual`.",
    )
    actual: TableOrPath | None = Field(
        default=None,
        description="A table of the actual values in MW, with the same columns as `forecast`.",
    )
    units: DistinctNames = Field(
        default=[],
        description="The units of this kind (wind or solar), by name or by a pattern with * or ?. "
        "Units with a column in `forecast` need not be listed.",
    )

    @model_validator(mode="after")
    def _whole_history(self) -> Self:
        if (self.forecast is None) != (self.actual is None):
            raise ValueError("a history needs both `forecast` and `actual`")
        return self


class Uncertainty(Section):
    """The quantities that may differ from their forecast or schedule."""

    wind: Uncertain | None = Field(
        default=None, description="The wind farms and their forecast errors."
    )
    solar: Uncertain | None = Field(
        default=None, description="The solar plants and their forecast errors."
    )
    load: Uncertain | None = Field(default=None, description="The errors of the load forecast.")
    generation: Redispatch | None = Field(
        default=None,
        description="A history of the dispatchable units' schedules and outputs, from which the "
        "simulated redispatch is learnt. It replaces `scenarios.redispatch_sd`.",
    )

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

    format_version: int = Field(
        default=1, ge=1, description="The version of the study file's format."
    )
    name: Name = Field(
        description="The study's name, under which its models and records are stored."
    )
    timezone: Zone = Field(
        default="UTC",
        description="An IANA time zone, such as Europe/Paris. It defines the operating day, and "
        "applies to all times that have no UTC offset.",
    )
    network: Location | None = Field(
        default=None,
        description="The network file: MATPOWER, pandapower JSON, PSS/E RAW or RAWX, CGMES, "
        "XIIDM or UCTE. It may be gzipped. It is required unless `dispatch.cases` is "
        "given, whose first case is then used.",
    )
    dispatch: Dispatch | None = Field(
        default=None,
        description="The day-ahead schedule. Training needs at least one of its `cases`, "
        "`generation` and `load`, or a load forecast under `uncertainty`.",
    )
    uncertainty: Uncertainty = Field(
        default_factory=Uncertainty,
        description="The forecast errors of wind, solar and load, and the history of redispatch.",
    )
    measurements: Measurements = Field(
        default_factory=Measurements, description="How to read the control room's measurements."
    )
    dispatchable: DistinctNames | None = Field(
        default=None,
        min_length=1,
        description="The units that balance forecast errors and supply transfers, by name or by a "
        "pattern with * or ?. The study's wind and solar units never do. Default: all "
        "other units, except the network file's wind, solar, HVDC stations and "
        "compensators.",
    )
    transfer: Transfer = Field(
        default_factory=Transfer,
        description="How each flowgate's total transfer capability (TTC) is calculated.",
    )
    flowgates: dict[Name, Flowgate] = Field(
        min_length=1,
        description="The flowgates, by name. Each is a set of branches whose MW flows are summed.",
    )
    remedies: FileOrPath | None = Field(
        default=None,
        description="A table of the actions that advice may use, with the columns action, cost and "
        "optionally minutes. Default: every dispatchable unit may move, at the same cost.",
    )
    submodels: dict[Name, Annotated[DistinctNames, Field(min_length=1)]] = Field(
        default={},
        description="Named groups of flowgates, as NAME: [FLOWGATES]. Each group gets one joint "
        "model and one Ω. Default: a single group, `all`, of every flowgate.",
    )
    horizons: list[Annotated[int, Field(ge=15, le=120, multiple_of=15)]] = Field(
        default=[15, 30, 45, 60],
        description="How many minutes ahead to forecast, in steps of 15 up to 120. 15 is always "
        "included.",
    )
    recalibration: bool = Field(
        default=True,
        description="Whether the width of the forecasts is corrected during the day, by comparing "
        "them with the margins that were then observed.",
    )
    model: ModelSettings = Field(
        default_factory=ModelSettings,
        description="The kind and size of the forecasting model, and how it is trained.",
    )
    scenarios: ScenarioSettings = Field(
        default_factory=ScenarioSettings,
        description="How many scenarios are simulated for training, and how far they depart from "
        "the plan.",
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
