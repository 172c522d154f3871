"""Bad data identification: finds the most probable faults behind a fit's residuals.

One rule decides: of the hypotheses that pass the χ² test, take the one with the least
J + Σ 2 ln(1 / prior). `faults.py` has the priors. The search adds the best fault, or takes one
back, until neither lowers that cost. If the test then still fails, the meters or the network model
are less accurate than stated, and the worst meters are rejected until it passes.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..common.columns import RATIO, STATUS, SWITCH, TAP
from ..common.errors import InputError
from ..grid.model.settings import Setting, apply_settings
from .estimator import Estimators, Fit, StateEstimator
from .faults import TAP_KINDS, Hypothesis, Kind, of_kind, penalty_of
from .suspects import MOST_FITTED, Suspects

FALSE_ALARM = 1e-4  # of the χ² test, which says whether a hypothesis explains the meters
NEEDLESS_SEARCHES = 0.1  # the share of sound states that may start one, on a grid of any size
ALTERNATIVE_ODDS = 0.02  # a hypothesis this probable, beside the best one, cannot be ruled out
PREFIXES = {Kind.STATUS: STATUS, Kind.SWITCH: SWITCH, Kind.TAP: TAP, Kind.RATIO: RATIO}


class Explanation(NamedTuple):
    """A hypothesis, and the fit of one state with its faults corrected."""

    faults: Hypothesis
    estimator: StateEstimator  # of the corrected configuration
    fit: Fit
    readings: np.ndarray  # (meters,), with NaN for the bad ones
    notes: tuple[str, ...] = ()  # what had to be assumed about the switches
    forced: bool = False  # some meters were rejected only to pass the χ² test

    @property
    def blamed(self) -> int:
        """The number of its faults, other than taps."""
        return sum(fault.kind not in TAP_KINDS for fault in self.faults)

    @property
    def cost(self) -> float:
        return float(self.fit.cost[0]) + sum(sorted(fault.penalty for fault in self.faults))


def passes(fit: Fit) -> np.ndarray:
    """Whether each state passes the χ² test of its residuals."""
    return fit.cost <= chdtri(fit.degrees_of_freedom, FALSE_ALARM)


def is_suspicious(fit: Fit) -> np.ndarray:
    """Whether each state fails the χ² test, or has a residual that chance would seldom give."""
    largest = chdtri(1, NEEDLESS_SEARCHES / fit.checked.sum(1).clip(1))
    return ~passes(fit) | (fit.normalised.max(1) > largest)


class BadDataSearch:
    """The search for one state.

    Args:
        estimator_for: Gives the estimator of a configuration.
        given: The fit of all the readings, with the equipment as it is reported or planned.
        interval: The state's interval of the day.
        branch_on: The branch statuses as they are reported or planned.
        age: The seconds since each reading was reported, if any is held.
        reported_taps: The tap changers whose positions are reported.
    """

    def __init__(
        self,
        estimator_for: Estimators,
        given: Explanation,
        interval: int,
        branch_on: np.ndarray,
        age: np.ndarray | None = None,
        reported_taps: Collection[int] = (),
    ) -> None:
        self._estimator_for, self._given, self._age = estimator_for, given, age
        self._interval, self._branch_on = np.array([interval]), branch_on
        self._suspects = Suspects(given.estimator, branch_on, reported_taps)

    def explain(self, most_faults: float) -> list[Explanation]:
        """The best hypothesis, and then those that cannot be ruled out beside it.

        The search stops once it has blamed more than `most_faults` things other than taps. The best
        hypothesis may then fail the χ² test.
        """
        best, swaps = self._given, list[tuple[Hypothesis, Hypothesis]]()
        while best.blamed <= most_faults:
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
        if passes(best.fit)[0]:
            return [best, *self._alternatives(best, swaps)]
        while best.fit.converged[0] and not passes(best.fit)[0] and best.blamed <= most_faults:
            worst = self._suspects.worst_meter(best.estimator, best.fit)
            if worst is None or worst in best.faults:
                break
            best = self._fit(best.faults | {worst}, best)._replace(forced=True)
        return [best]

    def _with_one_more(self, known: Explanation) -> list[Explanation]:
        """The better hypotheses that have one more fault, or other tap positions."""
        try:
            with np.errstate(all="ignore"):  # a fit that has not converged may hold anything
                ranked, retapped = self._suspects.rank(known.estimator, known.fit, known.faults)
        except np.linalg.LinAlgError:
            return []
        tried = [self._fit(retapped, known)] if retapped != known.faults else []
        for drop, fault in (each for kind in ranked for each in kind):
            # A fault is fitted if it could be the best so far, or an alternative to that. Its
            # predicted drop is of first order, so half of what that takes is enough.
            needed = known.cost - min((each.cost for each in tried), default=np.inf)
            needed = needed - penalty_of(ALTERNATIVE_ODDS) if known.fit.converged[0] else 0
            if drop - fault.penalty > max(needed / 2, 0):
                tried.append(self._fit(known.faults | {fault}, known))
        return [each for each in tried if each.cost < known.cost]

    def _with_one_fewer(self, known: Explanation) -> list[Explanation]:
        """The best hypothesis without a fault that later ones have made needless, if any."""
        faults = of_kind(known.faults, *(kind for kind in Kind if kind not in TAP_KINDS))
        tried = (self._fit(known.faults - {fault}, known) for fault in faults)
        better = (each for each in tried if each.cost < known.cost) if len(known.faults) > 1 else ()
        return sorted(better, key=lambda each: each.cost)[:1]

    def _alternatives(
        self, best: Explanation, swaps: list[tuple[Hypothesis, Hypothesis]]
    ) -> Iterator[Explanation]:
        hypotheses = dict.fromkeys(
            (best.faults - chosen) | other for chosen, other in swaps if chosen <= best.faults
        )
        tried = (self._fit(faults, best) for faults in hypotheses if faults != best.faults)
        highest = best.cost + penalty_of(ALTERNATIVE_ODDS)
        close = [each for each in tried if each.cost < highest and passes(each.fit)[0]]
        yield from sorted(close, key=lambda each: each.cost)[:MOST_FITTED]

    def _fit(self, faults: Hypothesis, near: Explanation) -> Explanation:
        readings, branch_on = self._given.readings.copy(), self._branch_on.copy()
        for fault in of_kind(faults, Kind.METER):
            readings[list(fault.key)] = np.nan
        for fault in of_kind(faults, Kind.STATUS):
            branch_on[fault.key] = fault.value
        notes: list[str] = []
        estimator = self._corrected(faults, notes)
        was, now = (each.model.simulator.bus_branch for each in (near.estimator, estimator))
        off_schedule = np.zeros((2, now.node_count + 1), bool)  # the last place takes a dead bus
        for part, bus in (fault.key for fault in of_kind(faults, Kind.SCHEDULE)):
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
            fit.converged[:] = False  # cutting buses off only hides their residuals
        return Explanation(faults, estimator, fit, readings, tuple(notes))

    def _corrected(self, faults: Hypothesis, notes: list[str]) -> StateEstimator:
        """The estimator of the configuration that these faults give."""
        given = self._given.estimator
        simulator = given.model.simulator
        values = {
            Setting(PREFIXES[fault.kind], "", fault.key): fault.value
            for fault in of_kind(faults, *PREFIXES)
            # `branch_on` is enough for a branch that the configuration has connected.
            if fault.kind != Kind.STATUS or not simulator.bus_branch.connected[fault.key]
        }
        if not (values and simulator.network):
            return given
        grid = simulator.network.grid
        try:
            return self._estimator_for(apply_settings(grid, simulator.configuration, values, notes))
        except InputError:  # no slack would be left, so the fault explains nothing
            return given
