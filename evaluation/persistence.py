"""The baseline: the true present margins, plus any of the steps that margins are known to take."""

from dataclasses import dataclass

import numpy as np

from ..common.days import Days

MOST_STEPS = 20_000
JOINT_STEPS = 2000


@dataclass(frozen=True)
class Persistence:
    """Methods take `present` and `outcomes` as (n, G). Nothing is smoothed or sampled."""

    steps: np.ndarray  # (any, G)

    @classmethod
    def of(cls, days: Days) -> "Persistence":
        return cls(days.steps[days.spread_out(MOST_STEPS)])

    def crps(self, present: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """(n, G), by running sums over the sorted steps."""
        ordered, taken = np.sort(self.steps, axis=0), outcomes - present
        count, below = len(ordered), _below(ordered, taken)
        sums = np.vstack([np.zeros(ordered.shape[1]), ordered.cumsum(0)])
        misses = (2 * below - count) * taken + sums[-1] - 2 * np.take_along_axis(sums, below, 0)
        return np.asarray(misses / count - half_mean_difference(ordered))

    def levels(self, present: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """(n, G): its CDF at the outcomes."""
        return _below(np.sort(self.steps, axis=0), outcomes - present) / len(self.steps)

    def omega(self, present: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(self.steps[:: len(self.steps) // JOINT_STEPS + 1].T)
        return np.array([(some >= need[:, None]).all(0).mean() for need in thresholds - present])


def _below(ordered: np.ndarray, taken: np.ndarray) -> np.ndarray:
    pairs = zip(ordered.T, taken.T, strict=True)
    return np.column_stack([own.searchsorted(points, "right") for own, points in pairs])


def half_mean_difference(ordered: np.ndarray) -> np.ndarray:
    """E|X − X′| / 2 over distinct pairs, from values sorted along the first axis."""
    count = len(ordered)
    return np.tensordot(2 * np.arange(count) - count + 1, ordered, 1) / max(count * (count - 1), 1)
