"""Simulated or measured days, and the samples that they hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .margins import HIGHEST_MARGIN, LOWEST_MARGIN

ATOM_WIDTH = 0.25


@dataclass(frozen=True)
class Samples:
    """Windows of measurements, and the margins one step after each."""

    windows: np.ndarray  # (n, lags, F), oldest row first
    interval: np.ndarray  # (n,), of the window's last row
    present: np.ndarray  # (n, G), the margins at that row
    targets: np.ndarray  # (n, G), the next margins, with those at a bound spread beyond it


@dataclass
class Days:
    """Whole days. The last row of each is the closing midnight, which is only a target.

    A sample is a window that ends at a solved interval, and the margins of the next interval.
    `measurements` may be memory-mapped, and is never copied whole.
    """

    measurements: np.ndarray  # (days, intervals + 1, F)
    margins: np.ndarray  # (days, intervals + 1, G)
    solved: np.ndarray  # (days, intervals + 1)
    features: list[str]
    flowgates: list[str]

    @property
    def intervals(self) -> int:
        return int(self.solved.shape[1]) - 1

    @property
    def samples(self) -> int:
        return len(self.positions)

    @cached_property
    def positions(self) -> np.ndarray:
        """The day and interval of each sample, (samples, 2)."""
        return np.argwhere(self.solved[:, :-1])

    @cached_property
    def present(self) -> np.ndarray:
        """The margins at each sample's own interval, (samples, G)."""
        day, interval = self.positions.T
        return np.asarray(self.margins[day, interval], dtype=np.float64)

    @cached_property
    def targets(self) -> np.ndarray:
        """Each sample's next margins, (samples, G).

        A density would collapse onto the atom at a bound, so the margins there are spread evenly
        over a band beyond it. That changes no probability of a threshold between the bounds.
        """
        day, interval = self.positions.T
        margins = np.asarray(self.margins[day, interval + 1], dtype=np.float64)
        margins[~np.asarray(self.solved[day, interval + 1], dtype=bool)] = LOWEST_MARGIN
        beyond = ATOM_WIDTH * (1 - np.random.default_rng(0).random(margins.shape))
        margins = np.where(margins <= LOWEST_MARGIN, LOWEST_MARGIN - beyond, margins)
        return np.where(margins >= HIGHEST_MARGIN, HIGHEST_MARGIN + beyond, margins)

    @cached_property
    def _oldest_good_row(self) -> np.ndarray:
        """For each row, where its unbroken run of solved rows begins."""
        after_unsolved = np.where(self.solved, 0, np.arange(1, self.intervals + 2, dtype=np.int16))
        return np.maximum.accumulate(after_unsolved, axis=1)

    def select(self, flowgates: Sequence[str]) -> "Days":
        """The same days with only these flowgates, in this order."""
        columns = [self.flowgates.index(flowgate) for flowgate in flowgates]
        return replace(self, margins=self.margins[..., columns], flowgates=list(flowgates))

    def take(self, index: np.ndarray | slice, lags: int) -> Samples:
        """Some samples. A window that is short of rows repeats its oldest good row."""
        day, interval = self.positions[index].T
        rows = np.maximum(
            interval[:, None] + np.arange(1 - lags, 1), self._oldest_good_row[day, interval, None]
        )
        windows = np.asarray(self.measurements[day[:, None], rows], dtype=np.float32)
        return Samples(windows, interval, self.present[index], self.targets[index])

    def batches(self, lags: int, size: int = 2048) -> Iterator[Samples]:
        """Every sample, in order."""
        for start in range(0, self.samples, size):
            yield self.take(slice(start, start + size), lags)

    def spread_out(self, most: int) -> np.ndarray:
        """The index of at most so many samples, from all over the days, the same every time."""
        if self.samples <= most:
            return np.arange(self.samples)
        return np.sort(np.random.default_rng(0).choice(self.samples, most, replace=False))
