"""The state table: what the control room measured, with one row for each instant."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from ...common.columns import SETTING_PREFIXES
from ...common.errors import InputError
from ...tables.gathering import TimeTable
from ...tables.names import name_key
from ...tables.numbers import UNUSABLE
from ...tables.settings import TableSettings
from .columns import PREFIXES, prefix_of, state_column
from .exports import STATE_TABLE, read_export, read_state_file
from .plain_table import read_plain, settings_are_complete
from .readings import TimedReadings, hold, meters_of_kind, share_time_stamps, state_times
from .tags import Tag, TagList

__all__ = [
    "PREFIXES",
    "StateTable",
    "read_state_file",
    "read_states",
    "state_column",
    "states_of",
    "write_csv",
]

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class StateTable:
    """States as plain arrays, which are much quicker than a DataFrame for a few rows."""

    name: str  # what messages call the table
    seconds: np.ndarray  # since 1970, rising
    columns: tuple[str, ...]  # in the standard spelling, such as vm:16
    cells: np.ndarray  # (rows, columns), with NaN for a gap
    warnings: tuple[str, ...] = ()  # what the reader had to infer
    held: np.ndarray | None = None  # marks the cells that repeat an earlier report, if any do
    tagged: bool = False  # whether it was read with a tag list

    @classmethod
    def read(
        cls,
        states: pd.DataFrame | bytes,
        name: str,
        settings: TableSettings | None,
        timezone: str,
        tags: TagList | None = None,
    ) -> "StateTable":
        """Reads a DataFrame or a file's content, by the quickest route that gives the same result.

        The other arguments are those of `read_states`.
        """
        if isinstance(states, pd.DataFrame):
            if table := cls._from_frame(states, name, tags):
                return table
            keep_index = "time" not in states.columns and states.index.dtype.kind != "i"
            states = states.to_csv(
                index=keep_index, index_label=states.index.name or "time"
            ).encode()
        if not (settings or tags) and (plain := read_plain(states)):
            return cls(name, *plain)
        table = read_states(states, name, timezone, settings, tags)
        if not len(table.seconds):
            raise InputError(f"{name}: has no states")
        return table

    @classmethod
    def _from_frame(
        cls, frame: pd.DataFrame, name: str, tags: TagList | None
    ) -> "StateTable | None":
        """None if the frame needs the checks and conversions that a file gets."""
        index, headers = frame.index, tuple(frame.columns.tolist())
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None or not len(index):
            return None
        columns, cells = _standard_columns(headers), frame.to_numpy()
        rising = index.is_monotonic_increasing and index.is_unique
        if not (columns and rising and cells.dtype.kind == "f"):
            return None
        if tags and not all(map(tags.is_standard_name, headers)):
            return None
        if not settings_are_complete(columns, cells):
            return None
        seconds = index.asi8 / TICKS_PER_SECOND[index.unit]
        return cls(name, seconds, columns, cells, tagged=tags is not None)

    def to_frame(self, timezone: str) -> pd.DataFrame:
        times = pd.to_datetime(self.seconds, unit="s", utc=True).tz_convert(timezone)
        return pd.DataFrame(self.cells, times.rename("time"), list(self.columns))

    def count_of(self, features: list[str]) -> int:
        """How many of the features have a column."""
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
        """An array of (rows, features), with NaN for a feature that has no column."""
        places, present = _places(self.columns, tuple(features))
        return np.where(present, self.cells.take(places, axis=1), np.float64("nan"))


@lru_cache(maxsize=16)
def _standard_columns(headers: tuple[Hashable, ...]) -> tuple[str, ...] | None:
    """None unless every header has a known prefix, and no two name the same column."""
    columns = tuple(state_column(str(header)) for header in headers)
    distinct = len(set(map(name_key, columns))) == len(columns)
    return columns if distinct and all(map(prefix_of, columns)) else None


@lru_cache(maxsize=16)
def _places(columns: tuple[str, ...], features: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    exact = {name: place for place, name in enumerate(columns)}
    alike = {name_key(name): place for name, place in exact.items()}
    places = np.array([exact.get(name, alike.get(name_key(name), -1)) for name in features])
    return places, places >= 0


def read_states(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None = None,
    tags: TagList | None = None,
) -> StateTable:
    """Reads a state table in any format and layout.

    Args:
        content: The file's bytes.
        name: What messages call the file.
        timezone: The zone of times that carry no offset.
        settings: What the user states about the table, such as its decimal mark.
        tags: The historian's names. A column that is no tag and has no known prefix is left out.
    """
    meters, export, warnings = read_export(content, name, timezone, settings, tags)
    minutes = settings.hold_minutes if settings else None
    if isinstance(export, TimeTable) and (minutes or _is_sparse(meters, export)):
        export = TimedReadings.of_cells(meters, export, ~np.isnan(export.values))
    if isinstance(export, TimeTable):
        states = _row_by_row(meters, export, name)
    else:
        states = states_of(export, name, minutes)
    return replace(states, warnings=tuple(warnings), tagged=tags is not None)


def states_of(
    readings: TimedReadings, name: str, hold_minutes: int | None, since: float = -np.inf
) -> StateTable:
    """The states that readings give. Those up to `since` are only held into later states."""
    recent = readings.seconds > since
    first_times = readings.seconds.copy()
    first_times[recent] = state_times(readings[recent])
    times = np.unique(first_times[recent])
    STATE_TABLE.size.refuse_table(len(times), len(readings.meters), name)
    values, held = hold(readings, first_times, times, hold_minutes)
    # A setting's last change may be days old. With no analogue value beside it, it is no state.
    is_analogue = readings.is_analogue
    kept = np.isin(times, first_times[is_analogue[readings.meter]])
    kept |= held[:, is_analogue].any(axis=1)
    if kept.any() and not kept.all():
        times, values, held = times[kept], values[kept], held[kept]
    return _by_measurement(name, readings.meters, times, values, held)


def _is_sparse(meters: list[Tag], table: TimeTable) -> bool:
    """Whether each row holds only the few meters that reported at its time."""
    reported = ~np.isnan(table.values)
    times = int(reported.any(axis=1).sum())
    return bool(times) and not share_time_stamps(meters, reported.sum(axis=0), times)


def _row_by_row(meters: list[Tag], table: TimeTable, name: str) -> StateTable:
    """Each row is a state. An empty cell is a gap, but a setting keeps its last value."""
    values, empty = table.values, np.isnan(table.values)
    is_setting = meters_of_kind(meters, SETTING_PREFIXES)
    held = np.zeros(values.shape, bool)
    if empty[:, is_setting].any():
        readings = TimedReadings.of_cells(meters, table, ~empty & is_setting)
        last, held = hold(readings, readings.seconds, table.starts, 0)
        held &= ~empty.all(axis=1, keepdims=True)
        values[held] = last[held]
    values[values == UNUSABLE] = np.nan
    return _by_measurement(name, meters, table.starts, values, held)


def _by_measurement(
    name: str, meters: Sequence[Tag], seconds: np.ndarray, values: np.ndarray, held: np.ndarray
) -> StateTable:
    """Joins the breakers of one branch into one column: it is out if any of them is open."""
    first: dict[str, int] = {}
    for place, meter in enumerate(meters):
        if (column := first.setdefault(meter.measurement, place)) != place:
            decides = np.isnan(values[:, column]) | (values[:, place] < values[:, column])
            values[decides, column] = values[decides, place]
            held[decides, column] = held[decides, place]
    if len(first) < len(meters):
        values, held = values[:, list(first.values())], held[:, list(first.values())]
    return StateTable(
        name, np.trunc(seconds), tuple(first), values, held=held if held.any() else None
    )


def write_csv(states: pd.DataFrame) -> bytes:
    """Every name starts with its prefix, so a spreadsheet cannot take one for a formula."""
    times = pd.Index([time.isoformat() for time in states.index], name="time")
    text = states.set_axis(times).to_csv(lineterminator="\n")
    # Excel reads a file that has no byte-order mark in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
