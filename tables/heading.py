"""Finding the rows that head a table, and from them each column's name and unit."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

from ..common.errors import InputError
from . import limits
from .headers import time_columns_run, time_part
from .names import quote, tidy
from .numbers import looks_numeric
from .stamps import looks_like_unix_time, parse_count, parse_stamp

RowCells = Sequence[str]

# A header is recognised by the rows beneath it, so ten more rows are read.
HEAD_ROWS = limits.MOST_TITLE_ROWS + 10
MOST_LEVELS = 5  # The most rows of names, descriptions, units and counts above or below the header.
_UNIT = re.compile(
    r"(?i)[\[(]?(?:(?:\W|[a-z]{3})/)?(?:[kmg]wh?|[km]var|mva|p\.?u\.?|kv|hz|%|-|0/1|\$)[\])]?"
)
_COUNT_LABEL = re.compile(
    r"(?i)\W*(?:n|(?:\w+ )?counts?|anzahl.*|(?:(?:number|no\.?) of )?(?:values|samples|records|rows"
    r"|points|events))?\W*"
)
_TYPE = re.compile(r"(?i)string|text|number|numeric|integer|float|decimal|units?|[dmyhs:/. -]{5,}")


class Heading(NamedTuple):
    """The rows above a table's data, interpreted."""

    first_row: int  # the position of the first row of data
    names: list[str]
    # Where names take several rows, the spelling that is not in `names`: joined or from one row.
    aliases: RowCells = ()
    units: RowCells = ()
    title: RowCells = ()  # The lines above the names.
    levels: Sequence[RowCells] = ()  # Each row of names, if there are several.


def find_heading(rows: Sequence[RowCells]) -> Heading | None:
    """Finds the heading among a file's first rows, or returns None.

    If the names take several rows and the main row alone does not distinguish the columns, the rows
    are joined with a space.
    """
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    position = _header_row(rows, [i for i in filled if not _is_units_row(rows[i])])
    if position is None:
        return None
    width = max(len(rows[i]) for i in filled if i <= position + MOST_LEVELS)

    def cells(row: int) -> list[str]:
        return [tidy(cell) for cell in rows[row]] + [""] * (width - len(rows[row]))

    above, below = [cells(i) for i in filled if i < position], [i for i in filled if i > position]
    lower = list(takewhile(lambda i: _is_heading(rows[i], rows[position]), below[:MOST_LEVELS]))
    levels = [cells(i) for i in (position, *lower) if i == position or _is_text_row(rows[i])]
    if above and _time_columns(above[-1]) and _gives_types(levels[0], above[-1]):
        levels.insert(0, above.pop())
    main = levels[0]
    types = [row for row in levels[1:] if _gives_types(row, main)]
    levels = [main, *(row for row in levels[1:] if row not in types)]
    while above and len(levels) < MOST_LEVELS and _names_groups(above[-1], main):
        levels.insert(0, above.pop())
    joined = _joined(levels, main)
    names, aliases = (
        (joined, main) if _count_ambiguous(joined) < _count_ambiguous(main) else (main, joined)
    )
    return Heading(
        first_row=below[len(lower)] if len(below) > len(lower) else len(rows),
        names=names,
        aliases=aliases,
        units=[
            " ".join(row[column] for row in (types + levels if time_part(name) else types))
            for column, name in enumerate(main)
        ],
        title=[tidy(" ".join(row)) for row in above],
        levels=levels if len(levels) > 1 else (),
    )


class TableKind(NamedTuple):
    """How a kind of table's heading is found, what it must have, and how large it may be."""

    find_heading: Callable[[Sequence[RowCells]], Heading | None] = find_heading
    # What the header must contain, for the error message.
    needs: str = "a column such as `time` above cells like 2020-07-08 14:00"
    size: limits.Size = limits.ANY_SIZE

    def no_heading(self, name: str, first_line: str) -> InputError:
        if not first_line:
            return InputError(f"{name}: is empty")
        return InputError(
            f"{name}: found no header in the first {limits.MOST_TITLE_ROWS} rows; the first is "
            f"{quote(first_line)}. It needs a row of names, separated by comma, semicolon or tab, "
            f"with {self.needs}."
        )


TIME_SERIES = TableKind()


def _header_row(rows: Sequence[RowCells], filled: list[int]) -> int | None:
    """Returns the position of the header, trying the most reliable signs first."""
    for at, position in enumerate(filled):
        if _names_the_time(
            rows[position], [rows[i] for i in filled[at + 1 : at + MOST_LEVELS + 3]]
        ):
            return position
    for at, position in enumerate(filled[1:]):
        above = rows[filled[at]]
        if _is_data(rows[position]) and not _is_data(above) and len(above) > 1:
            return filled[at]
    if across := [position for position in filled if time_columns_run(rows[position])]:
        return across[0]
    is_numbered = [rows[i][0].strip() for i in filled[1:3]] == ["0", "1"]
    return filled[0] if is_numbered and len(rows[filled[0]]) > 1 else None


def _joined(levels: list[list[str]], main: list[str]) -> list[str]:
    """Joins several rows of names. A merged cell, written only above its first column, is
    repeated."""
    names, groups = [], [""] * len(levels)
    for column, cells in enumerate(zip(*levels, strict=True)):
        is_time = bool(time_part(main[column]))
        for level, cell in enumerate(cells):
            if cell or is_time or not any(cells[level:]):
                groups[level] = cell
        name = " ".join(dict.fromkeys(filter(None, groups)))
        names.append(main[column] if is_time else name)
        if is_time:
            groups = [""] * len(levels)
    return names


def _count_ambiguous(names: list[str]) -> int:
    """Counts the names that are empty or not unique."""
    return sum(times for name, times in Counter(names).items() if times > 1 or not name)


def _names_groups(row: RowCells, main: RowCells) -> bool:
    """Whether a row above the header names groups of columns, as ',Day-Ahead,,Real-Time,' does.

    A title differs in that it starts in the first column and fills few cells.
    """
    begins_alike = row[0] in ("", main[0]) or sum(map(bool, row)) >= sum(map(bool, main)) > 2
    return begins_alike and any(row[1:]) and not any(map(_is_time, row))


def _gives_types(row: RowCells, header: RowCells) -> bool:
    """Whether a row gives types or units, as 'Date,HE,MW' does beneath 'Date,Hour Ending,Load'."""
    extra = [cell for cell, name in zip(row, header, strict=True) if cell and cell != name]
    return (
        any(map(_UNIT.fullmatch, extra))
        and all(_UNIT.fullmatch(cell) or _TYPE.fullmatch(cell) or time_part(cell) for cell in extra)
        and not any(map(_is_time, header))
    ) or (bool(extra) and all(map(_TYPE.fullmatch, extra)))


def _is_units_row(row: RowCells) -> bool:
    """Whether a row holds only units, as ',MW,MW' does."""
    cells = [cell.strip() for cell in row[1:] if cell.strip()]
    return (
        bool(cells)
        and all(_UNIT.fullmatch(cell) for cell in cells)
        and not any(character.isdigit() for character in row[0])
        and not time_part(row[0])
    )


def _is_text_row(row: RowCells) -> bool:
    """Whether a row holds only words and units, and no number or time."""
    cells = (cell for cell in map(str.strip, row) if not _UNIT.fullmatch(cell))
    return not any(cell[:1].isdigit() or looks_numeric(cell) or _is_time(cell) for cell in cells)


def _is_heading(row: RowCells, header: RowCells) -> bool:
    """Whether a row beneath the header describes the columns, as units or counts of values do."""
    if _is_text_row(row):
        return True
    if time_columns_run(header) or any(map(_is_time, row)):
        return False
    times = _time_columns(header) or [0]
    labels = [cell.strip() for column, cell in enumerate(row) if column in times]
    numbers = [cell.strip() for cell in row if looks_numeric(cell)]
    if not numbers:  # The row may hold descriptions that start with a digit, such as '345 kV bus'.
        return not any(label[:1].isdigit() for label in labels)
    return all(map(_COUNT_LABEL.fullmatch, labels)) and all(map(str.isdigit, numbers))


def _is_time(cell: str) -> bool:
    return not looks_numeric(cell) and parse_stamp(cell) is not None


def _is_data(row: RowCells) -> bool:
    has_time = any(map(_is_time, row)) or any(map(looks_like_unix_time, row[:1]))
    return has_time and any(map(looks_numeric, row))


def _time_columns(row: RowCells) -> list[int]:
    return [i for i, cell in enumerate(row) if time_part(cell) not in (None, "zone")]


def _names_the_time(row: RowCells, below: Sequence[RowCells]) -> bool:
    """Whether a row is a header with a time column: it names one, and times stand beneath it.

    A title such as 'Date, 8 July 2020' also names a time, but has no times beneath it.
    """
    columns = _time_columns(row)
    if not columns or sum(bool(cell.strip()) for cell in row) < 2 or any(map(_is_time, row)):
        return False
    if not below:
        return True
    if _time_columns(below[0]) and not any(map(_is_time, below[0])):
        return False
    cells = [other[i] for other in below for i in columns if i < len(other)]
    return any(
        parse_stamp(c) or parse_stamp(f"{c}:00") or parse_count(c) is not None or looks_numeric(c)
        for c in cells
    )
