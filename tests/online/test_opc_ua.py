"""`serve --opc-ua`, against asyncua's own server."""

import socket
from contextlib import contextmanager

import pytest

from support.serving import eventually, service_thread, wall

ua = pytest.importorskip("asyncua.ua")
sync = pytest.importorskip("asyncua.sync")


@contextmanager
def opc_ua_server(url, row):
    """Serves one state, with a variable for each column. Yields a function that writes another."""
    server = sync.Server()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = server.register_namespace("urn:control-room")
    station = server.nodes.objects.add_folder(space, "EMS").add_object(space, "Grid")
    station.add_variable(space, "Temperature", 20.0)
    variables = {
        name: station.add_variable(
            ua.NodeId(1000 + k, space),
            ua.QualifiedName(name, space),
            True if name.startswith("status:") else 0.0,
        )
        for k, name in enumerate(row.index)
    }

    def write(row, bad=()):
        for name, value in row.items():
            code = ua.StatusCodes.BadSensorFailure if name in bad else ua.StatusCodes.Good
            value = ua.Variant(bool(value) if name.startswith("status:") else float(value))
            stamp = row.name.tz_convert("UTC").to_pydatetime()
            given = ua.DataValue(value, ua.StatusCode(code), SourceTimestamp=stamp)
            variables[name].write_value(given)

    write(row)
    with server:
        yield write


def test_it_follows_a_server_that_is_stopped_and_restarted(
    store, version, assessor, day_with, plan, monkeypatch
):
    monkeypatch.setattr("gridmargin.online.service.service.RETRY_SECONDS", 0.1)
    day = day_with("3-18", off_schedule=False)[[*plan.features, "status:3-18"]][29:33]
    with socket.create_server(("127.0.0.1", 0)) as free:
        url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"

    def shown(row):
        def is_whole():
            latest = wall(client)["latest"]
            arrived = latest and latest["time"] == day.index[row].isoformat()
            return arrived and not latest["meters"]["held"] and latest

        return eventually(is_whole)

    def link():
        return client.get("/healthz").json()["opc_ua"]

    with service_thread(store, connections={"opc_ua": url, "opc_ua_seconds": 0}) as client:
        assert link() == "away"
        with opc_ua_server(url, day.iloc[0]) as write:
            shown(0)
            write(day.iloc[1])
            assert shown(1)["outages"] == [{"element": "3-18", "source": "reported"}]
            assert link() == "ok"
        eventually(lambda: link() == "away")
        with opc_ua_server(url, day.iloc[2]) as write:
            answer, [expected] = shown(2), assessor.assess(day[:3], latest=True)
            assert answer["trusted"] and answer["omega"] == pytest.approx(expected.omega, abs=1e-4)
            write(day.iloc[3], bad=["vm:16"])
            assert shown(3)["dropped_meters"] == ["vm:16"]


def test_a_url_of_another_kind_is_refused(gridmargin, store):
    result = gridmargin("serve", "--store", store, "--opc-ua", "http://127.0.0.1:4840")
    assert result.exit_code == 2 and "opc.tcp://HOST:4840" in result.stderr
