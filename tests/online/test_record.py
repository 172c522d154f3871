"""The service's database: restarts, replicas, outages, audits and alarms."""

import gzip
import json
import signal
import socket
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import make_url

from gridmargin.evaluation.starting_factors import recalibration_entry
from gridmargin.online.record import history, tables
from gridmargin.online.record.database import VERSION_TABLE, Database, database_url
from support import ROOT
from support.postgresql import postgresql
from support.serving import (
    client_of,
    eventually,
    metrics,
    post,
    service_process,
    service_thread,
    sqlite,
    wall,
)
from support.versions import BUILT_IN, DAY
from support.webhooks import webhook

FIXTURES = ROOT / "tests/fixtures"
EVENING = 73  # an insecure state


@pytest.fixture
def version(add_version, inputs):
    """One that is recalibrated, so that each answer also depends on all the earlier ones."""
    return add_version(recalibration=recalibration_entry(inputs.study))


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_DATABASE_URL", str(sqlite(tmp_path)))
    return database_url()


@pytest.fixture
def serving(store, version, url):
    return lambda **settings: service_thread(store, connections={"database": url}, **settings)


@pytest.fixture
def posts(day_with, plan):
    """A feed in which a breaker reports once, and some meters miss a scan."""
    day = day_with("3-18", off_schedule=False)
    rows = [day[plan.features].iloc[row : row + 1, 5 * (row == 34) :] for row in range(26, 36)]
    return [*rows[:4], day[["status:3-18"]][30:31], *rows[4:]]


@pytest.fixture
def undisturbed(store, version, posts):
    with service_thread(store) as client:
        return [post(client, each) for each in posts]


def recorded(client, **query):
    return client.get("/v1/history", params=query).raise_for_status().json()


def flat(answers):
    return [answer for each in answers for answer in each]


def test_a_restart_changes_no_answer_and_keeps_the_day(serving, posts, undisturbed):
    with serving() as client:
        given = [post(client, each) for each in posts[:7]]
        before = wall(client)
    with serving() as client:
        assert [wall(client)[key] for key in ("latest", "day")] == [before["latest"], before["day"]]
        given += [post(client, each) for each in posts[7:]]
        assert given == undisturbed
        assert recorded(client)["assessments"] == flat(given)
        period = {"from": "2026-12-22T06:45", "to": given[3][0]["time"]}
        assert recorded(client, **period)["assessments"] == flat(given[1:4])
        assert "not a time" in client.get("/v1/history?from=noon").json()["detail"]


def test_an_auditor_repeats_each_answer_after_its_version_was_replaced(
    serving, posts, gridmargin, store, version, add_version, registry, tmp_path
):
    with serving() as client:
        given = flat(post(client, each) for each in posts)
    add_version()
    registry.rollback(BUILT_IN, version)
    found = json.loads(gridmargin("history", "--from", DAY, "--inputs", tmp_path, "--json").stdout)
    assert given[-2]["meters"]["held"] == 5
    for answer, record in list(zip(given, found["records"], strict=True))[3::2]:
        words = "assess", record["inputs"], "--store", store, "--version", version, "--json"
        [again] = json.loads(gridmargin(*words).stdout)["assessments"]
        for each in (answer, again):  # only the service warns that the breaker's state is held
            del each["warnings"], each["warning_codes"]
        assert again == answer
    [outcome, *_] = found["records"][-2]["outcomes"]
    assert outcome["margins"] == {name: now["margin"] for name, now in given[-1]["now"].items()}
    assert found["records"][-1]["outcomes"] == []
    assert gridmargin("history", "--to", DAY).stdout.count(version) == len(given)


def test_assess_takes_a_version_that_is_not_in_force(assessor, version, add_version, states):
    newer = add_version()
    [pinned], [free] = (
        assessor.assess(states[:9], latest=True, version=v) for v in (version, None)
    )
    assert (pinned.version, free.version) == (version, newer)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["history"], "There is no record at"), (["assess", "-", "--version", "v"], "no version v")],
)
def test_a_missing_record_or_version_is_explained(gridmargin, url, store, version, words, message):
    result = gridmargin(*words, "--store", store)
    assert result.exit_code == 2 and message in result.stderr


def test_the_backtest_scores_the_record_as_it_would_the_same_table(
    serving, states, gridmargin, store, tmp_path
):
    with serving() as client:
        post(client, states[8:24])
    states[8:24].to_csv(table := tmp_path / "states.csv")
    served, exported = (
        json.loads(gridmargin("backtest", "--date", DAY, "--store", store, "--json", *how).stdout)
        for how in ([], ["--states", table])
    )
    assert served["days"][0]["recorded"] and served["submodels"] == exported["submodels"]


def test_alarms_are_sent_once_and_recorded_with_their_advice_and_acknowledgement(
    serving, states, set_clock, monkeypatch
):
    monkeypatch.setattr("gridmargin.online.service.background.RESEND_SECONDS", 0.01)
    set_clock(states.index[EVENING - 1])
    with webhook(503, 200) as (address, bodies):
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", address)
        with serving() as client:
            post(client, states[:EVENING], "/v1/assess", latest=True)
            eventually(lambda: len(bodies) == 2 and recorded(client)["records"][0]["advice"])
            assert metrics(client)["gridmargin_alarm", "low_omega", BUILT_IN] == 1
        with serving() as client:
            assert wall(client)["advice"]["moves"]
            [alarm] = client.get("/v1/alarms").json()["alarms"]
            assert client.post("/v1/alarms/other/acknowledge").status_code == 404
            client.post(f"/v1/alarms/{alarm['id']}/acknowledge?by=desk 2").raise_for_status()
            set_clock(states.index[EVENING + 1])
            eventually(lambda: len(bodies) == 4)
            first, _ = client.get(f"/v1/alarms?from={DAY}").json()["alarms"]
    assert (first["acknowledged_by"], first["ended"]) == ("desk 2", None)
    assert [(body["event"], body["state"]) for body in bodies[1:]] == [
        ("low_omega", "raised"),
        ("low_omega", "acknowledged"),
        ("no_data", "raised"),
    ]
    assert "for 2026-12-22 18:15, below 95%." in bodies[1]["text"]


def test_answers_go_on_while_the_database_hangs(serving, url, posts, undisturbed):
    with serving() as client:
        given = [post(client, each) for each in posts[:6]]
        with closing(sqlite3.connect(url.database, timeout=60)) as other:
            other.execute("BEGIN IMMEDIATE")
            given += [post(client, each) for each in posts[6:]]
            assert client.get("/healthz").json()["database"] == "away"
            assert client.get("/v1/history").status_code == 503
            assert wall(client)["latest"] == given[-1][0]
        eventually(lambda: client.get("/healthz").json()["database"] == "ok")
        assert given == undisturbed and recorded(client)["assessments"] == flat(given)


def test_a_feed_whose_held_values_could_never_be_read_is_not_trusted(store, version, states):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"postgresql+psycopg://grid:secret@127.0.0.1:{unused.getsockname()[1]}/grid"
        with service_thread(store, connections={"database": make_url(address)}) as client:
            assert post(client, states[8:16], "/v1/assess")[-1]["trusted"]
            [answer] = post(client, states[16:17])
            assert answer["omega"] and answer["warning_codes"] == ["database_down"]
            assert not answer["trusted"]
            assert [each["trusted"] for each in answer["horizons"]] == [False] * 4
            assert "secret" not in client.get("/v1/history").json()["detail"]


def test_old_answers_are_deleted(serving, url, states):
    with serving() as client:
        post(client, states[8:9])
        with closing(Database(url)) as database:
            for days, left in ((29, 1), (31, 0)):
                with database.transaction() as connection:
                    history.forget(connection, time.time() + 86_400 * days, keep_days=30)
                    assert len(connection.execute(tables.inputs.select()).all()) == left
                assert len(recorded(client)["assessments"]) == left


def test_the_migrations_give_the_tables_and_a_newer_format_is_refused(url, gridmargin, store):
    with closing(Database(url)) as database, database.transaction() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []
        connection.exec_driver_sql(f"UPDATE {VERSION_TABLE} SET version_num = '2'")
    for words in (["history"], ["serve", "--port", "0", "--store", store]):
        result = gridmargin(*words)
        assert result.exit_code == 2 and "is of format 2" in result.stderr


@pytest.mark.slow
def test_two_replicas_on_postgresql_agree_through_a_crash_of_it(
    store, version, posts, undisturbed, monkeypatch, set_clock
):
    set_clock(posts[-1].index[0])
    with postgresql() as server, webhook() as (address, bodies):
        monkeypatch.setenv("GRIDMARGIN_DATABASE_URL", server.url)
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", address)
        connections = {"database": database_url()}
        with (
            service_thread(store, connections=connections) as one,
            service_thread(store, connections=connections) as other,
        ):
            given = [post((one, other)[k % 2], each) for k, each in enumerate(posts[:7])]
            assert wall(one)["day"] == wall(other)["day"]
            eventually(lambda: bodies)
            time.sleep(2)  # for the last message, and for a duplicate if there were one
            sent = [(body["alarm"]["id"], body["state"]) for body in bodies]
            assert len(sent) == len(set(sent))
            server.crash()
            given += [post(other, each) for each in posts[7:9]]
            assert other.get("/healthz").json()["database"] == "away"
            server.start()
            for replica in (one, other):
                eventually(lambda r=replica: r.get("/healthz").json()["database"] == "ok")
            given += [post(one, each) for each in posts[9:]]
            assert given == undisturbed
            assert recorded(one)["assessments"] == recorded(other)["assessments"] == flat(given)


@pytest.mark.slow
def test_kill_9_loses_nothing_and_sigterm_during_an_upload_logs_no_traceback(
    store, version, posts, undisturbed, tmp_path
):
    with service_process(store, folder=tmp_path) as (process, url), client_of(url) as client:
        given = [post(client, each) for each in posts[:7]]
        process.send_signal(signal.SIGKILL)
    with service_process(store, folder=tmp_path) as (process, url), client_of(url) as client:
        given += [post(client, each) for each in posts[7:]]
        assert given == undisturbed and recorded(client)["assessments"] == flat(given)
        with socket.create_connection(("127.0.0.1", client.base_url.port)) as upload:
            head = "POST /v1/assess HTTP/1.1\r\nHost: x\r\nContent-Length: 9999\r\n\r\ntime,"
            upload.sendall(head.encode())
            client.get("/healthz")
            process.terminate()
            assert "Traceback" not in process.communicate(timeout=60)[1]


def test_what_recalibration_has_learnt_outlasts_a_restart_and_a_wrong_time_stamp(
    serving, assessor, states, set_clock
):
    set_clock(states.index[60])
    with serving() as client:
        post(client, states[:40])
        post(client, states[90:91])
    with serving() as client:
        [answer] = [post(client, states[row : row + 1]) for row in (40, 41)][-1]
    whole, window = (assessor.assess(states[first:42], latest=True)[0] for first in (0, 32))
    factors = answer["horizons"][0]["widened_by"]
    assert factors == pytest.approx(whole.horizons[0].widened_by)
    assert factors != pytest.approx(window.horizons[0].widened_by, abs=0.01)


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def either_database(request, url, monkeypatch):
    if request.param == "sqlite":
        yield {"database": url}
        return
    with postgresql() as server:
        monkeypatch.setenv("GRIDMARGIN_DATABASE_URL", server.url)
        yield {"database": database_url()}


def test_the_page_finds_earlier_answers_outages_starts_and_unseen_alarms(
    store, version, either_database, states, day_with, set_clock
):
    def ask(path, **query):
        return client.get(f"/v1/wall/{path}", params={"study": BUILT_IN, **query})

    tripped, second = day_with("3-18", off_schedule=False), [t.timestamp() for t in states.index]
    with service_thread(store, connections=either_database) as client:
        # The line is out, back in, and out again.
        for row, day in ((30, tripped), (31, states), (32, tripped), (33, tripped), (34, tripped)):
            set_clock(states.index[row])
            post(client, day[row - 2 : row + 1], "/v1/assess", latest=True)
        for row, start in ((34, (second[32], second[31])), (30, (second[30], None))):
            [outage] = ask("outages", second=second[row]).json()["outages"]
            assert (outage["element"], outage["first_out"], outage["last_in"]) == ("3-18", *start)

        past = ask("past", time="2026-12-22T07:50").json()
        assert past["latest"] == recorded(client)["assessments"][1]
        assert (past["previous"], past["next"], len(past["day"])) == (second[30], second[32], 5)
        assert ask("past", time="2026-12-21").json()["latest"] is None
        wrong = [ask("past", time=time) for time in ("noon", "9999-12-31T00:00")]
        wrong += [ask("past", time="2026-12-22", study="other"), ask("what-if", answer="none")]
        assert {response.status_code for response in wrong} == {422}

        # An alarm that has ended stays, even when a later one of its kind has taken its place.
        for row in (70, 80, 81, 82):
            set_clock(states.index[row])
            post(client, states[row - 2 : row + 1], "/v1/assess", latest=True)
        set_clock(states.index[83])
        post(client, states[81:84].assign(**{"rating:2-3": 100}), "/v1/assess", latest=True)
        newest, *_, oldest = (a for a in wall(client)["alarms"] if a["kind"] == "low_omega")
        assert oldest["ended"] and not newest["ended"]
        for alarm in (newest, oldest):
            client.post(f"/v1/alarms/{alarm['id']}/acknowledge").raise_for_status()
        assert {newest["id"], oldest["id"]} & {a["id"] for a in wall(client)["alarms"]} == {
            newest["id"]
        }


def test_a_record_of_format_1_still_opens_and_its_feed_goes_on(url, gridmargin, tmp_path):
    """Every release must pass this with tests/fixtures/record-1 unchanged."""
    folder, store = FIXTURES / "record-1", FIXTURES / "format-2/store"
    Path(url.database).write_bytes(gzip.decompress((folder / "record.sqlite.gz").read_bytes()))
    then = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    assert json.loads(gridmargin("history", "--json").stdout) == then["history"]
    words = "assess", folder / "last.inputs.jsonl", "--store", store, "--json"
    [again] = json.loads(gridmargin(*words).stdout)["assessments"]
    assert again["omega"] == pytest.approx(then["history"]["assessments"][-1]["omega"], abs=2e-3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(history, "forget", lambda *_: None)  # the fixture is older than any retention
        with service_thread(store, connections={"database": url}) as client:
            assert wall(client)["latest"] == then["history"]["assessments"][-1]
            [alarm, *_] = client.get("/v1/alarms?from=2026-01-01").json()["alarms"]
            assert alarm["acknowledged_by"] == "north desk"
            [answer] = post(client, then["next_post"])
    assert answer["meters"] == then["next_answer"]["meters"]
    assert answer["omega"] == pytest.approx(then["next_answer"]["omega"], abs=2e-3)
