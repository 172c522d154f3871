"""Estimates tap positions from the residuals of a fit.

Parallel transformers, and those that feed one network, usually move together, and none of them
explains the residuals alone. So all are estimated at once, and those that the meters do not show
to have moved are then put back, one at a time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..grid.day_model import DayModel
from .faults import UNREPORTED_TAP_PRIOR, Fault, Kind, penalty_of
from .multipliers import RIDGE, Multipliers

# The ratios that are tried where the network file has no positions, as multiples of the given one.
RATIO_FACTORS = np.linspace(0.85, 1.15, 601)


class TapChanger(NamedTuple):
    """The positions that one transformer's ratio or phase shift can take."""

    kind: Kind
    row: int  # of the tap changers, or for Kind.RATIO of the branches
    branch: int
    positions: np.ndarray
    ratios: np.ndarray  # complex, by position
    given: int  # the place of the reported or planned position
    penalty: float

    @property
    def prior_weight(self) -> float:
        """One over the variance of a move in steps, whose SD is a quarter of the range."""
        return (4 / len(self.positions)) ** 2

    def moved_by(self, steps: int) -> Fault:
        penalty = self.penalty + self.prior_weight * steps**2
        return Fault(self.kind, (self.row,), penalty, float(self.positions[self.given + steps]))


def tap_changers(
    model: DayModel,
    branches: list[int],
    reported: Collection[int],
    meter_penalty: float,
    status_penalty: float,
) -> list[TapChanger]:
    """Those of some branches, in the model's configuration.

    A reported position is as unlikely to be wrong as a status is. A transformer whose file gives no
    positions may well have no tap changer, so its ratio is as unlikely to be wrong as a meter is.
    """
    assert model.network is not None
    columns = model.simulator.configuration.columns(model.network.grid)
    changers, steps, found = columns["tap_changers"], columns["tap_steps"], []
    for branch in branches:
        rows = np.flatnonzero(changers["branch"] == branch).tolist()
        if not rows:
            ratios = abs(columns["branches"]["ratio"][branch]) * RATIO_FACTORS
            given = len(ratios) // 2
            found.append(
                TapChanger(Kind.RATIO, branch, branch, ratios, ratios + 0j, given, meter_penalty)
            )
        for row in rows:
            table = np.flatnonzero(steps["changer"] == row)
            if len(table := table[np.argsort(steps["position"][table])]) < 2:
                continue
            positions, ratios = steps["position"][table], steps["ratio"][table]
            given = int(np.abs(positions - changers["position"][row]).argmin())
            penalty = status_penalty if row in reported else penalty_of(UNREPORTED_TAP_PRIOR)
            found.append(TapChanger(Kind.TAP, row, branch, positions, ratios, given, penalty))
    return found


def estimate_taps(
    multipliers: Multipliers,
    changers: list[TapChanger],
    moved: list[Fault],
    meters: np.ndarray,
    meter_penalty: float,
    end_count: int,
) -> list[Fault]:
    """The most probable positions, to first order, as faults of those that are not as given.

    Args:
        multipliers: Of a fit in which the taps in `moved` have already been corrected.
        changers: The tap changers that may have moved.
        moved: The positions that were found before.
        meters: The directions (meters, rows) of suspect meters. They take part in the estimate, so
            that no tap is moved to fit a bad meter.
        meter_penalty: The penalty of each.
        end_count: The number of branch ends.
    """
    count, before = len(changers), {(fault.kind, *fault.key): fault.value for fault in moved}
    present, slopes = np.zeros(count + len(meters)), np.empty(count, complex)
    for k, changer in enumerate(changers):
        position = before.get((changer.kind, changer.row), changer.positions[changer.given])
        place = int(changer.positions.searchsorted(position))
        low, high = max(place - 1, 0), min(place + 1, len(changer.positions) - 1)
        slopes[k] = np.log(changer.ratios[high] / changer.ratios[low]) / (high - low)
        present[k] = place - changer.given
    # A higher ratio lowers the voltage that the branch sees at its from-end.
    from_ends = np.array([changer.branch for changer in changers])[:, None] == np.arange(end_count)
    by_angle, by_size = multipliers.of_voltages(from_ends).swapaxes(0, 1)
    directions = -slopes.imag[:, None] * by_angle - slopes.real[:, None] * by_size
    gradient, gain = multipliers.equations(np.vstack([directions, meters]))
    weights = [changer.prior_weight for changer in changers] + [RIDGE] * len(meters)
    covariance = np.linalg.inv(gain + np.diag(weights))
    steps = covariance @ (gradient + gain @ present)
    penalties = np.array([changer.penalty for changer in changers] + [meter_penalty] * len(meters))
    free = np.ones(len(steps), bool)

    def fix(k: int, value: float) -> None:
        """Conditions the other estimates on this one."""
        slope = covariance[k] / covariance[k, k]
        steps[:] += slope * (value - steps[k])
        covariance[:] -= np.outer(slope, covariance[k])
        free[k] = False

    faults = []
    while free[:count].any():
        variance = np.nan_to_num(np.where(free, covariance.diagonal(), 1.0)).clip(RIDGE**2)
        benefit = np.where(free, steps**2 / variance - penalties, np.inf)
        if benefit.min() < 0:
            fix(int(benefit.argmin()), 0)
            continue
        k = int(np.where(free, variance, np.inf)[:count].argmin())  # the surest is rounded first
        given, last = changers[k].given, len(changers[k].positions) - 1
        fix(k, move := int(np.clip(np.nan_to_num(steps[k]).round(), -given, last - given)))
        if move:
            faults.append(changers[k].moved_by(move))
    return faults
