"""The size limits of input files, which stop a damaged or huge file from exhausting memory.

They are round numbers that leave room for a year of five-minute data for 2,000 units, which is 211
million cells.
"""

from typing import NamedTuple

from ..common.errors import InputError

MOST_BYTES = 4 * 2**30
MOST_ROWS = 250_000_000  # a long table has a row for each value
MOST_COLUMNS = 50_000
MOST_CELLS = 750_000_000
MOST_WORKBOOK_BYTES = 2**30  # unpacked
MOST_WORKBOOK_CELLS = 25_000_000  # a sheet is read whole, as Python objects
MOST_JSON_BYTES = 256 * 2**20
MOST_XML_ROWS = 5_000_000
MOST_TITLE_ROWS = 100
MOST_YEARS = 30


class LimitError(InputError):
    """An input is larger than a stated limit."""


def refuse_above(limit: int, size: int, what: str, name: str, advice: str = "") -> None:
    """Raises `LimitError` if `size` exceeds `limit`. `what` is the unit, and `name` is the file."""
    if size > limit:
        raise LimitError(f"{name}: has more than {limit:,} {what}, which is the limit{advice}")


def refuse_table(rows: int, columns: int, name: str, most_cells: int = MOST_CELLS) -> None:
    refuse_above(MOST_ROWS, rows, "rows", name)
    refuse_above(MOST_COLUMNS, columns, "columns", name)
    refuse_above(most_cells, rows * columns, "cells", name)


class Size(NamedTuple):
    """The size limits of one kind of table, and the advice to give when a table exceeds them."""

    most_bytes: int = MOST_BYTES
    most_rows: int = MOST_ROWS
    most_cells: int = MOST_CELLS
    advice: str = ""

    def refuse_bytes(self, size: int, name: str, what: str = "bytes") -> None:
        refuse_above(self.most_bytes, size, what, name, self.advice)

    def refuse_table(self, rows: int, columns: int, name: str) -> None:
        refuse_above(self.most_rows, rows, "rows", name, self.advice)
        refuse_above(self.most_cells, rows * columns, "cells", name, self.advice)
        refuse_table(rows, columns, name)


ANY_SIZE = Size()
