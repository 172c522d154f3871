"""Reactive limits: switching nodes between PV and PQ.

In a valid solution, each PV node is in one of three conditions. It holds its set-point within its
reactive range, or it is at its upper limit with a voltage below the set-point, or it is at its
lower limit with a voltage above the set-point.

This complementarity problem is solved by block principal pivoting. All nodes that violate the
conditions switch together for as long as their number keeps falling. After that they switch one at
a time, lowest index first (Murty's rule), which cannot cycle if each node's voltage rises with its
reactive injection. If no untried choice of bus types is left, the case has no solution. That is a
limit-induced voltage collapse.
"""

import math

import numpy as np

from .cases import PV, PowerFlowCases, squared
from .compiling import inlined, kernel, subroutine
from .newton import CONVERGED

# These values are judgements. A stall is a round that does not reduce the number of violations.
MOST_ROUNDS = 200
BLOCK_STALLS = 3  # After this many stalls, nodes switch one at a time.
MOST_STALLS = 40  # After this many stalls, the case has no solution.
MOST_DIVERGENCES = 8  # The case has no solution if more choices of bus types than this diverge.
MVAR_DEADBAND = 1e-4  # Mvar. The dead bands keep rounding errors from causing a switch.
VOLTAGE_DEADBAND = 1e-8  # pu
PROGRESS = np.dtype(
    [
        ("rounds", np.int64),
        ("fewest", np.int64),  # the fewest nodes that violated the conditions in any round
        ("stalls", np.int64),
        ("divergences", np.int64),
        # Rises by 1 after a divergence, and falls by 1 after a convergence. At 0 all violating
        # nodes switch. At 1 or 2 only those with at least 35% or 70% of the worst excess do, and
        # from 3 only a single node does.
        ("caution", np.int64),
        ("switched", np.int64),  # how many nodes were switched in the last round
        ("since", np.int64),  # choices from this round on may not be repeated
        ("singly", bool),  # true once nodes switch one at a time
        ("tried", np.uint64, MOST_ROUNDS),  # a hash of each round's choice of bus types
    ],
    align=True,
)


@inlined
def wanted_side(side: int, mvar: float, above_pu: float, least: float, most: float) -> int:
    """Returns the reactive limit at which a PV node belongs: +1 upper, -1 lower, or 0 for neither.

    The node is now at the limit `side`, injects `mvar`, and is `above_pu` above its voltage
    set-point. Its reactive range is from `least` to `most` Mvar. A node with no range never returns
    to voltage control.
    """
    if side == 0:
        return int(mvar > most + MVAR_DEADBAND) - int(mvar < least - MVAR_DEADBAND)
    return 0 if side * above_pu > VOLTAGE_DEADBAND and most - least > MVAR_DEADBAND else side


@kernel
def switch_bus_types(
    cases: PowerFlowCases,
    rows: np.ndarray,
    outcome: np.ndarray,
    progress: np.ndarray,
    settled: np.ndarray,
    first: bool,
    persist: bool,
) -> int:
    """Checks the reactive limits after a run of Newton's method, and switches bus types.

    Args:
        cases: The batch. A row that needs no more switching is marked as solved or unsolved.
        rows: The rows that were just run. Those that need another run are moved to the front.
        outcome: (cases,), the outcome of Newton's method.
        progress: (cases,) of PROGRESS, the history of each row's switching.
        settled: (cases, nodes), each row's most recent `at_limit` for which Newton's method
            converged.
        first: True in the first round, which resets `progress`.
        persist: If true, a choice of bus types that diverges is undone, and fewer nodes are
            switched.

    Returns:
        How many rows need another run.
    """
    remaining = 0
    for row in rows:
        state, converged = progress[row], outcome[row] == CONVERGED
        cases.solved[row] = False
        if first:
            state.rounds = state.stalls = state.divergences = state.caution = state.since = 0
            state.fewest = cases.role.shape[1] + 1
        if not converged and (first or not persist or state.divergences == MOST_DIVERGENCES):
            continue
        state.divergences += not converged
        state.caution = max(state.caution - 1, 0) if converged else state.caution + 1
        if not converged:
            for node in range(cases.role.shape[1]):
                cases.at_limit[row, node] = settled[row, node]
        if _choose(cases, row, state, settled[row]):
            rows[remaining] = row
            remaining += 1
    return remaining


@subroutine
def _choose(cases: PowerFlowCases, row: int, state: np.record, settled: np.ndarray) -> bool:
    """Chooses the next bus types. Returns False if the case is solved or no choice is left."""
    sides, nodes = cases.at_limit[row], cases.role.shape[1]
    count, worst, present = 0, 0.0, np.uint64(0)
    for node in range(nodes):
        settled[node] = sides[node]
        if cases.role[row, node] == PV:
            side, excess_mvar = _violation(cases, row, node)
            count, worst = count + (side != sides[node]), max(worst, excess_mvar)
            present ^= _hash(node, sides[node])
    cases.solved[row] = count == 0
    state.stalls = 0 if count < state.fewest else state.stalls + 1
    state.singly &= state.stalls > 0
    state.fewest = min(count, state.fewest)
    if count == 0 or state.stalls > MOST_STALLS or state.rounds + 3 > MOST_ROUNDS:
        return False
    if not state.rounds:
        _is_new(state, present)

    if not state.singly and state.stalls <= BLOCK_STALLS and state.caution < 3:
        least, choice, switched = worst * 0.35 * state.caution if state.caution else 0.0, present, 0
        for node in range(nodes):
            if cases.role[row, node] == PV:
                side, excess_mvar = _violation(cases, row, node)
                if side != sides[node] and excess_mvar >= least:
                    choice ^= _hash(node, sides[node]) ^ _hash(node, side)
                    sides[node], switched = side, switched + 1
        if _is_new(state, choice):
            state.switched = switched
            return True
        for node in range(nodes):
            sides[node] = settled[node]
    if not state.singly:
        # Switching single nodes may revisit earlier choices, but not undo the last switch.
        state.singly = True
        state.since = max(state.rounds - 1 - (state.switched == 1), 0)
        _is_new(state, present)
    for node in range(nodes):
        if cases.role[row, node] == PV:
            side, old = _violation(cases, row, node)[0], sides[node]
            if side != old and _is_new(state, present ^ _hash(node, old) ^ _hash(node, side)):
                sides[node], state.switched = side, 1
                return True
    return False


@inlined
def _violation(cases: PowerFlowCases, row: int, node: int) -> tuple[int, float]:
    """Returns the limit at which a node belongs, and by how many Mvar it exceeds that limit.

    A node that should return to voltage control gets an infinite excess, so that it goes first.
    """
    side, least, most = (
        cases.at_limit[row, node],
        cases.min_mvar[row, node],
        cases.max_mvar[row, node],
    )
    mvar = cases.injection[row, node].imag - cases.power[row, node].imag
    above = math.sqrt(squared(cases.voltage[row, node])) - cases.setpoint[row, node]
    wanted = wanted_side(side, mvar, above, least, most)
    if wanted == side:
        return wanted, 0.0
    return wanted, max(mvar - most, least - mvar) if wanted else np.inf


@inlined
def _hash(node: int, side: int) -> np.uint64:
    """Hashes one node's limit. The XOR over all PV nodes identifies a choice of bus types."""
    mixed = np.uint64(3 * node + side + 2) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)


@subroutine
def _is_new(state: np.record, choice: np.uint64) -> bool:
    """Returns whether this choice of bus types is untried, and records it if so."""
    for earlier in range(state.since, state.rounds):
        if state.tried[earlier] == choice:
            return False
    state.tried[state.rounds] = choice
    state.rounds += 1
    return True
