"""Which version answers."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.clock import day_intervals
from gridmargin.estimation.measurements.states import write_csv
from gridmargin.infra.store.objects import StoreError
from gridmargin.infra.store.registry import version_folder
from gridmargin.online import Assessor, InputError
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import replay_day
from gridmargin.study.inputs import load_inputs
from support import ROOT
from support.object_stores import BUCKET, aws_settings, free_port, moto_server
from support.small_study import write_small_study
from support.versions import BUILT_IN, DAY, publish, publish_small_version, small_version

ONE_DAY = timedelta(days=1)
ZONE = "America/New_York"
FIVE_BUS = str(ROOT / "tests/fixtures/format-1/study.yaml")


@pytest.fixture
def publish_toy(store):
    """Publishes a version of another grid for a day, and gives a fresh day of its states."""

    def publish_for(day):
        publish(store, *small_version(FIVE_BUS, day, days=24))
        return replay_day(plan_scenarios(load_inputs(FIVE_BUS, day)), {}).states

    return publish_for


def test_a_rows_own_time_picks_the_version(store, add_version, states):
    tomorrows, todays = add_version(operating_day=DAY + ONE_DAY), add_version()
    days = pd.concat([states.shift(freq=f"{n}D") for n in (-1, 0, 1, 2)])
    answers = Assessor(store).assess(days)
    assert [a.version for a in answers] == [None] * 96 + [todays] * 96 + [tomorrows] * 192
    before, today, tomorrow, after = answers[50::96]
    assert (before.omega, before.warning_codes) == ({}, ["no_model"])
    assert today.warnings == tomorrow.warnings == []
    assert answers[191].trusted and all(own.trusted for own in answers[191].horizons)
    assert answers[192].warning_codes == ["short_window"]
    assert after.omega == pytest.approx(today.omega)
    assert (after.trusted, after.warning_codes) == (False, ["earlier_day"])
    assert f"trained on the dispatch of {DAY + ONE_DAY}" in after.warnings[0]


@pytest.mark.parametrize("name", ["manifest.json", "grid.safetensors", "weights-1.safetensors"])
def test_a_damaged_version_is_passed_over(registry, store, add_version, states, name):
    sound, damaged = add_version(), add_version()
    key = f"{version_folder(BUILT_IN, damaged)}/{name}"
    registry.store.write(key, registry.store.read(key)[:-9])
    [answer] = Assessor(store).assess(states[:50], latest=True)
    assert (answer.version, answer.warning_codes) == (sound, ["unusable_version"])
    assert damaged in answer.warnings[0]

    registry.rollback(BUILT_IN, sound)
    with pytest.raises(InputError, match=f"no usable version in force.*{damaged}"):
        Assessor(store).assess(states)


def test_a_loaded_version_answers_while_s3_is_down(monkeypatch, states):
    for name, value in aws_settings(port := free_port()).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("gridmargin.online.assessor.PATIENCE_SECONDS", 0.1)
    with moto_server(port):
        version = publish_small_version(url := f"s3://{BUCKET}/online", day=DAY)
        assessor = Assessor(url)
        [before] = assessor.assess(states[:50], latest=True)
    assessor.catalog.refresh()
    [during] = assessor.assess(states[:50], latest=True)
    assert (during.version, during.omega) == (version, before.omega)
    assert (before.warning_codes, during.warning_codes) == ([], ["store_down"])
    with pytest.raises(StoreError, match="not available"):
        Assessor(url).assess(states)


@pytest.mark.parametrize(("day", "intervals"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_a_day_with_a_clock_change(store, publish_toy, day, intervals):
    states = publish_toy(day)
    assessor = Assessor(store)
    answers = assessor.assess(write_csv(states))
    assert [answer.to_dict()["time"] for answer in answers] == [t.isoformat() for t in states.index]
    assert sum(answer.trusted and not answer.warnings for answer in answers) == intervals - 3
    assert assessor.assess(states.tz_localize(None)) == answers

    version = assessor.catalog.newest("five-bus")
    seconds = np.array([time.timestamp() for time in states.index])
    assert version.intervals(seconds, day).tolist() == list(range(intervals))
    next_day = day_intervals(day + ONE_DAY, "Europe/Berlin")
    borrowed = version.intervals(np.array([time.timestamp() for time in next_day]), day + ONE_DAY)
    assert (states.index[borrowed[16:]].time == next_day[16:].time).all()


def test_an_ordinary_days_version_serves_a_long_day_by_the_clock(store, add_version, states):
    add_version(operating_day=date(2026, 10, 31))
    hour_repeated = states.iloc[[*range(8), *range(4, 96)]]
    answers = Assessor(store).assess(hour_repeated.set_axis(day_intervals(date(2026, 11, 1), ZONE)))
    day_before = Assessor(store).assess(states.set_axis(day_intervals(date(2026, 10, 31), ZONE)))
    assert all(answer.omega for answer in answers)
    assert answers[54].omega == pytest.approx(day_before[50].omega)


def test_a_table_goes_to_the_study_whose_measurements_it_holds(
    store, add_version, publish_toy, states
):
    add_version()
    toy_states = publish_toy(DAY)
    assert Assessor(store).assess(states)[0].study == BUILT_IN
    assert Assessor(store).assess(write_csv(toy_states))[0].study == "five-bus"

    add_version(study="twin")
    with pytest.raises(InputError, match=f"fit several.*{BUILT_IN}, twin"):
        Assessor(store).assess(states)
    assert Assessor(store, "twin").assess(states)[0].study == "twin"


def test_the_last_hour_looks_into_tomorrows_schedule_and_its_planned_outage(
    store, add_version, states, tmp_path
):
    add_version()
    blind = Assessor(store).assess(states[86:94], latest=True)[0]
    (tmp_path / "outages.csv").write_text(
        "element,start,end\n16-17,2026-12-23 00:15,2026-12-23 09:00\n"
    )
    dispatch = {"generation": "generation.csv", "load": "load.csv", "outages": "outages.csv"}
    study = write_small_study(tmp_path, name=BUILT_IN, dispatch=dispatch)
    publish(store, *small_version(study, DAY + ONE_DAY, days=14))
    seeing = Assessor(store).assess(states[86:94], latest=True)[0]
    for lead in (0, 1):
        assert seeing.horizons[lead].omega == pytest.approx(blind.horizons[lead].omega, abs=0.01)
    assert [own.trusted for own in seeing.horizons] == [True] * 4
    assert seeing.horizons[3].margins["fg1"].q50 < blind.horizons[3].margins["fg1"].q50 - 0.05

    tomorrow = replay_day(plan_scenarios(load_inputs(study, DAY + ONE_DAY)), {}).states
    answers = Assessor(store).assess(tomorrow[:40])
    assert [(own.element, own.source) for own in answers[20].outages] == [("16-17", "planned")]
    assert (answers[20].trusted, answers[36].outages) == (True, [])
    restored = answers[35].margins["fg1"].q50
    assert restored == pytest.approx(tomorrow["margin:fg1"].iloc[36], abs=0.06)
