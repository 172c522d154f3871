"""Outer loops: controls that act between the runs of Newton's method.

Each control is a small class. It writes its present setting into the cases, and reads from their
solution how that setting should change. The loops here repeat the power flow until nothing does.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .cases import PowerFlowCases

Solve = Callable[[PowerFlowCases, np.ndarray], None]  # solves these rows of the cases in place

TOLERANCE_MVA = 1e-3  # A continuous control has settled when it asks for less than this.
MOST_ROUNDS = 80
# Controls hunt if their largest correction falls by less than this factor in so many rounds.
LEAST_PROGRESS, ROUNDS_TO_JUDGE = 10.0, 10
REMEMBERED_ROUNDS = 4  # by Anderson acceleration


class ContinuousControl(Protocol):
    """A control whose settings can take any value.

    Attributes:
        values: (cases, settings), in MW or Mvar. They are changed in place.
    """

    values: np.ndarray

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Adds the effect of `values` to these rows, whose `power` has just been scheduled."""

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        """Returns (rows, settings): roughly how far `values` must move, given the solution."""

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """Takes the settings that hunt, marked as (rows, settings), out of action if it can.

        `guess` is (cases, nodes), the voltages from which the loop set out.
        """


def settle(
    controls: Sequence[ContinuousControl],
    cases: PowerFlowCases,
    rows: np.ndarray,
    schedule: Callable[[np.ndarray], None],
    solve: Solve,
    tolerance: float,
    may_stop: bool = True,
) -> None:
    """Solves these rows in place, and adjusts the controls until they have all settled.

    A row whose controls do not settle has no solution, and its controls get their settings back.

    Args:
        controls: The controls, whose `values` are the initial guess.
        cases: The batch.
        rows: The rows to solve.
        schedule: Sets the `power` of some rows to what it is without the controls.
        solve: Runs Newton's method.
        tolerance: The largest correction, in MW or Mvar, that is neglected.
        may_stop: Controls that hunt are stopped. Otherwise they go on for all the rounds.
    """
    if not (controls and len(rows)):
        schedule(rows)
        solve(cases, rows)
        return
    first = np.cumsum([control.values.shape[1] for control in controls])[:-1]

    def values_of(rows: np.ndarray) -> np.ndarray:
        return np.hstack([control.values[rows] for control in controls])

    def set_values(rows: np.ndarray, values: np.ndarray) -> None:
        for control, part in zip(controls, np.hsplit(values, first), strict=True):
            control.values[rows] = part

    going, before = rows, values_of(rows)
    history = np.zeros((len(rows), 0, 2, before.shape[1]))
    earlier, guess = np.full(len(cases.solved), np.inf), cases.voltage.copy()
    for round_ in range(MOST_ROUNDS):
        schedule(going)
        for control in controls:
            control.apply(cases, going)
        solve(cases, going)
        correction = np.hstack([control.correction(cases, going) for control in controls])
        size = np.abs(correction).max(axis=1)
        unsettled = cases.solved[going] & (size > tolerance)
        if not len(going := going[unsettled]):
            break
        correction, size, history = correction[unsettled], size[unsettled], history[unsettled]
        if may_stop and round_ % ROUNDS_TO_JUDGE == 0:
            stalls = size * LEAST_PROGRESS > earlier[going]
            hunts = stalls[:, None] & (np.abs(correction) * LEAST_PROGRESS > size[:, None])
            for control, part in zip(controls, np.hsplit(hunts, first), strict=True):
                control.stop(cases, going, part, guess)
            earlier[going], correction[hunts], history[stalls] = size, 0, np.nan
        latest = np.stack([values_of(going), correction], axis=1)
        history = np.concatenate([history[:, -REMEMBERED_ROUNDS:], latest[:, None]], axis=1)
        set_values(going, _next_values(history))
    cases.solved[going] = False
    failed = ~cases.solved[rows]
    set_values(rows[failed], before[failed])


def _next_values(history: np.ndarray) -> np.ndarray:
    """Anderson acceleration, which for a single setting is the secant method.

    It finds the mix of the recent rounds whose correction is least, and applies that correction.

    Args:
        history: (rows, rounds, 2, settings), the values and their correction in each round. NaN
            marks a round that is forgotten.
    """
    values, correction = history[:, -1, 0], history[:, -1, 1]
    changes = np.nan_to_num(np.diff(history, axis=1))[:, -history.shape[3] :]
    if not changes.shape[1]:
        return np.asarray(values + correction)
    # Each round's change is scaled to 1, since the latest are far smaller than the first.
    changes /= np.linalg.norm(changes[:, :, 1], axis=2).clip(1e-12)[:, :, None, None]
    responses = changes[:, :, 1]
    gram = responses @ responses.swapaxes(1, 2) + 1e-8 * np.eye(changes.shape[1])
    weights = np.linalg.solve(gram, responses @ correction[:, :, None])
    step = correction - (weights * changes.sum(axis=2)).sum(axis=1)
    # Where a control has met a limit, the earlier rounds mislead, and may ask for a huge step.
    is_plausible = np.abs(step).max(axis=1) < 50 * np.abs(correction).max(axis=1)
    return np.asarray(values + np.where(is_plausible[:, None], step, correction))
