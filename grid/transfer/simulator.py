"""Measurements and flowgate margins for batches of operating points."""

from dataclasses import dataclass, field

import numpy as np

from ...common.columns import ACTIVE, FLOW, REACTIVE, VOLTAGE
from ..network.circuit import Circuit
from ..network.equipment import Equipment
from ..points import OperatingPoints
from ..power_flow.solver import PowerFlow
from .base_case import BaseCases, solve_base_cases
from .capability import find_capability
from .direction import Transfer
from .flowgates import MeteredFlowgate, Rules, metered_mw
from .solutions import INTACT, Kind, Names, Solutions, margins

VOLTAGES_PER_CHUNK = 15_000  # bounds the memory of a batch, and keeps its arrays in the cache


@dataclass(frozen=True)
class Simulator:
    """Holds plain arrays and no state, so it pickles, and a batch always gives the same bits."""

    circuit: Circuit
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
        names = self.circuit.node_names
        return [
            *(VOLTAGE + names[node] for node in self.voltage_nodes),
            *(ACTIVE + names[node] for node in self.injection_nodes),
            *(REACTIVE + names[node] for node in self.injection_nodes),
            *(FLOW + name for name in self.meters),
        ]

    def solve(
        self, points: OperatingPoints, balance: bool = True, limits: bool = True
    ) -> Solutions:
        """With `balance`, the dispatchable units share the imbalance, else the slack takes it.

        Without `limits`, only the power flow is solved.
        """
        solutions = self._unsolved(len(points))
        size = max(1, VOLTAGES_PER_CHUNK // self.circuit.node_count)
        for first in range(0, len(points), size):
            flow = self.power_flow()
            base = self.base_cases(flow, points[first : first + size], balance)
            solved = np.flatnonzero(base.states.solved)
            rows, base = first + solved, base[solved]
            self._measure(solutions, rows, base.states.voltage)
            if limits and len(rows):
                self._find_limits(solutions, rows, flow, base)
        solutions.margin[:] = margins(solutions.flow_mw, solutions.ttc_mw, solutions.transfer_mw)
        return solutions

    def power_flow(self, lost: tuple[int, ...] = ()) -> PowerFlow:
        circuit = self.circuit.after_loss_of(list(lost)) if lost else self.circuit
        return PowerFlow(circuit, "reactive" in self.rules.limits)

    def base_cases(self, flow: PowerFlow, points: OperatingPoints, balance: bool) -> BaseCases:
        return solve_base_cases(flow, self.equipment, points, self.dispatchable & balance)

    def _measure(self, solutions: Solutions, rows: np.ndarray, voltage: np.ndarray) -> None:
        injection = self.circuit.net_injection(voltage)[:, self.injection_nodes]
        flows = [metered_mw(self.circuit, voltage, ends) for ends in self.meters.values()]
        solutions.solved[rows] = True
        solutions.losses_mw[rows] = injection.real.sum(axis=1)
        solutions.measurements[rows] = np.column_stack(
            [np.abs(voltage[:, self.voltage_nodes]), injection.real, injection.imag, *flows]
        )
        for column, flowgate in enumerate(self.flowgates):
            solutions.flow_mw[rows, column] = metered_mw(self.circuit, voltage, flowgate.ends)

    def _find_limits(
        self, solutions: Solutions, rows: np.ndarray, flow: PowerFlow, base: BaseCases
    ) -> None:
        for column, flowgate in enumerate(self.flowgates):
            transfer = Transfer(flowgate, self.rules, self.equipment, base)
            outages = [self.power_flow(outage.branches) for outage in flowgate.contingencies]
            reach, contingency = find_capability(flow, outages, transfer, flowgate, self.rules)
            solutions.ttc_mw[rows, column] = np.where(reach.cleared, reach.flow_mw, 0.0)
            solutions.transfer_mw[rows, column] = reach.x
            solutions.cleared[rows, column] = reach.cleared
            solutions.kind[rows, column] = reach.kind
            solutions.element[rows, column] = reach.element
            solutions.contingency[rows, column] = contingency

    def _unsolved(self, count: int) -> Solutions:
        shape = (count, len(self.flowgates))
        outages = [
            [outage.name for outage in flowgate.contingencies] for flowgate in self.flowgates
        ]
        return Solutions(
            solved=np.zeros(count, bool),
            measurements=np.zeros((count, len(self.features))),
            losses_mw=np.zeros(count),
            flow_mw=np.zeros(shape),
            ttc_mw=np.zeros(shape),
            margin=np.zeros(shape),
            transfer_mw=np.zeros(shape),
            cleared=np.zeros(shape, bool),
            kind=np.full(shape, Kind.UNSOLVED),
            element=np.zeros(shape, int),
            contingency=np.full(shape, INTACT),
            names=Names(self.circuit.branch_names, self.circuit.node_names, outages),
        )
