"""Assesses states with a version of format 1, which has no grid and reads raw measurements.

Each state is first compared with the training data, and a few missing values are estimated.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.columns import MARGIN, SETTING_PREFIXES, STATUS, TTC
from ...common.errors import InputError
from ...common.wording import listed
from ...estimation.measurements.states import StateTable
from ...tables.names import name_key
from ..answer import Assessment, Notice
from ..columns import LARGEST_VALUE, find_frozen
from ..day_rows import DayRows, rows_before, window_rows
from ..forecasting import Predictions, forecast
from ..question import Question
from ..version import HELD_STEPS, Version
from .monitor import (
    MOST_NAMED,
    OTHER_DAY,
    SAME_DAY,
    Monitor,
    ScoreLimits,
    Scores,
    describe_novelty,
    list_with_rest,
)

# With a larger share of the measurements missing or frozen, there is no Ω.
MOST_UNKNOWN_SHARE = 0.1


@dataclass(frozen=True)
class Screened:
    values: np.ndarray  # (n, F), with estimates in place of what is missing or frozen
    usable: np.ndarray  # (n,)
    notices: dict[int, list[Notice]]  # by row
    unusual: set[int]  # usable rows that lie outside the training data


def screen_states(
    monitor: Monitor,
    values: np.ndarray,
    before: np.ndarray,
    intervals: np.ndarray,
    limits: ScoreLimits,
) -> Screened:
    """Checks each state against the training data, and fills small gaps.

    Args:
        monitor: The training days' statistics.
        values: The measurements, as (states, features).
        before: The rows that precede each state, from `rows_before`.
        intervals: Each state's interval of the day.
        limits: The highest scores that still get an Ω.
    """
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
        shown = list_with_rest(names[: max(most, MOST_NAMED)], len(names), ", ")
        verb = "is" if len(names) == 1 else "are"
        return f"{verdict}{len(names)} of {count} measurements {verb} {fault}: {shown}. {remedy}"

    notices = screened.notices[row] = []
    if missing.any():
        notices.append(
            Notice(
                "too_many_missing" if verdict else "missing_replaced",
                describe(missing, "missing or NaN"),
            )
        )
    if frozen.any():
        notices.append(
            Notice("too_many_frozen" if verdict else "frozen_replaced", describe(frozen, "frozen"))
        )


@dataclass
class Format1Version(Version):
    """A version of format 1. It gives one horizon, and no present margins, what-ifs or advice."""

    monitor: Monitor

    has_grid = False

    @property
    def features(self) -> list[str]:
        return self.monitor.features

    @property
    def window_rows(self) -> int:
        return self.lags

    def sample_day(self) -> tuple[list[str], np.ndarray]:
        return self.features, self.monitor.sample_day

    def assess(self, rows: DayRows, question: Question) -> Iterator[Assessment]:
        if question.what_if:
            raise InputError(
                f"Version {self.manifest.version} is of format 1 and carries no network, so it "
                "cannot answer a what-if. Retrain the day."
            )
        return _assess_day(self, rows, question)


def _unused_columns(version: Version, table: StateTable) -> Iterator[Notice]:
    """Warns of the columns that format 1 ignores, since it cannot notice a changed rating or
    tap."""
    used = set(map(name_key, version.features))
    unused = [
        c for c in table.columns if name_key(c) not in used and not c.startswith((MARGIN, TTC))
    ]
    settings = [c for c in unused if c.startswith(SETTING_PREFIXES) and not c.startswith(STATUS)]
    for cause, names in (
        ("topology", settings),
        ("unused_column", [c for c in unused if c not in settings]),
    ):
        if names:
            yield Notice(cause, f"A version of format 1 cannot use {listed(names)}.")


def _assess_day(version: Format1Version, rows: DayRows, question: Question) -> Iterator[Assessment]:
    assert isinstance(rows.table, StateTable)
    first, unused = rows.first, list(_unused_columns(version, rows.table))
    values = rows.table.values(version.features)
    before = rows_before(rows.table.seconds, max(version.lags - 1, HELD_STEPS))
    limits = SAME_DAY if rows.has_version_for_day else OTHER_DAY
    screened = screen_states(version.monitor, values, before, rows.intervals, limits)
    windows, lengths = window_rows(before[first:, : version.lags], screened.usable & rows.in_day)
    asked = lengths > 0
    read = screened.values[windows[asked]]
    predictions = Predictions(version, lambda m: read[:, -m.lags :], rows.intervals[first:][asked])
    forecasts = iter(forecast(predictions, question))
    for row, length in enumerate(lengths.tolist(), first):
        notices = [*screened.notices.get(row, ()), *unused]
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
