"""The outer loop of tap changers, phase shifters and switched shunts."""

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.stepping import Steppers
from .cases import DROPPED, PQ, PV, PowerFlowCases
from .outer_loops import Solve

MOST_REVERSALS = 3  # Other controls may undo a stepper's work, so one reversal is no hunting.


class StepControl:
    """Moves each stepper of a batch of cases until what it regulates is inside its dead band.

    The kinds take turns, as in OpenLoadFlow: phase shifters, then taps, then shunts, and so on
    until none moves. In each round, every stepper of one kind that is outside its band moves one
    step. One that keeps turning back hunts, and is stopped at the better of its last two positions.

    Attributes:
        step: (cases, steppers), the index of each one's present step.
        hunts: (cases, steppers), true for those that were stopped in the last solution.
    """

    def __init__(self, bus_branch: BusBranchModel, steppers: Steppers, count: int) -> None:
        self._bus_branch, self.steppers = bus_branch, steppers
        self.step = np.tile(steppers.present, (count, 1))
        self.hunts = np.zeros(self.step.shape, bool)

    def attached(self, cases: PowerFlowCases) -> PowerFlowCases:
        """Returns the same cases, with room for the steppers' admittances."""
        stepped = np.tile(self.steppers.element, (len(self.step), 1))
        changes = np.zeros((*stepped.shape, 4), complex)
        return cases._replace(stepped=stepped, admittance_change=changes)

    def solve(self, cases: PowerFlowCases, rows: np.ndarray, solve: Solve) -> None:
        """Solves these rows in place, with `solve` for the power flow between the steps.

        The steppers start from the base case's positions, so that the result does not depend on
        what was solved before. Only if that has no solution do they start from where they were.
        """
        steps, voltage, at_limit = self.step[rows], cases.voltage[rows], cases.at_limit[rows]
        self.step[rows] = self.steppers.present
        self._regulate(cases, rows, solve)
        again = ~cases.solved[rows] & (steps != self.steppers.present).any(axis=1)
        if again.any():
            at = rows[again]
            self.step[at] = steps[again]
            cases.voltage[at], cases.at_limit[at] = voltage[again], at_limit[again]
            self._regulate(cases, at, solve)
        failed = ~cases.solved[rows]
        self.step[rows[failed]] = steps[failed]

    def _regulate(self, cases: PowerFlowCases, rows: np.ndarray, solve: Solve) -> None:
        steppers, each = self.steppers, np.arange(self.step.shape[1])
        last_move, reversals = np.zeros((2, *self.step.shape), int)
        last_error = np.zeros(self.step.shape)
        is_shunt = steppers.element >= self._bus_branch.branch_count
        kind, turn = (steppers.regulates == "voltage") + 1 * is_shunt, np.zeros(len(self.step), int)
        self.hunts[rows] = False
        while len(rows):
            cases.admittance_change[rows] = steppers.admittance_change[each, self.step[rows]]
            solve(cases, rows)
            rows = rows[cases.solved[rows]]
            error = self._error(cases, rows) * ~self.hunts[rows]
            wanted = (self.step[rows] - np.sign(error).astype(int)).clip(0, steppers.count - 1)
            move = wanted - self.step[rows]
            wait = np.where(move, (kind - turn[rows, None]) % 3, 3)
            move *= wait == wait.min(axis=1, keepdims=True, initial=3)
            turn[rows] += wait.min(axis=1, initial=3)
            reversals[rows] += move * last_move[rows] < 0
            stops = (reversals[rows] > MOST_REVERSALS) & ~self.hunts[rows]
            move[stops & (np.abs(error) <= last_error[rows])] = 0
            self.hunts[rows] |= stops
            self.step[rows] += move
            last_move[rows] = np.where(move, move, last_move[rows])
            last_error[rows] = np.where(move, np.abs(error), last_error[rows])
            rows = rows[move.any(axis=1) | stops.any(axis=1)]

    def _error(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        """Returns (rows, steppers): how far each quantity is above its band, or below if negative.

        It is 0 for a stepper that can do nothing, because it is out or because units hold its bus.
        """
        model, steppers = self._bus_branch, self.steppers
        at, count = (rows[:, None], steppers.node), model.branch_count
        is_shunt = steppers.element >= count
        branch = np.where(is_shunt, 0, steppers.element)
        home = np.where(is_shunt, steppers.element - count, model.end_node[branch])
        able = (cases.role[rows[:, None], home] != DROPPED) & (cases.role[at] != DROPPED)
        able &= is_shunt | cases.branch_on[rows[:, None], branch]

        side = (model.end_node[branch] != steppers.node).astype(int)
        end, each = branch + side * count, np.arange(len(branch))
        change = cases.admittance_change[rows]
        y_self = model.self_admittance[end] + change[:, each, 2 * side]
        y_mutual = model.mutual_admittance[end] + change[:, each, 2 * side + 1]
        near, far = cases.voltage[at], cases.voltage[rows[:, None], model.far_node[end]]
        current = y_self * near + y_mutual * far
        mw = (near * current.conj()).real
        holds_voltage = steppers.regulates == "voltage"
        value = np.where(steppers.regulates == "mw", mw, np.copysign(np.abs(current), mw))
        value = np.where(holds_voltage, np.abs(near), value)
        is_free = (cases.role[at] == PQ) | ((cases.role[at] == PV) & (cases.at_limit[at] != 0))
        return np.asarray(
            (value - value.clip(*steppers.band.T)) * (able & (is_free | ~holds_voltage))
        )
