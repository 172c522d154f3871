"""Chooses and builds the error model of each source: learnt where its history allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common.clock import STEP
from ..study.dispatch.history import History
from ..study.scenario_keys import StatedErrors
from .conditions import (
    INTERVALS_A_DAY,
    INTERVALS_AN_HOUR,
    Array,
    Conditions,
    build_conditions,
    clear_sky,
)
from .history import before, remove_faults
from .learnt import learn_process, learnable_steps
from .process import RUN_IN
from .report import compare_errors
from .sources import SiteGroup, Source
from .stated import StatedProcess

FEWEST_STEPS = 7 * INTERVALS_A_DAY


@dataclass(frozen=True)
class ErrorModel:
    source: Source
    groups: list[SiteGroup]
    report: list[dict[str, Any]]
    warnings: list[str]


def build_error_model(
    source: Source, midnight: pd.Timestamp, history: History | None, stated: StatedErrors
) -> ErrorModel:
    """For the day that begins at `midnight`. Sites with too little history are as `stated`."""
    kind = source.kind
    times = pd.date_range(
        midnight - RUN_IN * STEP, periods=RUN_IN + len(source.forecast_mw), freq=STEP
    )
    model = ErrorModel(source, [], [], [])
    unlearnt = np.arange(len(source.sites))
    if history is not None:
        unlearnt = np.setdiff1d(unlearnt, _add_learnt_group(model, history, times))
        if len(unlearnt):
            names = ", ".join(source.sites[site] for site in unlearnt[:5])
            model.warnings.append(
                f"uncertainty.{kind}: too little history before {midnight.date()} for {names}"
                f"{', ...' if len(unlearnt) > 5 else ''} (it takes {FEWEST_STEPS} usable 15-minute "
                "steps), so the stated error_sd, autocorrelation and correlation are used"
            )
    if len(unlearnt):
        process = StatedProcess.from_settings(kind, len(unlearnt), stated)
        conditions = _day_conditions(source, times, None)
        model.groups.append(SiteGroup(unlearnt, process, conditions.of_sites(unlearnt)))
    return model


def _add_learnt_group(
    model: ErrorModel, history: History, times: pd.DatetimeIndex
) -> NDArray[np.int_]:
    """Learns from the history before the operating day, and returns the sites that had enough."""
    source, midnight = model.source, times[RUN_IN]
    forecast = before(history.forecast, midnight).reindex(columns=source.sites)
    actual = before(history.actual, midnight).reindex(columns=source.sites)
    if len(actual) < FEWEST_STEPS:
        return np.array([], int)
    capacity = source.capacity_mw if source.kind != "load" else forecast.abs().max().to_numpy()
    actual, findings = remove_faults(source.kind, forecast, actual, capacity)
    model.warnings.extend(findings)

    solar = source.kind == "solar"
    past = build_conditions(
        source.kind,
        actual.index.tz_convert(times.tz),
        forecast.to_numpy(float),
        capacity,
        clear_sky(actual, actual.index) if solar else None,
    )
    shares = np.where(np.isnan(past.scale), np.nan, 1.0)
    np.divide(actual.to_numpy(float), past.scale, out=shares, where=past.lit)
    today = _day_conditions(source, times, clear_sky(actual, times) if solar else None)
    enough = learnable_steps(shares, past).sum(0) >= FEWEST_STEPS
    sites = np.flatnonzero(enough & np.isfinite(today.drivers).all((0, 2)))
    if len(sites):
        past = past.of_sites(sites)
        process = learn_process(source.kind, shares[:, sites], past)
        model.groups.append(SiteGroup(sites, process, today.of_sites(sites)))
        model.report.extend(
            compare_errors(
                process, past, forecast.iloc[:, sites], actual.iloc[:, sites], capacity[sites]
            )
        )
        if (actual.diff().abs() > 0).to_numpy()[actual.index.minute % 30 != 0].mean() < 0.01:
            model.warnings.append(
                f"uncertainty.{source.kind}: the actuals are coarser than 15 minutes, so the "
                "size of 15-minute steps cannot be learnt well from them"
            )
    return sites


def _day_conditions(source: Source, times: pd.DatetimeIndex, clear: Array | None) -> Conditions:
    forecast = np.pad(source.forecast_mw, ((RUN_IN, 0), (0, 0)), mode="edge")
    if source.kind == "load":
        # A load ramps on through midnight; held flat, it would bend in the first and last hour.
        hour = INTERVALS_AN_HOUR
        forecast[:RUN_IN] = 2 * forecast[RUN_IN] - forecast[RUN_IN + hour]
        forecast[-1] = 2 * forecast[-2] - forecast[-2 - hour]
    return build_conditions(source.kind, times, forecast, source.capacity_mw, clear)
