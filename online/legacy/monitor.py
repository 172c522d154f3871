"""Detects unusual states for format 1, from the statistics of its training measurements.

The measurements are modelled as a Gaussian around each interval's mean. With precision matrix P and
deviation d, measurement i differs from what all the others imply by (P d)ᵢ / Pᵢᵢ. A tripped line or
a faulty meter makes that large, even if every value is ordinary on its own.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from ...common.columns import FLOW, VOLTAGE
from ...common.errors import GridmarginError
from ..answer import Notice
from ..columns import LIVE_VOLTAGE

FORMAT_VERSION = 1
ARRAYS = ("profile", "precision", "spread", "limits", "least_step", "sample_day")


class Scores(NamedTuple):
    """Two scores for each state and measurement, (n, F). Training days score below 1."""

    distance: np.ndarray  # The distance from the measurement's usual value at that interval.
    conflict: np.ndarray  # The disagreement with what the other measurements imply.


@dataclass(frozen=True)
class Monitor:
    """The statistics of the F training measurements, as format 1 stored them."""

    features: list[str]
    profile: np.ndarray  # (intervals, F) the mean at each interval
    precision: np.ndarray  # (F, F) of the deviations from the profile
    spread: np.ndarray  # (F,) the usual size of a deviation
    limits: np.ndarray  # (2, F) the distance and the conflict that score 1, in standard deviations
    least_step: np.ndarray  # (F,) nine in ten changes from interval to interval are larger
    sample_day: np.ndarray  # (intervals, F) one simulated day, NaN where it has no solution

    @cached_property
    def kinds(self) -> np.ndarray:
        return np.array([feature.partition(":")[0] for feature in self.features])

    def score(self, values: np.ndarray, intervals: np.ndarray) -> Scores:
        """How unusual each of the `values` (states, features) is at its interval of the day."""
        deviation = values - self.profile[intervals]
        distance = np.abs(deviation) / self.spread
        # Power flow is not linear, so more disagreement is allowed far from the usual state.
        slack = np.sqrt(1 + np.vecdot(distance, distance)[:, None] / len(self.spread))
        conflict = np.abs(deviation @ self._standard_conflicts) / slack
        return Scores(distance / self.limits[0], conflict / self.limits[1])

    def estimate(self, state: np.ndarray, interval: int, unknown: np.ndarray) -> np.ndarray:
        """What the other measurements of one state imply for those marked `unknown`."""
        deviation = np.where(unknown, 0.0, state - self.profile[interval])
        rows = self.precision[unknown]
        return self.profile[interval, unknown] - np.linalg.solve(rows[:, unknown], rows @ deviation)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Monitor":
        try:
            arrays = safetensors.numpy.load(content)
            header = json.loads(arrays["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise GridmarginError(
                    f"the monitor has format {header['format_version']}, and this gridmargin "
                    f"reads up to {FORMAT_VERSION}: upgrade gridmargin"
                )
            return cls(header["features"], *(arrays[name].astype(np.float64) for name in ARRAYS))
        except (KeyError, ValueError, safetensors.SafetensorError) as error:
            raise GridmarginError(f"the stored monitor is damaged: {error}") from error

    @cached_property
    def _standard_conflicts(self) -> np.ndarray:
        return self.precision / np.sqrt(self.precision.diagonal())


MOST_NAMED = 5


class ScoreLimits(NamedTuple):
    """The highest scores that still get an Ω. Any score above 1 gets a warning."""

    distance: float
    # Flows that do not follow from the injections mean that the topology has changed.
    flow_conflict: float
    # A unit that leaves its schedule also causes these, so their limit is higher.
    other_conflict: float


SAME_DAY = ScoreLimits(distance=2, flow_conflict=2, other_conflict=8)
# Another day has another dispatch, so its states lie further from the training data.
OTHER_DAY = ScoreLimits(distance=20, flow_conflict=4, other_conflict=np.inf)


def is_too_unusual(
    limits: ScoreLimits, monitor: Monitor, values: np.ndarray, scores: Scores
) -> np.ndarray:
    """Marks the states that are too unusual to get an Ω."""
    flows, voltages = (np.strings.startswith(monitor.features, kind) for kind in (FLOW, VOLTAGE))
    far = scores.conflict > np.where(flows, limits.flow_conflict, limits.other_conflict)
    far |= scores.distance > limits.distance
    far |= voltages & ((values < LIVE_VOLTAGE[0]) | (values > LIVE_VOLTAGE[1]))
    return np.asarray(far.any(-1))


def describe_novelty(
    limits: ScoreLimits, monitor: Monitor, state: np.ndarray, interval: int, scores: Scores
) -> Notice:
    """The warning for one state that has a score above 1."""
    findings = _findings(monitor, state, interval, scores)
    outside = "state lies outside what the model was trained on"
    if is_too_unusual(limits, monitor, state, scores):
        text = f"No Ω: the {outside}, as after a trip or with a faulty meter: {findings}."
        return Notice("outside_training", text)
    return Notice("unusual", f"The {outside}, so Ω may be wrong: {findings}.")


def list_with_rest(shown: list[str], count: int, separator: str) -> str:
    rest = [f"and {count - len(shown)} more"] if count > len(shown) else []
    return separator.join(shown + rest)


def _findings(monitor: Monitor, state: np.ndarray, interval: int, scores: Scores) -> str:
    """The worst measurements, each beside the value that was to be expected."""
    worst = np.maximum(*scores)
    count = int((worst > 1).sum())
    findings = []
    for index in np.argsort(-worst)[: min(count, MOST_NAMED)]:
        if scores.conflict[index] > scores.distance[index]:
            [implied] = monitor.estimate(state, interval, np.arange(len(state)) == index)
            expected = f"the others imply {implied:.4g}"
        else:
            expected = f"{monitor.profile[interval, index]:.4g} is usual"
        findings.append(f"{monitor.features[index]} is {state[index]:.4g} where {expected}")
    return list_with_rest(findings, count, "; ")
