"""One operating day's rows of a state table, with the version that assesses them.

A row's *window* is the row and those before it, 15 minutes apart, that the model reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..common.clock import STEP_SECONDS, minutes_of, nearest_times
from ..estimation.measurements.states import StateTable
from ..estimation.snapshots import Snapshots
from .answer import Assessment, Effect, Horizon, Notice, allow_omega
from .forecasting import Forecast
from .recalibration import Recalibration
from .version import EARLY_SECONDS, TOLERANCE_SECONDS, Version

ABSENT = -1


def rows_before(seconds: np.ndarray, steps: int) -> np.ndarray:
    """Returns (n, steps + 1): each row itself, then the rows 15, 30, ... minutes before it.

    `seconds` is (n,), in rising order. The nearest row is taken, or ABSENT if none is within the
    tolerance. The tolerance is less than a step, so a later row is never taken.
    """
    wanted = seconds[:, None] - STEP_SECONDS * np.arange(steps + 1)
    nearest = nearest_times(seconds, wanted)
    return np.where(np.abs(seconds[nearest] - wanted) <= TOLERANCE_SECONDS, nearest, ABSENT)


def window_rows(before: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each window's rows, oldest first, and how many distinct usable rows it has.

    As in training, a window reaches back until a row is absent or unusable, and is padded with its
    oldest usable row.
    """
    good = np.logical_and.accumulate((before != ABSENT) & usable[before], axis=1)
    rows = np.minimum.accumulate(np.where(good, before, before[:, :1]), axis=1)
    return rows[:, ::-1], good.sum(1)


NO_FORECAST = Notice("implausible", "No Ω: the model gives no finite forecast for this state.")
NEXT_DAY = Notice(
    "next_day", "This forecast reaches into the next day, whose dispatch the model has not seen."
)


def opening_second(day: date, zone: ZoneInfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


@dataclass
class DayRows:
    """The rows from `first` on are assessed, and the earlier ones only fill their windows.

    Rows of the day before are used only to detect frozen values. They are in no window, because
    windows did not cross midnight in training.
    """

    version: Version
    # The version made for the next day, if a horizon reaches into that day.
    tomorrow: Version | None
    day: date
    table: StateTable | Snapshots
    first: int
    notices: tuple[Notice, ...]
    # It is updated as rows are assessed. With None, nothing is corrected.
    learnt: Recalibration | None = None
    # These two are filled only for a backtest, whose question asks for quantile levels.
    forecasts: dict[float, Sequence[Forecast]] = field(default_factory=dict)  # by second
    residuals: list[dict[str, float]] = field(default_factory=list)  # by row and meter

    def __post_init__(self) -> None:
        if not self.has_version_for_day:
            text = (
                f"No version is in force for {self.day}, so the model of an earlier day answers: "
                f"it was trained on the dispatch of {self.version.manifest.operating_day}."
            )
            self.notices = (*self.notices, Notice("earlier_day", text))

    @property
    def has_version_for_day(self) -> bool:
        return self.version.manifest.operating_day == self.day

    @cached_property
    def intervals(self) -> np.ndarray:
        return self.version.intervals(self.table.seconds, self.day)

    @cached_property
    def in_day(self) -> np.ndarray:
        return self.table.seconds >= opening_second(self.day, self.version.zone)

    def time(self, row: int, lead: float = 0) -> datetime:
        second = self.table.seconds[row] + lead * STEP_SECONDS
        return datetime.fromtimestamp(second, self.version.zone)

    def reaches_tomorrow(self, row: int, lead: int) -> bool:
        return self.time(row, lead + EARLY_SECONDS / STEP_SECONDS).date() != self.day

    def about_the_window(self, row: int, length: int, knows_tomorrow: bool) -> list[Notice]:
        notices = []
        if length < self.version.lags:
            lacking = self.time(row, -length)
            cause = f"there is a gap, with no usable row near {lacking:%H:%M}"
            if lacking.date() != self.day:
                cause = "the operating day has just begun"
            text = f"The window is short, {length} of {self.version.lags} rows: {cause}."
            notices.append(Notice("short_window", text))
        if not knows_tomorrow and self.reaches_tomorrow(row, 1):
            notices.append(NEXT_DAY)
        return notices

    def compose(
        self,
        row: int,
        notices: Sequence[Notice],
        forecasts: Sequence[Forecast] = (),
        knows_tomorrow: bool = False,
        limits: Sequence[dict[str, str | None]] = (),
        **present: Any,
    ) -> Assessment:
        """Builds a row's answer. `forecasts` and `limits` have one for each of the version's
        leads, or are empty."""
        notices = [*self.notices, *notices]
        if not all(forecast.is_finite for forecast in forecasts):
            notices.append(NO_FORECAST)
        forecasts = forecasts if allow_omega(notices) else ()
        trusted = bool(forecasts) and all(notice.effect == Effect.NONE for notice in notices)
        omega, margins, quantiles = forecasts[0][:3] if forecasts else ({}, {}, {})
        if quantiles:
            self.forecasts[self.table.seconds[row]] = forecasts
        return Assessment(
            time=self.time(row),
            for_time=self.time(row, 1),
            study=self.version.manifest.study,
            version=self.version.manifest.version,
            omega=omega,
            margins=margins,
            most_at_risk=most_at_risk(forecasts[0]) if forecasts else None,
            trusted=trusted,
            warnings=[notice.text for notice in notices],
            warning_codes=[notice.code for notice in notices],
            horizons=[
                Horizon(
                    minutes_of(lead),
                    self.time(row, lead),
                    forecast.omega,
                    forecast.margins,
                    trusted and (knows_tomorrow or not self.reaches_tomorrow(row, lead)),
                    forecast.widened_by,
                    limits[k] if limits else None,
                )
                for k, (lead, forecast) in enumerate(
                    zip(self.version.leads, forecasts, strict=False)
                )
            ],
            **present,
        )


def most_at_risk(forecast: Forecast) -> str:
    return min(forecast.margins, key=lambda flowgate: forecast.margins[flowgate].p_secure)
