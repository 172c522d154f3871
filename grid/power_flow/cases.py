"""The arrays that hold a batch of power flow cases for the compiled solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.equipment import Regulation
from .compiling import inlined, kernel

# A node's `role` is its bus type. A PV node keeps the role PV while it is at a reactive limit (see
# `at_limit`). A node that is not connected to any slack is DROPPED from the power flow.
PQ, PV, SLACK, DROPPED = 0, 1, 2, 3


class PowerFlowCases(NamedTuple):
    """The inputs and results of a batch of power flows, which the solver updates in place.

    Each array has one row for each case. Its shape is (cases, nodes) unless another is given.
    """

    role: np.ndarray  # PQ, PV, SLACK or DROPPED
    power: np.ndarray  # scheduled MW + jMvar, without the Mvar that voltage regulation adds
    setpoint: np.ndarray  # pu
    min_mvar: np.ndarray
    max_mvar: np.ndarray
    branch_on: np.ndarray  # (cases, branches)
    voltage: np.ndarray  # complex pu; an initial guess until Newton's method converges
    at_limit: np.ndarray  # +1 at the upper reactive limit, -1 at the lower, otherwise 0
    injection: np.ndarray  # MW + jMvar, computed from the solved voltages
    solved: np.ndarray  # (cases,)
    # (cases, stepped): the elements whose tap or shunt position may differ from the model's. A
    # branch is given by its row, and a shunt by the number of branches plus its node.
    stepped: np.ndarray
    # (cases, stepped, 4): the changes in y_ff, y_ft, y_tt and y_tf. A shunt uses only the first.
    admittance_change: np.ndarray
    # Each node's share of any MW that the slack would otherwise take beyond its `power`. A row sums
    # to 1, or to 0 if the slack takes them. The shape is (cases, 0) if it does so in every case.
    slack_shares: np.ndarray

    def take(self, rows: np.ndarray) -> "PowerFlowCases":
        return PowerFlowCases(*(values.take(rows, axis=0) for values in self))


def new_cases(
    bus_branch: BusBranchModel, power: np.ndarray, regulation: Regulation
) -> PowerFlowCases:
    """Makes unsolved cases with no outages, and with the model's set-points and initial voltages.

    Args:
        bus_branch: The network that all cases share.
        power: (cases, nodes), the scheduled MW + jMvar.
        regulation: Which nodes hold their voltage, and within which reactive limits.
    """

    def rows(values: np.ndarray, kind: type) -> np.ndarray:
        filled: np.ndarray = np.empty(power.shape, kind)
        filled[:] = values
        return filled

    role = rows(regulation.holds_voltage, np.int8)
    role[:, bus_branch.slacks] = SLACK
    return PowerFlowCases(
        role=role,
        power=rows(power, complex),
        setpoint=rows(bus_branch.setpoint, float),
        min_mvar=rows(regulation.min_mvar, float),
        max_mvar=rows(regulation.max_mvar, float),
        branch_on=np.ones((len(power), bus_branch.branch_count), bool),
        voltage=rows(bus_branch.start, complex),
        at_limit=np.zeros(power.shape, np.int8),
        injection=np.zeros(power.shape, complex),
        solved=np.zeros(len(power), bool),
        stepped=np.zeros((len(power), 0), np.int64),
        admittance_change=np.zeros((len(power), 0, 4), complex),
        slack_shares=np.zeros((len(power), 0)),
    )


def model_of(bus_branch: BusBranchModel, cases: PowerFlowCases, row: int) -> BusBranchModel:
    """Returns the bus-branch model with the tap and shunt positions of one case."""
    elements, change = cases.stepped[row], cases.admittance_change[row]
    if not change.any():
        return bus_branch
    totals = np.zeros((bus_branch.branch_count + bus_branch.node_count, 4), complex)
    np.add.at(totals, elements, change)
    branches, shunts = np.split(totals, [bus_branch.branch_count])
    return replace(
        bus_branch,
        y_ff=bus_branch.y_ff + branches[:, 0],
        y_ft=bus_branch.y_ft + branches[:, 1],
        y_tt=bus_branch.y_tt + branches[:, 2],
        y_tf=bus_branch.y_tf + branches[:, 3],
        shunt=bus_branch.shunt + shunts[:, 0],
    )


def drop_islands(bus_branch: BusBranchModel, branch_on: np.ndarray, role: np.ndarray) -> None:
    """Marks as DROPPED each node that no closed branches connect to a slack.

    `branch_on` is (cases, branches). `role` is (cases, nodes), and is changed in place.
    """
    parent = np.empty(bus_branch.node_count + 1, np.int64)
    _drop_islands(np.array(bus_branch.end_node, np.int64), branch_on, role, parent)


@kernel
def _drop_islands(
    end_node: np.ndarray, branch_on: np.ndarray, role: np.ndarray, parent: np.ndarray
) -> None:
    nodes, branches = role.shape[1], branch_on.shape[1]
    for row in range(len(role)):
        parent[nodes] = nodes  # In this union-find structure, all slacks share one extra root.
        for node in range(nodes):
            parent[node] = nodes if role[row, node] == SLACK else node
        for branch in range(branches):
            if branch_on[row, branch]:
                a, b = _root(parent, end_node[branch]), _root(parent, end_node[branches + branch])
                parent[min(a, b)] = max(a, b)
        for node in range(nodes):
            if _root(parent, node) != nodes:
                role[row, node] = DROPPED


@inlined
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inlined
def squared(value: complex) -> float:
    """Returns |value|². This is several times as fast as using `abs`."""
    return value.real * value.real + value.imag * value.imag
