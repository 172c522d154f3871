"""The command and the flow, on a small version of the built-in study."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from prefect.client.orchestration import get_client

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.evaluation.backtest import states as day_states
from gridmargin.flows.backtest import backtest
from gridmargin.online import Assessor
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import Event
from gridmargin.study.inputs import load_inputs
from support.history_study import DAY as HISTORY_DAY
from support.history_study import MIDNIGHT, make_tables, write_study
from support.simulated_days import branches_of, fresh_day
from support.small_study import write_small_study
from support.versions import (
    BUILT_IN,
    DAY,
    outlook_file,
    publish,
    small_version,
)


@pytest.fixture(autouse=True)
def few_persistence_days(monkeypatch):
    monkeypatch.setattr(day_states, "PERSISTENCE_DAYS", 2)


@pytest.fixture
def store(tmp_path):
    fields, files = small_version(BUILT_IN, DAY)
    publish(str(tmp_path / "store"), fields, files | outlook_file(BUILT_IN, DAY))
    return tmp_path / "store"


def test_it_scores_what_the_control_room_was_told(gridmargin, store, tmp_path):
    result = gridmargin("backtest", BUILT_IN, "--date", DAY, "--store", store, "--json")
    scores = json.loads(result.stdout)["submodels"]["all"]
    assert "a simulated day stands in" in result.stderr

    gridmargin("replay", BUILT_IN, "--date", DAY, "--out", tmp_path / "states.csv")
    margins = pd.read_csv(tmp_path / "states.csv").filter(like="margin:").to_numpy()
    secure = (margins >= [0.3, 0.35, 0.4]).all(1)
    told = Assessor(store).assess(tmp_path / "states.csv")[:-1]
    omega = np.array([answer.omega["all"] for answer in told])
    low, high = np.transpose([(a.margins["fg2"].q05, a.margins["fg2"].q95) for a in told])
    assert scores["samples"] == 95
    assert scores["brier"] == pytest.approx(((omega - secure[1:]) ** 2).mean(), abs=1e-4)
    assert scores["brier_as_now"] == (secure[1:] != secure[:-1]).mean()
    inside = (low <= margins[1:, 1]) & (margins[1:, 1] <= high)
    assert scores["coverage_90"][1] == pytest.approx(inside.mean(), abs=0.011)
    # Steps drawn around the present do better than the present alone, and not by half.
    error = np.abs(np.diff(margins, axis=0)).mean(0)
    assert np.all(
        (0.5 * error < scores["persistence"]["crps"]) & (scores["persistence"]["crps"] < error)
    )

    outlook = json.loads(outlook_file(BUILT_IN, DAY)["outlook.json"])["intervals"]
    omega = np.array([interval["omega"]["all"] for interval in outlook])
    scheduled = [[margin["scheduled"] for margin in each["margins"].values()] for each in outlook]
    schedule_secure = (np.array(scheduled) >= [0.3, 0.35, 0.4]).all(1)
    scores = json.loads(result.stdout)["outlook"]["all"]
    assert scores["brier"] == pytest.approx(((omega - secure) ** 2).mean())
    assert scores["brier_schedule"] == (schedule_secure != secure).mean()


def test_a_range_is_pooled_plotted_and_kept_with_the_version(gridmargin, store, tmp_path):
    until, plot = DAY + timedelta(days=1), tmp_path / "days.png"
    result = gridmargin(
        "backtest", "--date", DAY, "--until", until, "--store", store, "--plot", plot
    )
    [version] = (store / BUILT_IN / "versions").iterdir()
    kept = json.loads((store / BUILT_IN / "backtests" / version.name / f"{until}.json").read_text())
    assert ["all", "pooled", "190"] in [line.split()[:3] for line in result.stdout.splitlines()]
    assert f"{until} had no version of its own" in result.stderr
    assert (kept["format_version"], kept["scores"]["all"]["samples"]) == (2, 95)
    # An outlook is for one day, so only the first of the two is scored on it.
    assert ["all", "96"] in [line.split()[:2] for line in result.stdout.splitlines()]
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (
            ["--date", "2026-01-05"],
            "has no version of new-england-39 that was in force on 2026-01-05",
        ),
        (["--date", DAY, "--until", "2026-01-05"], "ends on 2026-01-05, before it begins"),
    ],
)
def test_days_that_cannot_be_scored(gridmargin, store, dates, cause):
    result = gridmargin("backtest", *dates, "--store", store)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_day_without_its_actuals_is_never_scored_on_a_simulation(gridmargin, tmp_path):
    tables = make_tables()
    tables["wind_actual"] = tables["wind_actual"].loc[: MIDNIGHT - timedelta(minutes=15)]
    study, store = write_study(tmp_path, tables), tmp_path / "store"
    fields, files = small_version(BUILT_IN, DAY)
    publish(str(store), fields | {"study": "with-history", "operating_day": HISTORY_DAY}, files)
    result = gridmargin("backtest", study, "--date", HISTORY_DAY, "--store", store)
    assert result.exit_code == 2
    assert "uncertainty.wind.actual has nothing for 2026-06-01" in result.stderr
    assert not list(store.rglob("backtests"))


def test_drift_shows_in_the_flow_run(shared_prefect, tmp_path):
    # A day on which the wind swings far more than in any day that the model knows.
    tables = make_tables()
    swing = 150 * np.random.default_rng(0).choice([-1, 1], (len(tables["wind_actual"]), 1))
    today = (tables["wind_actual"].index >= MIDNIGHT)[:, None]
    tables["wind_actual"] = (tables["wind_actual"] + swing * today).clip(0, 400)
    study, store = write_study(tmp_path, tables), str(tmp_path / "store")
    publish(store, *small_version(study, HISTORY_DAY, days=24))
    state = backtest(study, HISTORY_DAY, store=store, return_state=True)
    assert state.is_completed()
    assert (state.name, state.message[:8]) == ("Drift", "Drift in")
    with get_client(sync_client=True) as client:
        flow_run = client.read_flow_run(state.state_details.flow_run_id)
        artifacts = {artifact.key: artifact.data for artifact in client.read_artifacts()}
    assert flow_run.name == "with-history 2026-06-01"
    assert "### Warnings" in artifacts["with-history-backtest"]
    assert artifacts["with-history-backtest-plot"].startswith("data:image/png")


def recorded_day(**options):
    plan = plan_scenarios(load_inputs(BUILT_IN, DAY))
    states = fresh_day(plan, 3, Event(40, branches_of(plan, "3-18")), **options)
    return states.loc[:, ~states.columns.str.startswith("margin:")].copy(), states


def test_a_record_is_scored_on_its_later_estimates_at_every_horizon(gridmargin, store, tmp_path):
    states, truth = recorded_day()
    faster = states.resample("5min").interpolate()
    faster["status:3-18"] = states["status:3-18"].reindex(faster.index, method="ffill")
    (path := tmp_path / f"{DAY}.csv").write_bytes(write_csv(faster))
    words = ["--date", DAY, "--store", store, "--states", tmp_path / "{date}.csv", "--json"]
    result = json.loads(gridmargin("backtest", *words).stdout)
    assert (result["trusted_share"], result["standing_residuals"]) == (93 / 96, [])
    assert [own["minutes"] for own in result["horizons"]] == [15, 30, 45, 60]
    assert [own["submodels"]["all"]["samples"] for own in result["horizons"]] == [95, 94, 93, 92]
    assert all(np.mean(own["submodels"]["all"]["coverage_90"]) > 0.75 for own in result["horizons"])
    assert result["outlook"]["all"]["samples"] == 96
    [kept] = (store / BUILT_IN / "backtests").rglob("*.json")
    outcomes = json.loads(kept.read_text())["submodels"]["all"]["margins"]
    assert np.abs(outcomes - truth.filter(like="margin:")[1:].to_numpy()).mean() < 0.01

    path.write_bytes(write_csv(states.shift(freq="1D")))
    assert f"has no two states of {DAY}" in gridmargin("backtest", *words).stderr


def test_the_studys_record_shows_a_reversed_sign_and_a_day_with_none_is_replayed(
    gridmargin, store, tmp_path
):
    states, _ = recorded_day(off_schedule=False)
    states["q:8"] *= -1
    study = write_small_study(
        tmp_path, name=BUILT_IN, measurements={"recorded": "{date}.csv"}, submodels=None
    )
    (tmp_path / f"{DAY}.csv").write_bytes(write_csv(states))
    words = ["--date", DAY, "--until", DAY + timedelta(days=1), "--store", store, "--json"]
    result = gridmargin("backtest", study, *words)
    recorded, replayed = json.loads(result.stdout)["days"]
    assert (recorded["recorded"], replayed["recorded"]) == (True, False)
    assert [own["meter"] for own in recorded["standing_residuals"]] == ["q:8"]
    assert "state estimate, by this many standard deviations: q:8" in result.stderr
    assert "is replayed instead" in result.stderr
