import json
import socket
import subprocess
import uuid
from pathlib import Path

import pytest

from support.processes import PATIENCE_SECONDS, marked, running, script, wait_for
from support.small_study import TWO_SUBMODELS, write_small_study
from support.studies import DAY, write_study

WRONG_GATE = {"flowgates": {"tie": {"branches": ["1-99"]}}}


@pytest.mark.parametrize(
    ("keys", "words", "cause"),
    [
        ({}, ["--date", "2031-01-01"], "2031-01-01"),
        (WRONG_GATE, ["--date", DAY], "1-99"),
        ({}, ["--date", DAY, "--samples", 100], "at least 1,920"),
        ({}, ["--store", "ftp://host/folder"], "a folder or s3://"),
    ],
)
def test_bad_input_exits_2_before_ray_starts(gridmargin, tmp_path, monkeypatch, keys, words, cause):
    monkeypatch.setattr("gridmargin.infra.embedded.ray_cluster", lambda: pytest.fail("Ray started"))
    monkeypatch.chdir(tmp_path)
    result = gridmargin("retrain", write_study(tmp_path, {"load": {"total": 200}}, **keys), *words)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert not (tmp_path / "gridmargin-store").exists()


@pytest.mark.parametrize("command", ["retrain", "up"])
def test_a_login_in_the_studys_url_is_refused_and_not_repeated(gridmargin, command):
    result = gridmargin(command, "http://ops:hunter2@127.0.0.1:1/study.yaml")
    assert result.exit_code == 2
    assert "no login" in result.stderr
    assert "hunter2" not in result.output


def test_up_says_that_its_port_is_taken(gridmargin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = gridmargin("up", "--port", taken.getsockname()[1])
    assert result.exit_code == 2
    assert "--port" in result.stderr


def test_a_day_of_25_hours_goes_from_retrain_to_omega(gridmargin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    three = TWO_SUBMODELS | {"both": ["fg1", "fg3"]}  # on two cores, they share one Ray Train run
    keys = {"submodels": three, "model": {"max_steps": 400}, "scenarios": {"samples": 15_000}}
    study, day, mark = write_small_study(tmp_path / "study", **keys), "2026-11-01", uuid.uuid4().hex
    (home := tmp_path / "home").mkdir()
    bare = {k: v for k, v in marked(mark).items() if not k.startswith(("PREFECT_", "RAY_"))}
    done = subprocess.run(
        [script("gridmargin"), "retrain", study, "--date", day, "--json"],
        env=bare | {"HOME": str(home), "MPLCONFIGDIR": str(tmp_path / "fonts")},
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    wait_for(lambda: not running(mark), "the run's processes to end", 5)
    assert all(line.startswith(("[", "Warning: ")) for line in done.stderr.splitlines())

    result = json.loads(done.stdout)
    assert (result["date"], result["samples"]) == (day, 15_000)
    assert result["ttc_count"] == 150 * 101 * 3 * 4
    assert not any(own["training"]["reused"] for own in result["submodels"].values())
    stages = {"dispatch", "scenarios", "validate", "outlook", "train", "publish", "total"}
    assert result["seconds"].keys() >= stages | {"start_prefect", "start_ray", "start_ray_train"}
    assert len(result["submodels"]["west"]["reliability_pct"]) == 2

    outlook = json.loads(gridmargin("outlook", study, "--date", day, "--json").stdout)
    assert (outlook["version"], len(outlook["intervals"])) == (result["version"], 100)
    assert "Hours at risk" in Path(result["report"], "outlook.md").read_text(encoding="utf-8")

    gridmargin("replay", study, "--date", day, "--out", "states.csv")
    rows = json.loads(gridmargin("assess", "states.csv", "--json").stdout)["assessments"]
    assert len(rows) == 100
    assert all(
        row["version"] == result["version"] and row["omega"].keys() == three.keys() for row in rows
    )
    assert sum(row["trusted"] for row in rows) >= 95
    assert not list(home.iterdir())
