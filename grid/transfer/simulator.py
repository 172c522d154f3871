"""Measurements and flowgate margins for batches of operating points."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...common.columns import ACTIVE, FLOW, REACTIVE, VOLTAGE
from ..model.bus_branch import BusBranchModel, each_row, gather
from ..model.equipment import Equipment
from ..model.points import OperatingPoints
from ..power_flow.base_case import BaseCases, solve_base_cases
from ..power_flow.elimination import Elimination, plan_elimination
from ..power_flow.solver import PowerFlow
from .capability import cases_at_once, find_capability
from .direction import Regions, plan_transfers, regions_of
from .flowgates import MeteredFlowgate, Rules
from .limits import Limits, limits_of
from .outages import Outages, TransferCases, outages_of
from .solutions import INTACT, Kind, Names, Solutions, margins


@dataclass(frozen=True)
class Simulator:
    """A grid and its flowgates, ready to be solved in any state.

    A flowgate's TTC is its MW flow at the largest transfer x that breaks no limit, intact or after
    any of its contingencies, and its margin is 1 - flow / TTC. The fields are plain arrays and
    never change, so threads can share it. A state's result does not depend on its batch.
    """

    bus_branch: BusBranchModel
    equipment: Equipment
    rules: Rules
    flowgates: list[MeteredFlowgate]
    dispatchable: np.ndarray
    voltage_nodes: np.ndarray
    injection_nodes: np.ndarray
    meters: dict[str, np.ndarray]  # the branch ends of each measured flow
    warnings: list[str] = field(compare=False)

    @property
    def flowgate_names(self) -> list[str]:
        return [flowgate.name for flowgate in self.flowgates]

    @property
    def features(self) -> list[str]:
        names = self.bus_branch.node_names
        return [
            *(VOLTAGE + names[node] for node in self.voltage_nodes),
            *(ACTIVE + names[node] for node in self.injection_nodes),
            *(REACTIVE + names[node] for node in self.injection_nodes),
            *(FLOW + name for name in self.meters),
        ]

    def solve(
        self,
        points: OperatingPoints,
        balance: bool = True,
        limits: bool = True,
        start: np.ndarray | None = None,
    ) -> Solutions:
        """With `balance`, the dispatchable units share the imbalance, else the slack takes it.

        Without `limits`, only the power flow is solved. `start` is a guess at the complex
        voltages, (states, nodes) or (nodes,), with 0 where there is none.
        """
        count, flow = len(points), self.power_flow()
        solutions = self._unsolved(count)
        size = max(1, cases_at_once(self.bus_branch.node_count) // len(self.flowgates))
        if not limits:
            size = cases_at_once(self.bus_branch.node_count)
        for first in range(0, count, size):
            part = slice(first, first + size)
            guess = start if start is None or start.ndim == 1 else start[part]
            base = self.base_cases(flow, points[part], balance, guess)
            solved = np.flatnonzero(base.cases.solved)
            if not len(solved):
                continue
            rows, base = first + solved, base if len(solved) == len(base) else base[solved]
            self._measure(solutions, rows, base)
            if limits:
                batch = self.transfer_cases(flow, base)
                found = find_capability(batch, self._limits, self.rules.screening)
                for name, values in found.items():
                    getattr(solutions, name)[rows] = values.reshape(len(rows), -1)
        solutions.margin[:] = margins(solutions.flow_mw, solutions.ttc_mw, solutions.transfer_mw)
        solutions.effort.update(solves=flow.solves, fallbacks=flow.fallbacks)
        return solutions

    def power_flow(self) -> PowerFlow:
        return PowerFlow(self.bus_branch, "reactive" in self.rules.limits, self._elimination)

    def base_cases(
        self,
        flow: PowerFlow,
        points: OperatingPoints,
        balance: bool,
        start: np.ndarray | None = None,
    ) -> BaseCases:
        return solve_base_cases(flow, self.equipment, points, self.dispatchable & balance, start)

    def transfer_cases(self, flow: PowerFlow, base: BaseCases) -> TransferCases:
        transfers = plan_transfers(self._regions, self.rules, self.equipment, base)
        return TransferCases(flow, self.equipment, self._outages, base, transfers)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached: read-only copies of that would have to be compiled for."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _elimination(self) -> Elimination:
        return plan_elimination(self.bus_branch)

    @cached_property
    def _limits(self) -> Limits:
        return limits_of(self.bus_branch, self.rules, self.flowgates)

    @cached_property
    def _regions(self) -> Regions:
        return regions_of(self.flowgates, len(self.dispatchable))

    @cached_property
    def _outages(self) -> Outages:
        return outages_of(self.flowgates, self.bus_branch.node_count)

    @cached_property
    def _names(self) -> Names:
        outages = [[lost.name for lost in flowgate.contingencies] for flowgate in self.flowgates]
        return Names(self.bus_branch.branch_names, self.bus_branch.node_names, outages)

    @cached_property
    def _end_sums(self) -> sparse.csr_array:
        """Sums branch ends into the injections, the measured flows and the flowgates' flows."""
        bus_branch = self.bus_branch
        nodes = gather(
            np.where(bus_branch.is_branch_end, bus_branch.end_node, -1), bus_branch.node_count
        )
        groups = [*self.meters.values(), *(flowgate.ends for flowgate in self.flowgates)]
        ends, first = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
        flows = sparse.csr_array((np.ones(len(ends)), ends, first), (len(groups), nodes.shape[1]))
        return sparse.vstack([nodes[self.injection_nodes], flows], format="csr")

    def _measure(self, solutions: Solutions, rows: np.ndarray, base: BaseCases) -> None:
        voltage, nodes = base.cases.voltage, len(self.injection_nodes)
        power = self.bus_branch.end_power(voltage, branch_on=base.cases.branch_on)
        sums, meters = each_row(self._end_sums, power), nodes + len(self.meters)
        injection, flows = sums[:, :nodes], sums[:, nodes:meters].real
        solutions.solved[rows] = True
        solutions.voltage[rows], solutions.unit_mw[rows] = voltage, base.unit_mw
        solutions.losses_mw[rows] = injection.real.sum(axis=1)
        solutions.measurements[rows] = np.concatenate(
            [np.abs(voltage)[:, self.voltage_nodes], injection.real, injection.imag, flows], axis=1
        )
        solutions.flow_mw[rows] = sums[:, meters:].real

    def _unsolved(self, count: int) -> Solutions:
        shape = (count, len(self.flowgates))
        features = len(self.voltage_nodes) + 2 * len(self.injection_nodes) + len(self.meters)
        return Solutions(
            solved=np.zeros(count, bool),
            measurements=np.zeros((count, features)),
            losses_mw=np.zeros(count),
            voltage=np.zeros((count, self.bus_branch.node_count), complex),
            unit_mw=np.zeros((count, len(self.dispatchable))),
            flow_mw=np.zeros(shape),
            ttc_mw=np.zeros(shape),
            margin=np.zeros(shape),
            transfer_mw=np.zeros(shape),
            cleared=np.zeros(shape, bool),
            kind=np.full(shape, Kind.UNSOLVED.value),
            element=np.zeros(shape, int),
            contingency=np.full(shape, INTACT),
            names=self._names,
        )
