"""Resamples a table to 15-minute intervals, for one operating day or for a whole history."""

from datetime import date

import numpy as np
import pandas as pd

from ..common.clock import STEP, STEP_SECONDS, day_intervals
from ..common.errors import InputError, MissingInputError
from . import limits
from .gathering import TimeTable, empty_rows
from .names import count, listing, quote
from .stamps import DAY_SECONDS
from .steps import LONGEST_STEP, interval_means, row_lengths, usual_step

# These three limits are judgements. Gaps of up to an hour in the operating day are filled.
LONGEST_GAP_INTERVALS = 4
MOST_FILLED_SHARE = 0.25  # The largest share of a column's day that may be filled.
MOST_FAULTY_SHARE = 0.05  # The largest share of a history's rows that may be unusable.


def operating_day(
    table: TimeTable, day: date, timezone: str, warnings: list[str], hold: bool = False
) -> pd.DataFrame:
    """Returns a row for each interval of the day, with no gaps.

    Short gaps are interpolated or, with `hold`, take the previous value, and add to `warnings`. A
    long gap or an unusable row within the day is an `InputError`. A file that does not cover the
    day yet is a `MissingInputError`.
    """
    times = day_intervals(day, timezone)
    if table.dated:
        first = int(times[0].timestamp()) // STEP_SECONDS
        intervals, pick = range(first, first + len(times)), np.arange(len(times))
    else:  # A table with no dates is a daily profile, which follows the wall clock.
        intervals, pick = range(DAY_SECONDS // STEP_SECONDS), times.hour * 4 + times.minute // 15
    lengths = lengths_of(table)
    for fault in table.faults:
        inside = (fault.latest >= intervals.start * STEP_SECONDS) & (
            fault.earliest < intervals.stop * STEP_SECONDS
        )
        if inside.any():
            raise InputError(fault.describe(fault.rows[inside][0]))
    warnings += table.warnings + _fault_summary(table, f"outside {day}")
    means, whole = interval_means(table.starts, lengths, table.values, intervals)
    frame = pd.DataFrame(means[pick], times, table.columns)
    _refuse_long_gaps(table, frame, day, timezone)
    if not whole[pick].all():
        interval, column = np.nonzero(~whole[pick])
        names = [table.columns[c] for c in np.unique(column)]
        warnings.append(
            f"{table.name}: filled short gaps in {count(len(set(interval)), 'interval')} of "
            f"{listing(names)}, the first at {times[interval[0]]:%H:%M}"
        )
        frame = (frame.ffill() if hold else frame.interpolate()).bfill()
    return frame


def whole_history(table: TimeTable, warnings: list[str]) -> pd.DataFrame:
    """Every interval from the first row to the last, in UTC. Gaps and bad cells are NaN."""
    if not table.dated:
        raise InputError(
            f"{table.name}: its times have no date, which a history needs. Add a column with "
            "the date."
        )
    faulty = {time for fault in table.faults for time in fault.earliest.tolist()}
    if len(faulty) > max(4, MOST_FAULTY_SHARE * len(table.starts)):
        raise InputError(_fault_summary(table, "in all")[0].replace("ignored", "cannot use", 1))
    warnings += table.warnings + _fault_summary(table, "of the history")
    lengths = lengths_of(table)
    end = table.starts[-1] + lengths[-1]
    intervals = range(int(table.starts[0] // STEP_SECONDS), int(-(-end // STEP_SECONDS)))
    if end - table.starts[0] > limits.MOST_YEARS * 366 * DAY_SECONDS:
        raise InputError(
            f"{table.name}: rows {table.row_numbers[0]} and {table.row_numbers[-1]} are more than "
            f"{limits.MOST_YEARS} years apart, which is the limit. Check the dates of those rows."
        )
    limits.refuse_table(len(intervals), len(table.columns), table.name)
    means, _ = interval_means(table.starts, lengths, table.values, intervals)
    start = pd.Timestamp(intervals.start * STEP_SECONDS, unit="s", tz="UTC")
    index = pd.date_range(start, periods=len(intervals), freq=STEP, unit="ns")
    return pd.DataFrame(means, index, table.columns, copy=False)


def lengths_of(table: TimeTable) -> np.ndarray:
    """Seconds that each row lasts."""
    if table.step:
        return np.full(len(table.starts), table.step)
    step = usual_step(table.starts) or 0
    if step > LONGEST_STEP:
        raise InputError(
            f"{table.name}: its rows are {step / 3600:g} hours apart; the longest step is one "
            "hour. Export it with hourly or finer values."
        )
    return row_lengths(table.starts)


def _fault_summary(table: TimeTable, where: str) -> list[str]:
    if not table.faults:
        return []
    rows = len(np.unique(np.concatenate([fault.rows for fault in table.faults])))
    first = table.faults[0].describe(table.faults[0].rows[0])
    return [f"ignored {count(rows, 'faulty row')} {where}; the first: {first}"]


def _refuse_long_gaps(table: TimeTable, frame: pd.DataFrame, day: date, timezone: str) -> None:
    missing = frame.isna().to_numpy()
    filled = np.flatnonzero(~missing.all(axis=1))
    if table.dated and not len(filled):
        raise MissingInputError(f"{table.name}: has no values for {day}{_span(table, frame)}")
    # The file may still be being written, or may be yesterday's, which can extend into this day.
    if (
        table.dated
        and len(frame) - filled[-1] > LONGEST_GAP_INTERVALS + 1
        and _ends_on(table, frame)
    ):
        raise MissingInputError(
            f"{table.name}: has a gap from {frame.index[filled[-1] + 1]:%H:%M} to the end of {day}"
            f"{_span(table, frame)}"
        )
    for column in np.flatnonzero(missing.any(axis=0)):
        edges = np.flatnonzero(np.diff(missing[:, column], prepend=False, append=False))
        starts, lengths = edges[::2], edges[1::2] - edges[::2]
        name, longest = quote(frame.columns[column]), lengths.argmax()
        if lengths[longest] == len(frame):
            raise InputError(
                f"{table.name}, column {name}: is empty all day on {day}. Write 0 where 0 is "
                "meant, or list the column under `ignore`."
            )
        if lengths[longest] > LONGEST_GAP_INTERVALS:
            start = frame.index[starts[longest]]
            end = start + int(lengths[longest]) * STEP
            moment = start.timestamp() if table.dated else start.hour * 3600 + start.minute * 60
            row = table.row_numbers[min(table.starts.searchsorted(moment), len(table.starts) - 1)]
            raise InputError(
                f"{table.name}, near row {row}, column {name}: a gap of {lengths[longest] / 4:g} "
                f"hours on {day}, from {start:%H:%M} to {end:%H:%M} ({timezone}). Only gaps of up "
                "to one hour are filled. Supply the missing values."
            )
        if lengths.sum() > MOST_FILLED_SHARE * len(frame):
            raise InputError(
                f"{table.name}, column {name}: gaps add up to {lengths.sum() / 4:g} hours on "
                f"{day}. At most a quarter of the day is filled."
            )


def _ends_on(table: TimeTable, frame: pd.DataFrame) -> bool:
    """Whether the table has no values after the day's last interval."""
    return bool(np.isnan(table.values[table.starts > frame.index[-1].timestamp()]).all())


def _span(table: TimeTable, frame: pd.DataFrame) -> str:
    """Returns the end of a message that says which times the table does cover."""
    timezone = frame.index.tz
    known = table.starts[~empty_rows(table.values)]
    if not len(known):
        return ", or for any other day"
    first, last = (pd.Timestamp(int(t), unit="s", tz=timezone) for t in known[[0, -1]])
    skips = ", but skips that day" if first < frame.index[0] and frame.index[-1] < last else ""
    return f"; it runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} ({timezone}){skips}"
