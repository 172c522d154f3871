"""Simulated days as arrays, and the training samples that are taken from them.

In shapes, G is the number of flowgates and F the number of measurements. A *lead* is a forecast
horizon, counted in 15-minute intervals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from .margins import HIGHEST_MARGIN, LOWEST_MARGIN, bounded
from .model_inputs import input_columns, input_names

# The width of the band beyond a margin's bound over which `Days.targets` spreads the margins at
# that bound. It is a judgement, and changes no probability within the bounds.
ATOM_WIDTH = 0.25
# Of every ten days, one is for testing and one for validation. A day keeps its role whatever the
# number of samples, so an earlier version was never trained on a later version's test days.
CYCLE, TEST_DAY, VALIDATION_DAY = 10, 4, 9


def is_test_day(day: int) -> bool:
    return day % CYCLE == TEST_DAY


class DayKind(IntEnum):
    """How a simulated day departs from its schedule. The last three kinds include redispatch."""

    PLANNED = 0
    REDISPATCH = 1
    UNIT_OFF = 2
    OUTAGE = 3
    UNSEEN_OUTAGE = 4  # An outage of branches that are out on no training day.


INTACT_KINDS = (DayKind.PLANNED, DayKind.REDISPATCH)


@dataclass(frozen=True)
class Samples:
    """A batch of n samples: what is known at a state, and the true margins one lead later."""

    windows: np.ndarray  # (n, lags, F) measurements, oldest row first
    interval: np.ndarray  # (n,) the interval of the day of each window's last row.
    inputs: np.ndarray  # (n, inputs) the default model's inputs, in the order of `input_names`.
    present: np.ndarray  # (n, G) the true margins at the window's last row.
    targets: np.ndarray  # (n, G) the later margins. See `Days.targets`.

    @property
    def read(self) -> np.ndarray:
        """What the model reads: `windows`, or `inputs` if it reads no raw measurements."""
        return self.windows if self.windows.shape[1] else self.inputs


@dataclass
class Days:
    """A set of whole simulated days, with a selection of their samples.

    A sample is a state that could be estimated, one of `leads`, and the margins that far ahead. The
    last row of each day is the closing midnight, which serves only as a target. `measurements` and
    `inputs` may be memory-mapped, and are never copied whole.
    """

    measurements: np.ndarray  # (days, intervals + 1, F)
    # (days, intervals + 1, slots, inputs). Each slot holds the inputs for one lead.
    inputs: np.ndarray
    # (days, intervals + 1, G). A state with no power flow solution has LOWEST_MARGIN.
    margins: np.ndarray
    solved: np.ndarray  # (days, intervals + 1): the state has a solution and an estimate
    kinds: np.ndarray  # (days,) of DayKind
    features: list[str]
    flowgates: list[str]
    # The flowgates that `inputs` covers, of which `flowgates` is a subset.
    all_flowgates: list[str]
    leads: tuple[int, ...] = (1,)  # Only samples for these leads are selected.
    # Only samples from days of these kinds are selected.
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
        """The true later margins less the estimated present ones, (samples, G).

        The persistence baseline draws its steps from these.
        """
        return bounded(self.targets) - self.estimated

    def select(self, flowgates: Sequence[str]) -> "Days":
        """The same days with only these flowgates, in this order."""
        columns = [self.flowgates.index(flowgate) for flowgate in flowgates]
        return replace(self, margins=self.margins[..., columns], flowgates=list(flowgates))

    def at(self, *leads: int) -> "Days":
        """Returns the same days, with the samples of these leads selected."""
        return replace(self, leads=leads)

    def of_kind(self, *kinds: DayKind) -> "Days":
        """Returns the same days, with only the samples of days of these kinds selected."""
        return replace(self, only=kinds)

    def input(self, name: str) -> np.ndarray:
        """Returns one of the model's inputs by name, as (samples,)."""
        day, interval, slot, _ = self._places.T
        return self.inputs[day, interval, slot, input_names(self.all_flowgates).index(name)]

    def take(self, index: np.ndarray | slice, lags: int) -> Samples:
        """Returns the samples at `index`, each with a window of `lags` rows of measurements.

        A window that would reach before midnight or an unsolved state repeats its oldest usable
        row.
        """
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
        """Returns the positions of at most `most` samples, drawn at random with a fixed seed."""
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
        """For each day and row, the row at which its unbroken run of solved states begins."""
        after_unsolved = np.where(self.solved, 0, np.arange(1, self.intervals + 2, dtype=np.int16))
        return np.maximum.accumulate(after_unsolved, axis=1)
