"""Which thermal and voltage limits count for a transfer, and how far each is exceeded.

A limit is known by its column: one for each branch, then each node's floor, then its ceiling.
Its excess is loading - 1, or the pu beyond the band, and is above zero only if it counts.
Whether it counts never depends on its own rating or band, so a stricter one never allows more.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..power_flow.cases import DROPPED, PQ, PV, Cases, squared
from ..power_flow.compiling import inlined, subroutine
from .flowgates import MeteredFlowgate, Rules

PROBE_MW = 0.1  # sensitivities are measured over this first step
LEAST_MW_PER_MW = 1e-4  # smaller sensitivities are lost in the solver's tolerance
# A bus outside its band is a broken limit if doubling the sink's load would push it this much
# further out. Any other must only get no worse.
PUSH_PU = 0.005
LEAST_SINK_MW = 500.0  # a small sink may yet take a large transfer
NO_WORSE_PU = 2e-7
ROUNDING_PU = 1e-10
IGNORED = -1.0
HIGHEST_PU = 10.0  # in place of no ceiling, to keep differences finite
# Keeps a branch that is just too insensitive from looking like a limit that is about to be met.
JOINING_STEEPNESS = 100.0


class Limits(NamedTuple):
    """A circuit's limits under a study's rules. One that the rules leave out is never met."""

    end_node: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 4): the from-end's self and mutual, then the to-end's
    per_rating: np.ndarray  # (2, branches, 2): 1 / MVA² at each end, normal and then emergency
    by_current: np.ndarray  # (branches, 2)
    threshold: np.ndarray  # (flowgates, branches): the MW per MW from which a branch counts
    band: np.ndarray  # (2, nodes) pu
    pu_per_mvar: np.ndarray  # (nodes,) roughly; inf where Mvar are not limited
    is_bus: np.ndarray
    first_end: np.ndarray  # (flowgates + 1,) into `ends`
    ends: np.ndarray  # where the flowgates are metered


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
    """What counts in each of a batch of searches, going by its start and its first step."""

    start_mw: np.ndarray  # (searches, branches) at the from-end
    direction: np.ndarray  # (searches, branches): the sign of a sensitivity that counts, or 0
    band: np.ndarray  # (searches, 2, nodes), widened to hold a bus that is not pushed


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
        own, mutual = limits.admittance[branch, 2 * side], limits.admittance[branch, 2 * side + 1]
        total += (near * (own * near + mutual * far).conjugate()).real * on[branch]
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
    """Returns whether a limit that counts is broken at the start.

    `start` and `probe` are voltages, and `branches` has what `load_branches` makes of each.
    """
    broken, band = False, criteria.band[row]
    for branch in range(branches.shape[2]):
        flow = criteria.start_mw[row, branch] = branches[0, 0, branch]
        change, least = branches[1, 0, branch] - flow, limits.threshold[flowgate, branch] * PROBE_MW
        direction = int(change >= least) - int(change <= -least)
        criteria.direction[row, branch] = direction
        broken |= (branches[0, 1, branch] > 1) & (direction * flow > 0)
    push = least_push(sink_mw) * PROBE_MW
    for _ in range(2):  # again if a bus turns out to be broken
        was_broken = broken
        for node in range(len(start)):
            pu = math.sqrt(squared(start[node]))
            rise = math.sqrt(squared(probe[node])) - pu
            floor, ceiling = limits.band[0, node] - ROUNDING_PU, limits.band[1, node] + ROUNDING_PU
            # Going backward only undoes the push, so no other bus has a say there.
            allowance = HIGHEST_PU if was_broken or pu == 0 else NO_WORSE_PU
            band[0, node] = floor if -rise > push else min(floor, pu - allowance)
            band[1, node] = ceiling if rise > push else max(ceiling, pu + allowance)
            broken |= (pu < band[0, node]) | (pu > band[1, node])
        if broken == was_broken:
            break
    return broken


@inlined
def least_push(sink_mw: float) -> float:
    """In pu per MW of transfer."""
    return PUSH_PU / max(sink_mw, LEAST_SINK_MW)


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
    """`state` is from `load_branches`. The flows are `moved_flow` at `moved_mw` from the start."""
    start_mw, direction = criteria.start_mw[row], criteria.direction[row]
    per_mw = 1 / moved_mw if moved_mw else 0.0
    for branch in range(len(threshold)):
        heading, loading = (1.0 if state[0, branch] > 0 else -1.0), state[1, branch]
        further = heading * (moved_flow[branch] - start_mw[branch]) * per_mw
        # The sharing changes as units fill up, so a branch that was insensitive at the start
        # joins in if the transfer as a whole has loaded it by enough.
        joined = max(JOINING_STEEPNESS * (further - threshold[branch]), IGNORED)
        overload = min(loading - 1, joined) if forward else IGNORED
        # A flow that the transfer relieves is a negative loading: it may yet reverse and grow.
        along = heading * direction[branch]
        counts = (along > 0) | ((along < 0) & (further < 0))
        excess[branch] = along * loading - 1 if counts else overload


@subroutine
def voltage_excess(
    limits: Limits, band: np.ndarray, cases: Cases, row: int, excess: np.ndarray
) -> None:
    """Sets `excess` (2 nodes,).

    A bus whose set-point is in its band cannot leave it before its units run out of Mvar. That
    reserve is part of its distance, or one held on the edge would look like a limit just met.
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
