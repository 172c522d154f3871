"""Selects the rows of a table that are to be read.

A time may occur more than once: for several market runs, or for several issues (releases) of a
forecast. Other rows hold no data at all: footers, totals and repeated headers.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .headers import words
from .layout import TimeLayout, holds_numbers, time_codes
from .names import listing, name_key, quote, tidy
from .sheet import Sheet
from .stamps import DAY_SECONDS
from .times import TimeReader
from .zones import both_readings, local_times

# A column with more distinct texts than this is not offered as a way to select rows.
MOST_CHOICES = 50
# With fewer rows for each issue time, the column only says when each row was written.
FEWEST_ROWS_AN_ISSUE = 4
_SUMMARIES = ("total", "sum", "average", "avg", "mean", "min", "max", "gesamt", "grand total")
_BEGINS_LIKE_A_TIME = re.compile(r"\d(?!\d* +(?:lines|rows|records|entries|values|items|zeilen))")


@dataclass(frozen=True)
class Purpose:
    """What the caller is looking for. It decides between readings that the table itself allows."""

    # Whether a text is the name of a series that the caller can use.
    is_name: Callable[[str], bool] = lambda _: False
    # Whether the user listed the names. If so, even `MW` or `value` may be the name of a series.
    names_are_stated: bool = False
    # Patterns for the market run or property to read, where the table has several.
    prefers: tuple[str, ...] = ()
    # Whether issues made after the day began are avoided. If not, the last issue is read.
    is_forecast: bool = True


def rows_where(sheet: Sheet, where: Mapping[str, str]) -> Sheet:
    """Keeps the rows that have the given value in each given column."""
    for header, value in where.items():
        codes, texts = sheet.distinct(column := sheet.find(header, "where"))
        fits = np.array([name_key(text) == name_key(value) for text in texts], bool)
        if not fits.any():
            raise InputError(
                f"{sheet.name}: no row has {quote(value)} in column {quote(sheet.header[column])}, "
                f"as `where` asks; it holds {listing(texts, 8)}"
            )
        sheet = sheet.take(np.flatnonzero(fits[codes]))
    return sheet


def preferred_rows(sheet: Sheet, time: TimeLayout, purpose: Purpose) -> Sheet:
    """Keeps the rows of the preferred market run or property, if a column offers several."""
    for column in range(len(sheet.header) if purpose.prefers else 0):
        if column in time.columns or holds_numbers(sheet.samples[column]):
            continue
        if not any(text[:1].isalpha() for text in sheet.samples[column]):
            continue
        codes, texts = sheet.distinct(column)
        if not 1 < len(texts) <= MOST_CHOICES or any(map(purpose.is_name, texts)):
            continue
        fits = [
            code
            for code, text in enumerate(texts)
            if any(re.fullmatch(pattern, words(text)) for pattern in purpose.prefers)
        ]
        if len(fits) != 1:
            continue
        chosen, times = codes == fits[0], time_codes(sheet, time)
        if np.isin(times[~chosen], times[chosen]).any():
            header, others = sheet.header[column], [t for t in texts if t and t != texts[fits[0]]]
            sheet.warnings.append(
                f"{sheet.name}: read the rows whose {quote(header)} is {quote(texts[fits[0]])}, "
                f"and not {listing(others)}. Set `where: {{{header}: {texts[fits[0]]}}}` to "
                "confirm it."
            )
            sheet = sheet.take(np.flatnonzero(chosen))
    return sheet


def choice_between(sheet: Sheet, first: int, second: int) -> str:
    """Advice that names a column which tells two conflicting rows apart, if there is one."""
    columns = [
        c for c, cells in enumerate(sheet.columns) if len(cells) and cells[first] != cells[second]
    ]
    for column in sorted(columns, key=lambda column: holds_numbers(sheet.samples[column])):
        codes, texts = sheet.distinct(column)
        if len(texts) <= min(MOST_CHOICES, len(codes) / 2) and (header := sheet.header[column]):
            return (
                f"Column {quote(header)} tells them apart: it holds {listing(texts, 8)}. "
                f"Set `where: {{{header}: VALUE}}` for this table to choose one."
            )
    return "Remove one of them."


def by_issue(sheet: Sheet, time: TimeLayout, series: np.ndarray) -> np.ndarray:
    """Returns a group number for each row, by series and issue.

    Within a group, the order of the rows shows which of two equal local times is the repeated hour.
    """
    if not time.issue:
        return series
    issues = time_codes(sheet, TimeLayout(time.issue, set()))
    groups = pd.factorize(series * (issues.max() + 1) + issues)[0]
    return groups if FEWEST_ROWS_AN_ISSUE * (groups.max() + 1) <= len(groups) else series


def superseded(
    clock: TimeReader, starts: np.ndarray, series: np.ndarray, is_forecast: bool
) -> np.ndarray:
    """Marks the rows that another issue of the same series and time replaces.

    For a forecast, the last issue before its day began is used, or failing that the first one
    after. For other data, the last issue is used.
    """
    if not clock.dated or not pd.DataFrame({0: series, 1: starts}).dropna().duplicated().any():
        return np.zeros(len(starts), bool)
    reader = replace(clock, layout=replace(clock.layout, parts=clock.layout.issue))
    local, offsets = reader.read_local(np.zeros(len(starts), bool))
    rank = np.where(np.isnan(offsets), both_readings(local, reader.zone)[0], local - offsets)
    if is_forecast:
        zone = ZoneInfo(clock.timezone)
        midnight = local_times(starts, zone) // DAY_SECONDS * DAY_SECONDS
        rank = np.where(local_times(rank, zone) < midnight, rank, -rank)
    dropped = rank < pd.Series(rank).groupby([series, starts]).transform("max").to_numpy()
    if dropped.any():
        which = "the last before each day began" if is_forecast else "the last"
        clock.sheet.notes.append(f"of the issues in {listing(reader.columns)}, {which} counts")
    return np.asarray(dropped)


def find_remarks(
    sheet: Sheet, time: TimeLayout, starts: np.ndarray, empty: np.ndarray
) -> np.ndarray:
    """Marks the rows that are footers, totals or repeated headers, and so are not faults.

    Such a row has no time. It also has a label, or no number, or words below the last dated row.
    """
    timeless = np.isnan(starts)
    is_last = np.logical_and.accumulate(timeless[::-1])[::-1] & ~timeless.all()
    numbered, labelled, worded = np.zeros((3, len(starts)), bool)
    columns = [column for kind, column in time.parts.items() if kind != "zone"]
    for column in {0, *columns}:
        if not len(sheet.columns[column]):  # `read_numbers` has removed this column's text.
            continue
        codes, texts = sheet.distinct(column)
        labels = np.array([_is_label(text, sheet.header[column]) for text in texts])[codes]
        labelled |= labels if column in columns else labels & is_last
        if column in columns:
            numbered |= np.array([bool(_BEGINS_LIKE_A_TIME.match(text)) for text in texts])[codes]
            worded |= np.array([bool(re.search(r"[^\W\d]{3}", text)) for text in texts])[codes]
    return np.asarray(timeless & (labelled | (~numbered & (empty | (is_last & worded)))))


def _is_label(text: str, header: str) -> bool:
    """Whether a cell repeats the header, or starts a row of totals."""
    return bool(text) and (tidy(text) == header or text.lower().startswith(_SUMMARIES))
