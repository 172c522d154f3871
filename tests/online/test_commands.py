import json
import socket
from datetime import datetime, time
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pytest

from gridmargin.cli.states import row_at
from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import write_csv
from gridmargin.online.service.access import token_for
from gridmargin.online.service.demo import sample_states
from support import ROOT
from support.serving import eventually, service_process
from support.versions import BUILT_IN


@pytest.fixture
def table(states, tmp_path):
    states.iloc[20:23, :100] = None
    (path := tmp_path / "states.csv").write_bytes(write_csv(states))
    return path


def test_assess_prints_a_line_for_each_state_and_each_warning_once(
    gridmargin, store, version, table
):
    result = gridmargin("assess", table, "--store", store)
    lines = [line for line in result.stdout.splitlines() if line.startswith("2026-12-22")]
    assert (result.exit_code, len(lines)) == (0, 96)
    assert version in result.stdout
    assert lines[20].split()[2:] == [*"-------", "missing", "undetermined"]
    assert "05:00 and 2 more: No Ω: 100 of" in result.stderr


@pytest.mark.parametrize(("command", "last"), [("assess", ["--latest"]), ("advise", [])])
def test_at_answers_as_if_the_table_ended_then(
    gridmargin, store, version, states, table, command, last
):
    def answer(*words):
        return json.loads(gridmargin(command, table, "--store", store, "--json", *words).stdout)

    chosen = answer("--at", "01:15")
    table.write_bytes(write_csv(states[:6]))
    assert chosen == answer(*last)
    assert "2026-12-22T01:15:00-05:00" in str(chosen)


def test_at_is_refused_with_the_inputs_of_a_recorded_answer(gridmargin, store):
    inputs = ROOT / "tests/fixtures/record-1/last.inputs.jsonl"
    result = gridmargin("advise", inputs, "--store", store, "--at", "09:45")
    assert (result.exit_code, "--at cannot be used" in result.stderr) == (2, True)


def test_at_needs_an_offset_in_the_hour_that_is_repeated():
    zone = ZoneInfo("America/New_York")
    seconds = datetime(2026, 11, 1, tzinfo=zone).timestamp() + 900 * np.arange(12) + 20
    assert row_at(seconds, zone, time(0, 30)) == 2
    with pytest.raises(InputError, match=r"2 states have that time.*2026-11-01T01:30-05:00"):
        row_at(seconds, zone, datetime(2026, 11, 1, 1, 30))
    assert row_at(seconds, zone, time.fromisoformat("01:30-04:00")) == 6
    assert row_at(seconds, zone, datetime.fromisoformat("2026-11-01T06:30Z")) == 10


def test_a_table_setting_settles_an_ambiguous_date(gridmargin, store, version, states, table):
    states[:1].set_axis(["02/01/2027 00:00"]).to_csv(table, index_label="time")
    assert "date_order" in gridmargin("assess", table, "--store", store).stderr
    result = gridmargin("assess", table, "--store", store, "--table", "date_order=day-first")
    assert "2027-01-02 00:00" in result.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--gamma", "fg1:0.5"], "GATE=G"),
        (["--study", "other"], "Give --study one of: new-england-39"),
        (["--at", "09:50"], "no state has that time. The states run from 2026-12-22T00:00-05:00"),
        (["--at", "2026-12-22"], "is not a time such as 09:45"),
        (["--at", "25:00"], "is not a time such as 09:45"),
        (["--store", "nowhere"], "run `gridmargin retrain`"),
    ],
)
def test_assess_exits_with_2_for_the_users_mistakes(
    gridmargin, store, version, table, words, message
):
    result = gridmargin("assess", table, "--store", store, *words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_only_loopback_may_go_without_a_token(monkeypatch):
    monkeypatch.delenv("GRIDMARGIN_TOKEN", raising=False)
    assert [token_for(host) for host in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    for host in ("0.0.0.0", "::", "", "192.0.2.1", "localhost.example"):
        with pytest.raises(InputError, match="set GRIDMARGIN_TOKEN"):
            token_for(host)
    monkeypatch.setenv("GRIDMARGIN_TOKEN", "sesame")
    assert token_for("0.0.0.0") == token_for("127.0.0.1") == "sesame"


def test_serve_says_when_its_port_is_taken(gridmargin, store, version):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = gridmargin("serve", "--store", store, "--port", taken.getsockname()[1])
    assert result.exit_code == 2
    assert "Try another --host or --port" in result.stderr


def test_the_demo_needs_a_version(gridmargin, store):
    result = gridmargin("serve", "--demo", "--store", store)
    assert result.exit_code == 2
    assert "run `gridmargin retrain`" in result.stderr


def test_the_demo_moves_through_a_day_with_nothing_but_the_store(store, version):
    with service_process(store, "--demo") as (_, url):

        def view():
            return httpx.get(f"{url}v1/wall", trust_env=False, timeout=60).json()

        first = eventually(lambda: view()["latest"])
        eventually(lambda: view()["latest"]["time"] > first["time"])
        assert first["version"] == version
        assert all(row["omega"] for row in view()["day"])


def test_the_demo_day_has_a_trip_a_redispatch_and_advice(assessor):
    assessor.catalog.refresh()
    states = sample_states(assessor.catalog.newest(BUILT_IN))
    answers = assessor.assess(states)
    tripped = next(row for row, answer in enumerate(answers) if answer.outages)
    assert min(answers[tripped].omega.values()) < 0.95 < min(answers[24].omega.values())
    assert assessor.advise(states[: tripped + 1]).moves
    assert states.filter(like="unit:gen").diff().iloc[tripped + 4].min() < -25
