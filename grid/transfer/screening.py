"""For each lost branch, a transfer up to which it breaks no limit, without solving for it.

The intact grid is solved at four points of the transfer, one in each lane. From the linear
response to the loss come each limit's excess and sensitivity there. To these are added a share of
their change, and the effect of what the linear model leaves out: its own mismatch, and the Mvar
that units do not have. A loss that strains the model gets no bound, and is searched.
"""

import math

import numpy as np

from ..power_flow.cases import Cases
from ..power_flow.compiling import inlined, kernel, subroutine
from ..power_flow.elimination import Elimination
from ..power_flow.lanes import LANES, Lanes, any_above, in_lane, larger, load_pair, spread
from ..power_flow.newton import Workspace
from ..power_flow.outage_response import compensate, respond
from .limits import PROBE_MW, Limits, least_push
from .outage_estimate import Estimates, estimate_after, load_intact, new_estimates, place_sag
from .outages import TransferCases
from .search import NO_SOLUTION

START, PROBE, MIDDLE, FAR = range(LANES)
SHORTEST_SPAN_MW = 1.0
SHORT_OF_NOSE = 0.97
ERROR_SHARE = 0.25  # of a predicted change
MVAR_SHARE = 0.5  # of neglected Mvar on a branch, which add to its MVA
FAR_SHARE = 0.05  # of all that is neglected, which may show anywhere even once it has been placed
LOADING_SLACK, VOLTAGE_SLACK_PU = 2e-3, 1e-4
MOST_SAG_PU, LEAST_DETERMINANT = 0.03, 1e-7  # the model is trusted up to these
PU_IN_RADIANS = 3.0  # in how hard a loss strikes
NOSE_SHARE = 0.15  # of that trust, where collapse ends the transfer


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
    as much as `best` does, and `rank` is a guess at what it allows. Without `closely`
    (transfers,) there is no bound, and a quick rank, by how far the branch's ends move apart.
    """
    plan, least = batch.flow.plan, best["low"][transfer]
    at_nose = best["limit"][transfer] == NO_SOLUTION
    far = np.where(least > 0, least.clip(SHORTEST_SPAN_MW), least.clip(max=-SHORTEST_SPAN_MW))
    far[at_nose & (least > 0)] *= SHORT_OF_NOSE
    x = np.column_stack([0 * far, np.full(len(far), PROBE_MW), far / 2, far])
    cases, schedules = batch.intact(transfer.repeat(LANES))
    batch.solve(cases, schedules, np.arange(x.size), x.ravel())

    estimates = new_estimates(plan)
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
        load_intact(plan, work, estimates, limits, cases, LANES * row)
        threshold, push = limits.threshold[flowgate[row]], least_push(sink_mw[row])
        for column in range(lost.shape[1]):
            branch = lost[row, column]
            if branch < 0 or not on[branch]:
                continue
            w_from, w_to, determinant, across = compensate(plan, work, estimates.inverse, branch)
            if not closely[row]:
                shock = abs(across[0]) + PU_IN_RADIANS * abs(across[1])
                found[1, row, column] = -max(in_lane(shock, START), in_lane(shock, FAR))
                continue
            respond(plan, work, branch, w_from, w_to)
            determinant = abs(determinant)
            sag, mvar, short, strain = estimate_after(plan, work, estimates, limits, on, branch)
            strain = larger(LEAST_DETERMINANT / determinant, strain)
            if not math.isfinite(in_lane(sag, START) + in_lane(sag, MIDDLE) + in_lane(sag, FAR)):
                continue
            # First as if all that is neglected were everywhere, which is quick and often enough.
            worst = sag
            for placed in range(2):
                if placed:
                    worst = place_sag(plan, work, estimates, mvar, determinant)
                    sag, mvar = FAR_SHARE * sag, FAR_SHARE * mvar
                likely = high = larger(worst * (1 / MOST_SAG_PU), strain)
                if at_nose[row]:
                    high *= 1 / NOSE_SHARE
                if at_nose[row] or not placed:  # one more unit at its limit may be the collapse
                    high = larger(short * 1e3, high)
                least = _crossing(high - 1.0, 0.2 * likely - 1.0, x[row], (np.inf, np.inf))
                least = _thermal_bound(plan, estimates, limits, threshold, sag, mvar, x[row], least)
                if placed or least[0] == np.inf:
                    least = _voltage_bound(plan, estimates, limits, push, sag, x[row], least)
                if least[0] == np.inf:
                    break
            found[0, row, column], found[1, row, column] = least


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
