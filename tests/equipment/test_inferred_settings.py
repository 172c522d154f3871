"""Taps, couplers and statuses that no column reports, or that one reports wrongly."""

import numpy as np
import pandas as pd
import pytest


def read(equipped, name):
    table = pd.read_csv(equipped / f"{name}.csv.gz", index_col="time")
    return table.set_axis(pd.to_datetime(table.index)).astype(float)


@pytest.fixture
def scada(equipped):
    """MW and Mvar at both ends of each line, and few meters on loads. The coupler is open."""
    table = read(equipped, "scada")
    return table[table["switch:coupler 6"] == 0][:3]


def errors(answers, states):
    found = [[now.margin for now in answer.now.values()] for answer in answers]
    return np.abs(found - states.filter(like="margin:").to_numpy())


def warning(answer, code):
    return answer.warnings[answer.warning_codes.index(code)]


def test_a_day_of_flow_meters_is_trusted_and_accurate(assessor, equipped):
    states = read(equipped, "scada")[:16]
    answers = assessor.assess(states)
    assert np.mean([answer.trusted for answer in answers[2:]]) >= 0.9
    assert np.median(errors(answers, states)) < 0.005


def test_unreported_taps_are_estimated(assessor, day):
    states = day[:12]
    answers = assessor.assess(states.filter(regex="^(?!tap:)"))
    assert [a.trusted for a in answers] == [a.trusted for a in assessor.assess(states)]
    assert errors(answers, states).max() < 0.01
    moved = states.filter(like="tap:").iloc[-1].loc[lambda positions: positions != 0]
    named = warning(answers[-1], "inferred_setting").partition(": ")[2].rstrip(".").split(", ")
    assert set(named) == {f"{tap} is {position:g}" for tap, position in moved.items()}
    assert not answers[-1].dropped_meters


@pytest.mark.parametrize("tap", ["tap:26-40", "tap:12-11", "tap:2-30"])
def test_a_wrongly_reported_tap_is_corrected(assessor, scada, tap):
    answers = assessor.assess(scada.assign(**{tap: scada[tap] + 3}))
    text = warning(answers[-1], "inferred_setting")
    assert f"not as reported: {tap} is {scada[tap].iloc[-1]:g}." in text
    assert errors(answers, scada).max() < 0.015


def test_two_tags_that_disagree_on_a_tap_are_not_trusted(assessor, day):
    tags = b"tag,measurement\nA,tap:2-30\nB,tap:2-30\n"
    states = day[:3].rename(columns={"tap:2-30": "A"})
    for other, trusted in ((states["A"], True), (np.nan, True), (states["A"] + 1, False)):
        [answer] = assessor.assess(states.assign(B=other), tags=tags, latest=True)
        assert (answer.trusted, bool(answer.warnings)) == (trusted, not trusted)


def test_a_bad_meter_among_unreported_taps_is_not_taken_for_one(assessor, day):
    states = day[:3].filter(regex="^(?!tap:)").assign(**{"vm:16": day["vm:16"] + 0.03})
    answers = assessor.assess(states)
    assert answers[-1].dropped_meters == ["vm:16"]
    assert errors(answers, states).max() < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_garbled_meters_never_give_a_trusted_margin_that_is_far_too_high(assessor, scada, seed):
    rng, states = np.random.default_rng(seed), scada.copy()
    meters = states.filter(regex="^(vm|p|q|flow|qflow):").columns
    wrong = rng.choice(meters, [2, 6, 20, 150][seed % 4], replace=False)
    factors = rng.choice([-1, 0, 0.5, 2, 10], len(wrong))
    states.loc[states.index[-1], wrong] = (
        rng.permutation(states[wrong].iloc[-1].to_numpy()) * factors
    )
    [answer] = assessor.assess(states, latest=True)
    assert answer.trusted == (len(wrong) < 10)
    assert not answer.trusted or errors([answer], states[-1:]).max() < 0.015
    assert not answer.omega or len(wrong) < 100


def test_an_unreported_split_names_the_coupler(assessor, scada):
    answers = assessor.assess(scada.drop(columns="switch:coupler 6"))
    assert "switch coupler 6 is open, which no column" in warning(answers[-1], "inferred_setting")
    assert answers[-1].trusted and not answers[-1].outages
    assert errors(answers, scada).max() < 0.015


@pytest.mark.parametrize(("closed", "words"), [(0, "open"), (1, "closed")])
def test_a_coupler_that_the_meters_contradict_is_named(assessor, equipped, closed, words):
    states = read(equipped, "scada").loc[lambda table: table["switch:coupler 6"] == closed][:3]
    [answer] = assessor.assess(states.assign(**{"switch:coupler 6": 1 - closed}), latest=True)
    assert f"coupler 6 is {words}, although its status is reported otherwise" in warning(
        answer, "topology"
    )
    assert answer.omega and not answer.trusted


def test_the_unreported_return_of_a_line_is_inferred(assessor, equipped):
    states = read(equipped, "returned")[-3:]
    answers = assessor.assess(states.drop(columns="status:4-15"))
    assert "4-15 is in service" in warning(answers[-1], "inferred_outage")
    assert errors(answers, states).max() < 0.015
