"""Historians' exports of exports/clean.csv give its rows, and a held value is marked."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_state_file, read_states
from gridmargin.estimation.measurements.tags import read_tags
from gridmargin.tables import parse_table_settings
from support.tables import lines

FOLDER, ZONE = Path(__file__).parent / "exports", "America/New_York"
NAN = np.nan


def exported(name, tags=None):
    return read_states((FOLDER / f"{name}.csv").read_bytes(), name, ZONE, tags=tags)


def read_table(header, rows, *settings):
    """An @ stands for the date."""
    content = lines(header, rows).replace("@", "2026-12-25 ").encode()
    return read_states(content, "states.csv", ZONE, parse_table_settings(settings))


def read(header, rows, *settings):
    return read_table(header, rows, *settings).to_frame(ZONE)


@pytest.mark.parametrize(
    ("name", "blank"),
    [
        ("utc-header", []),
        ("quality-bad", [("11:00", "flow:2-3"), ("11:15", "vm:16")]),
        ("status-word", [("10:45", "q:8"), ("11:00", "vm:7"), ("11:00", "p:23")]),
    ],
)
def test_an_export_gives_the_clean_rows(name, blank):
    clean, table = exported("clean").to_frame(ZONE), exported(name)
    for clock, column in blank:
        clean.loc[pd.Timestamp(f"2026-12-25 {clock}", tz=ZONE), column] = NAN
    pd.testing.assert_frame_equal(table.to_frame(ZONE), clean, check_exact=True)
    assert (table.warnings, table.held) == ((), None)


def test_own_tags_give_the_clean_rows():
    tags = read_tags((FOLDER / "tags.csv").read_bytes(), "tags.csv")
    tagged, clean = exported("own-tags", tags).to_frame(ZONE), exported("clean").to_frame(ZONE)
    pd.testing.assert_frame_equal(tagged, clean, atol=1e-6)


@pytest.mark.parametrize("seconds_later", [0, 12, 45])
def test_own_time_stamps_give_the_clean_rows_within_the_deadband(seconds_later):
    rows = pd.read_csv(FOLDER / "own-timestamps.csv", parse_dates=["time"])
    rows["time"] += pd.Timedelta(seconds=seconds_later)
    table = read_states(rows.to_csv(index=False).encode(), "raw", ZONE)
    clean, states = exported("clean").to_frame(ZONE), table.to_frame(ZONE)
    pd.testing.assert_frame_equal(states, clean, atol=0.1)
    pd.testing.assert_frame_equal(states.filter(like="vm"), clean.filter(like="vm"), atol=1e-4)
    assert np.array_equal(table.held, states.diff() == 0)
    assert table.held.sum() == clean.size - len(rows) > 0


CHANGES = ["p:1,@10:00:00,1", "p:2,@10:00:00,2", "status:1-2,@10:00:00,OPEN"]
CHANGES += [f"p:1,@{hour}:00:00,{hour}" for hour in (11, 12)]


def test_a_stale_value_is_a_gap_and_a_breaker_stays():
    table = read_table("tag,time,value", CHANGES)
    np.testing.assert_array_equal(table.cells, [[1, 2, 0], [11, 2, 0], [12, NAN, 0]])
    assert table.held.tolist() == [[0, 0, 0], [0, 1, 1], [0, 0, 1]]
    assert read("tag,time,value", CHANGES, "hold_minutes=120")["p:2"].tolist() == [2, 2, 2]
    assert np.isnan(read("tag,time,value", [*CHANGES, "p:1,2027-01-05 00:00,1"]).iloc[-1, 2])


def test_a_bad_value_ends_a_hold():
    states = read("tag,time,value", [*CHANGES, "p:2,@10:30:00,Comm Fail"])
    np.testing.assert_array_equal(states["p:2"], [2, NAN, NAN, NAN])


STREAM = [("p:1", "10:00:10", 1), ("p:2", "10:00:20", 2), ("p:1", "10:00:50", 3)]
STREAM += [("p:3", "10:00:55", 4), ("p:2", "10:01:01", 5), ("p:1", "10:01:01.4", 6)]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("tag,time,value", [f"{tag},@{time},{value}" for tag, time, value in STREAM]),
        ("time,value,point", [f"@{time},{value},{tag}" for tag, time, value in STREAM[::-1]]),
        (
            "time,p:1,p:2,p:3",
            [f"@{t}{',' * int(n[2])}{v}{',' * (3 - int(n[2]))}" for n, t, v in STREAM],
        ),
        (
            "time,p:1,time,p:2,time,p:3",
            ["@10:00:10,1,@10:00:20,2,@10:00:55,4", "@10:00:50,3,@10:01:01,5,,", "@10:01:01,6,,,,"],
        ),
    ],
    ids=["long", "newest first", "wide", "pairs"],
)
def test_a_stream_gives_a_state_a_minute_with_nothing_from_later(header, rows):
    states = read(header, rows)[["p:1", "p:2", "p:3"]]
    assert states.index.strftime("%H:%M:%S").tolist() == ["10:01:00", "10:02:00"]
    assert states.to_numpy().tolist() == [[3, 2, 4], [6, 5, 4]]


@pytest.mark.parametrize(
    ("header", "good", "bad", "settings"),
    [
        ("Quality", "Good", "Uncertain", []),
        ("Status", "OK", "Comm Failure", []),
        ("OPC Quality", "192", "0", []),
        ("StatusCode", "0", "2147483648", []),
        ("Questionable", "False", "True", []),
        ("IsGood", "1", "0", []),
        ("quality", "", "Not Good", []),
        ("quality", "3", "1", ["good_quality=3,4"]),
    ],
)
def test_spellings_of_quality(header, good, bad, settings):
    rows = [f"p:1,@10:00,1,{good}", f"p:2,@10:00,2,{bad}"]
    np.testing.assert_array_equal(read(f"tag,time,value,{header}", rows, *settings), [[1, NAN]])


def test_a_wide_table_may_have_a_quality_for_each_meter():
    states = read("time,p:1,p:1 quality,p:2", ["@10:00,1,Good,2", "@10:15,1,Bad,2"])
    np.testing.assert_array_equal(states, [[1, 2], [NAN, 2]])


def test_in_a_wide_table_only_a_breaker_is_held_and_only_it_reads_words():
    rows = ["@10:00,1,2,Closed", "@10:15,,2,open", "@10:30,OFF,2,", "@10:45,1,2,Bad"]
    states = read("time,unit:G1,p:2,Status: 1_2", rows)
    np.testing.assert_array_equal(states["status:1-2"], [1, 0, 0, NAN])
    np.testing.assert_array_equal(states["unit:G1"], [1, NAN, NAN, 1])


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("tag,time,value,quality", ["p:1,@10:00,1,0", "p:2,@10:00,1,1"], "`good_quality`"),
        ("time,status:1-2", ["@10:00,2"], "row 2: 'status:1-2' is 2, but a status is"),
        ("time,p:1", ["@10:00,1O.5"], "'1O.5' is not a number"),
        ("tag,time,value", ["p:1,@10:00,1", "p:1,@10:00,2"], "rows 2 and 3: duplicate"),
    ],
)
def test_refusals(header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(header, rows)


def test_a_table_past_the_limit_is_told_how_to_split(tmp_path):
    with (path := tmp_path / "day.csv").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match=r"268,435,456 bytes.* Split it by time"):
        read_state_file(str(path))
    packed = gzip.compress(b"tag,time,value\np:1,2026-12-25 10:00,1\n" + b"\n" * 3_000_000, 1)
    with pytest.raises(InputError, match=r"3,000,000 rows.* Split it by time"):
        read_states(packed, "day.csv.gz", ZONE)
