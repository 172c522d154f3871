"""Values that arrive a few at a time: what one post holds, and the states that many posts give.

Stored readings are arrays of READING. Each meter is identified by a hash of its names, so that
several processes give it the same number without coordination. A reading is `early` if it arrived
long before its time stamp.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...common.clock import STEP_SECONDS, nearest_times
from ...common.columns import SETTING_PREFIXES
from ...tables.gathering import TimeTable
from ...tables.limits import MOST_COLUMNS
from ...tables.names import name_key
from ...tables.settings import TableSettings
from .columns import ANALOGUES, has_prefix
from .exports import STATE_TABLE, ColumnTest, read_export
from .plain_table import read_plain
from .readings import MINUTE, SCAN_PAUSE_SECONDS, TimedReadings, hold, meters_of_kind, state_times
from .states import StateTable, by_measurement, is_sparse, may_be_plain
from .tags import Tag, TagList

READING = np.dtype([("meter", "<i8"), ("second", "<f8"), ("value", "<f8"), ("early", "?")])
NO_READINGS = np.empty(0, READING)
# At most this many readings of one setting are kept, whatever their age (a judgement).
MOST_CHANGES = 64


@lru_cache(maxsize=MOST_COLUMNS)
def meter_number(tag: Tag) -> int:
    """A meter's number, which is the same under its tag and under its measurement's name."""
    key = f"{name_key(tag.measurement)}\n{name_key(tag.name)}".encode()
    return int.from_bytes(hashlib.blake2b(key, digest_size=8).digest(), "little", signed=True)


@lru_cache(maxsize=16)
def _meters_of(columns: tuple[str, ...]) -> tuple[tuple[Tag, ...], np.ndarray]:
    """Returns a meter for each of these columns, and a mask of those that are analogue."""
    return tuple(Tag(column, column) for column in columns), has_prefix(columns, ANALOGUES)


@dataclass(frozen=True)
class Post:
    """The values of one post, and the states that it asks to have assessed.

    Attributes:
        readings: The values.
        times: The time of each state, in seconds since 1970.
        ends: The last time stamp that each state includes. For a SCADA scan, this can be later than
            the state's time.
        warnings: What the reader had to infer.
    """

    readings: TimedReadings
    times: np.ndarray
    ends: np.ndarray
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        content: bytes,
        name: str,
        timezone: str,
        settings: TableSettings | None,
        tags: TagList | None,
        is_meant: ColumnTest | None = None,
        as_table: bool = False,
    ) -> "Post":
        """Reads a table of new values. The first arguments are those of `read_states`.

        By default an empty cell reports nothing, and the last time stamp of each minute is a state.
        With `as_table`, the table's layout decides both, as it does for a state table.
        """
        if may_be_plain(settings, tags) and (plain := read_plain(content)):
            post = cls.of_table(StateTable(name, *plain))
            return post if as_table else post._by_minute()
        meters, export, warnings = read_export(
            content, name, timezone, settings, tags, False, is_meant
        )
        readings = export
        if isinstance(export, TimeTable):
            reported, is_analogue = ~np.isnan(export.values), meters_of_kind(meters, ANALOGUES)
            if as_table and is_analogue.any() and reported[:, is_analogue].mean() > 0.5:
                reported |= is_analogue  # In a table that is mostly filled, an empty cell is a gap.
            readings = TimedReadings.of_cells(meters, export, reported)
            if as_table and not is_sparse(meters, export):
                return cls(readings, export.starts, export.starts, tuple(warnings))
        assert isinstance(readings, TimedReadings)
        post = cls(readings, readings.seconds, readings.seconds, tuple(warnings))
        return post._grouped(state_times(readings), True) if as_table else post._by_minute()

    @classmethod
    def of_table(cls, table: StateTable) -> "Post":
        """The values of a table that was read with no tag list. An empty analogue cell is a gap."""
        meters, is_analogue = _meters_of(table.columns)
        row, meter = np.nonzero(~np.isnan(table.cells) | is_analogue)
        seconds = table.seconds[row] - (0 if table.age is None else table.age[row, meter])
        readings = TimedReadings(list(meters), meter, seconds, table.cells[row, meter])
        return cls(readings, table.seconds, table.seconds, table.warnings)

    @cached_property
    def meters(self) -> dict[int, Tag]:
        return {meter_number(tag): tag for tag in self.readings.meters}

    @cached_property
    def stored(self) -> np.ndarray:
        """The readings, as an array of READING."""
        readings, stored = self.readings, np.zeros(len(self.readings.meter), READING)
        stored["meter"] = np.array(list(map(meter_number, readings.meters)))[readings.meter]
        stored["second"], stored["value"] = readings.seconds, readings.values
        return stored

    @cached_property
    def settings(self) -> np.ndarray:
        """The entries of `stored` that belong to switches, taps and other settings."""
        is_setting = meters_of_kind(self.readings.meters, SETTING_PREFIXES)
        return np.asarray(self.stored[is_setting[self.readings.meter]])

    def _by_minute(self) -> "Post":
        return self._grouped(np.ceil(self.readings.seconds / MINUTE), False)

    def _grouped(self, groups: np.ndarray, are_times: bool) -> "Post":
        """Makes a state of the last group of readings, and of each with an analogue value.

        `groups` gives each reading's group. With `are_times`, those numbers are the states' times.
        """
        readings = self.readings
        lasts = np.flatnonzero(np.diff(groups, append=np.inf))
        kept = np.isin(groups[lasts], groups[readings.is_analogue[readings.meter]])
        kept[-1:] = True
        ends = readings.seconds[lasts[kept]]
        return replace(self, times=groups[lasts[kept]] if are_times else ends, ends=ends)


def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Concatenates arrays of readings. `np.concatenate` is much slower on structured arrays."""
    return np.frombuffer(b"".join(part.tobytes() for part in parts), READING)


def last_of_each_minute(readings: np.ndarray) -> np.ndarray:
    """Each meter's last reading of each minute, in order of time.

    If two readings have the same time stamp, the one that comes later in `readings` is kept.
    """
    readings = readings.take(np.lexsort((readings["second"], readings["meter"])))
    minute = np.ceil(readings["second"] / MINUTE)
    last = readings.compress(_ends_group(readings["meter"], minute, readings["early"]))
    return last.take(last["second"].argsort(kind="stable"))


def changes_only(readings: np.ndarray) -> np.ndarray:
    """Keeps the first and last reading of each run of equal values, up to MOST_CHANGES a meter.

    For example, the statuses 1, 1, 1, 1, 0 become 1, 1, 0. The most recent readings are kept.
    """
    if not len(readings):
        return readings
    readings = readings[np.lexsort((readings["second"], readings["meter"]))]
    readings = readings[_ends_group(readings["meter"], readings["second"])]
    ends_run = _ends_group(readings["meter"], readings["value"], readings["early"])
    readings = readings[ends_run | np.roll(ends_run, 1)]
    left = readings["meter"].searchsorted(readings["meter"], "right") - np.arange(len(readings))
    return np.asarray(readings[left <= MOST_CHANGES])


def _ends_group(*keys: np.ndarray) -> np.ndarray:
    """Marks the last entry, and each after which any of the keys changes."""
    ends = np.zeros(len(keys[0]), bool)
    ends[-1:] = True
    for key in keys:
        ends[:-1] |= key[1:] != key[:-1]
    return ends


def as_timed(meters: Mapping[int, Tag], readings: np.ndarray) -> TimedReadings:
    """The readings of these meters alone, in order of time."""
    numbers = np.fromiter(meters, np.int64, len(meters))
    order = numbers.argsort()
    places = numbers[order].searchsorted(readings["meter"])
    kept = np.flatnonzero(places < len(numbers))
    kept = kept[numbers[order[places[kept]]] == readings["meter"][kept]]
    kept = kept[np.argsort(readings["second"][kept], kind="stable")]
    return TimedReadings(
        list(meters.values()),
        order[places[kept]],
        readings["second"][kept],
        readings["value"][kept],
    )


def values_at(
    readings: TimedReadings, seconds: np.ndarray, hold_minutes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Runs `hold` for times in any order. A value under a minute old gets an age of 0.

    A SCADA scan can take that long, so such a value is not treated as held.
    """
    instants, places = np.unique(seconds, return_inverse=True)
    minutes = None if hold_minutes is None else max(hold_minutes, 1)
    values, age = hold(readings, readings.seconds, instants, minutes)
    return values[places], (age * (age >= MINUTE))[places]


def states_at(
    readings: TimedReadings,
    times: np.ndarray,
    ends: np.ndarray,
    steps: int,
    tolerance: float,
    hold_minutes: int | None,
) -> StateTable:
    """Builds the state table of some states, with the earlier states that their forecasts need.

    Args:
        readings: All known readings, in order of time.
        times, ends: The states, as in `Post`.
        steps: How many earlier states each one needs, 15 minutes apart.
        tolerance: The seconds by which a report may differ from such a time and still be used for
            it.
        hold_minutes: How long an analogue value is held.
    """
    reports = np.unique(readings.seconds[readings.is_analogue[readings.meter]])
    wanted = np.unique(ends[:, None] - STEP_SECONDS * np.arange(1, steps + 1))
    earlier = np.setdiff1d(_earlier_states(reports, wanted, tolerance), ends)
    seconds, first = np.unique(np.trunc(np.append(times, earlier)), return_index=True)
    name = "the table"
    STATE_TABLE.size.refuse_table(len(seconds), len(readings.meters), name)
    values, age = values_at(readings, np.append(ends, earlier)[first], hold_minutes)
    return by_measurement(name, readings.meters, seconds, values, age)


def _earlier_states(reports: np.ndarray, wanted: np.ndarray, tolerance: float) -> np.ndarray:
    """Chooses the instant to use for each `wanted` time. A time in a gap of the feed gets none.

    The first choice is the end of a scan within the tolerance, and the second is any report within
    it. Otherwise, if the last report is less than 14 minutes old, the wanted time itself is used
    with held values.
    """
    if not len(reports):
        return reports
    since_report = wanted - np.append(reports, np.inf)[reports.searchsorted(wanted, "right") - 1]
    chosen = np.where((since_report >= 0) & (since_report < STEP_SECONDS - MINUTE), wanted, np.nan)
    scan_ends = reports[np.diff(reports, append=np.inf) > SCAN_PAUSE_SECONDS]
    for candidates in (reports, scan_ends):
        nearest = candidates[nearest_times(candidates, wanted)]
        chosen = np.where(np.abs(nearest - wanted) <= tolerance, nearest, chosen)
    return np.asarray(chosen[np.isfinite(chosen)])
