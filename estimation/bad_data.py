"""Bad data identification: explains large residuals by bad meters, or by a wrong branch status.

J is the weighted least-squares objective, the sum of the squared standardised residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .estimator import Fit, StateEstimator

FALSE_ALARM = 1e-4  # the false alarm rate of the χ² test
SUSPICIOUS = 12.0  # a squared normalised residual above this starts a search
# The smallest drop in J for which a meter, or a branch's status, is rejected.
METER_EVIDENCE, BRANCH_EVIDENCE = 20.0, 14.0
# An alternative hypothesis whose J is within this of the best one's cannot be ruled out.
ALTERNATIVE_MARGIN = 8.0
# Among more checked rows than this, chance gives larger residuals, so the thresholds rise.
USUAL_ROWS = 600
# The smallest relative drop in J for which another measurement or status is rejected.
LEAST_RELATIVE_DROP = 0.1
# The search gives up beyond this share of bad meters, but always allows this number of them.
MOST_BAD_SHARE, FEWEST_BAD = 0.05, 3
# How many meters and branches each step tries, and how many alternatives are returned.
SUSPECT_METERS, SUSPECT_BRANCHES, MOST_ALTERNATIVES = 8, 64, 5
# On a large grid a fit is costly, and a squared residual under this is most often chance. Fewer
# branches are then tried.
MILD_RESIDUAL, FEWEST_SUSPECT_BRANCHES = 40.0, 16


@dataclass(frozen=True)
class Explanation:
    """A hypothesis about which measurements and statuses are wrong."""

    meters: tuple[int, ...] = ()  # the estimator's meters that are bad
    branches: tuple[int, ...] = ()  # in service where it was taken to be out, or the reverse

    def __add__(self, other: "Explanation") -> "Explanation":
        meters, branches = {*self.meters, *other.meters}, {*self.branches, *other.branches}
        return Explanation(tuple(sorted(meters)), tuple(sorted(branches)))


def passes(fit: Fit) -> np.ndarray:
    """Whether each state passes the χ² test of its residuals."""
    return fit.cost <= chdtri(fit.degrees_of_freedom, FALSE_ALARM)


def is_suspicious(fit: Fit) -> np.ndarray:
    """Whether each state fails the χ² test, or has a large normalised residual."""
    return ~passes(fit) | ((fit.normalised * fit.checked).max(1) > SUSPICIOUS + _by_chance(fit))


def _by_chance(fit: Fit) -> np.ndarray:
    """How far the largest squared residual grows by chance, with more than USUAL_ROWS rows."""
    return 2 * np.log(np.maximum(fit.checked.sum(1) / USUAL_ROWS, 1))


class BadDataSearch:
    """A greedy search for one state: each step rejects the meter or status that lowers J most.

    Args:
        estimator: The estimator of the state's configuration.
        readings: The state's readings, by the estimator's columns.
        interval: Its interval of the day.
        branch_on: The branch statuses as reported or planned.
    """

    def __init__(
        self, estimator: StateEstimator, readings: np.ndarray, interval: int, branch_on: np.ndarray
    ) -> None:
        self._estimator, self._readings = estimator, readings
        self._interval, self._branch_on = interval, branch_on

    def explain(self, fit: Fit) -> list[tuple[Explanation, Fit]]:
        """The hypotheses that cannot be ruled out, each with its fit and the best first.

        The list is empty if none passes the χ² test. `fit` is that of all the readings.
        """
        rejected: list[list[Explanation]] = []  # at each step: the best, and its alternatives
        best, most = Explanation(), max(FEWEST_BAD, MOST_BAD_SHARE * self._estimator.meter_count)
        while is_suspicious(fit)[0] and (steps := self._suspects(fit, best)):
            tried = self._fit([best + step for step in steps], fit)
            evidence = [METER_EVIDENCE if step.meters else BRANCH_EVIDENCE for step in steps]
            cost = np.where(tried.cost + evidence < fit.cost - _by_chance(fit), tried.cost, np.inf)
            first, *rest = np.argsort(cost, kind="stable").tolist()
            is_enough = (
                cost[first] < (1 - LEAST_RELATIVE_DROP) * fit.cost[0] or passes(tried)[first]
            )
            if np.isinf(cost[first]) or not is_enough:
                break
            rejected.append(
                [steps[k] for k in (first, *rest) if cost[k] <= cost[first] + ALTERNATIVE_MARGIN]
            )
            best, fit = best + steps[first], tried[[first]]
            if len(best.branches) > 1 or len(best.meters) > most:
                return []
        if not passes(fit)[0]:
            return []
        return [(best, fit), *self._alternatives(rejected, fit)]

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
        if (
            (rows := fit.checked.sum()) > USUAL_ROWS
            and passes(fit)[0]
            and scores.max() < MILD_RESIDUAL
        ):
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
        self, rejected: list[list[Explanation]], fit: Fit
    ) -> list[tuple[Explanation, Fit]]:
        alternatives = [
            sum((step[0] for step in rejected if step is not swapped), alternative)
            for swapped in rejected
            for alternative in swapped[1:]
        ]
        best = sum((step[0] for step in rejected), Explanation())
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
        fit.converged[fit.live.sum(1) < near.live.sum()] = False  # islanding only hides residuals
        return fit
