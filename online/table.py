"""A state table as plain arrays, which are much quicker than pandas for a few rows."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from ..common.errors import InputError
from ..estimation.measurements.states import PREFIXES, read_states, state_column
from ..estimation.measurements.tags import TagList
from ..tables import TableSettings, name_key
from .answer import Notice
from .plain_table import read_plain

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class StateTable:
    name: str
    seconds: np.ndarray  # since 1970, rising
    columns: tuple[str, ...]
    cells: np.ndarray
    notices: tuple[Notice, ...]
    held: np.ndarray | None = None  # the cells that repeat a value which was reported earlier
    tagged: bool = False

    @classmethod
    def read(
        cls,
        states: pd.DataFrame | bytes,
        name: str,
        settings: TableSettings | None,
        timezone: str,
        tags: TagList | None = None,
    ) -> "StateTable":
        """A frame that is not tidy already is read as a file would be, with the same checks."""
        if isinstance(states, pd.DataFrame):
            # Rows in the product's own spelling need no tag list.
            is_own = not tags or all(str(column).startswith(PREFIXES) for column in states.columns)
            if is_own and (table := cls.from_tidy(states, name, tags)):
                return table
            keep_index = "time" not in states.columns and states.index.dtype.kind != "i"
            states = states.to_csv(
                index=keep_index, index_label=states.index.name or "time"
            ).encode()
        if not (settings or tags) and (plain := read_plain(states)):
            return cls(name, *plain, notices=())
        if table := cls.from_tidy(read_states(states, name, timezone, settings, tags), name, tags):
            return table
        raise InputError(f"{name}: has no states")

    @classmethod
    def from_tidy(cls, frame: pd.DataFrame, name: str, tags: TagList | None) -> "StateTable | None":
        index = frame.index
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None or not len(index):
            return None
        cells = frame.to_numpy()
        rising = index.is_monotonic_increasing and index.is_unique
        if cells.dtype.kind != "f" or not rising or not frame.columns.is_unique:
            return None
        seconds = index.asi8 / TICKS_PER_SECOND[index.unit]
        notices = tuple(Notice("inferred", text) for text in frame.attrs.get("warnings", ()))
        held = frame.attrs.get("held")
        if np.shape(held) != cells.shape:  # pandas keeps attributes through a slice
            held = None
        return cls(
            name, seconds, tuple(frame.columns.tolist()), cells, notices, held, tags is not None
        )

    def count_of(self, features: list[str]) -> int:
        """How many of them have a column."""
        return int(_places(self.columns, tuple(features))[1].sum())

    def require_any(self, features: list[str], study: str) -> None:
        if not self.count_of(features):
            raise InputError(
                f"{self.name}: has none of the {len(features)} measurement columns of {study}, "
                f"such as {features[0]} and {features[-1]}"
            )

    def rows(self, chosen: slice | np.ndarray) -> "StateTable":
        held = None if self.held is None else self.held[chosen]
        return replace(self, seconds=self.seconds[chosen], cells=self.cells[chosen], held=held)

    def values(self, features: list[str]) -> np.ndarray:
        """(rows, F) in the order of the features, NaN where there is no such column."""
        places, present = _places(self.columns, tuple(features))
        return np.where(present, self.cells.take(places, axis=1), np.float64("nan"))


@lru_cache(maxsize=16)
def _places(columns: tuple[str, ...], features: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    exact = {name: place for place, name in enumerate(columns)}
    alike = {name_key(state_column(str(name))): place for name, place in exact.items()}
    places = np.array([exact.get(name, alike.get(name_key(name), -1)) for name in features])
    return places, places >= 0
