"""Gaps, duplicates and absent days."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.tables.intervals import whole_history
from support.tables import DAY, lines, local_times, read_day, read_table

ROWS = [f"{t:%Y-%m-%d %H:%M},{n},1" for n, t in enumerate(local_times(DAY, "15min"))]
HEADER = "time,a,b"


def blanked(intervals):
    return [row.replace(f",{n},", ",-,") if n in intervals else row for n, row in enumerate(ROWS)]


@pytest.mark.parametrize("rows", [blanked(range(40, 44)), ROWS[:40] + ROWS[44:]])
def test_an_hours_gap_is_interpolated_with_one_warning(rows):
    warnings = []
    assert read_day(lines(HEADER, rows), warnings=warnings)["a"].tolist() == list(range(96))
    (warning,) = warnings
    assert "4 intervals of 'a'" in warning
    assert "10:00" in warning


@pytest.mark.parametrize("rows", [blanked(range(40, 45)), ROWS[:40] + ROWS[45:]])
def test_a_longer_gap_is_refused(rows):
    with pytest.raises(InputError, match=r"row 42, column 'a'.*from 10:00 to 11:15") as caught:
        read_day(lines(HEADER, rows))
    assert not isinstance(caught.value, MissingInputError)


def test_many_short_gaps_are_refused():
    with pytest.raises(InputError, match="gaps add up to 8 hours"):
        read_day(lines(HEADER, blanked(range(0, 96, 3))))


def test_an_absent_day_may_yet_arrive():
    with pytest.raises(
        MissingInputError, match="no values for 2021-07-19; it runs from 2021-07-18"
    ):
        read_day(lines(HEADER, ROWS), DAY + timedelta(days=1))


def test_a_day_that_is_only_begun_may_yet_arrive():
    with pytest.raises(MissingInputError, match="to 2021-07-18 14:45"):
        read_day(lines(HEADER, ROWS[:60]))


def test_equal_duplicates_are_merged():
    assert read_day(lines(HEADER, ROWS + ROWS[5:9]))["a"].tolist() == list(range(96))


def test_conflicting_duplicates_are_refused():
    with pytest.raises(InputError, match=r"rows 7 and 98: duplicate.*'a' is 5 and 6"):
        read_day(lines(HEADER, [*ROWS, f"{DAY} 01:15,6,1"]))


def test_conflicting_duplicates_in_a_long_table_are_refused():
    rows = [f"{t},{name},1" for t in local_times(DAY) for name in "ab"]
    with pytest.raises(InputError, match=r"rows 3 and 50: duplicate.*'b' is 1 and 2"):
        read_day(lines("time,name,value", [*rows, f"{DAY} 00:00,B,2"]))


def test_a_fault_on_another_day_is_only_a_warning():
    warnings = []
    read_day(lines(HEADER, [*ROWS, "2021-07-20 00:00,oops,1"]), warnings=warnings)
    assert "row 98, column 'a': 'oops'" in warnings[0]


def test_a_history_keeps_its_gaps():
    history = whole_history(read_table(lines(HEADER, blanked({7})[:40] + ROWS[60:])), [])
    assert history.index.equals(local_times(DAY, "15min").tz_convert("UTC"))
    assert np.flatnonzero(history["a"].isna()).tolist() == [7, *range(40, 60)]


def test_a_history_may_go_from_hours_to_quarters():
    before = pd.date_range(DAY - timedelta(days=1), periods=24, freq="h")
    history = whole_history(read_table(lines(HEADER, [f"{t},-1,1" for t in before] + ROWS)), [])
    assert history["a"].tolist() == [-1] * 96 + list(range(96))
