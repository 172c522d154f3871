"""The linear AC response of LANES solved cases to the outage of one branch.

The response is the first Newton step after the outage. The compensation method finds it from the LU
factors of the intact Jacobian J, with no new factorisation. Let S be the power that enters the
branch at its two ends, M the derivative of S with respect to the voltages at those ends, and Z the
inverse of J. The step is then Z w, where the compensating injection w at the two ends solves
(I − M Z) w = S. This is the AC form of the line outage distribution factor: in a DC model, I − M Z
is 1 − PTDF of the branch for a transfer between its own ends.
"""

import numpy as np

from .compiling import inlined, subroutine
from .elimination import Elimination
from .lanes import Lanes, load_block, load_pair, spread, store
from .newton import Workspace, substitute_back, substitute_forward

Block = tuple[Lanes, Lanes, Lanes, Lanes]  # a 2x2 matrix, row by row
Pair = tuple[Lanes, Lanes]


@subroutine
def invert_on_pattern(plan: Elimination, work: Workspace, inverse: np.ndarray) -> None:
    """Computes Z on the sparsity pattern of J's factors, by Takahashi's recurrence.

    It works from the last pivot k to the first. With D as the pivot block, U as its row, L as its
    column of multipliers, and i and j as its later nodes:

        Z_ik = −Σ_j Z_ij L_jk,   Z_ki = −D⁻¹ Σ_j U_kj Z_ji,   Z_kk = D⁻¹ − D⁻¹ Σ_i U_ki Z_ik
    """
    nodes, factors, zero = len(plan.node), work.jacobian, spread(0.0)
    update = len(plan.updated)
    for pivot in range(nodes - 1, -1, -1):
        first = np.int64(plan.first_link[pivot])
        degree = plan.first_link[pivot + 1] - first
        update -= degree * degree
        pivot_inverse = rest = load_block(factors, pivot)
        for i in range(degree):
            column = row = (zero, zero, zero, zero)
            for j in range(degree):
                upper = nodes + 2 * (first + j)
                across = load_block(inverse, plan.updated[update + i * degree + j])
                column = _minus_product(column, across, load_block(factors, upper + 1))
                across = load_block(inverse, plan.updated[update + j * degree + i])
                row = _minus_product(row, load_block(factors, upper), across)
            upper = nodes + 2 * (first + i)
            store(inverse, upper, _times(pivot_inverse, row))
            store(inverse, upper + 1, column)
            rest = _minus_product(rest, _times(pivot_inverse, load_block(factors, upper)), column)
        store(inverse, pivot, rest)


@subroutine
def compensate(
    plan: Elimination, work: Workspace, inverse: np.ndarray, branch: int
) -> tuple[Pair, Pair, Lanes, Pair]:
    """Finds the compensating injections for the outage of a branch.

    Returns w at the from-end and at the to-end (each as MW and Mvar), det(I − M Z), and the change
    across the branch in angle (radians) and in log |V|. The determinant is zero if the outage
    splits the grid.
    """
    nodes, zero, one = len(plan.node), spread(0.0), spread(1.0)
    to_end = branch + len(plan.end_entries) // 2
    i, j = plan.end_entries[branch, 0], plan.end_entries[to_end, 0]
    if i == j:
        return (zero, zero), (zero, zero), zero, (zero, zero)
    edge = plan.end_entries[branch, 1] - nodes
    block, is_reversed = plan.edges[edge // 2, 2], edge % 2
    z_ii, z_ij = load_block(inverse, i), load_block(inverse, block + is_reversed)
    z_ji, z_jj = load_block(inverse, block + 1 - is_reversed), load_block(inverse, j)
    s_i, m_ii, m_ij = _end(plan, work, branch, i, j)
    s_j, m_jj, m_ji = _end(plan, work, to_end, j, i)
    unit, nothing = (one, zero, zero, one), (zero, zero, zero, zero)
    a, b = (
        _minus_product(_minus_product(unit, m_ii, z_ii), m_ij, z_ji),
        _minus_product(_minus_product(nothing, m_ii, z_ij), m_ij, z_jj),
    )
    c, d = (
        _minus_product(_minus_product(nothing, m_ji, z_ii), m_jj, z_ji),
        _minus_product(_minus_product(unit, m_ji, z_ij), m_jj, z_jj),
    )
    # I − M Z is the 4x4 matrix [[a, b], [c, d]]. It is solved by block elimination, and its
    # determinant is the product of those of a and of the Schur complement d − c a⁻¹ b.
    a, first = _inverted(a)
    c = _times(c, a)
    d, second = _inverted(_minus_product(d, c, b))
    w_j = _applied(d, _minus_applied(s_j, c, s_i))
    w_i = _applied(a, _minus_applied(s_i, b, w_j))
    (p, q), (r, s) = _applied(z_ii, w_i), _applied(z_ij, w_j)
    return (
        w_i,
        w_j,
        first * second,
        _minus_applied(_minus_applied((p + r, q + s), z_ji, w_i), z_jj, w_j),
    )


@subroutine
def respond(plan: Elimination, work: Workspace, branch: int, w_i: Pair, w_j: Pair) -> None:
    """Sets `work.step` to Z w: each node's change in angle (radians) and in log |V|."""
    step, zero, to_end = work.step, spread(0.0), branch + len(plan.end_entries) // 2
    i, j = plan.end_entries[branch, 0], plan.end_entries[to_end, 0]
    for place in range(len(plan.node)):
        store(step, place, (zero, zero))
    store(step, i, w_i)
    store(step, j, w_j)
    pivot = np.int64(min(i, j))  # w affects only its ancestors in the elimination tree.
    while plan.first_link[pivot] < plan.first_link[pivot + 1]:
        substitute_forward(plan, work, work.step, pivot)
        pivot = np.int64(plan.later[plan.first_link[pivot]])
    substitute_back(plan, work)


@inlined
def _end(
    plan: Elimination, work: Workspace, end: int, near: int, far: int
) -> tuple[Pair, Block, Block]:
    """Returns the power into a branch end, and its derivatives by the near and far voltages."""
    (e, f), (g, h) = load_pair(work.voltage, near), load_pair(work.voltage, far)
    y_self, y_mutual = plan.end_admittance[end, 0], plan.end_admittance[end, 1]
    cos, sin, square = e * g + f * h, f * g - e * h, e * e + f * f
    p, q = cos * y_mutual.real + sin * y_mutual.imag, sin * y_mutual.real - cos * y_mutual.imag
    self_p, self_q = square * y_self.real, -square * y_self.imag
    return (p + self_p, q + self_q), (-q, p + 2.0 * self_p, p, q + 2.0 * self_q), (q, p, -p, q)


@inlined
def _times(left: Block, right: Block) -> Block:
    (a, b, c, d), (e, f, g, h) = left, right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@inlined
def _minus_product(block: Block, left: Block, right: Block) -> Block:
    (a, b, c, d), (e, f, g, h) = block, _times(left, right)
    return a - e, b - f, c - g, d - h


@inlined
def _inverted(block: Block) -> tuple[Block, Lanes]:
    """Returns the inverse and the determinant."""
    a, b, c, d = block
    scale = 1.0 / (a * d - b * c)
    return (d * scale, -b * scale, -c * scale, a * scale), a * d - b * c


@inlined
def _applied(block: Block, pair: Pair) -> Pair:
    return block[0] * pair[0] + block[1] * pair[1], block[2] * pair[0] + block[3] * pair[1]


@inlined
def _minus_applied(pair: Pair, block: Block, other: Pair) -> Pair:
    p, q = _applied(block, other)
    return pair[0] - p, pair[1] - q
