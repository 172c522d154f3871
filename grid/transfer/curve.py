"""The PV curve of one transfer, point by point, for showing why it ends where it does."""

from dataclasses import dataclass

import numpy as np

from ..points import OperatingPoints
from .direction import Transfer
from .simulator import Simulator
from .solutions import INTACT, Kind, Solutions

POINTS = 80
OVERSHOOT = 0.2  # the curve goes on beyond the limit by this share of the transfer
SHORTEST_SPAN_MW = 10.0


@dataclass(frozen=True)
class Curve:
    """In the state of the grid that sets the limit: intact, or after the contingency."""

    transfer_mw: np.ndarray
    bus: str
    voltage: np.ndarray
    band: tuple[float, float]
    branch: str | None  # None where no branch has a rating
    loading: np.ndarray


def trace_curve(
    simulator: Simulator, point: OperatingPoints, solutions: Solutions, gate: int, balance: bool
) -> Curve | None:
    """`solutions` are those of the one `point`. None if fewer than two points have a solution."""
    if not solutions.solved[0]:
        return None
    flowgate, outage = simulator.flowgates[gate], solutions.contingency[0, gate]
    base = simulator.base_cases(simulator.power_flow(), point, balance)
    transfer = Transfer(flowgate, simulator.rules, simulator.equipment, base)
    flow = simulator.power_flow(() if outage == INTACT else flowgate.contingencies[outage].branches)

    limit_mw = solutions.transfer_mw[0, gate]
    beyond = OVERSHOOT * max(abs(limit_mw), SHORTEST_SPAN_MW)
    first = max(limit_mw - beyond, transfer.least_mw[0]) if limit_mw < 0 else 0.0
    last = min(max(limit_mw, 0) + beyond, transfer.most_mw[0])
    row, guess, voltages = np.zeros(1, int), base.states, {}
    for x in np.union1d(np.linspace(first, last, POINTS), limit_mw):
        states = transfer.solve_from_afar(flow, row, np.array([x]), guess)
        if states.solved[0]:
            guess, voltages[x] = states, states.voltage[0]
        elif x > limit_mw:
            break
    if len(voltages) < 2:
        return None

    circuit, voltage = flow.circuit, np.array(list(voltages.values()))
    magnitude, loading = np.abs(voltage), circuit.branch_state(voltage)[1]
    kind, element = solutions.kind[0, gate], solutions.element[0, gate]
    sag = np.where(circuit.is_bus, magnitude[0] - magnitude[-1], -np.inf)
    node = element if kind in (Kind.VOLTAGE, Kind.COLLAPSE) else sag.argmax()
    rising = np.where(loading[-1] > loading[0] + 1e-3, loading[-1], 0.0)
    branch = element if kind == Kind.THERMAL else rising.argmax()
    return Curve(
        transfer_mw=np.array(list(voltages)),
        bus=circuit.node_names[node],
        voltage=magnitude[:, node],
        band=(circuit.min_voltage[node], circuit.max_voltage[node]),
        branch=circuit.branch_names[branch] if loading[:, branch].any() else None,
        loading=loading[:, branch],
    )
