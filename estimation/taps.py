"""Estimates tap positions from the residuals of a fit.

Parallel transformers, and transformers that feed the same network, usually move together, so no
single one explains the residuals. All taps are therefore estimated jointly. Those whose move is not
significant are then returned to their given positions, one at a time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..grid.day_model import DayModel
from .faults import UNREPORTED_TAP_PRIOR, DataFault, DataFaultKind, penalty_of
from .multipliers import RIDGE, Multipliers

# The ratios that are tried for a transformer with no tap table, as multiples of its given ratio.
# The range of ±15% in steps of 0.05% is a judgement.
RATIO_FACTORS = np.linspace(0.85, 1.15, 601)


class TapChanger(NamedTuple):
    """The positions that one transformer's ratio or phase shift can take."""

    kind: DataFaultKind
    row: int  # of the tap changers, or for DataFaultKind.RATIO of the branches
    branch: int
    positions: np.ndarray
    ratios: np.ndarray  # complex, by position
    given: int  # the index of the reported or planned position
    penalty: float  # 2 ln(1 / prior) of having moved at all

    @property
    def prior_weight(self) -> float:
        """1 / variance of a move in steps. Its standard deviation is a quarter of the range."""
        return (4 / len(self.positions)) ** 2

    def moved_by(self, steps: int) -> DataFault:
        penalty = self.penalty + self.prior_weight * steps**2
        return DataFault(self.kind, (self.row,), penalty, float(self.positions[self.given + steps]))


def tap_changers(
    model: DayModel,
    branches: list[int],
    reported: Collection[int],
    meter_penalty: float,
    status_penalty: float,
) -> list[TapChanger]:
    """Returns the tap changers of these branches, in the model's configuration.

    A wrong reported position has the same prior as a wrong status. A transformer with no tap table
    in the network file may have no tap changer at all, so a wrong ratio has the lower prior of a
    bad meter.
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
                TapChanger(
                    DataFaultKind.RATIO, branch, branch, ratios, ratios + 0j, given, meter_penalty
                )
            )
        for row in rows:
            table = np.flatnonzero(steps["changer"] == row)
            if len(table := table[np.argsort(steps["position"][table])]) < 2:
                continue
            positions, ratios = steps["position"][table], steps["ratio"][table]
            given = int(np.abs(positions - changers["position"][row]).argmin())
            penalty = status_penalty if row in reported else penalty_of(UNREPORTED_TAP_PRIOR)
            found.append(
                TapChanger(DataFaultKind.TAP, row, branch, positions, ratios, given, penalty)
            )
    return found


def estimate_taps(
    multipliers: Multipliers,
    changers: list[TapChanger],
    moved: list[DataFault],
    meters: np.ndarray,
    meter_penalty: float,
    end_count: int,
) -> list[DataFault]:
    """Estimates the tap positions to first order, and returns a fault for each one that has moved.

    The moves s, in steps from the given positions, are first taken as continuous. They solve
    (M + P) s = g + M s₀, where g and M come from `Multipliers`, P holds the prior weights, and s₀
    are the moves found before. Fixing a move at 0 raises J by s² / var(s), and that is done
    wherever it costs less than the move's penalty. The other moves are rounded, one at a time.

    Args:
        multipliers: The linearisation of a fit in which the taps in `moved` are already corrected.
        changers: The tap changers that may have moved.
        moved: The positions that were found before.
        meters: The directions (meters, rows) of suspect meters. They take part in the estimate, so
            that no tap is moved to fit a bad meter.
        meter_penalty: 2 ln(1 / prior) of a bad meter.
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
    # A slope is the change in ln(ratio) per step: of the magnitude in its real part, and of the
    # angle in its imaginary part. A higher ratio lowers the voltage that the branch sees at its
    # from-end.
    from_ends = np.array([changer.branch for changer in changers])[:, None] == np.arange(end_count)
    by_angle, by_magnitude = multipliers.of_voltages(from_ends).swapaxes(0, 1)
    directions = -slopes.imag[:, None] * by_angle - slopes.real[:, None] * by_magnitude
    gradient, gain = multipliers.equations(np.vstack([directions, meters]))
    weights = [changer.prior_weight for changer in changers] + [RIDGE] * len(meters)
    covariance = np.linalg.inv(gain + np.diag(weights))
    steps = covariance @ (gradient + gain @ present)
    penalties = np.array([changer.penalty for changer in changers] + [meter_penalty] * len(meters))
    free = np.ones(len(steps), bool)

    def fix(k: int, value: float) -> None:
        """Fixes parameter k at this value, and conditions the other estimates on it."""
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
        # The tap with the smallest variance is rounded first.
        k = int(np.where(free, variance, np.inf)[:count].argmin())
        given, last = changers[k].given, len(changers[k].positions) - 1
        fix(k, move := int(np.clip(np.nan_to_num(steps[k]).round(), -given, last - given)))
        if move:
            faults.append(changers[k].moved_by(move))
    return faults
