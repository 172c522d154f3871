"""Backtesting a day: put its states through the assessor, score that, and keep the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import pandas as pd

from ...common.clock import today
from ...common.errors import GridmarginError, InputError, MissingInputError
from ...common.wording import listed
from ...infra.settings import MachineSettings
from ...infra.store.objects import Store
from ...infra.store.records import UnusableVersionError
from ...infra.store.registry import Registry
from ...online import Assessor
from ...online.question import pose_question
from ...online.record.database import URL_SETTING, DatabaseAwayError
from ...scenarios.outlook.answer import StoredOutlooks
from ...study import Study, load_study
from ...tables import TableSettings
from ...tables.sources import DATE_IN_PATH
from .forecasts import LEVELS, record_horizon, standing_residuals, state_margins
from .outlook import pool_outlooks, record_outlook
from .plot import plot_days
from .record import DayRecord, load_records, save_record
from .scores import LOOK_BACK, find_drift, pool, pool_by_horizon
from .states import DayStates, recorded_states, replayed_states, served_states

# Given in place of a file's location, this selects the service's database.
SERVICE_RECORD = "record:"


@dataclass(frozen=True)
class Recording:
    """Recorded measurements to use in place of the study's `measurements.recorded`."""

    location: str
    settings: TableSettings | None = None
    tags: str | None = None


def choose_versions(
    store: Store, study: Study, first: date | None, last: date | None
) -> dict[date, str]:
    """The version in force on each day of the range, which by default is yesterday."""
    first = first or today(study.timezone) - timedelta(days=1)
    if last and last < first:
        raise InputError(f"The range ends on {last}, before it begins on {first}.")
    version_states = Registry(store).version_states(study.name)
    versions = {}
    for day in pd.date_range(first, last or first).date:
        if not (version := version_states.in_force(day)):
            raise InputError(
                f"{store.url} has no version of {study.name} that was in force on {day}. "
                f"Make one with `gridmargin retrain --date {day}`."
            )
        versions[day] = version
    return versions


def backtest_day(
    store: Store, reference: str, day: date, version: str, recording: Recording | None = None
) -> DayRecord:
    study = load_study(reference)
    assessor = Assessor(store.url, study.name)
    assessor.catalog.refresh()
    states = _states_of(assessor, study, reference, day, recording)
    [rows] = assessor.days(study.name, states.table, 0)
    if isinstance(rows, list):
        raise GridmarginError(f"No version can be scored on {day}. {' '.join(rows[0].warnings)}")
    manifest, recorded = rows.version.manifest, not states.margins
    if recorded and not rows.version.has_grid:
        raise InputError(
            f"Version {manifest.version} is of format 1 and carries no network, so it cannot be "
            "scored on recorded states. Retrain the day."
        )
    question = replace(pose_question(manifest, {}, None), levels=LEVELS.tolist())
    if lacking := [
        name for name in question.thresholds if not recorded and name not in states.margins
    ]:
        raise InputError(
            f"{reference} has changed since version {version} was trained: it no longer has "
            f"{listed(lacking)}. Give the study as it was then."
        )
    told = list(rows.version.assess(rows, question))
    first, *later = (
        record_horizon(rows, states, told, place) for place in range(len(rows.version.leads))
    )
    standing = standing_residuals(rows)
    warnings = [*states.warnings, *(notice.text for notice in rows.notices)]
    if manifest.operating_day != day:
        warnings[-1] = f"{day} had no version of its own, so {manifest.version} was in force."
    if standing:
        named = listed(f"{residual.meter} ({residual.median_sds:+.0f})" for residual in standing)
        warnings.append(
            f"On {day} these meters were biased against the state estimate, by this many "
            f"standard deviations: {named}. "
            "Check their signs and units, and the branches beside them."
        )
    warnings += [
        f"At the end of {day}: {text}"
        for text, code in zip(told[-1].warnings, told[-1].warning_codes, strict=True)
        if code == "recalibrated"
    ]
    if first is None:
        causes = dict.fromkeys(text for row in told for text in row.warnings)
        raise GridmarginError(
            " ".join(
                [f"No state of {day} got an Ω that could be scored.", *warnings, *list(causes)[:2]]
            )
        )
    record = DayRecord(
        study=study.name,
        version=manifest.version,
        date=day,
        timezone=study.timezone,
        actuals=states.actuals,
        times=first.times,
        submodels=first.submodels,
        later=[horizon for horizon in later if horizon],
        recorded=recorded,
        states=states.count,
        trusted=sum(row.trusted for row in told),
        standing_residuals=standing,
        lasting_factors=rows.learnt.lasting_factors() if rows.learnt else {},
        recalibration_basis=rows.learnt.basis if rows.learnt else "",
        warnings=warnings,
    )
    try:
        outlook = StoredOutlooks(Registry(store)).of_version(study.name, manifest.version)
    except UnusableVersionError as error:
        outlook = None
        record.warnings.append(f"{error}. It is not scored.")
    if outlook and outlook.date == day:
        margins = state_margins(states, told, question.thresholds)
        record.outlook = record_outlook(outlook, states.intervals, margins)
    record.scores = pool([record])
    save_record(store, record, plot_days([record]))
    return record


def _states_of(
    assessor: Assessor, study: Study, reference: str, day: date, recording: Recording | None
) -> DayStates:
    """Gets the day's states from `recording`, if one is given.

    Otherwise they come from the study's `measurements.recorded`, or else from the service's
    database. If there is neither, or the day cannot be found there, the day is replayed.
    """

    def read(source: Recording) -> DayStates:
        location = DATE_IN_PATH.sub(lambda field: format(day, field[1] or ""), source.location)
        return recorded_states(
            assessor, study.name, study.timezone, day, location, source.settings, source.tags
        )

    served = partial(served_states, study.name, study.timezone, day)
    if recording:
        return served() if recording.location == SERVICE_RECORD else read(recording)
    named = study.measurements.recorded
    if not (named or MachineSettings().database_url):
        return replayed_states(reference, day)
    try:
        return read(Recording(named.file, named)) if named else served()
    except (MissingInputError, DatabaseAwayError) as error:
        source, states = (
            "measurements.recorded" if named else URL_SETTING,
            replayed_states(reference, day),
        )
        states.warnings.append(f"{source}: {str(error).rstrip('.')}, so {day} is replayed instead.")
        return states


def summarise_backtest(store: Store, records: Sequence[DayRecord]) -> dict[str, Any]:
    """The result of a backtest, as JSON. Drift is judged at its last day."""
    first, last = records[0], records[-1]
    stored = load_records(store, last.study, last.date - LOOK_BACK, last.date)
    by_day = {record.date: record for record in (*stored, *records)}
    drift = find_drift([by_day[day] for day in sorted(by_day)])
    return {
        "study": last.study,
        "date": str(first.date),
        "until": str(last.date),
        "submodels": pool(records),
        "horizons": pool_by_horizon(records),
        "outlook": pool_outlooks(records),
        "trusted_share": sum(r.trusted for r in records) / max(sum(r.states for r in records), 1),
        "standing_residuals": [residual.model_dump() for residual in last.standing_residuals],
        "days": [
            {
                "date": str(record.date),
                "version": record.version,
                "actuals": record.actuals,
                "recorded": record.recorded,
                "trusted_share": record.trusted / max(record.states, 1),
                "standing_residuals": [
                    residual.model_dump() for residual in record.standing_residuals
                ],
                "plot": f"{store.url}/{record.key}.png",
                "submodels": record.scores,
                "outlook": pool_outlooks([record]),
            }
            for record in records
        ],
        "drift": drift,
        "warnings": [*dict.fromkeys(w for record in records for w in record.warnings), *drift],
    }
