"""The power flow of operating points before any transfer, with the imbalance shared out."""

from dataclasses import dataclass

import numpy as np

from ..model.equipment import Equipment
from ..model.points import OperatingPoints
from .cases import DROPPED, Cases, drop_islands, new_cases
from .compiling import kernel
from .sharing import share
from .solver import PowerFlow

BALANCE_TOLERANCE_MW = 2e-3
MOST_BALANCING_ROUNDS = 12
USUAL_LOSSES = 0.015  # of the load; only a first guess
LEAST_START_PU = 0.5  # a lower guess might lead to the lower branch of the PV curve


@dataclass(frozen=True)
class BaseCases:
    """One row for each state. What is dropped with an island is off, and has no power."""

    cases: Cases  # the slacks' MW are part of `power`
    unit_on: np.ndarray  # (states, units)
    unit_mw: np.ndarray  # what the units really give, the slack's too
    load_power: np.ndarray  # (states, loads), MW + jMvar
    link_mw: np.ndarray  # (states, links)

    def __len__(self) -> int:
        return len(self.unit_mw)

    def __getitem__(self, rows: np.ndarray) -> "BaseCases":
        others = (self.unit_on, self.unit_mw, self.load_power, self.link_mw)
        return BaseCases(self.cases.take(rows), *(values[rows] for values in others))


def solve_base_cases(
    flow: PowerFlow,
    equipment: Equipment,
    points: OperatingPoints,
    balancing: np.ndarray,
    start: np.ndarray | None = None,
) -> BaseCases:
    """The `balancing` units share the imbalance by capacity, and the slack takes the rest."""
    bus_branch, rows = flow.bus_branch, np.arange(len(points))
    on, load_power = points.unit_on & (equipment.unit_node >= 0), equipment.load_power(points)
    cases = new_cases(bus_branch, equipment.node_power(points), equipment.regulation(on))
    equipment.apply_setpoints(points, cases.setpoint)
    if start is not None:
        np.copyto(cases.voltage, start, where=np.abs(start) > LEAST_START_PU)
    if points.branch_on is not None and not points.branch_on.all():
        cases.branch_on[:] = points.branch_on
        drop_islands(bus_branch, cases.branch_on, cases.role)
        if not (live := cases.role != DROPPED).all():
            on = on & live[:, equipment.unit_node]
            load_power = load_power * (live @ equipment.load_nodes)
            cases.power[:] -= equipment.stopped_link_power(points.link_mw, live)
            cases.power[:] *= live

    unit_mw = np.ascontiguousarray(np.where(on, points.unit_mw, 0.0), float)
    if balancing.any():
        guess = USUAL_LOSSES * load_power.real.sum(axis=1) - cases.power.real.sum(axis=1)
        unit_mw += _balance(flow, equipment, cases, unit_mw, on & balancing, guess)
    else:
        flow.solve_far(cases, rows, last_resort=True)

    for node in bus_branch.slacks:
        extra_mw = cases.injection[:, node].real - cases.power[:, node].real
        extra_mw[~cases.solved] = 0
        cases.power[:, node] += extra_mw
        here = on & (equipment.unit_node == node)
        unit_mw += (here & (here.cumsum(axis=1) == 1)) * extra_mw[:, None]
    return BaseCases(cases, on, unit_mw, load_power, points.link_mw)


def _balance(
    flow: PowerFlow,
    equipment: Equipment,
    cases: Cases,
    unit_mw: np.ndarray,
    balancing: np.ndarray,
    amount: np.ndarray,
) -> np.ndarray:
    """Solves the cases, and returns each unit's share. `amount` is a guess at their sum.

    The losses depend on the sharing, so a secant iteration drives the slack's part to zero.
    """
    weights = np.ascontiguousarray(equipment.unit_capacity * balancing, float)
    room = np.array([equipment.unit_max_mw - unit_mw, unit_mw - equipment.unit_min_mw], order="C")
    room = np.where(weights > 0, np.maximum(room, 0.0), 0.0)
    up, down = room.sum(axis=2)
    unit_node, slacks = np.array(equipment.unit_node, np.int64), flow.bus_branch.slacks
    scheduled, shares, rows = cases.power.copy(), np.zeros(weights.shape), np.arange(len(weights))
    amount, relief, last_rest, change = np.minimum(np.maximum(amount, -down), up), 1.0, None, 1.0
    for _ in range(MOST_BALANCING_ROUNDS):
        _share_out(weights, room, unit_node, scheduled, rows, amount, shares, cases.power)
        flow.solve_far(cases, rows, last_resort=True)
        at = rows[:, None], slacks
        rest = (cases.injection[at] - cases.power[at]).real.sum(axis=1)
        if last_rest is not None:
            relief = np.minimum(np.maximum((last_rest - rest) / change, 0.5), 2.0)
        better = np.minimum(np.maximum(amount + rest / relief, -down[rows]), up[rows])
        going = cases.solved[rows] & (np.abs(better - amount) > BALANCE_TOLERANCE_MW)
        rows, last_rest, change = rows[going], rest[going], (better - amount)[going]
        amount = better[going]
        if not len(rows):
            break
    return shares


@kernel
def _share_out(
    weights: np.ndarray,
    room: np.ndarray,
    unit_node: np.ndarray,
    scheduled: np.ndarray,
    rows: np.ndarray,
    amounts: np.ndarray,
    shares: np.ndarray,
    power: np.ndarray,
) -> None:
    for index in range(len(rows)):
        row, down = rows[index], int(amounts[index] < 0)
        share(weights[row], room[down, row], abs(amounts[index]), shares[row])
        for node in range(power.shape[1]):
            power[row, node] = scheduled[row, node]
        for unit in range(len(unit_node)):
            shares[row, unit] *= 1 - 2 * down
            power[row, unit_node[unit]] += shares[row, unit]
