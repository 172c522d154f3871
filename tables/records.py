"""Reads tables that are lists, such as outages or tags, with one row for each entry."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..common.errors import InputError
from .formats import read_sheet
from .headers import words
from .heading import Heading, RowCells, TableKind
from .names import listing, name_key, quote, tidy
from .numbers import read_numbers
from .selection import rows_where
from .settings import TableSettings


class Records:
    """A list's rows, with each field's text. Columns that match no field are ignored.

    Args:
        content, name, settings: The file's bytes, its name for messages, and how to read it.
        fields: For each field, a pattern that the words of its header must match.
        required: The fields that the header must have.
        renamed: The user's mapping of HEADER: FIELD, which takes precedence over the patterns.
    """

    def __init__(
        self,
        content: bytes,
        name: str,
        settings: TableSettings,
        fields: Mapping[str, str],
        required: Sequence[str],
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        self._fields, self._required, self._decimal = fields, required, settings.decimal
        self._renamed = {name_key(k): name_key(v) for k, v in (renamed or {}).items()}
        kind = TableKind(self._find_header, f"the columns {listing(required)}")
        self.sheet = sheet = rows_where(read_sheet(content, name, settings, kind), settings.where)
        self.columns: dict[str, int] = {}
        # Parquet and JSON have column names of their own, which have not been checked yet.
        if self._find_header([sheet.header]) is None:
            raise kind.no_heading(sheet.name, ",".join(sheet.header))
        for field, columns in self._match(sheet.header).items():
            if len(columns) > 1:
                raise InputError(
                    f"{sheet.name}: {listing([sheet.header[c] for c in columns])} could each be "
                    f"the column {quote(field)}. Give one of them exactly that header."
                )
            self.columns[field] = columns[0]
        self._cells = {}
        for field, column in self.columns.items():
            codes, texts = sheet.distinct(column)
            self._cells[field] = [tidy(texts[code]) for code in codes]
        self.rows = [row for row in range(len(sheet.row_numbers)) if self._is_record(row)]
        for row in self.rows:
            if sheet.ragged.get(row, 0) > len(sheet.header):
                raise InputError(
                    f"{sheet.place(row)}: has {sheet.ragged[row]} fields, but the header "
                    f"{len(sheet.header)}; is a comma not in quotes?"
                )

    def text(self, row: int, field: str) -> str:
        return self._cells[field][row] if field in self._cells else ""

    def place(self, row: int, field: str) -> str:
        return self.sheet.place(row, self.columns.get(field))

    def numbers(
        self, field: str, parse_other: Callable[[str], float | None] = lambda _: None
    ) -> np.ndarray:
        """Returns a field's numbers by row, with NaN for an empty cell or an absent column.

        Args:
            field: The field. Its numbers can be read only once.
            parse_other: Gives the value of a text that is not a plain number, or None.

        Raises:
            InputError: An entry's cell is neither empty nor a number.
        """
        if field not in self.columns:
            return np.full(len(self.sheet.row_numbers), np.nan)
        columns = [self.columns[field]]
        values, faults = read_numbers(self.sheet, columns, self._decimal, np.zeros(1), False)
        for fault in faults:
            for row in np.intersect1d(fault.rows, self.rows):
                if (value := parse_other(self.text(row, field))) is None:
                    raise InputError(fault.describe(row))
                values[row] = value
        return values[:, 0]

    def _is_record(self, row: int) -> bool:
        """Whether a row is an entry, as opposed to a blank row, a comment or a repeated header."""
        cells = [self.text(row, field) for field in self._required]
        header = [self.sheet.header[self.columns[field]] for field in self._required]
        return any(cells) and cells != header and not cells[0].startswith(("# ", "```"))

    def _match(self, header: RowCells) -> dict[str, list[int]]:
        found = {}
        plain = [words(re.sub(r"\(.*\)|\[.*\]", " ", cell)) for cell in header]
        for field, pattern in self._fields.items():
            columns = (
                [c for c, cell in enumerate(header) if self._renamed.get(name_key(cell)) == field]
                or [c for c, cell in enumerate(plain) if cell == words(field)]
                or [c for c, cell in enumerate(plain) if re.fullmatch(pattern, cell)]
            )
            if columns:
                found[field] = columns
        return found

    def _find_header(self, rows: Sequence[RowCells]) -> Heading | None:
        for position, row in enumerate(rows):
            if self._match(row).keys() >= set(self._required):
                return Heading(position + 1, [tidy(cell) for cell in row])
        return None
