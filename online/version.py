"""A published version, ready to forecast."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property, lru_cache, partial
from zoneinfo import ZoneInfo

import numpy as np

from ..common.clock import STEP_SECONDS, day_intervals, lead_of
from ..common.errors import GridmarginError
from ..common.model_inputs import WINDOW
from ..estimation.measurements.tags import TagList
from ..grid.day_model import DayModel
from ..infra.store.manifest import GRID_FILE, MONITOR_FILE, Manifest
from ..infra.store.records import UnusableVersionError
from ..infra.store.registry import Registry
from ..models.forecaster import Forecaster, load_forecaster
from .frozen import HELD_STEPS
from .grid_file import GridFile
from .legacy.monitor import Monitor
from .screening import MeterScreen
from .windows import TOLERANCE_SECONDS

EARLY_SECONDS = 60  # a scan stamped 10:14:58 is the state of 10:15


@dataclass
class Version:
    manifest: Manifest
    forecasters: dict[str, Forecaster]  # by sub-model
    grid: GridFile | None  # a version of format 1 has a monitor in its place
    monitor: Monitor | None
    _joined: tuple[str, DayModel | None] = ("", None)

    @classmethod
    def load(cls, registry: Registry, study: str, name: str) -> "Version":
        """Raises UnusableVersionError if it is damaged, or from a newer release."""
        manifest, files = registry.load(study, name)
        try:
            forecasters = {
                name: load_forecaster(entry.description, files[entry.weights])
                for name, entry in manifest.submodels.items()
            }
            if GRID_FILE in files:
                version = cls(manifest, forecasters, GridFile.from_bytes(files[GRID_FILE]), None)
            else:
                monitor = Monitor.from_bytes(files.get(MONITOR_FILE, b""))
                version = cls(manifest, forecasters, None, monitor)
        except GridmarginError as error:
            cause = str(error).partition("\n")[0].rstrip(":")  # PyTorch goes on to list each tensor
            raise UnusableVersionError(f"Version {manifest.version}: {cause}") from error
        for model in forecasters.values():
            if model.features != version.features if model.lags else not version.grid:
                raise UnusableVersionError(
                    f"Version {manifest.version}: its parts read different measurements"
                )
        return version

    @cached_property
    def features(self) -> list[str]:
        """The measurements that it was trained with."""
        if self.grid:
            return self.grid.model.simulator.features
        assert self.monitor is not None
        return self.monitor.features

    @cached_property
    def leads(self) -> list[int]:
        return [lead_of(minutes) for minutes in self.manifest.horizons]

    @property
    def history_seconds(self) -> float:
        """How far back the rows lie that can change a row's answer."""
        rows = max(self.lags, WINDOW) if self.grid else self.lags
        return (rows - 1 + HELD_STEPS) * STEP_SECONDS + 2 * TOLERANCE_SECONDS

    @cached_property
    def tags(self) -> TagList | None:
        return TagList.from_json(self.grid.tags) if self.grid and self.grid.tags else None

    @cached_property
    def screen(self) -> Callable[[tuple[str, ...], bool], MeterScreen]:
        """For a table's columns, and whether a tag list chose them. Laying one out is slow."""
        assert self.grid is not None
        return lru_cache(8)(partial(MeterScreen, self.grid.model))

    def model_with(self, tomorrow: "Version | None") -> DayModel | None:
        """The grid through both days, or None if the two do not join."""
        if not (self.grid and tomorrow and tomorrow.grid):
            return None
        if self._joined[0] != (name := tomorrow.manifest.version):
            self._joined = name, self.grid.model.followed_by(tomorrow.grid.model)
        return self._joined[1]

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.manifest.timezone)

    @cached_property
    def lags(self) -> int:
        return max(model.settings.lags for model in self.forecasters.values())

    def intervals(self, seconds: np.ndarray, day: date) -> np.ndarray:
        """The trained interval that each of a day's instants falls in.

        On another day than the version's, the local clock decides: either may have a clock change.
        """
        starts, clock = self._trained_intervals
        if day == self.manifest.operating_day:
            return starts[1:].searchsorted(seconds + EARLY_SECONDS, side="right")
        shown = [_on_the_clock(datetime.fromtimestamp(second, self.zone)) for second in seconds]
        return clock[1:].searchsorted(np.add(shown, EARLY_SECONDS), side="right")

    @cached_property
    def _trained_intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Their starts as instants, and on a clock that stands still while an hour repeats."""
        starts = day_intervals(self.manifest.operating_day, self.manifest.timezone)
        clock = np.maximum.accumulate([_on_the_clock(start) for start in starts])
        return np.array([start.timestamp() for start in starts]), clock


def _on_the_clock(moment: datetime) -> int:
    return 3600 * moment.hour + 60 * moment.minute + moment.second
