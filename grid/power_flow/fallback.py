"""lightsim2grid's Newton solver, which pivots, for a case that the lanes could not solve."""

import numpy as np
from lightsim2grid.algorithm import NRSing_KLU, ScalingPolicyType

from ..model.bus_branch import BusBranchModel
from .cases import DROPPED, PV, SLACK, Cases
from .elimination import TOLERANCE_MVA
from .newton import DAMPED


def solve_with_pivoting(bus_branch: BusBranchModel, cases: Cases, row: int) -> bool:
    """As `newton` does for one row, in short steps. Returns whether it converged."""
    role, side = cases.role[row], cases.at_limit[row] * (cases.role[row] == PV)
    given, holding, live = role >= SLACK, (role == PV) & (side == 0), role != DROPPED
    limit = np.select([side > 0, side < 0], [cases.max_mvar[row], cases.min_mvar[row]], 0.0)
    power, guess = cases.power[row] + 1j * limit, np.where(live, cases.voltage[row], 1.0)
    if not (np.isfinite(power).all() and np.isfinite(guess).all() and guess.all()):
        return False
    guess *= np.where(holding | (role == SLACK), cases.setpoint[row] / np.abs(guess), 1.0)
    admittance = bus_branch.after_loss_of(list(np.flatnonzero(~cases.branch_on[row]))).admittance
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
