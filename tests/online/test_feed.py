"""The service's memory: values that arrive in parts, late, twice, or not at all."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pandas as pd
import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.online.service import background
from support.serving import CSV, eventually, metrics, post, service_thread, wall
from support.versions import BUILT_IN


@pytest.fixture
def client(store, version):
    with service_thread(store) as client:
        yield client


@pytest.fixture
def meters(states, plan):
    return states[plan.features]


def test_a_dead_feed_with_one_live_meter_is_never_trusted(client, meters, set_clock):
    post(client, meters[8:16])
    for row in range(16, 22):
        set_clock(meters.index[row])
        [answer] = post(client, meters[["vm:16"]][row : row + 1])
        minutes = 15 * (row - 15)
        if minutes <= 60:
            assert answer["meters"]["held"] == answer["meters"]["used"] - 1 > 100
            assert answer["meters"]["oldest_seconds"] == 60 * minutes
        assert not answer["trusted"]
        assert metrics(client)["gridmargin_trusted", BUILT_IN] == 0


def test_a_fast_clock_gets_a_warning_and_its_low_omega_is_shown(client, meters, set_clock):
    set_clock(meters.index[15])
    assert post(client, meters[8:16])[-1]["omega"]["all"] > 0.95
    assert metrics(client)["gridmargin_trusted", BUILT_IN] == 1
    set_clock(meters.index[16], -180)
    lowered = {f"rating:{name}": 150 for name in ("2-3", "16-17", "16-15", "1-2")}
    [answer] = post(client, meters[16:17].assign(**lowered))
    assert answer["omega"]["all"] < 0.5 and "clock" in answer["warning_codes"]
    seen = metrics(client)
    assert seen["gridmargin_omega", BUILT_IN, "all"] == answer["omega"]["all"]
    assert seen["gridmargin_trusted", BUILT_IN] == 0
    assert (wall(client)["latest"], wall(client)["live"]) == (answer, False)


def test_a_refused_state_withdraws_the_trust_and_changes_nothing_else(client, meters, set_clock):
    set_clock(meters.index[16])
    post(client, meters[8:16])
    bad = write_csv(meters[16:17].assign(**{"status:2-3": 7}))
    assert client.post("/v1/feed", content=bad, headers=CSV).status_code == 422
    assert metrics(client)["gridmargin_trusted", BUILT_IN] == 0
    assert "status:2-3" in wall(client)["refusal"]
    assert {each["age_seconds"] for each in client.get("/v1/held").json()["values"]} == {0}
    post(client, meters[16:17])
    assert metrics(client)["gridmargin_trusted", BUILT_IN] == 1


@pytest.mark.parametrize("path", ["/v1/feed", "/v1/assess"])
def test_a_backfill_fills_the_day_and_keeps_the_breakers_and_the_present(
    client, day_with, plan, path
):
    day = day_with("3-18", off_schedule=False)
    meters = day[plan.features]
    post(client, day[["status:3-18"]][30:31])
    for row in range(56, 60):
        [last] = post(client, meters[row : row + 1], path)
    post(client, meters[:20], path)
    post(client, meters[20:21], path)
    view = wall(client)
    assert (view["latest"], len(view["day"])) == (last, 25)
    [answer] = post(client, meters[60:61], path)
    assert answer["trusted"] and answer["outages"] == [{"element": "3-18", "source": "reported"}]


def test_a_time_stamp_far_in_the_future_does_not_shut_out_the_present(client, meters):
    post(client, meters[8:15])
    post(client, meters[15:16].shift(freq=pd.Timedelta(days=9000)))
    assert post(client, meters[15:16])[0]["trusted"]


def test_two_clients_with_half_of_the_meters_each_leave_the_whole_answer(client, meters):
    post(client, meters[20:28])
    with ThreadPoolExecutor(2) as pool:
        for row in range(28, 36):
            halves = [meters.iloc[row : row + 1, start::2] for start in (0, 1)]
            list(pool.map(lambda half: post(client, half, "/v1/assess"), halves))
            latest = wall(client)["latest"]
            assert (latest["time"], latest["meters"]["held"]) == (meters.index[row].isoformat(), 0)


def test_a_breaker_that_is_reported_late_renews_the_standing_answer(client, day_with, plan):
    day = day_with("3-18", off_schedule=False)
    [*_, before] = post(client, day[plan.features][24:32])
    post(client, day[["status:3-18"]][30:31])
    latest = wall(client)["latest"]
    assert (before["outages"][0]["source"], latest["time"]) == ("inferred", before["time"])
    assert latest["outages"][0]["source"] == "reported"


def test_a_held_status_is_named_listed_and_can_be_cleared(client, meters):
    post(client, meters[8:16].assign(**{"status:3-18": 1}))
    post(client, f"time,status:2-3\n{meters.index[15].isoformat()},0\n")
    [answer] = post(client, meters[16:17])
    assert not answer["trusted"]
    warning = answer["warnings"][answer["warning_codes"].index("held")]
    assert "status:2-3 = 0 (2026-12-22 03:45)" in warning and "3-18" not in warning
    held = {each["name"]: each for each in client.get("/v1/held").json()["values"]}
    assert (held["status:2-3"]["value"], held["status:2-3"]["age_seconds"]) == (0, 900)

    assert "status:2-3" in client.delete("/v1/held?name=status:2-33").json()["detail"]
    from_elsewhere = client.delete("/v1/held", headers={"Sec-Fetch-Site": "cross-site"})
    assert from_elsewhere.status_code == 403
    assert client.delete("/v1/held?name=Status:2_3").json() == {"cleared": ["status:2-3"]}
    assert post(client, meters[17:18])[0]["warnings"] == []
    client.delete("/v1/held").raise_for_status()
    assert client.get("/v1/held").json() == {"values": []}


def test_assess_answers_each_row_that_was_posted_and_no_other(client, meters):
    meters = meters.shift(freq="7s")
    post(client, meters[8:18], "/v1/assess")
    rows = pd.concat([meters[14:15].shift(freq="1s"), meters[15:16].shift(freq="4min")])
    times = [time.isoformat() for time in rows.index]
    assert [each["time"] for each in post(client, rows, "/v1/assess")] == times
    assert [each["time"] for each in post(client, rows, "/v1/assess", latest=True)] == times[1:]


@pytest.mark.parametrize(
    ("column", "value"), [("status:rtu", "online"), ("status:rtu", 0), ("quality", "A")]
)
@pytest.mark.parametrize("rows", [1, 8])
def test_a_column_that_is_not_understood_is_passed_over(client, meters, column, value, rows):
    [*_, expected] = post(client, meters[8:16], "/v1/assess")
    [*_, answer] = post(client, meters[16 - rows : 16].assign(**{column: value}), "/v1/assess")
    assert answer["trusted"] and answer["omega"] == pytest.approx(expected["omega"], abs=1e-5)
    assert column in answer["warnings"][0]


def test_a_misspelt_branch_that_is_out_is_not_passed_over(client, meters):
    assert not post(client, meters[8:16].assign(**{"status:2-33": 0}))[-1]["trusted"]


def test_it_is_not_ready_until_the_solver_has_run(store, version, monkeypatch):
    compiled, states = Event(), background._trial_states
    monkeypatch.setattr(background, "_trial_states", lambda v: compiled.wait(60) and states(v))
    with service_thread(store, max_age_days=10**5) as client:
        assert client.get("/readyz").json()["detail"] == "The solver is being compiled."
        compiled.set()
        eventually(lambda: client.get("/readyz").status_code == 200)


def test_values_of_another_zone_do_not_pass_for_fresh_when_their_time_comes(
    client, meters, set_clock
):
    set_clock(meters.index[15])
    post(client, meters[8:16])
    post(client, meters[15:16].assign(**{"status:2-3": 0}).shift(freq="45min"))
    set_clock(meters.index[18])
    [answer] = post(client, meters[["vm:16"]][18:19])
    assert (answer["meters"]["oldest_seconds"], answer["outages"]) == (2700, [])


def test_a_table_that_is_too_long_withdraws_the_trust(client, meters):
    post(client, meters[8:16])
    assert client.post("/v1/feed", content=b"1\n" * 10_002, headers=CSV).status_code == 413
    assert "10,000 rows" in wall(client)["refusal"]
