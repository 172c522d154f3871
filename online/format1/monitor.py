"""What the training days say about measurements: their usual values, and how they move together.

It is a Gaussian around each interval's mean. With precision matrix P and deviation d, measurement i
differs from what all the others imply by (P d)ᵢ / Pᵢᵢ. A tripped line or a faulty meter makes that
large, even where every value is ordinary on its own.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from ...common.errors import GridmarginError

FORMAT_VERSION = 1
ARRAYS = ("profile", "precision", "spread", "limits", "least_step", "sample_day")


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
        return np.array([feature.partition(":")[0] for feature in self.features])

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
