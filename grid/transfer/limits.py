"""Which thermal and voltage limits count for a transfer, and how far each is exceeded.

Limits are numbered in this order: one for each branch, then each node's lower voltage limit, and
then each node's upper voltage limit. A limit's excess is the branch's loading minus 1, or the pu by
which the voltage is outside its band. The excess is above zero only if the limit is violated and
counts. docs/transfer-capability.md states the rules with examples.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.equipment import Equipment
from ..power_flow.cases import DROPPED, PQ, PV, PowerFlowCases, squared
from ..power_flow.compiling import inlined, subroutine
from .flowgates import MeteredFlowgate
from .rules import Rules

# These values are judgements.
# Sensitivities are finite differences over a first step of this size, which is called the probe.
PROBE_MW = 0.1
# Over the probe, this sensitivity moves a flow by 1e-5 MW, which is ten times the solver's
# tolerance. A smaller one could not be told from zero.
LEAST_MW_PER_MW = 1e-4
ROUNDING_PU = 1e-10  # widens each band, so that a set-point exactly on its edge is inside
# A voltage that changes by less than this is treated as unchanged. The solver's tolerance leaves an
# error of 1e-8 pu even at a weak bus, with a dV/dQ of 0.01 pu per Mvar.
UNCHANGED_PU = 2e-7
IGNORED = -1.0  # The excess of a limit that does not count.
HIGHEST_PU = 10.0  # Stands in for a missing voltage limit, to keep differences finite.
# Scales a branch's distance from the sensitivity threshold. Otherwise the predictor would mistake a
# branch just below the threshold for a limit that is about to be reached.
THRESHOLD_STEEPNESS = 100.0

Admittance = tuple[complex, complex, complex, complex]  # y_ff, y_ft, y_tt and y_tf


class Limits(NamedTuple):
    """A network's limits under a study's rules. A kind of limit that is off is never reached."""

    end_node: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 4): y_ff, y_ft, y_tt and y_tf
    # (2, branches, 2): 1 / rating² in 1/MVA² at each end, normal and then emergency
    per_rating: np.ndarray
    by_current: np.ndarray  # (branches, 2): true where the rating is a current, in MVA at 1 pu
    # (flowgates, branches): the MW per MW of transfer from which a branch counts
    threshold: np.ndarray
    # (flowgates, branches): true for the branches that make up the flowgate
    in_flowgate: np.ndarray
    # (flowgates, 2, 2, nodes): intact and then after a contingency, the lowest and the highest pu
    band: np.ndarray
    further_pu: float  # as in Rules
    # (regulators, 2): each remote regulator's node, and the node that it regulates
    remote: np.ndarray
    pu_per_mvar: np.ndarray  # (nodes,) a rough dV/dQ; inf if reactive limits are not enforced
    is_bus: np.ndarray
    first_end: np.ndarray  # (flowgates + 1,) where each flowgate's entries of `ends` begin
    ends: np.ndarray  # the branch ends at which the flowgates are metered


def limits_of(
    bus_branch: BusBranchModel,
    equipment: Equipment,
    rules: Rules,
    flowgates: list[MeteredFlowgate],
    study_bands: np.ndarray | None,
) -> Limits:
    """Collects the limits into arrays. `study_bands` is the result of `Rules.bands_by_bus`."""

    def by_branch(*ends: np.ndarray) -> np.ndarray:
        return np.column_stack([values.reshape(2, -1)[side] for side in (0, 1) for values in ends])

    count = bus_branch.branch_count
    threshold = np.full((len(flowgates), count), max(rules.min_sensitivity, LEAST_MW_PER_MW))
    band = np.tile(voltage_bands(bus_branch, study_bands), (len(flowgates), 1, 1, 1))
    for row, flowgate in enumerate(flowgates):
        monitored = np.full(bus_branch.node_count, "voltage" in rules.limits)
        if flowgate.monitored_branches is not None and flowgate.monitored_buses is not None:
            threshold[row, ~flowgate.monitored_branches] = np.inf
            monitored &= bus_branch.bus_sums @ flowgate.monitored_buses > 0
        band[row][..., ~monitored] = [[-HIGHEST_PU], [HIGHEST_PU]]
    in_flowgate = np.array(
        [np.isin(np.arange(count), flowgate.ends % count) for flowgate in flowgates]
    )
    ratings = np.array(
        [by_branch(bus_branch.end_rating), by_branch(bus_branch.end_emergency_rating)]
    )
    pairs = np.zeros((0, 2), np.int64)
    if remote := equipment.remote_regulators:
        pairs = np.column_stack([equipment.regulator_node[remote.regulator], remote.regulated_node])
    mvar_per_pu = np.abs(bus_branch.admittance.diagonal()).clip(1)
    return Limits(
        end_node=by_branch(bus_branch.end_node).astype(np.uint32),
        admittance=by_branch(bus_branch.self_admittance, bus_branch.mutual_admittance).astype(
            complex
        ),
        per_rating=("thermal" in rules.limits) / ratings.astype(float) ** 2,
        by_current=by_branch(bus_branch.end_rated_by_current).astype(bool),
        threshold=np.where(in_flowgate, LEAST_MW_PER_MW, threshold),
        in_flowgate=in_flowgate,
        band=band,
        further_pu=rules.further_pu,
        remote=pairs.astype(np.int64),
        pu_per_mvar=(1 if "reactive" in rules.limits else np.inf) / mvar_per_pu,
        is_bus=bus_branch.is_bus.copy(),
        first_end=np.cumsum([0, *(len(flowgate.ends) for flowgate in flowgates)]),
        ends=np.concatenate([flowgate.ends for flowgate in flowgates]).astype(np.int64),
    )


def voltage_bands(bus_branch: BusBranchModel, study_bands: np.ndarray | None) -> np.ndarray:
    """Returns (2, 2, nodes), the lowest and highest pu: first intact, then after a contingency.

    After a contingency, the first of these that exists applies: the study's contingency band, the
    study's intact band, the file's emergency band, and the file's normal band.
    """

    def first_given(one: np.ndarray | None, other: np.ndarray) -> np.ndarray:
        return other if one is None else np.where(np.isnan(one), other, one)

    intact = np.array([bus_branch.min_voltage, bus_branch.max_voltage], float)
    bands = np.array([intact, first_given(bus_branch.emergency_band, intact)])
    if study_bands is not None:
        stated = np.full((2, 2, bus_branch.node_count + 1), np.nan)  # the last is for dead buses
        for side, tighter in enumerate((np.fmax, np.fmin)):
            tighter.at(stated[:, side].T, bus_branch.bus_node, study_bands[:, side].T)
        stated[1] = first_given(stated[1], stated[0])
        bands = first_given(stated[..., :-1], bands)
    return np.minimum(bands, HIGHEST_PU)


class Criteria(NamedTuple):
    """The limits that count in each search, as decided from its start and its first step."""

    start_mw: np.ndarray  # (searches, branches) at the from-end
    # (searches, branches): the sign of the branch's sensitivity if it counts, or else 0
    direction: np.ndarray
    band: np.ndarray  # (searches, 2, nodes), widened for violations that do not count
    set_aside: np.ndarray  # (searches, limits): violations that reducing the transfer cannot clear
    counted: np.ndarray  # (searches,): a branch that counts whatever its sensitivity, or -1


@subroutine
def branch_flows(
    limits: Limits, cases: PowerFlowCases, row: int, emergency: int, state: np.ndarray
) -> None:
    """Sets `state` (2, branches) to each branch's from-end MW and its loading, in one case.

    A loading of 1 is the rating. `emergency` is 1 for the emergency ratings, and 0 for the normal
    ones.
    """
    voltage, on, y = cases.voltage[row], cases.branch_on[row], limits.admittance
    per_rating = limits.per_rating[emergency]
    for branch in range(len(on)):
        admittance = y[branch, 0], y[branch, 1], y[branch, 2], y[branch, 3]
        mw, loading = _mw_and_loading(limits, per_rating, voltage, branch, admittance)
        state[0, branch], state[1, branch] = mw * on[branch], loading * on[branch]
    for branch in cases.stepped[row]:
        if branch < len(on) and on[branch]:
            state[0, branch], state[1, branch] = branch_flow(limits, cases, row, emergency, branch)


@subroutine
def branch_flow(
    limits: Limits, cases: PowerFlowCases, row: int, emergency: int, branch: int
) -> tuple[float, float]:
    """Returns one branch's MW at its from-end, and its loading."""
    admittance, per_rating = _admittance(limits, cases, row, branch), limits.per_rating[emergency]
    return _mw_and_loading(limits, per_rating, cases.voltage[row], branch, admittance)


@inlined
def _mw_and_loading(
    limits: Limits, per_rating: np.ndarray, voltage: np.ndarray, branch: int, y: Admittance
) -> tuple[float, float]:
    near, far = voltage[limits.end_node[branch, 0]], voltage[limits.end_node[branch, 1]]
    from_current, to_current = y[0] * near + y[1] * far, y[2] * far + y[3] * near
    at_near = per_rating[branch, 0] * (1.0 if limits.by_current[branch, 0] else squared(near))
    at_far = per_rating[branch, 1] * (1.0 if limits.by_current[branch, 1] else squared(far))
    loading = math.sqrt(max(squared(from_current) * at_near, squared(to_current) * at_far))
    return near.real * from_current.real + near.imag * from_current.imag, loading


@subroutine
def _admittance(limits: Limits, cases: PowerFlowCases, row: int, branch: int) -> Admittance:
    """Returns a branch's admittances with the tap that it has in one case."""
    y = limits.admittance[branch]
    for index in range(cases.stepped.shape[1]):
        if cases.stepped[row, index] == branch:
            gain = cases.admittance_change[row, index]
            return y[0] + gain[0], y[1] + gain[1], y[2] + gain[2], y[3] + gain[3]
    return y[0], y[1], y[2], y[3]


@subroutine
def metered_mw(limits: Limits, flowgate: int, cases: PowerFlowCases, row: int) -> float:
    """Returns a flowgate's flow in MW in one case, summed over its metered branch ends."""
    voltage, on, total = cases.voltage[row], cases.branch_on[row], 0.0
    for index in range(limits.first_end[flowgate], limits.first_end[flowgate + 1]):
        side = int(limits.ends[index] >= len(on))
        branch = limits.ends[index] - side * len(on)
        near, far = (
            voltage[limits.end_node[branch, side]],
            voltage[limits.end_node[branch, 1 - side]],
        )
        y = _admittance(limits, cases, row, branch)
        total += (near * (y[2 * side] * near + y[2 * side + 1] * far).conjugate()).real * on[branch]
    return total


@subroutine
def choose_criteria(
    limits: Limits,
    criteria: Criteria,
    row: int,
    threshold: np.ndarray,
    allowed: np.ndarray,
    least_pu_per_mw: float,
    branches: np.ndarray,
    start: np.ndarray,
    probe: np.ndarray,
) -> bool:
    """Decides which limits count in one search, and returns whether one is violated at its start.

    A bus that the transfer does not push outward by `least_pu_per_mw` may get a wider band. Take a
    lower limit of 0.95 pu, and a `further_pu` of 0.01. A bus that starts at 0.97 keeps that limit.
    One that starts at 0.945 gets 0.945, and one at 0.93 gets 0.92.

    Args:
        limits: The network's limits.
        criteria: Receives the decisions.
        row: The index of the search.
        threshold: (branches,), the MW per MW of transfer from which a branch counts.
        allowed: (2, nodes), the lowest and highest pu.
        least_pu_per_mw: The sensitivity from which a bus that starts outside its band counts.
        branches: (2, 2, branches), the results of `branch_flows` at `start` and at `probe`.
        start, probe: (nodes,), the complex voltages before and after the first step of PROBE_MW.
    """
    violated, band, set_aside = False, criteria.band[row], criteria.set_aside[row]
    count, nodes = branches.shape[2], len(start)
    for branch in range(count):
        flow = criteria.start_mw[row, branch] = branches[0, 0, branch]
        change, least = branches[1, 0, branch] - flow, threshold[branch] * PROBE_MW
        direction = 0 if set_aside[branch] else int(change >= least) - int(change <= -least)
        criteria.direction[row, branch] = direction
        violated |= (branches[0, 1, branch] > 1) & (direction * flow > 0)
    least_change = least_pu_per_mw * PROBE_MW
    for _ in range(2):  # A second pass is needed if the first finds a voltage violation.
        was_violated = violated
        for node in range(nodes):
            pu = math.sqrt(squared(start[node]))
            rise = math.sqrt(squared(probe[node])) - pu
            for side in range(2):
                outward = 2.0 * side - 1.0
                edge = allowed[side, node] + outward * ROUNDING_PU
                outside_pu = outward * (pu - edge)
                if outward * rise > least_change and not set_aside[count + side * nodes + node]:
                    violated |= outside_pu > 0
                elif was_violated or pu == 0:
                    # While the transfer is reduced to clear a violation, only the buses that it
                    # worsens are monitored.
                    edge = pu + outward * HIGHEST_PU
                elif outside_pu > limits.further_pu:
                    # It starts well outside its band, and may go a little further.
                    edge = pu + outward * limits.further_pu
                elif outside_pu > -UNCHANGED_PU:
                    # It starts on the edge or just outside, and may get no worse.
                    edge = pu + outward * UNCHANGED_PU
                band[side, node] = edge
        if violated == was_violated:
            break
    return violated


@subroutine
def thermal_excess(
    criteria: Criteria,
    row: int,
    threshold: np.ndarray,
    state: np.ndarray,
    moved_flow: np.ndarray,
    moved_mw: float,
    forward: bool,
    excess: np.ndarray,
) -> None:
    """Sets each branch's `excess` in one search, which is loading − 1 if the branch counts.

    The excess is kept continuous where possible, because the predictor extrapolates it:

        sensitive at the start, and loaded by the transfer: loading − 1
        sensitive at the start, and relieved by it: −loading − 1, until the flow reverses
        any other: min(loading − 1, THRESHOLD_STEEPNESS × (average sensitivity − threshold))

    The last is positive only if the branch is both overloaded and sensitive. It is IGNORED for a
    branch that is set aside, and during a reverse transfer.

    Args:
        criteria: The decisions of `choose_criteria`.
        row: The index of the search.
        threshold: (branches,), the MW per MW of transfer from which a branch counts.
        state: (2, branches), the present MW and loadings, from `branch_flows`.
        moved_flow: (branches,), the MW flows after `moved_mw` of transfer. A branch's average
            sensitivity is (moved_flow − starting flow) / moved_mw.
        moved_mw: The MW of transfer since the start of the search.
        forward: True if no limit is violated at the start, so that the transfer is increased.
        excess: (limits,), whose first entries receive the result.
    """
    start_mw, direction = criteria.start_mw[row], criteria.direction[row]
    per_mw, set_aside = 1 / moved_mw if moved_mw else 0.0, criteria.set_aside[row]
    for branch in range(len(threshold)):
        flow_sign, loading = (1.0 if state[0, branch] > 0 else -1.0), state[1, branch]
        sensitivity = flow_sign * (moved_flow[branch] - start_mw[branch]) * per_mw
        # Sensitivities change as units reach their maximum. So a branch that was insensitive at
        # the start also counts once the transfer as a whole has loaded it enough.
        above_threshold = max(THRESHOLD_STEEPNESS * (sensitivity - threshold[branch]), IGNORED)
        overload = (
            min(loading - 1, above_threshold) if forward and not set_aside[branch] else IGNORED
        )
        # A flow that the transfer relieves counts as a negative loading, since it may reverse.
        alignment = flow_sign * direction[branch]
        counts = (alignment > 0) | ((alignment < 0) & (sensitivity < 0))
        excess[branch] = alignment * loading - 1 if counts else overload
    counted = criteria.counted[row]
    if counted >= 0:
        excess[counted] = state[1, counted] - 1


@subroutine
def voltage_excess(
    limits: Limits, band: np.ndarray, cases: PowerFlowCases, row: int, excess: np.ndarray
) -> None:
    """Sets `excess` to the pu by which each node is below its band, and then above it.

    A bus whose set-point is inside its band cannot leave the band until its units reach a reactive
    limit. Their Mvar reserve, converted to pu by a rough dV/dQ, is therefore added to its distance
    from the limit. Otherwise a set-point on the edge of the band would look like a limit that has
    just been reached.
    """
    nodes = band.shape[1]
    for node in range(nodes):
        pu, role = math.sqrt(squared(cases.voltage[row, node])), cases.role[row, node]
        below, above = band[0, node] - pu, pu - band[1, node]
        if role != PQ and role != DROPPED:
            setpoint, up, down = cases.setpoint[row, node], 1.0, 1.0
            if role == PV and limits.pu_per_mvar[node] < np.inf:
                mvar = cases.injection[row, node].imag - cases.power[row, node].imag
                up = (cases.max_mvar[row, node] - mvar) * limits.pu_per_mvar[node]
                down = (mvar - cases.min_mvar[row, node]) * limits.pu_per_mvar[node]
            if below <= 0 and setpoint >= band[0, node]:
                below -= min(max(up, 0.0), 1.0)
            if above <= 0 and setpoint <= band[1, node]:
                above -= min(max(down, 0.0), 1.0)
        excess[node], excess[nodes + node] = below, above
