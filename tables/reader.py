"""A table in two steps: see which names it has, then read the wanted ones against time."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from ..common.errors import InputError
from . import limits
from .formats import read_sheet
from .gathering import gather_rows
from .layout import find_long_layout, find_time_layout, holds_numbers
from .names import name_key, quote, tidy
from .numbers import read_numbers
from .settings import TableSettings
from .sheet import Fault
from .times import TimeReader


@dataclass
class PlacedFault:
    """A fault, with the span of time in which each of its rows must lie."""

    rows: np.ndarray
    describe: Callable[[int], str]
    earliest: np.ndarray
    latest: np.ndarray


@dataclass
class TimeTable:
    name: str
    columns: list[str]
    starts: np.ndarray  # sorted and distinct; seconds since 1970 (UTC), or since midnight
    values: np.ndarray  # starts × columns, NaN for gaps and faults
    row_numbers: np.ndarray  # the first row in the file for each start
    dated: bool
    step: int | None  # seconds, where the file numbers its periods
    faults: list[PlacedFault]
    warnings: list[str]


class TableReader:
    def __init__(self, content: bytes, name: str, settings: TableSettings | None = None) -> None:
        self.settings = settings or TableSettings()
        self.sheet = sheet = read_sheet(content, name, self.settings)
        self.name = sheet.name
        if not any(sheet.samples):
            raise InputError(f"{self.name}: has a header, but no rows")
        self.time = find_time_layout(sheet, self.settings)
        self.long = find_long_layout(sheet, self.time, self.settings)
        if self.long:
            self._codes, texts = sheet.distinct(self.long[0])
            self._labels = [tidy(text) for text in texts]
            spellings = {name_key(label): label for label in reversed(self._labels) if label}
            limits.refuse_above(limits.MOST_COLUMNS, len(spellings), "names", self.name)
            self.names = [n for n in dict.fromkeys(self._labels) if spellings.get(name_key(n)) == n]
        else:
            taken = self.time.columns
            self._columns = [c for c, h in enumerate(sheet.header) if h and c not in taken]
            self.names = [sheet.header[column] for column in self._columns]

    def numeric_names(self) -> list[str]:
        """Those of `names` that hold numbers, and so are more than a remark."""
        if self.long:
            return self.names
        return [self.sheet.header[c] for c in self._columns if holds_numbers(self.sheet.samples[c])]

    def read(
        self,
        wanted: Mapping[str, str],
        timezone: str,
        *,
        intervals: bool = True,
        switches: Collection[str] = (),
        named_day: date | None = None,
    ) -> TimeTable:
        """The series in `wanted` (of `names`), under their new names. Call it once.

        In the `switches`, on/off may stand for 1/0. `named_day` is the day in the file's
        own name, which can settle the order of day and month.
        """
        sheet = self.sheet
        columns, series = self._select(wanted)
        is_switch = np.array([name in switches for name in wanted])
        is_switch = is_switch[series, None] if self.long else is_switch
        values, faults = read_numbers(sheet, columns, self.settings.decimal, is_switch)
        unwanted = series < 0
        blank = (empty_rows(values) | unwanted) & ~self._with_bad_cells(faults)
        clock = TimeReader(sheet, self.time, self.settings, timezone, named_day)
        starts = clock.read(series, blank, intervals)
        faults = [*self._ragged_faults(), *clock.faults, *faults]
        faults = self._without_notes(faults, starts, values, unwanted)
        if self.long:
            faults += self._nameless(values, starts)
        values[list(sheet.ragged)] = np.nan
        used = np.flatnonzero(np.isfinite(starts) & ~unwanted)
        if not len(used):
            cause = faults[0].describe(faults[0].rows[0]) if faults else None
            raise InputError(cause or f"{self.name}: has no row with a time and a value")
        distinct, first, slot = np.unique(starts[used], return_index=True, return_inverse=True)
        limits.refuse_table(len(distinct), len(wanted), self.name)
        table = gather_rows(
            sheet, bool(self.long), values, used, slot, series, list(wanted), faults
        )
        return TimeTable(
            self.name,
            list(wanted.values()),
            distinct,
            table,
            sheet.row_numbers[used[first]],
            clock.dated,
            clock.step,
            _place(faults, starts),
            clock.warnings + self.encoding_doubt(wanted),
        )

    def encoding_doubt(self, names: Iterable[str]) -> list[str]:
        """A warning, if one of these names depends on a code page that was only assumed."""
        foreign = [name for name in names if not name.isascii()]
        if not foreign or not self.sheet.assumed_encoding:
            return []
        return [
            f"{self.name}: is not UTF-8, and was read as {self.sheet.assumed_encoding}. If "
            f"{quote(foreign[0])} is garbled, save it as UTF-8 or set the table's `encoding`."
        ]

    def _select(self, wanted: Mapping[str, str]) -> tuple[list[int], np.ndarray]:
        """The sheet's columns to read, and each row's series: 0 if wide, -1 if not wanted."""
        if self.long:
            slots = {name_key(name): slot for slot, name in enumerate(wanted)}
            series = np.array([slots.get(name_key(label), -1) for label in self._labels])
            return [self.long[1]], series[self._codes]
        found: dict[str, int] = {}
        for column, name in zip(self._columns, self.names, strict=True):
            if name in wanted and found.setdefault(name, column) != column:
                raise InputError(
                    f"{self.name}: columns {found[name] + 1} and {column + 1} are both called "
                    f"{quote(name)}"
                )
        return [found[name] for name in wanted], np.zeros(len(self.sheet.row_numbers), int)

    def _with_bad_cells(self, faults: list[Fault]) -> np.ndarray:
        """Rows that hold something, though no number could be read from them."""
        marked = np.zeros(len(self.sheet.row_numbers), bool)
        for fault in faults:
            marked[fault.rows] = True
        return marked

    def _ragged_faults(self) -> list[Fault]:
        sheet = self.sheet

        def describe(row: int) -> str:
            fields, named = sheet.ragged[row], len(sheet.header)
            hint = "is a decimal comma not in quotes?" if fields > named else "is it cut short?"
            return f"{sheet.place(row)}: has {fields} fields, but the header {named}; {hint}"

        return [Fault(np.array(sorted(sheet.ragged)), describe)] if sheet.ragged else []

    def _without_notes(
        self, faults: list[Fault], starts: np.ndarray, values: np.ndarray, unwanted: np.ndarray
    ) -> list[Fault]:
        """Footers, totals and repeated headers are not data: they have no digit in their time."""
        if not faults:
            return faults
        timeless = np.isnan(starts)
        worded = np.zeros(len(starts), bool)
        for kind, column in self.time.parts.items():
            if kind != "zone":
                codes, texts = self.sheet.distinct(column)
                timeless &= np.array([not text[:1].isdigit() for text in texts])[codes]
                worded |= np.array([_is_label(t, self.sheet.header[column]) for t in texts])[codes]
        notes = unwanted | (timeless & (empty_rows(values) | worded))
        kept = [Fault(fault.rows[~notes[fault.rows]], fault.describe) for fault in faults]
        return [fault for fault in kept if len(fault.rows)]

    def _nameless(self, values: np.ndarray, starts: np.ndarray) -> list[Fault]:
        nameless = np.array([not label for label in self._labels])[self._codes]
        rows = np.flatnonzero(nameless & np.isfinite(values[:, 0] + starts))
        fault = Fault(rows, lambda row: f"{self.sheet.place(row)}: has a value, but no name")
        return [fault] if len(rows) else []


def empty_rows(values: np.ndarray) -> np.ndarray:
    """Which rows hold only NaN. Unlike isnan().all(), it makes no mask as large as the table."""
    return np.isnan(np.fmax.reduce(values, axis=1))


def _is_label(text: str, header: str) -> bool:
    """The header again, or the word before a row of totals."""
    summaries = ("total", "sum", "average", "avg", "mean", "min", "max", "gesamt", "grand total")
    return bool(text) and (tidy(text) == header or text.lower().startswith(summaries))


def _place(faults: list[Fault], starts: np.ndarray) -> list[PlacedFault]:
    """A row whose own time is unreadable lies between its neighbours."""
    if not faults:
        return []
    before, after = pd.Series(starts).ffill().to_numpy(), pd.Series(starts).bfill().to_numpy()
    earliest, latest = np.fmin(before, after), np.fmax(before, after)
    return [PlacedFault(f.rows, f.describe, earliest[f.rows], latest[f.rows]) for f in faults]
