"""Which PV nodes are at a Mvar limit.

In a solution each holds its set-point within its range, or is at its highest Mvar below the
set-point, or at its lowest above it. That is a complementarity problem, and this is block
principal pivoting: all nodes that break the rule switch at once, as long as that makes progress,
and otherwise one at a time, by Murty's rule. That never comes back to a choice while each node's
voltage rises with its Mvar. Where it has no new choice left there is no solution, which is a
limit-induced collapse.
"""

import math

import numpy as np

from .cases import PV, Cases, squared
from .compiling import inlined, kernel, subroutine
from .newton import CONVERGED

MOST_ROUNDS = 200
BLOCK_STALLS = 3  # rounds without progress, after which nodes switch one at a time
MOST_STALLS = 40
MOST_DIVERGENCES = 8
MVAR_DEADBAND = 1e-4
VOLTAGE_DEADBAND = 1e-8
PROGRESS = np.dtype(
    [
        ("rounds", np.int64),
        ("fewest", np.int64),  # nodes that broke the rule, in the best round
        ("stalls", np.int64),
        ("divergences", np.int64),
        ("caution", np.int64),  # 0 switches all, 1 and 2 only the worst, and 3 one
        ("switched", np.int64),  # nodes, in the last round
        ("since", np.int64),  # the first choice that may not be made again
        ("singly", bool),
        ("tried", np.uint64, MOST_ROUNDS),  # a hash of each choice
    ],
    align=True,
)


@inlined
def wanted_side(side: int, mvar: float, above_pu: float, least: float, most: float) -> int:
    """Where a PV node belongs, if it gives `mvar` and is `above_pu` over its set-point."""
    if side == 0:
        return int(mvar > most + MVAR_DEADBAND) - int(mvar < least - MVAR_DEADBAND)
    return 0 if side * above_pu > VOLTAGE_DEADBAND and most - least > MVAR_DEADBAND else side


@kernel
def switch(
    cases: Cases,
    rows: np.ndarray,
    outcome: np.ndarray,
    progress: np.ndarray,
    settled: np.ndarray,
    first: bool,
    persist: bool,
) -> int:
    """After Newton's method: marks rows as solved or not, or switches nodes for another round.

    The rows that go on are moved to the front of `rows`, and counted. `settled` keeps each row's
    last choice that converged. With `persist`, a choice that diverges is taken back for a smaller.
    """
    going = 0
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
            rows[going] = row
            going += 1
    return going


@subroutine
def _choose(cases: Cases, row: int, state: np.record, settled: np.ndarray) -> bool:
    """Makes the next choice, if the present one is no solution and there is one left."""
    sides, nodes = cases.at_limit[row], cases.role.shape[1]
    count, worst, present = 0, 0.0, np.uint64(0)
    for node in range(nodes):
        settled[node] = sides[node]
        if cases.role[row, node] == PV:
            side, urgency = _breach(cases, row, node)
            count, worst = count + (side != sides[node]), max(worst, urgency)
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
                side, urgency = _breach(cases, row, node)
                if side != sides[node] and urgency >= least:
                    choice ^= _hash(node, sides[node]) ^ _hash(node, side)
                    sides[node], switched = side, switched + 1
        if _is_new(state, choice):
            state.switched = switched
            return True
        for node in range(nodes):
            sides[node] = settled[node]
    if not state.singly:
        # Its way may lead through earlier choices, but never straight back.
        state.singly = True
        state.since = max(state.rounds - 1 - (state.switched == 1), 0)
        _is_new(state, present)
    for node in range(nodes):
        if cases.role[row, node] == PV:
            side, old = _breach(cases, row, node)[0], sides[node]
            if side != old and _is_new(state, present ^ _hash(node, old) ^ _hash(node, side)):
                sides[node], state.switched = side, 1
                return True
    return False


@inlined
def _breach(cases: Cases, row: int, node: int) -> tuple[int, float]:
    """The side that a node belongs on, and its Mvar beyond the limit. A release comes first."""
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
    mixed = np.uint64(3 * node + side + 2) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)


@subroutine
def _is_new(state: np.record, choice: np.uint64) -> bool:
    """And notes it."""
    for earlier in range(state.since, state.rounds):
        if state.tried[earlier] == choice:
            return False
    state.tried[state.rounds] = choice
    state.rounds += 1
    return True
