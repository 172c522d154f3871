"""Corrects the width of the forecasts, by comparing them with the margins that follow.

Each flowgate and horizon has a factor f, by which its margin's forecast is stretched about the
median. With miss = 1 for an outcome outside the corrected 90% interval, and 0 for one inside,

    log f ← log f + gain × (miss − 0.1),

so that in the long run a tenth of the outcomes are outside. This is adaptive conformal inference
(Gibbs and Candès, arXiv 2106.00170), applied to the logarithm of a scale. The constants are
judgements, and benchmarks/recalibration.py measures their effect.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ..common.clock import STEP_SECONDS
from ..common.errors import GridmarginError
from ..common.margins import HIGHEST_MARGIN, LOWEST_MARGIN
from ..common.model_inputs import CAUSES
from ..common.wording import listed
from ..infra.store.manifest import Manifest
from .answer import Notice
from .version import TOLERANCE_SECONDS

FORMAT_VERSION = 1
MISS_RATE = 0.1
GAIN = 0.12  # One miss raises the logarithm of a factor by 0.9 times this.
# The gain starts higher by FIRST_GAIN, which decays over about FIRST_OUTCOMES outcomes.
FIRST_GAIN, FIRST_OUTCOMES = 0.6, 12
# This share of each step comes from the mean miss of all flowgates and horizons, since a wrong
# study affects them all.
SHARED = 0.75
LARGEST_FACTOR = 8.0  # A factor stays between this and its inverse.
# A factor's running average covers about this many outcomes, which is six hours.
LASTING_OUTCOMES = 24
LARGE_FACTOR = 1.7  # A running average above this, or below its inverse, gives a warning.
# After a longer pause, a new version begins from its stored starting factors.
FRESH_SECONDS = 86_400
JITTER_SECONDS = 5  # A scan stamped 10:14:58 counts as the first of the quarter from 10:15.


def quarter_of(seconds: Any) -> Any:
    """Returns the number of the quarter hour. Only the first state of each is learnt from."""
    return (seconds + JITTER_SECONDS) // STEP_SECONDS


class Observation(NamedTuple):
    """A trusted state estimate, with the model's forecasts from it. Flowgates are the last axis.

    Attributes:
        flowgates: Their names.
        topology: A text that differs between two states if an outage or a bus split lies between
            them.
        margins: Those of the estimated state.
        quantiles: The 5%, 50% and 95% quantiles before correction, as (horizons, 3, flowgates).
            They are NaN for a forecast that is not to be learnt from.
        excess: (causes, flowgates). For each of CAUSES, the margin's variance from its recent steps
            less that which the study states, divided by the sum of both over all causes. It is used
            to name the study key that is most likely wrong.
    """

    flowgates: list[str]
    topology: str
    margins: np.ndarray
    quantiles: np.ndarray
    excess: np.ndarray


class Pending(BaseModel):
    """A forecast that awaits its outcome."""

    due: float  # seconds since 1970
    minutes: int
    topology: str
    quantiles: dict[str, tuple[float, float, float]]  # by flowgate, uncorrected


class Tracker(BaseModel):
    """What has been learnt for one flowgate. Factors are logarithms, by horizon in minutes."""

    model_config = ConfigDict(allow_inf_nan=False)

    present: dict[int, float]
    lasting: dict[int, float]  # the running average of `present`
    outcomes: int = 0
    excess: dict[str, float] = {}  # By cause, the running average of `Observation.excess`.


class Recalibration(BaseModel):
    """What has been learnt from one study's outcomes. Threads must not share it."""

    format_version: int = FORMAT_VERSION
    second: float | None = None  # The time of the last state that was learnt from.
    version: str = ""
    basis: str = ""
    trackers: dict[str, Tracker] = {}  # by flowgate
    pending: list[Pending] = []

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        """The inverse of `to_json`. Raises GridmarginError for a damaged or a newer record."""
        try:
            learnt = cls.model_validate(record)
        except ValidationError as error:
            cause = error.errors()[0]["msg"]
            raise GridmarginError(f"The stored recalibration is damaged: {cause}.") from error
        if learnt.format_version > FORMAT_VERSION:
            raise GridmarginError("The stored recalibration is from a newer gridmargin: upgrade.")
        return learnt

    def is_new(self, seconds: Any) -> Any:
        """Whether each instant is in a later quarter hour than the last state learnt from."""
        return quarter_of(seconds) > (-np.inf if self.second is None else quarter_of(self.second))

    def learn(self, manifest: Manifest, second: float, seen: Observation | None) -> None:
        """Learns from the first state of a new quarter hour. `seen` is None if it is untrusted."""
        assert manifest.recalibration is not None
        if not self._carries_over(manifest, second):
            self.pending = []
        self.trackers = self.trackers_for(manifest, second)
        self.second, self.version = second, manifest.version
        self.basis = manifest.recalibration.basis
        due = [each for each in self.pending if abs(each.due - second) <= TOLERANCE_SECONDS]
        self.pending = [each for each in self.pending if each.due > second + TOLERANCE_SECONDS]
        if seen is None:
            return
        # Ω assumes the present topology, so a forecast that spans a trip is not counted as a miss.
        self._update([each for each in due if each.topology == seen.topology], seen)
        for minutes, quantiles in zip(manifest.horizons, seen.quantiles, strict=True):
            by_flowgate = {
                name: (low, median, high)
                for name, (low, median, high) in zip(
                    seen.flowgates, quantiles.T.tolist(), strict=True
                )
                if LOWEST_MARGIN < low < median < high < HIGHEST_MARGIN
            }
            self.pending.append(
                Pending(
                    due=second + 60 * minutes,
                    minutes=minutes,
                    topology=seen.topology,
                    quantiles=by_flowgate,
                )
            )

    def _update(self, due: list[Pending], seen: Observation) -> None:
        errors: dict[tuple[str, int], float] = {}
        for forecast in due:
            for name, outcome in zip(seen.flowgates, seen.margins.tolist(), strict=True):
                if name in forecast.quantiles and forecast.minutes in self.trackers[name].present:
                    low, median, high = forecast.quantiles[name]
                    factor = np.exp(self.trackers[name].present[forecast.minutes])
                    inside = low <= median + (outcome - median) / factor <= high
                    errors[name, forecast.minutes] = (not inside) - MISS_RATE
        if not errors:
            return
        shared, limit = np.mean(list(errors.values())), np.log(LARGEST_FACTOR)
        for name, excess in zip(seen.flowgates, seen.excess.T.tolist(), strict=True):
            tracker = self.trackers[name]
            gain = GAIN + FIRST_GAIN * np.exp(-tracker.outcomes / FIRST_OUTCOMES)
            tracker.outcomes += 1
            for minutes, value in tracker.present.items():
                step = SHARED * shared + (1 - SHARED) * errors.get((name, minutes), shared)
                tracker.present[minutes] = float(np.clip(value + gain * step, -limit, limit))
            tracker.lasting = _averaged(tracker.lasting, tracker.present)
            tracker.excess = _averaged(tracker.excess, dict(zip(CAUSES, excess, strict=True)))

    def trackers_for(self, manifest: Manifest, second: float) -> dict[str, Tracker]:
        """Returns each flowgate's tracker: as learnt if that still applies, or else as it
        starts."""
        assert manifest.recalibration is not None
        kept = self.trackers if self._carries_over(manifest, second) else {}
        trackers = {}
        for name in manifest.gammas:
            start = manifest.recalibration.start.get(name, {})
            logs = {minutes: float(np.log(start.get(minutes, 1))) for minutes in manifest.horizons}
            outcomes = LASTING_OUTCOMES * bool(start)
            trackers[name] = Tracker(present=logs, lasting=logs, outcomes=outcomes)
            if name in kept and kept[name].present.keys() == logs.keys():
                trackers[name] = kept[name]
        return trackers

    def _carries_over(self, manifest: Manifest, second: float) -> bool:
        """Whether the factors apply to this version: it states the same errors, and follows
        soon."""
        assert manifest.recalibration is not None
        return manifest.version == self.version or (
            manifest.recalibration.basis == self.basis
            and self.second is not None
            and second - self.second < FRESH_SECONDS
        )

    def lasting_factors(self) -> dict[str, dict[int, float]]:
        """Returns the factors' running averages, for the flowgates that have enough outcomes."""
        return {
            name: {minutes: float(np.exp(value)) for minutes, value in tracker.lasting.items()}
            for name, tracker in self.trackers.items()
            if tracker.outcomes >= LASTING_OUTCOMES
        }


def _averaged(averages: dict[Any, float], values: dict[Any, float]) -> dict[Any, float]:
    return {
        key: (old := averages.get(key, 0.0)) + (value - old) / LASTING_OUTCOMES
        for key, value in values.items()
    }


def factors_of(
    trackers: list[Tracker], horizons: list[int], meter_shares: np.ndarray
) -> np.ndarray:
    """Returns the factors for one state, as (horizons, flowgates).

    `meter_shares`, of the same shape, is the state estimate's share s of each forecast's variance.
    A meter's bias affects the outcome as well as the forecast, so outcomes cannot reveal it. That
    share must therefore not be narrowed, and a learnt factor f below 1 becomes min(1, √(f² + s)).
    """
    learnt = np.exp([[tracker.present[minutes] for tracker in trackers] for minutes in horizons])
    return np.maximum(learnt, np.sqrt(learnt**2 + meter_shares).clip(max=1))


def large_corrections(manifest: Manifest, trackers: dict[str, Tracker]) -> Iterator[Notice]:
    """Warns where a correction is large and lasting, and names the likely key of the study."""
    assert manifest.recalibration is not None
    keys, found = manifest.recalibration.keys, dict[tuple[bool, str], list[str]]()
    for name, tracker in trackers.items():
        if abs(lasting := np.mean(list(tracker.lasting.values()))) >= np.log(LARGE_FACTOR):
            cause = max(keys, key=lambda c: lasting * tracker.excess.get(c, 0.0))
            found.setdefault((bool(lasting > 0), keys[cause]), []).append(name)
    for (is_wider, key), names in found.items():
        size, made = ("larger", "widened") if is_wider else ("smaller", "narrowed")
        yield Notice(
            "recalibrated",
            f"The forecast errors of {listed(names)} have been much {size} than the study states, "
            f"so the forecasts are {made}. Check `{key}` in the study.",
        )
