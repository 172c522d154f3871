"""Replays the simulated day that is stored with a version, so that the page moves."""

import logging
import threading
from collections.abc import Callable

import pandas as pd

from ...common.clock import day_intervals
from ...common.errors import GridmarginError
from ...estimation.measurements.states import StateTable
from ..assessor import Assessor
from ..version import Version

# The demo plays one interval a second. It begins `HEAD_START` intervals into the day, so that the
# charts are not empty at first. The values are judgements.
SECONDS_PER_INTERVAL = 1.0
HEAD_START = 24

log = logging.getLogger(__name__)


def sample_states(version: Version) -> pd.DataFrame:
    times = day_intervals(version.manifest.operating_day, version.manifest.timezone)
    columns, cells = version.sample_day()
    return pd.DataFrame(cells, times.rename("time"), columns)


Take = Callable[[str, StateTable, int], None]  # the study, its states, and the first to answer


class Demo:
    """Plays the day in an endless loop, unless it is paused. Threads may share it."""

    def __init__(self, assessor: Assessor, study: str | None) -> None:
        self._study = assessor.catalog.registry.choose_study(study)
        assessor.catalog.refresh()
        version = assessor.catalog.newest(self._study)
        zone = version.manifest.timezone
        self._states = StateTable.read(sample_states(version), "the sample day", None, zone)
        self._row: int | None = None  # of the state on the page
        self._lock = threading.RLock()
        self.is_paused = False

    def pause(self, is_paused: bool) -> None:
        """Returns once any step that is under way has ended."""
        self.is_paused = is_paused
        with self._lock:
            pass

    def play(self, take: Take) -> None:
        """Goes one interval forward, unless it is paused."""
        with self._lock:
            if not self.is_paused:
                self.step(take, 1)

    def step(self, take: Take, intervals: int) -> None:
        """Moves forward by `intervals`, or backward if that is negative."""
        with self._lock:
            if self._row is None:
                first, self._row = 0, HEAD_START - 1
            else:
                first = self._row = (self._row + intervals) % len(self._states.seconds)
            try:
                take(self._study, self._states.rows(slice(self._row + 1)), first)
            except GridmarginError as error:  # its version may be rolled back meanwhile
                log.warning("The demo cannot go on for now: %s", error)
