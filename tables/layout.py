"""Which columns hold the time and, in a long table, the names and the values."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..common.errors import InputError
from .headers import time_marks, time_part, words
from .names import listing, quote
from .numbers import GAPS, looks_numeric
from .settings import TableSettings
from .sheet import Sheet
from .stamps import Stamp, parse_count, parse_serial, parse_stamp

_ISSUE_TIME = re.compile(r"creat|issue|publi|updat|modif|export|version|revis|\brun\b|as of")
_NAME = re.compile(
    r"(?:name|unit|generator|gen|plant|resource|asset|area|zone|region|bus|node|link|series"
    r"|variable|measurement|tag|point|signal|object|duid|column|key)(?: (?:name|id|code|no))?|id"
)
_VALUE = re.compile(
    r"(?:value|wert|mw|p|power|output|generation|load|quantity|commitment|flow)(?: mw)?"
)


@dataclass
class TimeLayout:
    """Columns by the part of the time that they give: stamp (date and clock), date, clock, year,
    month, day, hour, minute, period, zone."""

    parts: dict[str, int]
    columns: set[int]  # these, and further times such as an interval's end


def parse_cell(text: str, header: str) -> Stamp | None:
    return parse_stamp(text) or (parse_serial(text) if time_part(header) else None)


def _kind(header: str, sample: list[str]) -> str | None:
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


def find_time_layout(sheet: Sheet, settings: TableSettings) -> TimeLayout:
    by_kind: dict[str, list[int]] = {}
    for column, sample in enumerate(sheet.samples):
        if kind := _kind(sheet.header[column], sample):
            by_kind.setdefault(kind, []).append(column)
    every = {column for columns in by_kind.values() for column in columns}
    stated = sheet.find(settings.time_column, "time_column") if settings.time_column else None
    if stated is not None and stated not in every:
        raise InputError(f"{sheet.name}: column {quote(sheet.header[stated])} holds no times")

    def usable(kind: str) -> list[int]:
        columns = by_kind.get(kind, [])
        if stated in columns:
            return [stated]
        return [c for c in columns if not _ISSUE_TIME.search(words(sheet.header[c]))]

    def named(kinds: list[str]) -> bool:
        return all(any(time_part(sheet.header[c]) for c in usable(kind)) for kind in kinds)

    dates = [["date"], ["year", "month", "day"]]
    clocks = [["clock"], ["hour", "minute"], ["hour", "period"], ["period"], ["hour"]]
    choices = [["stamp"], *(d + c for d in dates for c in clocks), *clocks, ["date"]]
    choices = [kinds for kinds in choices if all(map(usable, kinds))]
    if stated is not None:
        choices = [kinds for kinds in choices if any(usable(k) == [stated] for k in kinds)]
    # A date beside the clock is never passed over, even under a header that is not known.
    dated = [kinds for kinds in choices if kinds not in clocks and kinds != ["date"]]
    choices = dated or choices
    if not choices:
        raise InputError(
            f"{sheet.name}: none of its columns ({listing(sheet.header)}) holds times that can be "
            "read, such as 2020-07-08 14:00"
        )
    kinds = next(filter(named, choices), choices[0])
    if kinds in clocks and (part := by_kind.keys() & {"year", "month", "day"}):
        raise InputError(
            f"{sheet.name}: has {listing(sorted(part))}, but needs Year, Month and Day"
        )
    parts = {kind: _best(sheet, usable(kind)) for kind in [*kinds, "zone"] if usable(kind)}
    return TimeLayout(parts, every)


def _best(sheet: Sheet, columns: list[int]) -> int:
    """Of several columns of one kind: a named one, the interval's start, the one in UTC."""
    for prefer in (
        time_part,
        lambda header: time_marks(header) != "end",
        lambda header: re.search(r"\b(?:utc|gmt)\b", words(header)),
        lambda header: time_marks(header) == "start",
    ):
        columns = [c for c in columns if prefer(sheet.header[c])] or columns
    if any(sheet.samples[c] != sheet.samples[columns[0]] for c in columns):
        headers = listing([sheet.header[column] for column in columns])
        raise InputError(f"{sheet.name}: {headers} each hold times. Set `time_column` to one.")
    return columns[0]


def holds_numbers(sample: list[str]) -> bool:
    if len(sample) > 2 and looks_numeric(sample[0]) and looks_numeric(sample[-1]):
        return True  # spares a state table's many columns the count
    filled = [text for text in sample if text.lower() not in GAPS]
    return sum(map(looks_numeric, filled)) * 2 > len(filled)


def find_long_layout(
    sheet: Sheet, time: TimeLayout, settings: TableSettings
) -> tuple[int, int] | None:
    """The columns of names and of values, or None for a wide table."""
    rest = sorted(set(range(len(sheet.header))) - time.columns)
    valued = [c for c in rest if _VALUE.fullmatch(words(sheet.header[c]))]
    if settings.name_column:
        names: int | None = sheet.find(settings.name_column, "name_column")
    else:
        names = _find_names(sheet, time, rest, bool(valued or settings.value_column))
    if names is None:
        return None
    if settings.value_column:
        return names, sheet.find(settings.value_column, "value_column")
    rest = [column for column in rest if column != names]
    numeric = [c for c in rest if holds_numbers(sheet.samples[c]) and sheet.header[c]]
    values = [c for c in valued if c in numeric] or numeric or valued or rest
    if len(values) != 1:
        raise InputError(
            f"{sheet.name}: has a row for each time and {quote(sheet.header[names])}, but which "
            f"of {listing([sheet.header[c] for c in values or rest])} holds the values? "
            "Set `value_column`."
        )
    return names, values[0]


def _find_names(sheet: Sheet, time: TimeLayout, rest: list[int], has_values: bool) -> int | None:
    """The column that tells apart the rows which share a time."""
    named = [c for c in rest if _NAME.fullmatch(words(sheet.header[c]))]
    textual = [c for c in rest if sheet.samples[c] and not holds_numbers(sheet.samples[c])]
    candidates = list(dict.fromkeys(named + textual))[:10]
    if not candidates or len(rest) < 2:
        return None
    moments = np.zeros(len(sheet.row_numbers), np.int64)
    for column in time.parts.values():
        codes, texts = sheet.distinct(column)
        moments = np.unique(moments * len(texts) + codes, return_inverse=True)[1]
    times = int(moments.max()) + 1
    pairs: Counter[int] = Counter()
    for column in candidates:
        codes, texts = sheet.distinct(column)
        if times == 1 or len(texts) < len(codes):  # a row's own id names no series
            pairs[column] = len(np.unique(moments * len(texts) + codes))
    if pairs and pairs.most_common(1)[0][1] >= 1.5 * times:
        return pairs.most_common(1)[0][0]
    single = [column for column in named if column in pairs]
    return single[0] if single and has_values and len(rest) <= 3 else None
