"""Bad data identification: finds the most probable faults behind a fit's residuals.

A hypothesis is a set of faults. Among the hypotheses that pass the χ² test, the one with the
smallest cost J + Σ 2 ln(1 / prior) is chosen. J is the WLS objective with the faults corrected, and
`faults.py` gives the priors. The search adds the best further fault, or removes an earlier one,
until neither lowers the cost.

If the χ² test still fails, the meters or the network model are less accurate than stated. The
meters with the largest normalised residuals are then rejected until it passes.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..common.columns import RATIO, STATUS, SWITCH, TAP
from ..common.errors import InputError
from ..grid.model.settings import Setting, apply_settings
from .estimator import Estimators, Fit, StateEstimator
from .faults import TAP_KINDS, DataFaultKind, Hypothesis, of_kind, penalty_of
from .suspects import MOST_FITTED, FaultCandidates

# These three rates are judgements. docs/results.md reports the detection rates that they give.
FALSE_ALARM = 1e-4  # the probability that a correct hypothesis fails the χ² test
# At most this fraction of fault-free states start a search, whatever the size of the grid.
FALSE_SEARCH_RATE = 0.1
# A hypothesis at least this probable, relative to the best one, is kept as an alternative.
ALTERNATIVE_ODDS = 0.02
PREFIXES = {
    DataFaultKind.STATUS: STATUS,
    DataFaultKind.SWITCH: SWITCH,
    DataFaultKind.TAP: TAP,
    DataFaultKind.RATIO: RATIO,
}


class FittedHypothesis(NamedTuple):
    """A hypothesis, and the fit of one state with its faults corrected."""

    faults: Hypothesis
    estimator: StateEstimator  # of the corrected configuration
    fit: Fit  # a batch of one state
    readings: np.ndarray  # (meters,), with NaN for the bad ones
    notes: tuple[str, ...] = ()  # the assumptions that were made about switches
    forced: bool = False  # true if some meters were rejected only to pass the χ² test

    @property
    def non_tap_faults(self) -> int:
        """The number of faults in the hypothesis, not counting taps and ratios."""
        return sum(fault.kind not in TAP_KINDS for fault in self.faults)

    @property
    def cost(self) -> float:
        """J + Σ 2 ln(1 / prior), which is lowest for the most probable hypothesis."""
        return float(self.fit.cost[0]) + sum(sorted(fault.penalty for fault in self.faults))


def passes_chi_square(fit: Fit) -> np.ndarray:
    """Returns (states,), true where J passes the χ² test."""
    return fit.cost <= chdtri(fit.degrees_of_freedom, FALSE_ALARM)


def is_suspicious(fit: Fit) -> np.ndarray:
    """Returns (states,), true where a search for bad data is needed.

    That is where the χ² test fails, or where the largest normalised residual is improbable for the
    number of measurements. Each of n is tested at the level FALSE_SEARCH_RATE / n (Bonferroni's
    rule). With 300 measurements, a residual must exceed 3.6 standard deviations.
    """
    largest = chdtri(1, FALSE_SEARCH_RATE / fit.checked.sum(1).clip(1))
    return ~passes_chi_square(fit) | (fit.normalised.max(1) > largest)


class BadDataSearch:
    """The search for the faults in one state's measurements.

    Args:
        estimator_for: Gives the estimator of a configuration.
        given: The fit of all the readings, with the equipment as it is reported or planned.
        interval: The state's interval of the day.
        branch_on: (branches,), the branch statuses as they are reported or planned.
        age: (meters,), the seconds since each reading was reported, or None if all are new.
        reported_taps: The tap changers whose positions are reported.
    """

    def __init__(
        self,
        estimator_for: Estimators,
        given: FittedHypothesis,
        interval: int,
        branch_on: np.ndarray,
        age: np.ndarray | None = None,
        reported_taps: Collection[int] = (),
    ) -> None:
        self._estimator_for, self._given, self._age = estimator_for, given, age
        self._interval, self._branch_on = np.array([interval]), branch_on
        self._candidates = FaultCandidates(given.estimator, branch_on, reported_taps)

    def explain(self, most_faults: float) -> list[FittedHypothesis]:
        """Returns the most probable hypothesis, followed by any close alternatives.

        The search stops once it has found more than `most_faults` faults, not counting taps. The
        first hypothesis may then fail the χ² test.
        """
        best, swaps = self._given, list[tuple[Hypothesis, Hypothesis]]()
        while best.non_tap_faults <= most_faults:
            tried = self._with_one_more(best) or self._with_one_fewer(best)
            if not tried:
                break
            first, *others = sorted(tried, key=lambda each: each.cost)
            swaps += [
                (first.faults - other.faults, other.faults - first.faults)
                for other in others
                if other.cost < first.cost + penalty_of(ALTERNATIVE_ODDS)
            ]
            best = first
        if passes_chi_square(best.fit)[0]:
            return [best, *self._alternatives(best, swaps)]
        while (
            best.fit.converged[0]
            and not passes_chi_square(best.fit)[0]
            and best.non_tap_faults <= most_faults
        ):
            worst = self._candidates.worst_meter(best.estimator, best.fit)
            if worst is None or worst in best.faults:
                break
            best = self._fit(best.faults | {worst}, best)._replace(forced=True)
        return [best]

    def _with_one_more(self, known: FittedHypothesis) -> list[FittedHypothesis]:
        """Returns the hypotheses of lower cost that have one more fault, or other tap positions."""
        try:
            with np.errstate(all="ignore"):  # A fit that has not converged may contain inf or NaN.
                ranked, with_new_taps = self._candidates.rank(
                    known.estimator, known.fit, known.faults
                )
        except np.linalg.LinAlgError:
            return []
        tried = [self._fit(with_new_taps, known)] if with_new_taps != known.faults else []
        for drop, fault in (each for kind in ranked for each in kind):
            # A fault gets a full fit if it could be the best so far, or an alternative to the best.
            # Its drop in J is only a first-order prediction, so half of the required drop is enough
            # to qualify.
            needed = known.cost - min((each.cost for each in tried), default=np.inf)
            needed = needed - penalty_of(ALTERNATIVE_ODDS) if known.fit.converged[0] else 0
            if drop - fault.penalty > max(needed / 2, 0):
                tried.append(self._fit(known.faults | {fault}, known))
        return [each for each in tried if each.cost < known.cost]

    def _with_one_fewer(self, known: FittedHypothesis) -> list[FittedHypothesis]:
        """Returns a list of the best hypothesis with one fault removed, if that lowers the cost."""
        faults = of_kind(known.faults, *(kind for kind in DataFaultKind if kind not in TAP_KINDS))
        tried = (self._fit(known.faults - {fault}, known) for fault in faults)
        better = (each for each in tried if each.cost < known.cost) if len(known.faults) > 1 else ()
        return sorted(better, key=lambda each: each.cost)[:1]

    def _alternatives(
        self, best: FittedHypothesis, swaps: list[tuple[Hypothesis, Hypothesis]]
    ) -> Iterator[FittedHypothesis]:
        """Yields the alternatives to `best` that pass the χ² test at nearly the same cost.

        Each of the `swaps` holds the faults that the search chose at one step, and those of a close
        runner-up at that step.
        """
        hypotheses = dict.fromkeys(
            (best.faults - chosen) | other for chosen, other in swaps if chosen <= best.faults
        )
        tried = (self._fit(faults, best) for faults in hypotheses if faults != best.faults)
        highest = best.cost + penalty_of(ALTERNATIVE_ODDS)
        close = [each for each in tried if each.cost < highest and passes_chi_square(each.fit)[0]]
        yield from sorted(close, key=lambda each: each.cost)[:MOST_FITTED]

    def _fit(self, faults: Hypothesis, near: FittedHypothesis) -> FittedHypothesis:
        """Fits the state with these faults corrected, starting from the voltages of `near`."""
        readings, branch_on = self._given.readings.copy(), self._branch_on.copy()
        for fault in of_kind(faults, DataFaultKind.METER):
            readings[list(fault.key)] = np.nan
        for fault in of_kind(faults, DataFaultKind.STATUS):
            branch_on[fault.key] = fault.value
        notes: list[str] = []
        estimator = self._corrected(faults, notes)
        was, now = (each.model.simulator.bus_branch for each in (near.estimator, estimator))
        # The extra last entry absorbs dead buses, whose node is -1.
        off_schedule = np.zeros((2, now.node_count + 1), bool)
        for part, bus in (fault.key for fault in of_kind(faults, DataFaultKind.SCHEDULE)):
            off_schedule[part, now.bus_node[bus]] = True
        fit = estimator.fit(
            readings[None],
            self._interval,
            branch_on[None],
            now.by_node(was.by_bus(near.fit.voltage)) if near.fit.converged[0] else None,
            None if self._age is None else self._age[None],
            off_schedule[:, :-1].ravel(),
        )
        if (was.by_bus(near.fit.live) & ~now.by_bus(fit.live)).any():
            fit.converged[:] = False  # Disconnecting buses would only hide their residuals.
        return FittedHypothesis(faults, estimator, fit, readings, tuple(notes))

    def _corrected(self, faults: Hypothesis, notes: list[str]) -> StateEstimator:
        """Returns the estimator for the configuration in which these faults are corrected."""
        given = self._given.estimator
        simulator = given.model.simulator
        values = {
            Setting(PREFIXES[fault.kind], "", fault.key): fault.value
            for fault in of_kind(faults, *PREFIXES)
            # `branch_on` is enough for a branch that the configuration has connected.
            if fault.kind != DataFaultKind.STATUS or not simulator.bus_branch.connected[fault.key]
        }
        if not (values and simulator.network):
            return given
        grid = simulator.network.grid
        try:
            return self._estimator_for(apply_settings(grid, simulator.configuration, values, notes))
        except InputError:  # The grid would have no slack, so this fault cannot be the explanation.
            return given
