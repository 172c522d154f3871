"""Text tables: any encoding and separator, with title rows and ragged lines."""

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
HEAD_BYTES = 4 * 2**20
BLOCK_BYTES = 32 * 2**20
FIRST_LOOK_ROWS = 12


class FirstLines(NamedTuple):
    separator: str
    header: list[str]
    width: int  # of the data rows, which may end in a separator that the header lacks
    lines: int  # before the data
    heading: Heading


def read_delimited(content: bytes, name: str, encoding: str | None, kind: TableKind) -> Sheet:
    found = find_encoding(content, encoding)
    if not found.startswith("utf-8") or (not content.isascii() and (encoding or found != "utf-8")):
        content = decode(content, name, encoding).encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content[:1000].rstrip(b"\0") and re.search(rb"[\1-\10\16-\32]", content[:1000]):
        raise InputError(f"{name}: is not a CSV, TSV, Parquet, xlsx or xls file")
    lines = content[:HEAD_BYTES].splitlines(keepends=True)[:HEAD_ROWS]
    head = _find_head([line.decode(errors="replace") for line in lines], name, kind)
    body = sum(map(len, lines[: head.lines]))
    padded = re.compile(re.escape(head.separator.encode()) + b' +"')
    if padded.search(content, body, body + HEAD_BYTES):  # Arrow sees a quote only at a cell's start
        content = content[:body] + padded.sub(head.separator.encode() + b'"', content[body:])
    rows = max(content.count(b"\n"), content.count(b"\r"))
    kind.size.refuse_table(rows, head.width, name)
    sheet = _read_body(pa.py_buffer(content).slice(body), head, name)
    sheet.assumed_encoding = WINDOWS if found == WINDOWS and not encoding else None
    return sheet


def _find_head(lines: list[str], name: str, kind: TableKind) -> FirstLines:
    """Most files show their header at once; only the others are searched to the limit."""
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
    odd: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip" if len(odd) * head.width < limits.MOST_WORKBOOK_CELLS else "error"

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
        table, ragged = _put_back(table, odd, head)
    except (pa.ArrowInvalid, csv.Error) as error:
        cause = re.split(r"[:(]", str(error).removeprefix("CSV parse error: "))[0].strip()
        raise InputError(f"{name}: its rows do not fit its header ({cause})") from None
    named = len(head.header)
    for position in range(named, head.width):  # values under no name: the row may have slipped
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
    table: pa.Table, odd: dict[int, str], head: FirstLines
) -> tuple[pa.Table, dict[int, int]]:
    """Arrow reads only rows of one width. The others are padded or cut, and return to place."""
    if not odd:
        return table, {}
    named, ragged, rows = len(head.header), {}, []
    for position, text in odd.items():
        cells = next(csv.reader([text], delimiter=head.separator), [])
        too_short = len(cells) < named and any(cell.strip() for cell in cells[1:])
        if too_short or any(cell.strip() for cell in cells[named:]):
            ragged[position] = len(cells)
        rows.append((cells + [""] * head.width)[: head.width])
    extra = pa.table([list(cells) for cells in zip(*rows, strict=True)], schema=table.schema)
    is_odd = np.zeros(len(table) + len(odd), bool)
    is_odd[list(odd)] = True
    order = np.where(is_odd, len(table) + np.cumsum(is_odd), np.cumsum(~is_odd)) - 1
    return pa.concat_tables([table, extra]).take(order), ragged
