"""The mixed-integer linear programme that finds the cheapest moves of units and taps.

It minimises the cost of the moves, such that the units' moves add up to zero, each expected margin
stays below the planes that approximate it, and the margins meet some requirements. A requirement
or a limit that cannot be met is missed by as little as possible.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ...grid.transfer.security import SecurityCheck, Violation, find_excesses
from .controls import RESOLUTION_MW, RemedyControls
from .trials import EXPECTED, Trial

# Costs are scaled so that the dearest MW or step costs 1. These penalties only have to put the
# limits and the margins' floors first, the requirements second, and the cost last.
SHORTFALL_COST, VIOLATION_COST = 1e4, 1e8
FREE_COST = 1e-3  # as a share of the least cost: a free control moves no further than it must
CLEARANCE = 0.2  # from a limit, in the units of an excess, for rounding and curvature
VIOLATIONS_AT_ONCE = 8  # the largest get a constraint; the others often go away with them
HIGHEST_MARGIN = 10.0

Requirement = tuple[np.ndarray, float]  # slopes and a number: slopes · margins ≥ number


class Proposal(NamedTuple):
    values: np.ndarray  # as in `RemedyControls`
    margins: np.ndarray  # (flowgates,), as the planes predict them
    is_short: bool  # a requirement is missed


class Programme:
    """The constraints that have been found for one set of actions."""

    def __init__(self, controls: RemedyControls) -> None:
        self._controls, self._simulator = controls, controls.room.model.simulator
        # Each is a flowgate, slopes and a bound: margin ≤ bound + slopes · values.
        self._planes: dict[object, tuple[int, np.ndarray, float]] = {}
        # Each is slopes and a bound: slopes · values ≤ bound.
        self._limits: dict[object, tuple[np.ndarray, float]] = {}

    def linearise(self, values: np.ndarray, trial: Trial) -> None:
        """Adds a plane for each flowgate's margin around `values`, whose result is `trial`.

        A margin is the least of what several limits allow. So the plane of a limit that was met at
        earlier values is kept, and only that of the present limit is replaced.
        """
        expected, free = trial.ahead.expected, self._controls.free
        slopes = np.hstack([trial.ahead.sensitivities.unit[0], self._tap_slopes(values, trial)])
        for flowgate, row in enumerate(slopes[:, free]):
            bound = trial.margins[flowgate] - row @ values[free]
            self._planes[flowgate, expected.limit(0, flowgate)] = flowgate, row, bound

    def avoid(
        self, violations: list[Violation], check: SecurityCheck, values: np.ndarray, trial: Trial
    ) -> None:
        """Adds constraints against the violations of `trial`, from AC finite differences."""
        free, chosen = self._controls.free, violations[:VIOLATIONS_AT_ONCE]
        for state in {each.state for each in chosen} if len(free) else ():
            here = [each for each in chosen if each.state == state]
            point = trial.points[[state]]
            moved, steps = self._controls.stepped(point, values, free, 1)
            points = moved.join([moved, point])
            start = trial.voltage[[state] * len(points)]
            lost = {each.contingency: check.contingencies[each.contingency] for each in here}
            excess = np.empty((len(here), len(points)))
            for row, name, found in find_excesses(self._simulator, points, start, lost):
                for place, each in enumerate(here):
                    if each.contingency == name:
                        excess[place, row] = found[each.limit]
            for each, slopes in zip(here, (excess[:, :-1] - excess[:, -1:]) / steps, strict=True):
                self._limits[each[:3]] = slopes, slopes @ values[free] - each.beyond - CLEARANCE

    def solve(self, requirements: Sequence[Requirement], floor: np.ndarray) -> Proposal:
        """Finds the cheapest values that meet the requirements, and keep the margins at `floor`.

        The variables are each free value's move up and down, each margin, the shortfall of the
        requirements, and the violation of the limits and floors.
        """
        controls, free = self._controls, self._controls.free
        count, identity = len(free), np.eye(len(floor))
        no_moves, no_margins = np.zeros(2 * count), np.zeros(len(floor))
        rows = [
            *([*-s, *s, *identity[flowgate], 0, 0, b] for flowgate, s, b in self._planes.values()),
            # A hundredth makes a unit of excess weigh as much as a hundredth of a margin.
            *([*s, *-s, *no_margins, 0, -100, b] for s, b in self._limits.values()),
            *([*no_moves, *-slopes, -1, 0, -least] for slopes, least in requirements),
            *(
                [*no_moves, *-row, 0, -1, -least]
                for row, least in zip(identity, floor, strict=True)
            ),
        ]
        is_tap = controls.is_tap[free]
        balance = [*(1.0 * ~is_tap), *(-1.0 * ~is_tap), *no_margins, 0, 0, 0]
        table = np.array([*rows, balance])  # the last column has each row's upper bound
        costs = controls.costs[:, free].ravel()
        costs = costs + FREE_COST * (costs[costs > 0].min() if costs.any() else 1)
        lowest, highest = controls.lowest[free], controls.highest[free]
        result = milp(
            [*costs / costs.max(initial=0), *no_margins, SHORTFALL_COST, VIOLATION_COST],
            constraints=LinearConstraint(table[:, :-1], [*[-np.inf] * len(rows), 0], table[:, -1]),
            integrality=[*is_tap, *is_tap, *no_margins, 0, 0],
            bounds=Bounds(
                [*lowest.clip(0), *np.zeros(count), *no_margins - np.inf, 0, 0],
                [*highest, *(-lowest).clip(0), *no_margins + HIGHEST_MARGIN, np.inf, np.inf],
            ),
        )
        values = np.zeros(len(controls.lowest))
        if not result.success:  # the other units cannot make room for a started one
            return Proposal(controls.lowest.clip(0), floor, True)
        exact = result.x[:count] - result.x[count : 2 * count]
        values[free[is_tap]] = exact[is_tap].round() + 0.0
        values[free[~is_tap]] = _rounded(exact[~is_tap], lowest[~is_tap].clip(0))
        margins = np.full(len(floor), HIGHEST_MARGIN)
        for flowgate, slopes, bound in self._planes.values():
            margins[flowgate] = min(margins[flowgate], bound + slopes @ exact)
        return Proposal(values, margins, bool(result.x[-2] > 1e-6))

    def _tap_slopes(self, values: np.ndarray, trial: Trial) -> np.ndarray:
        """Returns (flowgates, taps): the change of each margin for one step, by the exact solver.

        A step that brings another limit into play says nothing about the present limit. So the
        steps up and down are both tried, and those that keep the limit are used if there are any.
        """
        taps, expected = np.flatnonzero(self._controls.is_tap), trial.ahead.expected
        slopes, weights = np.zeros((2, 2, len(taps), len(trial.margins)))
        for side, direction in enumerate((1, -1) if len(taps) else ()):
            points, steps = self._controls.stepped(
                trial.points[[EXPECTED]], values, taps, direction
            )
            found = self._simulator.solve(points, start=trial.voltage[[EXPECTED] * len(taps)])
            slopes[side] = (found.margin - trial.margins) / steps[:, None]
            is_same = (found.kind == expected.kind[0]) & (found.element == expected.element[0])
            weights[side] = (is_same + 1e-6) * found.solved[:, None]
        return np.asarray((slopes * weights).sum(0) / weights.sum(0).clip(1e-12)).T


def _rounded(moves: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Rounds the units' moves towards zero, so that they stay within their range and still balance.

    `least` is what each started unit must give, and 0 for the others.
    """
    steps = np.trunc((moves / RESOLUTION_MW).round(6))
    if excess := steps.sum():
        steps[np.argmax(steps * np.sign(excess) - least / RESOLUTION_MW)] -= excess
    return (steps * RESOLUTION_MW).round(6) + 0.0
