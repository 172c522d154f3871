"""Assessing the rows of one operating day with a version of format 1."""

from collections.abc import Iterator

from ..answer import Assessment, Notice
from ..day_rows import DayRows
from ..forecasting import forecast
from ..frozen import HELD_STEPS
from ..question import Question
from ..windows import rows_before, window_rows
from .novelty import OTHER_DAY, OWN_DAY
from .screening import screen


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
