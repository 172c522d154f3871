"""The estimator's measurement equations and their sparsity, as flat arrays for its kernels."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..grid.model.bus_branch import BusBranchModel

VOLTAGE_ROW, ACTIVE_ROW, REACTIVE_ROW, CURRENT_ROW = range(4)


class MeasurementEquation(NamedTuple):
    """One measurement equation: a node's voltage, or the MW, Mvar or current into some branch ends.

    MW and Mvar include what enters the shunt at `node`, if a node is given. A voltage is in pu, and
    a current in MVA at 1 pu.
    """

    kind: int
    ends: tuple[int, ...] = ()
    node: int = -1


class Admittances(NamedTuple):
    """The branch ends' nodes and admittances, and the nodes' shunts."""

    near: np.ndarray  # by branch end, as in BusBranchModel
    far: np.ndarray
    self_admittance: np.ndarray
    mutual_admittance: np.ndarray
    shunt: np.ndarray  # by node


class Equations(NamedTuple):
    """The measurement equations, as index arrays into the sparse Jacobian H.

    A slot is one stored entry of H. Each node in a row has two consecutive slots, for its angle and
    its voltage magnitude. A term is one branch end in a row's sum.
    """

    # by node: the index of its angle variable. Its magnitude is the next variable.
    angle: np.ndarray
    kind: np.ndarray  # by row
    node: np.ndarray  # by row: `MeasurementEquation.node`
    node_slot: np.ndarray  # by row: the first slot of that node, or -1
    first_slot: np.ndarray  # (rows + 1,): where each row's slots begin
    first_term: np.ndarray  # (rows + 1,): where each row's terms begin
    variable: np.ndarray  # by slot: its column in H
    end: np.ndarray  # by term: the branch end
    near_slot: np.ndarray  # by term: the first slot of the node at that end
    far_slot: np.ndarray  # by term: the first slot of the node at the other end


class Pattern(NamedTuple):
    """The sparsity pattern of the gain matrix's triangular factor, in compressed columns."""

    start: np.ndarray  # by column
    row: np.ndarray  # by entry
    # for each pair of slots in each row of H, the entry that their product adds to
    pair: np.ndarray


def lay_out(
    bus_branch: BusBranchModel, rows: Sequence[MeasurementEquation]
) -> tuple[Equations, Admittances, Pattern]:
    """Returns the arrays that the kernels need for these measurement equations."""
    admittances = bus_branch.self_admittance, bus_branch.mutual_admittance, bus_branch.shunt
    branches = Admittances(
        *(np.array(nodes, np.int64) for nodes in (bus_branch.end_node, bus_branch.far_node)),
        *(np.array(y, complex) for y in admittances),
    )
    near = tuple(bus_branch.end_node.tolist())
    equations, pattern = _structure(near, bus_branch.node_count, tuple(rows))
    return equations, branches, pattern


@lru_cache(maxsize=16)  # It is slow, and taps, shunts and ratings do not change it.
def _structure(
    near: tuple[int, ...], count: int, rows: tuple[MeasurementEquation, ...]
) -> tuple[Equations, Pattern]:
    far = near[len(near) // 2 :] + near[: len(near) // 2]
    touched = [
        {row.node, *(near[end] for end in row.ends), *(far[end] for end in row.ends)} - {-1}
        for row in rows
    ]
    angle = (2 * _elimination_order(touched, count)).tolist()
    variables: list[list[int]] = []
    node_slot, near_slot, far_slot, first_slot = [], [], [], [0]
    for row, nodes in zip(rows, touched, strict=True):
        ordered = sorted(nodes, key=angle.__getitem__)
        slot = {node: first_slot[-1] + 2 * place for place, node in enumerate(ordered)}
        variables.append([angle[node] + part for node in ordered for part in (0, 1)])
        first_slot.append(first_slot[-1] + 2 * len(ordered))
        node_slot.append(slot.get(row.node, -1))
        near_slot += [slot[near[end]] for end in row.ends]
        far_slot += [slot[far[end]] for end in row.ends]
    arrays = (
        angle,
        [row.kind for row in rows],
        [row.node for row in rows],
        node_slot,
        first_slot,
        np.cumsum([0, *(len(row.ends) for row in rows)]),
        [variable for in_row in variables for variable in in_row],
        [end for row in rows for end in row.ends],
        near_slot,
        far_slot,
    )
    equations = Equations(*(np.array(values, np.int64) for values in arrays))
    return equations, _pattern(variables, 2 * count)


def _elimination_order(touched: list[set[int]], count: int) -> np.ndarray:
    """Each node's place in SuperLU's minimum-degree order of the gain matrix."""
    rows = np.repeat(np.arange(len(touched)), [len(nodes) for nodes in touched])
    nodes = [node for in_row in touched for node in in_row]
    incidence = sparse.csc_array((np.ones(len(nodes)), (rows, nodes)), shape=(len(touched), count))
    gain = sparse.csc_array(incidence.T @ incidence + sparse.eye_array(count))
    return splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c


def _pattern(variables: list[list[int]], count: int) -> Pattern:
    """Returns the factor's pattern, given each row's sorted variables and their total count."""
    columns = [{column} for column in range(count)]
    for in_row in filter(None, variables):
        columns[in_row[0]].update(in_row)
    for column, entries in enumerate(columns):  # Fill-in propagates up the elimination tree.
        if below := entries - {column}:
            columns[min(below)] |= below
    # Each entry is coded as column × count + row, so that a binary search finds its position.
    keys = np.array([count * c + row for c, rows in enumerate(columns) for row in sorted(rows)])
    pairs = [
        count * a + b for in_row in variables for at, a in enumerate(in_row) for b in in_row[at:]
    ]
    start = keys.searchsorted(count * np.arange(count + 1))
    # Unsigned indices spare the kernels' innermost loops numba's check for negative indices.
    return Pattern(
        start, (keys % count).astype(np.uint32), keys.searchsorted(pairs).astype(np.uint32)
    )
