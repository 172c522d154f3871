"""Which version serves a day, kept in memory so that answers do not wait on the store."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, timedelta

from ..common.clock import today
from ..common.errors import GridmarginError, InputError
from ..infra.store.changes import VersionStates
from ..infra.store.objects import Store, StoreError
from ..infra.store.records import UnusableVersionError
from ..infra.store.registry import Registry
from .answer import Notice
from .version import Version

MOST_LOADED = 8  # for each study
RETRY_UNUSABLE_SECONDS = 30.0
STORE_DOWN = Notice(
    "store_down", "The store cannot be reached: a newer version or a rollback would go unseen."
)

log = logging.getLogger(__name__)


class NoModelError(InputError):
    """The store holds no version that could answer for any day."""


@dataclass(frozen=True)
class Choice:
    version: Version | None
    notices: tuple[Notice, ...]


class Catalog:
    """Follows one study of a store, or all of them. Safe to share between threads."""

    def __init__(self, store: Store, study: str | None) -> None:
        self.registry = Registry(store)
        self.version_states: dict[str, VersionStates] = {}
        self.store_error: GridmarginError | None = None
        self._study = study
        self._interval = 1.0 if store.is_local else 5.0
        self._due = 0.0
        self._loaded: OrderedDict[str, Version] = OrderedDict()  # least recently used first
        self._unusable: dict[str, tuple[float, str]] = {}  # when to try again, and the reason
        self._choices: dict[tuple[str, date], Choice] = {}
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        self._followed = False

    def refresh_if_due(self) -> None:
        if not self._followed and time.monotonic() >= self._due:
            self.refresh()

    def refresh(self) -> None:
        """Reads the record again. If that fails, what is known stays in use."""
        try:
            studies = [self._study] if self._study else self.registry.studies()
            version_states = {
                s: found for s in studies if (found := self.registry.version_states(s)).states
            }
            if self.version_states and not version_states:  # a record never shrinks: a lost mount
                raise StoreError(f"{self.registry.store.url}: the store has vanished")
        except StoreError as error:
            if self.version_states and not self.store_error:
                log.warning("%s. The loaded versions stay in use.", error)
            self.store_error = error
        else:
            self.version_states, self.store_error = version_states, None
        self._choices = {}
        self._due = time.monotonic() + (30.0 if self.store_error else self._interval)

    @contextmanager
    def following(self) -> Iterator[None]:
        """Refreshes in the background, and loads versions before they are asked for."""
        stop = threading.Event()

        def follow() -> None:
            while not stop.wait(self._interval):
                try:
                    self._look_ahead()
                except Exception:  # were the thread to end, no promotion would be seen again
                    log.exception("Following the store failed")

        self._look_ahead()
        self._followed = True
        threading.Thread(target=follow, name="catalog", daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._followed = False

    def studies(self, study: str | None = None) -> list[str]:
        """The one named, or all; an error says what to do if there is none."""
        version_states = self.version_states
        if not version_states and self.store_error:
            raise StoreError(str(self.store_error))
        if not version_states:
            try:
                return [self.registry.choose_study(self._study)]
            except InputError as error:
                raise NoModelError(str(error)) from None
        if study and study not in version_states:
            raise InputError(f"There is no study {study} here, only {', '.join(version_states)}.")
        return [study] if study else list(version_states)

    def newest(self, study: str) -> Version:
        """The version of the latest day, which stands for the study's zone and measurements."""
        choice = self.choose(study, date.max)
        if choice.version is None:
            why = "".join(f" {notice.text}" for notice in choice.notices)
            raise NoModelError(
                f"{study} has no usable version in force: see `gridmargin models list`.{why}"
            )
        return choice.version

    def choose(self, study: str, day: date) -> Choice:
        """The version in force on a day or, if that cannot be loaded, the next in line."""
        choices = self._choices
        if (study, day) not in choices:
            choices[study, day] = self._choose(study, day)
        return choices[study, day]

    def loaded(self, name: str | None) -> Version | None:
        return self._loaded.get(name or "")

    def _choose(self, study: str, day: date) -> Choice:
        notices = [STORE_DOWN] if self.store_error else []
        for name in self.version_states.get(study, VersionStates({})).serving_order(day):
            try:
                return Choice(self._load(study, name), tuple(notices))
            except UnusableVersionError as error:
                notices.append(Notice("unusable_version", f"{error}. It is passed over."))
            except StoreError as error:
                self.store_error = error
                notices += [STORE_DOWN] if STORE_DOWN not in notices else []
        return Choice(None, tuple(notices))

    def _load(self, study: str, name: str) -> Version:
        if version := self._recall(name):
            return version
        with self._reading:  # or at a switch each waiting request would load its own copy
            version = self._recall(name) or self._read(study, name)
            with self._lock:
                self._loaded[name] = version
                if len(self._loaded) > MOST_LOADED * len(self.version_states):
                    self._loaded.popitem(last=False)
        return version

    def _recall(self, name: str) -> Version | None:
        with self._lock:
            if name in self._loaded:
                self._loaded.move_to_end(name)
            return self._loaded.get(name)

    def _read(self, study: str, name: str) -> Version:
        if self.store_error:
            raise StoreError(str(self.store_error))
        retry_at, reason = self._unusable.get(name, (0.0, ""))
        if time.monotonic() < retry_at:
            raise UnusableVersionError(reason)
        try:
            return Version.load(self.registry, study, name)
        except UnusableVersionError as error:
            self._unusable[name] = (time.monotonic() + RETRY_UNUSABLE_SECONDS, str(error))
            raise

    def _look_ahead(self) -> None:
        """With tomorrow's version in memory, midnight needs no store."""
        self.refresh()
        for study in self.version_states:
            with suppress(NoModelError):
                now = today(self.newest(study).manifest.timezone)
                self.choose(study, now)
                self.choose(study, now + timedelta(days=1))
