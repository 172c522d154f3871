"""The keys of a study that control its scenarios, and forecast errors that have no history."""

from pydantic import AliasChoices, BaseModel, ConfigDict, Field


class StatedErrors(BaseModel):
    """The forecast errors of wind, solar or load, for sites with no history to learn them from."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    error_sd: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The standard deviation of the day-ahead forecast's error. For wind it is a "
        "share of capacity (default 0.2). For solar and load it is a share of the "
        "forecast (defaults 0.15 and 0.03). It is used only for sites with no history.",
    )
    autocorrelation: float = Field(
        default=0.97,
        ge=0,
        lt=1,
        description="The correlation between one site's errors 15 minutes apart. It is used only "
        "for sites with no history.",
    )
    correlation: float = Field(
        default=0.5,
        ge=0,
        le=1,
        description="The correlation between the errors of different sites, or of different areas. "
        "It is used only for sites with no history.",
    )
    strong: bool = Field(
        default=False,
        description="For wind only. Simulates stormy weather: the standard deviation is a quarter "
        "larger, and errors persist half as long.",
    )


class ScenarioSettings(BaseModel):
    """The number of simulated states, their departures from the plan, and their meter errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    samples: int = Field(
        default=60_000,
        ge=1,
        description="The number of 15-minute states to simulate. It is rounded up to whole days.",
    )
    bad_day_share: float = Field(
        default=0.1,
        ge=0,
        le=1,
        description="The share of simulated days on which the wind, solar or load forecast is "
        "badly wrong all day.",
    )
    bus_load_sd: float = Field(
        default=0.01,
        ge=0,
        le=0.2,
        description="The standard deviation of each load's slow drift from its usual part of its "
        "area's load, as a share of that load.",
    )
    # The field keeps its earlier name, because the manifests of published versions contain it.
    strayed_day_share: float = Field(
        default=0.6,
        validation_alias=AliasChoices("off_schedule_day_share", "strayed_day_share"),
        ge=0,
        le=1,
        description="The share of simulated days that depart from the schedule through redispatch, "
        "changed set-points, meter errors or unplanned outages. Its earlier name, "
        "`strayed_day_share`, also works.",
    )
    redispatch_sd: float = Field(
        default=0.2,
        ge=0,
        le=1,
        description="The standard deviation of a unit's departure from its schedule on the most "
        "volatile day, as a share of its capacity. If `uncertainty.generation` is given, "
        "it is learnt from that history instead.",
    )
    outage_share: float = Field(
        default=0.4,
        ge=0,
        le=1,
        description="The share of off-schedule days on which one or two branches have an unplanned "
        "outage.",
    )
    settings_share: float = Field(
        default=0.3,
        ge=0,
        le=1,
        description="The share of off-schedule days on which taps, shunts, ratings or switches "
        "differ from the plan.",
    )
    snapshot_share: float = Field(
        default=0.25,
        ge=0,
        le=1,
        description="The share of simulated days whose states are known exactly, as from an EMS's "
        "solved snapshots. The states of the other days are estimated from simulated "
        "meters.",
    )
    power_gain_sd: float = Field(
        default=0.01,
        ge=0,
        le=0.2,
        description="The standard deviation of the MW and Mvar meters' gain errors on the worst "
        "day, as a share of the reading.",
    )
    voltage_gain_sd: float = Field(
        default=0.002,
        ge=0,
        le=0.05,
        description="The standard deviation of the voltage meters' gain errors on the worst day, "
        "as a share of the reading.",
    )
    power_noise_mw: float = Field(
        default=0.5,
        ge=0,
        description="The standard deviation of the random noise of injection and flow meters, in "
        "MW or Mvar. It also sets their weights in the state estimate.",
    )
    voltage_noise_pu: float = Field(
        default=0.0005,
        ge=0,
        description="The standard deviation of the random noise of voltage meters, in pu. It also "
        "sets their weights in the state estimate.",
    )
