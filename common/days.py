"""Simulated days, and the samples that they hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from .margins import HIGHEST_MARGIN, LOWEST_MARGIN, bounded
from .model_inputs import input_columns, input_names

ATOM_WIDTH = 0.25
# Of every ten days one is for testing and one for validation. A day keeps its role whatever the
# number of samples, so no earlier version was trained on a later one's test days.
CYCLE, TEST_DAY, VALIDATION_DAY = 10, 4, 9


def is_test_day(day: int) -> bool:
    return day % CYCLE == TEST_DAY


class DayKind(IntEnum):
    """How a simulated day departs from its schedule. The last three are redispatched too."""

    PLANNED = 0
    REDISPATCH = 1
    UNIT_OFF = 2
    OUTAGE = 3
    UNSEEN_OUTAGE = 4  # of branches that no training day has out


INTACT_KINDS = (DayKind.PLANNED, DayKind.REDISPATCH)


@dataclass(frozen=True)
class Samples:
    """What is known at some states, and the margins at the horizon after each."""

    windows: np.ndarray  # (n, lags, F) measurements, oldest row first
    interval: np.ndarray  # (n,), of the window's last row
    inputs: np.ndarray  # (n, names), as `input_names` orders them
    present: np.ndarray  # (n, G), the true margins at that row
    targets: np.ndarray  # (n, G), the later margins, with those at a bound spread beyond it

    @property
    def read(self) -> np.ndarray:
        """The model's input: the windows, or `inputs` for an anchored model, which has no lags."""
        return self.windows if self.windows.shape[1] else self.inputs


@dataclass
class Days:
    """Whole days. The last row of each is the closing midnight, which is only a target.

    A sample is a state that could be estimated, one of `leads`, and the margins that far ahead.
    `measurements` and `inputs` may be memory-mapped, and are never copied whole.
    """

    measurements: np.ndarray  # (days, intervals + 1, F)
    inputs: np.ndarray  # (days, intervals + 1, slots, names); each slot is for one lead
    margins: np.ndarray  # (days, intervals + 1, G); the lowest where there is no solution
    solved: np.ndarray  # (days, intervals + 1): the state has a solution and an estimate
    kinds: np.ndarray  # (days,) of DayKind
    features: list[str]
    flowgates: list[str]
    all_flowgates: list[str]  # those of `inputs`
    leads: tuple[int, ...] = (1,)
    only: tuple[DayKind, ...] = tuple(DayKind)

    @property
    def intervals(self) -> int:
        return int(self.solved.shape[1]) - 1

    @property
    def samples(self) -> int:
        return len(self.positions)

    @property
    def positions(self) -> np.ndarray:
        """The day and interval of each sample, (samples, 2)."""
        return self._places[:, :2]

    @cached_property
    def present(self) -> np.ndarray:
        """The margins at each sample's interval, (samples, G)."""
        day, interval = self.positions.T
        return np.asarray(self.margins[day, interval], dtype=np.float64)

    @cached_property
    def targets(self) -> np.ndarray:
        """Each sample's later margins, (samples, G).

        Margins that are clipped to a bound form a point mass, which a density cannot fit. They are
        spread evenly over a band beyond the bound, which changes no probability within the bounds.
        """
        day, interval, _, lead = self._places.T
        margins = np.asarray(self.margins[day, interval + lead], dtype=np.float64)
        beyond = ATOM_WIDTH * (1 - np.random.default_rng(0).random(margins.shape))
        margins = np.where(margins <= LOWEST_MARGIN, LOWEST_MARGIN - beyond, margins)
        return np.where(margins >= HIGHEST_MARGIN, HIGHEST_MARGIN + beyond, margins)

    @cached_property
    def estimated(self) -> np.ndarray:
        """The margins of each sample's estimated state, (samples, G), as a model is given them."""
        return np.column_stack([self.input(f"now:{name}") for name in self.flowgates]).astype(float)

    @property
    def steps(self) -> np.ndarray:
        """From the estimated margins to the true later ones, (samples, G), for persistence."""
        return bounded(self.targets) - self.estimated

    def select(self, flowgates: Sequence[str]) -> "Days":
        """The same days with only these flowgates, in this order."""
        columns = [self.flowgates.index(flowgate) for flowgate in flowgates]
        return replace(self, margins=self.margins[..., columns], flowgates=list(flowgates))

    def at(self, *leads: int) -> "Days":
        return replace(self, leads=leads)

    def of_kind(self, *kinds: DayKind) -> "Days":
        return replace(self, only=kinds)

    def input(self, name: str) -> np.ndarray:
        """One of the inputs, (samples,)."""
        day, interval, slot, _ = self._places.T
        return self.inputs[day, interval, slot, input_names(self.all_flowgates).index(name)]

    def take(self, index: np.ndarray | slice, lags: int) -> Samples:
        """Some samples. A window that is short of rows repeats its oldest good row."""
        day, interval, slot, _ = self._places[index].T
        rows = np.maximum(
            interval[:, None] + np.arange(1 - lags, 1), self._oldest_good_row[day, interval, None]
        )
        windows = np.asarray(self.measurements[day[:, None], rows], dtype=np.float32)
        inputs = np.asarray(self.inputs[day, interval, slot])[:, self._input_columns]
        return Samples(windows, interval, inputs, self.present[index], self.targets[index])

    def batches(self, lags: int, size: int = 2048) -> Iterator[Samples]:
        """Every sample, in order."""
        for start in range(0, self.samples, size):
            yield self.take(slice(start, start + size), lags)

    def spread_out(self, most: int) -> np.ndarray:
        """The index of at most so many samples, from all over the days, the same every time."""
        if self.samples <= most:
            return np.arange(self.samples)
        return np.sort(np.random.default_rng(0).choice(self.samples, most, replace=False))

    @cached_property
    def _places(self) -> np.ndarray:
        """The day, interval, slot and lead of each sample."""
        lead = self.inputs[..., input_names(self.all_flowgates).index("lead")].astype(int)
        wanted = np.isin(lead, self.leads) & self.solved[..., None]
        wanted &= np.arange(self.intervals + 1)[:, None] + lead <= self.intervals
        wanted &= np.isin(self.kinds, self.only)[:, None, None]
        return np.column_stack([np.argwhere(wanted), lead[wanted]])

    @cached_property
    def _input_columns(self) -> list[int]:
        return input_columns(self.flowgates, self.all_flowgates)

    @cached_property
    def _oldest_good_row(self) -> np.ndarray:
        """For each row, where its unbroken run of solved rows begins."""
        after_unsolved = np.where(self.solved, 0, np.arange(1, self.intervals + 2, dtype=np.int16))
        return np.maximum.accumulate(after_unsolved, axis=1)
