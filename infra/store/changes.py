"""A study's log of changes to its versions, from which the state of every version follows.

Each change is a new object with a unique name, and none is ever rewritten. So writers need no lock
and no conditional write, and cannot undo each other. The name holds the sequence number, the action
and the version. Reading all states therefore takes one listing, and refreshing them takes a listing
of only the newest names.
"""

import getpass
import re
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal

from pydantic import BaseModel, ValidationError

from .layout import study_folder
from .objects import Store, StoreError
from .records import CHANGE_FORMAT, UnusableVersionError, parse_record

ChangeAction = Literal["published", "promoted", "rejected", "rolled-back", "pruned"]

# A reader lists this many of the newest known changes again, because a slow writer's change can
# sort among them. A writer whose change has landed further back than that writes it again.
OVERLAP = 8
# A folder's modification time is relied on only once it is this old. That allows for a file
# system's rounding and a file server's clock error.
MTIME_STEP_SECONDS = 60

_KEY = re.compile(
    r"/changes/(?P<number>\d+)_[0-9a-f]+_(?P<action>[a-z-]+)_"
    r"(?P<version>\d{4}-\d\d-\d\d[\w.-]*)\.json$"
)


class VersionChange(BaseModel):
    """One stored change: who did what to a version, when and why."""

    format_version: int = CHANGE_FORMAT
    study: str
    version: str
    action: ChangeAction
    time: datetime
    user: str
    reasons: list[str]


def new_version_name(operating_day: date) -> str:
    return f"{operating_day}.{secrets.token_hex(4)}"


def day_of(name: str) -> date:
    """The operating day that a version's name, or a day's folder, starts with."""
    return date.fromisoformat(name[:10])


@dataclass(frozen=True)
class VersionStates:
    """The last action on each version, in the order of those actions."""

    states: dict[str, str]

    def serving_order(self, day: date) -> list[str]:
        """Returns the promoted versions that can serve a day: the one in force, then fallbacks.

        Versions of later operating days come first, and within a day the last one promoted.
        """
        newest_first = (v for v in reversed(self.promoted()) if day_of(v) <= day)
        return sorted(newest_first, key=day_of, reverse=True)

    def in_force(self, day: date) -> str | None:
        return next(iter(self.serving_order(day)), None)

    def promoted(self) -> list[str]:
        return [version for version, state in self.states.items() if state == "promoted"]

    def stored(self) -> list[str]:
        return [version for version, state in self.states.items() if state != "pruned"]


class ChangeLog:
    """Reads a study's changes. Keep the object: later reads fetch only what is new."""

    def __init__(self, store: Store, study: str) -> None:
        self._store = store
        self._study = study
        self._folder = study_folder(study, "changes")
        self._known: list[re.Match[str]] = []
        # The folder's modification time when it was last listed.
        self._listed_as_of: float | None = None
        self._states, self._states_of = VersionStates({}), self._known

    def append(self, action: ChangeAction, version: str, reasons: Sequence[str] = ()) -> None:
        change = VersionChange(
            study=self._study,
            version=version,
            action=action,
            time=datetime.now(UTC),
            user=_user(),
            reasons=list(reasons),
        )
        while True:
            entries = self._entries()
            # The change would sort before all others, and so have no effect.
            if not entries and action != "published":
                raise StoreError(
                    f"{self._store.url}: the record of {self._study} has vanished. Check that "
                    "the store is still mounted."
                )
            # The order comes from sequence numbers and not from clocks, so a change follows every
            # change that its writer could see.
            number = int(entries[-1]["number"]) + 1 if entries else 1
            key = f"{self._folder}/{number:08d}_{secrets.token_hex(4)}_{action}_{version}.json"
            self._store.write(key, change.model_dump_json(indent=1).encode())
            self._listed_as_of = None
            if len(self._list(after=key)) < OVERLAP:
                return

    def version_states(self) -> VersionStates:
        """The state of every version. It returns the same object until the record changes."""
        if self._entries() is not self._states_of:
            states: dict[str, str] = {}
            for entry in self._known:
                earlier = states.pop(entry["version"], None)
                states[entry["version"]] = "pruned" if earlier == "pruned" else entry["action"]
            self._states, self._states_of = VersionStates(states), self._known
        return self._states

    def changes(self, version: str | None = None) -> list[VersionChange]:
        """Returns the changes of one version, or of all, oldest first."""
        keys = [entry.string for entry in self._entries() if version in (None, entry["version"])]
        return [_read_change(self._store, key) for key in keys]

    def expired(self, before: date) -> list[str]:
        """Returns the keys of all changes of versions that were pruned before that day.

        They are oldest first. If they are removed in this order, a version stays pruned until its
        last key is gone. The study's newest change is never included, so that no number is used
        twice.
        """
        entries = self._entries()
        last = {entry["version"]: entry for entry in entries}
        versions = {
            version
            for version, entry in last.items()
            if entry["action"] == "pruned"
            and entry is not entries[-1]
            and day_of(version) < before
            and self._written_before(entry.string, before)
        }
        return [entry.string for entry in entries if entry["version"] in versions]

    def _written_before(self, key: str, day: date) -> bool:
        try:
            return _read_change(self._store, key).time.date() < day
        except (UnusableVersionError, FileNotFoundError):
            return False

    def _entries(self) -> list[re.Match[str]]:
        modified = self._store.modified(self._folder)
        if modified is not None and modified == self._listed_as_of:
            return self._known
        head, tail = self._known[:-OVERLAP], [entry.string for entry in self._known[-OVERLAP:]]
        listed = self._list(after=head[-1].string if head else "")
        keys = [entry.string for entry in listed]
        if head and not set(tail) <= set(keys):  # The store was emptied, or restored from a copy.
            self._known = self._list()
        elif keys != tail:
            self._known = head + listed
        settled = modified is not None and time.time() - modified > MTIME_STEP_SECONDS
        self._listed_as_of = modified if settled else None
        return self._known

    def _list(self, after: str = "") -> list[re.Match[str]]:
        keys = self._store.list(self._folder, after)
        return [entry for key in keys if (entry := _KEY.search(key))]


def study_in(store: Store, folder: str) -> str | None:
    """Returns the name of the study in a top-level folder of the store, or None."""
    keys = [key for key in store.list(f"{folder}/changes") if _KEY.search(key)]
    for key in keys:
        try:
            return _read_change(store, key).study
        except (UnusableVersionError, FileNotFoundError):  # The change may just have been pruned.
            continue
    return folder if keys else None


def _read_change(store: Store, key: str) -> VersionChange:
    try:
        return VersionChange.model_validate(parse_record(store.read(key), key, CHANGE_FORMAT))
    except ValidationError as error:
        raise UnusableVersionError(f"{key} is damaged: {error.errors()[0]['msg']}") from error


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"
