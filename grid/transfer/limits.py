"""Which thermal and voltage limits count for a transfer, and how far each is exceeded.

Limits are numbered: first one for each branch, then each node's lowest voltage, and then each
node's highest. The excess of a limit is the loading less 1, or the pu beyond the band. It is above
zero only if the limit counts. Whether a limit counts never depends on its rating or band, so a
stricter limit never allows a larger transfer.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..power_flow.cases import DROPPED, PQ, PV, PowerFlowCases, squared
from ..power_flow.compiling import inlined, subroutine
from .flowgates import MeteredFlowgate, Rules

PROBE_MW = 0.1  # Sensitivities are measured over a first step of this size.
LEAST_MW_PER_MW = 1e-4  # Smaller sensitivities are lost in the solver's tolerance.
# A bus that starts outside its band is a violation if doubling the sink's load would move it this
# much further out. Any other such bus limits the transfer only when its voltage gets worse.
WORSENING_PU = 0.005
LEAST_SINK_MW = 500.0  # A sink counts as at least this large, since it may take a large transfer.
NO_WORSE_PU = 2e-7
ROUNDING_PU = 1e-10
IGNORED = -1.0  # The excess of a limit that does not count.
HIGHEST_PU = 10.0  # Stands in for a missing voltage limit, to keep differences finite.
# Scales a branch's distance from the sensitivity threshold. Otherwise the predictor would mistake a
# branch just below the threshold for a limit that is about to be reached.
THRESHOLD_STEEPNESS = 100.0


class Limits(NamedTuple):
    """A network's limits under a study's rules. A kind that the rules omit is never reached."""

    end_node: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 4): y_ff, y_ft, y_tt and y_tf
    per_rating: np.ndarray  # (2, branches, 2): 1 / MVA² at each end, normal and then emergency
    by_current: np.ndarray  # (branches, 2)
    threshold: np.ndarray  # (flowgates, branches): the MW per MW from which a branch counts
    band: np.ndarray  # (2, nodes) pu
    pu_per_mvar: np.ndarray  # (nodes,) a rough dV/dQ; inf if reactive limits are not enforced
    is_bus: np.ndarray
    first_end: np.ndarray  # (flowgates + 1,) where each flowgate's entries of `ends` begin
    ends: np.ndarray  # the branch ends at which the flowgates are metered


def limits_of(bus_branch: BusBranchModel, rules: Rules, flowgates: list[MeteredFlowgate]) -> Limits:
    def by_branch(*ends: np.ndarray) -> np.ndarray:
        return np.column_stack([values.reshape(2, -1)[side] for side in (0, 1) for values in ends])

    count = bus_branch.branch_count
    threshold = np.full((len(flowgates), count), max(rules.min_sensitivity, LEAST_MW_PER_MW))
    for row, flowgate in zip(threshold, flowgates, strict=True):
        row[flowgate.ends % count] = LEAST_MW_PER_MW
    ratings = np.array(
        [by_branch(bus_branch.end_rating), by_branch(bus_branch.end_emergency_rating)]
    )
    band = np.array([bus_branch.min_voltage, np.minimum(bus_branch.max_voltage, HIGHEST_PU)], float)
    if "voltage" not in rules.limits:
        band[0], band[1] = -HIGHEST_PU, HIGHEST_PU
    stiffness = np.abs(bus_branch.admittance.diagonal()).clip(1)
    return Limits(
        end_node=by_branch(bus_branch.end_node).astype(np.uint32),
        admittance=by_branch(bus_branch.self_admittance, bus_branch.mutual_admittance).astype(
            complex
        ),
        per_rating=("thermal" in rules.limits) / ratings.astype(float) ** 2,
        by_current=by_branch(bus_branch.end_rated_by_current).astype(bool),
        threshold=threshold,
        band=band,
        pu_per_mvar=(1 if "reactive" in rules.limits else np.inf) / stiffness,
        is_bus=bus_branch.is_bus.copy(),
        first_end=np.cumsum([0, *(len(flowgate.ends) for flowgate in flowgates)]),
        ends=np.concatenate([flowgate.ends for flowgate in flowgates]).astype(np.int64),
    )


class Criteria(NamedTuple):
    """The limits that count in each search, as decided from its start and its first step."""

    start_mw: np.ndarray  # (searches, branches) at the from-end
    direction: np.ndarray  # (searches, branches): the sign of a sensitivity that counts, or 0
    band: np.ndarray  # (searches, 2, nodes), widened for violations that the transfer spares


@subroutine
def load_branches(
    limits: Limits, voltage: np.ndarray, on: np.ndarray, emergency: int, state: np.ndarray
) -> None:
    """Sets `state` (2, branches) to the MW at each from-end, and the loading."""
    admittance, per_rating = limits.admittance, limits.per_rating[emergency]
    for branch in range(len(on)):
        near, far = voltage[limits.end_node[branch, 0]], voltage[limits.end_node[branch, 1]]
        sent = admittance[branch, 0] * near + admittance[branch, 1] * far
        back = admittance[branch, 2] * far + admittance[branch, 3] * near
        at_near = per_rating[branch, 0] * (1.0 if limits.by_current[branch, 0] else squared(near))
        at_far = per_rating[branch, 1] * (1.0 if limits.by_current[branch, 1] else squared(far))
        loading = math.sqrt(max(squared(sent) * at_near, squared(back) * at_far))
        state[0, branch] = (near.real * sent.real + near.imag * sent.imag) * on[branch]
        state[1, branch] = loading * on[branch]


@subroutine
def metered_mw(limits: Limits, flowgate: int, voltage: np.ndarray, on: np.ndarray) -> float:
    total = 0.0
    for index in range(limits.first_end[flowgate], limits.first_end[flowgate + 1]):
        side = int(limits.ends[index] >= len(on))
        branch = limits.ends[index] - side * len(on)
        near, far = (
            voltage[limits.end_node[branch, side]],
            voltage[limits.end_node[branch, 1 - side]],
        )
        y_self, y_mutual = (
            limits.admittance[branch, 2 * side],
            limits.admittance[branch, 2 * side + 1],
        )
        total += (near * (y_self * near + y_mutual * far).conjugate()).real * on[branch]
    return total


@subroutine
def choose_criteria(
    limits: Limits,
    criteria: Criteria,
    row: int,
    flowgate: int,
    sink_mw: float,
    branches: np.ndarray,
    start: np.ndarray,
    probe: np.ndarray,
) -> bool:
    """Decides which limits count in one search, and returns whether one is violated at its start.

    `start` and `probe` are the voltages before and after the first step of PROBE_MW, and `branches`
    holds the result of `load_branches` for each of them.
    """
    violated, band = False, criteria.band[row]
    for branch in range(branches.shape[2]):
        flow = criteria.start_mw[row, branch] = branches[0, 0, branch]
        change, least = branches[1, 0, branch] - flow, limits.threshold[flowgate, branch] * PROBE_MW
        direction = int(change >= least) - int(change <= -least)
        criteria.direction[row, branch] = direction
        violated |= (branches[0, 1, branch] > 1) & (direction * flow > 0)
    least_change = voltage_threshold(sink_mw) * PROBE_MW
    for _ in range(2):  # A second pass is needed if the first finds a voltage violation.
        was_violated = violated
        for node in range(len(start)):
            pu = math.sqrt(squared(start[node]))
            rise = math.sqrt(squared(probe[node])) - pu
            floor, ceiling = limits.band[0, node] - ROUNDING_PU, limits.band[1, node] + ROUNDING_PU
            # While the transfer is reduced to clear a violation, only the buses that it worsens
            # are monitored.
            allowance = HIGHEST_PU if was_violated or pu == 0 else NO_WORSE_PU
            band[0, node] = floor if -rise > least_change else min(floor, pu - allowance)
            band[1, node] = ceiling if rise > least_change else max(ceiling, pu + allowance)
            violated |= (pu < band[0, node]) | (pu > band[1, node])
        if violated == was_violated:
            break
    return violated


@inlined
def voltage_threshold(sink_mw: float) -> float:
    """Returns the pu per MW of transfer from which an existing voltage violation counts."""
    return WORSENING_PU / max(sink_mw, LEAST_SINK_MW)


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
    """Sets each branch's `excess`, from the flows and loadings in `state`.

    Sensitivities are taken from the flows `moved_flow`, which hold after `moved_mw` of transfer.
    """
    start_mw, direction = criteria.start_mw[row], criteria.direction[row]
    per_mw = 1 / moved_mw if moved_mw else 0.0
    for branch in range(len(threshold)):
        heading, loading = (1.0 if state[0, branch] > 0 else -1.0), state[1, branch]
        further = heading * (moved_flow[branch] - start_mw[branch]) * per_mw
        # Sensitivities change as units reach their maximum. So a branch that was insensitive at
        # the start also counts once the transfer as a whole has loaded it enough.
        joined = max(THRESHOLD_STEEPNESS * (further - threshold[branch]), IGNORED)
        overload = min(loading - 1, joined) if forward else IGNORED
        # A flow that the transfer relieves counts as a negative loading, since it may reverse.
        along = heading * direction[branch]
        counts = (along > 0) | ((along < 0) & (further < 0))
        excess[branch] = along * loading - 1 if counts else overload


@subroutine
def voltage_excess(
    limits: Limits, band: np.ndarray, cases: PowerFlowCases, row: int, excess: np.ndarray
) -> None:
    """Sets `excess` to the pu by which each node is below its band, and then above it.

    A bus whose set-point is in its band cannot leave the band until its units reach a reactive
    limit. Their reserve is therefore added to its distance from the limit. Otherwise a set-point
    on the edge of the band would look like a limit that has just been reached.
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
