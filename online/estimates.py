"""Each row's estimated state, with what had to be dropped or inferred to get it."""

from dataclasses import dataclass

import numpy as np

from ..common.wording import listed
from ..estimation.allocation import Estimate, allocate
from ..estimation.bad_data import BadDataSearch, is_suspicious
from ..estimation.estimator import Fit
from .answer import Code, Notice
from .findings import Finding, in_words, worst_meters
from .screening import MeterScreen, Readings

MOST_IMPOSSIBLE_SHARE = 0.1  # of the meters
MOST_UNDETERMINED_SHARE = 0.25  # of the buses


@dataclass(frozen=True)
class Estimates:
    """The states begin with one for each row, which means nothing unless the row is usable."""

    states: Estimate
    readings: np.ndarray  # (states, columns), with NaN for what was dropped
    intervals: np.ndarray  # (states,)
    usable: np.ndarray  # (rows,)
    residuals: np.ndarray  # (rows, meters) in standard deviations, of dropped meters too
    findings: dict[int, Finding]


def estimate_rows(
    screen: MeterScreen,
    readings: Readings,
    cells: np.ndarray,
    intervals: np.ndarray,
    asked: np.ndarray,
) -> Estimates:
    """Only the rows that are `asked` get findings and alternatives."""
    estimator, values = screen.estimator, readings.values.copy()
    given, reported, problems = screen.topology(cells, intervals)
    fit = estimator.fit(values, intervals, given)
    findings = {row: Finding() for row in asked.tolist()}
    bad = readings.impossible & fit.live[:, estimator.column_node]
    usable = bad.sum(1) <= max(1, MOST_IMPOSSIBLE_SHARE * values.shape[1])
    causes = dict.fromkeys(np.flatnonzero(~usable).tolist(), "")

    alternatives: list[tuple[int, Fit, np.ndarray]] = []
    inferred = np.zeros(given.shape, bool)
    for row in np.flatnonzero(usable & is_suspicious(fit)).tolist():
        search = BadDataSearch(estimator, values[row].copy(), intervals[row], given[row])
        if not (found := search.explain(fit[[row]])):
            usable[row], causes[row] = False, worst_meters(estimator, fit[[row]])
            continue
        (best, fit[[row]]), *others = found
        values[row], inferred[row, list(best.branches)] = search.without(best), True
        bad[row] |= np.isnan(values[row]) & np.isfinite(readings.values[row])
        if row in findings:
            findings[row].explanations = [in_words(estimator, own, given[row]) for own, _ in found]
            findings[row].alternatives = [
                len(values) + len(alternatives) + k for k in range(len(others))
            ]
            alternatives += [(row, alternative, search.without(own)) for own, alternative in others]
    residuals = estimator.residuals(fit, readings.values)
    undetermined = estimator.undetermined(fit, intervals)
    usable &= undetermined.sum(1) <= MOST_UNDETERMINED_SHARE * fit.live.sum(1)
    usable &= np.isfinite(values).any(1)
    if not usable.all():  # a fit that failed may hold anything
        lost = np.flatnonzero(~usable)
        fit[lost] = estimator.fit(values[lost] * np.nan, intervals[lost], given[lost])

    rows = np.array([*range(len(values)), *(row for row, _, _ in alternatives)], int)
    fits, kept = fit[rows] if alternatives else fit, values[rows]
    for place, (_, alternative, own) in enumerate(alternatives, len(values)):
        fits[[place]], kept[place] = alternative, own
    states = allocate(estimator, fits, kept, intervals[rows])
    bad[:, estimator.unit_columns] |= np.isfinite(values[:, estimator.unit_columns]) & (
        ~states.unit_metered[: len(values), estimator.column_units] & usable[:, None]
    )

    for row, finding in findings.items():
        faults: dict[Code, np.ndarray] = {
            "missing": readings.missing[row],
            "frozen": readings.frozen[row],
            "bad_meter": bad[row],
        }
        finding.name_meters(estimator, faults, usable[row], row in causes)
        finding.notices += [Notice("topology", f"{text}.") for text in problems.get(row, ())]
        if usable[row]:
            finding.name_outages(
                estimator, states, row, intervals[row], given[row], inferred[row], reported[row]
            )
            finding.name_islands(estimator, fit.live[row], readings.values[row])
        if causes.get(row):
            text = "No Ω: no state fits the meters, even with a few of them or one branch wrong."
            finding.notices.insert(0, Notice("unexplained", f"{text} The worst: {causes[row]}."))
        elif undetermined[row].any() and row not in causes:
            names = np.array(estimator.model.simulator.bus_branch.node_names)[undetermined[row]]
            text = f"he meters do not determine the power at bus {listed(filter(None, names))}"
            text = f"T{text}, so the schedule stands in." if usable[row] else f"No Ω: t{text}."
            finding.notices.append(Notice("undetermined", text))
    return Estimates(states, kept, intervals[rows], usable, residuals, findings)
