"""Operating days and their 15-minute intervals."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

STEP_SECONDS = 900
STEP = pd.Timedelta(seconds=STEP_SECONDS)


def lead_of(minutes: int) -> int:
    """Converts a horizon in minutes to a *lead*, which counts 15-minute intervals."""
    return minutes * 60 // STEP_SECONDS


def minutes_of(lead: int) -> int:
    return lead * STEP_SECONDS // 60


def nearest_times(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted time, the index of the nearest of `times`, which must be in rising order."""
    return np.asarray(((times[:-1] + times[1:]) / 2).searchsorted(wanted))


def day_start(day: date, timezone: str) -> pd.Timestamp:
    """The first instant of an operating day, also where a clock change skips midnight."""
    seconds = datetime.combine(day, time(), ZoneInfo(timezone)).timestamp()
    return pd.Timestamp(int(seconds), unit="s", tz=timezone).as_unit("ns")


def day_intervals(day: date, timezone: str) -> pd.DatetimeIndex:
    """The start of each interval of an operating day: 96, or 92 or 100 at a clock change."""
    end = day_start(day + timedelta(days=1), timezone)
    return pd.date_range(day_start(day, timezone), end, freq=STEP, inclusive="left")


def today(timezone: str) -> date:
    return datetime.now(ZoneInfo(timezone)).date()


def tomorrow(timezone: str) -> date:
    return today(timezone) + timedelta(days=1)
