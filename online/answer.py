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
]
# These alone cast no doubt on the Ω that comes with them.
HARMLESS: frozenset[Code] = frozenset({"unusable_version", "store_down", "inferred"})


class Notice(NamedTuple):
    code: Code
    text: str


@dataclass(frozen=True)
class MarginForecast:
    """One flowgate's margin, 1 - flow / TTC, at `for_time`."""

    q05: float
    q50: float
    q95: float
    threshold: float  # 1 - gamma
    p_secure: float  # the chance that the margin is at least the threshold


@dataclass(frozen=True)
class Assessment:
    """The forecast from one state. With no sound answer, `omega` and `margins` are empty."""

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

    def to_dict(self) -> dict[str, Any]:
        """As the command and the service give it in JSON."""
        return vars(self) | {
            "time": self.time.isoformat(),
            "for_time": self.for_time.isoformat(),
            "margins": {flowgate: dict(vars(margin)) for flowgate, margin in self.margins.items()},
        }
