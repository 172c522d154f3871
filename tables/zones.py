"""Converts wall-clock times to UTC, across both clock changes. Times are seconds since 1970."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from .headers import words
from .stamps import DAY_SECONDS

HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2}
HOURS_EAST |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7}
HOURS_EAST |= {"mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11}
# In a header, these abbreviations mean the local time of a zone, with its daylight saving.
PREVAILING = {"cet": "Europe/Brussels", "mez": "Europe/Berlin", "eet": "Europe/Athens"}
PREVAILING |= {"wet": "Europe/Lisbon", "bst": "Europe/London", "ept": "America/New_York"}
PREVAILING |= {"cpt": "America/Chicago", "mpt": "America/Denver", "ppt": "America/Los_Angeles"}
PREVAILING |= {"edt": "America/New_York", "cdt": "America/Chicago", "pdt": "America/Los_Angeles"}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d{1,2}):?(\d\d)?")


@lru_cache(maxsize=256)
def offset_seconds(text: str, zone: tzinfo) -> int | None:
    """Returns the UTC offset in seconds that '+02:00' or 'CEST' stands for, or None.

    The abbreviations of `zone` take precedence over those in HOURS_EAST.
    """
    if found := _OFFSET.fullmatch(text):
        hours, minutes = int(found[2]), int(found[3] or 0)
        seconds = (hours * 3600 + minutes * 60) * (1 if found[1] == "+" else -1)
        return seconds if hours <= 14 and minutes < 60 else None
    for month in (1, 7):
        moment = datetime(2025, month, 15, tzinfo=zone)
        if (moment.tzname() or "").lower() == text:
            return int((moment.utcoffset() or timedelta()).total_seconds())
    return HOURS_EAST[text] * 3600 if text in HOURS_EAST else None


def zone_named_in(header: str, default: tzinfo) -> tzinfo:
    """The zone of 'Time (UTC)', 'MTU (CET/CEST)' or 'time [Europe/Oslo]', else the default."""
    for key in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_/]+", header[:200]):
        try:
            return ZoneInfo(key)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue  # A header such as Date/Time only looks like a zone.
    offsets = re.findall(r"(?:utc|gmt) ?[+-]\d{1,2}(?::?\d\d)?", header.lower())
    spaced = re.sub(
        r"\b([ecmp])(?:astern|entral|ountain|acific) ([sp])(?:tandard|revailing)\b",
        r"\1\2t",
        words(header),
    )
    spaced = re.sub(r"\b(?:z|zulu)\b", "utc", spaced)
    tokens = [*offsets, *re.findall(r"[a-z]+", spaced)]
    if prevailing := [PREVAILING[token] for token in tokens if token in PREVAILING]:
        return ZoneInfo(prevailing[0])
    for token in tokens:
        if len(token) > 2 and (offset := offset_seconds(token, default)) is not None:
            return timezone(timedelta(seconds=offset))
    if {"standard", "lst", "normalzeit", "winterzeit"} & set(tokens):
        return timezone(standard_offset(default))
    return default


def standard_offset(zone: tzinfo) -> timedelta:
    return min(datetime(2025, m, 15, tzinfo=zone).utcoffset() or timedelta() for m in (1, 7))


def both_readings(local_time: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Returns the earlier and the later instant at which the wall clock shows each local time.

    They differ only in the repeated hour. In the skipped hour both are NaN.
    """
    readings = []
    for shift in (-DAY_SECONDS, DAY_SECONDS):
        instant = local_time - _offsets(local_time + shift, zone)
        readings.append(np.where(instant + _offsets(instant, zone) == local_time, instant, np.nan))
    return np.fmin(*readings), np.fmax(*readings)


def local_times(instants: np.ndarray, zone: tzinfo) -> np.ndarray:
    return np.asarray(instants + _offsets(instants, zone))


def _offsets(instants: np.ndarray, zone: tzinfo) -> np.ndarray:
    # Offsets change only on a quarter hour.
    codes, distinct = pd.factorize(np.nan_to_num(instants) // 900)
    seconds = distinct.astype(np.int64) * 900
    local = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
    return np.asarray(local.as_unit("s").asi8 - seconds)[codes]


def localize(
    local_time: np.ndarray, series: np.ndarray, zone: tzinfo, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Converts local times to UTC, using the order of the rows to resolve the repeated hour.

    Args:
        local_time: (rows,) wall-clock times.
        series: (rows,) group numbers. The order is considered within each group.
        zone: The zone of the wall clock.
        marked: (rows,) flags from the table. A repeated time is the second one if its flag differs
            from that of the hours before, so a flag may mean either the repeat or summer time.

    Returns:
        The instants, and a mask of the repeated times that could not be resolved. Those, and times
        in the skipped hour, are NaN.
    """
    early, late = both_readings(local_time, zone)
    unsettled = np.zeros(len(local_time), bool)
    repeated = late > early
    if not repeated.any():
        return early, unsettled
    days = local_time // DAY_SECONDS
    near = np.flatnonzero(np.isin(days, np.unique(days[repeated])[:, None] + [-1, 0, 1]))
    groups = pd.DataFrame({"series": series[near], "year": (days[near] + 30) // 365.2425})
    for positions in groups.groupby(["series", "year"]).indices.values():
        rows = near[positions]
        if not repeated[rows].any():
            continue
        before = rows[local_time[rows] < local_time[rows[repeated[rows]]].min()]
        if len(before) and marked[rows].any():
            second_rows = rows[
                repeated[rows] & (marked[rows] != marked[before[local_time[before].argmax()]])
            ]
            early[second_rows] = late[second_rows]
            continue
        steps = np.sign(np.diff(local_time[rows]))
        rows = rows[::-1] if steps.sum() < 0 else rows
        twice = rows[repeated[rows]]
        in_order = min((steps > 0).sum(), (steps < 0).sum()) <= max(1, len(steps) // 10)
        second = _second_pass(local_time[twice], local_time[rows]) if in_order else None
        if second is None:
            unsettled[twice] = True
        else:
            early[twice[second]] = late[twice[second]]
    return np.where(unsettled, np.nan, early), unsettled


def _second_pass(hour: np.ndarray, around: np.ndarray) -> np.ndarray | None:
    """Which rows of the repeated hour, oldest first, come after the clocks went back."""
    jumps = np.flatnonzero(np.diff(hour) < 0)
    if not len(jumps):
        jumps = np.flatnonzero(np.diff(hour) == 0)
    if len(jumps) == 1:
        return np.arange(len(hour)) > jumps[0]
    if len(jumps) > 1:  # The rows are sorted by wall clock, so each time occurs twice in a row.
        return pd.Series(hour).duplicated().to_numpy()
    if around.min() < hour[0]:
        return np.zeros(len(hour), bool)
    return np.ones(len(hour), bool) if around.max() > hour[-1] else None
