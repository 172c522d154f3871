"""The last hours of values, for a client that posts only what is new."""

from dataclasses import replace
from threading import Lock

import numpy as np
import pandas as pd

from ...tables import limits
from ...tables.gathering import TimeTable
from ...tables.names import name_key
from ...tables.settings import TableSettings
from .columns import ANALOGUES
from .exports import STATE_TABLE, read_export
from .readings import MINUTE, TimedReadings, meters_of_kind
from .states import StateTable, states_of
from .tags import Tag, TagList

FULL_DETAIL_SECONDS = 120  # before that, each meter keeps one value a minute
NOTHING = TimedReadings([], np.empty(0, int), np.empty(0), np.empty(0))


class RecentStates:
    """Keeps the `hours` up to the newest value, and each meter's last value before them.

    A value replaces one of the same meter and time. Threads may share it.
    """

    def __init__(self, timezone: str, hours: float = 6) -> None:
        self._timezone, self._span = timezone, hours * 3600
        self._lock = Lock()
        self._readings = NOTHING
        self._hold_minutes: int | None = None

    def add(
        self,
        content: bytes,
        name: str,
        settings: TableSettings | None = None,
        tags: TagList | None = None,
    ) -> tuple[StateTable, int]:
        """Merges a table in. A table that is refused changes nothing.

        Returns all the states that are kept, and the index of the first that it may have changed.
        """
        meters, export, warnings = read_export(
            content, name, self._timezone, settings, tags, is_whole=False
        )
        new = _readings_of(meters, export) if isinstance(export, TimeTable) else export
        minutes = settings.hold_minutes if settings else None
        with self._lock:
            readings = self._thinned(_merged(self._rewound(new), new))
            limits.refuse_above(limits.MOST_COLUMNS, len(readings.meters), "meters", name)
            STATE_TABLE.size.refuse_table(len(readings.seconds), 1, name)
            states = self._states(readings, name, minutes)
            self._readings, self._hold_minutes = readings, minutes
        first_new = int(states.seconds.searchsorted(new.seconds.min(initial=np.inf)))
        return (
            replace(states, warnings=tuple(warnings), tags=states.tags if tags else None),
            max(min(first_new, len(states.seconds) - 1), 0),
        )

    def states(self) -> StateTable:
        """All the states that are kept. There are none before the first `add`."""
        with self._lock:
            return self._states(self._readings, "the recent values", self._hold_minutes)

    def clear(self) -> None:
        with self._lock:
            self._readings = NOTHING

    def _start(self, readings: TimedReadings) -> float:
        return float(readings.seconds.max(initial=-np.inf) - self._span)

    def _states(self, readings: TimedReadings, name: str, minutes: int | None) -> StateTable:
        return states_of(readings, name, minutes, self._start(readings))

    def _rewound(self, new: TimedReadings) -> TimedReadings:
        """The readings to keep. The window moves back if most meters report a time before it.

        Otherwise one time stamp that is wrongly in the future would exclude all that follow it.
        """
        old, newest = self._readings, new.seconds.max(initial=-np.inf)
        if newest > self._start(old) or not len(new.seconds):
            return old
        reporting = new.is_analogue[np.unique(new.meter)].sum()
        present = old.is_analogue[np.unique(old.meter[old.seconds > self._start(old)])].sum()
        return old[old.seconds <= newest] if 2 * reporting >= max(present, 1) else old

    def _thinned(self, readings: TimedReadings) -> TimedReadings:
        start, seconds = self._start(readings), readings.seconds
        detailed = seconds > start + self._span - FULL_DETAIL_SECONDS
        slot = np.where(detailed, seconds, np.ceil(seconds / MINUTE) * MINUTE)
        keys = pd.DataFrame({"meter": readings.meter, "slot": np.where(seconds > start, slot, 0)})
        return readings[~keys.duplicated(keep="last").to_numpy()]


def _readings_of(meters: list[Tag], table: TimeTable) -> TimedReadings:
    """An empty analogue cell is a gap in a mostly filled table. Otherwise it means no change."""
    reported, is_analogue = ~np.isnan(table.values), meters_of_kind(meters, ANALOGUES)
    if is_analogue.any() and reported[:, is_analogue].mean() > 0.5:
        reported |= is_analogue
    return TimedReadings.of_cells(meters, table, reported)


def _merged(old: TimedReadings, new: TimedReadings) -> TimedReadings:
    """Each meter is one series, whether it comes under its tag or its measurement's name."""
    places: dict[tuple[str, str], int] = {}
    meters: list[Tag] = []
    parts = []
    for readings in (old, new):
        merged_places = []
        for tag in readings.meters:
            key = name_key(tag.measurement), name_key(tag.name)
            merged_places.append(places.setdefault(key, len(places)))
            if len(meters) < len(places):
                meters.append(tag)
        parts.append(np.array(merged_places, int)[readings.meter])
    seconds, values = np.append(old.seconds, new.seconds), np.append(old.values, new.values)
    return TimedReadings(meters, np.concatenate(parts), seconds, values)[
        np.argsort(seconds, kind="stable")
    ]
