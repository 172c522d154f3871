"""Values by study and key, which all replicas of the service share and which survive a restart.

A change is a function from the old values to the new ones. It runs in a transaction that locks the
study. While the database is unavailable, it runs on this replica's copy, and is run again on the
database later.
"""

import threading
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, case, select

from . import tables
from .database import Database, DatabaseAwayError

MOST_CACHED = 200  # The number of values cached for each study. An answer reads about 45.
CHANGE_BYTES = 2**12  # Roughly the memory that a waiting change takes, apart from its data.


@dataclass(frozen=True)
class Key:
    """A value's name, its default until it is first written, and how it is stored."""

    name: str
    default: Any
    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Any]
    stays_cached: bool = True

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.name == other.name


Values = dict[Key, Any]  # The values are never changed in place.


class SharedState:
    """Reads and changes the shared values, and caches them. Threads may share it."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._lock = threading.Lock()
        self._revision = 0
        # Both are by study. `_stored` holds (revision, value) as last read, and `_unwritten` what
        # has been changed since the database became unavailable.
        self._stored: dict[str, OrderedDict[Key, tuple[int, Any]]] = defaultdict(OrderedDict)
        self._unwritten: dict[str, OrderedDict[Key, Any]] = defaultdict(OrderedDict)

    def has_seen(self, study: str, key: Key) -> bool:
        """False if the database may hold a value for this key that has never been read."""
        return self.database.is_new or key in self._stored[study]

    def read(self, study: str, keys: Sequence[Key]) -> Values:
        with self._lock:
            try:
                stored = self.database.run(lambda connection: self._load(connection, study, keys))
            except DatabaseAwayError:
                _keep(self._unwritten[study], values := self._local(study, keys))
                return values
            return self._remember(study, stored)

    def change(
        self,
        study: str,
        keys: Sequence[Key],
        change: Callable[[Values], Values],
        also: Callable[[Connection, int, Values, Values], None] | None = None,
        size: int = 0,
    ) -> tuple[Values, int]:
        """Changes some of a study's values atomically.

        Args:
            study, keys: The values to read.
            change: Given those values, returns the ones to change. It may be called more than once.
            also: Makes further writes in the same transaction. It gets the connection, the
                revision, and the values before and after.
            size: About how many bytes the two functions keep in memory.

        Returns:
            The values afterwards, and the revision. Revisions increase across all replicas.
        """
        clock = time.time_ns() // 1000

        def write(connection: Connection) -> tuple[dict[Key, tuple[int, Any]], int]:
            revision = _lock_study(connection, study, clock)
            stored = self._load(connection, study, keys)
            before = {key: value for key, (_, value) in stored.items()}
            changed = change(before)
            common = {"study": study, "revision": revision, "written": time.time()}
            rows = [common | {"key": k.name, "content": k.encode(v)} for k, v in changed.items()]
            tables.upsert(connection, tables.state, rows)
            if also:
                also(connection, revision, before, before | changed)
            return stored | {key: (revision, value) for key, value in changed.items()}, revision

        with self._lock:
            try:
                stored, self._revision = self.database.run(write, size + CHANGE_BYTES)
                return self._remember(study, stored), self._revision
            except DatabaseAwayError:
                values = self._local(study, keys)
                values |= change(values)
                _keep(self._unwritten[study], values)
                self._revision = max(self._revision + 1, clock)
                return values, self._revision

    def _load(
        self, connection: Connection, study: str, keys: Sequence[Key]
    ) -> dict[Key, tuple[int, Any]]:
        """Fetches only the values that have changed since they were last read."""
        state, cached = tables.state.c, self._stored[study]

        def fetch(names: list[str], *columns: Any) -> Any:
            wanted = (state.study == study) & state.key.in_(names)
            return connection.execute(select(state.key, state.revision, *columns).where(wanted))

        revisions = dict(fetch([key.name for key in keys]).all())
        found = {key: cached.get(key, (0, key.default)) for key in keys}
        found |= {key: (0, key.default) for key in keys if key.name not in revisions}
        if stale := {k.name: k for k in keys if revisions.get(k.name, 0) != found[k][0]}:
            for name, revision, content in fetch(list(stale), state.content):
                found[stale[name]] = revision, stale[name].decode(content)
        return found

    def _remember(self, study: str, stored: dict[Key, tuple[int, Any]]) -> Values:
        self._unwritten.pop(study, None)
        _keep(self._stored[study], stored)
        return {key: value for key, (_, value) in stored.items()}

    def _local(self, study: str, keys: Sequence[Key]) -> Values:
        stored, unwritten = self._stored[study], self._unwritten[study]
        return {key: unwritten.get(key, stored.get(key, (0, key.default))[1]) for key in keys}


def _keep(cache: OrderedDict[Key, Any], values: dict[Key, Any]) -> None:
    """Adds values to a cache, and drops those that were used least recently."""
    for key, value in values.items():
        cache[key] = value
        cache.move_to_end(key)
    excess = len(cache) - max(MOST_CACHED, len(values))
    for key in [key for key in cache if not key.stays_cached][:excess] if excess > 0 else ():
        del cache[key]


def _lock_study(connection: Connection, study: str, clock: int) -> int:
    """Locks the study's row, and returns its next revision.

    Revisions follow the clock, in microseconds. So those that replicas assigned locally while the
    database was unavailable are in order too.
    """
    revision = tables.studies.c.revision
    statement = (
        tables.insert_into(connection, tables.studies)
        .values(study=study, revision=clock)
        .on_conflict_do_update(
            index_elements=["study"],
            set_={"revision": case((revision < clock, clock), else_=revision + 1)},
        )
        .returning(revision)
    )
    return int(connection.execute(statement).scalar_one())
