"""Assessing the rows of one operating day with the version chosen for it."""

import math
from collections.abc import Iterator
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from ..common.clock import STEP_SECONDS
from .answer import HARMLESS, Assessment, Notice
from .forecasting import Forecast, forecast
from .frozen import HELD_STEPS
from .novelty import OTHER_DAY, OWN_DAY
from .question import Question
from .screening import screen
from .version import EARLY_SECONDS, Version
from .windows import TOLERANCE_SECONDS, rows_before, window_rows

NO_FORECAST = Notice("implausible", "No Ω: the model gives no finite forecast for this state.")
NEXT_DAY = Notice(
    "next_day", "This forecast reaches into the next day, whose dispatch the model has not seen."
)


def history_seconds(version: Version) -> float:
    """How far back the rows lie that can change a row's answer."""
    return (version.lags - 1 + HELD_STEPS) * STEP_SECONDS + 2 * TOLERANCE_SECONDS


def opening_second(day: date, zone: ZoneInfo) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def assess_day(
    version: Version,
    question: Question,
    day: date,
    seconds: np.ndarray,
    values: np.ndarray,
    first: int,
    notices: tuple[Notice, ...],
) -> Iterator[Assessment]:
    """Assesses the rows from `first` on; the ones before only fill windows.

    Rows of the day before can show that a value is frozen. No window holds them, because none
    did in training.
    """
    manifest = version.manifest
    own_day = manifest.operating_day == day
    if not own_day:
        text = (
            f"No version is in force for {day}, so the model of an earlier day answers: it was "
            f"trained on the dispatch of {manifest.operating_day}."
        )
        notices = (*notices, Notice("earlier_day", text))
    intervals = version.intervals(seconds, day)
    before = rows_before(seconds, max(version.lags - 1, HELD_STEPS))
    screened = screen(version.monitor, values, before, intervals, OWN_DAY if own_day else OTHER_DAY)
    usable = screened.usable & (seconds >= opening_second(day, version.zone))
    windows, lengths = window_rows(before[first:, : version.lags], usable)
    asked = lengths > 0
    forecasts = iter(
        forecast(version, question, screened.values, windows[asked], intervals[first:][asked])
    )
    for row, length in enumerate(lengths.tolist(), first):
        own = [*notices, *screened.notices.get(row, ())]
        answer = next(forecasts) if length else None
        if answer and not _is_finite(answer):
            answer = None
            own.append(NO_FORECAST)
        if answer:
            own += _about_the_window(version, day, seconds[row], length)
            unusual = screened.unusual.intersection(windows[row - first].tolist())
            if unusual and row not in unusual:
                own.append(_unusual_before(version, seconds[max(unusual)]))
        yield compose(manifest.study, manifest.version, version.zone, seconds[row], own, answer)


def compose(
    study: str,
    version: str | None,
    zone: ZoneInfo,
    second: float,
    notices: list[Notice],
    answer: Forecast | None = None,
) -> Assessment:
    omega, margins = answer or ({}, {})
    codes = [notice.code for notice in notices]
    return Assessment(
        time=datetime.fromtimestamp(second, zone),
        for_time=datetime.fromtimestamp(second + STEP_SECONDS, zone),
        study=study,
        version=version,
        omega=omega,
        margins=margins,
        most_at_risk=min(margins, key=lambda flowgate: margins[flowgate].p_secure, default=None),
        trusted=bool(omega) and HARMLESS.issuperset(codes),
        warnings=[notice.text for notice in notices],
        warning_codes=codes,
    )


def _is_finite(answer: Forecast) -> bool:
    omega, margins = answer
    return math.isfinite(sum(omega.values()) + sum(sum(vars(m).values()) for m in margins.values()))


def _unusual_before(version: Version, second: float) -> Notice:
    return Notice(
        "unusual",
        f"The model also reads the state of {datetime.fromtimestamp(second, version.zone):%H:%M}, "
        "which lies outside what it was trained on, so Ω may be wrong.",
    )


def _about_the_window(version: Version, day: date, second: float, length: int) -> list[Notice]:
    notices = []
    if length < version.lags:
        lacking = datetime.fromtimestamp(second - length * STEP_SECONDS, version.zone)
        cause = f"there is a gap, with no usable row near {lacking:%H:%M}"
        if lacking.date() != day:
            cause = "the operating day has just begun"
        text = f"The window is short, {length} of {version.lags} rows: {cause}."
        notices.append(Notice("short_window", text))
    if datetime.fromtimestamp(second + STEP_SECONDS + EARLY_SECONDS, version.zone).date() != day:
        notices.append(NEXT_DAY)
    return notices
