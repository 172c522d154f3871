"""Checks each state before the model sees it, and estimates the few values that it lacks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..answer import Assessment, Notice
from ..day_rows import DayRows
from ..forecasting import forecast
from ..frozen import HELD_STEPS, find_frozen
from ..question import Question
from ..screening import LARGEST_VALUE
from ..windows import rows_before, window_rows
from .monitor import (
    MOST_NAMED,
    OTHER_DAY,
    OWN_DAY,
    Monitor,
    ScoreLimits,
    Scores,
    describe_novelty,
    listing,
)

MOST_UNKNOWN_SHARE = 0.1


@dataclass(frozen=True)
class Screened:
    values: np.ndarray  # (n, F), with estimates in place of what is missing or frozen
    usable: np.ndarray  # (n,)
    notices: dict[int, list[Notice]]  # by row
    unusual: set[int]  # usable rows that lie outside the training data


def screen(
    monitor: Monitor,
    values: np.ndarray,
    before: np.ndarray,
    intervals: np.ndarray,
    limits: ScoreLimits,
) -> Screened:
    """`before` is from `rows_before`."""
    screened = Screened(values.copy(), np.ones(len(values), bool), {}, set())
    missing = ~(np.abs(values) < LARGEST_VALUE)
    frozen = find_frozen(monitor.least_step, monitor.kinds, values, before) & ~missing
    for row in (missing | frozen).any(1).nonzero()[0].tolist():
        _fill_gaps(screened, monitor, row, intervals[row], missing[row], frozen[row])

    distance, conflict = monitor.score(screened.values, intervals)
    for row in (np.maximum(distance, conflict).max(1) > 1).nonzero()[0].tolist():
        if screened.usable[row]:
            scores = Scores(distance[row], conflict[row])
            notice = describe_novelty(limits, monitor, screened.values[row], intervals[row], scores)
            if notice.code == "unusual":
                screened.unusual.add(row)
            else:
                screened.usable[row] = False
            screened.notices.setdefault(row, []).insert(0, notice)
    return screened


def _fill_gaps(
    screened: Screened,
    monitor: Monitor,
    row: int,
    interval: int,
    missing: np.ndarray,
    frozen: np.ndarray,
) -> None:
    unknown, count = missing | frozen, len(monitor.features)
    most = int(MOST_UNKNOWN_SHARE * count)
    if unknown.sum() > most:
        screened.usable[row] = False
        screened.values[row] = monitor.profile[interval]
        verdict, remedy = "No Ω: ", f"At most {most} can be estimated from the others."
    else:
        screened.values[row, unknown] = monitor.estimate(screened.values[row], interval, unknown)
        verdict, remedy = "", "The others give an estimate."

    def describe(marked: np.ndarray, fault: str) -> str:
        names = [monitor.features[index] for index in marked.nonzero()[0]]
        listed = listing(names[: max(most, MOST_NAMED)], len(names), ", ")
        verb = "is" if len(names) == 1 else "are"
        return f"{verdict}{len(names)} of {count} measurements {verb} {fault}: {listed}. {remedy}"

    notices = screened.notices[row] = []
    if missing.any():
        notices.append(Notice("missing", describe(missing, "missing or NaN")))
    if frozen.any():
        notices.append(Notice("frozen", describe(frozen, "frozen")))


# Assessing the rows of one operating day with a version of format 1.


def assess_day(rows: DayRows, question: Question) -> Iterator[Assessment]:
    version, first = rows.version, rows.first
    assert version.monitor is not None
    values = rows.table.values(version.features)
    before = rows_before(rows.table.seconds, max(version.lags - 1, HELD_STEPS))
    limits = OWN_DAY if rows.is_own_day else OTHER_DAY
    screened = screen(version.monitor, values, before, rows.intervals, limits)
    windows, lengths = window_rows(before[first:, : version.lags], screened.usable & rows.in_day)
    asked = lengths > 0
    read = screened.values[windows[asked]]
    forecasts = iter(
        forecast(version, question, lambda m: read[:, -m.lags :], rows.intervals[first:][asked])
    )
    for row, length in enumerate(lengths.tolist(), first):
        notices = list(screened.notices.get(row, ()))
        if not length:
            yield rows.compose(row, notices)
            continue
        notices += rows.about_the_window(row, length, knows_tomorrow=False)
        unusual = screened.unusual.intersection(windows[row - first].tolist())
        if unusual and row not in unusual:
            text = (
                f"The model also reads the state of {rows.time(max(unusual)):%H:%M}, "
                "which lies outside what it was trained on, so Ω may be wrong."
            )
            notices.append(Notice("unusual", text))
        yield rows.compose(row, notices, [next(forecasts)])
