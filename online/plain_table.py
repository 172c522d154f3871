"""A short cut for the tables that programs send: `time` with an offset, then plain numbers.

The general reader spends some milliseconds on working out a table's conventions, which is more
than an assessment takes. Anything in doubt, and every error, is left to it.
"""

import json
import re
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np

from ..common.columns import STATUS
from ..estimation.measurements.states import PREFIXES, state_column

MOST_BYTES = 2**18  # above this the general reader is as quick
MOST_HEADERS = 32  # but its cost goes by the columns, so a wide table may be so many headers long
_COLUMN = re.compile(rf"(?:{'|'.join(PREFIXES)})[\w#-]+", re.ASCII)
_TIME = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:Z|[+-][01]\d:[0-5]\d)", re.ASCII)
_CSV_ROWS = re.compile(r"[\d,.eE+:TZ \r\n-]+", re.ASCII)

Plain = tuple[np.ndarray, tuple[str, ...], np.ndarray]  # seconds, columns, cells


def read_plain(content: bytes) -> Plain | None:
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
    statuses = cells[:, _status_places(header)]
    sound = (
        ((statuses == 0) | (statuses == 1)).all()
        and np.isfinite(cells).all()
        and (seconds[1:] > seconds[:-1]).all()
    )
    return (seconds, header[1:], cells) if sound else None


@lru_cache(maxsize=16)
def _status_places(header: tuple[str, ...]) -> list[int]:
    return [place for place, name in enumerate(header[1:]) if name.startswith(STATUS)]


@lru_cache(maxsize=16)
def _is_plain(header: tuple[str, ...]) -> bool:
    first, *columns = header
    distinct = len({name.lower() for name in columns}) == len(columns) > 0
    as_read = all(_COLUMN.fullmatch(name) and state_column(name) == name for name in columns)
    return first == "time" and distinct and as_read
