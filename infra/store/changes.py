"""A study's record of changes, from which the state of every version follows.

Each change is a new object under a name that nobody else can pick, and none is ever rewritten.
So writers need no lock and no conditional write, and cannot undo each other. The name holds all
that decides the state, which therefore costs one listing.
"""

import getpass
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal

from pydantic import BaseModel, ValidationError

from .layout import study_folder
from .objects import Store
from .records import CHANGE_FORMAT, UnusableVersionError, parse_record

Action = Literal["published", "promoted", "rejected", "rolled-back", "pruned"]

_KEY = re.compile(
    r"/changes/(?P<number>\d+)_[0-9a-f]+_(?P<action>[a-z-]+)_"
    r"(?P<version>\d{4}-\d\d-\d\d[\w.-]*)\.json$"
)


class Change(BaseModel):
    format_version: int = CHANGE_FORMAT
    study: str
    version: str
    action: Action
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
        """The promoted versions that can serve a day: the one in force, then its fallbacks."""
        newest_first = (v for v in reversed(self.promoted()) if day_of(v) <= day)
        return sorted(newest_first, key=day_of, reverse=True)

    def in_force(self, day: date) -> str | None:
        return next(iter(self.serving_order(day)), None)

    def promoted(self) -> list[str]:
        return [version for version, state in self.states.items() if state == "promoted"]

    def stored(self) -> list[str]:
        return [version for version, state in self.states.items() if state != "pruned"]


class ChangeLog:
    def __init__(self, store: Store, study: str) -> None:
        self._store = store
        self._study = study
        self._folder = study_folder(study, "changes")

    def append(self, action: Action, version: str, reasons: Sequence[str] = ()) -> None:
        # Numbers, not clocks, give the order: a change follows all that its writer could see.
        number = max((int(entry["number"]) for entry in self._entries()), default=0) + 1
        change = Change(
            study=self._study,
            version=version,
            action=action,
            time=datetime.now(UTC),
            user=_user(),
            reasons=list(reasons),
        )
        key = f"{self._folder}/{number:08d}_{secrets.token_hex(4)}_{action}_{version}.json"
        self._store.write(key, change.model_dump_json(indent=1).encode())

    def version_states(self) -> VersionStates:
        states: dict[str, str] = {}
        for entry in self._entries():
            earlier = states.pop(entry["version"], None)
            states[entry["version"]] = "pruned" if earlier == "pruned" else entry["action"]
        return VersionStates(states)

    def changes(self, version: str | None = None) -> list[Change]:
        """Oldest first."""
        keys = [entry.string for entry in self._entries() if version in (None, entry["version"])]
        return [_read_change(self._store, key) for key in keys]

    def _entries(self) -> list[re.Match[str]]:
        return [entry for key in self._store.list(self._folder) if (entry := _KEY.search(key))]


def study_in(store: Store, folder: str) -> str | None:
    """The name of the study whose record is in a top-level folder of the store, if any is."""
    keys = [key for key in store.list(f"{folder}/changes") if _KEY.search(key)]
    for key in keys:
        try:
            return _read_change(store, key).study
        except UnusableVersionError:
            continue
    return folder if keys else None


def _read_change(store: Store, key: str) -> Change:
    try:
        return Change.model_validate(parse_record(store.read(key), key, CHANGE_FORMAT))
    except ValidationError as error:
        raise UnusableVersionError(f"{key} is damaged: {error.errors()[0]['msg']}") from error


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"
