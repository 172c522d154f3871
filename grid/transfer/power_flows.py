"""Solving a batch of cases at any point along their transfers, with the controls acting."""

from dataclasses import dataclass

import numpy as np

from ..power_flow.base_case import CONTROL_TOLERANCE_MVA, sum_by_area
from ..power_flow.cases import DROPPED, PowerFlowCases
from ..power_flow.outer_loops import SETTLING_TOLERANCE_MVA, ContinuousControl, Solve, settle
from ..power_flow.solver import PowerFlow
from ..power_flow.step_control import StepControl
from .direction import Pickup, Transfers, TransferSchedules, schedule_rows

# If the controls fail to settle in one jump, the transfer is applied in this many stages (a
# judgement).
STAGES = 8


class LossSharing:
    """The outer loop that moves the change in losses from the slacks to the sharing units.

    In a grid of one synchronous area, Newton's method shares the losses itself, but knows no MW
    limits. This loop then puts its result into the schedule, which keeps each unit within them.

    Args:
        pickup: Its `losses_mw` is also this control's `values`, so `apply_transfer` applies them.
        areas: (areas, nodes), masks of the synchronous areas.
    """

    def __init__(self, pickup: Pickup, areas: np.ndarray) -> None:
        self.values, self._exhausted, self._areas = pickup.losses_mw, pickup.exhausted, areas

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Does nothing, because `apply_transfer` has already applied the values."""

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """Does nothing, because the sharing of losses cannot be disabled."""

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        unscheduled = cases.injection.real[rows] - cases.power.real[rows]
        slack_mw = sum_by_area(unscheduled * (cases.role[rows] != DROPPED), self._areas)
        return np.where(slack_mw * self._exhausted[rows] > 0, 0.0, slack_mw)


@dataclass(frozen=True)
class TransferFlows:
    """A batch of cases, each of which can be solved at any x MW of its transfer."""

    power_flow: PowerFlow
    transfers: Transfers
    cases: PowerFlowCases
    schedules: TransferSchedules
    controls: list[ContinuousControl]
    steps: StepControl | None

    def solve(self, rows: np.ndarray, x: np.ndarray) -> None:
        """Solves these rows in place at the transfers `x` (rows,), from rough initial guesses.

        The controls settle to a tolerance that is tight enough for finite-difference sensitivities.
        """
        self._with_steps(
            rows,
            self._solver_with_controls(rows, x, self.power_flow.solve_far, CONTROL_TOLERANCE_MVA),
        )

    def solve_near(self, rows: np.ndarray, x: np.ndarray) -> None:
        """Solves these rows in place at the transfers `x` (rows,), from good initial guesses."""
        # Taps and shunts restart from their base-case positions, which makes any guess a rough one.
        solve = self.power_flow.solve_far if self.steps else self.power_flow.solve_near
        self._with_steps(rows, self._solver_with_controls(rows, x, solve, SETTLING_TOLERANCE_MVA))

    def reach(self, x: np.ndarray) -> None:
        """Solves every row at its transfer `x` (cases,), in stages if a single jump fails."""
        rows, start = np.arange(len(x)), self.cases.voltage.copy()
        self.solve(rows, x)
        if (self.controls or self.steps) and len(rows := rows[~self.cases.solved]):
            self.cases.voltage[rows] = start[rows]
            for stage in range(1, STAGES + 1):
                self.solve(rows, x[rows] * stage / STAGES)

    def probed(self, rows: np.ndarray, x: np.ndarray) -> PowerFlowCases:
        """Returns a copy of the cases, with these rows solved at the nearby transfers `x`.

        Taps and shunts do not move, so that the difference from the present solution gives smooth
        sensitivities.
        """
        results = ("voltage", "at_limit", "injection", "power", "solved")
        probes = self.cases._replace(**{name: getattr(self.cases, name).copy() for name in results})
        self._solver_with_controls(rows, x, self.power_flow.solve_near, CONTROL_TOLERANCE_MVA)(
            probes, rows
        )
        return probes

    def adopt(self, rows: np.ndarray, other: "TransferFlows", their_rows: np.ndarray) -> None:
        """Copies the solutions and control settings of another batch's rows into these rows."""
        pairs = list(zip(self.cases, other.cases, strict=True))
        pairs += [(a.values, b.values) for a, b in zip(self.controls, other.controls, strict=True)]
        if self.steps and other.steps:
            pairs.append((self.steps.step, other.steps.step))
        for ours, theirs in pairs:
            ours[rows] = theirs[their_rows]

    def _solver_with_controls(
        self, rows: np.ndarray, x: np.ndarray, solve: Solve, tolerance: float
    ) -> Solve:
        by_row = np.empty(len(self.cases.solved))
        by_row[rows] = x

        def settled(cases: PowerFlowCases, rows: np.ndarray) -> None:
            def schedule(rows: np.ndarray) -> None:
                schedule_rows(self.transfers, self.schedules, rows, by_row[rows], cases.power)

            settle(self.controls, cases, rows, schedule, solve, tolerance)

        return settled

    def _with_steps(self, rows: np.ndarray, solve: Solve) -> None:
        if self.steps:
            self.steps.solve(self.cases, rows, solve)
        else:
            solve(self.cases, rows)
