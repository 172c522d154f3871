"""The part of a history that may be learnt from: before the day, and free of meter faults."""

import numpy as np
import pandas as pd

from ..common.clock import STEP
from ..common.wording import listed
from .conditions import INTERVALS_AN_HOUR, Array, Kind

LONGEST_HISTORY = pd.Timedelta(days=120)
STUCK_INTERVALS = 12  # three equal hours; an hourly table gives runs of four by itself
NOISY_INTERVALS = 16  # a stuck value with noise on it takes longer to tell
STUCK_SPREAD = 0.05  # of the usual change in an hour
NOISY_SHARE, ZERO_SHARE = 0.002, 0.0002  # of capacity: the most noise, and the most around zero
DEAD_FULL_LOAD_HOURS = 4  # forecast while the meter shows zero, before the zero is doubted
SPIKE_STEPS = 2.5  # times a step that only one in 200 exceeds
OVER_CAPACITY = 1.15
LOAD_RATIOS = (0.4, 2.0)  # of actual to forecast
MOST_NAMED = 3


def before(table: pd.DataFrame, day_start: pd.Timestamp) -> pd.DataFrame:
    return table[(table.index >= day_start - LONGEST_HISTORY) & (table.index + STEP <= day_start)]


def remove_faults(
    kind: Kind, forecast: pd.DataFrame, actual: pd.DataFrame, capacity_mw: Array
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
    """A value that stays put but for noise, unless it is full output, or a zero to be expected."""
    spread = STUCK_SPREAD * actual.diff(INTERVALS_AN_HOUR).abs().median()
    noisy = _level(actual, NOISY_INTERVALS, min(spread, NOISY_SHARE * capacity))
    # A calm, or a plant's own use at night, looks just like noise around zero.
    noisy &= (actual > 0.01 * capacity) | _level(actual, NOISY_INTERVALS, ZERO_SHARE * capacity)
    runs = ((actual.diff() != 0) & ~(noisy & noisy.shift(fill_value=False))).cumsum()
    stuck = actual.groupby(runs).transform("size") >= STUCK_INTERVALS
    missed_mwh = forecast.groupby(runs).transform("sum") / INTERVALS_AN_HOUR
    idle = (actual <= 0.01 * capacity) & (missed_mwh <= DEAD_FULL_LOAD_HOURS * capacity)
    full = actual.between(0.95 * capacity, 1.01 * capacity)
    return stuck & ~idle & ~full


def _level(actual: pd.Series, intervals: int, spread_mw: float) -> pd.Series:
    """Marks every stretch of so many intervals whose values lie within the spread."""
    stretch = actual.rolling(intervals)
    ends = stretch.max() - stretch.min() <= spread_mw
    return ends[::-1].rolling(intervals, min_periods=1).max()[::-1] > 0


def _impossible(
    kind: Kind, forecast: pd.DataFrame, actual: pd.DataFrame, capacity_mw: Array
) -> pd.DataFrame:
    if kind == "load":
        ratio = actual / forecast
        return (ratio < LOAD_RATIOS[0]) | (ratio > LOAD_RATIOS[1])
    return (np.fmax(actual, forecast) > OVER_CAPACITY * capacity_mw) | (
        actual < -0.05 * capacity_mw
    )


def _out_and_back(actual: pd.DataFrame) -> pd.DataFrame:
    """One value far from both of its neighbours, on the same side."""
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
