"""Weighted least squares by Gauss-Newton, compiled.

Each node has two variables: its angle, and the logarithm of its voltage. The gain matrix
G = Hᵀ W H is held as the lower triangle of its LDLᵀ factor, column by column, diagonal first.
"""

import numpy as np

from ..power_flow.compiling import kernel, subroutine
from .equations import REACTIVE_ROW, VOLTAGE_ROW, Branches, Equations, Pattern

TOLERANCE = 1e-6  # radians and pu
MOST_ITERATIONS = 15
LONGEST_STEP = 0.4
FIXED = 1e30  # on the diagonal, this holds a variable still


def scratch_for(equations: Equations, pattern: Pattern) -> tuple[np.ndarray, ...]:
    sizes = len(equations.variable), len(pattern.row), len(pattern.row), len(pattern.start) - 1
    return tuple(np.zeros(size) for size in sizes)


@kernel
def fit_states(
    equations: Equations,
    branches: Branches,
    pattern: Pattern,
    values: np.ndarray,
    weights: np.ndarray,
    branch_on: np.ndarray,
    fixed_angle: np.ndarray,
    voltage: np.ndarray,
    fitted: np.ndarray,
    variance: np.ndarray,
    converged: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Minimises Σ w (value − h(voltage))² for each state, from and into `voltage`.

    `fitted` gets h, and `variance` its variance, the diagonal of H G⁻¹ Hᵀ.
    """
    jacobian, gain, inverse, step = scratch
    for state in range(len(values)):
        v, h, on = voltage[state], fitted[state], branch_on[state]
        converged[state] = False
        for _ in range(MOST_ITERATIONS):
            _linearise(equations, branches, v, on, h, jacobian)
            _normal_equations(
                equations, pattern, jacobian, values[state], h, weights[state], gain, step
            )
            for node in range(len(v)):
                if fixed_angle[state, node]:
                    gain[pattern.start[equations.angle[node]]] += FIXED
            _factorise(pattern, gain)
            _substitute(pattern, gain, step)
            longest = 0.0
            for change in step:
                longest = max(longest, abs(change)) if np.isfinite(change) else np.inf
            if longest == np.inf:
                break
            share = LONGEST_STEP / max(longest, LONGEST_STEP)
            for node in range(len(v)):
                angle = equations.angle[node]
                v[node] *= np.exp(share * complex(step[angle + 1], step[angle]))
            if longest < TOLERANCE:
                converged[state] = True
                break
        _linearise(equations, branches, v, on, h, jacobian)
        _invert(pattern, gain, inverse)
        _row_variances(equations, pattern, jacobian, inverse, variance[state])


@subroutine
def _linearise(
    equations: Equations,
    branches: Branches,
    v: np.ndarray,
    on: np.ndarray,
    h: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    jacobian.fill(0.0)
    for row in range(len(h)):
        node, slot = equations.node[row], equations.node_slot[row]
        if equations.kind[row] == VOLTAGE_ROW:
            h[row] = jacobian[slot + 1] = abs(v[node])
            continue
        turn = -1j if equations.kind[row] == REACTIVE_ROW else 1 + 0j  # makes Mvar the real part
        total = 0.0
        if node >= 0:
            total = (turn * v[node] * np.conj(branches.shunt[node] * v[node])).real
            jacobian[slot + 1] = 2 * total
        for term in range(equations.first_term[row], equations.first_term[row + 1]):
            end = equations.end[term]
            if on[end if end < len(on) else end - len(on)]:
                near, far = v[branches.near[end]], v[branches.far[end]]
                own = (turn * near * np.conj(branches.own[end] * near)).real
                mutual = turn * near * np.conj(branches.mutual[end] * far)
                total += own + mutual.real
                jacobian[equations.near_slot[term]] -= mutual.imag
                jacobian[equations.near_slot[term] + 1] += 2 * own + mutual.real
                jacobian[equations.far_slot[term]] += mutual.imag
                jacobian[equations.far_slot[term] + 1] += mutual.real
        h[row] = total


@subroutine
def _normal_equations(
    equations: Equations,
    pattern: Pattern,
    jacobian: np.ndarray,
    values: np.ndarray,
    h: np.ndarray,
    weights: np.ndarray,
    gain: np.ndarray,
    gradient: np.ndarray,
) -> None:
    gain.fill(0.0)
    gradient.fill(0.0)
    pair = 0
    for row in range(len(h)):
        last = equations.first_slot[row + 1]
        for a in range(equations.first_slot[row], last):
            weighted = weights[row] * jacobian[a]
            gradient[equations.variable[a]] += weighted * (values[row] - h[row])
            for b in range(a, last):
                gain[pattern.pair[pair]] += weighted * jacobian[b]
                pair += 1


@subroutine
def _factorise(pattern: Pattern, gain: np.ndarray) -> None:
    for column in range(len(pattern.start) - 1):
        diagonal, last = pattern.start[column], pattern.start[column + 1]
        for a in range(diagonal + 1, last):
            ratio, target = gain[a] / gain[diagonal], pattern.start[pattern.row[a]]
            for b in range(a, last):
                while pattern.row[target] != pattern.row[b]:
                    target += 1
                gain[target] -= ratio * gain[b]
            gain[a] = ratio


@subroutine
def _substitute(pattern: Pattern, factor: np.ndarray, x: np.ndarray) -> None:
    for column in range(len(x)):
        for a in range(pattern.start[column] + 1, pattern.start[column + 1]):
            x[pattern.row[a]] -= factor[a] * x[column]
    for column in range(len(x) - 1, -1, -1):
        x[column] /= factor[pattern.start[column]]
        for a in range(pattern.start[column] + 1, pattern.start[column + 1]):
            x[column] -= factor[a] * x[pattern.row[a]]


@subroutine
def _invert(pattern: Pattern, factor: np.ndarray, inverse: np.ndarray) -> None:
    """G⁻¹ on the factor's pattern alone, by Takahashi's equations."""
    inverse.fill(0.0)
    for column in range(len(pattern.start) - 2, -1, -1):
        diagonal, last = pattern.start[column], pattern.start[column + 1]
        inverse[diagonal] = 1 / factor[diagonal]
        for a in range(diagonal + 1, last):
            source = pattern.start[pattern.row[a]]
            inverse[a] -= factor[a] * inverse[source]
            for b in range(a + 1, last):
                while pattern.row[source] != pattern.row[b]:
                    source += 1
                inverse[a] -= factor[b] * inverse[source]
                inverse[b] -= factor[a] * inverse[source]
            inverse[diagonal] -= factor[a] * inverse[a]


@subroutine
def _row_variances(
    equations: Equations,
    pattern: Pattern,
    jacobian: np.ndarray,
    inverse: np.ndarray,
    variance: np.ndarray,
) -> None:
    pair = 0
    for row in range(len(variance)):
        total, last = 0.0, equations.first_slot[row + 1]
        for a in range(equations.first_slot[row], last):
            for b in range(a, last):
                total += (1 + (a != b)) * jacobian[a] * jacobian[b] * inverse[pattern.pair[pair]]
                pair += 1
        variance[row] = total
