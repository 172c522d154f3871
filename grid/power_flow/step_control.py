"""The outer loop of the controls that move in steps.

These are tap changers, phase shifters and switched shunts. The code calls each of them a stepper.
"""

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.stepping import Steppers
from .cases import DROPPED, PQ, PV, PowerFlowCases
from .outer_loops import Solve

# A stepper that reverses more often than this is hunting. One reversal is normal, since other
# controls may undo its effect. The value is a judgement.
MOST_REVERSALS = 3


class StepControl:
    """Moves each stepper in a batch of cases until its regulated quantity is inside its dead band.

    The three kinds are adjusted in turn, as in OpenLoadFlow: phase shifters, then taps, then
    shunts, and so on until none moves. In each round, every stepper of one kind that is outside its
    dead band moves by one step. A stepper that keeps reversing is hunting. It is stopped at
    whichever of its last two positions is closer to the dead band.

    Attributes:
        step: (cases, steppers), the index of each one's present step.
        hunts: (cases, steppers), true for those that were stopped for hunting in the last solution.
    """

    def __init__(self, bus_branch: BusBranchModel, steppers: Steppers, count: int) -> None:
        self._bus_branch, self.steppers = bus_branch, steppers
        self.step = np.tile(steppers.present, (count, 1))
        self.hunts = np.zeros(self.step.shape, bool)

    def attached(self, cases: PowerFlowCases) -> PowerFlowCases:
        """Returns the same cases, with arrays for the steppers' changes in admittance."""
        stepped = np.tile(self.steppers.element, (len(self.step), 1))
        changes = np.zeros((*stepped.shape, 4), complex)
        return cases._replace(stepped=stepped, admittance_change=changes)

    def solve(self, cases: PowerFlowCases, rows: np.ndarray, solve: Solve) -> None:
        """Solves these rows in place, with `solve` for the power flow between the steps.

        The steppers start from their base-case positions, so that the result does not depend on
        what was solved before. Only if that has no solution do they start from their most recent
        positions.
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
        # The kinds are numbered 0 for phase shifters, 1 for taps and 2 for shunts.
        kind, turn = (steppers.regulates == "voltage") + 1 * is_shunt, np.zeros(len(self.step), int)
        self.hunts[rows] = False
        while len(rows):
            cases.admittance_change[rows] = steppers.admittance_change[each, self.step[rows]]
            solve(cases, rows)
            rows = rows[cases.solved[rows]]
            error = self._error(cases, rows) * ~self.hunts[rows]
            wanted = (self.step[rows] - np.sign(error).astype(int)).clip(0, steppers.count - 1)
            move = wanted - self.step[rows]
            # `turn` is the kind whose turn it is. Kinds with nothing to move are skipped.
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
        """Returns (rows, steppers), the distance of each regulated quantity from its dead band.

        It is positive above the band and negative below it, in pu, MW, or MVA at 1 pu for a
        current. It is 0 for a stepper that can have no effect, because it is out of service or
        because units hold the voltage of its regulated bus.
        """
        model, steppers = self._bus_branch, self.steppers
        at, count = (rows[:, None], steppers.node), model.branch_count
        is_shunt = steppers.element >= count
        branch = np.where(is_shunt, 0, steppers.element)
        terminal = np.where(is_shunt, steppers.element - count, model.end_node[branch])
        in_service = (cases.role[rows[:, None], terminal] != DROPPED) & (cases.role[at] != DROPPED)
        in_service &= is_shunt | cases.branch_on[rows[:, None], branch]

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
            (value - value.clip(*steppers.band.T)) * (in_service & (is_free | ~holds_voltage))
        )
