"""The study's settings for scenarios and for forecast errors that have no history."""

from pydantic import AliasChoices, BaseModel, ConfigDict, Field


class StatedErrors(BaseModel):
    """The forecast errors of wind, solar or load, where no history gives them."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    error_sd: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="SD of the day-ahead error: a share of capacity for wind (default 0.2), "
        "and of the forecast for solar (0.15) and load (0.03).",
    )
    autocorrelation: float = Field(
        default=0.97, ge=0, lt=1, description="Correlation of errors that are 15 minutes apart."
    )
    correlation: float = Field(
        default=0.5,
        ge=0,
        le=1,
        description="Correlation of errors between sites, or between areas.",
    )
    strong: bool = Field(
        default=False,
        description="Strong wind: errors are larger and change faster. For wind only.",
    )


class ScenarioSettings(BaseModel):
    """How many scenarios are drawn, and how widely."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    samples: int = Field(
        default=60_000, ge=1, description="Samples to simulate, rounded up to whole days."
    )
    bad_day_share: float = Field(
        default=0.1, ge=0, le=1, description="Share of days on which the forecast is badly wrong."
    )
    bus_load_sd: float = Field(
        default=0.01,
        ge=0,
        le=0.2,
        description="SD of each bus's load around its share of its area's.",
    )
    # The field keeps its first name, which the manifests of published versions hold.
    strayed_day_share: float = Field(
        default=0.6,
        validation_alias=AliasChoices("off_schedule_day_share", "strayed_day_share"),
        ge=0,
        le=1,
        description="Share of days that leave the plan: by redispatch, set-points, meter errors "
        "and unplanned outages.",
    )
    redispatch_sd: float = Field(
        default=0.2,
        ge=0,
        le=1,
        description="SD of a unit's departure from its schedule on the most volatile day, as a "
        "share of its capacity. `uncertainty.generation` replaces it.",
    )
    outage_share: float = Field(
        default=0.4,
        ge=0,
        le=1,
        description="Share of off-schedule days with one or two branches out.",
    )
    settings_share: float = Field(
        default=0.3,
        ge=0,
        le=1,
        description="Share of off-schedule days on which taps, shunts, ratings or switches leave "
        "the plan.",
    )
    snapshot_share: float = Field(
        default=0.25,
        ge=0,
        le=1,
        description="Share of days whose states are known exactly, as from an EMS's snapshots, "
        "and not estimated from meters.",
    )
    power_gain_sd: float = Field(
        default=0.01, ge=0, le=0.2, description="SD of the MW and Mvar meters' gain errors."
    )
    voltage_gain_sd: float = Field(
        default=0.002, ge=0, le=0.05, description="SD of the voltage meters' gain errors."
    )
    power_noise_mw: float = Field(
        default=0.5,
        ge=0,
        description="SD of the meters' noise on injections and flows, MW or Mvar.",
    )
    voltage_noise_pu: float = Field(
        default=0.0005, ge=0, description="SD of the meters' noise on voltages, per unit."
    )
