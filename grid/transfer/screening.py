"""Contingency screening: a transfer up to which a branch outage violates no limit.

The intact grid is solved at four points along the transfer, one in each lane. The linear response
to the outage gives each limit's excess and sensitivity at those points. A safety margin is added,
which covers a share of the predicted change, the linear model's mismatch, and the Mvar by which
units would exceed their limits. An outage whose linearisation error is too large gets no bound, and
is searched with the full AC power flow.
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

START, PROBE, MIDDLE, FAR = range(LANES)
SHORTEST_SPAN_MW = 1.0
SHORT_OF_NOSE = 0.97
ERROR_SHARE = 0.25  # A predicted change is taken to be wrong by up to this share.
MVAR_SHARE = 0.5  # This share of the reactive mismatch at a branch is added to its MVA.
FAR_SHARE = 0.05  # This share of the total error is allowed everywhere, besides the local error.
LOADING_ALLOWANCE, VOLTAGE_ALLOWANCE_PU = 2e-3, 1e-4
SLOPE_ALLOWANCE_PU = 1e-6  # per MW; a voltage that seems to improve by less may yet get worse
# The estimate is not trusted above this voltage error, or below this determinant (an islanding).
MOST_VOLTAGE_ERROR_PU, LEAST_DETERMINANT = 0.03, 1e-7
# The weight of the voltage change against the angle change in the outage severity index.
PU_IN_RADIANS = 3.0
# Where voltage collapse ends the transfer, only this share of the usual errors is accepted.
NOSE_SHARE = 0.15


def can_screen(batch: TransferCases) -> bool:
    """The linear response knows nothing of taps, shunts and DC links that move after an outage."""
    return batch.rules.screening and not (batch.steppers or batch.equipment.droop_links)


def screen(
    batch: TransferCases,
    limits: Limits,
    best: np.ndarray,
    pending: np.ndarray,
    transfer: np.ndarray,
    bound: np.ndarray,
    rank: np.ndarray,
    with_bounds: np.ndarray,
) -> None:
    """Bounds and ranks the contingencies of some transfers.

    Args:
        batch: The base cases, their transfers and their contingencies.
        limits: The thermal and voltage limits.
        best: (transfers,) of BRACKET, the lowest limit found so far.
        pending: (transfers, contingencies), true for those that have not been searched.
        transfer: The transfers to screen.
        bound: (transfers, contingencies), updated in place. A contingency allows at least this
            many MW, or else as many as `best` does.
        rank: (transfers, contingencies), set to an estimate of the MW that each allows.
        with_bounds: (transfers,). Where it is false, no bound is computed, and the rank is a quick
            severity index: the change of angle and voltage across the lost branch.
    """
    plan, least = batch.flow.plan, best["low"][transfer]
    # A transfer that is 0 to within the search's tolerance can only be undercut by a negative one.
    least = np.where(least < 2 * TOLERANCE_MW, least.clip(max=0), least)
    at_nose = best["limit"][transfer] == NO_SOLUTION
    far = np.where(least > 0, least.clip(SHORTEST_SPAN_MW), least.clip(max=-SHORTEST_SPAN_MW))
    far[at_nose & (least > 0)] *= SHORT_OF_NOSE
    x = np.column_stack([0 * far, np.full(len(far), PROBE_MW), far / 2, far])
    flows = batch.intact(transfer.repeat(LANES))
    flows.solve(np.arange(x.size), x.ravel())
    cases, estimates, flowgate = flows.cases, new_estimates(plan), best["flowgate"][transfer]
    # The estimate takes a remotely regulated bus as a PV node. Its Mvar come from elsewhere, so
    # any change in them counts as an error.
    for limit in (cases.min_mvar, cases.max_mvar):
        limit[:, limits.remote[:, 1]] = (cases.injection - cases.power)[:, limits.remote[:, 1]].imag
    loss_shares = np.zeros((len(transfer), len(plan.node)))
    if batch.rules.shares_losses and (weights := flows.schedules.pickup.weights[::LANES]).size:
        loss_shares = each_row(batch.equipment.unit_nodes, weights)
        loss_shares /= loss_shares.sum(axis=1, keepdims=True).clip(1e-9)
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
                    voltage_error, mvar = FAR_SHARE * voltage_error, FAR_SHARE * mvar
                likely = high = larger(worst * (1 / MOST_VOLTAGE_ERROR_PU), linearisation_error)
                if at_nose[row]:
                    high *= 1 / NOSE_SHARE
                if at_nose[row] or not located:  # One more unit at a limit may cause collapse.
                    high = larger(beyond_limits * 1e3, high)
                least = _crossing(high - 1.0, 0.2 * likely - 1.0, x[row], (np.inf, np.inf))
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
        driven = abs(near_error - far_error) * (abs(mutual.real) + abs(mutual.imag))
        # However short a branch is, it carries no more than the total reactive mismatch.
        driven = -larger(-driven, mvar * (-1 / FAR_SHARE))
        high = loading * (1.0 + voltage_error + larger(near_error, far_error)) + LOADING_ALLOWANCE
        high += ERROR_SHARE * abs(loading - old_loading)
        high += (mvar + near + far + driven) * (MVAR_SHARE * math.sqrt(per_rating))
        high += losses * load_pair(estimates.loss_shift, branch)[0] * math.sqrt(per_rating)
        if not any_above(high, 1.0):
            continue
        uncertainty, needed = ERROR_SHARE * abs(flow - old_flow), 0.9 * threshold[branch] - 1e-3
        for sign in (-1.0, 1.0):
            heads = False
            for lane in range(LANES):
                heads |= in_lane(high, lane) > 1 and in_lane(uncertainty + sign * flow, lane) >= 0
            if heads and _steepest(sign * flow, sign * old_flow, spread(0.0), x) >= needed:
                counts = sign * _first_slope(flow) >= threshold[branch]
                counts &= sign * in_lane(flow, FAR if x[FAR] > 0 else START) > 0
                least = _crossing(high - 1.0, loading * (1.0 * counts) - 1.0, x, least)
    return least


@subroutine
def _voltage_bound(
    plan: Elimination,
    estimates: OutageEstimates,
    limits: Limits,
    band: np.ndarray,
    least_change: float,
    anywhere: Lanes,
    x: np.ndarray,
    least: tuple[float, float],
) -> tuple[float, float]:
    for place in range(len(plan.node)):
        (pu_per_mvar, old), dv = (
            load_pair(estimates.dv_dq, place),
            load_pair(estimates.change, place)[1],
        )
        node, voltage_error = plan.node[place], anywhere + load_pair(estimates.neglected, place)[1]
        pu, error = old * (1.0 + dv), ERROR_SHARE * abs(dv) + voltage_error + VOLTAGE_ALLOWANCE_PU
        floor, ceiling = band[0, node], band[1, node]
        if not any_above(larger(floor - pu, pu - ceiling) + error, 0.0):
            continue
        lowest, highest = load_pair(estimates.mvar_range, place)
        taken = load_pair(estimates.injection, place)[1]
        if not any_above(
            larger(taken - highest, lowest - taken) * pu_per_mvar + voltage_error, -1e-9
        ):
            continue  # The node's units have the reserve to hold its voltage.
        for sign, edge in ((-1.0, floor), (1.0, ceiling)):
            high = sign * (pu - edge) + error
            outward = (
                _steepest(sign * pu, sign * old, voltage_error, x)
                if any_above(high, 0.0)
                else -np.inf
            )
            if outward > (0.5 * least_change if x[FAR] < 0 else -SLOPE_ALLOWANCE_PU):
                is_far_out = in_lane(high - 2.0 * error, START) > limits.further_pu
                drifts = max(outward / least_change, outward * x[FAR] / limits.further_pu) > 0.5
                if is_far_out and not drifts:
                    continue  # It does not count, and it does not get much further out.
                likely = high - error + (voltage_error * (0.25 - 0.25 * sign))
                if sign * _first_slope(pu) < least_change:  # It does not count at the start.
                    likely -= max(in_lane(likely, START), 0.0) if x[FAR] > 0 else 1.0
                least = _crossing(high, likely, x, least)
    return least


@inlined
def _first_slope(values: Lanes) -> float:
    return (in_lane(values, PROBE) - in_lane(values, START)) / PROBE_MW


@subroutine
def _steepest(after: Lanes, intact: Lanes, uncertainty: Lanes, x: np.ndarray) -> float:
    """Returns an upper bound on a quantity's rise per MW, from the start to any other point."""
    steepest = -np.inf
    for lane in range(1, LANES):
        slope = (in_lane(after, lane) - in_lane(after, START)) / x[lane]
        old = (in_lane(intact, lane) - in_lane(intact, START)) / x[lane]
        slope_error = abs((in_lane(uncertainty, lane) - in_lane(uncertainty, START)) / x[lane])
        steepest = max(steepest, slope + ERROR_SHARE * abs(slope - old) + slope_error)
    return steepest


@subroutine
def _crossing(
    high: Lanes, likely: Lanes, x: np.ndarray, least: tuple[float, float]
) -> tuple[float, float]:
    """Lowers the bound and the rank in `least` for one limit.

    `high` is an upper bound on the limit's excess at the points `x`, and gives the bound where it
    crosses zero. `likely` is the best estimate of the excess, and gives the rank.
    """
    first, last = (START, FAR) if x[FAR] > 0 else (FAR, START)
    slope = (in_lane(likely, last) - in_lane(likely, first)) / (x[last] - x[first])
    bound, rank = least[0], min(least[1], x[first] - in_lane(likely, first) / max(slope, 1e-6))
    if in_lane(high, first) > 0:
        return -np.inf, rank
    for half in range(2):
        near, far = (MIDDLE, last) if half else (first, MIDDLE)
        below, above = in_lane(high, near), in_lane(high, far)
        if above > 0:
            # A chord lies above a convex curve. The factor of 0.8 allows for kinks in it.
            return min(bound, x[near] + 0.8 * (x[far] - x[near]) * below / (below - above)), rank
    return bound, rank
