"""A linear estimate of the grid after the outage of a branch, and of that estimate's error.

This serves `screening.py`. Each SIMD lane holds one point along a transfer. The linear model has
two sources of error: it leaves a power mismatch, and it ignores reactive limits. Both are expressed
as a reactive mismatch at each node, and then converted to the voltage error that this mismatch
causes.

The reactive mismatch is the Mvar by which a node, at the estimated voltages, falls outside what it
can supply. A PQ node can supply only its scheduled Mvar, and a PV node anything within its reactive
range. For example, a unit with 20 Mvar of reserve that would need 30 Mvar more has a mismatch of 10
Mvar. With a dV/dQ of 0.0005 pu per Mvar, that is a voltage error of 0.005 pu.
"""

import math
from typing import NamedTuple

import numpy as np

from ..power_flow.cases import DROPPED, PowerFlowCases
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
    restore_admittances,
    stepped_voltage,
    substitute_back,
    substitute_forward,
)
from ..power_flow.outage_response import invert_on_pattern
from .limits import Limits

# The safety factors and bounds below are engineering judgements, and not proven bounds. The tests
# compare screened and unscreened TTCs, which must be equal.
VOLTAGE_ERROR_FACTOR = 2.0  # A safety factor on the estimated voltage error.
# A PV node is modelled as a PQ node with a voltage controller of this gain K, which is far above
# any admittance. The node's entry of the inverse Jacobian is then z = 1 / (K + dQ/dV). So the same
# factors also give the dV/dQ without the controller, as 1 / (1/z − K).
CONTROLLER_MVAR_PER_PU = 1e11
LOSS_FACTOR = 2.0  # A safety factor on the flows that sharing the change in losses causes.
CASCADE_FACTOR = 3.0  # A safety factor on the Mvar that a unit takes over from others.
# The linear model is trusted up to this voltage change, and up to this error in the angles.
MOST_CHANGE_PU, MOST_NEGLECTED_RADIANS = 0.06, 0.03


class OutageEstimates(NamedTuple):
    """Lane arrays with two values for each branch or node. Nodes are in elimination order."""

    inverse: np.ndarray  # the 2x2 blocks of the inverse Jacobian, on the pattern of its factors
    intact: np.ndarray  # (branches): MW at the from-end, and loading
    after: np.ndarray  # (branches): the same after the outage
    # (branches): an upper bound on the MW flow per MW of losses that the units share
    loss_shift: np.ndarray
    voltage: np.ndarray  # (nodes): the real and imaginary parts after the outage
    injection: np.ndarray  # (nodes): the MW and Mvar that enter the branches
    mvar_range: np.ndarray  # (nodes): the least and most Mvar that the node can supply at this |V|
    # Two values for each node: dV/dQ in pu per Mvar, which applies once the node is outside
    # `mvar_range`, and its voltage magnitude before the outage.
    dv_dq: np.ndarray
    mw: np.ndarray  # (nodes): the intact MW injection, and d(angle)/dP in radians per MW
    # (nodes): the reactive mismatch in Mvar, and the voltage error that it causes in pu
    neglected: np.ndarray
    change: np.ndarray  # (nodes): the change of the angle and of log |V|
    # Two values for each node. The first is 1 at a PV node and otherwise 0. The second is the ratio
    # of dV/dQ without the node's controller to that with it, or 1 where no reactive limit applies.
    # Mvar that are multiplied by it move the voltage as if the node had switched to PQ.
    hold: np.ndarray


def new_estimates(plan: Elimination) -> OutageEstimates:
    nodes, branches = len(plan.node), len(plan.end_entries) // 2
    inverse = lane_array(nodes + 2 * len(plan.later), 4)
    return OutageEstimates(
        inverse, *(lane_array(count, 2) for count in [branches] * 3 + [nodes] * 8)
    )


@subroutine
def load_intact(
    plan: Elimination,
    work: Workspace,
    estimates: OutageEstimates,
    limits: Limits,
    cases: PowerFlowCases,
    row: int,
) -> None:
    """Loads LANES solved intact cases, from `row` on, and prepares them for outage estimates.

    It factorises their Jacobians, and fills in the inverse, the intact flows and the reactive
    reserves.
    """
    on = cases.branch_on[row]
    for lane in range(LANES):
        load_case(plan, work, cases, row + lane, lane)
    linearise(plan, work)
    for place in range(len(plan.node)):
        for lane in range(LANES):
            # This is 1 at a PV node, whose angle is unknown but whose magnitude is not.
            held = work.free[place, 0, lane] - work.free[place, 1, lane]
            estimates.hold[place, 0, lane] = held
            work.free[place, 1, lane] += held
            work.jacobian[place, 3, lane] += held * CONTROLLER_MVAR_PER_PU
    factorise(plan, work)
    for lane in range(LANES):
        restore_admittances(plan, work, cases, row + lane, lane)
    invert_on_pattern(plan, work, estimates.inverse)
    _flows(plan, limits, work.voltage, on, np.int64(-1), estimates.intact, estimates.injection)
    _reserves(plan, work, estimates, limits, cases, row)


@subroutine
def shift_losses(
    plan: Elimination,
    work: Workspace,
    estimates: OutageEstimates,
    limits: Limits,
    shares: np.ndarray,
) -> None:
    """Computes `loss_shift`, given the fraction of the losses that each node supplies."""
    zero, branches = spread(0.0), len(estimates.loss_shift)
    for place in range(len(plan.node)):
        store(work.step, place, (spread(shares[plan.node[place]]), zero))
    for pivot in range(len(plan.node)):
        substitute_forward(plan, work, work.step, pivot)
    substitute_back(plan, work)
    for branch in range(branches):
        near = load_pair(work.step, plan.end_entries[branch, 0])[0]
        far = load_pair(work.step, plan.end_entries[branches + branch, 0])[0]
        shift = abs(near - far) * (LOSS_FACTOR * abs(limits.admittance[branch, 1]))
        store(estimates.loss_shift, branch, (shift, zero))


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
    """Computes each branch's MW and emergency loading, and each node's power into branches."""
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
        mw, from_mva2 = _add_end(injection, i, near, cos, sin, y[0], y[1])
        to_mva2 = _add_end(injection, j, far, cos, -sin, y[2], y[3])[1]
        if limits.by_current[branch, 0]:
            from_mva2 /= larger(near, 1e-9)
        if limits.by_current[branch, 1]:
            to_mva2 /= larger(far, 1e-9)
        loading = math.sqrt(
            larger(from_mva2 * per_rating[branch, 0], to_mva2 * per_rating[branch, 1])
        )
        store(flows, branch, (mw, loading))


@inlined
def _add_end(
    injection: np.ndarray,
    place: int,
    square: Lanes,
    cos: Lanes,
    sin: Lanes,
    y_self: complex,
    y_mutual: complex,
) -> tuple[Lanes, Lanes]:
    """Adds a branch end's power to its node's injection, and returns its MW and MVA²."""
    p = square * y_self.real + cos * y_mutual.real + sin * y_mutual.imag
    q = sin * y_mutual.real - cos * y_mutual.imag - square * y_self.imag
    total_p, total_q = load_pair(injection, place)
    store(injection, place, (total_p + p, total_q + q))
    return p, p * p + q * q


@subroutine
def _reserves(
    plan: Elimination,
    work: Workspace,
    estimates: OutageEstimates,
    limits: Limits,
    cases: PowerFlowCases,
    row: int,
) -> None:
    """Stores each node's reactive reserve and sensitivities in the intact grid."""
    inverse, dv_dq, mvar_range = estimates.inverse, estimates.dv_dq, estimates.mvar_range
    for place in range(len(plan.node)):
        node, per_mw = plan.node[place], abs(load_block(inverse, place)[0])
        store(estimates.mw, place, (load_pair(estimates.injection, place)[0], per_mw))
        for lane in range(LANES):
            case = row + lane
            held, pu_per_mvar = estimates.hold[place, 0, lane], abs(inverse[place, 3, lane])
            # The reserve is 0 at a PQ node, and unlimited at a slack or without reactive limits.
            down = up = 1e9 if held or not work.free[place, 1, lane] else 0.0
            estimates.hold[place, 1, lane] = 1.0
            if held and limits.pu_per_mvar[node] < np.inf:
                uncontrolled = 1 / max(1 / pu_per_mvar - CONTROLLER_MVAR_PER_PU, 1e-3)
                estimates.hold[place, 1, lane], pu_per_mvar = (
                    uncontrolled / pu_per_mvar,
                    uncontrolled,
                )
                mvar = cases.injection[case, node].imag - cases.power[case, node].imag
                down, up = mvar - cases.min_mvar[case, node], cases.max_mvar[case, node] - mvar
            branch_mvar = estimates.injection[place, 1, lane]
            mvar_range[place, 0, lane], mvar_range[place, 1, lane] = (
                branch_mvar - down,
                branch_mvar + up,
            )
            dv_dq[place, 0, lane] = pu_per_mvar
            dv_dq[place, 1, lane] = abs(cases.voltage[case, node])
            if cases.role[case, node] == DROPPED:
                dv_dq[place, 1, lane] = np.nan  # NaN violates no voltage limit.


@subroutine
def estimate_after(
    plan: Elimination,
    work: Workspace,
    estimates: OutageEstimates,
    limits: Limits,
    on: np.ndarray,
    lost: int,
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Estimates the state after an outage, from the step that `respond` left in `work`.

    Returns:
        Five values. (1) The voltage error in pu and (2) the reactive mismatch in Mvar, each summed
        over all nodes. (3) The part of that mismatch by which units exceed their reactive limits.
        (4) The linearisation error, scaled so that the estimate is not trusted above 1. (5) The
        absolute change in losses, in MW.
    """
    change = voltage_error = mvar = beyond_limits = radians = losses = spread(0.0)
    for place in range(len(plan.node)):
        (e, f), (d_angle, dv) = load_pair(work.voltage, place), load_pair(work.step, place)
        store(estimates.voltage, place, stepped_voltage(e, f, d_angle, dv))
        store(estimates.change, place, (d_angle, dv))
        change = larger(abs(dv), change)
    _flows(plan, limits, estimates.voltage, on, lost, estimates.after, estimates.injection)
    for place in range(len(plan.node)):
        least, most = load_pair(estimates.mvar_range, place)
        (pu_per_mvar, pu), dv = load_pair(estimates.dv_dq, place), load_pair(work.step, place)[1]
        (mw, branch_mvar), (old_mw, per_mw) = (
            load_pair(estimates.injection, place),
            load_pair(estimates.mw, place),
        )
        radians, losses = radians + abs(mw - old_mw) * per_mw, losses + (mw - old_mw)
        # A shunt's Mvar rise with |V|², by the fraction (1 + dv)² − 1.
        branch_mvar -= plan.shunt_mvar[place] * larger(pu * pu, 0.0) * dv * (2.0 + dv)
        mismatch = larger(0.0, larger(branch_mvar - most, least - branch_mvar))
        store(estimates.neglected, place, (mismatch, spread(0.0)))
        voltage_error, mvar = voltage_error + mismatch * pu_per_mvar, mvar + mismatch
        beyond_limits += mismatch * load_pair(estimates.hold, place)[0]
    # A mismatch at a remotely regulated bus also appears at the node that regulates it.
    for pair in range(len(limits.remote)):
        place, regulated = plan.place[limits.remote[pair, 0]], plan.place[limits.remote[pair, 1]]
        mismatch, local_mismatch = (
            load_pair(estimates.neglected, regulated)[0],
            load_pair(estimates.neglected, place)[0],
        )
        store(estimates.neglected, place, (local_mismatch + mismatch, spread(0.0)))
        voltage_error += mismatch * load_pair(estimates.dv_dq, place)[0]
        mvar += mismatch
    linearisation_error = larger(
        change * (1 / MOST_CHANGE_PU), radians * (1 / MOST_NEGLECTED_RADIANS)
    )
    return (
        voltage_error * VOLTAGE_ERROR_FACTOR,
        mvar,
        beyond_limits,
        linearisation_error,
        abs(losses),
    )


@subroutine
def locate_voltage_error(
    plan: Elimination, work: Workspace, estimates: OutageEstimates, mvar: Lanes, determinant: Lanes
) -> Lanes:
    """Computes the voltage error in pu that the reactive mismatch causes at each node.

    A first solve gives the voltage changes that the mismatch causes, and so the extra Mvar that
    each PV node needs to hold its voltage. Part of that may exceed its reserve. A second solve adds
    this shortfall to the mismatch. The factors 1.25 and 0.3 and the fourth root below are
    judgements.

    It stores the errors in `estimates.neglected`, and returns the largest. `mvar` is the total
    mismatch, and `determinant` comes from `compensate`.
    """
    neglected, total_shortfall = estimates.neglected, spread(0.0)
    _solve_mismatch(plan, work, estimates, total_shortfall)
    for place in range(len(plan.node)):
        mismatch, pu_per_mvar = load_pair(neglected, place)[0], load_pair(estimates.dv_dq, place)[0]
        extra_mvar = (
            abs(load_pair(work.step, place)[1] - mismatch * pu_per_mvar) * CONTROLLER_MVAR_PER_PU
        )
        extra_mvar *= load_pair(estimates.hold, place)[0]
        least, most = load_pair(estimates.mvar_range, place)
        branch_mvar = load_pair(estimates.injection, place)[1]
        # shortfall = CASCADE_FACTOR × extra_mvar − reserve, kept between 0 and extra_mvar
        shortfall = larger(
            larger(branch_mvar - most, least - branch_mvar) + CASCADE_FACTOR * extra_mvar, 0.0
        )
        shortfall = -larger(-shortfall, -extra_mvar)
        store(neglected, place, (mismatch, shortfall))
        total_shortfall += shortfall
    if any_above(total_shortfall, 0.0):
        # Units that take over Mvar from others may reach their limits too, and pass the rest on. If
        # each round passes on the fraction r, the total is 1 / (1 − r) times the first round's.
        series = 1.0 / larger(1.0 - 1.25 * total_shortfall / larger(mvar, 1e-9), 1e-6)
        _solve_mismatch(plan, work, estimates, series)
    # The LU factors belong to the intact grid, whose dV/dQ is lower than after the outage. Dividing
    # by a root of the determinant allows for that.
    factor, worst = (
        VOLTAGE_ERROR_FACTOR / larger(math.sqrt(math.sqrt(determinant)), 0.3),
        spread(0.0),
    )
    for place in range(len(plan.node)):
        voltage_error = factor * abs(load_pair(work.step, place)[1])
        store(neglected, place, (load_pair(neglected, place)[0], voltage_error))
        worst = larger(voltage_error, worst)
    return worst


@subroutine
def _solve_mismatch(
    plan: Elimination, work: Workspace, estimates: OutageEstimates, series: Lanes
) -> None:
    """Solves for the voltage changes that the reactive mismatch causes, into `work.step`."""
    for place in range(len(plan.node)):
        mismatch, shortfall = load_pair(estimates.neglected, place)
        mvar = (mismatch + shortfall * series) * load_pair(estimates.hold, place)[1]
        store(work.step, place, (spread(0.0), mvar))
    for pivot in range(len(plan.node)):
        substitute_forward(plan, work, work.step, pivot)
    substitute_back(plan, work)
