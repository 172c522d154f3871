"""Newton's method for LANES cases at once, one in each SIMD lane.

It solves S = V conj(Y V) for each node's angle and the logarithm of its magnitude. Every node has
both unknowns. One that is fixed gets zeros in its pivot's inverse, so that one elimination serves
any mix of PV, PQ, slack and dropped nodes. There is no pivoting.
"""

import math
from typing import NamedTuple

import numpy as np

from .cases import DROPPED, PQ, PV, SLACK, Cases, squared
from .compiling import inlined, kernel, subroutine
from .elimination import Elimination
from .lanes import LANES, Lanes, in_lane, lane_array, larger, load_block, load_pair, spread, store

RUNNING, CONVERGED, DIVERGED, WEAK_PIVOT = 0, 1, 2, 3
WEAKEST_PIVOT = 1e-9  # of its node's admittance


class Stepping(NamedTuple):
    iterations: int
    setbacks: int  # iterations that may fail to lower the mismatch
    most_radians: float  # in one iteration
    most_share: float  # of a magnitude


PLAIN, DAMPED = Stepping(15, 1, 1.5, 0.5), Stepping(50, 4, 0.5, 0.1)


class Workspace(NamedTuple):
    """Lane arrays in the elimination's numbering, for one thread."""

    admittance: np.ndarray
    voltage: np.ndarray
    power: np.ndarray
    free: np.ndarray  # 1 where the angle, and where the magnitude, is unknown
    injection: np.ndarray
    step: np.ndarray  # the mismatch, and then the step that it asks for
    jacobian: np.ndarray  # and then its factors, with each pivot inverted
    setbacks: np.ndarray  # (LANES,)


def new_workspace(plan: Elimination) -> Workspace:
    nodes = len(plan.node)
    admittance = lane_array(len(plan.admittance), 2)
    admittance[:] = plan.admittance.view(float).reshape(-1, 2, 1)
    voltage, power, free, injection, step = lane_array(5 * nodes, 2).reshape(5, nodes, 2, LANES)
    jacobian, setbacks = lane_array(nodes + 2 * len(plan.later), 4), np.zeros(LANES, np.int64)
    return Workspace(admittance, voltage, power, free, injection, step, jacobian, setbacks)


@kernel
def newton(
    plan: Elimination,
    work: Workspace,
    cases: Cases,
    rows: np.ndarray,
    stepping: Stepping,
    outcome: np.ndarray,
) -> int:
    """Sets each row's `outcome`, and its voltage and injection if it converges.

    Returns how many failed with a weak pivot, which another order might have avoided.
    """
    weak = 0
    for first in range(0, len(rows), LANES):
        used = running = min(LANES, len(rows) - first)
        for lane in range(used):
            load_case(plan, work, cases, rows[first + lane], lane)
            outcome[rows[first + lane]], work.setbacks[lane] = RUNNING, 0
        last, weakness = spread(np.inf), spread(0.0)
        for iteration in range(stepping.iterations + 1):
            error = linearise(plan, work)
            for lane in range(used):
                row, now = rows[first + lane], in_lane(error, lane)
                if outcome[row] != RUNNING:
                    continue
                work.setbacks[lane] += not now < in_lane(last, lane)
                if now < 1:
                    _unload(plan, work, cases, row, lane)
                    outcome[row] = CONVERGED
                elif work.setbacks[lane] > stepping.setbacks or iteration == stepping.iterations:
                    blamed = not in_lane(weakness, lane) < WEAKEST_PIVOT**-2  # or is NaN
                    outcome[row] = WEAK_PIVOT if blamed else DIVERGED
                    weak += blamed
                running -= outcome[row] != RUNNING
            if not running:
                break
            last, weakness = error, weakness + factorise(plan, work)
            _step(plan, work, stepping)
        for lane in range(used):
            restore_branches(plan, work, cases.branch_on[rows[first + lane]], lane)
    return weak


@subroutine
def load_case(plan: Elimination, work: Workspace, cases: Cases, row: int, lane: int) -> None:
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
    on = cases.branch_on[row]
    for branch in range(len(on)):
        if not on[branch]:
            for end in (branch, branch + len(on)):
                for part in range(2):
                    entry, lost = plan.end_entries[end, part], plan.end_admittance[end, part]
                    work.admittance[entry, 0, lane] -= lost.real
                    work.admittance[entry, 1, lane] -= lost.imag


@subroutine
def restore_branches(plan: Elimination, work: Workspace, on: np.ndarray, lane: int) -> None:
    """Undoes the outages that `load_case` made in a lane's admittances."""
    for branch in range(len(on)):
        if not on[branch]:
            for end in (branch, branch + len(on)):
                for part in range(2):
                    entry = plan.end_entries[end, part]
                    work.admittance[entry, 0, lane] = plan.admittance[entry].real
                    work.admittance[entry, 1, lane] = plan.admittance[entry].imag


@subroutine
def _unload(plan: Elimination, work: Workspace, cases: Cases, row: int, lane: int) -> None:
    voltage, injection = work.voltage, work.injection
    for place in range(len(plan.node)):
        node = plan.node[place]
        cases.voltage[row, node] = complex(voltage[place, 0, lane], voltage[place, 1, lane])
        cases.injection[row, node] = complex(injection[place, 0, lane], injection[place, 1, lane])


@subroutine
def linearise(plan: Elimination, work: Workspace) -> Lanes:
    """Fills in the injections, the mismatch and the Jacobian. Returns Σ (mismatch / tolerance)²."""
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
        own_p, own_q = (e * e + f * f) * g, -(e * e + f * f) * b
        p, q = load_pair(injection, place)
        store(jacobian, place, (-q, p + 2.0 * own_p, p, q + 2.0 * own_q))
        p, q = p + own_p, q + own_q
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
    """p + jq is one neighbour's term in a node's injection."""
    store(jacobian, block, (q, p, -p, q))
    total_p, total_q = load_pair(injection, place)
    store(injection, place, (total_p + p, total_q + q))


@subroutine
def factorise(plan: Elimination, work: Workspace) -> Lanes:
    """Block LU in place, with the mismatch carried along. Returns Σ (admittance / pivot)²."""
    nodes, jacobian, step = len(plan.node), work.jacobian, work.step
    weakness, update = spread(0.0), np.uint64(0)
    for pivot in range(nodes):
        (a, b, c, d), (has_p, has_q) = load_block(jacobian, pivot), load_pair(work.free, pivot)
        a, b, c, d = a * has_p + (1.0 - has_p), b * has_q, c * has_q, d * has_q + (1.0 - has_q)
        scale = 1.0 / (a * d - b * c)
        a, b, c, d = d * scale * has_p, -b * scale, -c * scale, a * scale * has_q
        store(jacobian, pivot, (a, b, c, d))
        size = plan.stiffness[pivot] * plan.stiffness[pivot]
        weakness += (a * a + d * d) * size
        p, q = load_pair(step, pivot)
        first, stop = np.int64(plan.first_link[pivot]), np.int64(plan.first_link[pivot + 1])
        for link in range(first, stop):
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
    return weakness


@subroutine
def substitute_back(plan: Elimination, work: Workspace) -> None:
    nodes, jacobian, step = len(plan.node), work.jacobian, work.step
    for pivot in range(nodes - 1, -1, -1):
        p, q = load_pair(step, pivot)
        for link in range(plan.first_link[pivot], plan.first_link[pivot + 1]):
            a, b, c, d = load_block(jacobian, nodes + 2 * link)
            turn, grow = load_pair(step, plan.later[link])
            p, q = p - (a * turn + b * grow), q - (c * turn + d * grow)
        a, b, c, d = load_block(jacobian, pivot)
        store(step, pivot, (a * p + b * q, c * p + d * q))


@subroutine
def _step(plan: Elimination, work: Workspace, stepping: Stepping) -> None:
    substitute_back(plan, work)
    nodes, step, length = len(plan.node), work.step, spread(1.0)
    per_radian, per_share = 1 / stepping.most_radians, 1 / stepping.most_share
    for place in range(nodes):
        turn, grow = load_pair(step, place)
        length = larger(larger(abs(turn) * per_radian, abs(grow) * per_share), length)
    share = 1.0 / length
    for place in range(nodes):
        (e, f), (turn, grow) = load_pair(work.voltage, place), load_pair(step, place)
        store(work.voltage, place, moved(e, f, turn * share, grow * share))


@inlined
def moved(e: Lanes, f: Lanes, turn: Lanes, grow: Lanes) -> tuple[Lanes, Lanes]:
    """e + jf, longer by the share `grow`, and turned by 2 atan(turn / 2), which needs no sine."""
    quarter = 0.25 * turn * turn
    scale = (1.0 + grow) / (1.0 + quarter)
    cos, sin = (1.0 - quarter) * scale, turn * scale
    return e * cos - f * sin, e * sin + f * cos
