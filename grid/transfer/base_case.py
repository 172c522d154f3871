"""The power flow of operating points before any transfer, with the imbalance shared out."""

from dataclasses import dataclass

import numpy as np

from ..network.circuit import each_row
from ..network.equipment import Equipment, Regulation
from ..points import OperatingPoints
from ..power_flow.solver import PowerFlow, States
from .sharing import Sharing

BALANCE_TOLERANCE_MW = 2e-3
MOST_BALANCING_ROUNDS = 12
USUAL_LOSSES = 0.015  # of the load; only a first guess


@dataclass(frozen=True)
class BaseCases:
    states: States
    power: np.ndarray  # scheduled, per node
    regulation: Regulation
    unit_on: np.ndarray
    unit_mw: np.ndarray  # what the units really give, the slack's too
    load_power: np.ndarray

    def __len__(self) -> int:
        return len(self.power)

    def __getitem__(self, rows: np.ndarray) -> "BaseCases":
        return BaseCases(**{name: values[rows] for name, values in vars(self).items()})


def solve_base_cases(
    flow: PowerFlow, equipment: Equipment, points: OperatingPoints, balancing: np.ndarray
) -> BaseCases:
    """The `balancing` units share the imbalance by capacity, and the slack takes the rest."""
    on = points.unit_on & (equipment.unit_node >= 0)
    scheduled_mw = np.where(on, points.unit_mw, 0.0)
    scheduled = equipment.node_power(points)
    regulation = equipment.regulation(on)
    weights = equipment.unit_capacity * (on & balancing)
    up = Sharing(weights, equipment.unit_max_mw - scheduled_mw)
    down = Sharing(weights, scheduled_mw - equipment.unit_min_mw)
    slacks = flow.circuit.slacks

    states = States.guess(flow.circuit.start, len(points))
    power, unit_mw = scheduled.copy(), scheduled_mw.copy()
    slack_mw = np.zeros((len(points), len(slacks)))
    rows = np.arange(len(points))
    amount = USUAL_LOSSES * points.load_mw.sum(axis=1) - scheduled.real.sum(axis=1)
    amount = amount.clip(-down.total, up.total)
    last_amount = last_rest = np.full(len(points), np.nan)
    # The losses depend on the sharing, so a secant iteration drives the slack's part to zero.
    for _ in range(MOST_BALANCING_ROUNDS):
        shares = up.shares(rows, amount.clip(0)) - down.shares(rows, (-amount).clip(0))
        unit_mw[rows] = scheduled_mw[rows] + shares
        power[rows] = scheduled[rows] + each_row(equipment.unit_nodes, shares)
        states[rows] = found = flow.solve_from_afar(power[rows], regulation[rows], states[rows])
        slack_mw[rows] = (flow.circuit.node_power(found.voltage) - power[rows]).real[:, slacks]

        rest = slack_mw[rows].sum(axis=1)
        relief = np.nan_to_num((last_rest - rest) / (amount - last_amount), nan=1.0).clip(0.5, 2)
        better = (amount + rest / relief).clip(-down.total[rows], up.total[rows])
        going = found.solved & (np.abs(better - amount) > BALANCE_TOLERANCE_MW)
        rows, last_amount, last_rest, amount = (
            rows[going],
            amount[going],
            rest[going],
            better[going],
        )
        if not len(rows):
            break

    for node, extra_mw in zip(slacks, slack_mw.T, strict=True):
        here = on & (equipment.unit_node == node)
        unit_mw += (here & (here.cumsum(axis=1) == 1)) * extra_mw[:, None]
    return BaseCases(states, power, regulation, on, unit_mw, equipment.load_power(points))
