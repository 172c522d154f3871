"""Replays the simulated day that is stored with a version, so that the page moves."""

import asyncio
import logging

import pandas as pd
from anyio import to_thread

from ..common.clock import day_spots
from ..common.errors import GridmarginError
from .answer import Assessment
from .assessor import Assessor
from .version import Version
from .wall import Wall

SECONDS_PER_SPOT = 1.0
HEAD_START = 24  # spots, so that the charts are not empty at first sight

log = logging.getLogger(__name__)


def sample_states(version: Version) -> pd.DataFrame:
    times = day_spots(version.manifest.operating_day, version.manifest.timezone)
    return pd.DataFrame(version.monitor.sample_day, times.rename("time"), version.features)


class Demo:
    def __init__(self, assessor: Assessor, study: str | None) -> None:
        self._assessor = assessor
        self._study = assessor.catalog.registry.choose_study(study)
        assessor.catalog.refresh()
        self._states = sample_states(assessor.catalog.newest(self._study))

    async def play(self, wall: Wall) -> None:
        """Round and round the day, until cancelled."""
        spots = HEAD_START
        while True:
            try:
                wall.show(await to_thread.run_sync(self._assess, spots))
            except GridmarginError as error:  # its version may be rolled back meanwhile
                log.warning("The demo cannot go on for now: %s", error)
            spots = spots % len(self._states) + 1
            await asyncio.sleep(SECONDS_PER_SPOT)

    def _assess(self, spots: int) -> list[Assessment]:
        states = self._states.iloc[:spots]
        return self._assessor.assess(states, latest=spots != HEAD_START, study=self._study)
