"""The service's memory of what it was sent, so that a client need post only what is new."""

import json
import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...common.columns import MARGIN, TTC
from ...common.errors import InputError
from ...common.pausing import pause_point
from ...estimation.measurements import recent
from ...estimation.measurements.columns import ANALOGUES, state_column
from ...estimation.measurements.readings import ANALOGUE_HOLD_MINUTES
from ...estimation.measurements.recent import NO_READINGS, READING, Post
from ...estimation.measurements.states import StateTable
from ...estimation.measurements.tags import Tag
from ...estimation.snapshots import Snapshots
from ...tables import limits
from ...tables.names import name_key, quote, suggest
from ..day_rows import ABSENT, rows_before
from ..record import history
from ..record.database import DatabaseAwayError
from ..record.shared_state import SINCE_OWN_CHANGE, Key, SharedState, Values
from ..recorded_inputs import SnapshotFile
from ..version import HELD_STEPS, TOLERANCE_SECONDS, Version
from . import status as statuses

# Readings are stored in slots of five minutes, and at most `SLOTS_AT_ONCE` slots are written in one
# transaction. These sizes and the two below are judgements.
SLOT_SECONDS = 300
SLOTS_AT_ONCE = 64
# This many of the latest snapshots remain available as a forecast's earlier states.
MOST_SNAPSHOTS = 1000
# This many parsed snapshot files are kept in memory.
MOST_READ_FILES = 32
# `is_empty` may take this long to notice that another replica has cleared the feed.
CLEARED_SECONDS = 1.0


def _readings_key(name: str) -> Key:
    return Key(name, NO_READINGS, np.ndarray.tobytes, partial(np.frombuffer, dtype=READING))


def _json(value: Any) -> bytes:
    return json.dumps(value).encode()


METERS = Key(
    "meters",
    {},
    lambda meters: _json(list(meters.values())),
    lambda content: {recent.meter_number(tag := Tag(*each)): tag for each in json.loads(content)},
)
# Settings, such as breaker states and taps, are stored apart, since they remain valid after their
# slots have been deleted.
SETTINGS = _readings_key("settings")
SNAPSHOTS = Key("snapshots", [], _json, json.loads)  # each one's second, file name and SHA-256


@lru_cache(maxsize=4096)
def _slot(number: int) -> Key:
    return replace(_readings_key(f"{history.VALUES_PREFIX}{number}"), stays_cached=False)


def _slot_numbers(seconds: Any) -> Any:
    return np.ceil(np.asarray(seconds) / SLOT_SECONDS).astype(int)


def _reach(version: Version, hold_minutes: int | None) -> float:
    """The seconds before a state from which an analogue value can still change its answer."""
    return version.history_seconds + 60 * max(hold_minutes or 0, ANALOGUE_HOLD_MINUTES)


def _slots_before(ends: np.ndarray, reach: float) -> set[int]:
    spans = set(
        zip(_slot_numbers(ends - reach).tolist(), _slot_numbers(ends).tolist(), strict=True)
    )
    return {number for first, last in spans for number in range(first, last + 1)}


class ValueFeed:
    """Stores each study's readings, and builds states from them.

    A reading replaces only one from the same meter and the same minute. So posts may arrive in any
    order, and neither late data nor a wrong time stamp erases other values.
    """

    def __init__(self, shared: SharedState) -> None:
        self._shared = shared

    def is_empty(self, study: str) -> bool:
        """Returns whether the feed holds no meter's readings. See CLEARED_SECONDS for its delay."""
        cached = self._shared.read(study, [METERS], CLEARED_SECONDS)[METERS]
        return not (cached or self._shared.read(study, [METERS])[METERS])

    def is_known(self, study: str) -> bool:
        """False while the database may hold values that this replica has never read."""
        return self._shared.has_seen(study, SETTINGS)

    def read_ahead(self, version: Version, end: float, max_age: float) -> None:
        """Refreshes this replica's copy of the values, in case the database becomes unreachable."""
        self._read(version, end, None, max_age)

    def remember(self, version: Version, post: Post) -> int:
        """Stores a whole table's last hours and its settings. Returns the feed's revision."""
        wanted = post.stored["second"] >= post.ends[-1] - version.history_seconds
        return self._merge(version, post, post.stored[wanted], set())[1]

    def add(
        self, version: Version, post: Post, hold_minutes: int | None
    ) -> tuple[StateTable, Values, int]:
        """Merges a post.

        Returns its states with those before them, the stored values that they were built from, and
        the feed's revision.
        """
        slots = _slots_before(post.ends, _reach(version, hold_minutes))
        values, revision = self._merge(version, post, post.stored, slots)
        table = _states(version, values, post.stored, post.times, post.ends, hold_minutes)
        return table, values, revision

    def is_unchanged(self, study: str, values: Values) -> bool:
        """Returns whether no other post has changed the `values` that `add` returned.

        It sees the changes up to this replica's last transaction with the database.
        """
        present = self._shared.read(study, list(values), SINCE_OWN_CHANGE)
        return all(present[key] is value for key, value in values.items())

    def state(
        self, version: Version, second: float, end: float, hold_minutes: int | None
    ) -> StateTable:
        """Builds one state, and the earlier ones that it needs, from all values received so far."""
        times, ends = np.array([second]), np.array([end])
        values = self._read(version, end, hold_minutes)
        return _states(version, values, NO_READINGS, times, ends, hold_minutes)

    def held(self, version: Version, end: float) -> list[dict[str, Any]]:
        """Each meter's last report up to `end`. Its value is None if it is bad or has expired."""
        values = self._read(version, end, None)
        readings = recent.as_timed(values[METERS], _all_readings(values, end))
        readings = readings[readings.seconds <= end]
        [present], _ = recent.values_at(readings, np.array([end]), None)
        reported = dict(zip(readings.meter.tolist(), readings.seconds.tolist(), strict=True))
        return [
            {
                "name": (tag := readings.meters[meter]).name,
                "measurement": tag.measurement,
                "value": None if math.isnan(present[meter]) else float(present[meter]),
                "time": datetime.fromtimestamp(second, version.zone).isoformat(),
                "age_seconds": end - second,
            }
            for meter, second in sorted(reported.items())
            if not readings.meters[meter].measurement.startswith((MARGIN, TTC))
        ]

    def clear(self, version: Version, names: Sequence[str], ends: Sequence[float]) -> list[str]:
        """Forgets these tags or measurements, or with no names all, for the states up to `ends`.

        Returns the tags that were forgotten.
        """
        study = version.manifest.study
        meters: dict[int, Tag] = self._shared.read(study, [METERS])[METERS]
        numbers = list(_named(meters, names) if names else meters)
        slots = _slots_before(np.array(ends), _reach(version, None))

        def forget(values: Values) -> Values:
            changed: Values = {
                key: readings[~gone]
                for key, readings in values.items()
                if key != METERS and (gone := np.isin(readings["meter"], numbers)).any()
            }
            kept = values[METERS].keys() - set(numbers)
            return changed | {METERS: {n: tag for n, tag in values[METERS].items() if n in kept}}

        self._shared.change(study, [METERS, SETTINGS, *map(_slot, slots)], forget)
        return [meters[number].name for number in numbers]

    def _read(
        self, version: Version, end: float, hold_minutes: int | None, max_age: float = 0.0
    ) -> Values:
        slots = sorted(_slots_before(np.array([end]), _reach(version, hold_minutes)))
        keys = [METERS, SETTINGS, *map(_slot, slots)]
        return self._shared.read(version.manifest.study, keys, max_age)

    def _merge(
        self, version: Version, post: Post, readings: np.ndarray, slots: set[int]
    ) -> tuple[Values, int]:
        """Stores `readings` and the post's settings.

        Returns the stored values, including those of the further `slots`, and the feed's revision.
        """
        readings = recent.last_of_each_minute(_marked(readings))
        numbers, firsts = np.unique(_slot_numbers(readings["second"]), return_index=True)
        new = dict(zip(map(_slot, numbers.tolist()), np.split(readings, firsts[1:]), strict=False))
        keys = [_slot(number) for number in sorted(slots | set(numbers.tolist()))]
        found: Values = {}
        change = partial(_merged, post.meters, recent.changes_only(_marked(post.settings)), new)
        for first in range(0, len(keys) or 1, SLOTS_AT_ONCE):
            part = [METERS, SETTINGS, *keys[first : first + SLOTS_AT_ONCE]]
            size = sum(new[key].nbytes for key in part if key in new) + 200 * len(post.meters)
            values, revision = self._shared.change(version.manifest.study, part, change, size=size)
            found |= values
            pause_point()
        return found, revision


def _merged(
    meters: dict[int, Tag], settings: np.ndarray, slots: dict[Key, np.ndarray], values: Values
) -> Values:
    changed: Values = {
        key: recent.last_of_each_minute(recent.joined([old, new])) if len(old) else new
        for key, new in slots.items()
        if (old := values.get(key)) is not None
    }
    if len(settings):
        changed[SETTINGS] = recent.changes_only(recent.joined([values[SETTINGS], settings]))
    # If a post only repeats the stored readings, the stored array is kept. `is_unchanged` compares
    # arrays by identity, and so does not take the repetition for a change.
    changed |= {k: values[k] for k, new in changed.items() if new.tobytes() == values[k].tobytes()}
    if not meters.items() <= values[METERS].items():
        changed[METERS] = values[METERS] | meters
        advice = ". Clear the held values that are no longer sent"
        limits.refuse_above(limits.MOST_COLUMNS, len(changed[METERS]), "meters", "the feed", advice)
    return changed


def _marked(readings: np.ndarray) -> np.ndarray:
    """Returns a copy in which the readings stamped far ahead of the clock are marked `early`."""
    readings = readings.copy()
    readings["early"] = statuses.is_far_ahead(readings["second"], statuses.clock())
    return readings


def _all_readings(values: Values, end: float, *more: np.ndarray) -> np.ndarray:
    """The readings that a state at `end` may use.

    A reading that arrived long before its time stamp would look fresh when that time comes. So it
    is used only for states that are themselves far ahead of the clock, as in a replay.
    """
    readings = recent.joined([*(each for key, each in values.items() if key != METERS), *more])
    is_replay = statuses.is_far_ahead(end, statuses.clock())
    return readings if is_replay else readings.compress(~readings["early"])


def _states(
    version: Version,
    values: Values,
    own: np.ndarray,
    times: np.ndarray,
    ends: np.ndarray,
    hold_minutes: int | None,
) -> StateTable:
    """Builds the states at `times`, and the earlier ones that their forecasts need.

    `own` holds the post's own readings, before they were thinned to one a minute. A meter that has
    been silent for hours is left out unless it is in the tag list, so that a name sent once by
    mistake does not appear in every answer.
    """
    readings = _all_readings(values, ends[-1], own)
    timed, tags = recent.as_timed(values[METERS], readings), version.tags
    if not (counts := np.bincount(timed.meter, minlength=len(timed.meters))).all():
        meters = {
            number: tag
            for (number, tag), count in zip(values[METERS].items(), counts.tolist(), strict=True)
            if count or (tags and tags.find(tag.name))
        }
        timed = recent.as_timed(meters, readings)
    steps = version.window_rows - 1 + HELD_STEPS
    table = recent.states_at(timed, times, ends, steps, TOLERANCE_SECONDS, hold_minutes)
    table = table.rows(table.seconds <= times[-1])
    return table if tags else replace(table, tags=None)


def _named(meters: dict[int, Tag], names: Iterable[str]) -> Iterable[int]:
    numbers = []
    for name in names:
        keys = {name_key(name), name_key(state_column(name))}
        found = [n for n, tag in meters.items() if keys & set(map(name_key, tag[:2]))]
        if not found:
            hint = suggest(name, (tag.name for tag in meters.values()))
            raise InputError(f"No value is held for {quote(name)}{hint}.")
        numbers += found
    return dict.fromkeys(numbers)


def has_analogue_values(table: StateTable) -> np.ndarray:
    """Marks the rows that have any analogue value. The others hold only settings."""
    is_analogue = [column.startswith(ANALOGUES) for column in table.columns]
    return np.asarray(np.isfinite(table.cells[:, is_analogue]).any(1))


class SnapshotFeed:
    """Each study's recent snapshots. The database holds their files."""

    def __init__(self, shared: SharedState) -> None:
        self._shared, self._lock = shared, threading.Lock()
        self._read: OrderedDict[tuple[str, str], Snapshots] = OrderedDict()

    def add(
        self, version: Version, file: SnapshotFile, posted: Snapshots, received: float
    ) -> tuple[Snapshots, list[tuple[str, str]], int]:
        """Returns the snapshots with those before them, their files, and the feed's revision."""
        source, content = (file.name, file.sha256), history.packed(file.content)
        self._keep(source, posted)
        new = [[second, *source] for second in posted.seconds.tolist()]

        def note(values: Values) -> Values:
            old = [each for each in values[SNAPSHOTS] if each[0] not in posted.seconds]
            return {SNAPSHOTS: [*old, *new][-max(MOST_SNAPSHOTS, len(new)) :]}

        def store_file(connection: Any, *_: Any) -> None:
            history.store_snapshot_file(connection, file.sha256, received, content)

        study = version.manifest.study
        values, revision = self._shared.change(study, [SNAPSHOTS], note, store_file, len(content))
        known = sorted(each for each in values[SNAPSHOTS] if each[0] <= posted.seconds[-1])
        seconds = np.array([each[0] for each in known])
        rows = rows_before(seconds, version.window_rows - 1)[seconds.searchsorted(posted.seconds)]
        networks, files = {}, dict[tuple[str, str], None]()
        for second, name, sha256 in (known[row] for row in np.unique(rows[rows != ABSENT])):
            if read := self._snapshots(name, sha256, version.manifest.timezone):
                networks[second] = read.networks[int(read.seconds.searchsorted(second))]
                files[name, sha256] = None
        snapshots = Snapshots(posted.name, np.array(list(networks)), tuple(networks.values()))
        return snapshots, list(files), revision

    def _snapshots(self, name: str, sha256: str, timezone: str) -> Snapshots | None:
        """Reads a snapshot file from memory or the database, or returns None if it cannot.

        The forecast then has too few earlier states, and its answer warns of that.
        """
        if not (read := self._read.get((name, sha256))):
            try:
                file = self._shared.database.run(lambda c: history.read_file(c, name, sha256))
                read = Snapshots.read(file.content, name, timezone) if file else None
            except (DatabaseAwayError, InputError):
                return None
        return read and self._keep((name, sha256), read)

    def _keep(self, source: tuple[str, str], snapshots: Snapshots) -> Snapshots:
        with self._lock:
            self._read[source] = snapshots
            self._read.move_to_end(source)
            if len(self._read) > MOST_READ_FILES:
                self._read.popitem(last=False)
        return snapshots
