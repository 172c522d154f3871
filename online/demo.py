"""Replays the simulated day that is stored with a version, so that the page moves."""

import asyncio
import logging

import pandas as pd
from anyio import to_thread

from ..common.clock import day_intervals
from ..common.errors import GridmarginError
from .answer import Assessment
from .assessor import Assessor
from .dashboard import Dashboard
from .version import Version

SECONDS_PER_INTERVAL = 1.0
HEAD_START = 24  # intervals, so that the charts are not empty at first sight

log = logging.getLogger(__name__)


def sample_states(version: Version) -> pd.DataFrame:
    times = day_intervals(version.manifest.operating_day, version.manifest.timezone)
    return pd.DataFrame(version.monitor.sample_day, times.rename("time"), version.features)


class Demo:
    def __init__(self, assessor: Assessor, study: str | None) -> None:
        self._assessor = assessor
        self._study = assessor.catalog.registry.choose_study(study)
        assessor.catalog.refresh()
        self._states = sample_states(assessor.catalog.newest(self._study))

    async def play(self, dashboard: Dashboard) -> None:
        """Round and round the day, until cancelled."""
        intervals = HEAD_START
        while True:
            try:
                dashboard.show(await to_thread.run_sync(self._assess, intervals))
            except GridmarginError as error:  # its version may be rolled back meanwhile
                log.warning("The demo cannot go on for now: %s", error)
            intervals = intervals % len(self._states) + 1
            await asyncio.sleep(SECONDS_PER_INTERVAL)

    def _assess(self, intervals: int) -> list[Assessment]:
        states = self._states.iloc[:intervals]
        return self._assessor.assess(states, latest=intervals != HEAD_START, study=self._study)
