"""What a transfer of x MW does to the injections."""

import numpy as np

from ..network.circuit import each_row
from ..network.equipment import Equipment
from ..power_flow.solver import PowerFlow, States
from .base_case import BaseCases
from .flowgates import MeteredFlowgate, Rules
from .sharing import Sharing

# A unit with no weight, such as one at zero output, still takes over once all others are full.
LAST_IN_LINE = 1e-9


class Transfer:
    """One flowgate's transfer, from each of a batch of base cases."""

    def __init__(
        self, flowgate: MeteredFlowgate, rules: Rules, equipment: Equipment, base: BaseCases
    ) -> None:
        self.base = base
        units = flowgate.source_units
        on, output = base.unit_on[:, units], base.unit_mw[:, units]
        self._unit_nodes = equipment.unit_nodes[:, units]

        sink = base.load_power * flowgate.sink_loads
        self.sink_mw = sink_mw = sink.real.sum(axis=1)
        source_mw = output.clip(0).sum(axis=1)
        possible = (sink_mw > 0) & on.any(axis=1)
        per_mw = possible / np.where(possible, sink_mw, 1.0)
        growth = -each_row(equipment.load_nodes, sink)
        if flowgate.uniform:
            growth += each_row(self._unit_nodes, output.clip(max=0))  # pumps grow as loads do
        self._load_per_mw = growth * per_mw[:, None]
        self._source_per_mw = np.where(flowgate.uniform & (source_mw > 0), source_mw * per_mw, 1.0)
        self._source_per_mw[~possible] = 1.0

        capacity = equipment.unit_capacity[units]
        maximum = equipment.unit_max_mw[units]
        weights = {
            "output": output,
            "capacity": capacity,
            "headroom": np.where(np.isinf(maximum), capacity, maximum - output),
        }["output" if flowgate.uniform else rules.shift]
        room = maximum - output if "active" in rules.limits else np.full(output.shape, np.inf)
        self._sharing = Sharing(np.maximum(weights, LAST_IN_LINE) * (on & possible[:, None]), room)

        self.most_mw = self._sharing.total / self._source_per_mw
        # Backward, the transfer ends when the sink has no load left, or the source no output.
        # An external grid or a pump can go on below zero.
        floor = equipment.unit_min_mw[units].clip(max=0)
        relief_mw = np.where(on, output - floor, 0.0).clip(0).sum(axis=1)
        self.least_mw = np.where(possible, -np.minimum(sink_mw, relief_mw / self._source_per_mw), 0)

    def solve(self, flow: PowerFlow, rows: np.ndarray, x: np.ndarray, guess: States) -> States:
        return flow.solve(self.power(rows, x), self.base.regulation[rows], guess)

    def solve_predicted(
        self, flow: PowerFlow, rows: np.ndarray, x: np.ndarray, guess: States
    ) -> States:
        return flow.solve_predicted(self.power(rows, x), self.base.regulation[rows], guess)

    def solve_from_afar(
        self, flow: PowerFlow, rows: np.ndarray, x: np.ndarray, guess: States
    ) -> States:
        return flow.solve_from_afar(self.power(rows, x), self.base.regulation[rows], guess)

    def voltage_reserve(
        self, flow: PowerFlow, rows: np.ndarray, x: np.ndarray, states: States
    ) -> np.ndarray:
        return flow.voltage_reserve(self.power(rows, x), self.base.regulation[rows], states)

    def power(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        shares = self._sharing.shares(rows, x * self._source_per_mw[rows])
        loads = self._load_per_mw[rows] * x[:, None]
        return self.base.power[rows] + loads + each_row(self._unit_nodes, shares)
