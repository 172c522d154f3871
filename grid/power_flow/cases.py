"""The arrays in which the compiled solver takes a batch of power flow cases."""

from typing import NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.equipment import Regulation
from .compiling import inlined, kernel

# The role of a node is its bus type. A PV node that is at a reactive limit keeps the role PV, and a
# node that no slack reaches is DROPPED.
PQ, PV, SLACK, DROPPED = 0, 1, 2, 3


class PowerFlowCases(NamedTuple):
    """The inputs and results of a batch of power flows, which the solver updates in place.

    Each array has one row for each case. Its shape is (cases, nodes) unless another is given.
    """

    role: np.ndarray
    power: np.ndarray  # scheduled MW + jMvar, without the Mvar that regulation adds
    setpoint: np.ndarray  # pu
    min_mvar: np.ndarray
    max_mvar: np.ndarray
    branch_on: np.ndarray  # (cases, branches)
    voltage: np.ndarray  # complex pu; an initial guess until Newton's method converges
    at_limit: np.ndarray  # +1 at the upper reactive limit, -1 at the lower, otherwise 0
    injection: np.ndarray  # MW + jMvar that the voltages imply
    solved: np.ndarray  # (cases,)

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
    )


def drop_islands(bus_branch: BusBranchModel, branch_on: np.ndarray, role: np.ndarray) -> None:
    """Gives the role DROPPED to the nodes that no slack reaches over the branches that are on."""
    parent = np.empty(bus_branch.node_count + 1, np.int64)
    _drop_islands(np.array(bus_branch.end_node, np.int64), branch_on, role, parent)


@kernel
def _drop_islands(
    end_node: np.ndarray, branch_on: np.ndarray, role: np.ndarray, parent: np.ndarray
) -> None:
    nodes, branches = role.shape[1], branch_on.shape[1]
    for row in range(len(role)):
        parent[nodes] = nodes  # In this union-find, every slack hangs from one extra root.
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
    """Returns |value|², several times as fast as `abs` would."""
    return value.real * value.real + value.imag * value.imag
