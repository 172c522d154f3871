"""Versions of format 1 carry no network, and keep the monitor that they were published with."""

import numpy as np
import pandas as pd
import pytest

from gridmargin.online import Assessor, InputError
from support import ROOT

FOLDER = ROOT / "tests/fixtures/format-1"


@pytest.fixture
def assessor():
    return Assessor(FOLDER / "store")


@pytest.fixture
def states():
    return pd.read_csv(FOLDER / "states.csv", index_col="time", parse_dates=True)[8:14]


def test_an_answer_has_one_horizon_and_no_present_margins(assessor, states):
    [answer] = assessor.assess(states, latest=True)
    assert (answer.trusted, answer.now, answer.outages) == (True, {}, [])
    assert [(own.minutes, own.omega) for own in answer.horizons] == [(15, answer.omega)]


def test_a_meter_that_drifts_costs_the_trust_and_then_the_omega(assessor, states):
    answers = []
    for _ in range(60):
        answers += assessor.assess(states, latest=True)
        states.loc[states.index[-1], "flow:1-3"] += 1
    stages = dict.fromkeys((bool(a.omega), a.trusted, *a.warning_codes) for a in answers)
    assert list(stages) == [
        (True, True),
        (True, False, "unusual"),
        (False, False, "outside_training"),
    ]
    assert "meter: flow:1-3 is" in answers[-1].warnings[0]


def test_an_unusual_state_casts_doubt_on_the_window_that_holds_it(assessor, states):
    while assessor.assess(states[:-1], latest=True)[0].trusted:
        states.loc[states.index[-2], "flow:1-3"] += 1
    [answer] = assessor.assess(states, latest=True)
    assert (answer.trusted, answer.warning_codes) == (False, ["unusual"])
    assert "also reads the state of 09:30" in answer.warnings[0]


@pytest.mark.parametrize(("value", "code"), [(np.nan, "missing"), (1.003752, "frozen")])
def test_a_value_that_is_estimated_is_not_trusted(assessor, states, value, code):
    [answer] = assessor.assess(states.assign(**{"vm:3": value}), latest=True)
    assert answer.omega
    assert (answer.trusted, answer.warning_codes) == (False, [code])


def test_it_can_neither_move_a_unit_nor_advise(assessor, states):
    with pytest.raises(InputError, match="format 1 and carries no network"):
        assessor.assess(states, opened=["1-3"])
    advice = assessor.advise(states, gammas={"import": 0.1})
    assert (advice.reached, advice.moves) == (False, [])
