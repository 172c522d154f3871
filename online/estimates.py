"""Each row's estimated state, from meters or from a snapshot, with what was found on the way."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common.wording import listed
from ..estimation.allocation import allocate
from ..estimation.bad_data import BadDataSearch, Explanation, is_suspicious
from ..estimation.estimate import Estimate
from ..estimation.estimator import Fit, StateEstimator
from ..estimation.snapshots import estimate_from_snapshots
from ..grid.day_model import DayModel
from ..grid.model.configuration import AS_SAVED, group_rows
from ..grid.model.matching import MatchedCase, equipment_names
from ..grid.model.network import Network
from .answer import Notice, Outage, allow_omega
from .columns import LIVE_VOLTAGE, ReportedTopology, ScreenedReadings, TableColumns

MOST_IMPOSSIBLE_SHARE = 0.1  # of the meters
MOST_UNDETERMINED_SHARE = 0.25  # of the buses
MOST_NAMED = 10
# For each fault of a meter: its words, and the cause of the warning if it leaves no estimate.
FAULTS = {
    "missing": ("missing or NaN", "too_many_missing"),
    "frozen": ("frozen", "too_many_frozen"),
    "bad_meter": ("at odds with the others, or impossible", "too_many_bad_meters"),
}


@dataclass
class Finding:
    """What there is to say about one row."""

    notices: list[Notice] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)  # meters
    outages: list[Outage] = field(default_factory=list)
    explanations: list[str] = field(default_factory=list)  # of the residuals, the best first
    alternatives: list[int] = field(default_factory=list)  # the states of the other explanations
    residuals: dict[str, float] = field(default_factory=dict)  # by meter, in standard deviations


@dataclass(frozen=True)
class RowEstimates:
    """The estimates of some rows.

    Attributes:
        model: The day model in whose terms the states are.
        states: One for each row, and then the alternatives. That of a row whose notices allow no
            Ω means nothing.
        intervals: Each state's interval of the day.
        findings: One for each row.
        readings: By column, each state's reading, with NaN for one that was dropped.
    """

    model: DayModel
    states: Estimate
    intervals: np.ndarray
    findings: list[Finding]
    readings: dict[str, np.ndarray]

    @property
    def usable(self) -> np.ndarray:
        return np.array([allow_omega(finding.notices) for finding in self.findings])


def from_meters(
    model: DayModel,
    columns: TableColumns,
    readings: ScreenedReadings,
    cells: np.ndarray,
    intervals: np.ndarray,
    asked: np.ndarray,
    with_residuals: bool,
) -> RowEstimates:
    """Estimates the rows of a state table.

    Args:
        model, columns: The day, and the table's columns against it.
        readings, cells, intervals: The rows' screened meters, all their cells, and their intervals.
        asked: The rows that are assessed. The others only fill windows, and get no alternatives.
        with_residuals: Whether the findings keep the meters' residuals.
    """
    topology, findings = columns.topology(cells, intervals), [Finding() for _ in intervals]
    parts, places, kept, origins = [], [], [], list(range(len(intervals)))
    for configuration, rows in group_rows(topology.configurations).items():
        batch = _Batch(
            columns.estimator_for(configuration), readings[rows], topology, rows, intervals[rows]
        )
        alternatives = batch.explain_residuals(
            np.isin(rows, asked), [findings[row] for row in rows]
        )
        for at, _, _ in alternatives:
            findings[rows[at]].alternatives.append(len(origins))
            origins.append(rows[at])
        states, values = batch.states(alternatives)
        parts.append(states)
        kept.append(values)
        places.append(np.append(rows, np.arange(len(origins) - len(alternatives), len(origins))))
        for at, row in enumerate(rows.tolist()):
            batch.describe(at, findings[row], states, row in asked)
            if with_residuals and row in asked:
                findings[row].residuals = batch.residuals(at)
    values = np.concatenate(kept)[np.argsort(np.concatenate(places))]
    by_column = dict(zip(columns.meters, values.T, strict=True))
    return RowEstimates(
        model, Estimate.merge(parts, places), intervals[origins], findings, by_column
    )


class _Batch:
    """The rows that share one configuration, and so one estimator."""

    def __init__(
        self,
        estimator: StateEstimator,
        readings: ScreenedReadings,
        topology: ReportedTopology,
        rows: np.ndarray,
        intervals: np.ndarray,
    ) -> None:
        self._estimator, self._readings, self._intervals = estimator, readings, intervals
        self._topology, self._rows, self._branch_on = topology, rows, topology.branch_on[rows]
        self._values = readings.values.copy()
        self._fit = estimator.fit(self._values, intervals, self._branch_on)
        self._bad = readings.impossible & estimator.live_columns(self._fit)
        self._plausible = self._bad.sum(1) <= max(1, MOST_IMPOSSIBLE_SHARE * self._bad.shape[1])
        self._inferred = np.zeros(self._branch_on.shape, bool)  # branches whose status was wrong
        self._unexplained: dict[int, str] = {}  # by row, the worst meters

    def explain_residuals(
        self, asked: np.ndarray, findings: list[Finding]
    ) -> list[tuple[int, Fit, np.ndarray]]:
        """Drops bad meters and corrects statuses.

        Returns the row, the fit and the readings of each alternative explanation.
        """
        estimator, fit, values, alternatives = self._estimator, self._fit, self._values, []
        for row in np.flatnonzero(self._plausible & is_suspicious(fit)).tolist():
            branch_on = self._branch_on[row]
            search = BadDataSearch(estimator, values[row].copy(), self._intervals[row], branch_on)
            if not (found := search.explain(fit[[row]])):
                self._unexplained[row] = _worst_meters(estimator, fit[[row]])
                continue
            (best, fit[[row]]), *others = found
            values[row], self._inferred[row, list(best.branches)] = search.without(best), True
            self._bad[row] |= np.isnan(values[row]) & np.isfinite(self._readings.values[row])
            if asked[row]:
                findings[row].explanations = [_in_words(estimator, e, branch_on) for e, _ in found]
                alternatives += [(row, other, search.without(e)) for e, other in others]
        self._residuals = estimator.residuals(fit, self._readings.values)
        self._undetermined = estimator.undetermined(fit, self._intervals)
        self._determined = self._undetermined.sum(1) <= MOST_UNDETERMINED_SHARE * fit.live.sum(1)
        self._determined &= np.isfinite(values).any(1)
        return alternatives

    def states(
        self, alternatives: list[tuple[int, Fit, np.ndarray]]
    ) -> tuple[Estimate, np.ndarray]:
        """The rows' states and then the alternatives', with the readings that each rests on."""
        estimator, fit, count = self._estimator, self._fit, len(self._values)
        sound = self._plausible & self._determined
        sound[list(self._unexplained)] = False
        if len(lost := np.flatnonzero(~sound)):  # a fit that failed may hold anything
            nothing = self._values[lost] * np.nan
            fit[lost] = estimator.fit(nothing, self._intervals[lost], self._branch_on[lost])
        rows = np.array([*range(count), *(row for row, _, _ in alternatives)], int)
        fits, values = fit[rows] if alternatives else fit, self._values[rows]
        for place, (_, other, readings) in enumerate(alternatives, count):
            fits[[place]], values[place] = other, readings
        states = allocate(estimator, fits, values, self._intervals[rows])
        disbelieved = ~states.unit_metered[:count, estimator.column_units] & sound[:, None]
        self._bad[:, estimator.unit_columns] |= (
            np.isfinite(values[:count, estimator.unit_columns]) & disbelieved
        )
        return states, values

    def residuals(self, row: int) -> dict[str, float]:
        return {
            self._estimator.meter_name(k): r for k, r in enumerate(self._residuals[row].tolist())
        }

    def describe(self, row: int, finding: Finding, states: Estimate, in_full: bool) -> None:
        """Puts into words what was found. Only a row that is asked for needs it `in_full`."""
        model, notices = self._estimator.model, finding.notices
        conflicts = not self._plausible[row] or row in self._unexplained
        if row in self._unexplained:
            text = "No Ω: no state fits the meters, even with a few of them or one branch wrong."
            notices.append(Notice("unexplained", f"{text} The worst: {self._unexplained[row]}."))
        sound = not conflicts and self._determined[row]
        if sound and not in_full:
            notices += self._topology.notices[self._rows[row]]
            return
        faults = {
            "missing": self._readings.missing,
            "frozen": self._readings.frozen,
            "bad_meter": self._bad,
        }
        for fault, marked in faults.items():
            names = [self._estimator.columns[place] for place in np.flatnonzero(marked[row])]
            is_fatal = not sound and conflicts == (fault == "bad_meter")
            finding.dropped += names
            notices += _about_meters(fault, names, marked.shape[1], sound, is_fatal)
        notices += self._topology.notices[self._rows[row]]
        if sound:
            inferred = np.flatnonzero(self._inferred[row]).tolist()
            finding.outages = _outages(
                model, states[np.array([row])], self._intervals[row], self._branch_on[row], inferred
            )
            notices += self._about_inferred(row, inferred)
            notices += self._about_islands(row, states)
        if not conflicts and (
            self._undetermined[row].any() or (allow_omega(notices) and not sound)
        ):
            names = np.array(model.simulator.bus_branch.node_names)[
                self._undetermined[row]
            ].tolist()
            text = f"meters do not determine the power at bus {listed(filter(None, names))}"
            notices.append(
                Notice("undetermined", f"The {text}, so the schedule stands in.")
                if sound
                else Notice("mostly_undetermined", f"No Ω: the {text}.")
            )

    def _about_inferred(self, row: int, branches: list[int]) -> Iterator[Notice]:
        names = self._estimator.model.names.labels["branch"]
        for branch in branches:
            text = (
                f"The meters show that {_branch_state(names[branch], self._branch_on[row, branch])}"
            )
            if self._topology.has_status[self._rows[row], branch]:
                yield Notice("topology", f"{text}, against its own status.")
            else:
                yield Notice("inferred_outage", f"{text}, which no column reports.")

    def _about_islands(self, row: int, states: Estimate) -> Iterator[Notice]:
        """A dead island leaves the rest as sure as ever. One that runs on is not assessed."""
        estimator, point = self._estimator, states.points[[row]]
        planned = estimator.model.schedule[self._intervals[[row]]]
        if self._fit.live[row].all() and planned.configurations[0] == point.configurations[0]:
            return
        intact = replace(planned, branch_on=np.ones_like(self._branch_on[:1]))
        if not (lost := estimator.model.simulator.cut_off(intact, point)):
            return
        dead = estimator.is_voltage & ~estimator.live_columns(self._fit)[row]
        text = f"The outages cut off {listed(lost)}. Ω is that of the rest of the grid"
        if (self._readings.values[row, dead] > LIVE_VOLTAGE[0]).any():
            yield Notice("island", f"{text}, but the island is live, so a status may be wrong.")
        else:
            yield Notice("dead_island", f"{text}.")


def _about_meters(
    fault: str, names: list[str], count: int, sound: bool, is_fatal: bool
) -> Iterator[Notice]:
    if names:
        words, fatal_cause = FAULTS[fault]
        verb = "is" if len(names) == 1 else "are"
        text = f"{len(names)} of {count} measurements {verb} {words}: {listed(names, MOST_NAMED)}."
        if is_fatal:
            yield Notice(fatal_cause, f"No Ω: {text}")
        else:
            yield Notice(fault, f"{text} The estimate does without." if sound else text)


def _in_words(estimator: StateEstimator, explanation: Explanation, branch_on: np.ndarray) -> str:
    names = estimator.model.names.labels["branch"]
    parts = [_branch_state(names[branch], branch_on[branch]) for branch in explanation.branches]
    parts += [f"{estimator.meter_name(meter)} is wrong" for meter in explanation.meters]
    return " and ".join(parts)


def _worst_meters(estimator: StateEstimator, fit: Fit) -> str:
    worst = np.argsort(-fit.normalised[0, : estimator.meter_count])[:5]
    return "; ".join(
        f"{estimator.meter_name(k)} is {fit.values[0, k]:.4g} where {fit.fitted[0, k]:.4g} fits"
        for k in worst.tolist()
    )


def _branch_state(name: str, taken_as_on: bool) -> str:
    return f"branch {name} is {'out' if taken_as_on else 'in service'}"


def _outages(
    model: DayModel,
    state: Estimate,
    interval: int,
    branch_on: np.ndarray,
    inferred: Sequence[int] = (),
) -> list[Outage]:
    """The branches and units that are out in one state, though the file or the plan has them in.

    `branch_on` holds the statuses as given, and `inferred` the branches whose status was wrong.
    """
    simulator, labels = model.simulator, model.names.labels
    in_file, in_plan, now = (
        simulator.configured(configuration).bus_branch.can_trip
        for configuration in (
            AS_SAVED,
            model.schedule.configurations[interval],
            state.points.configurations[0],
        )
    )
    corrected = np.isin(np.arange(len(now)), inferred)
    planned = in_plan & model.planned_branch_on[interval]
    outages = [
        Outage(
            labels["branch"][branch],
            "inferred" if corrected[branch] else "reported" if planned[branch] else "planned",
        )
        for branch in np.flatnonzero(
            (in_file | in_plan) & ~(now & (branch_on ^ corrected))
        ).tolist()
    ]
    planned_off = model.planned_off[interval]
    # Rooftop solar or a hydro unit at zero is no outage.
    committed = simulator.dispatchable | (simulator.equipment.unit_min_mw > 0)
    expected = model.schedule.unit_on[interval] & committed
    for unit in np.flatnonzero(~state.points.unit_on[0] & (expected | planned_off)).tolist():
        metered = state.unit_metered[0, unit]
        source: Any = "planned" if planned_off[unit] else "reported" if metered else "inferred"
        outages.append(Outage(f"unit {labels['unit'][unit]}", source))
    return outages


def from_snapshots(
    model: DayModel, networks: Sequence[Network], intervals: np.ndarray
) -> RowEstimates:
    """Takes each row's state from its snapshot."""
    extended, states, matched = estimate_from_snapshots(model, networks)
    assert states.points.branch_on is not None
    findings = [
        Finding(
            notices=[
                *_about_the_file(model, network),
                *_about_the_equipment(model, extended, case),
            ],
            outages=_outages(
                extended, states[np.array([row])], intervals[row], states.points.branch_on[row]
            ),
        )
        for row, (network, case) in enumerate(zip(networks, matched, strict=True))
    ]
    return RowEstimates(extended, states, intervals, findings, {})


def _about_the_file(model: DayModel, snapshot: Network) -> Iterator[Notice]:
    """The reader's warnings, but for those that it gave of the study's own network."""
    assert model.network is not None
    if not snapshot.grid.solved:
        yield Notice(
            "snapshot", "The snapshot holds no solution, so its power flow was solved here."
        )
    for warning in snapshot.warnings:
        if (text := warning.removeprefix(f"{snapshot.name}: ")) not in model.network.grid.notes:
            yield Notice("snapshot", f"In the snapshot, {text.rstrip('.')}.")


def _about_the_equipment(
    model: DayModel, extended: DayModel, case: MatchedCase
) -> Iterator[Notice]:
    assert extended.network is not None
    if names := equipment_names(extended.network, case.appeared):
        text = (
            f"The snapshot has equipment that the version lacks, and it is used: {listed(names)}."
        )
        yield Notice("equipment", text)
    if names := equipment_names(extended.network, case.disappeared):
        text = (
            f"The snapshot lacks equipment of the version, which is taken as out: {listed(names)}."
        )
        yield Notice("equipment", text)
    if not len(case.appeared["branches"]):
        return
    # A branch that has only changed its name would otherwise drop out of the study unseen.
    before, after = model.simulator, extended.simulator.configured(case.point.configurations[0])
    gone = set(case.disappeared["branches"].tolist())
    for old, new in zip(before.flowgates, after.flowgates, strict=True):
        named = {row for lost in old.contingencies if not lost.automatic for row in lost.branches}
        named.update((old.ends % before.bus_branch.branch_count).tolist())
        if named & gone:
            cause = (
                "one of its branches or contingencies is gone, and may be among the new branches"
            )
        elif (
            not old.uniform
            and old.separates(before.bus_branch, before.equipment)
            and not new.separates(after.bus_branch, after.equipment)
        ):
            cause = "a new branch joins its source to its sink, and is not metered"
        else:
            continue
        yield Notice(
            "flowgate_changed",
            f"Flowgate {old.name} may be wrong: {cause}. Correct the study, and retrain the day.",
        )
