"""Replaying a day from its actuals."""

import numpy as np
import pytest

from gridmargin.common.errors import InputError
from gridmargin.scenarios.replay import replay_day
from support.history_study import DAY


def test_states_show_the_actuals_and_a_short_gap_is_filled(history_inputs, learnt_plan):
    actual = history_inputs.history["wind"].actual
    true = actual.loc[str(DAY), "wind_17"].to_numpy(copy=True)
    true[8] = (true[7] + true[9]) / 2
    actual.loc[f"{DAY} 02:00", "wind_17"] = np.nan
    replay = replay_day(learnt_plan, history_inputs.history)
    assert replay.real == ["wind", "solar", "load"]
    assert "filled 1 missing" in replay.warnings[0]
    assert replay.states["p:17"].to_numpy() == pytest.approx(true, abs=2.5)


def test_a_long_gap_is_refused(history_inputs, learnt_plan):
    history_inputs.history["wind"].actual.loc[f"{DAY} 10:00" : f"{DAY} 12:00", "wind_21"] = np.nan
    with pytest.raises(InputError, match=f"wind_21 has no value for over an hour from {DAY} 10:00"):
        replay_day(learnt_plan, history_inputs.history)


def test_a_state_with_no_solution_is_insecure_and_has_no_measurements(history_inputs, learnt_plan):
    history_inputs.history["load"].actual.loc[f"{DAY} 18:00"] *= 3
    replay = replay_day(learnt_plan, history_inputs.history)
    state = replay.states.iloc[72]
    assert "no power-flow solution, the first at 18:00" in replay.warnings[0]
    assert state.filter(like="margin:").eq(-1).all()
    assert state.filter(like="vm:").isna().all()
