"""Excel workbooks, xlsx and xls."""

import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..common.errors import InputError
from . import limits
from .heading import HEAD_ROWS, TableKind
from .names import listing, name_key, quote
from .sheet import Sheet, cell_text, column_of

CHUNK_BYTES = 2**22
_CELL_REFERENCE = re.compile(rb"""\br=["']([A-Za-z]+)(\d+)["']""")


def read_workbook(content: bytes, name: str, wanted: str | None, kind: TableKind) -> Sheet:
    """Reads the sheet `wanted`, or else the only visible sheet that holds a table."""
    try:
        if content.startswith(b"PK"):
            _refuse_if_huge(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in _titles(book, wanted, name)
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{name}: is not a readable Excel workbook ({error}). Save it again as xlsx, or "
            "export it as CSV."
        ) from None
    heads = {title: kind.find_heading(_first_rows(rows)) for title, rows in sheets.items()}
    tables = {title: head for title, head in heads.items() if head}
    if not tables:
        lines = (" ".join(row).strip() for rows in sheets.values() for row in _first_rows(rows))
        raise kind.no_heading(name, next(filter(None, lines), ""))
    if len(tables) > 1:
        raise InputError(
            f"{name}: the sheets {listing(list(tables))} each hold a table. Set `sheet` to one."
        )
    title, (first_row, header, aliases, units, above, levels) = tables.popitem()
    rows = sheets[title]
    columns = [column_of([row[i] for row in rows[first_row:]]) for i in range(len(header))]
    place = name if len(book.sheet_names) == 1 else f"{name}, sheet {quote(title)}"
    return Sheet(
        place,
        header,
        columns,
        np.arange(first_row, len(rows)) + 1,
        aliases=list(aliases),
        units=list(units),
        title=list(above),
        levels=levels,
    )


def _titles(book: CalamineWorkbook, wanted: str | None, name: str) -> list[str]:
    if wanted is None:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
    titles = [title for title in book.sheet_names if name_key(title) == name_key(wanted)]
    if not titles:
        raise InputError(
            f"{name}: has no sheet {quote(wanted)}. Its sheets are {listing(book.sheet_names)}."
        )
    return titles


def _first_rows(rows: list[list[Any]]) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]


def _refuse_if_huge(content: bytes, name: str) -> None:
    """Checks a workbook's size before it is read.

    Calamine allocates the whole rectangle up to the farthest cell, so that cell is found first.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.refuse_above(limits.MOST_WORKBOOK_BYTES, unpacked, "bytes when unpacked", name)
        cells = 0
        for member in archive.namelist():
            rows, columns, tail = 0, 0, b""
            with archive.open(member) as stream:
                while chunk := stream.read(CHUNK_BYTES):
                    found = _CELL_REFERENCE.findall(tail + chunk)
                    tail = chunk[-40:]
                    rows = max([rows, *(int(row[:12]) for row in {row for _, row in found})])
                    columns = max([columns, *map(_column_number, {c for c, _ in found})])
                    size = cells + rows * columns
                    limits.refuse_above(limits.MOST_WORKBOOK_CELLS, size, "cells", name)
            cells += rows * columns


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters[:8].upper())))
