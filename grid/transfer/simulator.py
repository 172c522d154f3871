"""Measurements and flowgate margins for batches of operating points."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ...common.columns import ACTIVE, FLOW, REACTIVE, VOLTAGE
from ...common.wording import listed
from ..model.bus_branch import BusBranchModel, each_row, node_incidence
from ..model.configuration import AS_SAVED, Configuration
from ..model.equipment import Equipment
from ..model.network import Network
from ..model.points import OperatingPoints
from ..model.stepping import Steppers, find_steppers
from ..power_flow.base_case import BaseCases, solve_base_cases
from ..power_flow.elimination import Elimination, plan_elimination
from ..power_flow.solver import PowerFlow
from .capability import cases_at_once, find_capability
from .direction import Regions, plan_transfers, regions_of
from .flowgates import MeteredFlowgate, for_topology
from .limits import Limits, limits_of
from .outages import Outages, TransferCases, outages_of
from .rules import Rules
from .solutions import INTACT, LimitKind, LimitNames, Solutions, margins

# Compiled configurations are cached up to this total number of nodes. The value is a judgement,
# which trades memory for speed.
NODES_TO_KEEP = 50_000


def configurations_to_keep(nodes: int) -> int:
    """Returns how many compiled configurations to cache for a grid with this many nodes."""
    return int(np.clip(NODES_TO_KEEP // nodes, 16, 256))


@dataclass(frozen=True)
class Simulator:
    """A grid and its flowgates, ready to be solved in any state.

    A flowgate's TTC is its MW flow at the largest transfer x that violates no limit, in the intact
    grid or after any of its contingencies. Its margin is 1 − flow / TTC. The fields never change,
    so threads can share a simulator. A state's result does not depend on the other states in its
    batch.

    Attributes:
        bus_branch, equipment: The solvers' arrays for `configuration`.
        dispatchable: (units,), true for the units that balance the grid and take part in transfers.
        voltage_buses, injection_buses: The buses at which voltages and injections are simulated.
        meters: For each simulated flow's name, the branch ends at which it is metered.
        network: The network from which other configurations are compiled. It is None for a
            published version of format 2, which stores only the compiled arrays.
        study_bands: The result of `Rules.bands_by_bus` for that network.
    """

    bus_branch: BusBranchModel
    equipment: Equipment
    rules: Rules
    flowgates: list[MeteredFlowgate]
    dispatchable: np.ndarray
    voltage_buses: np.ndarray
    injection_buses: np.ndarray
    meters: dict[str, np.ndarray]
    warnings: list[str] = field(compare=False)
    network: Network | None = None
    configuration: Configuration = AS_SAVED
    study_bands: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        network: Network,
        rules: Rules,
        flowgates: list[MeteredFlowgate],
        dispatchable: np.ndarray,
    ) -> "Simulator":
        """Returns the simulator of a network in the configuration that its file saved."""
        bus_branch, equipment, meters = network.bus_branch, network.equipment, {}
        for name in (name for flowgate in flowgates for name in flowgate.branches):
            if (circuits := network.names.branch(name)).in_service:
                meters[name] = np.array(circuits.ends)
        buses = _metered_buses(bus_branch, equipment)
        simulator = cls(
            bus_branch, equipment, rules, flowgates, dispatchable, *buses, meters, [], network
        )
        return replace(simulator, study_bands=rules.bands_by_bus(network))

    @property
    def flowgate_names(self) -> list[str]:
        return [flowgate.name for flowgate in self.flowgates]

    @property
    def features(self) -> list[str]:
        """The columns of `Solutions.measurements`."""
        names = self.network.names.labels["bus"] if self.network else self.bus_branch.node_names
        return [
            *(VOLTAGE + names[bus] for bus in self.voltage_buses),
            *(ACTIVE + names[bus] for bus in self.injection_buses),
            *(REACTIVE + names[bus] for bus in self.injection_buses),
            *(FLOW + name for name in self.meters),
        ]

    def configured(self, configuration: Configuration) -> "Simulator":
        """Returns the simulator for another configuration. Recently used ones are cached."""
        return self if configuration == self.configuration else self._compiled(configuration)

    def metered_in(self, configurations: Iterable[Configuration]) -> "Simulator":
        """Returns a simulator that also has meters at the buses that these configurations add."""
        each = (self.configured(configuration) for configuration in configurations)
        found = [_metered_buses(other.bus_branch, other.equipment) for other in (self, *each)]
        voltages, injections = (
            np.unique(np.concatenate(part)) for part in zip(*found, strict=True)
        )
        return replace(self, voltage_buses=voltages, injection_buses=injections)

    def solve(
        self,
        points: OperatingPoints,
        balance: bool = True,
        limits: bool = True,
        start: np.ndarray | None = None,
    ) -> Solutions:
        """Solves the power flow and the TTCs of each state, in that state's configuration.

        Args:
            points: The states.
            balance: If true, the dispatchable units share the imbalance. Otherwise the slack takes
                it.
            limits: If false, only the power flow is solved, and no TTC is found.
            start: (states, buses), an initial guess at the complex voltages in pu, or 0 for no
                guess.
        """
        solutions = self._unsolved(len(points))
        for configuration, rows in points.by_configuration().items():
            self.configured(configuration)._solve(solutions, rows, points, balance, limits, start)
        solutions.margin[:] = margins(solutions.flow_mw, solutions.ttc_mw, solutions.transfer_mw)
        return solutions

    def _solve(
        self,
        solutions: Solutions,
        states: np.ndarray,
        points: OperatingPoints,
        balance: bool,
        limits: bool,
        start: np.ndarray | None,
    ) -> None:
        flow, size = self.power_flow(), cases_at_once(self.bus_branch.node_count)
        size = max(1, size // len(self.flowgates)) if limits else size
        solutions.names[states] = self._names
        for first in range(0, len(states), size):
            rows = states[first : first + size]
            guess = None if start is None else self.bus_branch.by_node(start[rows])
            base = self.base_cases(flow, points[rows], balance, guess)
            solved = np.flatnonzero(base.cases.solved)
            if not len(solved):
                continue
            rows, base = rows[solved], base if len(solved) == len(base) else base[solved]
            self._measure(solutions, rows, base)
            if limits:
                batch = self.transfer_cases(flow, base)
                for name, values in find_capability(batch, self.limits).items():
                    whole = getattr(solutions, name)
                    whole[rows] = values.reshape(len(rows), *whole.shape[1:])
        solutions.effort.update(solves=flow.solves, fallbacks=flow.fallbacks)

    def branch_on(self, points: OperatingPoints) -> np.ndarray:
        """Returns (states, branches), the points' branch statuses. All are on if none are given."""
        if points.branch_on is not None:
            return points.branch_on
        return np.ones((len(points), self.bus_branch.branch_count), bool)

    def cut_off(self, before: OperatingPoints, after: OperatingPoints) -> list[str]:
        """Names the buses that are supplied in the state `before` but not in the state `after`.

        If switching disconnects units or loads but no bus, it names those units or loads.
        """
        was, now = self._supplied(before), self._supplied(after)
        lost = {kind: was[kind] & ~now[kind] for kind in was}
        lost["unit"] &= before.unit_on[0]
        is_switched = before.configurations[0] != after.configurations[0]
        if is_switched and not (lost["unit"].any() or lost["load"].any()):
            # A busbar whose feeders have all moved to another busbar is not a loss of supply.
            return []
        labels: dict[Any, list[str]] = {"bus": self.bus_branch.node_names}
        if self.network:
            labels |= self.network.names.labels
        named = {
            kind: [labels[kind][row] for row in np.flatnonzero(lost[kind]) if labels[kind][row]]
            for kind in lost
            if kind in labels
        }
        kinds = ["bus"] if named["bus"] else named
        return [f"{kind} {listed(named[kind])}" for kind in kinds if named[kind]]

    def _supplied(self, point: OperatingPoints) -> dict[str, np.ndarray]:
        configured = self.configured(point.configurations[0])
        bus_branch, equipment = configured.bus_branch, configured.equipment
        live = np.ones(bus_branch.node_count, bool)
        live[bus_branch.cut_off(np.flatnonzero(~self.branch_on(point)[0]).tolist())] = False
        return {
            "bus": bus_branch.by_bus(live),
            "unit": live @ equipment.unit_nodes > 0,
            "load": live @ equipment.load_nodes > 0,
        }

    def power_flow(self) -> PowerFlow:
        return PowerFlow(self.bus_branch, "reactive" in self.rules.limits, self._elimination)

    def base_cases(
        self,
        flow: PowerFlow,
        points: OperatingPoints,
        balance: bool,
        start: np.ndarray | None = None,
    ) -> BaseCases:
        """Solves points of this configuration. Unlike in `solve`, `start` is (states, nodes)."""
        balancing, by_area = self.dispatchable & balance, self.rules.slack == "distributed"
        return solve_base_cases(flow, self.equipment, points, balancing, start, by_area)

    def transfer_cases(self, flow: PowerFlow, base: BaseCases) -> TransferCases:
        transfers = plan_transfers(self._regions, self.rules, self.equipment, base)
        sharing = self.dispatchable & (self.rules.slack == "distributed")
        return TransferCases(
            flow,
            self.equipment,
            self._outages,
            base,
            transfers,
            sharing,
            self.rules,
            self._steppers,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Omits the cached arrays. Ray would make them read-only, and numba would recompile."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _compiled(self) -> Callable[[Configuration], "Simulator"]:
        return lru_cache(configurations_to_keep(self.bus_branch.node_count))(self._compile)

    def _compile(self, configuration: Configuration) -> "Simulator":
        assert self.network is not None
        bus_branch, equipment = self.network.configured(configuration)
        flowgates = self.flowgates
        if not (
            np.array_equal(bus_branch.end_node, self.bus_branch.end_node)
            and np.array_equal(bus_branch.slacks, self.bus_branch.slacks)
            and np.array_equal(equipment.regulator_node, self.equipment.regulator_node)
        ):
            flowgates = for_topology(flowgates, self.network, bus_branch, equipment)
        return replace(
            self,
            bus_branch=bus_branch,
            equipment=equipment,
            flowgates=flowgates,
            configuration=configuration,
        )

    @cached_property
    def _elimination(self) -> Elimination:
        return plan_elimination(self.bus_branch)

    @cached_property
    def limits(self) -> Limits:
        return limits_of(
            self.bus_branch, self.equipment, self.rules, self.flowgates, self.study_bands
        )

    @cached_property
    def _steppers(self) -> Steppers | None:
        if self.network is None:
            return None
        return find_steppers(self.network, self.configuration, self.bus_branch, self.rules.controls)

    @cached_property
    def _regions(self) -> Regions:
        return regions_of(self.flowgates, len(self.dispatchable))

    @cached_property
    def _outages(self) -> Outages:
        return outages_of(self.flowgates, self.bus_branch)

    @cached_property
    def _names(self) -> LimitNames:
        outages = [[lost.name for lost in flowgate.contingencies] for flowgate in self.flowgates]
        return LimitNames(self.bus_branch.branch_names, self.bus_branch.node_names, outages)

    @cached_property
    def _end_sums(self) -> sparse.csr_array:
        """The matrix that sums branch ends into injections, metered flows and flowgate flows."""
        bus_branch = self.bus_branch
        nodes = node_incidence(
            np.where(bus_branch.is_branch_end, bus_branch.end_node, -1), bus_branch.node_count
        )
        groups = [*self.meters.values(), *(flowgate.ends for flowgate in self.flowgates)]
        ends, first = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
        flows = sparse.csr_array((np.ones(len(ends)), ends, first), (len(groups), nodes.shape[1]))
        return sparse.vstack([nodes, flows], format="csr")

    def _measure(self, solutions: Solutions, rows: np.ndarray, base: BaseCases) -> None:
        bus_branch, cases = self.bus_branch, base.cases
        power = bus_branch.end_power(cases.voltage, branch_on=cases.branch_on)
        first = np.cumsum([bus_branch.node_count, len(self.meters)])
        injection, flows, flowgates = np.hsplit(each_row(self._end_sums, power), first)
        voltage = bus_branch.by_bus(cases.voltage)
        # Where switches join several metered buses, the first one is given the whole injection.
        nodes = bus_branch.bus_node[self.injection_buses]
        shown = np.isin(np.arange(len(nodes)), np.unique(nodes, return_index=True)[1])
        metered = injection[:, nodes] * (shown & (nodes >= 0))
        solutions.solved[rows] = True
        solutions.voltage[rows], solutions.unit_mw[rows] = voltage, base.unit_mw
        solutions.losses_mw[rows] = injection.real.sum(axis=1)
        solutions.imbalance_mw[rows] = (cases.injection - cases.power).real.sum(axis=1)
        solutions.measurements[rows] = np.hstack(
            [np.abs(voltage[:, self.voltage_buses]), metered.real, metered.imag, flows.real]
        )
        solutions.flow_mw[rows] = flowgates.real

    def _unsolved(self, count: int) -> Solutions:
        shape = (count, len(self.flowgates))
        features = len(self.voltage_buses) + 2 * len(self.injection_buses) + len(self.meters)
        return Solutions(
            solved=np.zeros(count, bool),
            measurements=np.zeros((count, features)),
            losses_mw=np.zeros(count),
            imbalance_mw=np.zeros(count),
            voltage=np.zeros((count, len(self.bus_branch.bus_node)), complex),
            unit_mw=np.zeros((count, len(self.dispatchable))),
            flow_mw=np.zeros(shape),
            ttc_mw=np.zeros(shape),
            margin=np.zeros(shape),
            transfer_mw=np.zeros(shape),
            feasible=np.zeros(shape, bool),
            kind=np.full(shape, LimitKind.UNSOLVED.value),
            element=np.zeros(shape, int),
            contingency=np.full(shape, INTACT),
            set_aside=np.full((*shape, 2), -1),
            names=np.full(count, self._names),
        )


def _metered_buses(
    bus_branch: BusBranchModel, equipment: Equipment
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the buses at which voltages, and those at which injections, are simulated.

    Each node has a voltage meter at one of its buses. It has an injection meter too if anything
    other than branches is connected to it.
    """
    used = (bus_branch.shunt != 0) | (np.abs(equipment.fixed_power) > 1e-9)
    used |= equipment.fixed_regulation.holds_voltage
    used |= equipment.unit_nodes.sum(axis=1) + equipment.load_nodes.sum(axis=1) > 0
    used[bus_branch.end_node[~bus_branch.is_branch_end]] = True
    buses = bus_branch.node_bus
    return buses[bus_branch.is_bus], buses[bus_branch.is_bus & used]
