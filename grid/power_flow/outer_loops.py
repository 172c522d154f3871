"""Outer loops: controls that act between the runs of Newton's method.

Each control is a small class. It writes its present setting into the cases, and computes a
correction to that setting from their solution. `settle` repeats the power flow until every
correction is negligible. Controls that move in discrete steps are in `step_control.py`.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .cases import PowerFlowCases

Solve = Callable[[PowerFlowCases, np.ndarray], None]  # solves these rows of the cases in place

# These values are judgements.
SETTLING_TOLERANCE_MVA = 1e-3  # A control has settled when its correction is below this.
MOST_ROUNDS = 80
# Every ROUNDS_BETWEEN_CHECKS rounds, the largest correction must have fallen by the factor
# LEAST_PROGRESS. Otherwise the controls with the largest corrections are taken to be hunting,
# which means that they oscillate and will not settle.
LEAST_PROGRESS, ROUNDS_BETWEEN_CHECKS = 10.0, 10
REMEMBERED_ROUNDS = 4  # the number of earlier rounds that Anderson acceleration uses


class ContinuousControl(Protocol):
    """A control whose settings can take any value.

    Attributes:
        values: (cases, settings), in MW or Mvar. They are changed in place.
    """

    values: np.ndarray

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Adds the effect of `values` to these rows, whose `power` holds just the schedule."""

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        """Returns (rows, settings), the estimated change in `values` that meets the targets."""

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """Disables the settings that hunt, if this kind of control can be disabled.

        `hunts` is (rows, settings), true for those settings. `guess` is (cases, nodes), the complex
        voltages at the start of the outer loop.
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

    A row whose controls do not settle is marked as unsolved, and its controls return to their
    initial settings.

    Args:
        controls: The controls, whose `values` are the initial guess.
        cases: The batch.
        rows: The rows to solve.
        schedule: Sets the `power` of some rows to what it is without the controls.
        solve: Runs Newton's method.
        tolerance: The largest correction, in MW or Mvar, that is neglected.
        may_stop: If true, controls that hunt are disabled. Otherwise they continue for up to
            MOST_ROUNDS rounds.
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

    active, before = rows, values_of(rows)
    history = np.zeros((len(rows), 0, 2, before.shape[1]))
    last_size, guess = np.full(len(cases.solved), np.inf), cases.voltage.copy()
    for round_ in range(MOST_ROUNDS):
        schedule(active)
        for control in controls:
            control.apply(cases, active)
        solve(cases, active)
        correction = np.hstack([control.correction(cases, active) for control in controls])
        size = np.abs(correction).max(axis=1)
        unsettled = cases.solved[active] & (size > tolerance)
        if not len(active := active[unsettled]):
            break
        correction, size, history = correction[unsettled], size[unsettled], history[unsettled]
        if may_stop and round_ % ROUNDS_BETWEEN_CHECKS == 0:
            stalls = size * LEAST_PROGRESS > last_size[active]
            hunts = stalls[:, None] & (np.abs(correction) * LEAST_PROGRESS > size[:, None])
            for control, part in zip(controls, np.hsplit(hunts, first), strict=True):
                control.stop(cases, active, part, guess)
            last_size[active], correction[hunts], history[stalls] = size, 0, np.nan
        latest = np.stack([values_of(active), correction], axis=1)
        history = np.concatenate([history[:, -REMEMBERED_ROUNDS:], latest[:, None]], axis=1)
        set_values(active, _next_values(history))
    cases.solved[active] = False
    failed = ~cases.solved[rows]
    set_values(rows[failed], before[failed])


def _next_values(history: np.ndarray) -> np.ndarray:
    """Returns the next settings (rows, settings), by Anderson acceleration.

    Let x be the settings and f their correction, and let Δx and Δf be their changes from each
    recent round to the next. The weights γ minimise |f − Σ γ Δf|, and the next settings are
    x + f − Σ γ (Δx + Δf). For a single setting, this is the secant method.

    Args:
        history: (rows, rounds, 2, settings), the values and their corrections in each round. A
            round of NaN is ignored.
    """
    values, correction = history[:, -1, 0], history[:, -1, 1]
    changes = np.nan_to_num(np.diff(history, axis=1))[:, -history.shape[3] :]
    if not changes.shape[1]:
        return np.asarray(values + correction)
    # Each round's change is normalised, since the latest changes are far smaller than the first.
    changes /= np.linalg.norm(changes[:, :, 1], axis=2).clip(1e-12)[:, :, None, None]
    responses = changes[:, :, 1]
    gram = responses @ responses.swapaxes(1, 2) + 1e-8 * np.eye(changes.shape[1])
    weights = np.linalg.solve(gram, responses @ correction[:, :, None])
    step = correction - (weights * changes.sum(axis=2)).sum(axis=1)
    # Once a control has reached a limit, the earlier rounds no longer describe its response, and
    # can give a huge step. The plain correction is then used. The factor of 50 is a judgement.
    is_plausible = np.abs(step).max(axis=1) < 50 * np.abs(correction).max(axis=1)
    return np.asarray(values + np.where(is_plausible[:, None], step, correction))
