"""Replays the simulated day that is stored with a version, so that the page moves."""

import asyncio
import logging
from functools import partial

import pandas as pd
from anyio import to_thread

from ...common.clock import day_intervals
from ...common.errors import GridmarginError
from ..answer import Advice, Assessment
from ..assessor import Assessor
from ..version import Version
from .dashboard import Dashboard

SECONDS_PER_INTERVAL = 1.0
HEAD_START = 24  # intervals, so that the charts are not empty at first sight

log = logging.getLogger(__name__)


def sample_states(version: Version) -> pd.DataFrame:
    times = day_intervals(version.manifest.operating_day, version.manifest.timezone)
    columns, cells = version.sample_day()
    return pd.DataFrame(cells, times.rename("time"), columns)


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
                states = self._states.iloc[:intervals]
                told = await to_thread.run_sync(self._assess, states)
                dashboard.show(told, partial(self._advise, states))
            except GridmarginError as error:  # its version may be rolled back meanwhile
                log.warning("The demo cannot go on for now: %s", error)
            intervals = intervals % len(self._states) + 1
            await asyncio.sleep(SECONDS_PER_INTERVAL)

    def _assess(self, states: pd.DataFrame) -> list[Assessment]:
        return self._assessor.assess(states, latest=len(states) != HEAD_START, study=self._study)

    def _advise(self, states: pd.DataFrame, target: float) -> Advice:
        return self._assessor.advise(states, target=target, study=self._study)
