"""Finds the columns that hold the time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .headers import ISSUE_TIME, time_marks, time_part, words
from .names import listing, quote
from .numbers import GAPS, looks_numeric
from .settings import TableSettings
from .sheet import Sheet
from .stamps import YEARS, Stamp, looks_like_unix_time, parse_count, parse_serial, parse_stamp
from .zones import zone_named_in

_REPEAT_FLAG = re.compile(r"\b(?:dst|repeat\w*|duplicate|fold|daylight|summer ?time)\b")
# The number of rows from which a table counts as large, and short cuts are taken.
MANY_ROWS = 50_000
# The cells of a flag column that mark the repeated hour.
FLAGGED = ("y", "yes", "true", "1", "x", "*", "dst")


@dataclass
class TimeLayout:
    """Which columns give the time.

    `parts` maps each part of the time to its column. The parts are stamp (a date with a time of
    day), date, clock (a time of day), year, month, day, hour, minute, period and zone.
    """

    parts: dict[str, int]
    # All columns that hold times, including unused ones such as an interval's end.
    columns: set[int]
    # Other sets of columns that also give the time. They serve as a cross-check.
    others: list[dict[str, int]] = field(default_factory=list)
    repeat_flag: int | None = None  # The column that marks the repeated hour of a clock change.
    # Like `parts`, for the time at which each row was issued.
    issue: dict[str, int] = field(default_factory=dict)


def parse_cell(text: str, header: str) -> Stamp | None:
    """Parses a cell as a time. A bare number is accepted only under a header that names a time."""
    if (stamp := parse_stamp(text)) or not time_part(header):
        return stamp
    is_bare_hour = time_marks(header) and re.search(r"\d \d\d?\*?$", text)  # 07/15/2025 01
    return (
        parse_stamp(re.sub(r"\*?$", r":00\g<0>", text, count=1))
        if is_bare_hour
        else parse_serial(text)
    )


def column_kind(header: str, sample: list[str]) -> str | None:
    """What part of the time a column holds, by its cells and, for bare numbers, its header."""
    named = time_part(header)
    if named == "zone":
        return named
    if not named and all(map(looks_numeric, sample[:3])):
        return None
    stamps = [stamp for text in sample if (stamp := parse_cell(text, header))]
    if stamps and len(stamps) * (4 if named else 2) >= len(sample):
        if not any(stamp.date for stamp in stamps):
            return "clock"
        return "stamp" if any(stamp.seconds for stamp in stamps) else "date"
    counts = sum(parse_count(text) is not None for text in sample)
    if named and counts * 2 > len(sample):
        return "period" if named == "time" else named
    return None


def name_numeric_times(sheet: Sheet, settings: TableSettings) -> TableSettings:
    """Renames a column of Unix or Excel times to "time (HEADER)" if its header names no time.

    This is needed because bare numbers are read as times only under such a header. It applies to
    the `time_column`, or to the first column if that holds Unix times and no other column holds
    times. Returns the settings with the new header as their `time_column`.
    """
    if settings.time_column:
        column = sheet.find(settings.time_column, "time_column")
        is_time = all(map(parse_serial, sheet.samples[column]))
    else:
        column = 0
        is_time = all(map(looks_like_unix_time, sheet.samples[0])) and not any(
            map(column_kind, sheet.header, sheet.samples)
        )
    header, sample = sheet.header[column], sheet.samples[column]
    if not (sample and is_time) or column_kind(header, sample):
        return settings
    sheet.header[column] = f"time ({header})"
    sheet.notes.append(f"the numbers under {quote(header)} are times")
    return settings.model_copy(update={"time_column": sheet.header[column]})


def find_time_layout(sheet: Sheet, settings: TableSettings) -> TimeLayout:
    """Chooses the columns from which the time is read, preferring complete and named ones."""
    by_kind: dict[str, list[int]] = {}
    for column, sample in enumerate(sheet.samples):
        if kind := column_kind(sheet.header[column], sample):
            by_kind.setdefault(kind, []).append(column)
    every = {column for columns in by_kind.values() for column in columns}
    stated = sheet.find(settings.time_column, "time_column") if settings.time_column else None
    if stated is not None and stated not in every:
        raise InputError(
            f"{sheet.name}: column {quote(sheet.header[stated])} holds no times. Set "
            "`time_column` to the column that does."
        )

    issues = [c for c in sorted(every) if ISSUE_TIME.search(words(sheet.header[c])) and c != stated]
    issues += _coarser(sheet, [c for c in by_kind.get("stamp", []) if c not in issues], stated)
    if settings.issue_column:
        issues.insert(0, sheet.find(settings.issue_column, "issue_column"))

    def usable(kind: str) -> list[int]:
        columns = by_kind.get(kind, [])
        if stated in columns:
            return [stated]
        return [c for c in columns if c not in issues]

    def named(kinds: list[str]) -> bool:
        return all(any(time_part(sheet.header[c]) for c in usable(kind)) for kind in kinds)

    dates = [["date"], ["year", "month", "day"]]
    clocks = [["clock"], ["hour", "minute"], ["hour", "period"], ["period"], ["hour"]]
    choices = [["stamp"], *(d + c for d in dates for c in clocks), *clocks, ["date"]]
    choices = [kinds for kinds in choices if all(map(usable, kinds))]
    every_way = choices
    if stated is not None:
        choices = [kinds for kinds in choices if any(usable(k) == [stated] for k in kinds)]
    # If there is a date column it is always used, even if its header is not recognised.
    dated = [kinds for kinds in choices if kinds not in clocks and kinds != ["date"]]
    choices = dated or choices
    if not choices:
        raise InputError(
            f"{sheet.name}: none of its columns ({listing(sheet.header)}) holds times that can be "
            "read, such as 2020-07-08 14:00"
        )
    kinds = next(filter(named, choices), choices[0])
    stamps = [c for c in by_kind.get("stamp", []) if c not in issues]
    stamps = [c for c in stamps if _says_time(sheet.header[c])] or (
        stamps if kinds == ["stamp"] else []
    )
    if stated is None and any(is_exact(sheet, {"stamp": column}) for column in stamps):
        kinds = ["stamp"]
    if kinds in clocks and (part := by_kind.keys() & {"year", "month", "day"}):
        raise InputError(
            f"{sheet.name}: has {listing(sorted(part))}, but needs Year, Month and Day"
        )
    parts = {kind: _best(sheet, usable(kind), kind) for kind in [*kinds, "zone"] if usable(kind)}
    others = [{"stamp": column} for column in stamps if column != parts.get("stamp")]
    if kinds == ["stamp"]:
        in_parts = [k for k in every_way if len(k) > 1 and k not in clocks and named(k)]
        others += [{kind: usable(kind)[0] for kind in way} for way in in_parts[:1]]
    flags = [
        c for c, header in enumerate(sheet.header) if _is_repeat_flag(header, sheet.samples[c])
    ]
    issue = _issue_parts(sheet, issues, by_kind, bool(settings.issue_column))
    return TimeLayout(parts, every | set(flags), others, next(iter(flags), None), issue)


def _coarser(sheet: Sheet, stamps: list[int], stated: int | None) -> list[int]:
    """Returns the time columns with far fewer distinct values than another. They are issue
    times."""
    if len(stamps) < 2:
        return []
    distinct = {
        column: len(sheet.columns[column].slice(0, MANY_ROWS).unique()) for column in stamps
    }
    return [c for c in stamps if 2 * distinct[c] < max(distinct.values()) and c != stated]


def _issue_parts(
    sheet: Sheet, columns: list[int], by_kind: dict[str, list[int]], is_stated: bool
) -> dict[str, int]:
    """Chooses the columns of the issue time.

    An issue time is preferred to a time of last change, and a time with an offset to a local one.
    """

    def rank(column: int) -> tuple[bool, bool]:
        is_edit = re.search("chang|modif|updat|export", words(sheet.header[column]))
        return bool(is_edit), not is_exact(sheet, {"stamp": column})

    clocks = [column for column in columns if column in by_kind.get("clock", [])]
    for column in columns if is_stated else sorted(columns, key=rank):
        if column in by_kind.get("date", []) and clocks:
            return {"date": column, "clock": clocks[0]}
        if column in by_kind.get("stamp", []) + by_kind.get("date", []):
            return {"stamp": column}
    return {}


def is_exact(sheet: Sheet, parts: dict[str, int]) -> bool:
    """Whether these columns are time stamps in UTC or with offsets, which need no time zone."""
    if (column := parts.get("stamp")) is None:
        return False
    header = sheet.header[column]
    stamps = [parse_cell(text, header) for text in sheet.samples[column][:3]]
    in_header = not isinstance(zone_named_in(header, ZoneInfo("UTC")), ZoneInfo)
    return in_header or any(stamp and stamp.zone for stamp in stamps)


def time_codes(sheet: Sheet, time: TimeLayout) -> np.ndarray:
    """Returns an integer for each row, which is equal for rows whose times are written alike."""
    moments = np.zeros(len(sheet.row_numbers), np.int64)
    for column in time.parts.values():
        codes, texts = sheet.distinct(column)
        moments = pd.factorize(moments * len(texts) + codes)[0]
    return moments


def shorten_fractions(sheet: Sheet, time: TimeLayout) -> None:
    """Truncates a large table's time stamps to tenths of a second, in place.

    Every distinct stamp is parsed separately, so this saves time.
    """
    if len(sheet.row_numbers) < MANY_ROWS:
        return
    for column in time.parts.keys() & {"stamp", "clock"}:
        cells = sheet.columns[at := time.parts[column]]
        if pa.types.is_timestamp(cells.type):
            in_utc = cells.cast(pa.timestamp(cells.type.unit))
            sheet.columns[at] = pc.floor_temporal(in_utc, 100, "millisecond").cast(cells.type)
        elif any(re.search(r":\d\d[.,]\d\d|^\d{10}[.\d]\d\d", text) for text in sheet.samples[at]):
            pattern = r"(:\d\d[.,]\d)\d+|^(\d{10})\.?(\d)\d+$"
            is_unix = sheet.samples[at][0][:10].isdigit()
            if not is_unix or int(sheet.samples[at][0][:4]) not in YEARS:
                replacement = r"\2.\3" if is_unix else r"\1"
                sheet.columns[at] = pc.replace_substring_regex(
                    cells.cast(pa.string()), pattern, replacement
                )


def _says_time(header: str) -> bool:
    return bool(
        time_part(header) or time_marks(header) or re.search(r"\b(?:utc|gmt)\b", words(header))
    )


def _is_repeat_flag(header: str, sample: list[str]) -> bool:
    is_flag = all(text.lower() in (*FLAGGED, "n", "no", "false", "0") for text in sample)
    return is_flag and bool(_REPEAT_FLAG.search(words(header)))


def _best(sheet: Sheet, columns: list[int], kind: str) -> int:
    """Chooses among several columns that give the same part of the time.

    It prefers a header that names a time, then stamps with offsets, then the interval's start. If
    several columns with offsets remain, they are cross-checked later. Other columns that remain
    must agree, or the user has to choose.
    """
    preferences: list[Callable[[int], object]] = [
        lambda c: _says_time(sheet.header[c]),
        lambda c: is_exact(sheet, {kind: c}),
        lambda c: time_part(sheet.header[c]),
        lambda c: time_marks(sheet.header[c]) != "end",
        lambda c: re.search(r"\b(?:utc|gmt)\b", words(sheet.header[c])),
        lambda c: time_marks(sheet.header[c]) == "start",
    ]
    for prefer in preferences:
        columns = list(filter(prefer, columns)) or columns
    differ = any(sheet.samples[c] != sheet.samples[columns[0]] for c in columns)
    if differ and not is_exact(sheet, {kind: columns[0]}):
        headers = listing([sheet.header[column] for column in columns])
        raise InputError(
            f"{sheet.name}: {headers} each hold times. Set `time_column` to the one to use."
        )
    return columns[0]


def holds_numbers(sample: list[str]) -> bool:
    if len(sample) > 2 and looks_numeric(sample[0]) and looks_numeric(sample[-1]):
        return True  # Checking two cells saves time in a state table, which has many columns.
    filled = [text for text in sample if text.lower() not in GAPS]
    return sum(map(looks_numeric, filled)) * 2 > len(filled)
