"""The grid after the loss of a branch, from its linear response, and what that neglects.

Each lane holds one point of a transfer. The linear model neglects its own mismatch, and that units
run out of Mvar. Both are reckoned as Mvar that nodes lack, and as the voltage that those move.
"""

import math
from typing import NamedTuple

import numpy as np

from ..power_flow.cases import DROPPED, Cases
from ..power_flow.compiling import inlined, subroutine
from ..power_flow.elimination import Elimination
from ..power_flow.lanes import (
    LANES,
    Lanes,
    any_above,
    lane_array,
    larger,
    load_block,
    load_pair,
    spread,
    store,
)
from ..power_flow.newton import (
    Workspace,
    factorise,
    linearise,
    load_case,
    moved,
    restore_branches,
    substitute_back,
)
from ..power_flow.outage_response import invert_on_pattern, substitute_forward
from .limits import Limits

SAG_FACTOR = 2.0  # on the voltage that neglected Mvar are reckoned to move
# A PV node is taken as PQ with a very stiff control. The inverse then shows how soft it is without.
HOLD_MVAR_PER_PU = 1e11
CASCADE_FACTOR = 3.0  # on the Mvar that a unit is asked for, to see whether it has them
MOST_CHANGE_PU, MOST_NEGLECTED_RADIANS = 0.06, 0.03  # the model is trusted up to these


class Estimates(NamedTuple):
    """Lane arrays. Nodes are in the elimination's numbering."""

    inverse: np.ndarray
    intact: np.ndarray  # (branches): MW at the from-end, and loading
    after: np.ndarray
    voltage: np.ndarray  # (nodes), after the loss
    injection: np.ndarray
    mvar_range: np.ndarray  # (nodes): what the injection's Mvar can be without moving |V|
    softness: np.ndarray  # (nodes): pu per Mvar beyond that, and the intact |V|
    mw: np.ndarray  # (nodes): the intact injection's, and the radians per MW more
    neglected: np.ndarray  # (nodes): Mvar that the linear model leaves out, and the pu they move
    change: np.ndarray  # (nodes): of the angle and of log |V|
    hold: np.ndarray  # (nodes): 1 where units hold |V|, and what a lacking Mvar weighs there


def new_estimates(plan: Elimination) -> Estimates:
    nodes, branches = len(plan.node), len(plan.end_entries) // 2
    inverse = lane_array(nodes + 2 * len(plan.later), 4)
    return Estimates(inverse, *(lane_array(count, 2) for count in [branches] * 2 + [nodes] * 8))


@subroutine
def load_intact(
    plan: Elimination, work: Workspace, estimates: Estimates, limits: Limits, cases: Cases, row: int
) -> None:
    """Factorises the solved cases from this row on, one in each lane."""
    on = cases.branch_on[row]
    for lane in range(LANES):
        load_case(plan, work, cases, row + lane, lane)
    linearise(plan, work)
    for place in range(len(plan.node)):
        for lane in range(LANES):
            held = work.free[place, 0, lane] - work.free[place, 1, lane]
            estimates.hold[place, 0, lane] = held
            work.free[place, 1, lane] += held
            work.jacobian[place, 3, lane] += held * HOLD_MVAR_PER_PU
    factorise(plan, work)
    for lane in range(LANES):
        restore_branches(plan, work, on, lane)
    invert_on_pattern(plan, work, estimates.inverse)
    _flows(plan, limits, work.voltage, on, np.int64(-1), estimates.intact, estimates.injection)
    _reserves(plan, work, estimates, limits, cases, row)


@subroutine
def _flows(
    plan: Elimination,
    limits: Limits,
    voltage: np.ndarray,
    on: np.ndarray,
    lost: int,
    flows: np.ndarray,
    injection: np.ndarray,
) -> None:
    """Each branch's MW and emergency loading, and what the branches take from each node."""
    zero, per_rating = spread(0.0), limits.per_rating[1]
    for place in range(len(injection)):
        store(injection, place, (zero, zero))
    for branch in range(len(on)):
        if branch == lost or not on[branch]:
            store(flows, branch, (zero, zero))
            continue
        i, j = plan.end_entries[branch, 0], plan.end_entries[len(on) + branch, 0]
        (e, f), (g, h) = load_pair(voltage, i), load_pair(voltage, j)
        cos, sin, y = e * g + f * h, f * g - e * h, limits.admittance[branch]
        near, far = e * e + f * f, g * g + h * h
        mw, sent = _add_end(injection, i, near, cos, sin, y[0], y[1])
        back = _add_end(injection, j, far, cos, -sin, y[2], y[3])[1]
        if limits.by_current[branch, 0]:
            sent /= larger(near, 1e-9)
        if limits.by_current[branch, 1]:
            back /= larger(far, 1e-9)
        loading = math.sqrt(larger(sent * per_rating[branch, 0], back * per_rating[branch, 1]))
        store(flows, branch, (mw, loading))


@inlined
def _add_end(
    injection: np.ndarray,
    place: int,
    square: Lanes,
    cos: Lanes,
    sin: Lanes,
    own: complex,
    mutual: complex,
) -> tuple[Lanes, Lanes]:
    """Returns the end's MW and MVA²."""
    p = square * own.real + cos * mutual.real + sin * mutual.imag
    q = sin * mutual.real - cos * mutual.imag - square * own.imag
    total_p, total_q = load_pair(injection, place)
    store(injection, place, (total_p + p, total_q + q))
    return p, p * p + q * q


@subroutine
def _reserves(
    plan: Elimination, work: Workspace, estimates: Estimates, limits: Limits, cases: Cases, row: int
) -> None:
    inverse, softness, reach = estimates.inverse, estimates.softness, estimates.mvar_range
    for place in range(len(plan.node)):
        node, per_mw = plan.node[place], abs(load_block(inverse, place)[0])
        store(estimates.mw, place, (load_pair(estimates.injection, place)[0], per_mw))
        for lane in range(LANES):
            case = row + lane
            held, soft = estimates.hold[place, 0, lane], abs(inverse[place, 3, lane])
            down = up = 1e9 if held or not work.free[place, 1, lane] else 0.0
            estimates.hold[place, 1, lane] = 1.0
            if held and limits.pu_per_mvar[node] < np.inf:
                alone = 1 / max(1 / soft - HOLD_MVAR_PER_PU, 1e-3)
                estimates.hold[place, 1, lane], soft = alone / soft, alone
                mvar = cases.injection[case, node].imag - cases.power[case, node].imag
                down, up = mvar - cases.min_mvar[case, node], cases.max_mvar[case, node] - mvar
            taken = estimates.injection[place, 1, lane]
            reach[place, 0, lane], reach[place, 1, lane] = taken - down, taken + up
            softness[place, 0, lane] = soft
            softness[place, 1, lane] = abs(cases.voltage[case, node])
            if cases.role[case, node] == DROPPED:
                softness[place, 1, lane] = np.nan  # which is outside no band


@subroutine
def estimate_after(
    plan: Elimination,
    work: Workspace,
    estimates: Estimates,
    limits: Limits,
    on: np.ndarray,
    lost: int,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Takes the step that `respond` left in `work`.

    Returns the pu and the Mvar that it neglects in all, those of the Mvar that units lack, and
    its strain, where 1 is too much.
    """
    change = sag = mvar = short = radians = spread(0.0)
    for place in range(len(plan.node)):
        (e, f), (turn, grow) = load_pair(work.voltage, place), load_pair(work.step, place)
        store(estimates.voltage, place, moved(e, f, turn, grow))
        store(estimates.change, place, (turn, grow))
        change = larger(abs(grow), change)
    _flows(plan, limits, estimates.voltage, on, lost, estimates.after, estimates.injection)
    for place in range(len(plan.node)):
        least, most = load_pair(estimates.mvar_range, place)
        (soft, pu), grow = load_pair(estimates.softness, place), load_pair(work.step, place)[1]
        (mw, taken), (old_mw, per_mw) = (
            load_pair(estimates.injection, place),
            load_pair(estimates.mw, place),
        )
        radians += abs(mw - old_mw) * per_mw
        taken -= plan.shunt_mvar[place] * larger(pu * pu, 0.0) * grow * (2.0 + grow)
        missing = larger(0.0, larger(taken - most, least - taken))
        store(estimates.neglected, place, (missing, spread(0.0)))
        sag, mvar = sag + missing * soft, mvar + missing
        short += missing * load_pair(estimates.hold, place)[0]
    strain = larger(change * (1 / MOST_CHANGE_PU), radians * (1 / MOST_NEGLECTED_RADIANS))
    return sag * SAG_FACTOR, mvar, short, strain


@subroutine
def place_sag(
    plan: Elimination, work: Workspace, estimates: Estimates, mvar: Lanes, determinant: Lanes
) -> Lanes:
    """Finds how far the neglected `mvar` move each voltage, and returns the most."""
    neglected, again = estimates.neglected, spread(0.0)
    _solve_lack(plan, work, estimates, again)
    for place in range(len(plan.node)):
        missing, soft = load_pair(neglected, place)[0], load_pair(estimates.softness, place)[0]
        asked = abs(load_pair(work.step, place)[1] - missing * soft) * HOLD_MVAR_PER_PU
        asked *= load_pair(estimates.hold, place)[0]
        least, most = load_pair(estimates.mvar_range, place)
        taken = load_pair(estimates.injection, place)[1]
        lacking = larger(larger(taken - most, least - taken) + CASCADE_FACTOR * asked, 0.0)
        lacking = -larger(-lacking, -asked)
        store(neglected, place, (missing, lacking))
        again += lacking
    if any_above(again, 0.0):
        # Some units are asked to help and cannot, and so on: a geometric series, if it converges.
        series = 1.0 / larger(1.0 - 1.25 * again / larger(mvar, 1e-9), 1e-6)
        _solve_lack(plan, work, estimates, series)
    # The factors are those of the intact grid, which is stiffer.
    factor, worst = SAG_FACTOR / larger(math.sqrt(math.sqrt(determinant)), 0.3), spread(0.0)
    for place in range(len(plan.node)):
        sag = factor * abs(load_pair(work.step, place)[1])
        store(neglected, place, (load_pair(neglected, place)[0], sag))
        worst = larger(sag, worst)
    return worst


@subroutine
def _solve_lack(plan: Elimination, work: Workspace, estimates: Estimates, series: Lanes) -> None:
    for place in range(len(plan.node)):
        missing, more = load_pair(estimates.neglected, place)
        mvar = (missing + more * series) * load_pair(estimates.hold, place)[1]
        store(work.step, place, (spread(0.0), mvar))
    for pivot in range(len(plan.node)):
        substitute_forward(plan, work, pivot)
    substitute_back(plan, work)
