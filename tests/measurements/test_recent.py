"""Values that arrive a few at a time."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmargin.estimation.measurements import recent
from gridmargin.estimation.measurements.recent import READING, Post
from gridmargin.estimation.measurements.states import read_states
from support.tables import lines

FOLDER, ZONE = Path(__file__).parent / "exports", "America/New_York"


def read(header, *rows, **options):
    content = lines(header, rows).replace("@", "2026-12-25 ").encode()
    return Post.read(content, "post", ZONE, None, None, **options)


def clock(seconds):
    return [f"{pd.Timestamp(each, unit='s', tz=ZONE):%H:%M:%S}" for each in seconds]


def states(posts, last, steps=2):
    meters = {number: tag for post in posts for number, tag in post.meters.items()}
    stored = recent.last_of_each_minute(np.concatenate([post.stored for post in posts]))
    readings = recent.as_timed(meters, stored)
    return recent.states_at(readings, last.times, last.ends, steps, 300, None)


@pytest.mark.parametrize(
    ("name", "size"), [("clean", 1), ("status-word", 1), ("own-timestamps", 90)]
)
def test_parts_in_any_order_give_the_whole_table(name, size):
    content = (FOLDER / f"{name}.csv").read_text()
    header, *rows = content.splitlines()
    posts = [read(header, *rows[at : at + size]) for at in range(0, len(rows), size)]
    whole = read_states(content.encode(), name, ZONE).to_frame(ZONE)
    merged = states(posts[::-1], read(header, *rows, as_table=True), 0).to_frame(ZONE)
    pd.testing.assert_frame_equal(merged, whole, check_like=True)


def test_a_state_has_the_ends_of_the_earlier_scans_before_it():
    scans = [("09:59:50", "10:00:20"), ("10:14:45", "10:15:10"), ("10:29:40", "10:29:59")]
    posts = [
        read("tag,time,value", f"p:1,@{first},{n}", f"p:2,@{last},{n}")
        for n, (first, last) in enumerate(scans)
    ]
    table = states(posts, posts[-1])
    assert clock(table.seconds) == [last for _, last in scans]
    assert (table.cells.tolist(), table.age) == ([[0, 0], [1, 1], [2, 2]], None)


def test_a_breaker_between_two_scans_has_a_window_but_a_gap_stays_a_gap():
    scans = [read("time,p:1", f"@{time},{n}") for n, time in enumerate(["09:30", "09:45", "10:00"])]
    breaker = read("time,status:1-2", "@10:07,0")
    table = states([*scans, breaker], breaker)
    assert clock(table.seconds) == ["09:37:00", "09:52:00", "10:07:00"]
    assert table.age[:, 0].tolist() == [420] * 3
    assert clock(states(scans[::2], scans[2]).seconds) == ["09:30:00", "10:00:00"]


def test_an_empty_cell_is_no_news_unless_the_post_is_read_as_a_table():
    first = read("time,p:1,p:2,p:3", "@10:00,1,2,3")
    for as_table, expected in ((False, 3), (True, np.nan)):
        second = read("time,p:1,p:2,p:3", "@10:15,4,5,", as_table=as_table)
        np.testing.assert_equal(states([first, second], second).cells[-1], [4, 5, expected])


def test_a_value_is_corrected_by_posting_it_again():
    first, again = read("time,p:1", "@10:00,1", "@10:15,2"), read("time,p:1", "@10:00,9")
    assert states([first, again], first).cells[:, 0].tolist() == [9, 2]


def test_fast_values_are_thinned_to_one_a_minute():
    times = pd.date_range("2026-12-25 10:00:02", periods=300, freq="2s")
    post = read("tag,time,value", *(f"p:1,{time},{n}" for n, time in enumerate(times)))
    assert recent.last_of_each_minute(post.stored)["value"].tolist() == list(range(29, 300, 30))
    assert len(post.times) == 10


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 30), st.integers(0, 1)), min_size=1))
def test_keeping_only_changes_leaves_each_settings_value_at_every_time(reports):
    kept = recent.changes_only(np.array([(*each, False) for each in reports], READING))
    for meter, second, _ in reports:
        expected = [value for m, s, value in reports if (m, s) == (meter, second)][-1]
        assert kept[(kept["meter"] == meter) & (kept["second"] <= second)]["value"][-1] == expected
