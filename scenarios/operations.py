"""What operators do off the plan on a simulated day: equipment settings, and redispatch.

Taps, shunts and ratings start the day off their planned values, and move a few more times. A split
station or a returned branch stays so all day, as an unplanned outage does, because Ω assumes the
present topology and the planned switching. The size of the redispatch is stated in the study, or
learnt from the units' history.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.columns import RATING, SHUNT, STATUS, SWITCH, TAP
from ..common.errors import InputError
from ..estimation.switchgear import couplers
from ..grid.day_model import DayModel
from ..grid.model.configuration import Configuration, group_rows
from ..grid.model.settings import Setting, apply_settings, find_setting, positions_of
from .process import INTERVALS_A_DAY, Array

KIND_SHARE = 0.5  # the chance that a day operates each kind of equipment
MOST_LATER_MOVES = 3  # the times at which equipment moves again during the day
MOST_TAP_STEPS = 2
RATING_FACTORS = (0.8, 1.1)
RATING_STEP_SD = 0.03
MOST_TRIES = 5  # to find a switching that leaves all equipment supplied


class Operation(NamedTuple):
    """The equipment's settings from `interval` on.

    For a tap or a shunt, the value is its steps off the planned position. For a rating it is a
    factor on the planned one, and for a switch or a branch it is the status.
    """

    interval: int
    values: dict[Setting, float]


Operations = tuple[Operation, ...]


class EquipmentOperator:
    """Draws operations for a day's grid, and gives the configurations that follow from them."""

    def __init__(self, model: DayModel) -> None:
        assert model.network is not None
        self._model, self._network, self._grid = model, model.network, model.network.grid

    def draw(self, rng: np.random.Generator) -> Operations:
        has_steps, has_ratings, has_switching = rng.random(3) < KIND_SHARE
        stepped = [s for s in self._stepped if has_steps and rng.random() < 0.5]
        rated = self._rated if has_ratings else []
        steps = rng.integers(-MOST_TAP_STEPS, MOST_TAP_STEPS + 1, len(stepped))
        factor, switching = (
            rng.uniform(*RATING_FACTORS),
            self._switching(rng) if has_switching else {},
        )
        later = rng.integers(1, self._model.intervals, rng.integers(MOST_LATER_MOVES + 1))
        operations = []
        for interval in [0, *np.unique(later).tolist()]:
            values = dict(zip(stepped, steps.tolist(), strict=True)) | dict.fromkeys(rated, factor)
            operations.append(Operation(interval, values | switching))
            steps = steps + rng.integers(-1, 2, len(stepped)) * (rng.random(len(stepped)) < 0.3)
            factor *= np.exp(RATING_STEP_SD * rng.standard_normal())
        return tuple(operations) if operations[0].values else ()

    def configurations(self, operations: Operations, intervals: np.ndarray) -> np.ndarray:
        """The configuration at each of these intervals."""
        found = self._model.schedule.configurations[intervals]
        for (planned, operation), rows in self._periods(operations, intervals).items():
            values = self._values(planned, operations[operation])
            found[rows] = apply_settings(self._grid, planned, values)
        return found

    def reports(self, operations: Operations) -> dict[Setting, np.ndarray]:
        """The value of each operated setting at each interval of the day."""
        intervals, reports = np.arange(self._model.intervals + 1), dict[Setting, np.ndarray]()
        for (planned, operation), rows in self._periods(operations, intervals).items():
            for setting, value in self._values(planned, operations[operation]).items():
                reports.setdefault(setting, np.full(len(intervals), np.nan))[rows] = value
        return reports

    def _periods(
        self, operations: Operations, intervals: np.ndarray
    ) -> dict[tuple[Configuration, int], np.ndarray]:
        """The rows that share a planned configuration and an operation."""
        if not operations:
            return {}
        latest = np.searchsorted(
            [operation.interval for operation in operations], intervals, "right"
        )
        return group_rows(
            zip(self._model.schedule.configurations[intervals], (latest - 1).tolist(), strict=True)
        )

    def _values(self, planned: Configuration, operation: Operation) -> dict[Setting, float]:
        columns, values = planned.columns(self._grid), dict(operation.values)
        ratings = np.minimum(columns["branches"]["start_rating"], columns["branches"]["end_rating"])
        for setting, value in operation.values.items():
            row = setting.rows[0]
            if setting.prefix == RATING:
                values[setting] = value * ratings[row]
                if np.isinf(ratings[row]):
                    del values[setting]
            elif setting.prefix in (TAP, SHUNT):
                table, column = (
                    ("tap_changers", "position") if setting.prefix == TAP else ("shunts", "step")
                )
                positions = self._stepped[setting]
                place = np.abs(positions - np.nan_to_num(columns[table][column][row])).argmin()
                values[setting] = positions[np.clip(place + int(value), 0, len(positions) - 1)]
        return values

    def _switching(self, rng: np.random.Generator) -> dict[Setting, float]:
        """Operates one coupler, or returns one branch, if all equipment stays supplied."""
        planned = self._model.schedule.configurations[0]
        before = self._model.simulator.configured(planned).equipment
        for choice in rng.permutation(len(self._switchable))[:MOST_TRIES]:
            switching = dict([self._switchable[choice]])
            after = self._model.simulator.configured(
                apply_settings(self._grid, planned, switching)
            ).equipment
            if (after.load_connected >= before.load_connected).all() and (
                (after.unit_node >= 0) >= (before.unit_node >= 0)
            ).all():
                return switching
        return {}

    @cached_property
    def _stepped(self) -> dict[Setting, np.ndarray]:
        """The tap changers and the switched shunts, each with its positions."""
        labels, columns = self._network.names.labels, self._grid.columns
        names = [TAP + self._branch_name(row) for row in columns["tap_changers"]["branch"]]
        names += [
            SHUNT + labels["shunt"][row] for row in np.unique(columns["shunt_steps"]["shunt"])
        ]
        found = ((setting, positions_of(self._grid, setting)) for setting in self._settings(names))
        return {
            s: positions for s, positions in found if positions is not None and len(positions) > 1
        }

    @cached_property
    def _rated(self) -> list[Setting]:
        branches = self._grid.columns["branches"]
        rated = np.isfinite(np.minimum(branches["start_rating"], branches["end_rating"]))
        rows = np.flatnonzero(rated & ~branches["transformer"] & ~branches["internal"])
        return self._settings([RATING + self._branch_name(row) for row in rows.tolist()])

    @cached_property
    def _switchable(self) -> list[tuple[Setting, float]]:
        """The busbar couplers and the branches that are out, each with its opposite status."""
        planned, labels = self._model.schedule.configurations[0], self._network.names.labels
        columns = planned.columns(self._grid)
        found = [
            (
                Setting(SWITCH, labels["switch"][row], (row,)),
                1.0 - columns["switches"]["closed"][row],
            )
            for row in couplers(self._grid, columns).tolist()
        ]
        out = ~self._model.simulator.configured(planned).bus_branch.connected
        rows = np.flatnonzero(out).tolist()
        names = [STATUS + self._branch_name(row) for row in rows if labels["branch"][row]]
        return found + [(setting, 1.0) for setting in self._settings(names)]

    def _branch_name(self, row: int) -> str:
        label = self._network.names.labels["branch"][row]
        return (
            label
            if label in self._network.names.circuits
            else self._grid.columns["branches"]["id"][row]
        )

    def _settings(self, columns: list[str]) -> list[Setting]:
        """Finds these settings, skipping any that no column can name, such as a third tap
        changer."""
        found = []
        for column in dict.fromkeys(columns):
            try:
                found.append(find_setting(self._network, column))
            except InputError:
                continue
        return found


# How far and how fast the dispatchable units leave their schedule.


DAY_LEVELS = 64  # The number of different volatilities from which a simulated day draws.
LOWEST_LEVEL = 0.05  # The quietest day's standard deviation, as a share of the most volatile day's.
FADING = (0.006, 0.25)  # the range, over days, of the share of a departure that decays in 15 min
FEWEST_DAYS = 3
# As a share of capacity, since a unit that has never been redispatched may still be.
LEAST_SD = 0.005


@dataclass(frozen=True)
class RedispatchModel:
    """The units' departures from schedule. Each simulated day draws a level and autocorrelation."""

    unit_sd: Array  # (units,) MW at level 1; 0 for a unit that is never redispatched
    levels: Array  # (days,)
    autocorrelations: Array  # (days,)
    is_learnt: bool = False  # from real days. Otherwise it only spans a range, for training


def stated_redispatch(capacity_mw: Array, highest_sd: float) -> RedispatchModel:
    """Days from quiet to volatile, with levels that are evenly spread in the logarithm.

    Args:
        capacity_mw: By unit, and 0 for one that is not dispatchable.
        highest_sd: The standard deviation on the most volatile day, as a share of capacity.
    """
    levels = np.geomspace(LOWEST_LEVEL, 1, DAY_LEVELS)
    fading = np.random.default_rng(0).permutation(np.geomspace(*FADING, DAY_LEVELS))
    return RedispatchModel(highest_sd * capacity_mw, levels, 1 - fading)


def learn_redispatch(
    capacity_mw: pd.Series, forecast: pd.DataFrame, actual: pd.DataFrame
) -> RedispatchModel | None:
    """Learns each unit's standard deviation, and each past day's level and autocorrelation.

    Args:
        capacity_mw: By unit, and 0 for one that is not dispatchable.
        forecast: The units' past schedules, by time.
        actual: Their output at the same times.

    Returns:
        None if the history has too few days.
    """
    planned, given = (
        t.reindex(columns=capacity_mw.index).to_numpy(float) for t in (forecast, actual)
    )
    capacity = capacity_mw.to_numpy(float)
    running = (planned > 0) & (given > 0) & (capacity > 0)
    departure, sharing = np.where(running, given - planned, 0), running * capacity
    # The balancing of wind and load errors is removed, since the scenarios add it themselves.
    departure -= sharing * (departure.sum(1) / sharing.sum(1).clip(1e-9))[:, None]

    seen = running.sum(0) >= INTERVALS_A_DAY
    shares = np.sqrt((departure**2).sum(0)[seen] / running.sum(0)[seen]) / capacity[seen]
    whole = len(departure) // INTERVALS_A_DAY * INTERVALS_A_DAY
    if not seen.any() or not whole:
        return None
    unit_sd = np.full(len(capacity), np.median(shares))
    unit_sd[seen] = shares
    unit_sd = unit_sd.clip(LEAST_SD) * capacity

    by_day = (-1, INTERVALS_A_DAY, len(capacity))
    scores = (departure / unit_sd.clip(1e-9))[-whole:].reshape(by_day)
    counts = running[-whole:].reshape(by_day).sum((1, 2))
    scores, counts = scores[counts >= INTERVALS_A_DAY], counts[counts >= INTERVALS_A_DAY]
    if len(counts) < FEWEST_DAYS:
        return None
    power = (scores**2).sum((1, 2)).clip(1e-9)
    # For a first-order autoregression, the mean square step is 2 (1 − ρ) times the variance.
    fading = (np.diff(scores, axis=1) ** 2).sum((1, 2)) / (2 * power)
    # A unit that never moves has scores of 0, which must not lower the level of the others.
    levels = np.sqrt(power / counts / (power.sum() / counts.sum()))
    return RedispatchModel(unit_sd, levels, 1 - fading.clip(1e-3, 1), is_learnt=True)
