"""The compiled weighted least-squares solver, which uses the Gauss-Newton method.

Each node has two variables: its voltage angle, and the logarithm of its voltage magnitude. H is the
Jacobian of the measurement functions h, and W holds the weights. Each iteration solves G Δx = Hᵀ W
(z − h), where G = Hᵀ W H is the gain matrix.

G is stored as its LDLᵀ factor: the lower triangle, column by column, with the diagonal entry first.
A node's two columns have the same sparsity below its diagonal block, and their rows come in pairs.
So the factor and the inverse are computed in 2x2 blocks.
"""

import numpy as np

from ..grid.power_flow.compiling import kernel, subroutine
from .equations import CURRENT_ROW, REACTIVE_ROW, VOLTAGE_ROW, Admittances, Equations, Pattern

# These values are judgements.
# The fit has converged when no variable's undamped step exceeds this in radians or pu.
TOLERANCE = 1e-6
MOST_ITERATIONS = 200  # Most fits need three, but one that relies on currents may converge slowly.
LONGEST_STEP = 0.4  # the largest change of any variable in one iteration
LEAST_CURRENT_MVA = 0.1  # Smooths the magnitude of a current, which has no derivative at 0.
FIXED = 1e30  # Added to the gain matrix's diagonal, this holds a variable at its starting value.


def scratch_for(equations: Equations, pattern: Pattern) -> tuple[np.ndarray, ...]:
    entries, variables = len(pattern.row), len(pattern.start) - 1
    sizes = len(equations.variable), entries, entries, variables, variables
    return tuple(np.zeros(size) for size in sizes)


@kernel
def fit_states(
    equations: Equations,
    branches: Admittances,
    pattern: Pattern,
    values: np.ndarray,
    weights: np.ndarray,
    branch_on: np.ndarray,
    fixed_angle: np.ndarray,
    voltage: np.ndarray,
    fitted: np.ndarray,
    variance: np.ndarray,
    converged: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    """Minimises Σ w (value − h(voltage))² for each state.

    Args:
        equations: The measurement equations, from `lay_out`.
        branches: The admittances, from `lay_out`.
        pattern: The sparsity of the gain matrix's factor, from `lay_out`.
        values: The measurements, as (states, rows).
        weights: Their inverse variances, and 0 for one that is absent.
        branch_on: The branch statuses, as (states, branches).
        fixed_angle: Marks the nodes (states, nodes) whose angle is not estimated.
        voltage: The starting voltages (states, nodes), which the estimate overwrites.
        fitted: Receives h(voltage).
        variance: Receives the variance of h, which is the diagonal of H G⁻¹ Hᵀ.
        converged: Receives whether each state converged.
        scratch: Working arrays, from `scratch_for`.
    """
    jacobian, gain, inverse, step, last_step = scratch
    for state in range(len(values)):
        v, h, on = voltage[state], fitted[state], branch_on[state]
        converged[state], damping, before = False, 1.0, np.inf
        for _ in range(MOST_ITERATIONS):
            _linearise(equations, branches, v, on, h, jacobian)
            _normal_equations(
                equations, pattern, jacobian, values[state], h, weights[state], gain, step
            )
            # `step` now holds Hᵀ W (z − h), the direction in which the objective falls fastest. If
            # that points back along the last step, the last step went past the minimum.
            descent = 0.0
            for variable in range(len(step)):
                descent += step[variable] * last_step[variable]
            _fix_angles(equations, pattern, fixed_angle[state], gain)
            _factorise(pattern, gain)
            _substitute(pattern, gain, step)
            longest = 0.0
            for variable, change in enumerate(step):
                last_step[variable] = change
                longest = max(longest, abs(change)) if np.isfinite(change) else np.inf
            if longest == np.inf:
                break
            # A current's magnitude is very nonlinear near zero, so the iteration can oscillate. The
            # damping factor is halved if the last step went past the minimum and this one is not at
            # least a fifth shorter. It grows back towards 1 while no step goes past the minimum.
            if descent >= 0:
                damping = min(1.25 * damping, 1.0)
            elif longest > before / 1.25:
                damping /= 2
            before, share = longest, damping * LONGEST_STEP / max(longest, LONGEST_STEP)
            for node in range(len(v)):
                angle = equations.angle[node]
                v[node] *= np.exp(share * complex(step[angle + 1], step[angle]))
            if longest < TOLERANCE:
                converged[state] = True
                break
        _linearise(equations, branches, v, on, h, jacobian)
        _invert(pattern, gain, inverse)
        _row_variances(equations, pattern, jacobian, inverse, variance[state])


@kernel
def row_covariances(
    equations: Equations,
    branches: Admittances,
    pattern: Pattern,
    weights: np.ndarray,
    branch_on: np.ndarray,
    fixed_angle: np.ndarray,
    voltage: np.ndarray,
    sums: np.ndarray,
    covariances: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    """Computes H G⁻¹ Hᵀ a, the covariance of each fitted row with the weighted sum aᵀ h.

    Args:
        equations, branches, pattern, scratch: As for `fit_states`.
        weights, branch_on, fixed_angle, voltage: Those of one fitted state.
        sums: Each sum's coefficients a, as (sums, rows).
        covariances: Receives the result, in the same shape.
    """
    if not len(sums):
        return
    jacobian, gain, _, x, _ = scratch
    h = covariances[0]
    _linearise(equations, branches, voltage, branch_on, h, jacobian)
    _normal_equations(equations, pattern, jacobian, h, h, weights, gain, x)
    _fix_angles(equations, pattern, fixed_angle, gain)
    _factorise(pattern, gain)
    for k in range(len(sums)):
        x.fill(0.0)
        for row in range(len(weights)):
            if sums[k, row] != 0:
                for slot in range(equations.first_slot[row], equations.first_slot[row + 1]):
                    x[equations.variable[slot]] += jacobian[slot] * sums[k, row]
        _substitute(pattern, gain, x)
        for row in range(len(weights)):
            total = 0.0
            for slot in range(equations.first_slot[row], equations.first_slot[row + 1]):
                total += jacobian[slot] * x[equations.variable[slot]]
            covariances[k, row] = total


@subroutine
def _fix_angles(
    equations: Equations, pattern: Pattern, fixed_angle: np.ndarray, gain: np.ndarray
) -> None:
    for node in range(len(fixed_angle)):
        if fixed_angle[node]:
            gain[pattern.start[equations.angle[node]]] += FIXED


@subroutine
def _linearise_current(
    equations: Equations,
    branches: Admittances,
    v: np.ndarray,
    on: np.ndarray,
    row: int,
    jacobian: np.ndarray,
) -> float:
    """Fills in the Jacobian entries of one current measurement, and returns its magnitude."""
    current = 0j
    for term in range(equations.first_term[row], equations.first_term[row + 1]):
        end = equations.end[term]
        if on[end if end < len(on) else end - len(on)]:
            current += branches.self_admittance[end] * v[branches.near[end]]
            current += branches.mutual_admittance[end] * v[branches.far[end]]
    size = np.hypot(abs(current), LEAST_CURRENT_MVA)
    # d|I| = Re(conj(I) dI) / |I|, where dV = V (d ln|V| + j dθ) at each end.
    along = np.conj(current) / size
    for term in range(equations.first_term[row], equations.first_term[row + 1]):
        end = equations.end[term]
        if on[end if end < len(on) else end - len(on)]:
            near = along * branches.self_admittance[end] * v[branches.near[end]]
            far = along * branches.mutual_admittance[end] * v[branches.far[end]]
            jacobian[equations.near_slot[term]] -= near.imag
            jacobian[equations.near_slot[term] + 1] += near.real
            jacobian[equations.far_slot[term]] -= far.imag
            jacobian[equations.far_slot[term] + 1] += far.real
    return float(size)


@subroutine
def _linearise(
    equations: Equations,
    branches: Admittances,
    v: np.ndarray,
    on: np.ndarray,
    h: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    """Computes the measurement functions `h` and their `jacobian` at the voltages `v`."""
    jacobian.fill(0.0)
    for row in range(len(h)):
        node, slot = equations.node[row], equations.node_slot[row]
        if equations.kind[row] == VOLTAGE_ROW:
            h[row] = jacobian[slot + 1] = abs(v[node])
            continue
        if equations.kind[row] == CURRENT_ROW:
            h[row] = _linearise_current(equations, branches, v, on, row, jacobian)
            continue
        # Multiplying by -j makes the Mvar the real part.
        rotation = -1j if equations.kind[row] == REACTIVE_ROW else 1 + 0j
        total = 0.0
        if node >= 0:
            total = (rotation * v[node] * np.conj(branches.shunt[node] * v[node])).real
            jacobian[slot + 1] = 2 * total
        for term in range(equations.first_term[row], equations.first_term[row + 1]):
            end = equations.end[term]
            if on[end if end < len(on) else end - len(on)]:
                near, far = v[branches.near[end]], v[branches.far[end]]
                self_term = (rotation * near * np.conj(branches.self_admittance[end] * near)).real
                mutual_term = rotation * near * np.conj(branches.mutual_admittance[end] * far)
                total += self_term + mutual_term.real
                jacobian[equations.near_slot[term]] -= mutual_term.imag
                jacobian[equations.near_slot[term] + 1] += 2 * self_term + mutual_term.real
                jacobian[equations.far_slot[term]] += mutual_term.imag
                jacobian[equations.far_slot[term] + 1] += mutual_term.real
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
    """Computes the gain matrix Hᵀ W H and the right-hand side Hᵀ W (z − h)."""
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
    """Overwrites the gain matrix with its LDLᵀ factor.

    Each column k applies G_ij ← G_ij − G_ik G_jk / G_kk to the later columns, and keeps
    L_ik = G_ik / G_kk. A node's angle and magnitude columns, which begin at `first` and `second`,
    are applied together. For a later node, (p, q) are its two entries of L in the first of them,
    and (r, s) those in the second. `target` runs down that node's own angle column, and `across` is
    the offset to its magnitude column.
    """
    start, row = pattern.start, pattern.row
    for column in range(0, len(start) - 1, 2):
        first, second = start[column], start[column + 1]
        # the offset from an entry of the first column to the same row of the second
        shift = second - first - 1
        ratio = gain[first + 1] / gain[first]
        for a in range(first + 1, second):
            gain[a + shift] -= ratio * gain[a]
        gain[first + 1] = ratio
        for a in range(first + 2, second, 2):
            p, q = gain[a] / gain[first], gain[a + 1] / gain[first]
            r, s = gain[a + shift] / gain[second], gain[a + shift + 1] / gain[second]
            target = start[row[a]]
            across = start[row[a] + 1] - target - 1
            gain[target] -= p * gain[a] + r * gain[a + shift]
            gain[target + 1] -= p * gain[a + 1] + r * gain[a + shift + 1]
            gain[target + across + 1] -= q * gain[a + 1] + s * gain[a + shift + 1]
            for b in range(a + 2, second, 2):
                while row[target] != row[b]:
                    target += 2
                w, x, y, z = gain[b], gain[b + 1], gain[b + shift], gain[b + shift + 1]
                gain[target] -= p * w + r * y
                gain[target + 1] -= p * x + r * z
                gain[target + across] -= q * w + s * y
                gain[target + across + 1] -= q * x + s * z
            gain[a], gain[a + 1], gain[a + shift], gain[a + shift + 1] = p, q, r, s


@subroutine
def _substitute(pattern: Pattern, factor: np.ndarray, x: np.ndarray) -> None:
    """Solves L D Lᵀ x = b in place, where `x` holds b on entry."""
    for column in range(len(x)):
        for a in range(pattern.start[column] + 1, pattern.start[column + 1]):
            x[pattern.row[a]] -= factor[a] * x[column]
    for column in range(len(x) - 1, -1, -1):
        x[column] /= factor[pattern.start[column]]
        for a in range(pattern.start[column] + 1, pattern.start[column + 1]):
            x[column] -= factor[a] * x[pattern.row[a]]


@subroutine
def _invert(pattern: Pattern, factor: np.ndarray, inverse: np.ndarray) -> None:
    """Computes the entries of G⁻¹ that lie on the factor's pattern, by Takahashi's equations.

    With Z = G⁻¹, each column k, from the last to the first, is Z_ik = −Σ Z_ij L_jk and
    Z_kk = 1 / D_k − Σ L_jk Z_jk. The sums run over the rows j of that column of L. The indices are
    as in `_factorise`.
    """
    start, row = pattern.start, pattern.row
    inverse.fill(0.0)
    for column in range(len(start) - 3, -1, -2):
        first, second = start[column], start[column + 1]
        shift = second - first - 1
        for a in range(first + 2, second, 2):
            p, q, r, s = factor[a], factor[a + 1], factor[a + shift], factor[a + shift + 1]
            source = start[row[a]]
            across = start[row[a] + 1] - source - 1
            e, f, h = inverse[source], inverse[source + 1], inverse[source + across + 1]
            sums = e * p + f * q, f * p + h * q, e * r + f * s, f * r + h * s
            for b in range(a + 2, second, 2):
                while row[source] != row[b]:
                    source += 2
                e, f = inverse[source], inverse[source + 1]
                g, h = inverse[source + across], inverse[source + across + 1]
                w, x, y, z = factor[b], factor[b + 1], factor[b + shift], factor[b + shift + 1]
                sums = (
                    sums[0] + (e * w + f * x),
                    sums[1] + (g * w + h * x),
                    sums[2] + (e * y + f * z),
                    sums[3] + (g * y + h * z),
                )
                inverse[b] -= e * p + g * q
                inverse[b + 1] -= f * p + h * q
                inverse[b + shift] -= e * r + g * s
                inverse[b + shift + 1] -= f * r + h * s
            inverse[a] -= sums[0]
            inverse[a + 1] -= sums[1]
            inverse[a + shift] -= sums[2]
            inverse[a + shift + 1] -= sums[3]
        # Last, the node's diagonal block, and the second column's contribution to the first.
        ratio, inverse[second] = factor[first + 1], 1 / factor[second]
        for a in range(first + 2, second):
            inverse[a] -= ratio * inverse[a + shift]
            inverse[second] -= factor[a + shift] * inverse[a + shift]
            inverse[first + 1] -= factor[a] * inverse[a + shift]
            inverse[first] -= factor[a] * inverse[a]
        inverse[first + 1] -= ratio * inverse[second]
        inverse[first] += 1 / factor[first] - ratio * inverse[first + 1]


@subroutine
def _row_variances(
    equations: Equations,
    pattern: Pattern,
    jacobian: np.ndarray,
    inverse: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Computes the diagonal of H G⁻¹ Hᵀ, which is the variance of each fitted row."""
    pair = 0
    for row in range(len(variance)):
        total, last = 0.0, equations.first_slot[row + 1]
        for a in range(equations.first_slot[row], last):
            for b in range(a, last):
                total += (1 + (a != b)) * jacobian[a] * jacobian[b] * inverse[pattern.pair[pair]]
                pair += 1
        variance[row] = total
