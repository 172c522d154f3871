"""Switches, taps, shunts and ratings in the state table and in what-ifs, with no retraining."""

import json
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from gridmargin.online import Assessor, InputError
from gridmargin.online.service.app import create_app
from gridmargin.online.service.dashboard import DashboardSettings
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support import ROOT
from support.versions import publish, small_version

DAY = date(2026, 12, 25)


def margins(answers):
    return np.array([[now.margin for now in answer.now.values()] for answer in answers])


@pytest.mark.parametrize("name", ["everything", "returned"])
def test_the_present_margin_follows_the_reported_equipment(assessor, equipped, name):
    file = equipped / f"{name}.csv.gz"
    answers, truth = assessor.assess(file), pd.read_csv(file).filter(like="margin:").to_numpy()
    assert np.median(np.abs(margins(answers) - truth)) < 0.005
    assert np.mean([answer.trusted for answer in answers[2:]]) > 0.9


def test_without_the_ratings_the_margins_are_wrong(assessor, day):
    [right] = assessor.assess(day[:24], latest=True)
    [blind] = assessor.assess(day[:24].filter(regex="^(?!rating:)"), latest=True)
    assert np.abs(margins([blind]) - margins([right])).max() > 0.01


@pytest.mark.parametrize(
    ("column", "value", "trusted", "words"),
    [
        ("Status:6 7", 1, True, "no branch 6-7"),
        ("Status:6 7", 0, False, "no branch 6-7"),
        ("switch:coupler 9", 1, False, "no switch coupler 9"),
        ("tap:1-2", 1, False, "no tap changer"),
        ("tap:2-30", 99, False, "from -8 to 8"),
        ("rating:2-3", -5, False, "must be above 0"),
        ("rating:2-3", np.nan, False, "no value for rating:2-3"),
        ("vm:99", 1.0, True, "no such element: vm:99"),
        ("load:mill", 500, True, "no such element: load:mill"),
    ],
)
def test_no_column_with_a_known_prefix_is_ignored_in_silence(
    assessor, day, column, value, trusted, words
):
    table = day[:3].assign(**{column: float(value)})
    for states in (table, table.to_csv().encode()):
        [answer] = assessor.assess(states, latest=True)
        assert words in " ".join(answer.warnings)
        assert answer.trusted == trusted


def test_a_version_of_format_2_says_that_it_cannot_follow_a_rating():
    folder = ROOT / "tests/fixtures/format-2"
    states = pd.read_csv(folder / "states.csv")[:4]
    assessor = Assessor(folder / "store")
    [before], [after] = (
        assessor.assess(s, latest=True) for s in (states, states.assign(**{"rating:1-3": 100}))
    )
    assert (before.trusted, after.trusted, after.omega) == (True, False, before.omega)
    assert "rating:1-3 cannot be followed" in after.warnings[0]
    with pytest.raises(InputError, match="format 2"):
        assessor.assess(states, taps={"1-3": 1})


def test_a_version_of_format_2_gives_no_omega_where_many_buses_are_undetermined():
    folder = ROOT / "tests/fixtures/format-2"
    states = pd.read_csv(folder / "states.csv")[:4].filter(regex="^time|^[pq]:[12]$|^vm:1$")
    [answer] = Assessor(folder / "store").assess(states, latest=True)
    assert not answer.omega and "undetermined" in answer.warning_codes


def test_a_what_if_gives_the_margins_that_ttc_gives(assessor, equipped, gridmargin, tmp_path):
    snapshot = shutil.copy(equipped / "network.json", tmp_path / "20261225_1000.json")
    changes = ["--open", "coupler 6", "--close", "4-15", "--tap", "26-40=4"]
    changes += ["--set", "shunt:cap 8=2", "--set", "rating:2-3=450"]
    told = gridmargin("ttc", equipped / "study.yaml", *changes, "--json")
    expected = [flowgate["margin"] for flowgate in json.loads(told.stdout)["flowgates"].values()]
    [as_is] = assessor.assess(snapshot)
    [changed] = assessor.assess(
        snapshot,
        opened=["coupler 6"],
        closed=["4-15"],
        taps={"26-40": 4},
        settings={"shunt:cap 8": 2, "rating:2-3": 450},
    )
    assert margins([changed])[0] == pytest.approx(expected, abs=0.003)
    assert np.abs(margins([changed]) - margins([as_is])).max() > 0.05
    assert "coupler 6 is opened" in changed.warnings[changed.warning_codes.index("what_if")]


def test_the_command_and_the_service_take_the_same_what_ifs(
    assessor, equipped_store, day, gridmargin, tmp_path
):
    day[:3].to_csv(file := tmp_path / "states.csv")
    told = gridmargin(
        "assess",
        file,
        "--store",
        equipped_store,
        "--latest",
        "--json",
        "--tap",
        "26-40=9",
        "--close",
        "4-15",
    )
    with TestClient(create_app(assessor, DashboardSettings())) as client:
        query = {"latest": True, "tap": "26-40=9", "close": "4-15"}
        served = client.post(
            "/v1/assess",
            params=query,
            content=file.read_bytes(),
            headers={"Content-Type": "text/csv"},
        )
    [answer] = json.loads(told.stdout)["assessments"]
    assert served.json()["assessments"] == [answer]
    assert answer["now"] != assessor.assess(file, latest=True)[0].to_dict()["now"]


def test_every_mistake_of_a_what_if_is_reported_at_once(assessor, day):
    with pytest.raises(InputError) as refusal:
        assessor.assess(day[:1], opened=["cupler 6", "2-3"], closed=["3-2"], taps={"26-40": 13})
    for words in ("did you mean 'coupler 6'", "from -12 to 12", "two different values"):
        assert words in str(refusal.value)


def test_the_forecast_sees_a_planned_change_coming(equipped, tmp_path):
    folder = shutil.copytree(equipped, tmp_path / "study")
    (folder / "settings.csv").write_text(
        "time,rating:2-3,switch:coupler 6\n00:00,500,1\n08:00,380,0\n"
    )
    study = folder / "study.yaml"
    study.write_text(
        study.read_text().replace("dispatch:\n", "dispatch:\n  settings: settings.csv\n")
    )
    publish(tmp_path / "store", *small_version(str(study), DAY, days=14))
    states = pd.read_csv(equipped / "returned.csv.gz")[:4]  # from 07:00 to 07:45
    planned, made_at_once, not_made = (
        Assessor(tmp_path / "store").assess(states, settings=settings)[-1]
        for settings in (
            {},
            {"rating:2-3": 380, "switch:coupler 6": 0},
            {"rating:2-3": 500, "switch:coupler 6": 1},
        )
    )
    assert planned.now["fg2"].margin > made_at_once.now["fg2"].margin + 0.1
    assert planned.margins["fg2"].q50 < not_made.margins["fg2"].q50 - 0.1
    assert planned.margins["fg2"].q50 == pytest.approx(made_at_once.margins["fg2"].q50, abs=0.01)


def test_the_scenarios_operate_every_kind_of_equipment(equipped):
    plan = plan_scenarios(load_inputs(str(equipped / "study.yaml"), DAY))
    plan = plan.with_settings(strayed_day_share=1, settings_share=1)
    drawn = plan.draw(range(20), Stream.TRAINING)
    days = [plan.operating_points(drawn, day).by_configuration() for day in range(20)]
    changed = {key for configurations in days for each in configurations for key in each.changes}
    assert changed >= {
        "branches.ratio",
        "shunts.admittance",
        "branches.start_rating",
        "switches.closed",
        "branches.in_service",
    }
    assert max(map(len, days)) > 1
