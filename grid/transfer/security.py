"""Security analysis: the limits that a state violates, intact and after each listed contingency.

No transfer is applied here. Every branch's rating is checked, whether or not a flowgate monitors
it. The voltage bands are checked if they are among the study's limits.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.points import OperatingPoints
from ..power_flow.cases import DROPPED, PowerFlowCases, model_of
from .capability import cases_at_once
from .flowgates import Contingency
from .limits import voltage_bands
from .outages import outages_of
from .simulator import Simulator

# The amount by which a limit is exceeded is counted in these units. A violation that exists already
# may grow by one of them, since every action moves every flow a little. Both are judgements, of
# about the accuracy of a meter.
LOADING_UNIT, VOLTAGE_UNIT_PU = 0.01, 0.002
ROUNDING_PU = 1e-4  # keeps a set-point on the edge of its band from counting as a violation
ROUNDING_MW = 0.01  # Less load than this that is cut off is no violation (a judgement).
# The last two entries of each array of excesses.
LOAD_CUT_OFF, NO_SOLUTION = -2, -1
ContingenciesByName = Mapping[str | None, Contingency | None]  # by name; None is the intact grid


class Violation(NamedTuple):
    """A limit that is exceeded by more than it may be."""

    state: int
    contingency: str | None
    limit: int  # its index in the array of excesses (see `find_excesses`)
    beyond: float  # how far it is beyond what is allowed, in the units of an excess


def listed_contingencies(simulator: Simulator) -> dict[str | None, Contingency | None]:
    """The intact grid, and the contingencies of all flowgates."""
    return {None: None} | {c.name: c for each in simulator.flowgates for c in each.contingencies}


def find_excesses(
    simulator: Simulator,
    points: OperatingPoints,
    start: np.ndarray,
    contingencies: ContingenciesByName,
) -> Iterator[tuple[int, str | None, np.ndarray]]:
    """Solves the AC power flow of each state under each of these contingencies.

    Args:
        simulator: The grid.
        points: The states.
        start: A guess at their complex voltages, as (states, buses).
        contingencies: The cases to solve.

    Yields:
        A state's row, a contingency's name, and by how much each limit is exceeded. Those limits
        are each branch's rating, each bus's lowest and then highest voltage, the MW of load that
        is cut off, and last 1 if there is no solution. An excess of 0 or less is no violation.
    """
    for configuration, rows in points.by_configuration().items():
        configured = simulator.configured(configuration)
        flow, bus_branch = configured.power_flow(), configured.bus_branch
        base = configured.base_cases(flow, points[rows], True, bus_branch.by_node(start[rows]))
        unsolved = np.zeros(bus_branch.branch_count + 2 * len(bus_branch.bus_node) + 2)
        unsolved[NO_SOLUTION] = 1
        for row in rows[~base.cases.solved].tolist():
            yield from ((row, name, unsolved) for name in contingencies)
        if not len(rows := rows[solved := np.flatnonzero(base.cases.solved)]):
            continue
        # The node that takes over as the slack depends on the topology.
        placed = listed_contingencies(configured)
        outages = [placed.get(name) or lost for name, lost in contingencies.items() if lost]
        first, *others = configured.flowgates
        flowgates = [replace(first, contingencies=tuple(outages))]
        flowgates += [replace(each, contingencies=()) for each in others]
        batch = configured.transfer_cases(flow, base[solved])
        batch = replace(batch, outages=outages_of(flowgates, bus_branch))

        states, lost = np.divmod(np.arange(len(rows) * len(outages)), max(len(outages), 1))
        size = cases_at_once(bus_branch.node_count)
        parts: list[tuple[np.ndarray, np.ndarray | None]] = [
            (states[k : k + size], lost[k : k + size]) for k in range(0, len(states), size)
        ]
        if None in contingencies:
            parts.insert(0, (np.arange(len(rows)), None))
        for state, outage in parts:
            flows = batch.case(state * len(flowgates), outage)
            flows.reach(np.zeros(len(state)))
            load_mw = points.load_mw[rows[state]]
            excess = _excess(configured, flows.cases, load_mw, is_intact=outage is None)
            excess[~flows.cases.solved] = unsolved
            names: list[str | None] = [None] * len(state)
            names = names if outage is None else [outages[k].name for k in outage]
            yield from zip(rows[state].tolist(), names, excess, strict=True)


def _excess(
    simulator: Simulator, cases: PowerFlowCases, load_mw: np.ndarray, is_intact: bool
) -> np.ndarray:
    """Returns (cases, limits), as `find_excesses` describes them."""
    bus_branch, live = simulator.bus_branch, cases.role != DROPPED
    rated = bus_branch if is_intact else bus_branch.with_emergency_ratings()
    voltage = np.where(live & cases.solved[:, None], cases.voltage, 0)
    loading = rated.branch_state(voltage, cases.branch_on)[1]
    has_regulated = cases.admittance_change.any(axis=(1, 2))  # a tap or a shunt has moved
    for row in np.flatnonzero(has_regulated).tolist():
        model = model_of(rated, cases, row)
        loading[row] = model.branch_state(voltage[[row]], cases.branch_on[[row]])[1][0]

    low, high = voltage_bands(bus_branch, simulator.study_bands)[0 if is_intact else 1]
    checked = live & bus_branch.is_bus & ("voltage" in simulator.rules.limits)
    outside = [
        bus_branch.by_bus(checked * (pu - ROUNDING_PU)) / VOLTAGE_UNIT_PU
        for pu in (low - np.abs(voltage), np.abs(voltage) - high)
    ]
    is_supplied = live @ simulator.equipment.load_nodes > 0
    cut_off_mw = (np.abs(load_mw) * ~is_supplied).sum(1) - ROUNDING_MW
    return np.column_stack([(loading - 1) / LOADING_UNIT, *outside, cut_off_mw, 0 * cut_off_mw])


class SecurityCheck:
    """Finds the violations that a change would cause, or make worse, in some states.

    Args:
        simulator: The grid.
        points: The states before any change.
        start: Their complex voltages, as (states, buses).
    """

    def __init__(self, simulator: Simulator, points: OperatingPoints, start: np.ndarray) -> None:
        self._simulator, self._start = simulator, start
        self.contingencies = self._listed(points)
        # For each case that has a solution: the limits that are violated, and their excesses.
        self._before: dict[tuple[int, str | None], tuple[np.ndarray, np.ndarray] | None] = {}
        for state, name, excess in find_excesses(simulator, points, start, self.contingencies):
            violated = np.flatnonzero(excess > 0)
            self._before[state, name] = (
                None if excess[NO_SOLUTION] else (violated, excess[violated])
            )

    def new_violations(self, points: OperatingPoints) -> list[Violation]:
        """Returns the new or worse violations of the changed states, the largest first.

        A list of `all` contingencies leaves out those that split the grid, and so depends on the
        topology. The lists before and after the change are therefore both checked.

        For example, a line at 104% before the change may go up to 105%, and one at 98% up to 100%.
        A case that had no solution before the change is not checked. A contingency that is new to
        the list is compared with the intact grid before the change.
        """
        self.contingencies |= (after := self._listed(points))
        wanted = {
            n: c for n, c in self.contingencies.items() if n in after or (0, n) in self._before
        }
        found = []
        for state, name, excess in find_excesses(self._simulator, points, self._start, wanted):
            if before := self._before.get((state, name), self._before[state, None]):
                beyond = excess.copy()
                beyond[before[0]] -= before[1] + 1
                rows = np.flatnonzero(beyond > 0).tolist()
                found += [Violation(state, name, row, float(beyond[row])) for row in rows]
        return sorted(found, key=lambda each: -each.beyond)

    def excess(
        self, points: OperatingPoints, state: int, contingency: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the excess of each branch, and of each bus's voltage, in one case."""
        lost, rows = {contingency: self.contingencies[contingency]}, [state]
        [(_, _, excess)] = find_excesses(self._simulator, points[rows], self._start[rows], lost)
        branches, buses = np.split(excess[:LOAD_CUT_OFF], [self._simulator.bus_branch.branch_count])
        return branches, buses.reshape(2, -1).max(axis=0)

    def overloads_left(self, points: OperatingPoints, state: int) -> list[str]:
        """Names the overloads of one state that existed before the change and still do."""
        names, worst = self._simulator.bus_branch.branch_names, dict[int, tuple[float, str]]()
        for (row, name), before in self._before.items():
            if row == state and before and (before[0] < len(names)).any():
                excess = self.excess(points, state, name)[0]
                after = f" after the loss of {name}" if name else ""
                for branch in np.flatnonzero(excess > 0).tolist():
                    worst[branch] = max(worst.get(branch, (0, "")), (excess[branch], after))
        return [
            f"{names[branch]} ({1 + excess * LOADING_UNIT:.0%}{after})"
            for branch, (excess, after) in sorted(worst.items(), key=lambda each: -each[1][0])
        ]

    def describe(self, violation: Violation) -> str:
        """Completes the sentence "That would ...", as in "overload 2-3 after the loss of 4-5"."""
        bus_branch, network = self._simulator.bus_branch, self._simulator.network
        buses = network.names.labels["bus"] if network else bus_branch.node_names
        side, bus = divmod(violation.limit - bus_branch.branch_count, len(bus_branch.bus_node))
        if side < 0:
            text = f"overload {bus_branch.branch_names[violation.limit]}"
        elif side < 2:
            text = f"take bus {buses[bus]} {('below', 'above')[side]} its voltage band"
        else:
            text = ("cut off load", "leave the power flow without a solution")[bus]
        return (
            f"{text} after the loss of {violation.contingency}" if violation.contingency else text
        )

    def _listed(self, points: OperatingPoints) -> dict[str | None, Contingency | None]:
        each = (self._simulator.configured(c) for c in points.by_configuration())
        return {name: lost for one in each for name, lost in listed_contingencies(one).items()}
