"""What a header says about its column, and which row is the header."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..common.errors import InputError
from . import limits
from .names import quote
from .numbers import looks_numeric
from .stamps import parse_count, parse_stamp

Row = Sequence[str]

HEAD_ROWS = limits.MOST_TITLE_ROWS + 10  # a header is known by the rows beneath it

# Whole headers, once brackets, punctuation and the words in _QUALIFIER are gone.
_PARTS = {
    "year": "year|yr|yyyy|jahr|année",
    "month": "month|mo|mm|monat|mois",
    "day": "day|dd|tag|jour",
    "hour": "hours?|hr|he|hb|hh|stunde|heure|hora",
    "minute": "minutes?|min",
    "period": "periode?|interval|sp|isp|ptu|mtu|quarter(?: hour)?|block|position|viertelstunde",
    "zone": "time ?zone|tz|offset",
    "time": "(?:date ?)?time(?: ?stamp)?|date|dt|ts|datum(?: uhrzeit)?|(?:uhr)?zeit(?:stempel)?"
    "|fecha|snapshot|time period|time interval",
}
_START = "start|starting|begin|beginning|from|von|hb"
_END = "end|ending|ended|to|until|bis|he"
_QUALIFIER = re.compile(
    r"\b(?:start|starting|begin|beginning|from|von|end|ending|ended|to|until|bis|utc|gmt|local"
    r"|[ecmp]pt|est|ces?t|delivery|settlement|trading|trade|operating|opr|market|of|number|no)\b"
)
_UNIT = re.compile(r"[\[(]?(?:[kmg]wh?|mvar|mva|p\.?u\.?|kv|%|-|0/1)[\])]?", re.IGNORECASE)


def words(header: str) -> str:
    """'HourEnding (UTC)' → 'hour ending utc'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


@lru_cache(maxsize=4096)
def time_part(header: str) -> str | None:
    """Which part of the time a header names, if any: a key of _PARTS."""
    plain = words(re.sub(r"\(.*\)|\[.*\]", " ", header[:200]))
    core = " ".join(_QUALIFIER.sub(" ", plain).split())
    if plain and not core:
        return "time"
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, core)), None)


def time_marks(header: str) -> str | None:
    """Whether a header says that its times start or end their intervals."""
    if re.search(rf"\b(?:{_START})\b", words(header)):
        return "start"
    return "end" if re.search(rf"\b(?:{_END})\b", words(header)) else None


def find_header(rows: Sequence[Row]) -> tuple[int, int] | None:
    """The position of the header among a file's first rows, and that of the first data row."""
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    filled = [i for i in filled if not _is_units_row(rows[i])]
    for at, position in enumerate(filled):
        below = filled[at + 1 : at + 6]
        if _names_the_time(rows[position], [rows[i] for i in below]):
            return position, below[0] if below else len(rows)
    for at, position in enumerate(filled[1:]):
        above = rows[filled[at]]
        if _is_data(rows[position]) and not _is_data(above) and len(above) > 1:
            return filled[at], position
    return None


class HeaderRule(NamedTuple):
    """How a kind of table's header is found, and what it must have."""

    find: Callable[[Sequence[Row]], tuple[int, int] | None]
    needs: str

    def not_found(self, name: str, first_line: str) -> InputError:
        if not first_line:
            return InputError(f"{name}: is empty")
        return InputError(
            f"{name}: found no header in the first {limits.MOST_TITLE_ROWS} rows; the first is "
            f"{quote(first_line)}. It needs a row of names, separated by comma, semicolon or tab, "
            f"with {self.needs}."
        )


TIME_SERIES = HeaderRule(find_header, "a column such as `time` above cells like 2020-07-08 14:00")


def _is_units_row(row: Row) -> bool:
    """Such as ',MW,MW', just below the header."""
    cells = [cell.strip() for cell in row[1:] if cell.strip()]
    return (
        bool(cells)
        and all(_UNIT.fullmatch(cell) for cell in cells)
        and not any(character.isdigit() for character in row[0])
        and not time_part(row[0])
    )


def _is_time(cell: str) -> bool:
    return not looks_numeric(cell) and parse_stamp(cell) is not None


def _is_data(row: Row) -> bool:
    return any(map(looks_numeric, row)) and any(map(_is_time, row))


def _time_columns(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row) if time_part(cell) not in (None, "zone")]


def _names_the_time(row: Row, below: Sequence[Row]) -> bool:
    """A title such as 'Date, 8 July 2020' names a time too, but has no times beneath it."""
    columns = _time_columns(row)
    if not columns or sum(bool(cell.strip()) for cell in row) < 2 or any(map(_is_time, row)):
        return False
    if not below:
        return True
    if _time_columns(below[0]) and not any(map(_is_time, below[0])):
        return False
    cells = [other[i] for other in below for i in columns if i < len(other)]
    return any(parse_stamp(c) or parse_count(c) is not None or looks_numeric(c) for c in cells)
