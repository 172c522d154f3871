"""A file's cells before they are interpreted, in the same form for every file format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .names import listing, name_key, quote, suggest

SAMPLE_ROWS = 24  # The number of rows from which a column's content is guessed.


@dataclass
class RowFault:
    """Rows that cannot be used, all for the same reason.

    It is not raised at once, because it matters only if the rows fall in the day that is read.
    """

    rows: np.ndarray  # The rows' positions in the sheet.
    describe: Callable[[int], str]  # Gives the message for one of those positions.


@dataclass
class Sheet:
    """A table's header and columns. `name` is the file, as messages show it."""

    name: str
    header: list[str]
    columns: list[pa.ChunkedArray]  # Text, or typed values if the format has types.
    row_numbers: np.ndarray  # Each row's number, as an editor shows it.
    # The decimal mark that the format implies. It is used only if the numbers are ambiguous.
    decimal: str | None = None
    # The number of fields, by position, of each row that does not fit the header.
    ragged: dict[int, int] = field(default_factory=dict)
    assumed_encoding: str | None = None
    aliases: list[str] = field(default_factory=list)  # a second spelling of each header
    units: list[str] = field(default_factory=list)  # each column's cell in a row of units
    title: list[str] = field(default_factory=list)
    levels: Sequence[Sequence[str]] = ()  # the heading's rows as read, where it has several
    value_column: str | None = None  # the only column of values, where the format says so
    # How the table was interpreted, for `gridmargin check` to show.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        width = len(self.header)
        self.aliases, self.units = ([*t, *[""] * width][:width] for t in (self.aliases, self.units))

    def take(self, rows: np.ndarray) -> "Sheet":
        ragged = np.flatnonzero(np.isin(rows, list(self.ragged))).tolist()
        return replace(
            self,
            columns=[cells.take(rows) if len(cells) else cells for cells in self.columns],
            row_numbers=self.row_numbers[rows],
            ragged={at: self.ragged[rows[at]] for at in ragged},
        )

    def select(self, columns: list[int]) -> "Sheet":
        parts: dict[str, Any] = {
            part: [getattr(self, part)[column] for column in columns]
            for part in ("header", "columns", "aliases", "units")
        }
        return replace(self, **parts, levels=())

    def add(self, header: str, cells: pa.Array) -> None:
        """Appends a column. Call it before `samples` is first used, since that is cached."""
        self.header, self.columns = (
            [*self.header, header],
            [*self.columns, pa.chunked_array([cells])],
        )
        self.__post_init__()

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.name}, row {self.row_numbers[row]}"
        return where if column is None else f"{where}, column {quote(self.header[column])}"

    def find(self, name: str, setting: str) -> int:
        """Returns the position of the column `name`. `setting` is the key that named it, for the
        error."""
        keys = [name_key(header) for header in self.header]
        if name_key(name) not in keys:
            hint = suggest(name, self.header) or f"; it has {listing(self.header)}"
            raise InputError(f"{self.name}: has no column {quote(name)} for `{setting}`{hint}")
        return keys.index(name_key(name))

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Returns each row's index into the column's distinct texts, and those texts."""
        cells = self.columns[column]
        values = pc.unique(cells)
        return pc.index_in(cells, values).to_numpy(), _texts(values)

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, the filled cells of a few rows from the start, middle and end."""
        rows = len(self.row_numbers)
        starts = [0] if rows <= SAMPLE_ROWS else [0, rows // 2, rows - SAMPLE_ROWS // 3]
        size = SAMPLE_ROWS // len(starts)
        return [
            [text for start in starts for text in _texts(cells.slice(start, size)) if text]
            for cells in self.columns
        ]


def _texts(cells: pa.Array | pa.ChunkedArray) -> list[str]:
    if pa.types.is_floating(cells.type) or pa.types.is_duration(cells.type):
        return [cell_text(cell) for cell in cells.to_pylist()]
    text = cells if pa.types.is_string(cells.type) else cells.cast(pa.string())
    return [(cell or "").strip() for cell in text.to_pylist()]


def cell_text(cell: Any) -> str:
    """Converts a typed cell to text.

    A fraction is written with an exponent, so that its point cannot be taken for a thousands
    separator.
    """
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else np.format_float_scientific(cell, trim="0")
    # A workbook stores the time 24:00 as a date in 1900.
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell).encode(errors="replace").decode()


def column_of(cells: Sequence[Any]) -> pa.ChunkedArray:
    """Converts Python objects from a workbook or JSON into a column."""
    if all(type(cell) is float for cell in cells):
        return pa.chunked_array([pa.array(cells, pa.float64())])
    # In a column of dates and times, a workbook returns each midnight as a plain date.
    if any(type(cell) is datetime for cell in cells):
        cells = [datetime.combine(c, time()) if type(c) is date else c for c in cells]
    return pa.chunked_array([pa.array([cell_text(cell) for cell in cells], pa.string())])
