"""The continuation power flow, which follows a batch of transfers to their first limits.

Each round predicts where the nearest limit lies, solves the power flow there, and narrows a bracket
around the limit. If the prediction falls outside the bracket, the bracket is bisected.

If no limit is violated at the start, the search runs *forward*: the start is the bracket's lower
end, and x rises. Otherwise the start is the upper end, and x falls until the violations clear. A
trial with no power flow solution becomes the upper end if a secure point is known, as it does
beyond the nose. Otherwise the reverse transfer has gone too far, and it becomes the lower end.
"""

from typing import NamedTuple

import numpy as np

from ..power_flow.cases import PowerFlowCases
from ..power_flow.compiling import kernel, subroutine
from .limits import (
    PROBE_MW,
    Criteria,
    Limits,
    branch_flow,
    branch_flows,
    choose_criteria,
    metered_mw,
    thermal_excess,
    voltage_excess,
)
from .power_flows import TransferFlows
from .predictor import (
    ANGLE_SLOPE,
    EXCESS,
    PU_SLOPE,
    Predictor,
    add_point,
    nearest_limit,
    new_predictor,
    predict,
)

# These values are judgements.
TOLERANCE_MW = 0.02  # the accuracy to which the transfer at the limit is found
MOST_ROUNDS = 100  # A search that needs more rounds ends as UNFINISHED.
# A step covers this fraction of the distance to the predicted nose, beyond which there is no
# solution.
NOSE_APPROACH = 0.95
TRUSTED_ROUNDS = 14  # After this many rounds, every other round bisects the bracket.
OVERLOADED = 1.001  # A loading between 1 and this is at the limit, apart from rounding.
# These take the place of a limit's number. They mean voltage collapse, the largest transfer reached
# with no violation (in the intact grid, the units are then at their MW limits), and too many
# rounds.
NO_SOLUTION, EXHAUSTED, UNFINISHED = -1, -2, -3
BRACKET = np.dtype(
    [
        ("start", float),  # This and the next five are MW of transfer.
        ("least", float),  # the largest reverse transfer
        ("most", float),  # the transfer beyond which the search does not go
        ("trial", float),  # the transfer that is being solved
        ("low", float),  # the largest secure transfer, which is the result
        ("high", float),  # the smallest transfer known to be insecure
        ("flow_mw", float),  # the flowgate's flow at `low`
        ("flowgate", np.int64),
        ("limit", np.int64),  # the limit that is violated at `high`
        ("start_limit", np.int64),  # the worst violation at the start that has not cleared
        ("weakest", np.int64),  # the bus whose voltage falls fastest
        ("forward", bool),  # no limit is violated at the start
        ("secure", bool),  # some secure point is known, and `low` is one
        ("unconfirmed", bool),  # the power flow failed at `high`, but from a distant initial guess
        # `limit` is a branch that was already overloaded when it became sensitive enough to count.
        # See `to_rating` in `find_capability`.
        ("late", bool),
    ],
    align=True,
)


class TransferSearches(NamedTuple):
    """The state of a batch of searches, and the options that they share."""

    brackets: np.ndarray  # (searches,) of BRACKET
    violated_at_start: np.ndarray  # (searches, limits)
    branches: np.ndarray  # (2, 2, branches), scratch
    excess: np.ndarray  # (limits,), scratch
    emergency: int  # 1 where emergency ratings apply
    switching: bool  # true if reactive limits are enforced
    stepping: bool  # true if taps or shunts move, so that a limit's excess may jump


def find_limits(
    flows: TransferFlows,
    limits: Limits,
    start_mw: np.ndarray,
    most_mw: np.ndarray,
    emergency: bool,
    set_aside: np.ndarray | None,
    counted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Follows each case along its transfer to the first limit.

    Args:
        flows: The cases, solved at `start_mw`. They are overwritten. A case with no solution there
            is insecure.
        limits: The thermal and voltage limits.
        start_mw: (cases,), the MW of transfer at which each search starts.
        most_mw: (cases,), the MW of transfer beyond which it does not go.
        emergency: Use the ratings and bands that hold after a contingency.
        set_aside: (cases, limits), the violations at the start that need not be cleared.
        counted: (cases,), a branch that counts whatever its sensitivity, or -1.

    Returns:
        Two arrays. The first is (cases,) of BRACKET, in which `low` is the largest secure transfer.
        The second is (cases, limits). For a case with no secure transfer, it marks the starting
        violations that were still present at the largest reduction.
    """
    cases, transfers, transfer = flows.cases, flows.transfers, flows.schedules.transfer
    (count, nodes), branches = cases.role.shape, cases.branch_on.shape[1]
    width, brackets = branches + 2 * nodes, np.zeros(count, BRACKET)
    brackets["start"], brackets["most"], brackets["limit"] = start_mw, most_mw, NO_SOLUTION
    brackets["low"] = brackets["least"] = transfers.least_mw[transfer]
    brackets["flowgate"] = transfer % len(limits.threshold)
    scratch = np.zeros((count, width), bool), np.empty((2, 2, branches)), np.empty(width)
    options = int(emergency), flows.power_flow.reactive_limits, flows.steps is not None
    searches = TransferSearches(brackets, *scratch, *options)
    criteria = Criteria(
        np.empty((count, branches)),
        np.empty((count, branches), np.int8),
        np.empty((count, 2, nodes)),
        np.zeros((count, width), bool) if set_aside is None else set_aside,
        counted,
    )
    predictor = new_predictor(count, nodes, width)

    rows = np.flatnonzero(cases.solved)
    probes = flows.probed(rows, start_mw[rows] + PROBE_MW)
    least_pu_per_mw = transfers.least_pu_per_mw[transfer]
    _start_searches(limits, criteria, predictor, searches, cases, probes, rows, least_pu_per_mw)
    for round_ in range(MOST_ROUNDS + 1):
        halve, last = round_ >= TRUSTED_ROUNDS and round_ % 2 == 0, round_ == MOST_ROUNDS
        rows = rows[: _choose_trials(limits, predictor, searches, cases, rows, halve, last)]
        if not len(rows):
            break
        flows.solve_near(rows, brackets["trial"][rows])
        _narrow(limits, criteria, predictor, searches, cases, rows)
    uncleared = searches.violated_at_start
    uncleared[brackets["secure"]] = False
    if uncleared.any():
        uncleared &= predictor.limits[:, EXCESS] > 0
    return brackets, uncleared


@kernel
def _start_searches(
    limits: Limits,
    criteria: Criteria,
    predictor: Predictor,
    searches: TransferSearches,
    cases: PowerFlowCases,
    probes: PowerFlowCases,
    rows: np.ndarray,
    least_pu_per_mw: np.ndarray,
) -> None:
    """Decides which limits count in each search, and sets up its predictor and its bracket."""
    branches, excess, count = searches.branches, searches.excess, cases.branch_on.shape[1]
    for row in rows:
        bracket = searches.brackets[row]
        flowgate, probed = bracket.flowgate, probes if probes.solved[row] else cases
        start, probe = cases.voltage[row], probed.voltage[row]
        threshold, band = limits.threshold[flowgate], limits.band[flowgate, searches.emergency]
        branch_flows(limits, cases, row, searches.emergency, branches[0])
        branch_flows(limits, probed, row, searches.emergency, branches[1])
        forward = not choose_criteria(
            limits, criteria, row, threshold, band, least_pu_per_mw[row], branches, start, probe
        )
        # The start is added after the probe, because the first step leaves from the latest point.
        for index in range(1, -1, -1):
            solved, state, moved = probed if index else cases, branches[index], branches[1, 0]
            thermal_excess(criteria, row, threshold, state, moved, PROBE_MW, forward, excess)
            voltage_excess(limits, criteria.band[row], solved, row, excess[count:])
            bracket.flow_mw = metered_mw(limits, flowgate, solved, row)
            x = bracket.start + index * PROBE_MW
            add_point(predictor, solved, row, x, excess, bracket.flow_mw, index == 1)
        bracket.forward = bracket.secure = forward
        if forward:
            for branch in range(count):
                searches.violated_at_start[row, branch] = branches[0, 1, branch] > 1
            bracket.low = bracket.start
            bracket.high = np.inf if probes.solved[row] else bracket.start + PROBE_MW
        else:
            for limit in range(len(excess)):
                searches.violated_at_start[row, limit] = excess[limit] > 0
            bracket.low, bracket.high = -np.inf, bracket.start
            bracket.limit = bracket.start_limit = _worst(excess)


@kernel
def _choose_trials(
    limits: Limits,
    predictor: Predictor,
    searches: TransferSearches,
    cases: PowerFlowCases,
    rows: np.ndarray,
    halve: bool,
    last: bool,
) -> int:
    """Ends the searches that are done, and sets up the next trial of each of the others.

    Moves the unfinished searches to the front of `rows`, and returns their number.
    """
    remaining = 0
    for row in rows:
        bracket, point = searches.brackets[row], predictor.point[row]
        distance, nearest, smooth = nearest_limit(predictor, row)
        low, high, estimate = bracket.low, bracket.high, point.x + distance
        close = abs(distance) < TOLERANCE_MW
        smooth &= not searches.stepping
        # A search ends in one of three ways: the predicted limit is within the tolerance, the
        # largest transfer is secure, or the bracket has closed or has no range or rounds left.
        if close and smooth and low <= estimate <= min(high, bracket.most):
            bracket.low, bracket.limit, bracket.secure = estimate, nearest, True
            bracket.flow_mw = point.flow_mw + distance * point.flow_slope
        elif bracket.secure and low >= bracket.most:
            bracket.limit = EXHAUSTED
        elif (
            last or high <= bracket.least or (high - low < TOLERANCE_MW and not bracket.unconfirmed)
        ):
            if not bracket.secure:
                bracket.low, bracket.limit = bracket.least, bracket.start_limit
            elif last:
                bracket.limit = UNFINISHED
            elif bracket.limit == NO_SOLUTION:
                _end_at_nose(bracket, point, predictor.nodes[row], limits.is_bus)
        else:
            if close:  # The estimate is unreliable, so a short step across it closes the bracket.
                distance = 0.9 * TOLERANCE_MW * (-1 if point.x >= high else 1)
            bracket.trial = _next_trial(bracket, point, distance, halve)
            predict(predictor, cases, row, bracket.trial, searches.switching)
            rows[remaining] = row
            remaining += 1
            continue
        branch = bracket.limit
        is_thermal = bracket.forward and 0 <= branch < cases.branch_on.shape[1]
        if is_thermal and cases.solved[row] and not searches.violated_at_start[row, branch]:
            bracket.late = (
                branch_flow(limits, cases, row, searches.emergency, branch)[1] > OVERLOADED
            )
    return remaining


@subroutine
def _next_trial(bracket: np.record, point: np.record, distance: float, halve: bool) -> float:
    """Returns the next transfer to solve, given the predicted `distance` in MW to the limit."""
    low, high, longest, nose = bracket.low, bracket.high, point.longest_step, point.to_nose
    # Very close to the nose, a step just past it confirms it and closes the bracket.
    to_nose = 0.9 * TOLERANCE_MW if nose < TOLERANCE_MW / 2 else NOSE_APPROACH * nose
    x = point.x + min(max(distance, -longest), longest, to_nose)
    bracketed = high - low < np.inf
    if bracket.unconfirmed and high - low < TOLERANCE_MW:
        x = high  # Try again from nearby: a poor initial guess may have caused the failure.
    elif bracketed and (halve or not low < x < high):
        x = (low + high) / 2
    elif not low < x < high:
        x = point.x + (longest if bracket.secure else -longest)
    return min(max(x, bracket.least), bracket.most)


@subroutine
def _end_at_nose(
    bracket: np.record, point: np.record, nodes: np.ndarray, is_bus: np.ndarray
) -> None:
    """Ends a search at the nose of the PV curve, and finds the bus to report as the weakest."""
    # Near the nose, the flow varies with the square root of the remaining transfer. So even the
    # last 0.01 MW of transfer matters.
    if point.to_nose < 2 * TOLERANCE_MW:
        bracket.low, bracket.flow_mw = point.x + point.to_nose, point.flow_mw + point.flow_to_nose
    steepest = np.inf
    for node in range(len(is_bus)):
        # If units hold every voltage up to the nose, the bus whose angle changes fastest is
        # reported.
        slope = nodes[PU_SLOPE, node] - 1e-5 * abs(nodes[ANGLE_SLOPE, node])
        if is_bus[node] and slope < steepest:
            bracket.weakest, steepest = node, slope


@kernel
def _narrow(
    limits: Limits,
    criteria: Criteria,
    predictor: Predictor,
    searches: TransferSearches,
    cases: PowerFlowCases,
    rows: np.ndarray,
) -> None:
    """Moves the lower or upper end of each bracket to the trial that was just solved."""
    state, excess, count = searches.branches[0], searches.excess, cases.branch_on.shape[1]
    for row in rows:
        bracket = searches.brackets[row]
        x, threshold = bracket.trial, limits.threshold[bracket.flowgate]
        if not cases.solved[row]:
            if bracket.secure:
                bracket.high, bracket.limit = x, NO_SOLUTION
                bracket.unconfirmed = x - bracket.low > 4 * TOLERANCE_MW
            else:
                bracket.low = x
            continue
        branch_flows(limits, cases, row, searches.emergency, state)
        moved_mw = x - bracket.start
        thermal_excess(criteria, row, threshold, state, state[0], moved_mw, bracket.forward, excess)
        voltage_excess(limits, criteria.band[row], cases, row, excess[count:])
        flow_mw = metered_mw(limits, bracket.flowgate, cases, row)
        add_point(predictor, cases, row, x, excess, flow_mw, np.bool_(False))
        worst = _worst(excess)
        if excess[worst] <= 0:
            bracket.low, bracket.flow_mw, bracket.secure = x, flow_mw, True
            # The failure at `high` was only due to a poor initial guess, so the search goes on.
            if x >= bracket.high:
                bracket.high, bracket.unconfirmed = np.inf, False
            continue
        bracket.high, bracket.limit, bracket.unconfirmed = x, worst, False
        if not bracket.secure:
            for limit in range(len(excess)):
                excess[limit] *= searches.violated_at_start[row, limit]
            worst = _worst(excess)
            if excess[worst] > 0:
                bracket.start_limit = worst


@subroutine
def _worst(excess: np.ndarray) -> int:
    worst, most = 0, -np.inf
    for limit in range(len(excess)):
        if excess[limit] > most:
            worst, most = limit, excess[limit]
    return worst
