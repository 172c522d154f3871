"""A fast reader for the tables that programs send: a `time` with a UTC offset, then numbers.

The general reader in `tables` spends a few milliseconds detecting a table's conventions, which is
longer than an assessment takes. This reader returns None for any other table and for any error, and
the general reader then handles it.
"""

import json
import re
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np

from ...common.columns import SETTING_PREFIXES
from ...tables.names import name_key
from ...tables.quality import quality_of
from .columns import OPEN_OR_CLOSED, PREFIXES, has_prefix, state_column

MOST_BYTES = 2**18  # Above about this size, the general reader is as fast.
# A very wide table may exceed MOST_BYTES, up to this many times the length of its header.
MOST_HEADERS = 32
_COLUMN = re.compile(rf"(?:{'|'.join(PREFIXES)})[\w#@.-]+(?: +[\w#@.-]+)*", re.ASCII)
_TIME = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:Z|[+-][01]\d:[0-5]\d)", re.ASCII)
_CSV_ROWS = re.compile(r"[\d,.eE+:TZ \r\n-]+", re.ASCII)

Plain = tuple[np.ndarray, tuple[str, ...], np.ndarray]  # seconds, columns, cells


def read_plain(content: bytes) -> Plain | None:
    """Returns the times, column names and cells of a plain CSV or JSON table, or else None."""
    if len(content) > max(MOST_BYTES, MOST_HEADERS * content.find(b"\n", 0, MOST_BYTES)):
        return None
    try:
        text = content.decode("ascii")
        return _from_json(text) if text.startswith("[") else _from_csv(text)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None


def _from_csv(text: str) -> Plain | None:
    header, _, body = text.partition("\n")
    if not _CSV_ROWS.fullmatch(body):
        return None
    rows = [line.split(",") for line in body.splitlines()]
    return _checked(tuple(header.removesuffix("\r").split(",")), rows)


def _from_json(text: str) -> Plain | None:
    records = json.loads(text, parse_int=float)
    headers = {tuple(dict.keys(record)) for record in records}
    rows = [list(record.values()) for record in records]
    if len(headers) != 1 or {type(cell) for row in rows for cell in row[1:]} != {float}:
        return None
    return _checked(headers.pop(), rows)


def _checked(header: tuple[str, ...], rows: Sequence[Sequence[Any]]) -> Plain | None:
    regular = all(len(row) == len(header) and _TIME.fullmatch(row[0]) for row in rows)
    if not (regular and _is_plain(header)):
        return None
    seconds = np.array([datetime.fromisoformat(row[0]).timestamp() for row in rows])
    cells = np.array([row[1:] for row in rows], dtype=np.float64)
    is_valid = (
        settings_are_complete(header[1:], cells)
        and np.isfinite(cells).all()
        and (seconds[1:] > seconds[:-1]).all()
    )
    return (seconds, header[1:], cells) if is_valid else None


def settings_are_complete(columns: tuple[str, ...], cells: np.ndarray) -> bool:
    """Whether every setting has a value in every row, and every status and switch is 0 or 1."""
    is_setting, is_breaker = _setting_masks(columns)
    breakers = cells[:, is_breaker]
    return bool(np.isfinite(cells[:, is_setting]).all() and (breakers == (breakers > 0)).all())


@lru_cache(maxsize=16)
def _setting_masks(columns: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    return has_prefix(columns, SETTING_PREFIXES), has_prefix(columns, OPEN_OR_CLOSED)


@lru_cache(maxsize=16)
def _is_plain(header: tuple[str, ...]) -> bool:
    first, *columns = header
    distinct = len({name_key(name) for name in columns}) == len(columns) > 0
    as_read = all(_COLUMN.fullmatch(name) and state_column(name) == name for name in columns)
    return first == "time" and distinct and as_read and not any(map(quality_of, columns))
