"""Choosing among rows that give one time more than once: by the value in a column."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..common.errors import InputError
from .headers import words
from .layout import TimeLayout, holds_numbers, time_codes
from .names import listing, name_key, quote
from .sheet import Sheet

MOST_CHOICES = 50


@dataclass(frozen=True)
class Purpose:
    """What the caller looks for, which settles what a table alone leaves open."""

    is_name: Callable[[str], bool] = lambda _: False  # of a series that it can use
    names_are_stated: bool = False  # by the user, so that even `MW` or `value` may be one
    prefers: tuple[str, ...] = ()  # patterns for the market runs or properties that it means
    is_forecast: bool = True  # else the last issue counts, whenever it was made


def rows_where(sheet: Sheet, where: Mapping[str, str]) -> Sheet:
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
    """Where a column holds several runs or properties for a time, and just one is what is meant."""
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
    return "Remove one."
