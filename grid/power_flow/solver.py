"""AC power flows for a batch of cases: Newton's method, and switching between PV and PQ."""

import numpy as np

from ..model.bus_branch import BusBranchModel
from .cases import DROPPED, PV, SLACK, PowerFlowCases, model_of
from .elimination import TOLERANCE_MVA, Elimination, plan_elimination
from .newton import (
    CONVERGED,
    DAMPED,
    DIVERGED,
    PLAIN,
    WEAK_PIVOT,
    NewtonOptions,
    new_workspace,
    newton,
)
from .switching import PROGRESS, switch_bus_types


class PowerFlow:
    """Solves V conj(Y V) = S on one bus-branch model, to 1e-6 MVA. It is not thread-safe.

    S is given at PQ nodes, the MW and |V| at PV nodes, and the complex V at slack nodes.

    Args:
        bus_branch: The network.
        reactive_limits: If true, a PV node that reaches a reactive limit becomes a PQ node.
        plan: The network's elimination order, if it is known already.

    Attributes:
        solves: The number of runs of Newton's method so far. Each case needs one run for each
            choice of bus types that it tries.
        fallbacks: How many of those runs were repeated with lightsim2grid.
    """

    def __init__(
        self, bus_branch: BusBranchModel, reactive_limits: bool, plan: Elimination | None = None
    ) -> None:
        self.bus_branch, self.reactive_limits = bus_branch, reactive_limits
        self.plan = plan or plan_elimination(bus_branch)
        self.workspace = new_workspace(self.plan)
        self.solves = self.fallbacks = 0

    def solve_near(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Solves these rows in place from good initial guesses, and does not retry a failure."""
        self._solve(cases, rows, PLAIN, persist=False)

    def solve_far(self, cases: PowerFlowCases, rows: np.ndarray, last_resort: bool = False) -> None:
        """Solves these rows in place from rough initial guesses.

        A row that fails is tried again from the model's initial voltages, with damped steps. With
        `last_resort`, a row whose first run of that second attempt diverges is passed to
        lightsim2grid.
        """
        self._solve(cases, rows, PLAIN, persist=True)
        failed = rows[~cases.solved[rows]]
        if len(failed):
            cases.voltage[failed], cases.at_limit[failed] = self.bus_branch.start, 0
            self._solve(cases, failed, DAMPED, persist=True, last_resort=last_resort)

    def solve_with_fallback(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Runs `solve_far` with the lightsim2grid fallback, for cases that should be solvable."""
        self.solve_far(cases, rows, last_resort=True)

    def _solve(
        self,
        cases: PowerFlowCases,
        rows: np.ndarray,
        stepping: NewtonOptions,
        persist: bool,
        last_resort: bool = False,
    ) -> None:
        count, rows, first = len(cases.solved), rows.astype(np.int64), True
        outcome, progress = np.empty(count, np.int8), np.empty(count, PROGRESS)
        settled = np.empty_like(cases.at_limit)
        while len(rows):
            self.solves += len(rows)
            weak_pivots = newton(self.plan, self.workspace, cases, rows, stepping, outcome)
            if weak_pivots or (last_resort and first):
                least = DIVERGED if last_resort and first else WEAK_PIVOT
                self._fall_back(cases, rows[outcome[rows] >= least], outcome)
            if not self.reactive_limits:
                cases.solved[rows] = outcome[rows] == CONVERGED
                return
            rows = rows[: switch_bus_types(cases, rows, outcome, progress, settled, first, persist)]
            first = False

    def _fall_back(self, cases: PowerFlowCases, rows: np.ndarray, outcome: np.ndarray) -> None:
        for row in rows:
            self.fallbacks += 1
            if solve_with_pivoting(self.bus_branch, cases, row):
                outcome[row] = CONVERGED


def solve_with_pivoting(bus_branch: BusBranchModel, cases: PowerFlowCases, row: int) -> bool:
    """Solves one row with lightsim2grid's Newton solver, which pivots, in damped steps.

    The bus types stay as they are. Returns whether it converged.
    """
    from lightsim2grid.algorithm import NRSing_KLU, ScalingPolicyType  # slow to import

    role, side = cases.role[row], cases.at_limit[row] * (cases.role[row] == PV)
    given, holding, live = role >= SLACK, (role == PV) & (side == 0), role != DROPPED
    limit = np.select([side > 0, side < 0], [cases.max_mvar[row], cases.min_mvar[row]], 0.0)
    power, guess = cases.power[row] + 1j * limit, np.where(live, cases.voltage[row], 1.0)
    if not (np.isfinite(power).all() and np.isfinite(guess).all() and guess.all()):
        return False
    guess *= np.where(holding | (role == SLACK), cases.setpoint[row] / np.abs(guess), 1.0)
    lost = np.flatnonzero(~cases.branch_on[row]).tolist()
    admittance = model_of(bus_branch, cases, row).after_loss_of(lost).admittance
    slacks, pv, pq = (
        np.flatnonzero(mask).astype(np.int32) for mask in (given, holding, ~given & ~holding)
    )
    solver = NRSing_KLU()
    solver.set_scaling_policy(ScalingPolicyType.MaxVoltageChange)
    weights, iterations = given / len(slacks), DAMPED.iterations
    if not solver.compute_pf(
        admittance, guess, power, slacks, weights, pv, pq, iterations, TOLERANCE_MVA
    ):
        return False
    cases.voltage[row] = voltage = solver.get_V() * live
    cases.injection[row] = voltage * (admittance @ voltage).conj()
    return True
