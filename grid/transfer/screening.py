"""For each lost branch, a transfer up to which it breaks no limit, without solving for it.

The intact grid is solved at four points of the transfer, one in each lane. From the linear
response to the loss come each limit's excess and sensitivity there. To these are added a share of
their change, and the effect of what the linear model leaves out: its own mismatch, and the Mvar
that units do not have. A loss that strains the model gets no bound, and is searched.
"""

import math
from typing import NamedTuple

import numpy as np

from ..power_flow.cases import DROPPED, PV, Cases
from ..power_flow.compiling import inlined, kernel, subroutine
from ..power_flow.elimination import Elimination
from ..power_flow.lanes import (
    LANES,
    Lanes,
    any_above,
    in_lane,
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
from ..power_flow.outage_response import invert_on_pattern, respond, substitute_forward
from .limits import PROBE_MW, Limits, least_push
from .outages import TransferCases
from .search import NO_SOLUTION

START, PROBE, MIDDLE, FAR = range(LANES)
SHORTEST_SPAN_MW = 1.0
SHORT_OF_NOSE = 0.97
ERROR_SHARE = 0.25  # of a predicted change
SAG_FACTOR = 2.0  # on the voltage that neglected Mvar are reckoned to move
MVAR_SHARE = 0.5  # of neglected Mvar on a branch, which add to its MVA
FAR_SHARE = 0.05  # of all that is neglected, which may show anywhere even once it has been placed
LOADING_SLACK, VOLTAGE_SLACK_PU = 2e-3, 1e-4
# The model is trusted up to these, and only to a share of them where collapse is near.
MOST_SAG_PU, MOST_CHANGE_PU, MOST_NEGLECTED_RADIANS, NOSE_SHARE = 0.03, 0.06, 0.03, 0.15
LEAST_DETERMINANT = 1e-7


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


def screen(
    batch: TransferCases,
    limits: Limits,
    best: np.ndarray,
    pending: np.ndarray,
    transfer: np.ndarray,
    bound: np.ndarray,
    rank: np.ndarray,
    closely: np.ndarray,
) -> None:
    """For these transfers' `pending` contingencies, sets `bound` and `rank`.

    All three are (transfers, contingencies). A contingency allows at least `bound` MW, or else
    as much as `best` does, and `rank` is a guess at what it allows. Where `closely`
    (transfers,) is set, bounds are sharper, at twice the cost.
    """
    plan, least = batch.flow.plan, best["low"][transfer]
    at_nose = best["limit"][transfer] == NO_SOLUTION
    far = np.where(least > 0, least.clip(SHORTEST_SPAN_MW), least.clip(max=-SHORTEST_SPAN_MW))
    far[at_nose & (least > 0)] *= SHORT_OF_NOSE
    x = np.column_stack([0 * far, np.full(len(far), PROBE_MW), far / 2, far])
    cases, schedules = batch.intact(transfer.repeat(LANES))
    batch.solve(cases, schedules, np.arange(x.size), x.ravel())

    nodes, branches = len(plan.node), len(limits.end_node)
    inverse = lane_array(len(batch.flow.workspace.jacobian), 4)
    estimates = Estimates(inverse, *(lane_array(n, 2) for n in [branches] * 2 + [nodes] * 7))
    flowgate, sink_mw = best["flowgate"][transfer], batch.transfers.sink_mw[transfer]
    lost = np.where(pending[transfer], batch.outages.lone_branch[flowgate], -1)
    lost[~cases.solved.reshape(x.shape).all(axis=1)] = -1
    found = np.full((2, *lost.shape), -np.inf)
    work = batch.flow.workspace
    _screen(
        plan,
        work,
        estimates,
        limits,
        cases,
        x,
        flowgate,
        sink_mw,
        at_nose,
        closely[transfer],
        lost,
        found,
    )
    reach = np.where(at_nose & (least > 0), far, np.inf)[:, None]
    bound[transfer] = np.maximum(bound[transfer], np.minimum(found[0], reach))
    rank[transfer] = found[1]


@kernel
def _screen(
    plan: Elimination,
    work: Workspace,
    estimates: Estimates,
    limits: Limits,
    cases: Cases,
    x: np.ndarray,
    flowgate: np.ndarray,
    sink_mw: np.ndarray,
    at_nose: np.ndarray,
    closely: np.ndarray,
    lost: np.ndarray,
    found: np.ndarray,
) -> None:
    for row in range(len(x)):
        on = cases.branch_on[LANES * row]
        for lane in range(LANES):
            load_case(plan, work, cases, LANES * row + lane, lane)
        linearise(plan, work)
        factorise(plan, work)
        for lane in range(LANES):
            restore_branches(plan, work, on, lane)
        invert_on_pattern(plan, work, estimates.inverse)
        _flows(plan, limits, work.voltage, on, np.int64(-1), estimates.intact, estimates.injection)
        _reserves(plan, work, estimates, limits, cases, LANES * row)
        threshold, push = limits.threshold[flowgate[row]], least_push(sink_mw[row])
        for column in range(lost.shape[1]):
            branch = lost[row, column]
            if branch < 0 or not on[branch]:
                continue
            determinant = abs(respond(plan, work, estimates.inverse, branch))
            sag, mvar, strain = _predict(plan, work, estimates, limits, on, branch, at_nose[row])
            strain = larger(LEAST_DETERMINANT / determinant, strain)
            if not math.isfinite(in_lane(sag, START) + in_lane(sag, MIDDLE) + in_lane(sag, FAR)):
                continue
            # First as if all that is neglected were everywhere, which is quick and often enough.
            worst = sag
            for placed in range(1 + closely[row]):
                if placed:
                    worst = _place_sag(plan, work, estimates, determinant)
                    sag, mvar = FAR_SHARE * sag, FAR_SHARE * mvar
                high = larger(worst * (1 / MOST_SAG_PU), strain) / (
                    NOSE_SHARE if at_nose[row] else 1.0
                )
                least = _crossing(high - 1.0, 0.2 * high - 1.0, x[row], (np.inf, np.inf))
                least = _thermal_bound(plan, estimates, limits, threshold, sag, mvar, x[row], least)
                if placed == closely[row] or least[0] == np.inf:
                    least = _voltage_bound(plan, estimates, limits, push, sag, x[row], least)
                if least[0] == np.inf:
                    break
            found[0, row, column], found[1, row, column] = least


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
            down = up = 0.0 if work.free[place, 1, lane] else 1e9
            if up and cases.role[case, node] == PV and limits.pu_per_mvar[node] < np.inf:
                mvar = cases.injection[case, node].imag - cases.power[case, node].imag
                down, up = mvar - cases.min_mvar[case, node], cases.max_mvar[case, node] - mvar
            taken = estimates.injection[place, 1, lane]
            reach[place, 0, lane], reach[place, 1, lane] = taken - down, taken + up
            softness[place, 0, lane] = max(abs(inverse[place, 3, lane]), 2 / plan.stiffness[place])
            softness[place, 1, lane] = abs(cases.voltage[case, node])
            if cases.role[case, node] == DROPPED:
                softness[place, 1, lane] = np.nan  # which is outside no band
    # Once a node lets go of its voltage, it is about as soft as its branches and a neighbour.
    for edge in range(len(plan.edges)):
        for side in range(2):
            place, other = plan.edges[edge, side], plan.edges[edge, 1 - side]
            for lane in range(LANES):
                if not work.free[place, 1, lane]:
                    soft = 2 / plan.stiffness[place] + 2 * abs(inverse[other, 3, lane])
                    softness[place, 0, lane] = max(softness[place, 0, lane], soft)


@subroutine
def _predict(
    plan: Elimination,
    work: Workspace,
    estimates: Estimates,
    limits: Limits,
    on: np.ndarray,
    lost: int,
    at_nose: bool,
) -> tuple[Lanes, Lanes, Lanes]:
    """Takes the step. Returns the pu and Mvar that it neglects, and its strain: 1 is too much."""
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
        short += missing * (1.0 - load_pair(work.free, place)[1])
    strain = larger(change * (1 / MOST_CHANGE_PU), radians * (1 / MOST_NEGLECTED_RADIANS))
    if at_nose:  # where one more unit at its limit may be the collapse
        strain = larger(short * 1e3, strain)
    return sag * SAG_FACTOR, mvar, strain


@subroutine
def _place_sag(
    plan: Elimination, work: Workspace, estimates: Estimates, determinant: Lanes
) -> Lanes:
    """Finds how far the neglected Mvar move each voltage, and returns the most."""
    nodes, step, zero = len(plan.node), work.step, spread(0.0)
    for place in range(nodes):
        store(step, place, (zero, load_pair(estimates.neglected, place)[0]))
    # What a PV node does not have, its neighbours go without.
    for edge in range(len(plan.edges)):
        y = plan.admittance[nodes + 2 * edge]
        for side in range(2):
            place, other = plan.edges[edge, side], plan.edges[edge, 1 - side]
            short = load_pair(estimates.neglected, place)[0] * (
                1.0 - load_pair(work.free, place)[1]
            )
            if any_above(short, 0.0):
                share = 2 * abs(y) / plan.stiffness[place]
                store(step, other, (zero, load_pair(step, other)[1] + short * share))
    for pivot in range(nodes):
        substitute_forward(plan, work, pivot)
    substitute_back(plan, work)
    # The factors are those of the intact grid, which is stiffer.
    factor, most = SAG_FACTOR / larger(math.sqrt(math.sqrt(determinant)), 0.3), zero
    for place in range(nodes):
        missing, soft = (
            load_pair(estimates.neglected, place)[0],
            load_pair(estimates.softness, place)[0],
        )
        sag = factor * larger(abs(load_pair(step, place)[1]), missing * soft)
        store(estimates.neglected, place, (missing, sag))
        most = larger(sag, most)
    return most


@subroutine
def _thermal_bound(
    plan: Elimination,
    estimates: Estimates,
    limits: Limits,
    threshold: np.ndarray,
    sag: Lanes,
    mvar: Lanes,
    x: np.ndarray,
    least: tuple[float, float],
) -> tuple[float, float]:
    for branch in range(len(threshold)):
        flow, loading = load_pair(estimates.after, branch)
        old_flow, old_loading = load_pair(estimates.intact, branch)
        per_rating = max(limits.per_rating[1, branch, 0], limits.per_rating[1, branch, 1])
        if per_rating == 0:
            continue
        near, near_sag = load_pair(estimates.neglected, plan.end_entries[branch, 0])
        far, far_sag = load_pair(estimates.neglected, plan.end_entries[len(threshold) + branch, 0])
        mutual = limits.admittance[branch, 1]
        driven = abs(near_sag - far_sag) * (abs(mutual.real) + abs(mutual.imag))
        # No branch takes more than all there is, however short it is.
        driven = -larger(-driven, mvar * (-1 / FAR_SHARE))
        high = loading * (1.0 + sag + larger(near_sag, far_sag)) + LOADING_SLACK
        high += ERROR_SHARE * abs(loading - old_loading)
        high += (mvar + near + far + driven) * (MVAR_SHARE * math.sqrt(per_rating))
        if not any_above(high, 1.0):
            continue
        doubt, needed = ERROR_SHARE * abs(flow - old_flow), 0.9 * threshold[branch] - 1e-3
        for sign in (-1.0, 1.0):
            heads = False
            for lane in range(LANES):
                heads |= in_lane(high, lane) > 1 and in_lane(doubt + sign * flow, lane) >= 0
            if heads and _steepest(sign * flow, sign * old_flow, spread(0.0), x) >= needed:
                counts = sign * _first_slope(flow) >= threshold[branch]
                counts &= sign * in_lane(flow, FAR if x[FAR] > 0 else START) > 0
                least = _crossing(high - 1.0, loading * (1.0 * counts) - 1.0, x, least)
    return least


@subroutine
def _voltage_bound(
    plan: Elimination,
    estimates: Estimates,
    limits: Limits,
    push: float,
    anywhere: Lanes,
    x: np.ndarray,
    least: tuple[float, float],
) -> tuple[float, float]:
    for place in range(len(plan.node)):
        (soft, old), grow = (
            load_pair(estimates.softness, place),
            load_pair(estimates.change, place)[1],
        )
        node, sag = plan.node[place], anywhere + load_pair(estimates.neglected, place)[1]
        pu, error = old * (1.0 + grow), ERROR_SHARE * abs(grow) + sag + VOLTAGE_SLACK_PU
        floor, ceiling = limits.band[0, node], limits.band[1, node]
        if not any_above(larger(floor - pu, pu - ceiling) + error, 0.0):
            continue
        lowest, highest = load_pair(estimates.mvar_range, place)
        taken = load_pair(estimates.injection, place)[1]
        if not any_above(larger(taken - highest, lowest - taken) * soft + sag, -1e-9):
            continue  # its units hold it
        for sign, edge in ((-1.0, floor), (1.0, ceiling)):
            high = sign * (pu - edge) + error
            outward = _steepest(sign * pu, sign * old, sag, x) if any_above(high, 0.0) else -np.inf
            if outward > (0.5 * push if x[FAR] < 0 else -0.1 * push):
                likely = high - error + (sag * (0.25 - 0.25 * sign))
                if sign * _first_slope(pu) < push:  # then it is not broken at the start
                    likely -= max(in_lane(likely, START), 0.0) if x[FAR] > 0 else 1.0
                least = _crossing(high, likely, x, least)
    return least


@inlined
def _first_slope(values: Lanes) -> float:
    return (in_lane(values, PROBE) - in_lane(values, START)) / PROBE_MW


@subroutine
def _steepest(after: Lanes, intact: Lanes, doubt: Lanes, x: np.ndarray) -> float:
    """The most that a quantity may rise per MW, from the start to any other point."""
    steepest = -np.inf
    for lane in range(1, LANES):
        slope = (in_lane(after, lane) - in_lane(after, START)) / x[lane]
        old = (in_lane(intact, lane) - in_lane(intact, START)) / x[lane]
        vague = abs((in_lane(doubt, lane) - in_lane(doubt, START)) / x[lane])
        steepest = max(steepest, slope + ERROR_SHARE * abs(slope - old) + vague)
    return steepest


@subroutine
def _crossing(
    high: Lanes, likely: Lanes, x: np.ndarray, least: tuple[float, float]
) -> tuple[float, float]:
    """Lowers a bound to where the `high` excess rises through zero, and a rank by the `likely`."""
    first, last = (START, FAR) if x[FAR] > 0 else (FAR, START)
    slope = (in_lane(likely, last) - in_lane(likely, first)) / (x[last] - x[first])
    bound, rank = least[0], min(least[1], x[first] - in_lane(likely, first) / max(slope, 1e-6))
    if in_lane(high, first) > 0:
        return -np.inf, rank
    for half in range(2):
        near, far = (MIDDLE, last) if half else (first, MIDDLE)
        below, above = in_lane(high, near), in_lane(high, far)
        if above > 0:
            # The line between two points lies above a convex curve, and the rest is for kinks.
            return min(bound, x[near] + 0.8 * (x[far] - x[near]) * below / (below - above)), rank
    return bound, rank
