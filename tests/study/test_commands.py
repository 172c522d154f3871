"""gridmargin init and gridmargin check."""

import json
import subprocess
import sys

import pytest

from support.studies import DAY, GATE, write_study


@pytest.mark.parametrize(
    ("day", "intervals"), [("2031-06-01", 96), ("2026-03-08", 92), ("2026-11-01", 100)]
)
def test_a_new_study_runs_as_it_is_on_any_day(gridmargin, tmp_path, day, intervals):
    study = json.loads(gridmargin("init", tmp_path / "new", "--json").stdout)["study"]
    report = json.loads(gridmargin("check", study, "--date", day, "--json").stdout)
    assert len(set(report["times"])) == len(report["load_mw"]) == intervals
    assert report["times"][0].startswith(f"{day}T00:00:00-0")
    assert report["warnings"] == []
    assert (tmp_path / "new/study.schema.json").is_file()


def test_init_overwrites_nothing(gridmargin, tmp_path):
    (tmp_path / "load.csv").write_text("mine")
    result = gridmargin("init", tmp_path)
    assert result.exit_code == 2
    assert "already has load.csv" in result.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("load.csv", "mine")]


def test_check_says_what_it_understood_and_plots_names_as_text(gridmargin, tmp_path):
    study = write_study(tmp_path, {"load": {"total": 240}}, flowgates={r"$\bad{$": GATE})
    result = gridmargin("check", study, "--date", DAY, "--plot", tmp_path / "day.png")
    assert result.exit_code == 0
    for fact in ("4 buses", "96 intervals", "240 to 240 MW", "load.csv", "60 min", "170 to 170 MW"):
        assert fact in result.stdout
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


def test_check_takes_a_study_with_no_dispatch(gridmargin, tmp_path):
    result = gridmargin("check", write_study(tmp_path))
    assert result.exit_code == 0
    assert "'gen 2#2'" in result.stdout
    assert "has no dispatch" in result.stderr


def test_check_exits_2_for_a_day_that_the_dispatch_lacks(gridmargin, tmp_path):
    study = write_study(tmp_path, {"load": {"total": 240}})
    result = gridmargin("check", study, "--date", "2021-07-19", "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "load.csv: has no values for 2021-07-19" in result.stderr


def test_check_imports_no_engine():
    script = (
        "import sys; from gridmargin.cli.main import main;"
        "main(['check', 'new-england-39'], standalone_mode=False);"
        "print({'ray', 'prefect', 'torch', 'great_expectations'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stdout.endswith(b"set()\n")
