"""A published version, ready to forecast."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar
from zoneinfo import ZoneInfo

import numpy as np

from ..common.clock import STEP_SECONDS, day_intervals, lead_of
from ..common.errors import InputError
from ..estimation.measurements.states import StateTable
from ..estimation.measurements.tags import TagList
from ..grid.model.network import Network
from ..infra.store.manifest import Manifest
from ..models.forecaster import Forecaster
from ..tables.names import name_key
from ..tables.quality_codes import Scheme
from ..tables.settings import TableSettings
from .answer import Assessment

if TYPE_CHECKING:
    from .day_rows import DayRows
    from .question import Question

# A scan up to this many seconds early belongs to the next interval, so one stamped 10:14:58 is the
# state of 10:15. The value is a judgement.
EARLY_SECONDS = 60
# A row within this many seconds of a wanted time is used as the state of that time. The value is a
# judgement.
TOLERANCE_SECONDS = 300.0
# A value counts as frozen if it is unchanged over this many intervals: the same now as 15 and 30
# minutes ago. The value is a judgement.
HELD_STEPS = 2


@dataclass
class Version(ABC):
    """What the assessor asks of a version, whatever its format."""

    manifest: Manifest
    forecasters: dict[str, Forecaster]  # by sub-model

    # Whether it has a grid. Only then does it know the present margins, reconcile its sub-models'
    # Ω, and answer a what-if.
    has_grid: ClassVar[bool]

    @property
    @abstractmethod
    def features(self) -> list[str]:
        """The measurements that it was trained with."""

    @property
    @abstractmethod
    def window_rows(self) -> int:
        """How many rows, 15 minutes apart, a forecast starts from."""

    @abstractmethod
    def assess(self, rows: "DayRows", question: "Question") -> Iterator[Assessment]:
        """One assessment for each of the day's rows from `rows.first` on."""

    @abstractmethod
    def sample_day(self) -> tuple[list[str], np.ndarray]:
        """The columns and the cells of a simulated day, for the demo."""

    @property
    def network(self) -> Network | None:
        """The equipment, which a version has from format 3 on."""
        return None

    @property
    def recalibrates(self) -> bool:
        """Whether it corrects its forecasts from their outcomes. Formats 1 and 2 never do."""
        return self.manifest.recalibration is not None

    @property
    def tags(self) -> TagList | None:
        return None

    @property
    def base_kv(self) -> dict[str, float]:
        return {}

    @property
    def quality(self) -> Scheme | None:
        """What the numeric quality codes of the study's tables mean, if it says."""
        return None

    def table_settings(self, stated: TableSettings | None) -> TableSettings | None:
        """A table's own settings, with the study's scheme of quality codes if they give none."""
        if not self.quality or (stated and stated.quality):
            return stated
        return (stated or TableSettings()).model_copy(update={"quality": self.quality})

    def count_features(self, table: StateTable) -> int:
        """How many of the measurements that it was trained with the table has."""
        return table.count_of(self.features)

    def known_meters(self, table: StateTable) -> list[str]:
        """The table's columns of analogue values that it can use."""
        known = set(map(name_key, self.features))
        return [column for column in table.columns if name_key(column) in known]

    def may_name_equipment(self, column: str) -> bool:
        """False for a column such as status:rtu, which has a known prefix only by chance."""
        return name_key(column) in map(name_key, self.features)

    def unplanned_settings(self, table: StateTable, row: int, places: np.ndarray) -> list[int]:
        """Those of the columns at `places` that are settings, and differ from the plan in a row."""
        return []

    def require_meters(self, table: StateTable) -> None:
        if not self.known_meters(table):
            raise InputError(
                f"{table.name}: has none of the {len(self.features)} measurement columns of "
                f"{self.manifest.study}, such as {self.features[0]} and {self.features[-1]}"
            )

    @cached_property
    def leads(self) -> list[int]:
        return [lead_of(minutes) for minutes in self.manifest.horizons]

    @property
    def history_seconds(self) -> float:
        """How many seconds back an earlier row can lie and still affect a row's answer."""
        return (self.window_rows - 1 + HELD_STEPS) * STEP_SECONDS + 2 * TOLERANCE_SECONDS

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.manifest.timezone)

    @cached_property
    def lags(self) -> int:
        return max(model.settings.lags for model in self.forecasters.values())

    def intervals(self, seconds: np.ndarray, day: date) -> np.ndarray:
        """For each time in `seconds` (since 1970), the index of its interval in the trained day.

        If `day` is not the day that the version was trained for, intervals are matched by local
        clock time, since either day may have a daylight-saving change.
        """
        starts, clock = self._trained_intervals
        if day == self.manifest.operating_day:
            return starts[1:].searchsorted(seconds + EARLY_SECONDS, side="right")
        shown = [_on_the_clock(datetime.fromtimestamp(second, self.zone)) for second in seconds]
        return clock[1:].searchsorted(np.add(shown, EARLY_SECONDS), side="right")

    @cached_property
    def _trained_intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The start of each trained interval, in seconds since 1970 and since local midnight.

        When the clocks go back, the second array is held constant so that it stays sorted.
        """
        starts = day_intervals(self.manifest.operating_day, self.manifest.timezone)
        clock = np.maximum.accumulate([_on_the_clock(start) for start in starts])
        return np.array([start.timestamp() for start in starts]), clock


def _on_the_clock(moment: datetime) -> int:
    return 3600 * moment.hour + 60 * moment.minute + moment.second
