"""Takes the snapshots and tables that an EMS drops into a folder."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ...common.errors import GridmarginError, InputError
from ...estimation.measurements.states import read_state_file
from ...grid.formats import files
from ...grid.formats.cases import TABLE_SUFFIXES, holds_cases
from ...infra.store.objects import StoreError
from ...tables import Sources, TableSettings
from ..catalog import NoModelError
from ..record.shared_state import Key, SharedState
from ..recorded_inputs import SnapshotFile
from .live import LiveAnswers
from .turns import LIVE, RequestTurns

# The folder is listed at this interval, because a network share does not announce new files. This
# time and the three below are judgements.
SCAN_SECONDS = 0.5
# A file is read once it has been unchanged for this long.
STILL_SECONDS = 1.0
# A file that could not be read may be incomplete, so it is tried again after this long.
WRITING_SECONDS = 30.0
# Files that are older than this when the service starts are ignored.
OLDEST_SECONDS = 6 * 3600
SUFFIXES = (*files.NETWORK_SUFFIXES, *files.SHARED_SUFFIXES, *TABLE_SUFFIXES)
LINE_BY_LINE = ("csv", "tsv")

log = logging.getLogger(__name__)


@dataclass
class ListedFile:
    """A file as it was last listed."""

    size: int
    changed_ns: int  # renaming or copying a file sets this, even where its own date is kept
    since: float  # when it was first seen with this size and change time
    is_done: bool = False
    is_tried: bool = False
    answered_until: float = 0.0  # so that a table which grows has only its new rows answered


class WatchedFolder:
    """Reads each file once, and again if it changes. It never changes the folder.

    Attributes:
        error: Why the folder cannot be listed, or None while it can.
    """

    def __init__(
        self,
        folder: Path,
        settings: TableSettings | None,
        live: LiveAnswers,
        shared: SharedState,
        turns: RequestTurns,
    ) -> None:
        self._folder, self._settings = folder, settings
        self._live, self._shared, self._turns = live, shared, turns
        # All files that were last changed up to this time have been dealt with.
        self._key = Key(f"folder/{folder.absolute()}", 0, lambda ns: str(ns).encode(), int)
        self._done_until: int | None = None
        self._seen: dict[str, ListedFile] = {}
        self.error: str | None = None

    def take_new_files(self, stop: threading.Event) -> None:
        if self._done_until is None:
            oldest = time.time_ns() - OLDEST_SECONDS * 10**9
            self._done_until = max(self._shared.read("", [self._key])[self._key], oldest)
            self._seen = dict(self._listed())
            for seen in self._seen.values():
                seen.is_done = seen.changed_ns <= self._done_until
        self._seen = dict(self._listed())
        # Files that were copied in together go by their names, which usually hold their times.
        for name, seen in sorted(self._seen.items()):
            still = time.monotonic() - seen.since
            wait = WRITING_SECONDS if seen.is_tried else STILL_SECONDS
            if not (seen.is_done or still < wait or stop.is_set()):
                seen.is_done = self._take(name, seen)
                seen.is_tried = True
        self._note_progress()

    def _listed(self) -> Iterator[tuple[str, ListedFile]]:
        try:
            with os.scandir(self._folder) as entries:
                found = [e for e in entries if files.suffix_of(e.name) in SUFFIXES and e.is_file()]
        except OSError as error:
            if not self.error:
                log.warning("%s cannot be listed: %s", self._folder, error.strerror)
            self.error = f"The watched folder cannot be listed: {error.strerror}"
            yield from self._seen.items()
            return
        self.error = None
        for entry in (each for each in found if not each.name.startswith((".", "~"))):
            try:
                status = entry.stat()
            except OSError:  # it was moved away meanwhile
                continue
            seen, new = self._seen.get(entry.name), (status.st_size, status.st_ctime_ns)
            is_same = seen and (seen.size, seen.changed_ns) == new
            until = seen.answered_until if seen else 0.0
            yield (
                entry.name,
                seen
                if seen and is_same
                else ListedFile(*new, time.monotonic(), answered_until=until),
            )

    def _take(self, name: str, seen: ListedFile) -> bool:
        """False if the file is to be tried again, since its writer may not have finished."""
        path, is_final = str(self._folder / name), seen.is_tried
        try:
            with self._turns.taken(LIVE):
                if holds_cases(path, name):
                    content = Sources().read(path, files.MOST_NETWORK_BYTES)
                    self._live.take_snapshots(SnapshotFile(name, content), None, False)
                    return True
                content = read_state_file(path)
                if name.lower().endswith(LINE_BY_LINE) and not content.endswith((b"\n", b"\r")):
                    raise InputError(
                        f"{name}: its last line has no line break, so it may be cut short"
                    )
                until = seen.answered_until
                for told in self._live.take_values(
                    content, None, self._settings, False, name, until
                ):
                    seen.answered_until = datetime.fromisoformat(told["time"]).timestamp()
        except (NoModelError, StoreError):
            return False
        except GridmarginError as error:
            if is_final:
                log.warning("A file in the watched folder is refused. %s", error)
                self._live.refuse(None, str(error))
            return is_final
        return True

    def _note_progress(self) -> None:
        """Stores how far the files have been handled, so that a restart skips and repeats none."""
        waiting = [seen.changed_ns - 1 for seen in self._seen.values() if not seen.is_done]
        done = max((seen.changed_ns for seen in self._seen.values() if seen.is_done), default=0)
        if (until := min([done, *waiting])) > (self._done_until or 0):
            self._done_until = until
            self._shared.change("", [self._key], lambda _: {self._key: until})
