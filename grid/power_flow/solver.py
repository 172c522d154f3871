"""AC power flows for a batch of cases: Newton's method, and switching between PV and PQ."""

from dataclasses import dataclass

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.equipment import Regulation
from .cases import Cases, new_cases
from .elimination import Elimination, plan_elimination
from .newton import CONVERGED, DAMPED, DIVERGED, PLAIN, WEAK_PIVOT, Stepping, new_workspace, newton
from .switching import PROGRESS, switch


@dataclass
class States:
    """Solutions, or guesses at them. An unsolved row holds its last guess."""

    voltage: np.ndarray  # (states, nodes) complex pu
    at_limit: np.ndarray  # (states, nodes): +1 at the highest Mvar, -1 at the lowest, else 0
    solved: np.ndarray

    @classmethod
    def guess(cls, voltage: np.ndarray, count: int) -> "States":
        rows = np.tile(voltage, (count, 1))
        return cls(rows, np.zeros(rows.shape, np.int8), np.zeros(count, bool))


class PowerFlow:
    """Solves V conj(Y V) = S on one circuit, to 1e-6 MVA. It serves one thread.

    S is given at PQ nodes, its MW and |V| at PV nodes, and V at slacks. With `reactive_limits`, a
    PV node that runs out of Mvar becomes PQ. `plan` saves planning the elimination again.
    """

    def __init__(
        self, bus_branch: BusBranchModel, reactive_limits: bool, plan: Elimination | None = None
    ) -> None:
        self.bus_branch, self.reactive_limits = bus_branch, reactive_limits
        self.plan = plan or plan_elimination(bus_branch)
        self.workspace = new_workspace(self.plan)
        self.solves = 0  # runs of Newton's method: one for each case and choice of PV nodes
        self.fallbacks = 0  # those of them that went to lightsim2grid

    def solve(self, power: np.ndarray, regulation: Regulation, guess: States) -> States:
        """For the intact circuit. `power` is (states, nodes), MW + jMvar, as Equipment gives it."""
        cases = new_cases(self.bus_branch, power, regulation)
        cases.voltage[:], cases.at_limit[:] = guess.voltage, guess.at_limit
        self.solve_far(cases, np.arange(len(power)), last_resort=True)
        return States(cases.voltage, cases.at_limit, cases.solved)

    def solve_near(self, cases: Cases, rows: np.ndarray) -> None:
        """Solves these rows in place from close guesses, and soon gives up."""
        self._settle(cases, rows, PLAIN, persist=False)

    def solve_far(self, cases: Cases, rows: np.ndarray, last_resort: bool = False) -> None:
        """Solves these rows in place from rough guesses.

        One that fails starts afresh in short steps. With `last_resort`, lightsim2grid then takes
        over if the very first of those diverges.
        """
        self._settle(cases, rows, PLAIN, persist=True)
        failed = rows[~cases.solved[rows]]
        if len(failed):
            cases.voltage[failed], cases.at_limit[failed] = self.bus_branch.start, 0
            self._settle(cases, failed, DAMPED, persist=True, last_resort=last_resort)

    def _settle(
        self,
        cases: Cases,
        rows: np.ndarray,
        stepping: Stepping,
        persist: bool,
        last_resort: bool = False,
    ) -> None:
        count, rows, first = len(cases.solved), rows.astype(np.int64), True
        outcome, progress = np.empty(count, np.int8), np.empty(count, PROGRESS)
        settled = np.empty_like(cases.at_limit)
        while len(rows):
            self.solves += len(rows)
            weak = newton(self.plan, self.workspace, cases, rows, stepping, outcome)
            if weak or (last_resort and first):
                least = DIVERGED if last_resort and first else WEAK_PIVOT
                self._fall_back(cases, rows[outcome[rows] >= least], outcome)
            if not self.reactive_limits:
                cases.solved[rows] = outcome[rows] == CONVERGED
                return
            rows = rows[: switch(cases, rows, outcome, progress, settled, first, persist)]
            first = False

    def _fall_back(self, cases: Cases, rows: np.ndarray, outcome: np.ndarray) -> None:
        for row in rows:
            from .fallback import solve_with_pivoting  # loads lightsim2grid

            self.fallbacks += 1
            if solve_with_pivoting(self.bus_branch, cases, row):
                outcome[row] = CONVERGED
