"""Contingency screening: finds a transfer up to which a branch outage violates no limit.

The intact grid is solved at four points along the transfer, one in each SIMD lane. The linear
response to the outage gives each limit's excess and sensitivity at those points. A safety margin is
added to the excess. It covers a fraction of the predicted change, the linear model's power
mismatch, and the Mvar by which units would exceed their limits. An outage whose linearisation error
is too large gets no bound, and is searched with the full AC power flow.

For example, let the lowest limit so far be 400 MW. After an outage, a line's loading with its
safety margin is 80% at 0 MW, 95% at 200 MW and 110% at 400 MW. The chord crosses 100% at 267 MW.
Going only 0.8 of the way from 200 MW gives the bound of 253 MW, so this outage is searched unless
another one first lowers the limit below that. Had the line stayed under 100%, it would be skipped.

The safety margin is an engineering judgement and not a proven bound. If it is too small, the TTC
comes out too high. The tests compare screened and unscreened TTCs, which must be equal.
"""

import math

import numpy as np

from ..model.bus_branch import each_row
from ..power_flow.cases import PowerFlowCases
from ..power_flow.compiling import inlined, kernel, subroutine
from ..power_flow.elimination import Elimination
from ..power_flow.lanes import LANES, Lanes, any_above, in_lane, larger, load_pair, spread
from ..power_flow.newton import Workspace
from ..power_flow.outage_response import compensate, respond
from .limits import PROBE_MW, Limits
from .outage_estimate import (
    OutageEstimates,
    estimate_after,
    load_intact,
    locate_voltage_error,
    new_estimates,
    shift_losses,
)
from .outages import TransferCases
from .search import NO_SOLUTION, TOLERANCE_MW

# The four points: no transfer, PROBE_MW, halfway to the lowest limit so far, and that limit.
START, PROBE, MIDDLE, FAR = range(LANES)
# All of the following values are judgements.
SHORTEST_SPAN_MW = 1.0  # the smallest distance from START to FAR
SHORT_OF_NOSE = 0.97  # If the limit is the nose of the PV curve, FAR lies at this fraction of it.
ERROR_SHARE = 0.25  # A predicted change is assumed to be wrong by up to this fraction.
MVAR_SHARE = 0.5  # This fraction of the reactive mismatch near a branch is added to its MVA.
# This fraction of the total error is assumed at every node, besides the local error.
GLOBAL_ERROR_SHARE = 0.05
# These fixed margins are added to every loading (as a fraction of the rating) and every voltage.
LOADING_ALLOWANCE, VOLTAGE_ALLOWANCE_PU = 2e-3, 1e-4
# pu per MW. A voltage that is predicted to improve by less than this may in fact get worse.
SLOPE_ALLOWANCE_PU = 1e-6
# The estimate is not trusted above this voltage error, or below this determinant. A determinant
# near zero means that the outage splits the grid.
MOST_VOLTAGE_ERROR_PU, LEAST_DETERMINANT = 0.03, 1e-7
# The weight of the voltage change against the angle change in the outage severity index.
PU_IN_RADIANS = 3.0
# Where voltage collapse ends the transfer, the accepted errors are reduced to this fraction.
NOSE_SHARE = 0.15


def can_screen(batch: TransferCases) -> bool:
    """Returns whether the contingencies of this batch may be screened.

    The linear response does not model taps, shunts or HVDC droop that act after an outage.
    """
    return batch.rules.screening and not (batch.steppers or batch.equipment.droop_links)


def screen_contingencies(
    batch: TransferCases,
    limits: Limits,
    best: np.ndarray,
    pending: np.ndarray,
    transfer: np.ndarray,
    bound: np.ndarray,
    rank: np.ndarray,
    with_bounds: np.ndarray,
) -> None:
    """Computes a lower bound and a rank for the pending contingencies of some transfers.

    Args:
        batch: The base cases, their transfers and their contingencies.
        limits: The thermal and voltage limits.
        best: (transfers,) of BRACKET, the lowest limit found so far.
        pending: (transfers, contingencies), true for those that have not been searched.
        transfer: The transfers to screen.
        bound: (transfers, contingencies), updated in place. Each contingency allows at least this
            many MW of transfer, or at least as many as `best` does.
        rank: (transfers, contingencies), set to an estimate of the MW that each allows.
        with_bounds: (transfers,). Where it is false, no bound is computed, and the rank is a quick
            severity index: minus the change in angle and voltage across the lost branch.
    """
    plan, least = batch.flow.plan, best["low"][transfer]
    # If the limit is already 0 to within the search's tolerance, only a negative one can lower it.
    least = np.where(least < 2 * TOLERANCE_MW, least.clip(max=0), least)
    at_nose = best["limit"][transfer] == NO_SOLUTION
    far = np.where(least > 0, least.clip(SHORTEST_SPAN_MW), least.clip(max=-SHORTEST_SPAN_MW))
    far[at_nose & (least > 0)] *= SHORT_OF_NOSE
    x = np.column_stack([0 * far, np.full(len(far), PROBE_MW), far / 2, far])
    flows = batch.intact(transfer.repeat(LANES))
    flows.solve(np.arange(x.size), x.ravel())
    cases, estimates, flowgate = flows.cases, new_estimates(plan), best["flowgate"][transfer]
    # The estimate models a remotely regulated bus as a PV node. Its Mvar really come from another
    # node, so any change in them is counted as an error.
    for limit in (cases.min_mvar, cases.max_mvar):
        limit[:, limits.remote[:, 1]] = (cases.injection - cases.power)[:, limits.remote[:, 1]].imag
    loss_shares = np.zeros((len(transfer), len(plan.node)))
    if batch.rules.shares_losses and (weights := flows.schedules.pickup.weights[::LANES]).size:
        loss_shares = each_row(batch.equipment.unit_nodes, weights)
        loss_shares /= loss_shares.sum(axis=1, keepdims=True).clip(1e-9)
    lost = np.where(pending[transfer], batch.outages.single_branch[flowgate], -1)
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
        batch.transfers.least_pu_per_mw[transfer],
        loss_shares,
        at_nose,
        with_bounds[transfer],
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
    estimates: OutageEstimates,
    limits: Limits,
    cases: PowerFlowCases,
    x: np.ndarray,
    flowgate: np.ndarray,
    least_pu_per_mw: np.ndarray,
    loss_shares: np.ndarray,
    at_nose: np.ndarray,
    with_bounds: np.ndarray,
    lost: np.ndarray,
    found: np.ndarray,
) -> None:
    """Sets `found` (2, transfers, contingencies) to each `lost` branch's bound and rank."""
    for row in range(len(x)):
        on = cases.branch_on[LANES * row]
        load_intact(plan, work, estimates, limits, cases, LANES * row)
        shift_losses(plan, work, estimates, limits, loss_shares[row])
        threshold, band = limits.threshold[flowgate[row]], limits.band[flowgate[row], 1]
        for column in range(lost.shape[1]):
            branch = lost[row, column]
            if branch < 0 or not on[branch]:
                continue
            w_from, w_to, determinant, across = compensate(plan, work, estimates.inverse, branch)
            if not with_bounds[row]:
                severity = abs(across[0]) + PU_IN_RADIANS * abs(across[1])
                found[1, row, column] = -max(in_lane(severity, START), in_lane(severity, FAR))
                continue
            respond(plan, work, branch, w_from, w_to)
            determinant = abs(determinant)
            voltage_error, mvar, beyond_limits, linearisation_error, losses = estimate_after(
                plan, work, estimates, limits, on, branch
            )
            linearisation_error = larger(LEAST_DETERMINANT / determinant, linearisation_error)
            if not math.isfinite(
                in_lane(voltage_error, START)
                + in_lane(voltage_error, MIDDLE)
                + in_lane(voltage_error, FAR)
            ):
                continue
            # The first pass assumes the total error at every node, which is quick and often clears
            # the outage. The second pass finds where the error lies.
            worst = voltage_error
            for located in range(2):
                if located:
                    worst = locate_voltage_error(plan, work, estimates, mvar, determinant)
                    voltage_error, mvar = (
                        GLOBAL_ERROR_SHARE * voltage_error,
                        GLOBAL_ERROR_SHARE * mvar,
                    )
                # The estimate's error is treated as one more limit, which is reached where `upper`
                # is 1. For the rank, it is taken to be reached at five times that error.
                expected = upper = larger(worst * (1 / MOST_VOLTAGE_ERROR_PU), linearisation_error)
                if at_nose[row]:
                    upper *= 1 / NOSE_SHARE
                if at_nose[row] or not located:  # One more unit at a limit may cause collapse.
                    upper = larger(beyond_limits * 1e3, upper)
                least = _zero_crossing(upper - 1.0, 0.2 * expected - 1.0, x[row], (np.inf, np.inf))
                least = _thermal_bound(
                    plan, estimates, limits, threshold, voltage_error, mvar, losses, x[row], least
                )
                if located or least[0] == np.inf:
                    least = _voltage_bound(
                        plan,
                        estimates,
                        limits,
                        band,
                        least_pu_per_mw[row],
                        voltage_error,
                        x[row],
                        least,
                    )
                if least[0] == np.inf:
                    break
            found[0, row, column], found[1, row, column] = least


@subroutine
def _thermal_bound(
    plan: Elimination,
    estimates: OutageEstimates,
    limits: Limits,
    threshold: np.ndarray,
    voltage_error: Lanes,
    mvar: Lanes,
    losses: Lanes,
    x: np.ndarray,
    least: tuple[float, float],
) -> tuple[float, float]:
    """Lowers the (bound, rank) in `least` for each branch that the outage may overload.

    `voltage_error` (pu) and `mvar` are the errors assumed at every node, and `losses` is the change
    in losses in MW. The upper bound on a loading is the sum of:

    - the estimated loading, raised in proportion to the voltage error, plus LOADING_ALLOWANCE;
    - ERROR_SHARE of the change in loading that the outage causes;
    - MVAR_SHARE of `mvar`, of the mismatch at both ends, and of the Mvar that their voltage errors
      drive through the branch, divided by the rating;
    - the flow that sharing the change in losses causes, divided by the rating.
    """
    for branch in range(len(threshold)):
        flow, loading = load_pair(estimates.after, branch)
        old_flow, old_loading = load_pair(estimates.intact, branch)
        per_rating = max(limits.per_rating[1, branch, 0], limits.per_rating[1, branch, 1])
        if per_rating == 0 or threshold[branch] == np.inf:
            continue
        near, near_error = load_pair(estimates.neglected, plan.end_entries[branch, 0])
        far, far_error = load_pair(
            estimates.neglected, plan.end_entries[len(threshold) + branch, 0]
        )
        mutual = limits.admittance[branch, 1]
        driven_mvar = abs(near_error - far_error) * (abs(mutual.real) + abs(mutual.imag))
        # However low its impedance, a branch carries no more than the total reactive mismatch.
        driven_mvar = -larger(-driven_mvar, mvar * (-1 / GLOBAL_ERROR_SHARE))
        upper = loading * (1.0 + voltage_error + larger(near_error, far_error)) + LOADING_ALLOWANCE
        upper += ERROR_SHARE * abs(loading - old_loading)
        upper += (mvar + near + far + driven_mvar) * (MVAR_SHARE * math.sqrt(per_rating))
        upper += losses * load_pair(estimates.loss_shift, branch)[0] * math.sqrt(per_rating)
        if not any_above(upper, 1.0):
            continue
        # The branch matters only if it may be overloaded in a direction in which the transfer may
        # load it enough to count. The threshold is lowered a little for safety.
        uncertainty, least_slope = (
            ERROR_SHARE * abs(flow - old_flow),
            0.9 * threshold[branch] - 1e-3,
        )
        for sign in (-1.0, 1.0):
            may_overload = False
            for lane in range(LANES):
                may_overload |= (
                    in_lane(upper, lane) > 1 and in_lane(uncertainty + sign * flow, lane) >= 0
                )
            if (
                may_overload
                and _largest_slope(sign * flow, sign * old_flow, spread(0.0), x) >= least_slope
            ):
                counts = sign * _first_slope(flow) >= threshold[branch]
                counts &= sign * in_lane(flow, FAR if x[FAR] > 0 else START) > 0
                least = _zero_crossing(upper - 1.0, loading * (1.0 * counts) - 1.0, x, least)
    return least


@subroutine
def _voltage_bound(
    plan: Elimination,
    estimates: OutageEstimates,
    limits: Limits,
    band: np.ndarray,
    least_change: float,
    global_error: Lanes,
    x: np.ndarray,
    least: tuple[float, float],
) -> tuple[float, float]:
    """Lowers the (bound, rank) in `least` for each bus that may leave its band after the outage.

    `least_change` is the sensitivity from which a bus that starts outside its band counts, in pu
    per MW. `global_error` is the voltage error in pu that is assumed at every node.
    """
    for place in range(len(plan.node)):
        (pu_per_mvar, old), dv = (
            load_pair(estimates.dv_dq, place),
            load_pair(estimates.change, place)[1],
        )
        node, voltage_error = (
            plan.node[place],
            global_error + load_pair(estimates.neglected, place)[1],
        )
        pu, error = old * (1.0 + dv), ERROR_SHARE * abs(dv) + voltage_error + VOLTAGE_ALLOWANCE_PU
        floor, ceiling = band[0, node], band[1, node]
        if not any_above(larger(floor - pu, pu - ceiling) + error, 0.0):
            continue
        lowest, highest = load_pair(estimates.mvar_range, place)
        branch_mvar = load_pair(estimates.injection, place)[1]
        if not any_above(
            larger(branch_mvar - highest, lowest - branch_mvar) * pu_per_mvar + voltage_error, -1e-9
        ):
            continue  # The node's units have enough reserve to hold its voltage.
        for sign, edge in ((-1.0, floor), (1.0, ceiling)):
            upper = sign * (pu - edge) + error
            outward = (
                _largest_slope(sign * pu, sign * old, voltage_error, x)
                if any_above(upper, 0.0)
                else -np.inf
            )
            # A bus matters only if the transfer may move it outward. In a reverse transfer, it must
            # also be sensitive enough to count. The thresholds are halved for safety.
            if outward > (0.5 * least_change if x[FAR] < 0 else -SLOPE_ALLOWANCE_PU):
                is_far_out = in_lane(upper - 2.0 * error, START) > limits.further_pu
                may_worsen = max(outward / least_change, outward * x[FAR] / limits.further_pu) > 0.5
                if is_far_out and not may_worsen:
                    continue  # The bus does not count, and does not move much further out.
                # For the rank only. Half of the voltage error is expected as a further voltage
                # drop.
                expected = upper - error + (voltage_error * (0.25 - 0.25 * sign))
                if sign * _first_slope(pu) < least_change:  # It does not count at the start.
                    expected -= max(in_lane(expected, START), 0.0) if x[FAR] > 0 else 1.0
                least = _zero_crossing(upper, expected, x, least)
    return least


@inlined
def _first_slope(values: Lanes) -> float:
    return (in_lane(values, PROBE) - in_lane(values, START)) / PROBE_MW


@subroutine
def _largest_slope(after: Lanes, intact: Lanes, uncertainty: Lanes, x: np.ndarray) -> float:
    """Returns an upper bound on a quantity's rise per MW, from the start to any other point."""
    steepest = -np.inf
    for lane in range(1, LANES):
        slope = (in_lane(after, lane) - in_lane(after, START)) / x[lane]
        old = (in_lane(intact, lane) - in_lane(intact, START)) / x[lane]
        slope_error = abs((in_lane(uncertainty, lane) - in_lane(uncertainty, START)) / x[lane])
        steepest = max(steepest, slope + ERROR_SHARE * abs(slope - old) + slope_error)
    return steepest


@subroutine
def _zero_crossing(
    upper: Lanes, expected: Lanes, x: np.ndarray, least: tuple[float, float]
) -> tuple[float, float]:
    """Lowers the (bound, rank) in `least` for one limit, both in MW of transfer.

    `upper` is an upper bound on the limit's excess at the points `x`. The bound is the transfer at
    which it crosses zero. `expected` is the best estimate of the excess, and its zero crossing
    gives the rank.
    """
    first, last = (START, FAR) if x[FAR] > 0 else (FAR, START)
    slope = (in_lane(expected, last) - in_lane(expected, first)) / (x[last] - x[first])
    bound, rank = least[0], min(least[1], x[first] - in_lane(expected, first) / max(slope, 1e-6))
    if in_lane(upper, first) > 0:
        return -np.inf, rank
    for half in range(2):
        near, far = (MIDDLE, last) if half else (first, MIDDLE)
        below, above = in_lane(upper, near), in_lane(upper, far)
        if above > 0:
            # A chord lies above a convex curve, so it crosses zero first. The factor of 0.8 is a
            # margin for kinks in the curve.
            return min(bound, x[near] + 0.8 * (x[far] - x[near]) * below / (below - above)), rank
    return bound, rank
