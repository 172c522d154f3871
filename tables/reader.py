"""Reads a table of values against time: first its names, and then the wanted series."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date

import numpy as np

from ..common.errors import InputError
from . import limits
from .cross_check import checked_times
from .formats import read_sheet
from .gathering import SheetValues, TimeTable, build_time_table, empty_rows, hold_coarser_series
from .heading import TIME_SERIES, TableKind
from .layout import find_time_layout, holds_numbers, name_numeric_times, shorten_fractions
from .long_layout import find_long_layout, find_units_column
from .names import name_key, quote, tidy
from .numbers import UNUSABLE, read_numbers
from .quality import bad_rows, quality_columns
from .reshaping import (
    data_records,
    is_numbered,
    pairs_into_rows,
    prefer_known_names,
    times_into_rows,
    with_times_of,
)
from .selection import Purpose, by_issue, find_remarks, preferred_rows, rows_where, superseded
from .settings import TableSettings
from .sheet import RowFault, Sheet
from .times import TimeReader


class TableReader:
    """Finds a table's layout and the `names` of its series. `read` then parses the wanted ones.

    Args:
        content, name: The file's bytes, and its name for messages.
        settings: What the user has stated about the table.
        purpose: What the caller is looking for.
        kind: How the heading is found, and how large the table may be.
        row_times: Returns the sheet that lists the times, for a table that only numbers its rows.
    """

    def __init__(
        self,
        content: bytes,
        name: str,
        settings: TableSettings | None = None,
        purpose: Purpose | None = None,
        kind: TableKind = TIME_SERIES,
        row_times: Callable[[], Sheet | None] = lambda: None,
    ) -> None:
        self.settings, self.purpose = settings or TableSettings(), purpose or Purpose()
        sheet = read_sheet(content, name, self.settings, kind)
        self.name, self.notes = sheet.name, sheet.notes
        if not any(sheet.samples):
            raise InputError(f"{self.name}: has a header, but no rows")
        sheet = data_records(sheet)
        if is_numbered(sheet) and (times := row_times()):
            sheet = with_times_of(sheet, times)
        prefer_known_names(sheet, self.purpose.is_name)
        sheet = rows_where(sheet, self.settings.where)
        sheet = pairs_into_rows(times_into_rows(sheet), self.purpose.is_name)
        self.settings = name_numeric_times(sheet, self.settings)
        self.time = find_time_layout(sheet, self.settings)
        shorten_fractions(sheet, self.time)
        self.sheet = sheet = preferred_rows(sheet, self.time, self.purpose)
        self.long = find_long_layout(sheet, self.time, self.settings, self.purpose)
        if self.long:
            self._codes, texts = sheet.distinct(self.long.names)
            self._labels = [tidy(text) for text in texts]
            spellings = {name_key(label): label for label in reversed(self._labels) if label}
            limits.refuse_above(limits.MOST_COLUMNS, len(spellings), "names", self.name)
            self.names = [n for n in dict.fromkeys(self._labels) if spellings.get(name_key(n)) == n]
        else:
            self._columns = [
                column
                for column, header in enumerate(sheet.header)
                if header
                and column not in self.time.columns
                and sheet.value_column in (None, header)
            ]
            self.names = [sheet.header[column] for column in self._columns]

    def numeric_names(self) -> list[str]:
        """Returns those of `names` whose columns hold numbers, as opposed to remarks."""
        if self.long:
            return self.names
        return [self.sheet.header[c] for c in self._columns if holds_numbers(self.sheet.samples[c])]

    @property
    def has_fractions(self) -> bool:
        """Whether its times have fractions of a second, which are rounded away."""
        texts = [text for column in self.time.parts.values() for text in self.sheet.samples[column]]
        return any(re.search(r":\d\d[.,]\d*[1-9]|^\d{10}\.?\d*[1-9]0*$", text) for text in texts)

    def unit_texts(self, wanted: Mapping[str, str]) -> list[list[str]]:
        """Returns, for each wanted series, the texts that may state its unit, the likeliest first.

        The name under which the series is wanted is left out, even if it ends like a unit.
        """
        sheet = self.sheet
        columns, series = self._select(wanted)
        by_row = [""] * len(wanted)
        if (column := find_units_column(sheet)) is not None:
            codes, texts = sheet.distinct(column)
            for pair in np.unique((series * len(texts) + codes)[series >= 0]).tolist():
                by_row[pair // len(texts)] += f" {texts[pair % len(texts)]}"
        if self.long:
            columns = columns * len(wanted)
        else:
            by_row = by_row[:1] * len(wanted)
        texts_of = []
        for (name, target), column, in_rows in zip(wanted.items(), columns, by_row, strict=True):
            texts_of_series = [
                name,
                sheet.header[column],
                sheet.aliases[column],
                sheet.units[column],
                in_rows,
            ]
            texts_of.append(
                [text for text in texts_of_series if name_key(text) != name_key(target)]
            )
        return texts_of

    def read(
        self,
        wanted: Mapping[str, str],
        timezone: str,
        *,
        switches: Mapping[str, int] | None = None,
        named_day: date | None = None,
    ) -> TimeTable:
        """Returns the wanted series, with one row for each time. It can be called only once.

        The arguments are those of `read_rows`.
        """
        table = build_time_table(
            self.read_rows(wanted, timezone, switches=switches, named_day=named_day)
        )
        self.notes += hold_coarser_series(table, backward=self._times_are_ends)
        return table

    def read_rows(
        self,
        wanted: Mapping[str, str],
        timezone: str,
        *,
        measured: bool = False,
        switches: Mapping[str, int] | None = None,
        named_day: date | None = None,
    ) -> SheetValues:
        """Parses the values and times of the wanted series, keeping the sheet's rows.

        Args:
            wanted: Maps entries of `names` to the names that they get in the result.
            timezone: The zone of times for which the table states none.
            measured: Whether the values are measurements. These are of instants and not of
                intervals, and may be UNUSABLE.
            switches: The series in which words stand for 1 and 0. See `read_numbers`.
            named_day: The date in the file's name, which can decide the order of day and month.
        """
        sheet, warnings = self.sheet, list(self.sheet.warnings)
        columns, series = self._select(wanted)
        signs = np.array([(switches or {}).get(name, 0) for name in wanted], np.int8)
        signs = signs[series, None] if self.long else signs
        taken = self.time.columns | set(self.long or columns)
        bad_quality = []
        for column, slots in quality_columns(sheet, taken, None if self.long else list(wanted)):
            is_breaker = np.asarray(signs[:, 0] != 0 if self.long else np.all(signs[slots]))
            whole = not self.long and slots == slice(None)
            bad = bad_rows(sheet, column, self.settings, measured, is_breaker, warnings, whole)
            bad_quality.append((bad, slots))
        values, faults = read_numbers(sheet, columns, self.settings.decimal, signs, measured)
        for rows, slots in bad_quality:
            values[rows, slots] = UNUSABLE if measured else np.nan
            if self.long:
                faults = [
                    RowFault(fault.rows[~rows[fault.rows]], fault.describe) for fault in faults
                ]
        unwanted = series < 0
        blank = (empty_rows(values) | unwanted) & ~self._with_bad_cells(faults)
        clock = TimeReader(sheet, self.time, self.settings, timezone, named_day)
        starts = checked_times(
            clock, by_issue(sheet, self.time, series), blank, values, not measured
        )
        self._note_times(clock, timezone)
        if self.time.issue and not measured:
            given = np.where(blank, np.nan, starts)
            unwanted = unwanted | superseded(clock, given, series, self.purpose.is_forecast)
        faults = [*self._ragged_faults(), *clock.faults, *faults]
        if faults:
            unused = unwanted | find_remarks(sheet, self.time, starts, empty_rows(values))
            faults = [RowFault(fault.rows[~unused[fault.rows]], fault.describe) for fault in faults]
            faults = [fault for fault in faults if len(fault.rows)]
        if self.long:
            faults += self._nameless(values, starts)
        values[list(sheet.ragged)] = np.nan
        used = np.flatnonzero(np.isfinite(starts) & ~unwanted)
        if not len(used):
            cause = faults[0].describe(faults[0].rows[0]) if faults else None
            raise InputError(cause or f"{self.name}: has no row with a time and a value")
        warnings += clock.warnings + self.encoding_warning(wanted)
        return SheetValues(
            sheet,
            bool(self.long),
            wanted,
            values,
            series,
            starts,
            used,
            faults,
            clock.dated,
            clock.step,
            warnings,
        )

    def _note_times(self, clock: TimeReader, timezone: str) -> None:
        self._times_are_ends = clock.marks == "end"
        if self._times_are_ends:
            self.notes.append("each time is the end of its interval")
        if str(clock.zone) != timezone:
            self.notes.append(f"times with no offset are in {clock.zone}")
        if clock.marked.any():
            self.notes.append("the repeated hour is known by its mark")

    def encoding_warning(self, names: Iterable[str]) -> list[str]:
        """Returns a warning if one of these names is not ASCII and the encoding was only
        assumed."""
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
            return [self.long.values], series[self._codes]
        found: dict[str, int] = {}
        for column, name in zip(self._columns, self.names, strict=True):
            if name in wanted and found.setdefault(name, column) != column:
                raise InputError(
                    f"{self.name}: columns {found[name] + 1} and {column + 1} are both called "
                    f"{quote(name)}. Rename or remove one."
                )
        return [found[name] for name in wanted], np.zeros(len(self.sheet.row_numbers), int)

    def _with_bad_cells(self, faults: list[RowFault]) -> np.ndarray:
        """Marks the rows that have content from which no number could be read."""
        marked = np.zeros(len(self.sheet.row_numbers), bool)
        for fault in faults:
            marked[fault.rows] = True
        return marked

    def _ragged_faults(self) -> list[RowFault]:
        sheet = self.sheet

        def describe(row: int) -> str:
            fields, named = sheet.ragged[row], len(sheet.header)
            hint = "is a decimal comma not in quotes?" if fields > named else "is it cut short?"
            return f"{sheet.place(row)}: has {fields} fields, but the header {named}; {hint}"

        return [RowFault(np.array(sorted(sheet.ragged)), describe)] if sheet.ragged else []

    def _nameless(self, values: np.ndarray, starts: np.ndarray) -> list[RowFault]:
        nameless = np.array([not label for label in self._labels])[self._codes]
        rows = np.flatnonzero(nameless & np.isfinite(values[:, 0] + starts))
        fault = RowFault(rows, lambda row: f"{self.sheet.place(row)}: has a value, but no name")
        return [fault] if len(rows) else []
