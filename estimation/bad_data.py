"""Explaining an estimate's large residuals by bad meters, or by one branch in the wrong state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .estimator import Fit, StateEstimator

FALSE_ALARM = 1e-4  # of the χ² test
# These are in units of J, the sum of squared standardised residuals.
SUSPICIOUS = 12.0  # a normalised residual, squared, that is worth looking into
METER_EVIDENCE, BRANCH_EVIDENCE = 20.0, 14.0  # what J must lose before either is blamed
ALTERNATIVE_MARGIN = (
    8.0  # an explanation whose J is within this of the best one's cannot be ruled out
)
# Among more checked rows than this, chance gives larger residuals, so more evidence is asked.
USUAL_ROWS = 600
LEAST_RELIEF = 0.1  # the share of J that blaming one more thing must take away
MOST_BAD_SHARE, FEWEST_BAD = 0.05, 3
SUSPECT_METERS, SUSPECT_BRANCHES, MOST_ALTERNATIVES = 8, 64, 5
# On a large grid a fit is costly, and a residual under MILD is most often chance.
MILD, FEWEST_SUSPECT_BRANCHES = 40.0, 16


@dataclass(frozen=True)
class Explanation:
    meters: tuple[int, ...] = ()  # the estimator's meters that are bad
    branches: tuple[int, ...] = ()  # in service where it was taken to be out, or the reverse

    def __add__(self, other: "Explanation") -> "Explanation":
        meters, branches = {*self.meters, *other.meters}, {*self.branches, *other.branches}
        return Explanation(tuple(sorted(meters)), tuple(sorted(branches)))


def passes(fit: Fit) -> np.ndarray:
    """The χ² test."""
    return fit.cost <= chdtri(fit.degrees_of_freedom, FALSE_ALARM)


def is_suspicious(fit: Fit) -> np.ndarray:
    return ~passes(fit) | ((fit.normalised * fit.checked).max(1) > SUSPICIOUS + _by_chance(fit))


def _by_chance(fit: Fit) -> np.ndarray:
    """How much the largest of a state's χ² values grows with their number."""
    return 2 * np.log(np.maximum(fit.checked.sum(1) / USUAL_ROWS, 1))


class BadDataSearch:
    """For one state. It blames one thing at a time: whichever lowers J most."""

    def __init__(
        self, estimator: StateEstimator, readings: np.ndarray, interval: int, branch_on: np.ndarray
    ) -> None:
        self._estimator, self._readings = estimator, readings
        self._interval, self._branch_on = interval, branch_on

    def explain(self, fit: Fit) -> list[tuple[Explanation, Fit]]:
        """The explanations that cannot be ruled out, the best first. There may be none."""
        blamed: list[list[Explanation]] = []  # at each step: the best, and its alternatives
        best, most = Explanation(), max(FEWEST_BAD, MOST_BAD_SHARE * self._estimator.meter_count)
        while is_suspicious(fit)[0] and (steps := self._suspects(fit, best)):
            tried = self._fit([best + step for step in steps], fit)
            evidence = [METER_EVIDENCE if step.meters else BRANCH_EVIDENCE for step in steps]
            cost = np.where(tried.cost + evidence < fit.cost - _by_chance(fit), tried.cost, np.inf)
            first, *rest = np.argsort(cost, kind="stable").tolist()
            relieves = cost[first] < (1 - LEAST_RELIEF) * fit.cost[0] or passes(tried)[first]
            if np.isinf(cost[first]) or not relieves:
                break
            blamed.append(
                [steps[k] for k in (first, *rest) if cost[k] <= cost[first] + ALTERNATIVE_MARGIN]
            )
            best, fit = best + steps[first], tried[[first]]
            if len(best.branches) > 1 or len(best.meters) > most:
                return []
        if not passes(fit)[0]:
            return []
        return [(best, fit), *self._alternatives(blamed, fit)]

    def without(self, explanation: Explanation) -> np.ndarray:
        """The readings, with NaN for the bad meters."""
        readings = self._readings.copy()
        for meter in explanation.meters:
            readings[self._estimator.meter_columns[meter]] = np.nan
        return readings

    def _suspects(self, fit: Fit, known: Explanation) -> list[Explanation]:
        estimator, bus_branch = self._estimator, self._estimator.model.simulator.bus_branch
        scores = (fit.normalised * fit.checked)[0]
        worst = np.argsort(-scores[: estimator.meter_count])[:SUSPECT_METERS]
        at_node = np.bincount(estimator.row_node, scores, bus_branch.node_count)
        at_branch = np.sqrt(at_node[bus_branch.end_node]).reshape(2, -1).sum(0)
        named = bus_branch.can_trip
        count = SUSPECT_BRANCHES
        if (rows := fit.checked.sum()) > USUAL_ROWS and passes(fit)[0] and scores.max() < MILD:
            count = max(FEWEST_SUSPECT_BRANCHES, count * USUAL_ROWS // rows)
            worst = worst[scores[worst] > METER_EVIDENCE]
        branches = np.argsort(-at_branch * named)[:count]
        return [
            *(Explanation(meters=(meter,)) for meter in worst.tolist() if scores[meter] > 0),
            *(
                Explanation(branches=(branch,))
                for branch in branches.tolist()
                if named[branch] and branch not in known.branches
            ),
        ]

    def _alternatives(
        self, blamed: list[list[Explanation]], fit: Fit
    ) -> list[tuple[Explanation, Fit]]:
        alternatives = [
            sum((step[0] for step in blamed if step is not doubted), alternative)
            for doubted in blamed
            for alternative in doubted[1:]
        ]
        best = sum((step[0] for step in blamed), Explanation())
        alternatives = [r for r in alternatives if r != best and len(r.branches) <= 1]
        if not alternatives:
            return []
        tried = self._fit(alternatives, fit)
        close = passes(tried) & (tried.cost <= fit.cost[0] + ALTERNATIVE_MARGIN)
        order = [k for k in np.argsort(tried.cost).tolist() if close[k]]
        return [(alternatives[k], tried[[k]]) for k in order[:MOST_ALTERNATIVES]]

    def _fit(self, explanations: Sequence[Explanation], near: Fit) -> Fit:
        branch_on = np.tile(self._branch_on, (len(explanations), 1))
        for row, explanation in enumerate(explanations):
            branch_on[row, list(explanation.branches)] ^= True
        readings = np.array([self.without(explanation) for explanation in explanations])
        intervals = np.full(len(explanations), self._interval)
        fit = self._estimator.fit(
            readings, intervals, branch_on, near.voltage if near.converged[0] else None
        )
        fit.converged[fit.live.sum(1) < near.live.sum()] = False  # it would only silence meters
        return fit
