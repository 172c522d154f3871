"""Replays the simulated day that is stored with a version, so that the page moves."""

import logging
from collections.abc import Callable

import pandas as pd

from ...common.clock import day_intervals
from ...common.errors import GridmarginError
from ...estimation.measurements.states import StateTable
from ..assessor import Assessor
from ..version import Version

SECONDS_PER_INTERVAL = 1.0
HEAD_START = 24  # intervals, so that the charts are not empty at first sight

log = logging.getLogger(__name__)


def sample_states(version: Version) -> pd.DataFrame:
    times = day_intervals(version.manifest.operating_day, version.manifest.timezone)
    columns, cells = version.sample_day()
    return pd.DataFrame(cells, times.rename("time"), columns)


class Demo:
    """Goes round and round the day."""

    def __init__(self, assessor: Assessor, study: str | None) -> None:
        self._study = assessor.catalog.registry.choose_study(study)
        assessor.catalog.refresh()
        version = assessor.catalog.newest(self._study)
        zone, self._intervals = version.manifest.timezone, HEAD_START
        self._states = StateTable.read(sample_states(version), "the sample day", None, zone)

    def step(self, take: Callable[[str, StateTable, int], None]) -> None:
        """Gives `take` the study, the states so far, and the first of them that is to be shown."""
        count = self._intervals
        try:
            take(self._study, self._states.rows(slice(count)), (count != HEAD_START) * (count - 1))
        except GridmarginError as error:  # its version may be rolled back meanwhile
            log.warning("The demo cannot go on for now: %s", error)
        self._intervals = count % len(self._states.seconds) + 1
