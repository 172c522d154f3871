"""Whether a table is long, and if so which columns hold the names and the values."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from ..common.errors import InputError
from . import limits
from .headers import words
from .layout import TimeLayout, holds_numbers, time_codes
from .names import listing, quote
from .quality import names_quality
from .selection import Purpose
from .settings import TableSettings
from .sheet import Sheet

_NAME = re.compile(
    r"(?:name|unit|generator|gen|plant|resource|asset|area|zone|region|bus|node|link|series"
    r"|variable|measurement|tag|point|signal|object|duid|column|key)(?: (?:name|id|code|no))?|id"
)
_VALUE = re.compile(
    r"(?:value|wert|mw|p|power|output|generation|load|quantity|commitment|flow|val|reading)"
    r"(?: [kmg] ?wh?)?"
)
_UNIT = re.compile(r"(?i)[kmg]?(?:wh?|var|va|v)|p\.?u\.?|%|-|\W?/mwh")
MOST_CANDIDATES = 30


class LongLayout(NamedTuple):
    """The positions of a long table's column of names and column of values."""

    names: int
    values: int


def is_plain_value(header: str) -> bool:
    """Whether a header says only that its column holds the values."""
    return bool(re.fullmatch(r"(?:value|wert|quantity|mw|m wh|mwh)(?: [kmg] ?wh?)?", words(header)))


def find_units_column(sheet: Sheet) -> int | None:
    """A column that gives each row's unit, such as MWh."""
    for column, sample in enumerate(sheet.samples):
        is_named = re.search(r"\b(?:units?|uom|einheit)\b", words(sheet.header[column]))
        if is_named and 2 * sum(bool(_UNIT.fullmatch(text)) for text in sample) > len(sample):
            return column
    return None


def find_long_layout(
    sheet: Sheet, time: TimeLayout, settings: TableSettings, purpose: Purpose
) -> LongLayout | None:
    """Returns the columns of names and values if the table is long, and None if it is wide."""
    rest = sorted(set(range(len(sheet.header))) - time.columns - {find_units_column(sheet)})
    qualities = {
        c
        for c in rest
        if names_quality(sheet.header[c]) and not any(map(purpose.is_name, sheet.samples[c]))
    }
    if len(rest) - len(qualities) > 1:
        rest = [column for column in rest if column not in qualities]
    valued = [c for c in rest if _VALUE.fullmatch(words(sheet.header[c]))]
    value_column = settings.value_column or sheet.value_column
    if settings.name_column:
        names: int | None = sheet.find(settings.name_column, "name_column")
    else:
        others = [column for column in rest if sheet.header[column] != value_column]
        names = _find_names(sheet, time, others, valued, bool(value_column), purpose)
    if names is None:
        return None
    if value_column:
        return LongLayout(names, sheet.find(value_column, "value_column"))
    rest = [column for column in rest if column != names]
    numeric = [c for c in rest if holds_numbers(sheet.samples[c]) and sheet.header[c]]
    plain = [c for c in valued if is_plain_value(sheet.header[c])]
    values = [c for c in valued if c in numeric] or plain or numeric or valued or rest
    if len(values) != 1:
        raise InputError(
            f"{sheet.name}: has a row for each time and {quote(sheet.header[names])}, but which "
            f"of {listing([sheet.header[c] for c in values or rest])} holds the values? "
            f"Set `value_column`, or choose rows with `where: {{{sheet.header[names]}: VALUE}}`."
        )
    return LongLayout(names, values[0])


def _find_names(
    sheet: Sheet,
    time: TimeLayout,
    rest: list[int],
    valued: list[int],
    has_values: bool,
    purpose: Purpose,
) -> int | None:
    """Returns the column of series names, or None if the table seems to be wide.

    It is the column that holds names which the caller looks for. Failing that, it is the column
    that distinguishes the rows of one time, with at least 1.5 rows for each time on average.
    """
    named = [c for c in rest if _NAME.fullmatch(words(sheet.header[c]))]
    textual = [c for c in rest if sheet.samples[c] and not holds_numbers(sheet.samples[c])]
    candidates = list(dict.fromkeys(named + textual))[:MOST_CANDIDATES]
    if not candidates or len(rest) + has_values < 2:
        return None
    plain = () if purpose.names_are_stated else valued
    is_wide = any(purpose.is_name(sheet.header[c]) for c in rest if c not in plain)
    moments = time_codes(sheet, time)
    times = int(moments.max()) + 1
    known: Counter[int] = Counter()
    pairs: Counter[int] = Counter()
    for column in candidates:
        codes, texts = sheet.distinct(column)
        if column in textual or len(texts) < len(codes):
            known[column] = sum(map(purpose.is_name, texts[: limits.MOST_COLUMNS]))
        # A column with a different text in every row is a row ID, and names no series.
        if times == 1 or len(texts) < len(codes):
            pairs[column] = len(pd.unique(moments * len(texts) + codes))
    best = max(known, key=lambda column: (known[column], pairs[column]), default=None)
    if best is not None and known[best] and (not is_wide or pairs[best] >= 1.5 * times):
        is_sure = best in textual and (valued or has_values or len(rest) == 2)
        if is_sure or pairs[best] >= 1.5 * times:
            return best
    if is_wide:
        return None
    if pairs and pairs.most_common(1)[0][1] >= 1.5 * times:
        return pairs.most_common(1)[0][0]
    single = [column for column in named if column in pairs]
    return single[0] if single and (valued or has_values) and len(rest) <= 3 else None
