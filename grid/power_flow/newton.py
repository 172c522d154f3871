"""Newton's method for LANES cases at once, one in each SIMD lane.

It solves S = V conj(Y V) for each node's voltage angle and the logarithm of its voltage magnitude.
Every node has both unknowns, whatever its bus type. An unknown that the bus type fixes is held
constant by zeros in the inverse of its pivot block. One elimination order therefore serves any mix
of PV, PQ, slack and dropped nodes. There is no numerical pivoting.

With a distributed slack there is one more unknown, the MW that the nodes share, and one more
equation, which is the slack's own MW balance.

A `place` is a node's position in the elimination order, which `plan` holds (see `Elimination`). A
2x2 block is written row by row, as (∂P/∂θ, ∂P/∂ln|V|, ∂Q/∂θ, ∂Q/∂ln|V|).
"""

import math
from typing import NamedTuple

import numpy as np

from .cases import DROPPED, PQ, PV, SLACK, PowerFlowCases, squared
from .compiling import inlined, kernel, subroutine
from .elimination import Elimination
from .lanes import LANES, Lanes, in_lane, lane_array, larger, load_block, load_pair, spread, store

RUNNING, CONVERGED, DIVERGED, WEAK_PIVOT = 0, 1, 2, 3
# A pivot below this fraction of its node's admittance is treated as singular (a judgement).
WEAKEST_PIVOT = 1e-9


class NewtonOptions(NamedTuple):
    """When Newton's method gives up, and how far it may move in one iteration."""

    iterations: int  # the largest number of iterations
    failed_iterations: int  # how many iterations may fail to reduce the mismatch
    most_radians: float  # the largest change of an angle in one iteration
    most_relative_change: (
        float  # the largest relative change of a voltage magnitude in one iteration
    )


# PLAIN is for the first attempt, and DAMPED for a retry. Both sets of values are judgements.
PLAIN, DAMPED = NewtonOptions(15, 1, 1.5, 0.5), NewtonOptions(50, 4, 0.5, 0.1)


class Workspace(NamedTuple):
    """The lane arrays that one thread works in. Nodes are in elimination order."""

    admittance: np.ndarray
    voltage: np.ndarray
    power: np.ndarray
    free: np.ndarray  # 1 where the angle (part 0) or the magnitude (part 1) is an unknown, else 0
    injection: np.ndarray
    step: np.ndarray  # holds the mismatch, and after the solve the Newton step
    jacobian: np.ndarray  # is overwritten by its LU factors, with each pivot inverted
    failed_iterations: np.ndarray  # (LANES,)
    # These two serve a distributed slack. Part 0 of `sharing` is each node's share, and part 1 is 1
    # at the slack. `step_per_mw` is the change in the Newton step for each MW that is shared.
    sharing: np.ndarray
    step_per_mw: np.ndarray


def new_workspace(plan: Elimination) -> Workspace:
    nodes = len(plan.node)
    admittance = lane_array(len(plan.admittance), 2)
    admittance[:] = plan.admittance.view(float).reshape(-1, 2, 1)
    by_node = lane_array(7 * nodes, 2).reshape(7, nodes, 2, LANES)
    voltage, power, free, injection, step, sharing, step_per_mw = by_node
    jacobian, failed = lane_array(nodes + 2 * len(plan.later), 4), np.zeros(LANES, np.int64)
    return Workspace(
        admittance, voltage, power, free, injection, step, jacobian, failed, sharing, step_per_mw
    )


@kernel
def newton(
    plan: Elimination,
    work: Workspace,
    cases: PowerFlowCases,
    rows: np.ndarray,
    stepping: NewtonOptions,
    outcome: np.ndarray,
) -> int:
    """Runs Newton's method on some rows of a batch, with their bus types fixed.

    Args:
        plan: The network's elimination order.
        work: This thread's workspace.
        cases: The batch. A row that converges gets its voltages and injections. Its `power` does
            not change, so the MW that its nodes have shared show as `injection` − `power`.
        rows: The rows to solve.
        stepping: The step limits, and when to give up.
        outcome: (cases,), set to CONVERGED, DIVERGED or WEAK_PIVOT for these rows.

    Returns:
        How many rows failed with a near-zero pivot, which pivoting might have avoided.
    """
    weak = 0
    for first in range(0, len(rows), LANES):
        used = running = min(LANES, len(rows) - first)
        for lane in range(used):
            load_case(plan, work, cases, rows[first + lane], lane)
            outcome[rows[first + lane]], work.failed_iterations[lane] = RUNNING, 0
        last, pivot_ratio = spread(np.inf), spread(0.0)
        for iteration in range(stepping.iterations + 1):
            error = linearise(plan, work)
            for lane in range(used):
                row, now = rows[first + lane], in_lane(error, lane)
                if outcome[row] != RUNNING:
                    continue
                work.failed_iterations[lane] += not now < in_lane(last, lane)
                if now < 1:
                    _unload(plan, work, cases, row, lane)
                    outcome[row] = CONVERGED
                elif (
                    work.failed_iterations[lane] > stepping.failed_iterations
                    or iteration == stepping.iterations
                ):
                    singular = (
                        not in_lane(pivot_ratio, lane) < WEAKEST_PIVOT**-2
                    )  # true for NaN too
                    outcome[row] = WEAK_PIVOT if singular else DIVERGED
                    weak += singular
                running -= outcome[row] != RUNNING
            if not running:
                break
            last, pivot_ratio = error, pivot_ratio + factorise(plan, work)
            if cases.slack_shares.shape[1]:
                _substitute_with_distributed_slack(plan, work)
            else:
                substitute_back(plan, work)
            _step(plan, work, stepping)
        for lane in range(used):
            restore_admittances(plan, work, cases, rows[first + lane], lane)
    return weak


@subroutine
def load_case(
    plan: Elimination, work: Workspace, cases: PowerFlowCases, row: int, lane: int
) -> None:
    """Copies one case into a lane, and applies its outages, taps and shunts to the admittances."""
    for place in range(len(plan.node)):
        node = plan.node[place]
        role, voltage, power = (
            cases.role[row, node],
            cases.voltage[row, node],
            cases.power[row, node],
        )
        side, mvar, scale = cases.at_limit[row, node], power.imag, 1.0
        if role == PV and side:
            mvar += cases.max_mvar[row, node] if side > 0 else cases.min_mvar[row, node]
            role = PQ
        elif role == DROPPED:
            scale = 0.0
        elif role != PQ:
            scale = cases.setpoint[row, node] / math.sqrt(squared(voltage))
        work.voltage[place, 0, lane] = voltage.real * scale
        work.voltage[place, 1, lane] = voltage.imag * scale
        work.power[place, 0, lane], work.power[place, 1, lane] = power.real, mvar
        work.free[place, 0, lane], work.free[place, 1, lane] = role < SLACK, role == PQ
    if cases.slack_shares.shape[1]:
        _load_shares(plan, work, cases, row, lane)
    on = cases.branch_on[row]
    for branch in range(len(on)):
        if not on[branch]:
            for end in (branch, branch + len(on)):
                for part in range(2):
                    entry, lost = plan.end_entries[end, part], plan.end_admittance[end, part]
                    work.admittance[entry, 0, lane] -= lost.real
                    work.admittance[entry, 1, lane] -= lost.imag
    for index in range(cases.stepped.shape[1]):
        element = cases.stepped[row, index]
        if element >= len(on) or on[element]:
            for part in range(4):
                entry = _entry(plan, element, part)
                work.admittance[entry, 0, lane] += cases.admittance_change[row, index, part].real
                work.admittance[entry, 1, lane] += cases.admittance_change[row, index, part].imag


@subroutine
def _load_shares(
    plan: Elimination, work: Workspace, cases: PowerFlowCases, row: int, lane: int
) -> None:
    for place in range(len(plan.node)):
        node = plan.node[place]
        work.sharing[place, 0, lane] = cases.slack_shares[row, node]
        work.sharing[place, 1, lane] = cases.role[row, node] == SLACK


@subroutine
def restore_admittances(
    plan: Elimination, work: Workspace, cases: PowerFlowCases, row: int, lane: int
) -> None:
    """Undoes the changes that `load_case` made in a lane's admittances."""
    for branch in range(cases.branch_on.shape[1]):
        if not cases.branch_on[row, branch]:
            _restore(plan, work, branch, lane)
    for index in range(cases.stepped.shape[1]):
        _restore(plan, work, cases.stepped[row, index], lane)


@inlined
def _restore(plan: Elimination, work: Workspace, element: int, lane: int) -> None:
    for part in range(4):
        entry = _entry(plan, element, part)
        work.admittance[entry, 0, lane] = plan.admittance[entry].real
        work.admittance[entry, 1, lane] = plan.admittance[entry].imag


@inlined
def _entry(plan: Elimination, element: int, part: int) -> int:
    """Returns the entry of the admittance matrix that holds one part of `admittance_change`."""
    branches = len(plan.end_entries) // 2
    if element >= branches:
        return plan.place[element - branches]
    return plan.end_entries[element + branches * (part // 2), part % 2]


@subroutine
def _unload(plan: Elimination, work: Workspace, cases: PowerFlowCases, row: int, lane: int) -> None:
    """Copies a lane's voltages and injections back into its case."""
    voltage, injection = work.voltage, work.injection
    for place in range(len(plan.node)):
        node = plan.node[place]
        cases.voltage[row, node] = complex(voltage[place, 0, lane], voltage[place, 1, lane])
        cases.injection[row, node] = complex(injection[place, 0, lane], injection[place, 1, lane])


@subroutine
def linearise(plan: Elimination, work: Workspace) -> Lanes:
    """Computes the injections, the mismatch and the Jacobian at the present voltages.

    With e + jf as a voltage and g + jb as an admittance, neighbour j adds this term to the
    injection of node i:

        p + jq = V_i conj(Y_ij V_j) = (cos + j sin) (g − jb)

    Here `cos` and `sin` are those of θ_i − θ_j, multiplied by |V_i| |V_j|. The term's Jacobian
    block is (q, p, −p, q). The diagonal block follows in the same way from the sum of these terms
    and from |V_i|² conj(Y_ii).

    Returns Σ (mismatch / tolerance)² over the nodes, which is below 1 when a lane has converged.
    """
    nodes, zero = len(plan.node), spread(0.0)
    jacobian, injection = work.jacobian, work.injection
    for place in range(nodes):
        store(injection, place, (zero, zero))
    for index in range(len(plan.fill)):
        store(jacobian, plan.fill[index], (zero, zero, zero, zero))
    for edge in range(len(plan.edges)):
        i, j, block = plan.edges[edge, 0], plan.edges[edge, 1], plan.edges[edge, 2]
        (ei, fi), (ej, fj) = load_pair(work.voltage, i), load_pair(work.voltage, j)
        cos, sin = ei * ej + fi * fj, fi * ej - ei * fj
        g, b = load_pair(work.admittance, nodes + 2 * edge)
        _add_term(jacobian, injection, block, i, cos * g + sin * b, sin * g - cos * b)
        g, b = load_pair(work.admittance, nodes + 2 * edge + 1)
        _add_term(jacobian, injection, block + 1, j, cos * g - sin * b, -sin * g - cos * b)
    error = zero
    for place in range(nodes):
        (e, f), (g, b) = load_pair(work.voltage, place), load_pair(work.admittance, place)
        self_p, self_q = (e * e + f * f) * g, -(e * e + f * f) * b
        p, q = load_pair(injection, place)
        store(jacobian, place, (-q, p + 2.0 * self_p, p, q + 2.0 * self_q))
        p, q = p + self_p, q + self_q
        store(injection, place, (p, q))
        (mw, mvar), (has_p, has_q) = load_pair(work.power, place), load_pair(work.free, place)
        p, q = (mw - p) * has_p, (mvar - q) * has_q
        store(work.step, place, (p, q))
        error += (p * p + q * q) * (plan.weight[place] * plan.weight[place])
    return error


@inlined
def _add_term(
    jacobian: np.ndarray, injection: np.ndarray, block: int, place: int, p: Lanes, q: Lanes
) -> None:
    """Adds one neighbour's term p + jq to a node's injection, and stores its Jacobian block."""
    store(jacobian, block, (q, p, -p, q))
    total_p, total_q = load_pair(injection, place)
    store(injection, place, (total_p + p, total_q + q))


@subroutine
def factorise(plan: Elimination, work: Workspace) -> Lanes:
    """Factorises the Jacobian in place by block LU, and forward-substitutes the mismatch.

    Returns Σ (admittance / pivot)², which is large if any pivot is near zero.
    """
    nodes, jacobian, step = len(plan.node), work.jacobian, work.step
    pivot_ratio, update = spread(0.0), np.uint64(0)
    for pivot in range(nodes):
        (a, b, c, d), (has_p, has_q) = load_block(jacobian, pivot), load_pair(work.free, pivot)
        # A fixed unknown's row and column are replaced by those of the identity. The block is then
        # inverted, and that unknown's entry set to 0, so that its step is 0.
        a, b, c, d = a * has_p + (1.0 - has_p), b * has_q, c * has_q, d * has_q + (1.0 - has_q)
        scale = 1.0 / (a * d - b * c)
        a, b, c, d = d * scale * has_p, -b * scale, -c * scale, a * scale * has_q
        store(jacobian, pivot, (a, b, c, d))
        size = plan.admittance_sum[pivot] * plan.admittance_sum[pivot]
        pivot_ratio += (a * a + d * d) * size
        p, q = load_pair(step, pivot)
        first, stop = np.int64(plan.first_link[pivot]), np.int64(plan.first_link[pivot + 1])
        for link in range(first, stop):
            # The block below the pivot becomes L = block × pivot⁻¹. L times the pivot's row is then
            # subtracted from the later node's row, and likewise for the mismatch.
            w, x, y, z = load_block(jacobian, nodes + 2 * link + 1)
            w, x, y, z = w * a + x * c, w * b + x * d, y * a + z * c, y * b + z * d
            store(jacobian, nodes + 2 * link + 1, (w, x, y, z))
            later = plan.later[np.uint64(link)]
            r, s = load_pair(step, later)
            store(step, later, (r - w * p - x * q, s - y * p - z * q))
            for other in range(first, stop):
                e, f, g, h = load_block(jacobian, nodes + 2 * other)
                target = plan.updated[update]
                r, s, t, u = load_block(jacobian, target)
                r, s = r - w * e - x * g, s - w * f - x * h
                store(jacobian, target, (r, s, t - y * e - z * g, u - y * f - z * h))
                update += np.uint64(1)
    return pivot_ratio


@inlined
def substitute_forward(plan: Elimination, work: Workspace, vector: np.ndarray, pivot: int) -> None:
    """Performs one pivot's forward substitution in place, on a lane array of MW and Mvar."""
    p, q = load_pair(vector, pivot)
    for link in range(plan.first_link[pivot], plan.first_link[pivot + 1]):
        a, b, c, d = load_block(work.jacobian, len(plan.node) + 2 * link + 1)
        r, s = load_pair(vector, plan.later[link])
        store(vector, plan.later[link], (r - a * p - b * q, s - c * p - d * q))


@subroutine
def substitute_back(plan: Elimination, work: Workspace) -> None:
    """Completes the solve by back-substitution, which leaves the Newton step in `work.step`."""
    nodes, jacobian, step = len(plan.node), work.jacobian, work.step
    for pivot in range(nodes - 1, -1, -1):
        p, q = load_pair(step, pivot)
        for link in range(plan.first_link[pivot], plan.first_link[pivot + 1]):
            a, b, c, d = load_block(jacobian, nodes + 2 * link)
            d_angle, dv = load_pair(step, plan.later[link])
            p, q = p - (a * d_angle + b * dv), q - (c * d_angle + d * dv)
        a, b, c, d = load_block(jacobian, pivot)
        store(step, pivot, (a * p + b * q, c * p + d * q))


@subroutine
def _substitute_with_distributed_slack(plan: Elimination, work: Workspace) -> None:
    """As `substitute_back`, but the nodes also share the MW that keep the slack on its schedule.

    The step is J⁻¹ (mismatch + λ shares), where λ is the MW that are shared. After that step, the
    slack's MW mismatch is `surplus` + λ `surplus_per_mw`, and λ is chosen to make this zero. The
    shared MW are added to `work.power`.
    """
    nodes, jacobian, step, per_mw = len(plan.node), work.jacobian, work.step, work.step_per_mw
    surplus = surplus_per_mw = zero = spread(0.0)
    for place in range(nodes):
        store(per_mw, place, (load_pair(work.sharing, place)[0], zero))
    for pivot in range(nodes):
        substitute_forward(plan, work, per_mw, pivot)
    for pivot in range(nodes - 1, -1, -1):
        (p, q), (r, s) = load_pair(step, pivot), load_pair(per_mw, pivot)
        for link in range(plan.first_link[pivot], plan.first_link[pivot + 1]):
            a, b, c, d = load_block(jacobian, nodes + 2 * link)
            d_angle, dv = load_pair(step, plan.later[link])
            p, q = p - (a * d_angle + b * dv), q - (c * d_angle + d * dv)
            d_angle, dv = load_pair(per_mw, plan.later[link])
            r, s = r - (a * d_angle + b * dv), s - (c * d_angle + d * dv)
        # The slack's voltage cannot move, so at the slack p and r are what the step leaves over.
        is_slack = load_pair(work.sharing, pivot)[1]
        mismatch = load_pair(work.power, pivot)[0] - load_pair(work.injection, pivot)[0]
        surplus += (mismatch + p) * is_slack
        surplus_per_mw += r * is_slack
        a, b, c, d = load_block(jacobian, pivot)
        store(step, pivot, (a * p + b * q, c * p + d * q))
        store(per_mw, pivot, (a * r + b * s, c * r + d * s))
    # This is −surplus / surplus_per_mw, or 0 in a lane whose shares are all 0.
    shared_mw = -surplus * surplus_per_mw / (surplus_per_mw * surplus_per_mw + 1e-30)
    for place in range(nodes):
        (d_angle, dv), (r, s) = load_pair(step, place), load_pair(per_mw, place)
        store(step, place, (d_angle + shared_mw * r, dv + shared_mw * s))
        mw, mvar = load_pair(work.power, place)
        store(work.power, place, (mw + shared_mw * load_pair(work.sharing, place)[0], mvar))


@subroutine
def _step(plan: Elimination, work: Workspace, stepping: NewtonOptions) -> None:
    """Applies the Newton step to the voltages, scaled down if it exceeds the step limits."""
    nodes, step, length = len(plan.node), work.step, spread(1.0)
    per_radian, per_share = 1 / stepping.most_radians, 1 / stepping.most_relative_change
    for place in range(nodes):
        d_angle, dv = load_pair(step, place)
        length = larger(larger(abs(d_angle) * per_radian, abs(dv) * per_share), length)
    share = 1.0 / length
    for place in range(nodes):
        (e, f), (d_angle, dv) = load_pair(work.voltage, place), load_pair(step, place)
        store(work.voltage, place, stepped_voltage(e, f, d_angle * share, dv * share))


@inlined
def stepped_voltage(e: Lanes, f: Lanes, d_angle: Lanes, dv: Lanes) -> tuple[Lanes, Lanes]:
    """Applies a Newton step to the voltage e + jf.

    The magnitude is multiplied by 1 + dv. The angle changes by 2 atan(d_angle / 2), which is close
    to d_angle and needs no sine or cosine.
    """
    quarter = 0.25 * d_angle * d_angle
    scale = (1.0 + dv) / (1.0 + quarter)
    cos, sin = (1.0 - quarter) * scale, d_angle * scale
    return e * cos - f * sin, e * sin + f * cos
