"""Solving a batch of cases at any point along their transfers, with the controls acting."""

from dataclasses import dataclass

import numpy as np

from ..power_flow.base_case import CONTROL_TOLERANCE_MVA, sum_by_area
from ..power_flow.cases import DROPPED, PowerFlowCases
from ..power_flow.outer_loops import TOLERANCE_MVA, ContinuousControl, Solve, settle
from ..power_flow.solver import PowerFlow
from ..power_flow.step_control import StepControl
from .direction import Pickup, Transfers, TransferSchedules, schedule_rows

STAGES = 8  # in which a transfer is approached, if the controls cannot follow it in one


class LossSharing:
    """The outer loop that moves the change in losses from the slacks to the sharing units.

    Args:
        pickup: Its `losses_mw` are this control's values, so `schedule` applies them.
        areas: (areas, nodes), masks of the synchronous areas.
    """

    def __init__(self, pickup: Pickup, areas: np.ndarray) -> None:
        self.values, self._exhausted, self._areas = pickup.losses_mw, pickup.exhausted, areas

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """There is nothing to add to the schedule."""

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """The losses cannot be taken out of action."""

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        unscheduled = cases.injection.real[rows] - cases.power.real[rows]
        slack_mw = sum_by_area(unscheduled * (cases.role[rows] != DROPPED), self._areas)
        return np.where(slack_mw * self._exhausted[rows] > 0, 0.0, slack_mw)


@dataclass(frozen=True)
class TransferFlows:
    """A batch of cases, with all that is needed to solve each at x MW of its transfer."""

    power_flow: PowerFlow
    transfers: Transfers
    cases: PowerFlowCases
    schedules: TransferSchedules
    controls: list[ContinuousControl]
    steps: StepControl | None

    def solve(self, rows: np.ndarray, x: np.ndarray) -> None:
        """Solves these rows in place, from rough initial guesses.

        The controls settle closely enough for sensitivities to be measured from the result.
        """
        self._with_steps(
            rows, self._settling(rows, x, self.power_flow.solve_far, CONTROL_TOLERANCE_MVA)
        )

    def solve_near(self, rows: np.ndarray, x: np.ndarray) -> None:
        """Solves these rows in place, from good initial guesses."""
        # Moving the taps back to where they start makes any guess a rough one.
        solve = self.power_flow.solve_far if self.steps else self.power_flow.solve_near
        self._with_steps(rows, self._settling(rows, x, solve, TOLERANCE_MVA))

    def reach(self, x: np.ndarray) -> None:
        """Solves every row at its x, in stages where that fails at once."""
        rows, start = np.arange(len(x)), self.cases.voltage.copy()
        self.solve(rows, x)
        if (self.controls or self.steps) and len(rows := rows[~self.cases.solved]):
            self.cases.voltage[rows] = start[rows]
            for stage in range(1, STAGES + 1):
                self.solve(rows, x[rows] * stage / STAGES)

    def probed(self, rows: np.ndarray, x: np.ndarray) -> PowerFlowCases:
        """Returns the cases with these rows solved a little further on, with the same controls."""
        results = ("voltage", "at_limit", "injection", "power", "solved")
        probes = self.cases._replace(**{name: getattr(self.cases, name).copy() for name in results})
        self._settling(rows, x, self.power_flow.solve_near, CONTROL_TOLERANCE_MVA)(probes, rows)
        return probes

    def adopt(self, rows: np.ndarray, other: "TransferFlows", their_rows: np.ndarray) -> None:
        """Takes over the solutions that another batch has for the same cases."""
        pairs = list(zip(self.cases, other.cases, strict=True))
        pairs += [(a.values, b.values) for a, b in zip(self.controls, other.controls, strict=True)]
        if self.steps and other.steps:
            pairs.append((self.steps.step, other.steps.step))
        for ours, theirs in pairs:
            ours[rows] = theirs[their_rows]

    def _settling(self, rows: np.ndarray, x: np.ndarray, solve: Solve, tolerance: float) -> Solve:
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
