"""What can be moved before the horizon, how far, and at what cost: units' MW, and taps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.clock import minutes_of
from ...common.columns import STATUS
from ...features.changes import Change
from ...grid.model.points import OperatingPoints
from ...grid.model.remedies import Remedies, Remedy
from ...grid.model.settings import Setting, apply_settings, positions_of
from .trials import EXPECTED, NOW, Evaluator, Trial

# These two hold where neither the network file nor the table gives a figure. They are judgements.
USUAL_RAMP = 0.02  # of a unit's capacity, each minute
USUAL_MINUTES = 5.0  # for a switching or a tap change, with the checks that an operator makes first
RESOLUTION_MW = 0.1
LEAST_START_MW = 1.0  # for a unit whose minimum is 0


class RemedyRoom:
    """What the remedies can do in one state, in the time until the horizon.

    Attributes:
        minutes: That time.
        mw: (2, units), how far each running unit can go up and down, both now and at the horizon.
        actions: The taps, switching and starts that can be made in time, and would change anything.
    """

    def __init__(self, evaluator: Evaluator, remedies: Remedies, first: Trial) -> None:
        self.model = model = evaluator.state.model
        self.remedies, self.minutes = remedies, minutes_of(evaluator.lead)
        self._equipment = equipment = model.simulator.equipment
        self._points, output = first.points, first.unit_mw
        now = evaluator.state.estimates.intervals[evaluator.state.windows[0, -1]]
        self._intervals = slice(now, now + evaluator.lead + 1)
        self._ramp = np.where(
            np.isnan(model.unit_ramp), USUAL_RAMP * equipment.unit_capacity, model.unit_ramp
        )
        # A scheduled step in the same direction uses up some of the ramp.
        scheduled = (np.array([[1], [-1]]) * (output[1] - output[0])).clip(0)
        self._ramp_mw = self._ramp * (self.minutes - remedies.unit_minutes) - scheduled
        up = np.where(model.is_plant, 0, equipment.unit_max_mw - output.max(0))
        self.mw = np.minimum([up, output.min(0) - equipment.unit_min_mw], self._ramp_mw).clip(0)
        self.mw *= self._points.unit_on.all(0) & ~np.isnan(remedies.unit_costs)
        self._was_in_service, state = self._in_service(self._points), evaluator.state
        outages = state.estimates.findings[state.places[0]].outages
        self._planned_outages = [each.element for each in outages if each.source == "planned"]
        self.actions = [each for each in remedies.actions if self._is_possible(each)]

    def start_range(self, remedy: Remedy) -> tuple[float, float]:
        """The least and the most MW that a started unit gives at the horizon."""
        least, ramp = self._start_mw(remedy), self._ramp[remedy.unit]
        most = least + ramp * (self.minutes - self.minutes_for(remedy))
        return least, max(least, min(most, self._equipment.unit_max_mw[remedy.unit]))

    def minutes_for(self, remedy: Remedy, mw: float = 0.0) -> float:
        """The time that an action needs. A start needs it to reach its minimum, or else `mw`."""
        if remedy.kind != "start":
            return USUAL_MINUTES if remedy.minutes is None else remedy.minutes
        least, ramp = self._start_mw(remedy), max(self._ramp[remedy.unit], 1e-9)
        to_minimum = least / ramp if remedy.minutes is None else remedy.minutes
        return float(to_minimum + max(mw - least, 0) / ramp)

    def minutes_to_move(self, unit: int, mw: float) -> float:
        """The time that a running unit needs for a move, with its notice and scheduled step."""
        unused_mw = self._ramp_mw[int(mw < 0), unit] - abs(mw)
        return float(self.minutes - unused_mw / self._ramp[unit])

    def position(self, tap: Setting) -> float:
        """The tap's position in the expected state."""
        return float(self._columns[EXPECTED]["tap_changers"]["position"][tap.rows[0]])

    @cached_property
    def _columns(self) -> list[dict[str, dict[str, np.ndarray]]]:
        assert self.model.network is not None
        return [each.columns(self.model.network.grid) for each in self._points.configurations]

    def returned_to_service(self, after: OperatingPoints) -> np.ndarray:
        """Marks the branches that a change of the two states has put in service in either."""
        return np.asarray((self._in_service(after) & ~self._was_in_service).any(axis=0))

    def ends_a_planned_outage(self, after: OperatingPoints) -> bool:
        is_out = ~self.model.planned_branch_on[self._intervals].all(axis=0)
        is_out |= np.isin(self.model.names.labels["branch"], self._planned_outages)
        return bool((self.returned_to_service(after) & is_out).any())

    def splits_the_grid(self, after: OperatingPoints) -> bool:
        """Whether a change of the two states cuts anything off, or parts two slacks."""
        simulator = self.model.simulator

        def islands(point: OperatingPoints) -> int:
            bus_branch = simulator.configured(point.configurations[0]).bus_branch
            if len(bus_branch.slacks) == 1:
                return 1
            lost = np.flatnonzero(~simulator.branch_on(point)[0]).tolist()
            return len(set(bus_branch.islands_without(lost)[bus_branch.slacks]))

        pairs = ((self._points[[row]], after[[row]]) for row in (NOW, EXPECTED))
        return any(simulator.cut_off(was, now) or islands(now) > islands(was) for was, now in pairs)

    def _in_service(self, points: OperatingPoints) -> np.ndarray:
        """Returns (2, branches), for the present state and the expected one."""
        simulator = self.model.simulator
        each = [simulator.configured(c).bus_branch.connected for c in points.configurations]
        return np.asarray(np.array(each) & simulator.branch_on(points))

    def _start_mw(self, remedy: Remedy) -> float:
        least = max(self._equipment.unit_min_mw[remedy.unit], LEAST_START_MW)
        return float(np.ceil(least / RESOLUTION_MW) * RESOLUTION_MW)

    def _is_possible(self, remedy: Remedy) -> bool:
        """Whether an action fits the time and changes anything. A unit must be available too."""
        model, unit = self.model, remedy.unit
        if self.minutes_for(remedy) > self.minutes:
            return False
        if remedy.kind == "start":
            is_out = model.planned_off[self._intervals, unit].any() or model.is_plant[unit]
            is_on = self._points.unit_on[:, unit].any()
            return not (is_out or is_on) and self._equipment.unit_node[unit] >= 0
        if remedy.kind == "tap" and model.network:
            [tap] = remedy.settings
            return len(np.asarray(positions_of(model.network.grid, tap))) > 1
        changes = False
        for setting, value in remedy.settings.items():
            if setting.prefix == STATUS:
                present = self._was_in_service
            else:
                present = np.array([each["switches"]["closed"] for each in self._columns])
            changes |= bool((present[:, list(setting.rows_for(value))] != value).any())
        return changes


class RemedyControls:
    """The quantities that are left to choose, once a set of actions has been chosen.

    A vector of `values` has each unit's move in MW, and then the steps of each tap among those
    actions. The arrays below are in the same order.

    Attributes:
        lowest, highest: The range of each value.
        costs: (2, values), for each MW or step up and down.
        is_tap: Marks the taps, whose values are whole numbers.
        free: The places of the values that can be other than 0.
    """

    def __init__(self, room: RemedyRoom, actions: Sequence[Remedy]) -> None:
        self.room, self.actions, self._network = room, actions, room.model.network
        up, down = np.floor(room.mw / RESOLUTION_MW) * RESOLUTION_MW
        self.units, lowest, costs = len(up), -down, np.nan_to_num(room.remedies.unit_costs)
        self._taps: list[
            tuple[Setting, np.ndarray, int]
        ] = []  # with positions, and the present one
        ranges = []
        for action in actions:
            if action.kind == "start":
                lowest[action.unit], up[action.unit] = room.start_range(action)
            elif action.kind == "tap" and self._network:
                [tap] = action.settings
                positions = np.asarray(positions_of(self._network.grid, tap))
                present = int(np.abs(positions - room.position(tap)).argmin())
                self._taps.append((tap, positions, present))
                ranges.append((-present, len(positions) - 1 - present, action.cost, action.cost))
        by_tap = np.reshape(ranges, (-1, 4)).T
        self.lowest, self.highest = np.append(lowest, by_tap[0]), np.append(up, by_tap[1])
        self.costs = np.hstack([costs, by_tap[2:]])
        self.is_tap = np.arange(len(self.lowest)) >= self.units
        self.free = np.flatnonzero((self.lowest != 0) | (self.highest != 0))

    def settings(self, values: np.ndarray) -> dict[Setting, float]:
        """The switching, and the new positions of the taps that move."""
        switching = (each.settings for each in self.actions if each.kind == "switching")
        return {setting: value for each in switching for setting, value in each.items()} | {
            tap: float(positions[present + round(steps)])
            for (tap, positions, present), steps in zip(
                self._taps, values[self.units :], strict=True
            )
            if steps
        }

    def change(self, values: np.ndarray) -> Change | None:
        settings = self.settings(values)
        return Change.of(values[: self.units], settings) if settings or values.any() else None

    def cost(self, values: np.ndarray) -> float:
        fixed = sum(action.cost for action in self.actions if action.kind != "tap")
        return float(fixed + self.costs[0] @ values.clip(0) - self.costs[1] @ values.clip(max=0))

    def minutes_needed(self, values: np.ndarray) -> float:
        """The time that the slowest of the moves and actions needs. They run side by side."""
        started = {each.unit for each in self.actions}
        moved = set(np.flatnonzero(values[: self.units]).tolist()) - started
        minutes = [self.room.minutes_to_move(unit, values[unit]) for unit in moved]
        minutes += [self.room.minutes_for(each, values[each.unit]) for each in self.actions]
        return min(max(minutes, default=0.0), self.room.minutes)

    def stepped(
        self, point: OperatingPoints, values: np.ndarray, places: np.ndarray, direction: int
    ) -> tuple[OperatingPoints, np.ndarray]:
        """Copies of one state, each with one value a MW or a step further, for finite differences.

        Args:
            point: The state, with `values` applied.
            values: The present values.
            places: The value that changes in each copy.
            direction: 1 or -1. A tap at the end of its range steps the other way.

        Returns:
            The copies, and the step of each.
        """
        points, steps = point[[0] * len(places)], np.full(len(places), direction)
        configurations = points.configurations.copy()
        for row, place in enumerate(places.tolist()):
            if place < self.units:
                points.unit_mw[row, place] += direction
            elif self._network:
                if not self.lowest[place] <= values[place] + direction <= self.highest[place]:
                    steps[row] = -direction
                tap, positions, present = self._taps[place - self.units]
                position = {tap: positions[present + round(values[place]) + steps[row]]}
                configurations[row] = apply_settings(
                    self._network.grid, configurations[row], position
                )
        return replace(points, configuration=configurations), steps
