"""Chooses the version that serves each day, and keeps it in memory so that answers do not wait."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from datetime import date, timedelta

from ..common.clock import today
from ..common.errors import GridmarginError, InputError
from ..grid.model import remedies
from ..infra.store.changes import ChangeLog, VersionStates, day_of, study_in
from ..infra.store.manifest import GRID_FILE, MONITOR_FILE, REMEDIES_FILE
from ..infra.store.objects import Store, StoreError
from ..infra.store.records import UnusableVersionError, parse_record
from ..infra.store.registry import Registry
from ..models.forecaster import load_forecaster
from .answer import Notice
from .grid_file import GridFile
from .grid_version import GridVersion
from .legacy.format1 import Format1Version
from .legacy.monitor import Monitor
from .version import Version

MOST_LOADED = 8  # The most versions that are kept in memory for each study.
# A damaged version is read again after this long, in case it has been repaired.
RETRY_UNUSABLE_SECONDS = 30.0
STORE_DOWN = Notice(
    "store_down",
    "The store cannot be reached: a newer version or a rollback would go unseen. Check "
    "the connection to the store.",
)

log = logging.getLogger(__name__)


class NoModelError(InputError):
    """The store holds no version that could answer for any day."""


@dataclass(frozen=True)
class ChosenVersion:
    """The version that serves a day, or None, with warnings about any that were skipped."""

    version: Version | None
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class Coverage:
    """The usable versions that serve a study today and tomorrow, or failing those its newest."""

    timezone: str
    versions: tuple[str, ...]

    def age_days(self) -> int:
        """The age of the version that serves today. It is negative if all are for later days."""
        ages = self._ages()
        return min((age for age in ages if age >= 0), default=max(ages))

    def newest_age_days(self) -> int:
        return min(self._ages())

    def _ages(self) -> list[int]:
        return [(today(self.timezone) - day_of(version)).days for version in self.versions]


class Catalog:
    """Tracks the versions of one study in a store, or of all. Threads may share it."""

    def __init__(self, store: Store, study: str | None) -> None:
        self.registry = Registry(store)
        self.version_states: dict[str, VersionStates] = {}
        self.store_error: GridmarginError | None = None
        # By study, kept up to date by `following`. It is None for a study with no usable version.
        self.coverage: dict[str, Coverage | None] = {study: None} if study else {}
        self.revision = 0  # It rises whenever the result of `choose` may have changed.
        self._study = study
        self._names: dict[str, str] = {}  # The studies' names, by their folders.
        self._records: dict[str, ChangeLog] = {}
        self._refreshing = threading.Lock()
        self._interval = 1.0 if store.is_local else 5.0
        self._due = 0.0
        self._loaded: OrderedDict[str, Version] = OrderedDict()  # least recently used first
        # By version: when to try it again, and why it could not be loaded.
        self._unusable: dict[str, tuple[float, str]] = {}
        self._choices: dict[tuple[str, date], ChosenVersion] = {}
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        self._followed = False
        self._pinned: str | None = None

    def pinned(self, version: str) -> "Catalog":
        """Returns a catalog in which this version answers for every day, even if not in force."""
        self.refresh_if_due()
        studies = {study: self.version_states[study] for study in self.studies()}
        catalog = copy(self)
        catalog.version_states = {s: each for s, each in studies.items() if version in each.states}
        if not catalog.version_states:
            raise InputError(
                f"{self.registry.store.url} has no version {version}. "
                "`gridmargin models list` shows those that it has."
            )
        catalog._pinned, catalog._choices, catalog._followed = version, {}, True
        return catalog

    def refresh_if_due(self) -> None:
        if not self._followed and time.monotonic() >= self._due:
            self.refresh()

    def refresh(self) -> None:
        """Reads the store's new changes. If that fails, the versions already known stay in use."""
        with self._refreshing:
            before = (self.version_states, self.store_error)
            try:
                self.version_states, self.store_error = self._read_records(), None
            except StoreError as error:
                if self.version_states and not self.store_error:
                    log.warning("%s. The loaded versions stay in use.", error)
                self.store_error = error
            passed_over = any(choice.notices for choice in list(self._choices.values()))
            changed = before != (self.version_states, self.store_error)
            if changed or passed_over or len(self._choices) > MOST_LOADED * len(self._records):
                self._choices = {}
                self.revision += 1
            self._due = time.monotonic() + (30.0 if self.store_error else self._interval)

    def _read_records(self) -> dict[str, VersionStates]:
        store = self.registry.store
        studies = [self._study] if self._study else self._find_studies()
        self._records = {s: self._records.get(s) or ChangeLog(store, s) for s in studies}
        found = {study: record.version_states() for study, record in self._records.items()}
        found = {study: states for study, states in found.items() if states.states}
        # A change log is never emptied, so the store's mount must have been lost.
        if self.version_states and not found:
            raise StoreError(f"{store.url}: the store has vanished. Check that it is still mounted")
        return found

    def _find_studies(self) -> list[str]:
        store = self.registry.store
        names = {f: self._names.get(f) or study_in(store, f) for f in store.folders()}
        self._names = {folder: name for folder, name in names.items() if name}
        return list(self._names.values())

    @contextmanager
    def following(self) -> Iterator[None]:
        """Refreshes in a background thread, and loads versions before they are needed."""
        stop = threading.Event()

        def follow() -> None:
            while not stop.wait(self._interval):
                try:
                    self.poll()
                except Exception:  # The thread must survive, or no later promotion would be seen.
                    log.exception("Following the store failed")

        self.poll()
        self._followed = True
        threading.Thread(target=follow, name="catalog", daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._followed = False

    def studies(self, study: str | None = None) -> list[str]:
        """The named study, or all of them. If there is none, the error says what to do."""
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
        """The version of the latest day, which gives the study's time zone and measurements."""
        choice = self.choose(study, date.max)
        if choice.version is None:
            why = "".join(f" {notice.text}" for notice in choice.notices)
            raise NoModelError(
                f"{study} has no usable version in force: see `gridmargin models list`.{why}"
            )
        return choice.version

    def newest_if_any(self, study: str) -> Version | None:
        return self.choose(study, date.max).version

    def choose(self, study: str, day: date) -> ChosenVersion:
        """The version in force on a day or, if that cannot be loaded, the next in line."""
        choices = self._choices
        if (study, day) not in choices:
            choices[study, day] = self._choose(study, day)
        return choices[study, day]

    def loaded(self, name: str | None) -> Version | None:
        return self._loaded.get(name or "")

    def _choose(self, study: str, day: date) -> ChosenVersion:
        notices = [STORE_DOWN] if self.store_error else []
        in_force = self.version_states.get(study, VersionStates({})).serving_order(day)
        for name in [self._pinned] if self._pinned else in_force:
            try:
                return ChosenVersion(self._load(study, name), tuple(notices))
            except UnusableVersionError as error:
                notices.append(
                    Notice(
                        "unusable_version",
                        f"{error}. It is passed over. Retrain its day to replace it.",
                    )
                )
            except StoreError as error:
                self.store_error = error
                notices += [STORE_DOWN] if STORE_DOWN not in notices else []
        return ChosenVersion(None, tuple(notices))

    def _load(self, study: str, name: str) -> Version:
        if version := self._recall(name):
            return version
        # The lock stops every waiting request from loading the same new version.
        with self._reading:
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
            return load_version(self.registry, study, name)
        except UnusableVersionError as error:
            self._unusable[name] = (time.monotonic() + RETRY_UNUSABLE_SECONDS, str(error))
            raise

    def poll(self) -> None:
        """Refreshes, and loads today's and tomorrow's versions, so that none is read at
        midnight."""
        self.refresh()
        studies = [self._study] if self._study else self.version_states
        self.coverage = {study: self._cover(study) for study in studies}

    def _cover(self, study: str) -> Coverage | None:
        newest = self.newest_if_any(study)
        if newest is None:
            return None
        zone = newest.manifest.timezone
        chosen = (self.choose(study, today(zone) + timedelta(days=n)).version for n in (0, 1))
        versions = [version for version in chosen if version] or [newest]
        return Coverage(zone, tuple(version.manifest.version for version in versions))


def load_version(registry: Registry, study: str, name: str) -> Version:
    """Loads the version `name` of a study, with its models and its grid.

    Raises:
        UnusableVersionError: It is damaged, or is from a newer release.
    """
    manifest, files = registry.load(study, name)
    version: Version
    try:
        forecasters = {
            name: load_forecaster(entry.description, files[entry.weights])
            for name, entry in manifest.submodels.items()
        }
        if GRID_FILE in files:
            version = GridVersion(manifest, forecasters, GridFile.from_bytes(files[GRID_FILE]))
            if stored := files.get(REMEDIES_FILE):
                record = parse_record(stored, REMEDIES_FILE, remedies.FORMAT_VERSION)
                version.remedies = remedies.RemedyTable.from_record(record)
        else:
            monitor = Monitor.from_bytes(files.get(MONITOR_FILE, b""))
            version = Format1Version(manifest, forecasters, monitor)
    except GridmarginError as error:
        # PyTorch's further lines list every tensor.
        cause = str(error).partition("\n")[0].rstrip(":")
        raise UnusableVersionError(f"Version {manifest.version}: {cause}") from error
    for model in forecasters.values():
        if model.features != version.features if model.lags else not version.has_grid:
            raise UnusableVersionError(
                f"Version {manifest.version}: its parts read different measurements"
            )
    return version
