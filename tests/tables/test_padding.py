"""Rows that only fill a table out: between a coarser series' values, and in the skipped hour."""

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.tables.intervals import whole_history
from support.tables import DAY, SPRING, lines, local_times, read_day, read_table

QUARTERS = local_times(DAY, "15min").tz_localize(None)


@pytest.mark.parametrize("every", [2, 4])
@pytest.mark.parametrize("marks", ["start", "end"])
def test_a_coarser_series_is_held_through_its_step(every, marks):
    ends = marks == "end"
    rows = [
        f"{time},{n // every if (n + ends) % every == 0 else ''},{n}"
        for n, time in enumerate(QUARTERS + pd.Timedelta(minutes=15 * ends))
    ]
    content, warnings = lines("time,coarse,fine", rows), []
    day = read_day(content, warnings=warnings, time_marks=marks)
    assert day.to_numpy().tolist() == [[n // every, n] for n in range(96)]
    assert warnings == []
    table = read_table(content, time_marks=marks)
    assert table.rows_per_value.tolist() == [every, 1]
    np.testing.assert_array_equal(whole_history(table, []), day)


def test_a_long_gap_in_a_coarser_series_is_still_refused():
    rows = [f"{t},{'' if n % 2 or 40 <= n < 48 else n},1" for n, t in enumerate(QUARTERS)]
    with pytest.raises(InputError, match="a gap of 2 hours"):
        read_day(lines("time,coarse,fine", rows))


def spring_day(values, minutes):
    times = pd.date_range(SPRING, periods=len(values), freq=f"{minutes}min")
    return lines("time,a", [f"{time},{value}" for time, value in zip(times, values, strict=True)])


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("padding", ["zeros", "hour before", "hour after", "last value"])
def test_a_padded_hour_is_left_out_with_a_warning(minutes, padding):
    hour = 60 // minutes
    real = list(range(100, 100 + 23 * hour))
    before, after = real[: 2 * hour], real[2 * hour :]
    pad = {
        "zeros": [0] * hour,
        "hour before": before[-hour:],
        "hour after": after[:hour],
        "last value": before[-1:] * hour,
    }[padding]
    warnings = []
    day = read_day(spring_day([*before, *pad, *after], minutes), SPRING, warnings=warnings)
    assert day["a"].tolist() == np.repeat(real, 4 // hour).tolist()
    [warning] = warnings
    assert f"row {2 * hour + 2}: the day on which the clocks go forward" in warning


@pytest.mark.parametrize("padded_hour", [3, 24])
def test_numbered_hours_may_be_padded_at_the_change_or_at_the_end(padded_hour):
    values = list(range(100, 123))
    values.insert(padded_hour - 1, 0)
    rows = [f"{SPRING},{hour},{value}" for hour, value in enumerate(values, 1)]
    day = read_day(lines("date,hour ending,a", rows), SPRING)
    assert day["a"].tolist() == np.repeat(range(100, 123), 4).tolist()


@pytest.mark.parametrize("values", [[0] * 6 + list(range(1, 13)) + [0] * 6, [50] * 24])
def test_zeros_or_repeats_that_other_hours_have_too_are_no_padding(values):
    with pytest.raises(InputError, match="has 24 hours here"):
        read_day(spring_day(values, 60), SPRING)
