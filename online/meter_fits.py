"""Runs the state estimator on a table's rows, with bad-data and topology-error detection."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..common.pausing import pause_point
from ..estimation.allocation import allocate
from ..estimation.bad_data import BadDataSearch, FittedHypothesis, is_suspicious, passes_chi_square
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimators
from ..estimation.faults import DataFaultKind, of_kind
from ..grid.model.configuration import group_rows
from .columns import ReportedTopology, ScreenedReadings

# With more than the first share of the meters bad, an answer is not trusted. With more than the
# second, there is no Ω. Both are judgements.
TRUSTED_BAD_SHARE, MOST_BAD_SHARE = 0.05, 0.1
FEWEST_BAD = 3  # This many meters may always be bad, however few there are.
# A version of format 2 gives no Ω if a larger share of the buses is undetermined.
FORMAT_2_UNDETERMINED_SHARE = 0.25


@dataclass
class FittedRow:
    """The estimator's result for one row of a table.

    Attributes:
        explanations: The best hypothesis of what is wrong, then any that cannot be ruled out.
        bad: Marks the meters whose values are impossible, or inconsistent with the others.
        failure: Why the row has no estimate, or empty. It is "impossible", "unexplained" or
            "undetermined".
    """

    explanations: list[FittedHypothesis]
    bad: np.ndarray
    failure: str = ""


def fit_rows(
    estimator_for: Estimators,
    readings: ScreenedReadings,
    topology: ReportedTopology,
    intervals: np.ndarray,
    asked: np.ndarray,
) -> tuple[list[FittedRow], Estimate, np.ndarray]:
    """Estimates each row's state. Only the `asked` rows keep their alternative hypotheses.

    Returns:
        Each row's result; the states, one for each row followed by the alternatives; and the row to
        which each state belongs. A row that failed gets the scheduled state.
    """
    fitted: dict[int, FittedRow] = {}
    parts, places, origins = [], [], list(range(len(intervals)))
    for configuration, rows in group_rows(topology.configurations).items():
        estimator, values = estimator_for(configuration), readings.values[rows]
        branch_on, age = topology.branch_on[rows], readings.age[rows]
        fit = estimator.fit(values, intervals[rows], branch_on, age=age if age.any() else None)
        bad = readings.impossible[rows] & estimator.energised_meters(fit.live, fit.branch_on)
        most = np.maximum(FEWEST_BAD, MOST_BAD_SHARE * (np.isfinite(values) | bad).sum(1))
        suspicious = is_suspicious(fit)
        determines_nothing = estimator.determines_nothing(fit, intervals[rows])
        for at, row in enumerate(rows.tolist()):
            pause_point()
            given = FittedHypothesis(frozenset(), estimator, fit[[at]], values[at].copy())
            fitted[row] = found = FittedRow([given], bad[at])
            if (spare := most[at] - bad[at].sum()) < 0:
                found.failure = "impossible"
            elif suspicious[at]:
                search = BadDataSearch(
                    estimator_for,
                    given,
                    intervals[row],
                    branch_on[at],
                    age[at],
                    topology.reported_taps[row],
                )
                _judge(found, search.explain(spare), spare)
            if determines_nothing[at] and not found.failure:
                found.failure = "undetermined"
            if estimator.model.network is None and not found.failure:
                _apply_format_2_limits(found, given, intervals[[row]])
            if row not in asked:
                del found.explanations[1:]
        if len(lost := np.flatnonzero([fitted[row].failure != "" for row in rows])):
            # A failed fit may hold any values, so it is redone from the schedule alone.
            values[lost] = np.nan
            fit[lost] = estimator.fit(values[lost], intervals[rows[lost]], branch_on[lost])
        as_given = np.array([not _corrected(fitted[row]) for row in rows])
        if as_given.any():
            rows = rows[as_given]
            parts.append(allocate(estimator, fit[as_given], values[as_given], intervals[rows]))
            places.append(rows)
    for row in range(len(intervals)):
        for k, each in enumerate(_corrected(fitted[row])):
            parts.append(allocate(each.estimator, each.fit, each.readings[None], intervals[[row]]))
            places.append(np.array([len(origins) if k else row]))
            origins += [row] * bool(k)
    states = Estimate.merge(parts, places)
    found_rows = [fitted[row] for row in range(len(intervals))]
    for row, units in _contradicted_unit_meters(found_rows, states):
        row.bad[units] = True
    return found_rows, states, np.array(origins)


def has_many_bad_meters(best: FittedHypothesis) -> bool:
    """Whether more is wrong than chance faults of single meters would account for."""
    meters = (best.fit.weights[0, : best.estimator.metered_count] > 0).sum() + best.non_tap_faults
    return best.forced or best.non_tap_faults > max(FEWEST_BAD, TRUSTED_BAD_SHARE * meters)


def _apply_format_2_limits(row: FittedRow, given: FittedHypothesis, interval: np.ndarray) -> None:
    """Rejects the states for which the release that wrote format 2 gave no Ω."""
    best = row.explanations[0]
    undetermined = best.estimator.undetermined(best.fit, interval).sum()
    if has_many_bad_meters(best) or len(of_kind(best.faults, DataFaultKind.STATUS)) > 1:
        row.bad &= np.isnan(given.readings)
        row.failure, row.explanations = "unexplained", [given]
    elif undetermined > FORMAT_2_UNDETERMINED_SHARE * best.fit.live.sum():
        row.failure = "undetermined"


def _judge(row: FittedRow, explanations: list[FittedHypothesis], most_faults: float) -> None:
    best = explanations[0]
    if best.non_tap_faults > most_faults or not passes_chi_square(best.fit)[0]:
        row.failure = "unexplained"
        return
    row.bad |= np.isnan(best.readings) & np.isfinite(row.explanations[0].readings)
    row.explanations = explanations


def _corrected(row: FittedRow) -> list[FittedHypothesis]:
    """Returns a row's hypotheses if bad data was corrected in it, and otherwise nothing."""
    return row.explanations if row.explanations[0].faults and not row.failure else []


def _contradicted_unit_meters(
    rows: list[FittedRow], states: Estimate
) -> Iterator[tuple[FittedRow, np.ndarray]]:
    """Yields, for each row, the units' meters that contradict their bus's injection."""
    columns, units = rows[0].explanations[0].estimator.unit_meters
    for row, metered in zip(rows, states.unit_metered, strict=False):
        if not row.failure:
            yield row, columns[np.isfinite(row.explanations[0].readings[columns]) & ~metered[units]]
