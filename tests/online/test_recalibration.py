"""Recalibration: its rule on made-up outcomes, and then through the assessor."""

import json
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import GridmarginError
from gridmargin.evaluation.backtest.record import DayRecord, save_record
from gridmargin.evaluation.backtest.run import Recording, backtest_day
from gridmargin.evaluation.starting_factors import recalibration_entry, starting_entry
from gridmargin.infra.store.manifest import RecalibrationEntry
from gridmargin.infra.store.objects import Store
from gridmargin.online import Assessor
from gridmargin.online.question import WhatIf
from gridmargin.online.recalibration import (
    Observation,
    Recalibration,
    factors_of,
    large_corrections,
)
from support.versions import BUILT_IN, DAY

HORIZONS = [15, 30, 45, 60]
KEYS = {"wind": "uncertainty.wind.error_sd", "load": "uncertainty.load.error_sd"}
STATED_SD = 0.002


def manifest(version="first", basis="stated", **start):
    entry = RecalibrationEntry(basis=basis, keys=KEYS, start=start)
    return SimpleNamespace(
        version=version, horizons=HORIZONS, gammas={"fg": 0.7}, recalibration=entry
    )


def follow(margins, topologies=None):
    """Forecasts steps of STATED_SD. Returns the recalibration, and which outcomes were covered."""
    learnt, covered, version = Recalibration(), [], manifest()
    widths = 1.645 * STATED_SD * np.sqrt([[1], [2], [3], [4]]) * [-1, 0, 1]
    # The load's steps are as large as the walk's, and the wind's as stated.
    excess = np.array([[0], [0], [np.sign(np.diff(margins).std() - STATED_SD)], [0]])
    for row, margin in enumerate(margins[:-4]):
        quantiles, topology = (margin + widths)[..., None], topologies[row] if topologies else ""
        seen = Observation(["fg"], topology, np.array([margin]), quantiles, excess)
        learnt.learn(version, 900.0 * row, seen)
        factors = factors_of([learnt.trackers["fg"]], HORIZONS, np.zeros((4, 1)))[:, 0]
        covered.append(np.abs(margins[row + 1 : row + 5] - margin) <= factors * widths[:, 2])
    return learnt, np.array(covered)


def walk(ratio, rows=300):
    return 1 + np.random.default_rng(0).normal(0, ratio * STATED_SD, rows).cumsum()


@pytest.mark.parametrize(("ratio", "said"), [(3, "widened"), (1, None), (1 / 3, "narrowed")])
def test_intervals_come_to_cover_nine_in_ten_and_a_large_correction_names_its_key(ratio, said):
    learnt, covered = follow(walk(ratio))
    assert covered[24:].mean(0) == pytest.approx(0.9, abs=0.04)
    assert learnt.lasting_factors()["fg"][15] == pytest.approx(ratio, rel=0.3)
    warnings = [notice.text for notice in large_corrections(manifest(), learnt.trackers)]
    assert [said in text and KEYS["load"] in text for text in warnings] == [True] * bool(said)


def test_an_outage_is_not_taken_for_an_error_and_one_step_is_soon_forgotten():
    calm, after = walk(1, 100), np.arange(100) >= 40
    usual = follow(calm)[0].trackers["fg"]
    tripped = follow((calm - 0.3 * after)[:50], ["2-3" if out else "" for out in after])[0]
    assert tripped.trackers["fg"].present == pytest.approx(
        follow(calm[:50])[0].trackers["fg"].present, abs=0.1
    )
    stepped = follow(calm - 0.3 * after)[0]
    assert stepped.trackers["fg"].present == pytest.approx(usual.present, abs=0.15)
    assert not list(large_corrections(manifest(), stepped.trackers))


def test_the_meters_share_of_the_variance_is_never_narrowed_away():
    tracker = follow(walk(1 / 3))[0].trackers["fg"]
    exact, metered = (factors_of([tracker], [15], np.array([[share]])) for share in (0, 0.95))
    assert exact < 0.5
    assert metered == 1


def test_a_new_version_goes_on_unless_the_study_was_changed_or_days_have_passed():
    learnt = follow(walk(3, 100))[0]

    def factor(version, pause=900):
        return np.exp(learnt.trackers_for(version, learnt.second + pause)["fg"].present[15])

    assert factor(manifest("second", fg={15: 1.5})) == factor(manifest()) > 2
    assert factor(manifest("second", "corrected")) == 1
    assert factor(manifest("second", fg={15: 1.5}), 3 * 86_400) == pytest.approx(1.5)


@pytest.mark.parametrize("record", [{"trackers": 3}, {"format_version": 99}])
def test_a_state_that_cannot_be_read_is_a_clear_error(record):
    with pytest.raises(GridmarginError, match="stored recalibration"):
        Recalibration.from_json(record)


@pytest.fixture
def recalibrating(inputs, store, add_version):
    """An assessor whose version starts with every forecast twice as wide."""
    entry = recalibration_entry(inputs.study)
    entry.start = {name: dict.fromkeys(HORIZONS, 2.0) for name in inputs.study.flowgates}
    add_version(recalibration=entry)
    return Assessor(store)


def figures(answer):
    return [
        value
        for horizon in answer.horizons
        for value in (*horizon.omega.values(), *horizon.widened_by.values())
    ]


def test_the_whole_answer_is_stretched_alike_and_can_be_switched_off(recalibrating, store, states):
    [wide], [plain] = (
        assessor.assess(states[40:41])
        for assessor in (recalibrating, Assessor(store, recalibrate=False))
    )
    assert plain.horizons[3].widened_by == {}
    assert wide.horizons[3].widened_by == pytest.approx({"fg1": 2, "fg2": 2, "fg3": 2})
    assert "recalibrated" in set(wide.warning_codes) - set(plain.warning_codes)
    was, now = plain.margins["fg1"], wide.margins["fg1"]
    assert (now.q50, now.q95 - now.q05) == pytest.approx((was.q50, 2 * (was.q95 - was.q05)))
    [at_q05] = recalibrating.assess(states[40:41], gammas={"fg1": 1 - now.q05}, flowgates=["fg1"])
    assert at_q05.omega["all"] == pytest.approx(at_q05.margins["fg1"].p_secure, abs=0.03)
    assert at_q05.margins["fg1"].p_secure == pytest.approx(0.95, abs=1e-3)


def test_a_row_learns_from_earlier_rows_alone_however_it_is_asked(recalibrating, states):
    day = states[30:44]
    whole = recalibrating.assess(day)
    assert whole[-1].horizons[0].widened_by["fg1"] < 1.9
    for rows, answer in ((day, whole[-1]), (day[:9], whole[8])):
        [latest] = recalibrating.assess(rows, latest=True)
        assert figures(latest) == pytest.approx(figures(answer), abs=1e-4)
    [what_if] = recalibrating.assess(day, opened=["2-3"])[-1:]
    assert what_if.horizons[0].widened_by == pytest.approx(whole[-1].horizons[0].widened_by)


def test_a_kept_state_gives_the_answers_of_the_whole_table(recalibrating, states):
    study, table = recalibrating.read(states[30:46], None, None, None)
    whole, learnt = recalibrating.assess_table(study, table, 0), Recalibration()

    def last_of(end, **options):
        rows = table.rows(slice(max(end - 10, 0), end))
        first = len(rows.seconds) - 1
        return recalibrating.assess_table(study, rows, first, learnt=learnt, **options)[0]

    for end in (10, 12, 13):
        assert figures(last_of(end)) == pytest.approx(figures(whole[end - 1]), abs=1e-4)
        learnt = Recalibration.from_json(json.loads(json.dumps(learnt.to_json(), sort_keys=True)))
    before = learnt.to_json()
    assert figures(last_of(13)) == pytest.approx(figures(whole[12]), abs=1e-4)
    assert figures(last_of(8)) == pytest.approx(figures(whole[7]), abs=1e-4)
    last_of(16, what_if=WhatIf(opened=["2-3"]))
    advice = recalibrating.advise_table(study, table, 0.5, learnt=learnt)
    assert figures(advice.before) == pytest.approx(figures(whole[-1]), abs=1e-4)
    assert learnt.to_json() == before


def test_what_is_learnt_survives_midnight(inputs, recalibrating, add_version, states):
    add_version(
        operating_day=DAY + timedelta(days=1), recalibration=recalibration_entry(inputs.study)
    )
    recalibrating.catalog.refresh()
    morning = states[:2].shift(freq="24h")
    both = pd.concat([states[-5:], morning])
    [alone], [latest] = (recalibrating.assess(rows, latest=True) for rows in (morning[:1], both))
    assert alone.horizons[0].widened_by["fg1"] == 1
    assert latest.horizons[0].widened_by["fg1"] > 1.3
    assert figures(latest) == pytest.approx(figures(recalibrating.assess(both)[-1]), abs=1e-4)


def test_a_trip_teaches_nothing(recalibrating, day_with):
    day = day_with("2-3")
    across, after = (recalibrating.assess(day[k : k + 2])[-1] for k in (29, 30))
    assert across.horizons[0].widened_by["fg1"] == pytest.approx(2)
    assert after.horizons[0].widened_by["fg1"] != pytest.approx(2)


def test_faster_rows_teach_once_in_a_quarter_of_an_hour(recalibrating, states):
    slow = states[40:44]
    fast = slow.resample("5min").interpolate()
    [one], [other] = (recalibrating.assess(rows, latest=True) for rows in (slow, fast))
    assert other.horizons[0].widened_by == pytest.approx(one.horizons[0].widened_by)


def test_advice_reaches_its_target_under_the_corrected_forecast(recalibrating, states):
    rows = states[40:44]
    [now] = recalibrating.assess(rows, latest=True)
    advice = recalibrating.advise(rows, gammas={"fg1": 1 - now.margins["fg1"].q50}, target=0.8)
    assert advice.after.horizons[0].widened_by["fg1"] > 1.5
    assert 0.8 <= advice.omega_after < 0.85


def test_a_backtest_of_recorded_states_leaves_its_factors_for_the_next_night(
    inputs, recalibrating, store, states, tmp_path
):
    states[40:48].to_csv(path := tmp_path / "states.csv")
    record = backtest_day(Store(store), BUILT_IN, DAY, "any", Recording(str(path)))
    assert any("Check `uncertainty." in warning for warning in record.warnings)
    start = starting_entry(Store(store), inputs.study, DAY + timedelta(days=1)).start
    assert 1.5 < start["fg1"][60] < 2


def test_a_night_starts_from_the_last_real_days_of_the_same_study(inputs, tmp_path):
    store, study = Store(tmp_path), inputs.study
    basis = recalibration_entry(study).basis
    for back, factor, recorded in ((0, 7, True), (1, 4, True), (2, 1, True), (3, 7, False)):
        record = DayRecord(
            study=BUILT_IN,
            version="any",
            date=DAY - timedelta(days=back),
            timezone="UTC",
            actuals=[],
            times=[],
            submodels={},
            recorded=recorded,
            lasting_factors={"fg1": {15: factor}},
            recalibration_basis=basis,
        )
        save_record(store, record, b"")
    assert starting_entry(store, study, DAY).start == {"fg1": {15: pytest.approx(2)}}
    corrected = study.model_copy(deep=True)
    corrected.uncertainty.wind.error_sd *= 2
    assert starting_entry(store, corrected, DAY).start == {}
    assert starting_entry(store, study.model_copy(update={"recalibration": False}), DAY) is None
    store.write(f"{record.key}.json", b"damaged")
    assert starting_entry(store, study, DAY).start == {}
