"""Reading a file into a sheet, in whatever format it is, also from a zip or gzip archive.

The format is recognised from the content, since names and extensions are often wrong.
"""

import gzip
import io
import json
import re
import zipfile
import zlib
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from ..common.errors import InputError
from . import limits
from .delimited import read_delimited
from .encoding import decode
from .heading import TIME_SERIES, TableKind
from .names import listing, name_key, quote, tidy
from .settings import TableSettings
from .sheet import Sheet, column_of

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*[\[\]{]|\{\s*["}])')
_WEB_PAGE = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html|table)", re.IGNORECASE)
_XML = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|!|[\w:]+Document)")
MOST_ARCHIVE_DEPTH = 2
MOST_MEMBERS = 1000
# Documents with these endings often accompany the tables in an archive, and are ignored.
_DOCUMENT_SUFFIXES = (".pdf", ".doc", ".docx", ".md", ".html", ".xsd")


def read_sheet(
    content: bytes,
    name: str,
    settings: TableSettings,
    kind: TableKind = TIME_SERIES,
    depth: int = 0,
) -> Sheet:
    """Reads a file's bytes into a `Sheet`. `depth` is the number of archives around the file."""
    kind.size.refuse_bytes(len(content), name)
    if is_archive(content):
        return _read_archive(content, name, settings, kind, depth)
    if content.startswith(b"PAR1"):
        return _read_parquet(content, name, kind.size)
    if content.startswith(WORKBOOK_MARKS):
        from .workbook import read_workbook  # Imported here so that the service starts faster.

        return read_workbook(content, name, settings.sheet, kind)
    if _JSON.match(content):
        return _read_json(content, name)
    if _WEB_PAGE.match(content):
        raise InputError(f"{name}: is a web page, not a table; export it as CSV or xlsx")
    if _XML.match(content):
        from .market_xml import read_market_xml

        return read_market_xml(content, name)
    return read_delimited(content, name, settings.encoding, kind)


def _read_archive(
    content: bytes, name: str, settings: TableSettings, kind: TableKind, depth: int
) -> Sheet:
    """Reads an archive. Files with the same header, such as a month's days, are joined as one
    table."""
    limits.refuse_above(MOST_ARCHIVE_DEPTH, depth + 1, "archives, one inside another", name)
    files = extract_archive(content, name, None if depth else settings.member, kind.size)
    share = kind.size._replace(most_bytes=kind.size.most_bytes // len(files))
    sheets = [
        read_sheet(
            inner,
            f"{name}, {member}" if member else name,
            settings,
            kind._replace(size=share) if is_archive(inner) else kind,
            depth + 1,
        )
        for member, inner in files.items()
    ]
    if len(sheets) == 1:
        return sheets[0]
    if len({(*sheet.header, *(cells.type for cells in sheet.columns)) for sheet in sheets}) > 1:
        raise InputError(f"{name}: {listing(list(files))} each hold a table. Set `member` to one.")
    firsts = np.cumsum([0, *(len(sheet.row_numbers) for sheet in sheets)]).tolist()
    kind.size.refuse_table(firsts[-1], len(sheets[0].header), name)
    columns = zip(*(sheet.columns for sheet in sheets), strict=True)
    whole = replace(
        sheets[0],
        name=name,
        columns=[
            pa.chunked_array([c for p in parts for c in p.chunks], parts[0].type)
            for parts in columns
        ],
        row_numbers=np.concatenate([sheet.row_numbers for sheet in sheets]),
        ragged={
            first + row: fields
            for first, sheet in zip(firsts, sheets, strict=False)
            for row, fields in sheet.ragged.items()
        },
        notes=[f"the files {listing(list(files), 3)} are read as one table"],
    )
    whole.add("member", pa.array(list(files)).take(np.arange(len(files)).repeat(np.diff(firsts))))
    return whole


def _read_parquet(content: bytes, name: str, size: limits.Size) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        size.refuse_table(sum(g.num_rows for g in groups), file.metadata.num_columns, name)
        unpacked = sum(group.total_byte_size for group in groups)
        limits.refuse_above(2 * size.most_bytes, unpacked, "bytes when unpacked", name, size.advice)
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        table = file.read(flat, use_threads=False)
        columns = [_plain_column(column) for column in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{name}: is not a readable Parquet file ({error}). It may be incomplete, so "
            "export it again."
        ) from None
    header = [tidy(column) for column in table.column_names]
    return Sheet(name, header, columns, np.arange(len(table)) + 1)


def _plain_column(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Keeps the types of numbers and times, and converts any other column to text."""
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


def is_archive(content: bytes) -> bool:
    """Whether the bytes are gzip, or a zip that is not an xlsx workbook."""
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\x1f\x8b")
    try:
        return "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return b"xl/" not in content


def extract_archive(
    content: bytes, name: str, wanted: str | None, size: limits.Size
) -> dict[str, bytes]:
    """Returns an archive's files by name: all of them, or those that match the pattern `wanted`.

    The single file in a gzip archive has the name "".
    """
    try:
        if content.startswith(b"\x1f\x8b"):
            stream, unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)), 0
            # The size is counted first, because gzip's header does not state it reliably.
            while chunk := stream.read(2**22):
                size.refuse_bytes(unpacked := unpacked + len(chunk), name, "bytes when unpacked")
            return {"": gzip.decompress(content)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = _members(archive, name, wanted)
            limits.refuse_above(MOST_MEMBERS, len(members), "files", name)
            size.refuse_bytes(sum(m.file_size for m in members), name, "bytes when unpacked")
            return {member.filename: archive.read(member) for member in members}
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{name}: is not a readable archive ({error}). It may be incomplete, so fetch it again."
        ) from None


def _members(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[zipfile.ZipInfo]:
    members = [m for m in archive.infolist() if not m.is_dir() and _may_be_table(m.filename)]
    if not members:
        raise InputError(f"{name}: is an archive with no table in it")
    if wanted is None:
        return sorted(members, key=lambda member: member.filename)
    patterns = (name_key(wanted), f"*/{name_key(wanted)}")
    chosen = [m for m in members if any(fnmatchcase(name_key(m.filename), p) for p in patterns)]
    if not chosen:
        names = listing([member.filename for member in members])
        raise InputError(f"{name}: has no file {quote(wanted)} for `member`. It holds {names}.")
    return chosen


def _may_be_table(filename: str) -> bool:
    path = PurePosixPath(filename.lower())
    hidden = path.name.startswith((".", "readme", "license", "licence")) or "__macosx" in path.parts
    return not hidden and path.suffix not in _DOCUMENT_SUFFIXES
