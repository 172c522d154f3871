"""Reads CSV and TSV files in any encoding, with title rows and rows of unequal length."""

import codecs
import csv
import re
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..common.errors import InputError
from . import limits
from .encoding import WINDOWS, decode, find_encoding
from .heading import HEAD_ROWS, Heading, TableKind
from .sheet import Sheet

SEPARATORS = ",;\t|"
HEAD_BYTES = 4 * 2**20  # The header is looked for in this many bytes at the start of the file.
BLOCK_BYTES = 32 * 2**20
# The first search for the header covers this many rows, which suffices for most files.
FIRST_LOOK_ROWS = 12


class FirstLines(NamedTuple):
    """What the first lines of a file show: its separator, its header and where the data begins."""

    separator: str
    header: list[str]
    # The number of fields in a data row. A trailing separator can make it exceed the header's.
    width: int
    lines: int  # The number of lines before the data.
    heading: Heading


def read_delimited(content: bytes, name: str, encoding: str | None, kind: TableKind) -> Sheet:
    """Reads a text table into a `Sheet` of strings. `encoding` is the one that the user stated."""
    found = find_encoding(content, encoding)
    if not found.startswith("utf-8") or (not content.isascii() and (encoding or found != "utf-8")):
        content = decode(content, name, encoding).encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content[:1000].rstrip(b"\0") and re.search(rb"[\1-\10\16-\32]", content[:1000]):
        raise InputError(
            f"{name}: is not a CSV, TSV, Parquet, xlsx or xls file. Export it as one of those."
        )
    lines = content[:HEAD_BYTES].splitlines(keepends=True)[:HEAD_ROWS]
    head = _find_head([line.decode(errors="replace") for line in lines], name, kind)
    body = sum(map(len, lines[: head.lines]))
    padded = re.compile(re.escape(head.separator.encode()) + b' +"')
    # Arrow recognises a quote only as a cell's first character, so spaces before it are removed.
    if padded.search(content, body, body + HEAD_BYTES):
        content = content[:body] + padded.sub(head.separator.encode() + b'"', content[body:])
    rows = max(content.count(b"\n"), content.count(b"\r"))
    kind.size.refuse_table(rows, head.width, name)
    sheet = _read_body(pa.py_buffer(content).slice(body), head, name)
    sheet.assumed_encoding = WINDOWS if found == WINDOWS and not encoding else None
    return sheet


def _find_head(lines: list[str], name: str, kind: TableKind) -> FirstLines:
    """Finds the separator and the header. The separator that gives the most columns is chosen."""
    widest = max((line.count(mark) for line in lines for mark in SEPARATORS), default=0)
    limits.refuse_above(limits.MOST_COLUMNS, widest, "columns", name)
    for depth in (FIRST_LOOK_ROWS, len(lines)):
        heads = [
            _try_separator(lines[:depth], mark, depth >= len(lines), kind) for mark in SEPARATORS
        ]
        if any(heads):
            return max(filter(None, heads), key=lambda head: len(head.header))
    raise kind.no_heading(name, next((line.strip() for line in lines if line.strip()), ""))


def _try_separator(
    lines: list[str], separator: str, is_whole: bool, kind: TableKind
) -> FirstLines | None:
    """Looks for a header with this separator. `is_whole` says that no more lines will be
    offered."""
    if not any(separator in line for line in lines):
        return None
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        return None
    found = kind.find_heading(rows)
    if found is None or (found.first_row + 2 >= len(rows) and not is_whole):
        return None
    header = list(found.names)
    while len(header) > 1 and not header[-1]:
        header.pop()
    widths = [len(row) for row in islice(rows, found.first_row, None) if row]
    width = max(len(header), max(widths, key=widths.count, default=0))
    return FirstLines(separator, header, width, ends[found.first_row - 1], found)


def _read_body(body: pa.Buffer, head: FirstLines, name: str) -> Sheet:
    skipped_rows: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        skipped_rows[row.number - 1] = row.text
        return "skip" if len(skipped_rows) * head.width < limits.MOST_WORKBOOK_CELLS else "error"

    names = [str(position) for position in range(head.width)]
    schema = pa.schema([(column, pa.string()) for column in names])
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body if body.size else b"\n"),
            arrow_csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=head.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=schema, null_values=[""], strings_can_be_null=True
            ),
        )
        table, ragged = _put_back(table, skipped_rows, head)
    except (pa.ArrowInvalid, csv.Error) as error:
        cause = re.split(r"[:(]", str(error).removeprefix("CSV parse error: "))[0].strip()
        raise InputError(
            f"{name}: its rows do not fit its header ({cause}). Look for an unclosed quote or "
            "a mix of separators."
        ) from None
    named = len(head.header)
    # A value in a column with no header suggests that the row's fields have shifted.
    for position in range(named, head.width):
        filled = pc.utf8_trim_whitespace(table[position]).fill_null("").to_numpy() != ""
        ragged.update(dict.fromkeys(np.flatnonzero(filled).tolist(), position + 1))
    numbers = np.arange(len(table)) + head.lines + 1
    decimal = "." if head.separator == "," else None
    _, _, aliases, units, title, levels = head.heading
    return Sheet(
        name,
        head.header,
        table.columns[:named],
        numbers,
        decimal,
        ragged,
        aliases=list(aliases),
        units=list(units),
        title=list(title),
        levels=levels,
    )


def _put_back(
    table: pa.Table, skipped_rows: dict[int, str], head: FirstLines
) -> tuple[pa.Table, dict[int, int]]:
    """Inserts the rows that Arrow skipped for their number of fields, padded or cut to fit.

    Also returns the number of fields, by position, of each row that lacks values or has extra ones.
    """
    if not skipped_rows:
        return table, {}
    named, ragged, rows = len(head.header), {}, []
    for position, text in skipped_rows.items():
        cells = next(csv.reader([text], delimiter=head.separator), [])
        too_short = len(cells) < named and any(cell.strip() for cell in cells[1:])
        if too_short or any(cell.strip() for cell in cells[named:]):
            ragged[position] = len(cells)
        rows.append((cells + [""] * head.width)[: head.width])
    extra = pa.table([list(cells) for cells in zip(*rows, strict=True)], schema=table.schema)
    is_skipped = np.zeros(len(table) + len(skipped_rows), bool)
    is_skipped[list(skipped_rows)] = True
    order = np.where(is_skipped, len(table) + np.cumsum(is_skipped), np.cumsum(~is_skipped)) - 1
    return pa.concat_tables([table, extra]).take(order), ragged
