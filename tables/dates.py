"""Resolves ambiguous dates and periods: the order of day and month, and how periods are counted."""

from collections import Counter
from collections.abc import Callable, Iterable
from datetime import date, timedelta, tzinfo

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .settings import DateOrder
from .stamps import DAY_SECONDS, EPOCH, WrittenDate
from .zones import both_readings

STEPS = (3600, 1800, 900, 600, 300, 60)  # The lengths that a numbered period may have, in seconds.


def settle_order(
    dates: Iterable[WrittenDate],
    locate: Callable[[WrittenDate], str],
    named_day: date | None,
    warnings: list[str],
) -> DateOrder:
    """Returns the order of day, month and year, or raises if the file allows more than one.

    Args:
        dates: The distinct dates of a column, as written.
        locate: Gives the file, row and text of a date, for a message.
        named_day: The date in the file's name, if it has one.
        warnings: Receives a warning if the order is only the likelier one.
    """
    ambiguous = [written for written in dates if written.mark]
    if not ambiguous:
        return "year-first"
    orders: list[DateOrder] = ["day-first", "month-first"]
    if all(written.mark == "-" and written.third < 100 for written in ambiguous):
        orders.append("year-first")
    readable = [w for w in ambiguous if any(w.days(order) is not None for order in orders)]
    fitting = [order for order in orders if all(w.days(order) is not None for w in readable)]
    if not fitting:
        first, second = (next(w for w in readable if w.days(o) is None) for o in orders[:2])
        raise InputError(
            f"{locate(second)} has the day first, but {locate(first)} has the month first. "
            "Write all dates one way."
        )
    readings = {order: [w.days(order) or 0 for w in readable] for order in fitting}
    if all(days == readings[fitting[0]] for days in readings.values()):
        return fitting[0]
    if all(written.mark == "." for written in readable):
        return "day-first"  # No country writes month.day.year with dots.
    if named_day:
        named = [order for order in fitting if (named_day - EPOCH).days in readings[order]]
        if len(named) == 1:
            return named[0]
    consecutive = [
        o for o, days in readings.items() if max(days) - min(days) + 1 == len(set(days)) > 1
    ]
    differing = next(w for w in readable if len({w.days(order) for order in fitting}) > 1)
    if len(consecutive) == 1:
        warnings.append(
            f"{locate(differing)} is read as {consecutive[0]}, since only then do the days follow "
            "one another. Set `date_order` to confirm it."
        )
        return consecutive[0]
    days = " or ".join(
        f"{EPOCH + timedelta(differing.days(order) or 0):%d %B %Y}".lstrip("0") for order in fitting
    )
    choices = " or ".join(f"`date_order: {order}`" for order in fitting)
    raise InputError(
        f"{locate(differing)} may be {days}, and no other row settles it. "
        f"Write dates as YYYY-MM-DD, or set {choices} for this table."
    )


def first_number(numbers: np.ndarray, marks: str | None, is_hour: bool, place: str) -> int:
    """Returns the number of the day's first hour or period, which is 0 or 1."""
    if (numbers == 0).any():
        return 0
    if not is_hour or marks == "end" or (numbers >= 24).any():
        return 1
    if marks == "start":
        return 0
    if len(numbers) and set(numbers[np.isfinite(numbers)]) == set(range(1, 24)):
        # Hours 1 to 23 are the spring clock change. On another day, the gap is reported later.
        return 1
    raise InputError(
        f"{place}: with no hour 0 and no hour 24, hour 1 may start or end at 01:00. "
        "Set `time_marks: start` or `time_marks: end` for this table."
    )


def period_length(counts: np.ndarray, days: np.ndarray, place: str) -> int:
    """Returns the period's length in seconds: the one that fills 24 hours on most days.

    `counts` is each row's period number, starting at 1, and `days` is each row's day.
    """
    votes = Counter(
        step
        for most in pd.Series(counts).groupby(days).max()
        for step in STEPS
        if abs(most * step - DAY_SECONDS) <= 3600
    )
    if not votes:
        raise InputError(
            f"{place}: the periods run to {np.nanmax(counts):.0f}, which is no whole day of 5, 15, "
            "30 or 60 minutes. Set `step_minutes` for this table."
        )
    return max(votes, key=lambda step: (votes[step], -step))


def elapsed_instants(
    days: np.ndarray, seconds: np.ndarray, blank: np.ndarray, zone: tzinfo
) -> np.ndarray:
    """Returns the instants of rows on clock-change days whose hours are counted 1-23 or 1-25.

    `days` counts from 1970 and `seconds` from midnight. All other rows get NaN, including those of
    tables that follow the wall clock by skipping or repeating a number.
    """
    instants = np.full(len(days), np.nan)
    distinct = np.unique(days[np.isfinite(days)])
    starts, ends = (_midnights(distinct + shift, zone) for shift in (0, 1))
    for day, start, end in zip(distinct, starts, ends, strict=True):
        if end - start == DAY_SECONDS:
            continue
        rows = np.flatnonzero((days == day) & np.isfinite(seconds))
        filled = seconds[rows[~blank[rows]]]
        if end - start < DAY_SECONDS:
            skipped = np.isnan(both_readings(day * DAY_SECONDS + filled, zone)[0])
            counts_on = skipped.any() and filled.max() < end - start
        else:
            counts_on = (filled >= DAY_SECONDS).any()
        if counts_on:
            rows = rows[seconds[rows] < end - start]
            instants[rows] = start + _in_file_order(seconds[rows])
    return instants


def _midnights(days: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Returns the instant at which each day begins. That is 01:00 where the clocks skip
    midnight."""
    on_time = both_readings(days * DAY_SECONDS, zone)[0]
    return np.where(np.isnan(on_time), both_readings(days * DAY_SECONDS + 3600, zone)[0], on_time)


def _in_file_order(seconds: np.ndarray) -> np.ndarray:
    """Returns each row's seconds since midnight, taking the order of the hours from the file.

    Some markets number the repeated hour 25, and list it where it happens: 1, 2, 25, 3.
    """
    listed = pd.unique(seconds)
    ordinary = listed[listed < DAY_SECONDS]
    if (np.diff(ordinary) < 0).all():
        listed = listed[::-1]
    elif not (np.diff(ordinary) > 0).all():
        return seconds
    return np.asarray(pd.Series(np.sort(listed), listed)[seconds])
