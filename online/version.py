"""A published version, ready to forecast."""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from ..common.clock import day_intervals
from ..common.errors import GridmarginError
from ..infra.store.manifest import MONITOR_FILE, Manifest
from ..infra.store.records import UnusableVersionError
from ..infra.store.registry import Registry
from ..models.forecaster import Forecaster, load_forecaster
from ..models.monitor import Monitor

EARLY_SECONDS = 60  # a scan stamped 10:14:58 is the state of 10:15


@dataclass
class Version:
    manifest: Manifest
    forecasters: dict[str, Forecaster]  # by sub-model
    monitor: Monitor

    @classmethod
    def load(cls, registry: Registry, study: str, name: str) -> "Version":
        """Raises UnusableVersionError if it is damaged, or from a newer release."""
        manifest, files = registry.load(study, name)
        try:
            forecasters = {
                name: load_forecaster(entry.description, files[entry.weights])
                for name, entry in manifest.submodels.items()
            }
            monitor = Monitor.from_bytes(files.get(MONITOR_FILE, b""))
        except GridmarginError as error:
            cause = str(error).partition("\n")[0].rstrip(":")  # PyTorch goes on to list each tensor
            raise UnusableVersionError(f"Version {manifest.version}: {cause}") from error
        if any(model.features != monitor.features for model in forecasters.values()):
            raise UnusableVersionError(
                f"Version {manifest.version}: its parts read different measurements"
            )
        return cls(manifest, forecasters, monitor)

    @property
    def features(self) -> list[str]:
        return self.monitor.features

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.manifest.timezone)

    @cached_property
    def lags(self) -> int:
        return max(model.lags for model in self.forecasters.values())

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
