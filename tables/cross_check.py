"""Checks a table's times against its other time columns, and against the clock changes."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .layout import TimeLayout, is_exact
from .names import listing
from .stamps import DAY_SECONDS, EPOCH
from .steps import LONGEST_STEP, usual_step
from .times import TimeReader
from .zones import both_readings, local_times, standard_offset

# Two ways of giving the time are compared on at most this many rows, to bound the cost.
MOST_ROWS = 50_000


def checked_times(
    clock: TimeReader, series: np.ndarray, blank: np.ndarray, values: np.ndarray, intervals: bool
) -> np.ndarray:
    """Returns each row's time from `clock.read`, after checking it against the rest of the table.

    The arguments are those of `TimeReader.read`, and `values` is (rows, columns). Rows that only
    pad the day of the spring clock change to 24 hours are marked in `blank`, in place.
    """
    _compare_time_columns(clock, intervals)
    starts = clock.read(series, blank, intervals)
    if intervals and clock.dated and len(padded := _padding(clock, starts, series, values)):
        blank[padded] = True
        clock.reset()
        _compare_time_columns(clock, intervals)
        starts = clock.read(series, blank, intervals)
        clock.warnings.append(
            f"{clock.sheet.place(padded[0])}: the day on which the clocks go forward in "
            f"{clock.zone} has 23 hours. Its 24th holds only zeros or a copy, and is left out. If "
            "the table keeps no daylight saving, set its `timezone`."
        )
    if intervals and clock.dated and not clock.settings.timezone:
        _refuse_if_no_daylight_saving(clock, starts)
    return starts


def _padding(
    clock: TimeReader, starts: np.ndarray, series: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Returns the rows that pad a 23-hour day to 24 hours, with zeros or copies of nearby rows.

    The padding is in the skipped hour or, where hours are numbered, in the last one. No other hour
    of that day may look the same, because the table may then hold real values in standard time.
    """
    written = clock.days * DAY_SECONDS + clock.seconds
    unplaced = np.isnan(starts) & np.isfinite(written) & ~clock.blank
    if not unplaced.any() or not (step := clock.step or usual_step(written)):
        return np.empty(0, int)
    written -= step * (clock.marks == "end")
    days, padded = written // DAY_SECONDS, []
    for day in np.unique(days[unplaced]):
        rows = np.flatnonzero((days == day) & ~clock.blank)
        hours = written[rows] % DAY_SECONDS // 3600
        if not np.isnan(both_readings(written[rows], clock.zone)[0]).any():
            continue
        table = pd.DataFrame(values[rows]).groupby([written[rows], series[rows]]).first().unstack()
        is_zero = table.fillna(0).eq(0).all(axis=1)
        zero_hours = _whole_hours(is_zero)
        if clock.step and zero_hours == {23}:
            padded += rows[hours == 23].tolist()
            continue
        skipped, hour = set(hours[unplaced[rows]].tolist()), max(3600 // step, 1)
        copies = (table.shift(lag).fillna(np.inf) for lag in (hour, -hour))
        patterns = [
            zero_hours,
            *(_whole_hours(table.fillna(np.inf).eq(c).all(axis=1)) for c in copies),
        ]
        if step < 3600:
            patterns += [_whole_hours(table.diff(lag).eq(0).all(axis=1)) for lag in (1, -1)]
        if len(skipped) == 1 and skipped in patterns:
            padded += rows[unplaced[rows]].tolist()
    return np.array(padded, int)


def _whole_hours(marked: pd.Series) -> set[float]:
    """The hours of the day in which every row is marked. The index holds local times."""
    by_hour = marked.groupby(marked.index % DAY_SECONDS // 3600).all()
    return set(by_hour.index[by_hour])


def _compare_time_columns(clock: TimeReader, intervals: bool) -> None:
    """Compares the time columns in use with any other columns that also give the time.

    Call it before `clock.read`, because the comparison can show whether the times are the starts or
    the ends of intervals. A disagreement is a warning, or an error if neither column is preferable.
    """
    if not clock.layout.others:
        return
    rows = min(len(clock.sheet.row_numbers), MOST_ROWS)
    sheet = clock.sheet.take(np.arange(rows))

    def as_written(reader: TimeReader) -> np.ndarray:
        return reader.read(np.zeros(rows, int), np.zeros(rows, bool), intervals=False)

    try:
        ours = as_written(main := replace(clock, sheet=sheet))
    except InputError:
        return  # Later rows may resolve it. If they do not, `clock.read` raises the error.
    step = main.step or usual_step(ours)
    for parts in clock.layout.others:
        unstated = clock.settings.model_copy(update={"time_marks": None})
        if is_exact(sheet, parts):
            unstated.timezone = None  # The `timezone` setting applies only to local times.
        other = replace(clock, sheet=sheet, layout=TimeLayout(parts, set()), settings=unstated)
        try:
            theirs = as_written(other)
        except InputError:
            continue  # These columns are ambiguous themselves, so they prove nothing.
        known = np.isfinite(ours + theirs) & ~_near_clock_change(ours, other)
        if not known.any() or (other.step or usual_step(theirs)) != step:
            continue
        ahead = theirs - ours
        their_marks = "start" if other.step else other.marks
        if intervals and step and their_marks and not (clock.marks or main.step):
            _infer_marks(
                clock, other, np.median(ahead[known]) - step * (their_marks == "end"), step
            )
        our_marks = "start" if main.step else clock.marks
        if their_marks == our_marks:
            agrees = ahead == 0
        elif their_marks is None or our_marks is None:
            agrees = np.isin(np.abs(ahead), (0, step or 0))
        else:
            length = ahead if their_marks == "end" else -ahead
            agrees = (length > 0) & (length <= LONGEST_STEP)
        if not agrees[known].all():
            _report(clock, other, known & ~agrees, ahead)


def _near_clock_change(instants: np.ndarray, reader: TimeReader) -> np.ndarray:
    """Marks the instants within a day of a clock change, where local times are not compared."""
    before, after = (
        local_times(instants + s, reader.zone) - s for s in (-DAY_SECONDS, DAY_SECONDS)
    )
    return np.asarray(before != after)


def _infer_marks(clock: TimeReader, other: TimeReader, start_ahead: float, step: int) -> None:
    """Sets `clock.marks`, given how many seconds `other`'s interval starts lie after its times."""
    if start_ahead == -step:
        clock.marks = "end"
        clock.warnings.append(
            f"{clock.sheet.name}: {listing(clock.columns)} is read as the end of each interval, "
            f"as {listing(other.columns)} shows. Set `time_marks` to confirm it."
        )
    elif start_ahead == 0 and other.marks:
        clock.marks = "start"


def _report(clock: TimeReader, other: TimeReader, wrong: np.ndarray, ahead: np.ndarray) -> None:
    """Warns or raises, for the first row in which two ways of giving the time disagree."""
    sheet, row = clock.sheet, int(wrong.argmax())
    finding = (
        f"{sheet.place(row)}: {listing(clock.columns)} and {listing(other.columns)} are "
        f"{abs(ahead[row]) / 3600:g} h apart"
    )
    ways = clock.layout.parts, other.layout.parts
    are_peers = all("stamp" in way for way in ways) and len({is_exact(sheet, w) for w in ways}) == 1
    if are_peers and clock.marks == other.marks and not clock.settings.time_column:
        raise InputError(f"{finding}, and each holds times. Set `time_column` to the one to use.")
    clock.warnings.append(
        f"{finding}, with local times in "
        f"{other.zone if is_exact(sheet, ways[0]) else clock.zone}. The first is used. If that is "
        "wrong, set `time_column` or `timezone` for this table."
    )


def _refuse_if_no_daylight_saving(clock: TimeReader, starts: np.ndarray) -> None:
    """Raises if every day with a clock change has 24 full hours in the table.

    Such a table may be in standard time or UTC, so the user must state its zone.
    """
    rows = np.flatnonzero(
        np.isnan(clock.offsets) & ~clock.blank & np.isfinite(clock.days + clock.seconds)
    )
    written = clock.days[rows] * DAY_SECONDS + clock.seconds[rows]
    if not (step := clock.step or usual_step(written)):
        return
    written -= step * (clock.marks == "end")
    days = clock.days[rows] if clock.step else written // DAY_SECONDS
    distinct = np.unique(days)
    midnights = [both_readings((distinct + shift) * DAY_SECONDS, clock.zone)[0] for shift in (0, 1)]
    unchanged = []
    for day, length in zip(distinct, midnights[1] - midnights[0], strict=True):
        if length == DAY_SECONDS or np.isnan(length):
            continue
        placed = pd.Series(starts[rows[days == day]]).nunique() * step
        is_full = len(np.unique(written[days == day])) * step == DAY_SECONDS
        if placed == length and not (is_full and length < DAY_SECONDS):
            return
        # A single autumn day of time stamps is no evidence: it may only lack the repeated hour.
        if is_full and (length < DAY_SECONDS or clock.step or len(distinct) > 1):
            unchanged.append(day)
    if not unchanged:
        return
    day = EPOCH + timedelta(unchanged[0])
    skipped = rows[(days == unchanged[0]) & np.isnan(starts[rows])]
    place = (
        f"{clock.sheet.place(skipped[0])}: its time does not exist; "
        if len(skipped)
        else f"{clock.sheet.name}: "
    )
    standard = standard_offset(clock.zone)
    raise InputError(
        f"{place}{day} has 24 hours here, though the clocks change in {clock.zone}. Set "
        f"`timezone` for this table: Etc/GMT{-standard.total_seconds() / 3600:+.0f} if it keeps "
        f"standard time all year, UTC, or {clock.zone} if its times are local."
    )
