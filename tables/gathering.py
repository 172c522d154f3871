"""Rearranges a sheet's rows, wide or long and in any order, into one row for each time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import limits
from .names import listing, quote
from .selection import choice_between
from .sheet import RowFault, Sheet
from .steps import LONGEST_STEP, usual_step

# A series counts as having a longer step than its table only if it has this many values, and this
# share of their spacings are multiples of that step. Otherwise its empty rows are gaps.
FEWEST_COARSE_VALUES = 12
LEAST_REGULAR_SHARE = 0.95


@dataclass
class PlacedFault:
    """A `RowFault`, with the earliest and the latest time that each of its rows can have."""

    rows: np.ndarray
    describe: Callable[[int], str]
    earliest: np.ndarray
    latest: np.ndarray


@dataclass
class TimeTable:
    """The wanted series of a table, with one row for each distinct time."""

    name: str
    columns: list[str]
    # Sorted and distinct, in seconds since 1970 (UTC), or since midnight if there are no dates.
    starts: np.ndarray
    values: np.ndarray  # (times, columns), with NaN for gaps and unusable cells.
    row_numbers: np.ndarray  # For each time, the number of its first row in the file.
    dated: bool  # False for a daily profile, which has only times of day.
    step: int | None  # The period's length in seconds, if the file numbers its periods.
    faults: list[PlacedFault]
    warnings: list[str]
    # For each column, how many rows one value covers. It is above 1 for a coarser series.
    rows_per_value: np.ndarray


@dataclass
class SheetValues:
    """The wanted values, still in the sheet's own rows."""

    sheet: Sheet
    is_long: bool
    wanted: Mapping[str, str]
    values: np.ndarray  # (rows, wanted series) for a wide table, and (rows, 1) for a long one.
    series: np.ndarray  # In a long table, the position in `wanted` of each row's series.
    starts: np.ndarray
    used: np.ndarray  # The positions of the rows that have a time and a wanted series.
    faults: list[RowFault]
    dated: bool
    step: int | None
    warnings: list[str]


def build_time_table(rows: SheetValues) -> TimeTable:
    """Builds the `TimeTable`. Duplicate rows are merged if they agree, and are faults if not."""
    distinct, first, slot = np.unique(
        rows.starts[rows.used], return_index=True, return_inverse=True
    )
    limits.refuse_table(len(distinct), len(rows.wanted), rows.sheet.name)
    values = _values_by_time(rows, slot)
    return TimeTable(
        rows.sheet.name,
        list(rows.wanted.values()),
        distinct,
        values,
        rows.sheet.row_numbers[rows.used[first]],
        rows.dated,
        rows.step,
        _place(rows.faults, rows.starts),
        rows.warnings,
        np.ones(len(rows.wanted)),
    )


def hold_coarser_series(table: TimeTable, backward: bool) -> list[str]:
    """Fills in each series that has a value only in every second, third or later row.

    Such a series has a longer step than the table, so its empty rows are no gaps. Each value is
    held through its step, or `backward` if the times mark the ends of intervals. Changes the table
    in place, and returns a note for each longer step.
    """
    step, by_length = usual_step(table.starts), dict[int, list[str]]()
    if not step:
        return []
    for column, name in enumerate(table.columns):
        values = table.values[:, column]
        filled = ~np.isnan(values)
        if not FEWEST_COARSE_VALUES <= filled.sum() <= len(values) // 2 + 1:
            continue
        times = table.starts[filled]
        length = usual_step(times) or 0
        is_regular = length and (np.diff(times) % length == 0).mean() >= LEAST_REGULAR_SHARE
        if not (is_regular and step < length <= LONGEST_STEP and length % step == 0):
            continue
        firsts = times - backward * (length - step)
        source = np.maximum(firsts.searchsorted(table.starts, "right") - 1, 0)
        age = table.starts - firsts[source]
        values[:] = np.where((age >= 0) & (age < length), values[filled][source], values)
        table.rows_per_value[column] = length // step
        by_length.setdefault(length, []).append(name)
    return [
        f"{listing(names)}: has a value every {length / 60:g} minutes, which holds for that long"
        for length, names in by_length.items()
    ]


def _values_by_time(read: SheetValues, slot: np.ndarray) -> np.ndarray:
    """Returns (times, series). `slot` gives, for each used row, the row of the result that it
    fills."""
    sheet, is_long, names = read.sheet, read.is_long, list(read.wanted)
    values, used, series = read.values, read.used, read.series
    if not is_long and np.array_equal(slot, np.arange(len(slot))):
        unbroken = used[-1] - used[0] + 1 == len(used)
        return values[used[0] : used[-1] + 1] if unbroken else values[used]
    depth = len(names) if is_long else 1
    keys = slot * depth + series[used]
    table = np.full(((slot.max() + 1) * depth, values.shape[1]), np.nan)
    repeated = np.bincount(keys)[keys] > 1
    table[keys[~repeated]] = values[used[~repeated]]
    rows, keys = used[repeated], keys[repeated]
    groups = pd.DataFrame(values[rows]).groupby(keys)
    low, high = groups.transform("min").to_numpy(), groups.transform("max").to_numpy()
    differ = ~np.isclose(low, high, rtol=1e-9, atol=0, equal_nan=True)
    table[keys] = np.where(differ, np.nan, low)

    def describe(row: int) -> str:
        at = int(np.argmax(rows == row))
        column = int(np.argmax(differ[at]))
        twins = rows[keys == keys[at]]
        a, b = sorted(twins[f(values[twins, column])] for f in (np.nanargmin, np.nanargmax))
        numbers = sheet.row_numbers
        return (
            f"{sheet.name}, rows {numbers[a]} and {numbers[b]}: duplicate rows for one time "
            f"conflict: {quote(names[series[row] if is_long else column])} is "
            f"{values[a, column]:.10g} and {values[b, column]:.10g}. "
            f"{choice_between(sheet, int(a), int(b))}"
        )

    if differ.any():
        read.faults.append(RowFault(rows[differ.any(axis=1)], describe))
    return table.reshape(-1, len(names))


def empty_rows(values: np.ndarray) -> np.ndarray:
    """Marks the rows that hold no number, without building a mask as large as the table."""
    return ~np.isfinite(np.fmax.reduce(values, axis=1))


def _place(faults: list[RowFault], starts: np.ndarray) -> list[PlacedFault]:
    """Dates each fault. A row with an unreadable time is taken to lie between its neighbours."""
    if not faults:
        return []
    before, after = pd.Series(starts).ffill().to_numpy(), pd.Series(starts).bfill().to_numpy()
    earliest, latest = np.fmin(before, after), np.fmax(before, after)
    return [PlacedFault(f.rows, f.describe, earliest[f.rows], latest[f.rows]) for f in faults]
