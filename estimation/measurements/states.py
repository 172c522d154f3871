"""The state table: what the control room measured, with one row for each instant."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from ...common.columns import SETTING_PREFIXES, STATUS
from ...common.errors import InputError
from ...tables.gathering import TimeTable
from ...tables.names import name_key
from ...tables.numbers import UNUSABLE
from ...tables.settings import TableSettings
from .columns import PREFIXES, prefix_of, state_column
from .exports import STATE_TABLE, ColumnTest, read_export, read_state_file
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
    columns: tuple[str, ...]  # such as vm:16, which is repeated if several tags give it
    cells: np.ndarray  # (rows, columns), with NaN for a gap
    warnings: tuple[str, ...] = ()  # what the reader had to infer
    age: np.ndarray | None = None  # the seconds since each cell was reported, if any is held
    tags: tuple[Tag, ...] | None = None  # each column's meter, if it was read with a tag list

    @property
    def held(self) -> np.ndarray | None:
        """Marks the cells that repeat an earlier report, if any do."""
        return None if self.age is None else self.age > 0

    @property
    def tagged(self) -> bool:
        return self.tags is not None

    @classmethod
    def read(
        cls,
        states: pd.DataFrame | bytes,
        name: str,
        settings: TableSettings | None,
        timezone: str,
        tags: TagList | None = None,
        is_meant: ColumnTest | None = None,
    ) -> "StateTable":
        """Reads a DataFrame or a file's content, by the fastest route that gives the same result.

        The other arguments are those of `read_states`.
        """
        if isinstance(states, pd.DataFrame):
            has_codes = settings is not None and settings.breaker_codes is not None
            if not has_codes and (table := cls._from_frame(states, name, tags)):
                return table
            keep_index = "time" not in states.columns and states.index.dtype.kind != "i"
            states = states.to_csv(
                index=keep_index, index_label=states.index.name or "time"
            ).encode()
        if may_be_plain(settings, tags) and (plain := read_plain(states)):
            return cls(name, *plain)
        table = read_states(states, name, timezone, settings, tags, is_meant)
        if not len(table.seconds):
            raise InputError(
                f"{name}: has no states. It needs at least one row with a time and measured values"
            )
        return table

    @classmethod
    def _from_frame(
        cls, frame: pd.DataFrame, name: str, tags: TagList | None
    ) -> "StateTable | None":
        """Takes a DataFrame as it is. Returns None if it needs a file's checks and conversions."""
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
        meters = tuple(map(tags.tag_of_column, columns)) if tags else None
        return cls(name, seconds, columns, cells, tags=meters)

    @classmethod
    def join(cls, name: str, tables: Sequence["StateTable"]) -> "StateTable":
        """One table of several that follow each other in time, and may differ in their columns."""
        each = [table.tags or [Tag(c, c) for c in table.columns] for table in tables]
        places = {tag: k for k, tag in enumerate(dict.fromkeys(t for tags in each for t in tags))}
        seconds = np.concatenate([table.seconds for table in tables])
        cells = np.full((len(seconds), len(places)), np.nan)
        age = np.zeros(cells.shape, np.float32)
        for table, tags in zip(tables, each, strict=True):
            columns = np.array([places[tag] for tag in tags])
            block = np.ix_(seconds.searchsorted(table.seconds), columns)
            cells[block], age[block] = table.cells, 0 if table.age is None else table.age
        joined = by_measurement(name, list(places), seconds, cells, age)
        return joined if any(table.tagged for table in tables) else replace(joined, tags=None)

    def to_frame(self, timezone: str) -> pd.DataFrame:
        times = pd.to_datetime(self.seconds, unit="s", utc=True).tz_convert(timezone)
        return pd.DataFrame(self.cells, times.rename("time"), list(self.columns))

    def count_of(self, features: list[str]) -> int:
        """How many of the features have a column."""
        return int(_places(self.columns, tuple(features))[1].sum())

    def rows(self, chosen: slice | np.ndarray) -> "StateTable":
        age = None if self.age is None else self.age[chosen]
        return replace(self, seconds=self.seconds[chosen], cells=self.cells[chosen], age=age)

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


def may_be_plain(settings: TableSettings | None, tags: TagList | None) -> bool:
    """Returns whether `read_plain` may be tried.

    A `quality` setting does not prevent that, since a plain table has no quality columns.
    """
    return not (tags or (settings is not None and settings.model_fields_set - {"quality"}))


def read_states(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None = None,
    tags: TagList | None = None,
    is_meant: ColumnTest | None = None,
) -> StateTable:
    """Reads a state table in any format and layout.

    Args:
        content: The file's bytes.
        name: What messages call the file.
        timezone: The zone of times that carry no offset.
        settings: What the user states about the table, such as its decimal mark.
        tags: The tag list. A column that is not a tag and has no known prefix is left out.
        is_meant: Returns false for a column that names no equipment. Such columns are left out if
            the table cannot be read with them.
    """
    meters, export, warnings = read_export(content, name, timezone, settings, tags, True, is_meant)
    minutes = settings.hold_minutes if settings else None
    if isinstance(export, TimeTable) and (minutes or is_sparse(meters, export)):
        export = TimedReadings.of_cells(meters, export, ~np.isnan(export.values))
    if isinstance(export, TimeTable):
        states = _row_by_row(meters, export, name)
    else:
        states = states_of(export, name, minutes)
    return replace(states, warnings=tuple(warnings), tags=states.tags if tags else None)


def states_of(readings: TimedReadings, name: str, hold_minutes: int | None) -> StateTable:
    """The states that readings give, at the times that `state_times` chooses."""
    first_times = state_times(readings)
    times = np.unique(first_times)
    STATE_TABLE.size.refuse_table(len(times), len(readings.meters), name)
    values, age = hold(readings, first_times, times, hold_minutes)
    # A setting's last change may be days old. A time at which no analogue value is known is not a
    # state.
    is_analogue = readings.is_analogue
    kept = np.isin(times, first_times[is_analogue[readings.meter]])
    kept |= age[:, is_analogue].any(axis=1)
    if kept.any() and not kept.all():
        times, values, age = times[kept], values[kept], age[kept]
    return by_measurement(name, readings.meters, times, values, age)


def is_sparse(meters: list[Tag], table: TimeTable) -> bool:
    """Whether each row holds only the few meters that reported at its time."""
    reported = ~np.isnan(table.values)
    times = int(reported.any(axis=1).sum())
    return bool(times) and not share_time_stamps(meters, reported.sum(axis=0), times)


def _row_by_row(meters: list[Tag], table: TimeTable, name: str) -> StateTable:
    """Each row is a state. An empty cell is a gap, but a setting keeps its last value."""
    values, empty = table.values, np.isnan(table.values)
    is_setting = meters_of_kind(meters, SETTING_PREFIXES)
    age = np.zeros(values.shape, np.float32)
    if empty[:, is_setting].any():
        readings = TimedReadings.of_cells(meters, table, ~empty & is_setting)
        last, age = hold(readings, readings.seconds, table.starts, 0)
        age *= ~empty.all(axis=1, keepdims=True)
        values[age > 0] = last[age > 0]
    values[values == UNUSABLE] = np.nan
    return by_measurement(name, meters, table.starts, values, age)


def by_measurement(
    name: str, meters: Sequence[Tag], seconds: np.ndarray, values: np.ndarray, age: np.ndarray
) -> StateTable:
    """Builds the state table, with one column for each meter.

    Several tags for one branch's status are joined into one column. The branch is out if any of
    them is open.
    """
    first: dict[str, int] = {}
    kept = []
    for place, meter in enumerate(meters):
        column = first.setdefault(meter.measurement, place)
        if column == place or not meter.measurement.startswith(STATUS):
            kept.append(place)
            continue
        decides = np.isnan(values[:, column]) | (values[:, place] < values[:, column])
        values[decides, column] = values[decides, place]
        age[decides, column] = age[decides, place]
    if len(kept) < len(meters):
        values, age = values[:, kept], age[:, kept]
    tags = tuple(meters[place] for place in kept)
    columns = tuple(tag.measurement for tag in tags)
    return StateTable(
        name, np.trunc(seconds), columns, values, age=age if age.any() else None, tags=tags
    )


def write_csv(states: pd.DataFrame) -> bytes:
    """Returns the states as CSV.

    Every column name starts with its prefix, so a spreadsheet cannot mistake one for a formula.
    """
    times = pd.Index([time.isoformat() for time in states.index], name="time")
    text = states.set_axis(times).to_csv(lineterminator="\n")
    # Excel reads a file that has no byte-order mark in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
