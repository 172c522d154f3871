"""Telling a file's format from its content, since names and extensions are often wrong."""

import json
import re

import numpy as np
import pyarrow as pa

from ..common.errors import InputError
from . import limits
from .delimited import read_delimited
from .encoding import decode
from .headers import TIME_SERIES, HeaderRule
from .names import tidy
from .settings import TableSettings
from .sheet import Sheet, column_of

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*[\[\]{]|\{\s*["}])')
_MARKUP = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml|table)", re.IGNORECASE)


def read_sheet(
    content: bytes, name: str, settings: TableSettings, rule: HeaderRule = TIME_SERIES
) -> Sheet:
    limits.refuse_above(limits.MOST_BYTES, len(content), "bytes", name)
    if content.startswith(b"PAR1"):
        return _read_parquet(content, name)
    if content.startswith(WORKBOOK_MARKS):
        from .workbook import read_workbook  # kept out of the service's start-up

        return read_workbook(content, name, settings.sheet, rule)
    if _JSON.match(content):
        return _read_json(content, name)
    if _MARKUP.match(content):
        raise InputError(f"{name}: is a web page or XML, not a table; export it as CSV or xlsx")
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{name}: is compressed with gzip; unpack it")
    return read_delimited(content, name, settings.encoding, rule)


def _read_parquet(content: bytes, name: str) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        limits.refuse_table(sum(g.num_rows for g in groups), file.metadata.num_columns, name)
        unpacked = sum(group.total_byte_size for group in groups)
        limits.refuse_above(2 * limits.MOST_BYTES, unpacked, "bytes when unpacked", name)
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        table = file.read(flat, use_threads=False)
        columns = [_plain_column(column) for column in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: is not a readable Parquet file ({error})") from None
    header = [tidy(column) for column in table.column_names]
    return Sheet(name, header, columns, np.arange(len(table)) + 1)


def _plain_column(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers and times keep their types; all else is text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    kind = cells.type
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return cells.cast(pa.float64())
    keeps = pa.types.is_integer(kind) or pa.types.is_temporal(kind)
    return cells if keeps else cells.cast(pa.string())


def _read_json(content: bytes, name: str) -> Sheet:
    limits.refuse_above(limits.MOST_JSON_BYTES, len(content), "bytes of JSON", name)
    try:
        rows = json.loads(decode(content, name), parse_int=float)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: is not valid JSON ({error})") from None
    if isinstance(rows, dict):  # {"rows": [...]}, or one row alone
        lists = [value for value in rows.values() if isinstance(value, list)]
        rows = lists[0] if len(lists) == 1 else [] if lists else [rows]
    if not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError(f'{name}: JSON must be a list of rows, such as [{{"time": ..., ...}}]')
    keys = list(dict.fromkeys(key for row in rows for key in row))
    limits.refuse_table(len(rows), len(keys), name, limits.MOST_WORKBOOK_CELLS)
    columns = [column_of([row.get(key) for row in rows]) for key in keys]
    return Sheet(name, [tidy(key) for key in keys], columns, np.arange(len(rows)) + 1, ".")
