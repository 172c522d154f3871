"""The last hours of values, for a client that posts only what is new."""

from threading import Lock

import numpy as np
import pandas as pd

from ...tables import limits
from ...tables.settings import TableSettings
from .columns import ANALOGUES
from .exports import STATE_TABLE, WideExport, read_export
from .holding import MINUTE, Readings
from .states import states_of
from .tags import Tag, TagList

FULL_DETAIL_SECONDS = 120  # before that, each meter keeps one value a minute
NOTHING = Readings([], np.empty(0, int), np.empty(0), np.empty(0))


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
    ) -> pd.DataFrame:
        """Merges a table in, and gives the window as `read_states` would. A refused table changes
        nothing. `attrs["first_new"]` is the position of the first row that it may have changed."""
        export, warnings = read_export(
            content, name, self._timezone, settings, tags, is_whole=False
        )
        new = _readings_of(export) if isinstance(export, WideExport) else export
        minutes = settings.hold_minutes if settings else None
        with self._lock:
            readings = self._thinned(_merged(self._rewound(new), new))
            limits.refuse_above(limits.MOST_COLUMNS, len(readings.meters), "meters", name)
            STATE_TABLE.size.refuse_table(len(readings.seconds), 1, name)
            states = self._states(readings, name, minutes)
            self._readings, self._hold_minutes = readings, minutes
        seconds = states.index.astype("int64").to_numpy() / 1e9
        first_new = seconds.searchsorted(new.seconds.min(initial=np.inf))
        states.attrs |= {
            "warnings": warnings,
            "first_new": max(min(int(first_new), len(states) - 1), 0),
        }
        return states

    def states(self) -> pd.DataFrame:
        """The window; it has no row before the first `add`."""
        with self._lock:
            return self._states(self._readings, "the recent values", self._hold_minutes)

    def clear(self) -> None:
        with self._lock:
            self._readings = NOTHING

    def _start(self, readings: Readings) -> float:
        return float(readings.seconds.max(initial=-np.inf) - self._span)

    def _states(self, readings: Readings, name: str, minutes: int | None) -> pd.DataFrame:
        return states_of(readings, name, self._timezone, minutes, self._start(readings))

    def _rewound(self, new: Readings) -> Readings:
        """Most meters, reporting from before the window, move it back. So one time stamp that is
        wrongly in the future does not shut out all that follow."""
        old, newest = self._readings, new.seconds.max(initial=-np.inf)
        if newest > self._start(old) or not len(new.seconds):
            return old
        reporting = new.is_analogue[np.unique(new.meter)].sum()
        present = len(np.unique(old.meter[old.seconds > self._start(old)]))
        return old[old.seconds <= newest] if 2 * reporting >= present else old

    def _thinned(self, readings: Readings) -> Readings:
        start, seconds = self._start(readings), readings.seconds
        detailed = seconds > start + self._span - FULL_DETAIL_SECONDS
        slot = np.where(detailed, seconds, np.ceil(seconds / MINUTE) * MINUTE)
        keys = pd.DataFrame({"meter": readings.meter, "slot": np.where(seconds > start, slot, 0)})
        return readings[~keys.duplicated(keep="last").to_numpy()]


def _readings_of(export: WideExport) -> Readings:
    """In a mostly filled table, an empty analogue cell is a gap; otherwise it is no news."""
    reported = ~np.isnan(export.values)
    if reported.mean() > 0.5:
        reported |= np.array([meter.measurement.startswith(ANALOGUES) for meter in export.meters])
    return export.readings(reported)


def _merged(old: Readings, new: Readings) -> Readings:
    """A measurement is one series, whatever it is called in a post; each breaker is its own."""
    places: dict[tuple[str, str], int] = {}
    meters: list[Tag] = []
    parts = []
    for readings in (old, new):
        own = []
        for tag, is_analogue in zip(readings.meters, readings.is_analogue, strict=True):
            own.append(
                places.setdefault((tag.measurement, "" if is_analogue else tag.name), len(places))
            )
            if len(meters) < len(places):
                meters.append(tag)
        parts.append(np.array(own, int)[readings.meter])
    seconds, values = np.append(old.seconds, new.seconds), np.append(old.values, new.values)
    return Readings(meters, np.concatenate(parts), seconds, values)[
        np.argsort(seconds, kind="stable")
    ]
