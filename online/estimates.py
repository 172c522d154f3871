"""Estimates each row's state, from meters or from a snapshot, and collects its warnings."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache

from ..common.clock import STEP_SECONDS
from ..common.model_inputs import WINDOW
from ..common.wording import listed
from ..estimation.estimate import Estimate
from ..estimation.faults import DataFaultKind, of_kind
from ..estimation.snapshots import estimate_from_snapshots
from ..grid.day_model import DayModel
from ..grid.model.configuration import AS_SAVED
from ..grid.model.matching import MatchedCase, equipment_names
from ..grid.model.network import Network
from ..grid.transfer import Simulator
from . import meter_warnings
from .answer import MeterCounts, Notice, Outage, allow_omega
from .columns import ReportedTopology, ScreenedReadings, TableColumns
from .meter_fits import FittedRow, fit_rows
from .version import EARLY_SECONDS

# The feed counts as stopped if more than this share of the values is about an interval old. The
# estimate would then only repeat the last state. Giving old values less weight would widen the
# forecast, but could not show what has happened since. The share is a judgement.
STOPPED_SHARE, MISSED_SCAN_SECONDS = 0.9, STEP_SECONDS - EARLY_SECONDS
# The estimates that are kept for one table's columns may have this many buses in all. That is some
# 30 MB: two hours of a feed with a state every 2 s on 100 buses, or every 40 s on 2,000.
KEPT_BUSES = 400_000


@dataclass
class RowFindings:
    """The warnings and other findings about one row."""

    notices: list[Notice] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)  # The names of the meters that were not used.
    outages: list[Outage] = field(default_factory=list)
    # The hypotheses that explain the residuals, in words, the best first.
    explanations: list[str] = field(default_factory=list)
    # The positions in `RowEstimates.states` of the states under the other hypotheses.
    alternatives: list[int] = field(default_factory=list)
    residuals: dict[str, float] = field(default_factory=dict)  # by meter, in standard deviations
    meters: MeterCounts = field(default_factory=MeterCounts)


@dataclass(frozen=True)
class RowEstimates:
    """The state estimates of some rows.

    Attributes:
        model: The day model to which the states refer.
        states: One for each row, followed by the states under alternative hypotheses. The state of
            a row whose warnings allow no Ω is meaningless.
        intervals: Each state's interval of the day.
        findings: One for each row.
        readings: For each measurement of the training data, each state's reading, or NaN if it was
            dropped.
    """

    model: DayModel
    states: Estimate
    intervals: np.ndarray
    findings: list[RowFindings]
    readings: dict[str, np.ndarray]

    @property
    def usable(self) -> np.ndarray:
        return np.array([allow_omega(finding.notices) for finding in self.findings])


class _Row(NamedTuple):
    """All that a later forecast needs of a row that only fills its window."""

    state: Estimate
    finding: RowFindings
    readings: np.ndarray  # by meter, with NaN for one that was dropped


class MeteredRows:
    """Estimates the states of the tables that have one set of columns. Threads may share it.

    Each live answer needs the estimates of a whole window, of which all but the last have been made
    for earlier answers. So the recent estimates are kept. Each is found by a hash of all that it
    depends on, so an answer is the same whether or not they were kept.
    """

    def __init__(self, model: DayModel, columns: TableColumns) -> None:
        self.columns, self._lock = columns, threading.Lock()
        size = max(KEPT_BUSES // max(model.voltage.shape[1], 100), 2 * WINDOW)
        self._kept = LRUCache[bytes, _Row](size)

    def estimate(
        self,
        model: DayModel,
        readings: ScreenedReadings,
        cells: np.ndarray,
        intervals: np.ndarray,
        asked: np.ndarray,
        with_residuals: bool,
    ) -> RowEstimates:
        """Estimates the states of some rows.

        Args:
            model: The operating day.
            readings, cells, intervals: The rows' screened meters, all their cells, and their
                intervals of the day.
            asked: The rows that are assessed. The others only fill windows.
            with_residuals: Whether the findings keep the meters' residuals.
        """
        count = len(intervals)
        parts = intervals, cells, readings.values, readings.age, readings.impossible
        rows = np.hstack([np.reshape(part, (count, -1)) for part in parts])
        # Only a table's last rows can be in the window of the next live answer.
        keys = {row: hashlib.sha256(rows[row]).digest() for row in range(count)[-WINDOW:]}
        with self._lock:
            known = {
                row: found
                for row, key in keys.items()
                if row not in asked and (found := self._kept.get(key))
            }
        new = np.array([row for row in range(count) if row not in known])
        states, origins, findings, values, in_windows = self._fit(
            readings[new], cells[new], intervals[new], new.searchsorted(asked), with_residuals
        )
        for place, row in enumerate(new.tolist()):
            if row in keys:
                # Only an assessed row needs its covariance, which holds on to its whole batch.
                state = replace(states[np.array([place])], fits=np.full(1, None))
                with self._lock:
                    self._kept[keys[row]] = _Row(state, in_windows[place], values[place].copy())
            findings[place].alternatives[:] = [k + len(known) for k in findings[place].alternatives]

        # The states under alternative hypotheses stay behind those of the rows.
        places = np.concatenate([new, count + np.arange(len(origins) - len(new)), list(known)])
        states = Estimate.merge([states, *(each.state for each in known.values())], [places])
        values = np.vstack([values, *(each.readings for each in known.values())])[places.argsort()]
        by_row = dict(zip(new.tolist(), findings, strict=True))
        by_row |= {row: each.finding for row, each in known.items()}
        return RowEstimates(
            model,
            states,
            np.append(intervals, intervals[new[origins[len(new) :]]]),
            [by_row[row] for row in range(count)],
            dict(
                zip(self.columns.features, values.T[[*self.columns.features.values()]], strict=True)
            ),
        )

    def _fit(
        self,
        readings: ScreenedReadings,
        cells: np.ndarray,
        intervals: np.ndarray,
        asked: np.ndarray,
        with_residuals: bool,
    ) -> tuple[Estimate, np.ndarray, list[RowFindings], np.ndarray, list[RowFindings]]:
        """Runs the estimator.

        Returns:
            The states and the row of each, as `fit_rows` gives them; each row's findings; each
            state's readings; and the findings that each row has when it only fills a window.
        """
        topology, estimator_for = (
            self.columns.topology(cells, intervals),
            self.columns.estimator_for,
        )
        fitted, states, origins = fit_rows(estimator_for, readings, topology, intervals, asked)
        findings, in_windows = [], []
        for row, found in enumerate(fitted):
            finding = plain = RowFindings(notices=topology.notices[row])
            if found.failure or row in asked:  # the other rows' warnings are not shown
                state = states[np.array([row])]
                finding = _describe(found, state, readings[row], topology, row, intervals[row])
                finding.alternatives = np.flatnonzero(origins == row)[1:].tolist()
            if with_residuals and row in asked:
                estimator, fit = found.explanations[0].estimator, found.explanations[0].fit
                [residuals] = estimator.residuals(fit, readings.values[[row]]).tolist()
                finding.residuals = {estimator.row_name(k): r for k, r in enumerate(residuals)}
            findings.append(finding)
            in_windows.append(RowFindings(finding.notices) if found.failure else plain)
        explanations = [found.explanations[0] for found in fitted]
        explanations += [
            each for found in fitted if not found.failure for each in found.explanations[1:]
        ]
        values = np.array([each.readings for each in explanations])
        return states, origins, findings, values, in_windows


def _describe(
    found: FittedRow,
    state: Estimate,
    readings: ScreenedReadings,
    topology: ReportedTopology,
    row: int,
    interval: int,
) -> RowFindings:
    best, model = found.explanations[0], found.explanations[0].estimator.model
    notices = [*meter_warnings.about_the_meters(found, readings), *topology.notices[row]]
    faulty = meter_warnings.dropped_meters(found, readings)
    finding = RowFindings(notices, [name for names in faulty.values() for name in names])
    used = best.estimator.used_meters(best.fit, best.readings[None])[0] & ~found.bad
    age = readings.age[used & (not found.failure)]
    finding.meters = MeterCounts(
        len(age), len(finding.dropped), int((age > 0).sum()), float(age.max(initial=0))
    )
    if len(age) and (age >= MISSED_SCAN_SECONDS).mean() > STOPPED_SHARE:
        text = f"The feed has all but stopped: {(age > 0).sum()} of {len(age)} values are held"
        notices.append(
            Notice(
                "feed_stopped",
                f"{text}, for up to {age.max() / 60:.0f} minutes. Check the link to the SCADA "
                "system.",
            )
        )
    if not found.failure:
        branch_on, inferred = (
            topology.branch_on[row].copy(),
            of_kind(best.faults, DataFaultKind.STATUS),
        )
        for fault in inferred:
            branch_on[fault.key] = fault.value
        finding.outages = _outages(model, state, interval, branch_on, [f.key[0] for f in inferred])
        finding.explanations = meter_warnings.explanations_in_words(found.explanations)
        notices += meter_warnings.about_the_equipment(found.explanations, topology, row)
        notices += meter_warnings.about_islands(best, state.points, interval, readings.values)
    if found.failure == "undetermined" or not (found.failure or model.network):
        notices += meter_warnings.about_undetermined_buses(found, interval)
    return finding


def _outages(
    model: DayModel,
    state: Estimate,
    interval: int,
    branch_on: np.ndarray,
    inferred: Sequence[int] = (),
) -> list[Outage]:
    """Returns the branches and units that are out in one state, but in service in the file or plan.

    `branch_on` holds the state's branch statuses, and `inferred` lists the branches whose status
    the estimator had to correct.
    """
    simulator, labels = model.simulator, model.names.labels
    saved, planned_grid, present = (
        simulator.configured(configuration)
        for configuration in (
            AS_SAVED,
            model.schedule.configurations[interval],
            state.points.configurations[0],
        )
    )
    in_file, in_plan, now = (each.bus_branch.can_trip for each in (saved, planned_grid, present))
    if present.configuration != planned_grid.configuration:
        now = now & ~(_leads_nowhere(present) & ~_leads_nowhere(planned_grid))
    corrected = np.isin(np.arange(len(now)), inferred)
    planned = in_plan & model.planned_branch_on[interval]
    outages = [
        Outage(
            labels["branch"][branch],
            "inferred" if corrected[branch] else "reported" if planned[branch] else "planned",
        )
        for branch in np.flatnonzero((in_file | in_plan) & ~(now & branch_on)).tolist()
    ]
    planned_off = model.planned_off[interval]
    # Rooftop solar or a hydro unit at zero output is not an outage.
    committed = simulator.dispatchable | (simulator.equipment.unit_min_mw > 0)
    expected = model.schedule.unit_on[interval] & committed
    for unit in np.flatnonzero(~state.points.unit_on[0] & (expected | planned_off)).tolist():
        metered = state.unit_metered[0, unit]
        source: Any = "planned" if planned_off[unit] else "reported" if metered else "inferred"
        outages.append(Outage(f"unit {labels['unit'][unit]}", source))
    return outages


def _leads_nowhere(simulator: Simulator) -> np.ndarray:
    """Marks the branches that end at a node with nothing else, as behind an open breaker."""
    bus_branch, equipment = simulator.bus_branch, simulator.equipment
    ends = bus_branch.end_node[np.tile(bus_branch.connected, 2)]
    feeders = np.bincount(ends, minlength=bus_branch.node_count) + (bus_branch.shunt != 0)
    for nodes in (equipment.unit_nodes, equipment.load_nodes):
        feeders = feeders + nodes.sum(1)
    feeders += (equipment.link_from_nodes + equipment.link_to_nodes).sum(1)
    feeders += equipment.fixed_power != 0
    return (feeders[bus_branch.end_node] == 1).reshape(2, -1).any(0)


def from_snapshots(
    model: DayModel, networks: Sequence[Network], intervals: np.ndarray
) -> RowEstimates:
    """Takes each row's state from its snapshot."""
    extended, states, matched = estimate_from_snapshots(model, networks)
    assert states.points.branch_on is not None
    findings = [
        RowFindings(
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
    """Yields the snapshot reader's warnings, except those that the study's network also gave."""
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
    # A branch that was only renamed would otherwise drop out of its flowgate without a warning.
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
