import json
import socket
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.infra.store.changes import ChangeLog
from gridmargin.infra.store.registry import version_folder
from gridmargin.online.service.access import MOST_BODY_BYTES, MOST_ROWS
from support.serving import CSV, eventually, metrics, service_thread
from support.versions import BUILT_IN, DAY, small_version


@pytest.fixture
def client(store, version):
    with service_thread(store) as client:
        yield client


@pytest.fixture
def ask(states):
    """The service's answer for one state."""
    body = write_csv(states[40:43])

    def post(client):
        response = client.post("/v1/assess?latest=true", content=body, headers=CSV)
        [answer] = response.raise_for_status().json()["assessments"]
        return answer

    return post


@pytest.mark.parametrize("gammas", [{}, {"fg1": 0.55}])
def test_the_api_the_command_and_the_service_agree(
    assessor, gridmargin, client, store, states, tmp_path, gammas
):
    states.iloc[20, :50] = None
    (path := tmp_path / "states.csv").write_bytes(write_csv(states))
    expected = {"assessments": [row.to_dict() for row in assessor.assess(states, gammas=gammas)]}
    words = [f"{flowgate}={gamma}" for flowgate, gamma in gammas.items()]
    options = [f"--gamma={word}" for word in words]
    printed = gridmargin("assess", path, "--store", store, "--json", *options).stdout
    assert json.loads(printed) == expected
    rows = states.reset_index().to_json(orient="records", date_format="iso")
    for body, kind in ((path.read_bytes(), "text/csv"), (rows, "application/json")):
        headers = {"Content-Type": kind}
        response = client.post("/v1/assess", params={"gamma": words}, content=body, headers=headers)
        assert response.json() == expected


def test_a_promotion_and_a_rollback_take_effect_with_no_failed_request(
    client, registry, version, add_version, ask
):
    stop = Event()

    def keep_asking():
        versions = []
        while not stop.wait(0.01):
            answer = ask(client)
            assert answer["omega"]
            versions.append(answer["version"])
        return set(versions)

    with ThreadPoolExecutor(3) as pool:
        askers = [pool.submit(keep_asking) for _ in range(3)]
        try:
            newer = add_version()
            eventually(lambda: ask(client)["version"] == newer)
            registry.rollback(BUILT_IN, newer)
            eventually(lambda: ask(client)["version"] == version)
        finally:
            stop.set()
    assert set().union(*(asker.result() for asker in askers)) == {version, newer}


def test_it_keeps_serving_when_a_new_version_is_corrupt(client, registry, version, ask):
    corrupt = registry.publish(*small_version(BUILT_IN, DAY)).version
    registry.store.write(f"{version_folder(BUILT_IN, corrupt)}/weights-0.safetensors", b"")
    ChangeLog(registry.store, BUILT_IN).append("promoted", corrupt)
    eventually(lambda: ask(client)["warning_codes"] == ["unusable_version"])
    assert ask(client)["version"] == version


def test_it_keeps_serving_while_the_store_is_away(client, store, ask):
    before = ask(client)
    away = store.rename(store.with_name("away"))
    eventually(lambda: ask(client)["warning_codes"] == ["store_down"])
    assert ask(client)["omega"] == before["omega"]
    assert metrics(client)["gridmargin_store_up",] == 0
    away.rename(store)
    eventually(lambda: ask(client) == before)


def test_it_starts_on_an_empty_store_and_waits_for_a_version(store, add_version, states):
    with service_thread(store) as client:

        def post():
            return client.post("/v1/assess", content=write_csv(states[:1]), headers=CSV)

        assert post().status_code == 503
        add_version()
        eventually(lambda: post().status_code == 200)


@pytest.mark.parametrize(
    ("body", "query", "named"),
    [
        ("time,vm:1,status:2-3\n2026-12-22T10:00:00Z,1.04,7\n", "", "status:2-3"),
        ("time,vm:1\n2026-12-22 10:00,1.04\n", "move=gen_30", "UNIT=MW"),
        ("time,vm:1,vm:1\n2026-12-22 10:00,1.04,1.05\n", "", "vm:1"),
        ("vm:1,p:39\n1.04,5\n", "", "time"),
        ("time,vm:1\n2026-13-45 10:00,1.04\n", "", "time"),
        ("time,vm:1\n9999-12-31T23:59:00Z,1.04\n", "", "time"),
        ("time,vm:1000\n2026-12-22 10:00,1.04\n", "", "vm:1"),
        ("", "", "empty"),
        ("time,vm:1\n2026-12-22 10:00,1.04\n", "gamma=fg1", "GATE=G"),
        ("time,vm:1\n2026-12-22 10:00,1.04\n", "flowgate=fg7", "fg7"),
    ],
)
def test_a_bad_request_gets_a_422_that_names_the_place(client, body, query, named):
    response = client.post(f"/v1/assess?{query}", content=body, headers=CSV)
    assert response.status_code == 422
    assert named in response.json()["detail"]


def test_a_large_body_is_refused_before_it_is_sent(client):
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60) as connection:
        length = f"Content-Length: {MOST_BODY_BYTES + 1}"
        connection.sendall(f"POST /v1/assess HTTP/1.1\r\nHost: x\r\n{length}\r\n\r\n".encode())
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_bodies_of_no_stated_length_too_many_rows_or_another_type_are_refused(client):
    def status(content, headers=CSV):
        return client.post("/v1/assess", content=content, headers=headers).status_code

    assert status(b"0" * 2**20 for _ in range(MOST_BODY_BYTES // 2**20 + 1)) == 413
    assert status(b"1\n" * (MOST_ROWS + 2)) == 413
    assert status(b"PK\x03\x04") == status(b"time", {"Content-Type": "text/plain"}) == 415


def test_with_a_token_only_the_probes_and_the_pages_files_are_open(store, version, ask):
    with service_thread(store, token="sesame") as client:
        paths = ["/", "/metrics", "/v1/wall", "/openapi.json"]
        for wrong in ("", "Bearer sesam", "Basic sesame"):
            client.headers["Authorization"] = wrong
            assert {client.get(path).status_code for path in paths} == {401}
            assert client.post("/v1/assess").status_code == 401
            assert client.get("/page/__init__.py").status_code == 401
            assert {client.get(path).status_code for path in ("/healthz", "/page/main.js")} == {200}
            assert client.get("/readyz").status_code in (200, 503)
        client.headers["Authorization"] = "Bearer sesame"
        assert {client.get(path).status_code for path in paths} == {200}
        assert ask(client)["omega"]


def test_metrics_count_answers_and_show_the_latest_omega(client, version, ask, states, set_clock):
    set_clock(states.index[42])
    answer = ask(client)
    client.post("/v1/assess", content="nonsense", headers=CSV)
    client.post("/v1/assess?open=2-3", content=write_csv(states[:50]), headers=CSV)
    seen = metrics(client)
    assert seen["gridmargin_omega", BUILT_IN, "all"] == answer["omega"]["all"]
    assert (
        seen["gridmargin_horizon_omega", "60", BUILT_IN, "all"]
        == answer["horizons"][3]["omega"]["all"]
    )
    assert seen["gridmargin_trusted", BUILT_IN] == answer["trusted"] == 1
    assert seen["gridmargin_version_info", BUILT_IN, version] == 1
    assert seen["gridmargin_states_total", "answered"] == 1
    assert seen["gridmargin_request_seconds_count", "422"] == 1


def test_openapi_describes_every_field_of_an_answer(client, ask):
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    answer = ask(client)
    assert list(schemas["Assessment"]["properties"]) == list(answer)
    assert list(schemas["MarginForecast"]["properties"]) == list(answer["margins"]["fg1"])


def test_a_what_if_or_an_old_table_does_not_displace_the_live_state(
    store, version, states, set_clock
):
    set_clock(states.index[41])
    with service_thread(store) as client:
        for rows, query in (
            (42, ""),
            (43, "gamma=fg1=1"),
            (43, "show=false"),
            (43, "open=2-3"),
            (43, "move=gen_30=9"),
            (41, ""),
            (20, ""),
        ):
            client.post(f"/v1/assess?{query}", content=write_csv(states[:rows]), headers=CSV)
            assert client.get("/v1/wall").json()["latest"]["time"] == states.index[41].isoformat()


def test_advice_is_the_apis(client, assessor, states):
    response = client.post("/v1/advise?target=0.9", content=write_csv(states[:70]), headers=CSV)
    assert response.json() == assessor.advise(states[:70], target=0.9).to_dict()
    assert response.json()["moves"]
    assert (
        client.post("/v1/advise?target=2", content=write_csv(states), headers=CSV).status_code
        == 422
    )


def test_a_client_may_post_only_what_is_new(client, assessor, states):
    def post(content):
        return client.post("/v1/assess", content=content, headers=CSV).raise_for_status().json()

    post(write_csv(states[30:36]))
    for row in range(36, 40):
        [answer] = post(write_csv(states[row : row + 1]))["assessments"]
        assert answer == assessor.assess(states[30 : row + 1], latest=True)[0].to_dict()

    # Only the values that have moved, and then a breaker alone.
    moved = states.iloc[40][lambda row: (row - states.iloc[39]).abs() > 3e-4]
    rows = [f"{states.index[40].isoformat()},{name},{value}" for name, value in moved.items()]
    [answer] = post("\n".join(["time,tag,value", *rows]))["assessments"]
    [whole] = assessor.assess(states[30:41], latest=True)
    assert len(moved) < len(states.columns)
    assert (answer["trusted"], answer["warnings"]) == (True, [])
    assert answer["omega"] == pytest.approx(whole.omega, abs=0.02)
    [answer] = post(f"time,status:2-3\n{states.index[40].isoformat()},0\n")["assessments"]
    assert answer["warning_codes"] == ["topology"]
