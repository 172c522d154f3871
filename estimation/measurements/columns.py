"""The kinds of column in a state table, and the spellings of their names that are accepted."""

import re
from collections.abc import Iterable

import numpy as np

from ...common.columns import (
    ANGLE,
    CURRENT,
    EMERGENCY_RATING,
    FLOW,
    LOAD,
    MARGIN,
    MEASUREMENT_PREFIXES,
    RATING,
    RATIO,
    REACTIVE_FLOW,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    SETTING_PREFIXES,
    STATUS,
    SWITCH,
    TAP,
    TTC,
    UNIT,
)
from ...tables.names import name_key

ANALOGUES = (
    *MEASUREMENT_PREFIXES,
    *(UNIT, REACTIVE_FLOW, CURRENT, LOAD, REACTIVE_LOAD, REACTIVE_UNIT),
)
OPEN_OR_CLOSED = (STATUS, SWITCH)
OF_A_BRANCH = (FLOW, REACTIVE_FLOW, CURRENT, STATUS, TAP, RATIO, ANGLE, RATING, EMERGENCY_RATING)
PREFIXES = (*ANALOGUES, *SETTING_PREFIXES, MARGIN, TTC)


def prefix_of(header: str) -> str | None:
    """The known prefix that a header starts with, in any letter case, or None."""
    kind, colon, _ = name_key(header).partition(":")
    prefix = re.sub("^emergency[ -]?rating", "emergency_rating", kind) + colon
    return prefix if prefix in PREFIXES else None


def state_column(header: str) -> str:
    """The standard spelling of a header: 'Flow: 1_2' becomes flow:1-2.

    A header with no known prefix is returned as it is.
    """
    if not (prefix := prefix_of(header)):
        return header
    element = re.split("[:：]", header, maxsplit=1)[-1].strip()
    # Databases allow no hyphen in a column name, so other separators are accepted.
    if prefix in OF_A_BRANCH:
        element = re.sub(r"(?<=\d) ?[‐‑‒–—−] ?(?=\d)", "-", element)
        element = re.sub(r"^(\d+)[ _](?=\d+ ?(?:# ?\d+)?$)", r"\1-", element)
    return prefix + re.sub(r" ?([#-]) ?(?=\d)", r"\1", element)


def has_prefix(columns: Iterable[str], prefixes: tuple[str, ...]) -> np.ndarray:
    """A mask of the columns that start with one of the prefixes."""
    return np.array([column.startswith(prefixes) for column in columns], bool)
