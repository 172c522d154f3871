from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.recent import RecentStates
from gridmargin.estimation.measurements.states import read_states
from support.tables import lines

FOLDER, ZONE = Path(__file__).parent / "exports", "America/New_York"


def merge(window, *rows):
    return window.add(lines("tag,time,value", rows).replace("@", "2026-12-25 ").encode(), "post")


def post(window, *rows):
    return merge(window, *rows)[0].to_frame(ZONE)


@pytest.mark.parametrize(
    ("name", "size"), [("clean", 1), ("status-word", 1), ("own-timestamps", 90)]
)
def test_parts_in_any_order_from_several_threads_give_the_whole_table(name, size):
    content = (FOLDER / f"{name}.csv").read_text()
    header, *rows = content.splitlines()
    parts = [lines(header, rows[at : at + size]).encode() for at in range(0, len(rows), size)]
    window = RecentStates(ZONE)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda part: window.add(part, "post"), parts[::-1]))
    whole = read_states(content.encode(), name, ZONE).to_frame(ZONE)
    pd.testing.assert_frame_equal(window.states().to_frame(ZONE), whole, check_like=True)


def test_old_rows_go_and_an_old_breaker_state_stays():
    window = RecentStates(ZONE, hours=1)
    assert not len(window.states().seconds)
    post(window, "status:1-2,@01:00,OPEN")
    for hour in range(2, 6):
        states = post(window, f"p:1,@{hour}:00,{hour}", f"p:1,@{hour}:30,{hour}.5")
    assert states.to_numpy().tolist() == [[0, 5], [0, 5.5]]
    assert window.states().held.tolist() == [[True, False]] * 2


def test_fast_values_are_thinned_with_age():
    times = pd.date_range("2026-12-25 10:00", periods=1800, freq="2s")
    states = post(RecentStates(ZONE), *(f"p:1,{time},{n}" for n, time in enumerate(times)))
    assert (len(states), states.iloc[-1, 0]) == (58 + 60, 1799)


def test_a_value_is_corrected_by_posting_it_again_and_a_refused_post_changes_nothing():
    window = RecentStates(ZONE)
    post(window, "p:1,@10:00,1", "p:1,@10:15,2", "p:1,@10:30,3")
    assert merge(window, "p:1,@10:15,9")[1] == 1
    with pytest.raises(InputError):
        post(window, "p:1,@10:45,4", "p:1,@11:00,4x")
    assert window.states().cells[:, 0].tolist() == [1, 9, 3]


def test_a_time_stamp_far_in_the_future_does_not_shut_out_the_present():
    window = RecentStates(ZONE)
    post(window, "p:1,2062-12-25 10:00,1")
    assert post(window, "p:1,@10:15,2")["p:1"].tolist() == [2]
