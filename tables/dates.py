"""What a table's numbers leave open: the order of day and month, and how periods are counted."""

from collections import Counter
from collections.abc import Callable, Iterable
from datetime import date, timedelta, tzinfo

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .settings import DateOrder
from .stamps import DAY_SECONDS, EPOCH, WrittenDate
from .zones import both_readings

STEPS = (3600, 1800, 900, 600, 300, 60)


def settle_order(
    dates: Iterable[WrittenDate],
    locate: Callable[[WrittenDate], str],
    named_day: date | None,
    warnings: list[str],
) -> DateOrder:
    """The one order that the file allows. `named_day` is the day in the file's own name."""
    open_dates = [written for written in dates if written.mark]
    if not open_dates:
        return "year-first"
    orders: list[DateOrder] = ["day-first", "month-first"]
    if all(written.mark == "-" and written.third < 100 for written in open_dates):
        orders.append("year-first")
    readable = [w for w in open_dates if any(w.days(order) is not None for order in orders)]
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
        return "day-first"  # no country writes month.day.year
    if named_day:
        named = [order for order in fitting if (named_day - EPOCH).days in readings[order]]
        if len(named) == 1:
            return named[0]
    unbroken = [
        o for o, days in readings.items() if max(days) - min(days) + 1 == len(set(days)) > 1
    ]
    differing = next(w for w in readable if len({w.days(order) for order in fitting}) > 1)
    if len(unbroken) == 1:
        warnings.append(
            f"{locate(differing)} is read as {unbroken[0]}, since only then do the days follow "
            "one another. Set `date_order` to confirm it."
        )
        return unbroken[0]
    days = " or ".join(
        f"{EPOCH + timedelta(differing.days(order) or 0):%d %B %Y}".lstrip("0") for order in fitting
    )
    choices = " or ".join(f"`date_order: {order}`" for order in fitting)
    raise InputError(
        f"{locate(differing)} may be {days}, and no other row settles it. "
        f"Write dates as YYYY-MM-DD, or set {choices} for this table."
    )


def first_number(numbers: np.ndarray, marks: str | None, is_hour: bool, place: str) -> int:
    """Whether the day's first hour or period is number 0 or number 1."""
    if (numbers == 0).any():
        return 0
    if not is_hour or marks == "end" or (numbers >= 24).any():
        return 1
    if marks == "start":
        return 0
    if len(numbers) and set(numbers[np.isfinite(numbers)]) == set(range(1, 24)):
        return 1  # the day on which the clocks go forward; on any other, the gap is reported
    raise InputError(
        f"{place}: with no hour 0 and no hour 24, hour 1 may start or end at 01:00. "
        "Set `time_marks: start` or `time_marks: end` for this table."
    )


def period_length(counts: np.ndarray, days: np.ndarray, place: str) -> int:
    """The step that makes a whole day of most days' periods. `counts` start at 1."""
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
    """UTC for the rows of clock-change days that count 1-23 or 1-25; NaN for all others.

    The other custom follows the wall clock, and skips or repeats a number.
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
    on_time = both_readings(days * DAY_SECONDS, zone)[0]
    return np.where(np.isnan(on_time), both_readings(days * DAY_SECONDS + 3600, zone)[0], on_time)


def _in_file_order(seconds: np.ndarray) -> np.ndarray:
    """Some markets number the repeated hour 25, and list it where it happens: 1, 2, 25, 3."""
    listed = pd.unique(seconds)
    ordinary = listed[listed < DAY_SECONDS]
    if (np.diff(ordinary) < 0).all():
        listed = listed[::-1]
    elif not (np.diff(ordinary) > 0).all():
        return seconds
    return np.asarray(pd.Series(np.sort(listed), listed)[seconds])
