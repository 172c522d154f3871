"""Each spelling of time gives the same instants, on days of 23, 24 and 25 hours."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmargin.common.errors import InputError
from gridmargin.tables.stamps import parse_stamp
from support.tables import AUTUMN, DAY, SPRING, ZONE, lines, local_times, read_day, read_table

HOUR = pd.Timedelta(hours=1)
DAYS = pytest.mark.parametrize("day", [DAY, SPRING, AUTUMN], ids=["96", "92", "100"])

# The header, and the cells of the hour that starts at t and is the day's n-th.
SPELLINGS = {
    "iso": ("time", lambda t, n: f"{t:%Y-%m-%dT%H:%M:%S}"),
    "offset": ("time", lambda t, n: t.isoformat()),
    "z": ("timestamp", lambda t, n: f"{t.tz_convert('UTC'):%Y-%m-%dT%H:%M:%S.000Z}"),
    "utc in header": ("Time (UTC)", lambda t, n: f"{t.tz_convert('UTC'):%Y-%m-%d %H:%M}"),
    "abbreviation": ("time", lambda t, n: f"{t:%Y-%m-%d %H:%M %Z}"),
    "zone column": ("Time Stamp,Time Zone", lambda t, n: f"{t:%m/%d/%Y %H:%M},{t:%Z}"),
    "day first": ("time", lambda t, n: f"{t:%d/%m/%Y %H:%M}"),
    "dotted": ("Zeit", lambda t, n: f"{t:%d.%m.%y %H:%M}"),
    "american": ("Date/Time", lambda t, n: f"{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p}"),
    "month name": ("when", lambda t, n: f"{t:%d-%b-%Y %H:%M}"),
    "packed": ("time", lambda t, n: f"{t:%Y%m%d%H%M}"),
    "unix": ("time", lambda t, n: f"{t.timestamp():.0f}"),
    "unix ms": ("timestamp", lambda t, n: f"{t.timestamp() * 1000:.0f}"),
    "excel": ("time", lambda t, n: f"{t.tz_localize(None).to_julian_date() - 2415018.5:.6f}"),
    "two columns": ("Datum,Uhrzeit", lambda t, n: f"{t:%d.%m.%Y,%H:%M}"),
    "from - to": ("MTU", lambda t, n: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
    "clock range": ("date,time", lambda t, n: f"{t:%Y-%m-%d,%H:%M}-{t + HOUR:%H:%M}"),
    "date and range": ("time", lambda t, n: f"{t:%Y-%m-%d %H:%M} - {t + HOUR:%H:%M}"),
    "tight range": ("time", lambda t, n: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
    "western offset": ("time", lambda t, n: f"{t.tz_convert('Etc/GMT+5'):%Y-%m-%d %H:%M}-05:00"),
    "western half-hour offset": ("time", lambda t, n: t.tz_convert("America/St_Johns").isoformat()),
    "from and to": ("Datum,von,bis", lambda t, n: f"{t:%d.%m.%Y,%H:%M},{t + HOUR:%H:%M}"),
    "end and start": ("end,start", lambda t, n: f"{(t + HOUR).isoformat()},{t.isoformat()}"),
    "interval end": ("Interval End", lambda t, n: f"{t + HOUR:%Y-%m-%d %H:%M}"),
    "period": ("Year,Month,Day,Period", lambda t, n: f"{t.year},{t.month},{t.day},{n}"),
    "hour from 0": ("date,hour", lambda t, n: f"{t:%Y-%m-%d},{t.hour}"),
    "hour from 1": ("date,hour", lambda t, n: f"{t:%Y%m%d},{n}"),
    "hour ending": ("Date,Hour Ending", lambda t, n: f"{t:%m/%d/%Y},{t.hour + 1}"),
    "counted hour ending": ("Date,HE", lambda t, n: f"{t:%Y-%m-%d},HE{n:02}"),
    "hour ending 24:00": ("Date,HourEnding", lambda t, n: f"{t:%m/%d/%Y},{t.hour + 1:02}:00"),
    "stamp to 24:00": ("time", lambda t, n: f"{t:%Y-%m-%d} {t.hour + 1:02}:00"),
}


@DAYS
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_hour_lands_on_its_own_intervals(spelling, order, day):
    (header, spell), times, warnings = SPELLINGS[spelling], local_times(day), []
    rows = [f"{spell(time, n)},{n}00" for n, time in enumerate(times, start=1)]
    read = read_day(lines(f"{header},a", rows[::order]), day, warnings=warnings)
    assert read["a"].tolist() == (100 * np.arange(1, len(times) + 1)).repeat(4).tolist()
    assert warnings == []


@DAYS
@pytest.mark.parametrize("minutes", [5, 15, 30, 60])
@pytest.mark.parametrize("numbered", [False, True])
def test_finer_steps_are_averaged_and_coarser_ones_held(minutes, numbered, day):
    times = local_times(day, f"{minutes}min")
    rows = [
        f"{t:%Y-%m-%d},{n + 1 if numbered else t.strftime('%H:%M')},{n}"
        for n, t in enumerate(times)
    ]
    read = read_day(lines("date,period,a" if numbered else "date,time,a", rows), day)
    by_five_minutes = np.arange(len(times)).repeat(minutes // 5)
    np.testing.assert_allclose(read["a"], by_five_minutes.reshape(-1, 3).mean(axis=1))


@given(
    day=st.dates(date(1996, 1, 1), date(2037, 1, 1))
    | st.sampled_from([SPRING, AUTUMN, date(2021, 3, 14), date(2021, 11, 7), date(2021, 4, 4)]),
    zone=st.sampled_from(
        [ZONE, "America/New_York", "Australia/Sydney", "Asia/Kathmandu", "America/Havana", "UTC"]
    ),
    minutes=st.sampled_from([5, 15, 30, 60]),
    pattern=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%d %B %Y %I:%M %p"]),
    order=st.sampled_from([1, -1]),
)
def test_any_run_of_wall_clock_times_is_read_back(day, zone, minutes, pattern, order):
    start = pd.Timestamp(day - timedelta(days=1), tz="UTC")
    times = pd.date_range(start, periods=72 * 60 // minutes, freq=f"{minutes}min").tz_convert(zone)
    rows = [f"{text},{n}" for n, text in enumerate(times.strftime(pattern))]
    table = read_table(lines("time,a", rows[::order]), zone, time_marks="start")
    assert table.faults == []
    assert table.starts.tolist() == [time.timestamp() for time in times]
    assert table.values[:, 0].tolist() == list(range(len(times)))


@given(day=st.dates(date(1990, 1, 1), date(2060, 1, 1)), day_first=st.booleans())
def test_a_slashed_date_is_read_right_or_refused(day, day_first):
    text = day.strftime("%d/%m/%Y" if day_first else "%m/%d/%Y")
    content = lines("time,a", [f"{text} 00:00,1", f"{text} 01:00,2"])
    settings = {}
    if day.day <= 12 and day.day != day.month:
        with pytest.raises(InputError, match=r"row 2, column 'time'.*`date_order: day-first`"):
            read_table(content)
        settings = {"date_order": "day-first" if day_first else "month-first"}
    start = read_table(content, "UTC", **settings).starts[0]
    assert datetime(1970, 1, 1) + timedelta(seconds=start) == datetime(*day.timetuple()[:3])


@given(st.lists(st.text("0123456789-/.: TZ+apm²٣", max_size=22), min_size=1, max_size=4))
def test_no_text_in_a_time_column_crashes(texts):
    try:
        table = read_table(lines("time,a", [f"{text},1" for text in [*texts, "2021-07-18 00:00"]]))
    except InputError as error:
        assert str(error).startswith("table.csv")
    else:
        assert np.isfinite(table.starts).all()


@pytest.mark.parametrize("text", ["25:00", "12:60", "13:00 pm", "2021-07-18 7", "12.5", "noon"])
def test_what_is_no_time_is_not_taken_for_one(text):
    assert parse_stamp(text) is None


def test_consecutive_days_settle_the_order_with_a_warning():
    times = pd.date_range("2021-07-05", periods=72, freq="h")
    warnings = []
    content = lines("time,a", [f"{t:%d/%m/%Y %H:%M},{t.day}" for t in times])
    assert (read_day(content, date(2021, 7, 6), warnings=warnings)["a"] == 6).all()
    assert "is read as day-first" in warnings[0]


def test_dates_in_both_orders_are_refused():
    with pytest.raises(InputError, match=r"row 2.* has the day first, but .*row 3.* month first"):
        read_table(lines("time,a", ["18/07/2021 00:00,1", "07/19/2021 00:00,1"]))


def test_times_that_may_mark_ends_need_the_setting():
    content = lines("time,a", [f"{t + HOUR:%Y-%m-%d %H:%M},{t.hour}" for t in local_times(DAY)])
    with pytest.raises(InputError, match="`time_marks: end`"):
        read_day(content)
    assert read_day(content, time_marks="end")["a"].tolist() == np.arange(24).repeat(4).tolist()


def test_a_value_in_the_skipped_hour_asks_for_the_tables_zone():
    times = pd.date_range(SPRING - timedelta(days=1), periods=72, freq="h")
    content = lines("time,a", [f"{t},{t.hour}" for t in times])
    with pytest.raises(InputError, match=r"row 28.*does not exist.*`timezone`"):
        read_day(content, SPRING)
    assert read_day(content, SPRING, timezone="Etc/GMT-1")["a"].tolist()[::4] == list(range(23))


@pytest.mark.parametrize("blank", ["", "-", "N/A"])
def test_a_blank_row_for_the_skipped_hour_is_no_gap(blank):
    rows, warnings = [f"{SPRING},{h + 1},{blank if h == 2 else h}" for h in range(24)], []
    read = read_day(lines("date,hour ending,a", rows), SPRING, warnings=warnings)
    assert read["a"].tolist()[::4] == [0, 1, *range(3, 24)]
    assert warnings == []


def test_a_repeated_hour_that_is_written_once_is_a_short_gap():
    rows, warnings = [f"{AUTUMN} {hour:02}:00,{hour}" for hour in range(24)], []
    read = read_day(lines("time,a", rows), AUTUMN, warnings=warnings)
    assert read["a"].tolist()[::4] == [0, 1, 2, 2.2, *range(3, 24)]
    assert "filled short gaps in 4 intervals" in warnings[0]


def test_a_repeated_hour_in_shuffled_rows_is_not_guessed():
    rows = [f"{t:%Y-%m-%d %H:%M},{n}" for n, t in enumerate(local_times(AUTUMN))]
    np.random.default_rng(0).shuffle(rows)
    with pytest.raises(InputError, match=r"happens twice.*offsets"):
        read_day(lines("time,a", rows), AUTUMN)


@DAYS
@pytest.mark.parametrize(
    ("header", "spell"), [("time", "{0:02}:00"), ("hour", "{1}"), ("time", "{0}:00 - {1}:00")]
)
def test_times_of_day_alone_serve_any_day(header, spell, day):
    rows = [f"{spell.format(hour, hour + 1)},{hour}" for hour in range(24)]
    read = read_day(lines(f"{header},a", rows), day)
    assert read["a"].tolist() == local_times(day, "15min").hour.tolist()
