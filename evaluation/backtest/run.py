"""Backtesting a day: replay it, score the version that was in force, and keep the result."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ...common.clock import STEP, today
from ...common.columns import MARGIN
from ...common.days import Days
from ...common.errors import GridmarginError, InputError, MissingInputError
from ...common.margins import threshold_of
from ...grid.inputs import DayInputs, load_inputs
from ...grid.scenarios.planning import plan_scenarios
from ...grid.scenarios.replay import replay_day
from ...grid.study import Study
from ...infra.store.objects import Store
from ...infra.store.registry import Registry
from ...models.forecaster import Forecaster, load_forecaster
from .drift import LOOK_BACK, find_drift
from .forecasts import forecast_day
from .plot import plot_days
from .record import DayRecord, load_records, save_record
from .scores import pool

PERSISTENCE_DAYS = 20  # of the day's scenarios, whose steps persistence adds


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


def backtest_day(store: Store, reference: str, day: date, version: str) -> DayRecord:
    inputs = load_inputs(reference, day)
    plan = plan_scenarios(inputs)
    replay = replay_day(inputs, plan)
    warnings = [*replay.warnings, *_what_is_not_real(inputs, replay.real)]
    manifest, files = Registry(store).load(inputs.study.name, version)
    if manifest.operating_day != day:
        warnings.append(f"{day} had no version of its own, so {version} was in force.")

    scenarios = plan.simulate(range(PERSISTENCE_DAYS)).to_pandas()
    simulated = _as_days(scenarios, scenarios["solved"], PERSISTENCE_DAYS, [], plan.flowgates)
    solved = replay.states[plan.features].notna().all(axis=1)
    if not solved.iloc[:-1].any():
        raise GridmarginError(f"No state of {day} has a power-flow solution, so none was forecast.")
    submodels = {}
    for name, entry in manifest.submodels.items():
        forecaster = load_forecaster(entry.description, files[entry.weights])
        _require_columns(forecaster, replay.states, reference, version)
        real = _as_days(replay.states, solved, 1, forecaster.features, forecaster.flowgates)
        thresholds = threshold_of([manifest.gammas[name] for name in forecaster.flowgates]).tolist()
        submodels[name] = forecast_day(forecaster, thresholds, real, simulated)

    record = DayRecord(
        study=inputs.study.name,
        version=version,
        date=day,
        timezone=inputs.study.timezone,
        actuals=replay.real,
        times=list((inputs.times[:-1][solved.iloc[:-1]] + STEP).to_pydatetime()),
        submodels=submodels,
        warnings=warnings,
    )
    record.scores = pool([record])
    save_record(store, record, plot_days([record]))
    return record


def summarise(store: Store, records: Sequence[DayRecord]) -> dict[str, Any]:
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
        "days": [
            {
                "date": str(record.date),
                "version": record.version,
                "actuals": record.actuals,
                "plot": f"{store.url}/{record.key}.png",
                "submodels": record.scores,
            }
            for record in records
        ],
        "drift": drift,
        "warnings": [*dict.fromkeys(w for record in records for w in record.warnings), *drift],
    }


def _what_is_not_real(inputs: DayInputs, real: list[str]) -> list[str]:
    if late := [kind for kind in inputs.history if kind not in real]:
        raise MissingInputError(
            f"uncertainty.{late[0]}.actual has nothing for {inputs.day}, so there is no outcome "
            "to score against."
        )
    sources = {"wind": inputs.roles.wind, "solar": inputs.roles.solar, "load": True}
    drawn = [kind for kind, present in sources.items() if present and kind not in real]
    if not drawn:
        return []
    return [f"The study has no actuals of {' or '.join(drawn)}: a simulated day stands in."]


def _require_columns(
    forecaster: Forecaster, states: pd.DataFrame, reference: str, version: str
) -> None:
    needed = [*forecaster.features, *(MARGIN + flowgate for flowgate in forecaster.flowgates)]
    if lacking := [name for name in needed if name not in states]:
        raise InputError(
            f"{reference} has changed since version {version} was trained: it no longer has "
            f"{', '.join(lacking[:5])}. Give the study as it was then."
        )


def _as_days(
    table: pd.DataFrame, solved: pd.Series, days: int, features: list[str], flowgates: list[str]
) -> Days:
    def by_day(values: np.ndarray) -> np.ndarray:
        return values.reshape(days, len(table) // days, *values.shape[1:])

    margins = table[[MARGIN + flowgate for flowgate in flowgates]]
    arrays = table[features].to_numpy(float), margins.to_numpy(float), solved.to_numpy(bool)
    return Days(by_day(arrays[0]), by_day(arrays[1]), by_day(arrays[2]), features, flowgates)
