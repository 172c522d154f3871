"""Builds the error model of wind, solar or load: learnt from history where there is enough.

The history is cut off before the operating day and cleared of meter faults. The errors that the
learnt model simulates are then compared with the historical ones, for the run's report.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common.clock import STEP
from ..common.wording import listed
from ..study.dispatch.history import History
from ..study.scenario_keys import StatedErrors
from .learnt import learn_process, learnable_steps
from .process import (
    INTERVALS_A_DAY,
    INTERVALS_AN_HOUR,
    RUN_IN,
    Array,
    Conditions,
    ErrorProcess,
    SourceKind,
    StatedProcess,
    build_conditions,
    clear_sky,
)
from .sources import SiteGroup, Source

# A site needs a week of usable 15-minute steps for its errors to be learnt.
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
    """Chooses an error process for each site of a source.

    Args:
        source: The sites, with their forecast for the day.
        midnight: The start of the operating day. No history from then on is used.
        history: The past forecasts and actuals, if the study gives any.
        stated: The errors of the sites that have too little history.
    """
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
    forecast = rows_before_day(history.forecast, midnight).reindex(columns=source.sites)
    actual = rows_before_day(history.actual, midnight).reindex(columns=source.sites)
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
        # Load is extrapolated across midnight. Holding it flat would bend the smoothed forecast in
        # the first and last hour.
        hour = INTERVALS_AN_HOUR
        forecast[:RUN_IN] = 2 * forecast[RUN_IN] - forecast[RUN_IN + hour]
        forecast[-1] = 2 * forecast[-2] - forecast[-2 - hour]
    return build_conditions(source.kind, times, forecast, source.capacity_mw, clear)


# The limits by which meter faults are found in a history.


LONGEST_HISTORY = pd.Timedelta(days=120)
# A value that repeats for three hours is stuck. An hourly table repeats each value four times.
STUCK_INTERVALS = 12
NOISY_INTERVALS = 16  # A stuck value with noise on it takes longer to detect.
STUCK_SPREAD = 0.05  # It varies by less than this share of the site's median change in an hour.
# It also varies by less than the first share of capacity, or the second if it is near zero.
NOISY_SHARE, ZERO_SHARE = 0.002, 0.0002
# A constant zero is a fault once the forecast for that time adds up to this many hours at capacity.
DEAD_FULL_LOAD_HOURS = 4
# A spike is a jump out and back of this multiple of the 99.5% quantile of the steps.
SPIKE_STEPS = 2.5
OVER_CAPACITY = 1.15  # An output above this multiple of capacity is impossible.
LOAD_RATIOS = (0.4, 2.0)  # So is a load outside these multiples of its forecast.
MOST_NAMED = 3


def rows_before_day(table: pd.DataFrame, day_start: pd.Timestamp) -> pd.DataFrame:
    """The rows that may be learnt from: the recent ones that end before the day starts."""
    return table[(table.index >= day_start - LONGEST_HISTORY) & (table.index + STEP <= day_start)]


def remove_faults(
    kind: SourceKind, forecast: pd.DataFrame, actual: pd.DataFrame, capacity_mw: Array
) -> tuple[pd.DataFrame, list[str]]:
    """The actuals with NaN in place of each fault, and a sentence for each kind of fault found."""
    measured = actual.notna().any(axis=1)
    covered = measured.cummax() & measured[::-1].cummax()[::-1]
    gaps = (actual.isna() | forecast.isna()).mul(covered, axis=0)
    dead = pd.DataFrame(
        {
            site: _dead(actual[site], forecast[site], capacity)
            for site, capacity in zip(actual, capacity_mw, strict=True)
        }
    )
    spikes = _impossible(kind, forecast, actual, capacity_mw) & ~dead
    spikes |= _out_and_back(actual.mask(dead | spikes))
    faults = {"a gap": gaps, "a dead meter": dead, "a spike": spikes}
    findings = [
        f"uncertainty.{kind}: left out {fault} in {_where(found)}"
        for fault, found in faults.items()
        if found.to_numpy().any()
    ]
    return actual.mask(gaps | dead | spikes), findings


def _dead(actual: pd.Series, forecast: pd.Series, capacity: float) -> pd.Series:
    """Marks where a meter is stuck. Full output, and a zero that was forecast, are not faults."""
    spread = STUCK_SPREAD * actual.diff(INTERVALS_AN_HOUR).abs().median()
    noisy = _flat_runs(actual, NOISY_INTERVALS, min(spread, NOISY_SHARE * capacity))
    # A windless spell, or a plant's auxiliary load at night, looks like noise around zero.
    noisy &= (actual > 0.01 * capacity) | _flat_runs(actual, NOISY_INTERVALS, ZERO_SHARE * capacity)
    # Numbers the runs in which the value repeats exactly, or varies only by noise.
    runs = ((actual.diff() != 0) & ~(noisy & noisy.shift(fill_value=False))).cumsum()
    stuck = actual.groupby(runs).transform("size") >= STUCK_INTERVALS
    missed_mwh = forecast.groupby(runs).transform("sum") / INTERVALS_AN_HOUR
    idle = (actual <= 0.01 * capacity) & (missed_mwh <= DEAD_FULL_LOAD_HOURS * capacity)
    full = actual.between(0.95 * capacity, 1.01 * capacity)
    return stuck & ~idle & ~full


def _flat_runs(actual: pd.Series, intervals: int, spread_mw: float) -> pd.Series:
    """Marks every run of `intervals` values that stay within `spread_mw` of each other."""
    stretch = actual.rolling(intervals)
    ends = stretch.max() - stretch.min() <= spread_mw
    return ends[::-1].rolling(intervals, min_periods=1).max()[::-1] > 0


def _impossible(
    kind: SourceKind, forecast: pd.DataFrame, actual: pd.DataFrame, capacity_mw: Array
) -> pd.DataFrame:
    if kind == "load":
        ratio = actual / forecast
        return (ratio < LOAD_RATIOS[0]) | (ratio > LOAD_RATIOS[1])
    return (np.fmax(actual, forecast) > OVER_CAPACITY * capacity_mw) | (
        actual < -0.05 * capacity_mw
    )


def _out_and_back(actual: pd.DataFrame) -> pd.DataFrame:
    """Marks single values that lie far above, or far below, both of their neighbours."""
    there, back = actual.diff(), actual.diff(-1)
    limit = SPIKE_STEPS * there.abs().quantile(0.995)
    return (there * back > 0) & (there.abs() > limit) & (back.abs() > limit)


def _where(found: pd.DataFrame) -> str:
    counts = (
        found.sum().loc[lambda intervals: intervals > 0].sort_values(ascending=False, kind="stable")
    )
    named = [
        f"{site} ({intervals} of its intervals, from {found[site].idxmax():%Y-%m-%d %H:%M} UTC)"
        for site, intervals in counts.items()
    ]
    return listed(named, MOST_NAMED)


def compare_errors(
    process: ErrorProcess,
    past: Conditions,
    forecast: pd.DataFrame,
    actual: pd.DataFrame,
    capacity_mw: Array,
) -> list[dict[str, Any]]:
    """Statistics of the simulated errors beside those of the history, with a row for each.

    Each day of the history is simulated once from its forecast, as an ordinary day.
    """
    starts = np.arange(len(actual) - INTERVALS_A_DAY, RUN_IN, -INTERVALS_A_DAY)[::-1]
    rows = np.arange(-RUN_IN, INTERVALS_A_DAY)[:, None] + starts
    days = past.at(rows)
    rngs = [np.random.default_rng(start) for start in starts]
    shares = process.walk(days, rngs, [False] * len(rngs)).shares
    simulated = (np.moveaxis(shares, -1, 0) * days.scale)[RUN_IN:]
    if process.kind != "load":
        simulated = simulated.clip(0, capacity_mw)
    expected, measured = (table.to_numpy(float)[rows[RUN_IN:]] for table in (forecast, actual))
    known = np.isfinite(measured + simulated)
    history, simulation = (
        _statistics(np.where(known, output, np.nan) / capacity_mw, expected / capacity_mw)
        for output in (measured, simulated)
    )
    return [
        {
            "source": process.kind,
            "statistic": name,
            "history": round(history[name], 3),
            "simulated": round(simulation[name], 3),
        }
        for name in history
        if np.isfinite(history[name] + simulation[name])
    ]


def _statistics(output: Array, forecast: Array) -> dict[str, float]:
    """Error statistics averaged over the sites, from per-unit values (intervals, days, sites)."""

    def by_site(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(-1, values.shape[-1]))

    error = output - forecast
    errors, steps = by_site(error), by_site(np.diff(output, axis=0))
    pairs = errors.corr().to_numpy()[np.triu_indices(errors.shape[1], 1)]
    # A site whose error never changes has no correlation.
    with np.errstate(invalid="ignore", divide="ignore"):
        autocorrelation = by_site(error[1:]).corrwith(by_site(error[:-1])).mean()
    return {
        "bias, %": float(100 * errors.mean().mean()),
        "spread (SD), %": float(100 * errors.std().mean()),
        "15-minute autocorrelation": float(autocorrelation),
        "SD of 15-minute steps, %": float(100 * steps.std().mean()),
        "excess kurtosis of steps": float(steps.kurt().mean()),
        "correlation between sites": float(pd.Series(pairs, dtype=float).mean()),
    }
