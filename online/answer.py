"""The results of an assessment and of advice, and the effect of each kind of warning."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

Code = Literal[
    "no_model",
    "earlier_day",
    "unusable_version",
    "store_down",
    "outside_training",
    "unusual",
    "implausible",
    "missing",
    "frozen",
    "short_window",
    "next_day",
    "inferred",
    "bad_meter",
    "undetermined",
    "unexplained",
    "inferred_outage",
    "inferred_setting",
    "ambiguous",
    "topology",
    "island",
    "no_solution",
    "set_aside",
    "what_if",
    "unused_column",
    "snapshot",
    "equipment",
    "time_shift",
    "unbalanced",
    "clock",
    "held",
    "database_down",
    "recalibrated",
]


class Effect(Enum):
    """What a warning does to the answer that it comes with."""

    NONE = auto()
    UNTRUSTED = auto()
    NO_OMEGA = auto()


# Every cause of a warning, with the code that users see and its effect. This table alone decides
# whether an answer is trusted, and whether there is one.
CAUSES: dict[str, tuple[Code, Effect]] = {
    # The version
    "no_model": ("no_model", Effect.NO_OMEGA),
    "earlier_day": ("earlier_day", Effect.UNTRUSTED),
    "unusable_version": ("unusable_version", Effect.NONE),
    "store_down": ("store_down", Effect.NONE),
    # The table and its meters
    "inferred": ("inferred", Effect.NONE),
    "unused_column": ("unused_column", Effect.NONE),
    "missing": ("missing", Effect.NONE),
    "frozen": ("frozen", Effect.NONE),
    "bad_meter": ("bad_meter", Effect.NONE),
    "many_bad_meters": ("bad_meter", Effect.UNTRUSTED),
    "missing_rating": ("missing", Effect.UNTRUSTED),
    "too_many_missing": ("missing", Effect.NO_OMEGA),
    "too_many_frozen": ("frozen", Effect.NO_OMEGA),
    "too_many_bad_meters": ("bad_meter", Effect.NO_OMEGA),
    "missing_replaced": ("missing", Effect.UNTRUSTED),  # format 1 guesses the value
    "frozen_replaced": ("frozen", Effect.UNTRUSTED),
    # The estimate
    "widened": ("undetermined", Effect.NONE),
    "undetermined": ("undetermined", Effect.UNTRUSTED),
    "feed_stopped": ("undetermined", Effect.UNTRUSTED),
    "mostly_undetermined": ("undetermined", Effect.NO_OMEGA),
    "unexplained": ("unexplained", Effect.NO_OMEGA),
    "inferred_outage": ("inferred_outage", Effect.NONE),
    "inferred_setting": ("inferred_setting", Effect.NONE),
    "ambiguous": ("ambiguous", Effect.UNTRUSTED),
    "topology": ("topology", Effect.UNTRUSTED),
    "dead_island": ("island", Effect.NONE),
    "island": ("island", Effect.UNTRUSTED),
    "no_solution": ("no_solution", Effect.UNTRUSTED),
    "set_aside": ("set_aside", Effect.NONE),
    # Snapshots
    "snapshot": ("snapshot", Effect.NONE),
    "equipment": ("equipment", Effect.NONE),
    "flowgate_changed": ("equipment", Effect.UNTRUSTED),
    # The forecast
    "unusual": ("unusual", Effect.UNTRUSTED),
    "outside_training": ("outside_training", Effect.NO_OMEGA),
    "implausible": ("implausible", Effect.NO_OMEGA),
    "short_window": ("short_window", Effect.UNTRUSTED),
    "next_day": ("next_day", Effect.UNTRUSTED),
    "recalibrated": ("recalibrated", Effect.NONE),
    "what_if": ("what_if", Effect.NONE),
    "unbalanced": ("unbalanced", Effect.UNTRUSTED),
    "time_shift": ("time_shift", Effect.UNTRUSTED),
    # The service
    "clock": ("clock", Effect.NONE),  # the page and the metrics do not call such a state live
    "held": ("held", Effect.NONE),
    "database_down": ("database_down", Effect.UNTRUSTED),
}


class Notice(NamedTuple):
    """One warning. Its `cause` is a key of CAUSES."""

    cause: str
    text: str

    @property
    def code(self) -> Code:
        return CAUSES[self.cause][0]

    @property
    def effect(self) -> Effect:
        return CAUSES[self.cause][1]


def allow_omega(notices: Iterable[Notice]) -> bool:
    return all(notice.effect != Effect.NO_OMEGA for notice in notices)


@dataclass(frozen=True)
class MarginForecast:
    """One flowgate's margin, 1 - flow / TTC, at `for_time`."""

    q05: float
    q50: float
    q95: float
    threshold: float  # 1 - gamma
    p_secure: float  # the chance that the margin is at least the threshold


@dataclass(frozen=True)
class PresentMargin:
    """One flowgate in the estimated state."""

    flow_mw: float
    ttc_mw: float
    margin: float
    limit: dict[str, str | None]  # kind, element and contingency, as `ttc` gives them


@dataclass(frozen=True)
class Outage:
    element: str  # a branch, or "unit NAME"
    source: Literal["planned", "reported", "inferred"]


@dataclass(frozen=True)
class MeterCounts:
    """The analogue values of one state. A snapshot has none."""

    used: int = 0
    dropped: int = 0  # those in `dropped_meters`
    held: int = 0  # of those that are used, the ones that repeat an earlier report
    oldest_seconds: float = 0.0  # the age of the oldest that is used


@dataclass(frozen=True)
class Horizon:
    """The forecast for one horizon, which lies `minutes` ahead."""

    minutes: int
    for_time: datetime
    omega: dict[str, float]
    margins: dict[str, MarginForecast]
    trusted: bool
    # By flowgate, the factor by which recalibration has stretched the forecast. Below 1, it has
    # narrowed it. This is empty where recalibration is off.
    widened_by: dict[str, float] = field(default_factory=dict)
    # The limit that is expected then for the flowgate with the lowest `p_secure`.
    limit: dict[str, str | None] | None = None


@dataclass(frozen=True)
class Risk:
    """The flowgate that is most at risk 15 minutes ahead, with its limit and its uncertainty."""

    flowgate: str
    limit: dict[str, str | None]
    sources: dict[str, float]  # each cause's share of the margin's variance, the largest first


@dataclass(frozen=True)
class Assessment:
    """The forecast from one state. With no sound answer, `omega` and `margins` are empty.

    Ω = P(every margin of a sub-model ≥ its threshold). `for_time`, `omega` and `margins` are
    those of the first horizon, 15 minutes.
    """

    time: datetime
    for_time: datetime
    study: str
    version: str | None = None
    omega: dict[str, float] = field(default_factory=dict)
    margins: dict[str, MarginForecast] = field(default_factory=dict)
    most_at_risk: str | None = None
    trusted: bool = False  # there is an answer, and no warning puts it in doubt
    warnings: list[str] = field(default_factory=list)
    warning_codes: list[Code] = field(default_factory=list)  # one for each warning
    now: dict[str, PresentMargin] = field(default_factory=dict)
    outages: list[Outage] = field(default_factory=list)
    dropped_meters: list[str] = field(default_factory=list)  # bad, frozen or missing
    horizons: list[Horizon] = field(default_factory=list)
    why: Risk | None = None
    meters: MeterCounts = MeterCounts()

    def to_dict(self) -> dict[str, Any]:
        """As the command and the service give it in JSON."""
        return dict(as_json(self))


def with_notices(assessment: Assessment, notices: list[Notice]) -> Assessment:
    """Adds warnings to an assessment. None of them may be of a kind that withholds Ω."""
    harmless = all(notice.effect == Effect.NONE for notice in notices)
    return replace(
        assessment,
        trusted=assessment.trusted and harmless,
        horizons=[replace(each, trusted=each.trusted and harmless) for each in assessment.horizons],
        warnings=[*assessment.warnings, *(notice.text for notice in notices)],
        warning_codes=[*assessment.warning_codes, *(notice.code for notice in notices)],
    )


@dataclass(frozen=True)
class Move:
    unit: str
    mw: float  # up, or below zero down


@dataclass(frozen=True)
class Action:
    """A remedy other than redispatch. A started unit's MW are among the moves."""

    kind: Literal["tap", "open", "close", "start"]
    element: str
    position: int | float | None = None  # a tap's new position; the JSON of other kinds has none


@dataclass(frozen=True)
class Alternative:
    """Other remedies that reach the target. The fields are as in `Advice`."""

    reached: bool
    moves: list[Move]
    actions: list[Action]
    cost: float
    omega_after: float
    act_by: datetime
    reason: str


@dataclass(frozen=True)
class Advice:
    """The cheapest remedies that were found to lift the lowest sub-model's Ω to a target.

    Attributes:
        reached: Whether Ω reaches the target. If not, the remedies are the best that were found.
        moves: The redispatch, which adds up to zero.
        omega_before: The lowest Ω at the horizon, without the remedies.
        omega_after: The same with the remedies.
        target: The Ω that was asked for.
        reason: What the remedies achieve, or why there are none.
        before: The whole assessment without the remedies.
        after: The same with the remedies, if there are any.
        cost: The remedies' cost, as their table counts it. With no table, each MW costs 1.
        actions: The tap changes, the switching and the starts.
        minutes: The horizon.
        act_by: The latest time at which to begin, so that all is done at the horizon.
        limited_by: If the target is out of reach: the flowgate, its limit, and why no more helps.
        alternatives: The next best remedies that reach the target, the cheapest first.
        notes: What to check before acting, and what was left out of the table.
    """

    reached: bool
    moves: list[Move]
    omega_before: float | None
    omega_after: float | None
    target: float
    reason: str
    before: Assessment
    after: Assessment | None
    cost: float = 0.0
    actions: list[Action] = field(default_factory=list)
    minutes: int = 15
    act_by: datetime | None = None
    limited_by: str | None = None
    alternatives: list[Alternative] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """As the command and the service give it in JSON."""
        return dict(as_json(self))


_SCALARS = float | str | int


def as_json(value: Any) -> Any:
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_json(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Action):
        return {key: item for key, item in vars(value).items() if item is not None}
    return value and as_json(vars(value))
