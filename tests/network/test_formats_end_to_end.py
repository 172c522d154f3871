"""Studies on operators' own formats, from the command line."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
import yaml

from support.processes import PATIENCE_SECONDS, script
from support.public_data import public_file
from support.small_study import MODEL, SAMPLES

DAY = "2026-07-01"
RTS_FLOWGATES = {
    "out_of_1": {
        "branches": ["107-203", "113-215", "123-217", "121-325"],
        "source": {"areas": [1]},
        "sink": {"areas": [2, 3]},
    },
    "into_3": {
        "branches": ["121-325", "223-318"],
        "source": {"areas": [1, 2]},
        "sink": {"areas": [3]},
        "contingencies": ["113-215"],
    },
}
BORDER = {
    "branches": ["NL-Line_1", "NL-Line_2", "NL-Line_3", "NL-Line_4", "NL-Line_5"],
    "source": {"areas": ["NL"]},
    "sink": {"areas": ["BE"]},
}
# The network, its flowgates, and the day's peak load in MW.
STUDIES = {
    "psse": ("psse/RTS-GMLC.RAW", RTS_FLOWGATES, 7000),
    "cgmes": (
        "cgmes/MicroGrid_BaseCase_Assembled.zip",
        {"border": BORDER, "line_5": BORDER | {"branches": ["NL-Line_5"]}},
        950,
    ),
}


def write_study(folder, network, flowgates, peak_mw=1):
    shares = [0.75 + 0.25 * (1 - abs(hour - 14) / 14) for hour in range(24)]
    rows = [f"{hour:02}:00,{peak_mw * share:.1f}" for hour, share in enumerate(shares)]
    (folder / "load.csv").write_text("\n".join(["time,total", *rows]))
    study = {
        "name": "formats",
        "network": str(network),
        "dispatch": {"load": "load.csv"},
        "flowgates": flowgates,
        "model": MODEL,
        "scenarios": {"samples": SAMPLES},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return folder / "study.yaml"


def test_rts_gives_the_same_transfers_from_raw_as_from_matpower(gridmargin, tmp_path):
    def ttcs(network):
        done = gridmargin("ttc", write_study(tmp_path, network, RTS_FLOWGATES), "--json")
        return {name: f["ttc_mw"] for name, f in json.loads(done.stdout)["flowgates"].items()}

    # The files differ in two things. The RAW one allows 0.9 to 1.1 pu, and it has no DC line,
    # whose terminals hold their voltages even at 0 MW.
    alike = "\nmpc.bus(:, 12) = 1.1;\nmpc.bus(:, 13) = 0.9;\nmpc.dcline(:, 3) = 0;\n"
    (tmp_path / "rts.m").write_text(public_file("rts-gmlc/RTS_GMLC.m").read_text() + alike)
    expected = ttcs(tmp_path / "rts.m")
    assert ttcs(public_file("psse/RTS-GMLC.RAW")) == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", STUDIES)
def test_a_case_goes_from_retrain_to_omega(gridmargin, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    file, flowgates, peak_mw = STUDIES[kind]
    study = write_study(tmp_path, public_file(file), flowgates, peak_mw)
    done = subprocess.run(
        [script("gridmargin"), "retrain", study, "--date", DAY, "--no-gate", "--json"],
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, done.stderr

    assert gridmargin("replay", study, "--date", DAY, "--out", "states.csv").exit_code == 0
    rows = json.loads(gridmargin("assess", "states.csv", "--json").stdout)["assessments"]
    assert len(rows) == 96
    assert {row["version"] for row in rows} == {json.loads(done.stdout)["version"]}
    truth = pd.read_csv("states.csv")
    for name in flowgates:
        margins = truth[f"margin:{name}"].to_numpy()
        present = np.array([row["now"][name]["margin"] for row in rows])
        medians = np.array([row["margins"][name]["q50"] for row in rows])
        assert np.median(np.abs(present - margins)) < 0.02
        assert np.median(np.abs(medians[:-1] - margins[1:])) < 0.05
    secure = np.array([[row["margins"][name]["p_secure"] for name in flowgates] for row in rows])
    omega = np.array([row["omega"]["all"] for row in rows])
    assert (omega <= secure.min(1) + 1e-6).all()
    assert (omega >= 1 - (1 - secure).sum(1) - 1e-3).all()
