"""Values by study and key, which all replicas of the service share and which survive a restart.

A change is a function from the old values to the new ones. It runs in a transaction that locks the
study. While the database is unavailable, it runs on this replica's copy, and is run again on the
database later.

Every change raises the study's revision. So if a transaction finds the revision that this replica
left, no other replica has changed anything, and the cached values need not be checked one by one.
"""

import math
import threading
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, case, select, update

from . import tables
from .database import Database, DatabaseAwayError

MOST_CACHED = 200  # The number of values cached for each study. An answer reads about 45.
CHANGE_BYTES = 2**12  # Roughly the memory that a waiting change takes, apart from its data.
# Give this as `max_age` to read the values as of this replica's last transaction, however old that
# is. It is meant for a caller that has just made a change, which brought the cache up to date.
SINCE_OWN_CHANGE = math.inf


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


_STUDY = tables.studies.c.study == bindparam("name")
_READ_REVISION = select(tables.studies.c.revision).where(_STUDY)
_ADVANCE_REVISION = update(tables.studies).where(
    _STUDY, tables.studies.c.revision == bindparam("known")
)
_READ_KEYS = select(tables.state.c.key, tables.state.c.revision).where(
    tables.state.c.study == bindparam("name"), tables.state.c.key.in_(bindparam("keys"))
)
_READ_CONTENTS = _READ_KEYS.add_columns(tables.state.c.content)


class _Loaded(NamedTuple):
    """What one transaction read or wrote."""

    revision: int  # the study's, at the end of the transaction
    was_changed: bool  # true if the study has had a change that this replica's cache lacks
    values: dict[Key, tuple[int, Any]]  # each with the revision that wrote it


@dataclass
class _Cache:
    """This replica's copy of one study's values.

    Attributes:
        revision: The study's revision after this replica's last transaction.
        ended: When that transaction ended, on the monotonic clock.
        stored: Each value as it was last read, with the revision that wrote it.
        unchecked: The keys in `stored` that another replica may have changed before `revision`.
        unwritten: What has been changed since the database became unavailable.
    """

    revision: int = 0
    ended: float = -math.inf
    stored: OrderedDict[Key, tuple[int, Any]] = field(default_factory=OrderedDict)
    unchecked: set[Key] = field(default_factory=set)
    unwritten: OrderedDict[Key, Any] = field(default_factory=OrderedDict)

    def unknown(self, keys: Sequence[Key]) -> list[Key]:
        """Returns the keys whose values are not cached, or may be out of date."""
        return [key for key in keys if key not in self.stored or key in self.unchecked]

    def load(
        self, connection: Connection, study: str, keys: Sequence[Key], was_changed: bool
    ) -> dict[Key, tuple[int, Any]]:
        """Fetches only the values that have changed since they were last read."""
        found = {key: self.stored.get(key, (0, key.default)) for key in keys}
        if not (unknown := keys if was_changed else self.unknown(keys)):
            return found
        names = {"name": study, "keys": [key.name for key in unknown]}
        revisions = {row.key: row.revision for row in connection.execute(_READ_KEYS, names)}
        found |= {key: (0, key.default) for key in unknown if key.name not in revisions}
        if stale := {k.name: k for k in unknown if revisions.get(k.name, 0) != found[k][0]}:
            rows = connection.execute(_READ_CONTENTS, {"name": study, "keys": list(stale)})
            for name, revision, content in rows:
                found[stale[name]] = revision, stale[name].decode(content)
        return found

    def remember(self, loaded: _Loaded) -> Values:
        if loaded.was_changed:
            self.unchecked = set(self.stored)
        self.unchecked.difference_update(loaded.values)
        self.unwritten.clear()
        _keep(self.stored, loaded.values)
        self.revision, self.ended = loaded.revision, time.monotonic()
        return {key: value for key, (_, value) in loaded.values.items()}

    def local(self, keys: Sequence[Key]) -> Values:
        stored, unwritten = self.stored, self.unwritten
        return {key: unwritten.get(key, stored.get(key, (0, key.default))[1]) for key in keys}


class SharedState:
    """Reads and changes the shared values, and caches them. Threads may share it."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._lock = threading.Lock()
        self._revision = 0
        self._caches: dict[str, _Cache] = defaultdict(_Cache)  # by study

    def has_seen(self, study: str, key: Key) -> bool:
        """False if the database may hold a value for this key that has never been read."""
        return self.database.is_new or key in self._caches[study].stored

    def read(self, study: str, keys: Sequence[Key], max_age: float = 0.0) -> Values:
        """Reads some of a study's values.

        Args:
            study, keys: The values to read.
            max_age: If this replica's last transaction on the study ended less than this many
                seconds ago, the values may be those that the database held then.
        """

        def load(connection: Connection) -> _Loaded:
            revision = connection.scalar(_READ_REVISION, {"name": study}) or 0
            was_changed = revision != cached.revision
            return _Loaded(revision, was_changed, cached.load(connection, study, keys, was_changed))

        with self._lock:
            cached = self._caches[study]
            is_recent = time.monotonic() - cached.ended < max_age and not self.database.error
            if is_recent and not (cached.unwritten or cached.unknown(keys)):
                return {key: cached.stored[key][1] for key in keys}
            try:
                return cached.remember(self.database.run(load))
            except DatabaseAwayError:
                _keep(cached.unwritten, values := cached.local(keys))
                return values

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

        def write(connection: Connection) -> _Loaded:
            revision, was_changed = _lock_study(connection, study, cached.revision, clock)
            stored = cached.load(connection, study, keys, was_changed)
            before = {key: value for key, (_, value) in stored.items()}
            changed = change(before)
            common = {"study": study, "revision": revision, "written": time.time()}
            rows = [common | {"key": k.name, "content": k.encode(v)} for k, v in changed.items()]
            tables.upsert(connection, tables.state, rows)
            if also:
                also(connection, revision, before, before | changed)
            stored |= {key: (revision, value) for key, value in changed.items()}
            return _Loaded(revision, was_changed, stored)

        with self._lock:
            cached = self._caches[study]
            try:
                values = cached.remember(self.database.run(write, size + CHANGE_BYTES))
                self._revision = cached.revision
            except DatabaseAwayError:
                values = cached.local(keys)
                values |= change(values)
                _keep(cached.unwritten, values)
                self._revision = max(self._revision + 1, clock)
            return values, self._revision


def _keep(kept: OrderedDict[Key, Any], values: dict[Key, Any]) -> None:
    """Adds values to a cache, and drops those that were used least recently."""
    for key, value in values.items():
        kept[key] = value
        kept.move_to_end(key)
    excess = len(kept) - max(MOST_CACHED, len(values))
    for key in list(islice((key for key in kept if not key.stays_cached), max(excess, 0))):
        del kept[key]


def _lock_study(connection: Connection, study: str, known: int, clock: int) -> tuple[int, bool]:
    """Locks the study's row. Returns its next revision, and whether it has changed since `known`.

    Revisions follow the clock, in microseconds. So those that replicas assigned locally while the
    database was unavailable are in order too.
    """
    following = max(known + 1, clock)
    advance = {"name": study, "known": known, "revision": following}
    if connection.execute(_ADVANCE_REVISION, advance).rowcount:
        return following, False
    statement = _next_revision(connection.dialect.name)
    return int(connection.scalar(statement, {"study": study, "revision": clock})), True


@cache
def _next_revision(dialect: str) -> Any:
    insert, revision = tables.insert_into(dialect, tables.studies), tables.studies.c.revision
    clock = insert.excluded.revision
    following = {"revision": case((revision < clock, clock), else_=revision + 1)}
    return insert.on_conflict_do_update(index_elements=["study"], set_=following).returning(
        revision
    )
