"""What an assessment says."""

from dataclasses import dataclass, field
from datetime import datetime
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
    "ambiguous",
    "topology",
    "island",
    "no_solution",
    "what_if",
]
ALWAYS_HARMLESS = frozenset({"unusable_version", "store_down", "inferred"})


class Notice(NamedTuple):
    code: Code
    text: str
    harmless: bool = False  # it casts no doubt on the Ω that comes with it

    @property
    def casts_doubt(self) -> bool:
        return not self.harmless and self.code not in ALWAYS_HARMLESS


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
class Horizon:
    """The forecast for so many minutes ahead."""

    minutes: int
    for_time: datetime
    omega: dict[str, float]
    margins: dict[str, MarginForecast]
    trusted: bool


@dataclass(frozen=True)
class Risk:
    """Why the flowgate that is most at risk is so, 15 minutes ahead."""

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

    def to_dict(self) -> dict[str, Any]:
        """As the command and the service give it in JSON."""
        return dict(as_json(self))


@dataclass(frozen=True)
class Move:
    unit: str
    mw: float  # up, or below zero down


@dataclass(frozen=True)
class Advice:
    """A balanced redispatch. The Ω are the lowest sub-model's, 15 minutes ahead."""

    reached: bool
    moves: list[Move]
    omega_before: float | None
    omega_after: float | None
    target: float
    reason: str  # in a sentence: what the moves achieve, or why there are none
    before: Assessment
    after: Assessment | None  # with the moves made

    def to_dict(self) -> dict[str, Any]:
        return dict(as_json(self))


def as_json(value: Any) -> Any:
    if isinstance(value, float | str | int):
        return value
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_json(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return value and as_json(vars(value))
