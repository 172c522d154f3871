"""Tables that hold several issues of a forecast."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .layout import TimeLayout, time_codes
from .names import listing
from .sheet import Sheet
from .stamps import DAY_SECONDS
from .times import TimeReader
from .zones import both_readings, local_times

FEWEST_ROWS_AN_ISSUE = 4  # with fewer, the column only says when each row was written


def by_issue(sheet: Sheet, time: TimeLayout, series: np.ndarray) -> np.ndarray:
    """A number for each series and issue: within one, the rows' order tells a repeated hour."""
    if not time.issue:
        return series
    issues = time_codes(sheet, TimeLayout(time.issue, set()))
    groups = pd.factorize(series * (issues.max() + 1) + issues)[0]
    return groups if FEWEST_ROWS_AN_ISSUE * (groups.max() + 1) <= len(groups) else series


def superseded(
    clock: TimeReader, starts: np.ndarray, series: np.ndarray, is_forecast: bool
) -> np.ndarray:
    """Marks the rows for whose series and time another issue counts.

    A forecast is the last issue before its day began, or failing that the first one after. Of
    anything else, the last issue counts.
    """
    if not clock.dated or not pd.DataFrame({0: series, 1: starts}).dropna().duplicated().any():
        return np.zeros(len(starts), bool)
    reader = replace(clock, layout=replace(clock.layout, parts=clock.layout.issue))
    local, offsets = reader.read_local(np.zeros(len(starts), bool))
    rank = np.where(np.isnan(offsets), both_readings(local, reader.zone)[0], local - offsets)
    if is_forecast:
        zone = ZoneInfo(clock.timezone)
        midnight = local_times(starts, zone) // DAY_SECONDS * DAY_SECONDS
        rank = np.where(local_times(rank, zone) < midnight, rank, -rank)
    dropped = rank < pd.Series(rank).groupby([series, starts]).transform("max").to_numpy()
    if dropped.any():
        which = "the last before each day began" if is_forecast else "the last"
        clock.sheet.notes.append(f"of the issues in {listing(reader.columns)}, {which} counts")
    return np.asarray(dropped)
