"""What the training days say about measurements: their usual values, and how they move together.

It is a Gaussian around each interval's mean. With precision matrix P and deviation d, measurement i
differs from what all the others imply by (P d)ᵢ / Pᵢᵢ. A tripped line or a faulty meter makes that
large, even where every value is ordinary on its own.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from ..common.days import Days
from ..common.errors import GridmarginError

FORMAT_VERSION = 1
ARRAYS = ("profile", "precision", "spread", "limits", "least_step", "sample_day")

MOST_DAYS = 240
MOST_CELLS = 30_000_000
FOLDS = 4
QUANTILE = 0.9995
LEAST_LIMIT = 5.0  # standard deviations
HEADROOM = 1.3  # real days stray further than simulated ones
# The next three are shares of a measurement's usual movement. Measurements of one kind (`vm:`,
# `p:`, ...) share a yardstick, so that one which hardly moves is not held to its noise.
METER_ERROR = 0.02
QUIET_SHARE = 0.5
PROFILE_ERROR = 0.1  # of the day's own swing: a dispatch is not followed to the minute


class Scores(NamedTuple):
    """For each state and measurement, (n, F). Training days stay below 1."""

    distance: np.ndarray  # from its usual value at that interval
    conflict: np.ndarray  # with what the other measurements imply


@dataclass(frozen=True)
class Monitor:
    features: list[str]
    profile: np.ndarray  # (intervals, F) the mean at each interval
    precision: np.ndarray  # (F, F) of the deviations from the profile
    spread: np.ndarray  # (F,) the usual size of a deviation
    limits: np.ndarray  # (2, F) the distance and the conflict that score 1, in standard deviations
    least_step: np.ndarray  # (F,) nine in ten changes from interval to interval are larger
    sample_day: np.ndarray  # (intervals, F) one simulated day, NaN where it has no solution

    @cached_property
    def kinds(self) -> np.ndarray:
        return _kinds_of(self.features)

    def score(self, values: np.ndarray, intervals: np.ndarray) -> Scores:
        deviation = values - self.profile[intervals]
        distance = np.abs(deviation) / self.spread
        # Power flow is not linear, so the relations loosen as a state moves from the profile.
        slack = np.sqrt(1 + np.vecdot(distance, distance)[:, None] / len(self.spread))
        conflict = np.abs(deviation @ self._standard_conflicts) / slack
        return Scores(distance / self.limits[0], conflict / self.limits[1])

    def estimate(self, state: np.ndarray, interval: int, unknown: np.ndarray) -> np.ndarray:
        """What the other measurements of one state imply for those marked `unknown`."""
        deviation = np.where(unknown, 0.0, state - self.profile[interval])
        rows = self.precision[unknown]
        return self.profile[interval, unknown] - np.linalg.solve(rows[:, unknown], rows @ deviation)

    def to_bytes(self) -> bytes:
        """Safetensors. The names are JSON in a tensor of bytes, which `load` can return."""
        header = json.dumps({"format_version": FORMAT_VERSION, "features": self.features})
        arrays = {name: np.ascontiguousarray(getattr(self, name), np.float32) for name in ARRAYS}
        return safetensors.numpy.save(arrays | {"header": np.frombuffer(header.encode(), np.uint8)})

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


def fit_monitor(train: Days) -> Monitor:
    """The limits come from days that were held out of a fit, so they suit few days too."""
    count = min(MOST_DAYS, max(FOLDS, MOST_CELLS // train.measurements[0].size))
    solved = np.asarray(train.solved[:count, :-1], dtype=bool)
    states = np.where(solved[..., None], train.measurements[:count, :-1], np.float64("nan"))
    monitor = _fit(train.features, states)
    folds, kinds = np.arange(len(states)) % FOLDS, monitor.kinds
    worst = []
    for fold in np.unique(folds):
        own = folds == fold
        unaware = _fit(train.features, states[~own]) if solved[~own].any() else monitor
        scores = np.array(unaware.score(states[own][solved[own]], solved[own].nonzero()[1]))
        worst.append([scores[..., kinds == kind].max(2) for kind in np.unique(kinds)])
    # Voltages and reactive powers have long tails, which must not blunt the limits of the rest.
    limits = np.quantile(np.concatenate(worst, axis=2), QUANTILE, axis=2).clip(LEAST_LIMIT)
    return replace(monitor, limits=HEADROOM * limits[kinds].T)


def _fit(features: list[str], states: np.ndarray) -> Monitor:
    """`states` is (days, intervals, F), NaN where unsolved. The limits are left at 1."""
    solved = np.isfinite(states[..., 0])
    overall = states[solved].mean(0)
    seen = solved.sum(0)[:, None]
    profile = np.where(seen, np.nansum(states, axis=0) / seen.clip(1), overall)
    deviations, swing = (states - profile)[solved], profile - overall
    covariance = deviations.T @ deviations / len(deviations)
    covariance += PROFILE_ERROR**2 * swing.T @ swing / len(swing)
    spread = np.sqrt(covariance.diagonal())
    yardstick = _mean_of_kind(spread, features).clip(1e-6)
    precision = np.linalg.inv(covariance + np.diag((METER_ERROR * yardstick) ** 2))
    steps = np.abs(np.diff(states, axis=1))[solved[:, 1:] & solved[:, :-1]]
    return Monitor(
        features,
        profile,
        precision,
        spread=np.maximum(spread, QUIET_SHARE * yardstick),
        limits=np.ones((2, len(features))),
        least_step=np.quantile(steps, 0.1, axis=0) if len(steps) else np.zeros_like(spread),
        sample_day=states[solved.sum(1).argmax()],
    )


def _mean_of_kind(values: np.ndarray, features: list[str]) -> np.ndarray:
    kinds = _kinds_of(features)
    return (np.bincount(kinds, values) / np.bincount(kinds))[kinds]


def _kinds_of(features: list[str]) -> np.ndarray:
    """A number for each measurement, which those with the same prefix share."""
    return np.unique([name.partition(":")[0] for name in features], return_inverse=True)[1]
