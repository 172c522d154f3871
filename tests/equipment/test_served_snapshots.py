"""Snapshots that reach the service by HTTP, or through a watched folder."""

import gzip
import json
import time
import zipfile

import pytest

from gridmargin.estimation.measurements.states import write_csv
from support.serving import eventually, service_thread, sqlite, wall


@pytest.fixture(scope="module")
def files(equipped):
    with zipfile.ZipFile(equipped / "snapshots.zip") as archive:
        return {name: archive.read(name) for name in sorted(archive.namelist())}


@pytest.fixture(scope="module")
def expected(assessor, equipped):
    return assessor.assess(equipped / "snapshots.zip")


@pytest.fixture
def watching(equipped_store, tmp_path, monkeypatch):
    for name, seconds in (("folder.STILL_SECONDS", 0.05), ("service.SCAN_SECONDS", 0.05)):
        monkeypatch.setattr(f"gridmargin.online.service.{name}", seconds)
    (folder := tmp_path / "drop").mkdir()
    connections = {"folder": folder, "database": sqlite(tmp_path)}
    return folder, lambda: service_thread(equipped_store, connections=connections)


def history(client):
    return client.get("/v1/history").json()["assessments"]


def assert_same(answers, expected):
    assert [answer["trusted"] for answer in answers] == [each.trusted for each in expected]
    for answer, each in zip(answers, expected, strict=True):
        assert answer["omega"] == pytest.approx(each.omega, abs=1e-4)


def test_snapshots_that_are_posted_one_by_one_fill_the_window_across_a_restart(
    equipped_store, files, expected, tmp_path, gridmargin, monkeypatch
):
    answers, connections = [], {"database": sqlite(tmp_path)}
    for names in (list(files)[:3], list(files)[3:]):
        with service_thread(equipped_store, connections=connections) as client:
            for name in names:
                sent = client.post(f"/v1/snapshots?name={name}", content=gzip.compress(files[name]))
                answers += sent.raise_for_status().json()["assessments"]
            untimed = client.post("/v1/snapshots", content=files[name])
            assert untimed.status_code == 422 and "time" in wall(client)["refusal"]
    assert_same(answers, expected)

    monkeypatch.setenv("GRIDMARGIN_DATABASE_URL", str(sqlite(tmp_path)))
    found = json.loads(gridmargin("history", "--inputs", tmp_path, "--json").stdout)
    again = gridmargin(
        "assess", found["records"][-1]["inputs"], "--store", equipped_store, "--json"
    )
    assert json.loads(again.stdout)["assessments"][0]["omega"] == answers[-1]["omega"]


def test_a_watched_folder_waits_for_half_written_files_and_repeats_none(watching, files, expected):
    (folder, serving), (*first, last) = watching, files
    with serving() as client:
        for name in first:
            (folder / name).write_bytes(files[name])
        (folder / "notes.txt").write_text("not a state")
        (folder / last).write_bytes(files[last][: len(files[last]) // 2])
        eventually(lambda: len(history(client)) == 3)
        time.sleep(0.3)
        assert wall(client)["refusal"] is None
    with serving() as client:
        (folder / last).write_bytes(files[last])
        eventually(lambda: len(history(client)) > 3)
        assert_same(history(client), expected)


def test_a_table_that_stays_cut_short_is_refused_and_not_read(watching, day, monkeypatch):
    monkeypatch.setattr("gridmargin.online.service.folder.WRITING_SECONDS", 0.3)
    folder, serving = watching
    with serving() as client:
        (folder / "1.csv").write_bytes(write_csv(day[:3]))
        (folder / "2.csv").write_bytes(write_csv(day[3:4])[:-3])
        assert "2.csv" in eventually(lambda: wall(client).get("refusal"))
        assert len(history(client)) == 3
        (folder / "2.csv").write_bytes(write_csv(day[3:4]))
        eventually(lambda: wall(client)["refusal"] is None)
        (folder / "1.csv").write_bytes(write_csv(day[:5]))  # it has grown by two rows
        eventually(lambda: len(history(client)) == 6)
        folder.rename(folder.with_name("unmounted"))
        eventually(lambda: client.get("/healthz").json()["folder"] == "away")
