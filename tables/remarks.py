"""Rows that are not data: footers, totals and repeated headers."""

import re

import numpy as np

from .layout import TimeLayout
from .names import tidy
from .sheet import Sheet

_SUMMARIES = ("total", "sum", "average", "avg", "mean", "min", "max", "gesamt", "grand total")
_BEGINS_LIKE_A_TIME = re.compile(r"\d(?!\d* +(?:lines|rows|records|entries|values|items|zeilen))")


def find_remarks(
    sheet: Sheet, time: TimeLayout, starts: np.ndarray, empty: np.ndarray
) -> np.ndarray:
    """Marks the rows with no time that have no number, or a label, or words below the last time."""
    timeless = np.isnan(starts)
    is_last = np.logical_and.accumulate(timeless[::-1])[::-1] & ~timeless.all()
    numbered, labelled, worded = np.zeros((3, len(starts)), bool)
    columns = [column for kind, column in time.parts.items() if kind != "zone"]
    for column in {0, *columns}:
        if not len(sheet.columns[column]):  # it was read as numbers
            continue
        codes, texts = sheet.distinct(column)
        labels = np.array([_is_label(text, sheet.header[column]) for text in texts])[codes]
        labelled |= labels if column in columns else labels & is_last
        if column in columns:
            numbered |= np.array([bool(_BEGINS_LIKE_A_TIME.match(text)) for text in texts])[codes]
            worded |= np.array([bool(re.search(r"[^\W\d]{3}", text)) for text in texts])[codes]
    return np.asarray(timeless & (labelled | (~numbered & (empty | (is_last & worded)))))


def _is_label(text: str, header: str) -> bool:
    """The header again, or the word before a row of totals."""
    return bool(text) and (tidy(text) == header or text.lower().startswith(_SUMMARIES))
