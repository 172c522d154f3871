"""The elimination order of the Jacobian, computed once for all states and outages of a network."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..model.bus_branch import BusBranchModel

# Newton's method has converged when the power mismatch is below this. It is 1e-8 pu on 100 MVA.
TOLERANCE_MVA = 1e-6
# This fraction of a node's admittance is added to its tolerance. At a very short line, the
# injection is a difference of huge terms, which float64 rounds to about 1e-16 of their size. The
# value allows for some hundreds of such errors. Both constants are judgements.
ROUNDING = 1e-13


class Elimination(NamedTuple):
    """The symbolic factorisation of the Jacobian, and the admittances in the same order.

    The Jacobian has a 2x2 block for each pair of connected nodes, whatever their bus types. A
    node's `place` is its position in the elimination order. A `link` is a pair of off-diagonal
    blocks of the LU factors, which joins a pivot to a node later in that order. (It has nothing to
    do with DC links.) A link whose two nodes are joined by a branch is an `edge`, and the other
    links are fill-in.

    With N nodes, block k is the diagonal block of pivot k. For link c, block N + 2c lies in the
    pivot's row, and block N + 2c + 1 in its column. The entries of the admittance matrix are
    numbered in the same way, but counting edges only.

    For example, take the ring A-B-C-D-A in that order. Pivot A has links to B and D, which are both
    edges. Eliminating A couples B to D, so pivot B has the edge B-C and the fill-in B-D.
    """

    node: np.ndarray  # (nodes,) the bus-branch model's node at each place
    place: np.ndarray  # (nodes,) the place of each node
    first_link: np.ndarray  # (nodes + 1,) where each pivot's links begin
    later: np.ndarray  # (links,) the later node of each link
    updated: np.ndarray  # the block that each pair of a pivot's links updates, in elimination order
    edges: np.ndarray  # (edges, 3): the pivot, the later node, and the block in the pivot's row
    fill: np.ndarray  # the blocks that are fill-in
    admittance: np.ndarray  # (nodes + 2 edges,) complex MVA, with all branches on
    end_entries: np.ndarray  # (ends, 2): the entries of `admittance` that each branch end adds to
    end_admittance: np.ndarray  # (ends, 2): the end's self and mutual admittance
    shunt_mvar: np.ndarray  # (nodes,) the Mvar that shunts inject at 1 pu
    admittance_sum: np.ndarray  # (nodes,) the sum of |admittance| in each place's row
    weight: np.ndarray  # (nodes,) 1 / the tolerance of each place's mismatch


def plan_elimination(bus_branch: BusBranchModel) -> Elimination:
    """Orders the nodes by minimum degree, and lists the blocks that each pivot updates."""
    count = bus_branch.node_count
    place, factor = _minimum_degree(bus_branch)
    degree, later = np.diff(factor.indptr), factor.indices.astype(np.int64)
    pivot = np.repeat(np.arange(count), degree)

    # Gives the number of the block at (row, column). `keys` are the sorted links, or only the
    # edges, each coded as pivot × count + later node.
    def entry(keys: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        link = np.searchsorted(keys, np.minimum(row, column) * count + np.maximum(row, column))
        return np.where(row == column, row, count + 2 * link + (row > column))

    # A pivot with d links updates d² blocks. `one` and `other` list all such pairs of links.
    links, partners = pivot * count + later, degree[pivot]
    one = np.repeat(np.arange(len(later)), partners)
    other = factor.indptr[pivot[one]] + np.arange(len(one)) - (partners.cumsum() - partners)[one]
    near, far = place[bus_branch.end_node], place[bus_branch.far_node]
    is_edge = np.isin(links, near * count + far)
    blocks = count + 2 * np.arange(len(later))

    end_entries = np.column_stack([near, entry(links[is_edge], near, far)])
    end_admittance = np.column_stack(
        [bus_branch.self_admittance, bus_branch.mutual_admittance]
    ).astype(complex)
    admittance = np.zeros(count + 2 * is_edge.sum(), complex)
    admittance[place] = bus_branch.shunt
    np.add.at(admittance, end_entries, end_admittance)
    admittance_sum = np.bincount(near, np.abs(end_admittance).sum(axis=1), count).clip(1.0)

    def indices(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, np.uint32)  # numba checks signed indices for wrapping

    return Elimination(
        node=indices(np.argsort(place)),
        place=indices(place),
        first_link=indices(factor.indptr),
        later=indices(later),
        updated=indices(entry(links, later[one], later[other])),
        edges=indices(np.column_stack([pivot, later, blocks])[is_edge]),
        fill=indices(np.add.outer(blocks[~is_edge], [0, 1]).ravel()),
        admittance=admittance,
        end_entries=indices(end_entries),
        end_admittance=end_admittance,
        shunt_mvar=bus_branch.shunt.imag[np.argsort(place)].astype(float),
        admittance_sum=admittance_sum,
        weight=1 / (TOLERANCE_MVA + ROUNDING * admittance_sum),
    )


def _minimum_degree(bus_branch: BusBranchModel) -> tuple[np.ndarray, sparse.csc_array]:
    """Returns each node's place in the order, and the links as a lower triangular matrix.

    SuperLU finds both by factorising the grid's Laplacian matrix. No entries cancel in that
    factorisation, so its sparsity pattern holds for any Jacobian of this network.
    """
    shape, ones = (bus_branch.node_count,) * 2, np.ones(len(bus_branch.end_node))
    joined = sparse.csc_array((ones, (bus_branch.end_node, bus_branch.far_node)), shape)
    laplacian = sparse.diags_array(joined.sum(axis=0) + 1e-6) - joined
    factors = splu(
        sparse.csc_matrix(laplacian),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    lower = sparse.csc_array(sparse.tril(factors.L, -1))
    lower.eliminate_zeros()
    lower.sort_indices()
    return factors.perm_c.astype(np.int64), lower
