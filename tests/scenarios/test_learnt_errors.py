"""What the history shows comes back in the scenarios, and its faults do not."""

import numpy as np
import pandas as pd
import pytest

from gridmargin.scenarios.learnt import FEEDBACK
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.process import smooth
from support.history_study import LOAD_BIAS, MIDNIGHT

WIND, SOLAR, LOAD = range(3)
DAYS = 100


def drawn(plan, source):
    """Outputs (days, intervals + 1, sites)."""
    days = plan.draw(range(DAYS), Stream.TRAINING)
    return np.array([plan.outputs(days, day)[source] for day in range(DAYS)])


def wind_report(plan):
    rows = [row for row in plan.error_report if row["source"] == "wind"]
    return {row["statistic"]: (row["history"], row["simulated"]) for row in rows}


def test_a_clean_history_gives_no_warning(learnt_plan):
    assert learnt_plan.warnings == []


@pytest.mark.parametrize(
    ("statistic", "made_with", "tolerance"),
    [
        ("spread (SD), %", 17.5, 3),
        ("15-minute autocorrelation", 0.97, 0.015),
        ("SD of 15-minute steps, %", 4.3, 0.6),
        ("correlation between sites", 0.5, 0.2),
    ],
)
def test_report_recovers_what_the_history_was_made_with(
    learnt_plan, statistic, made_with, tolerance
):
    history, simulated = wind_report(learnt_plan)[statistic]
    assert history == pytest.approx(made_with, abs=tolerance)
    assert simulated == pytest.approx(history, abs=tolerance)


def test_steps_keep_their_heavy_tails(learnt_plan):
    assert min(wind_report(learnt_plan)["excess kurtosis of steps"]) > 2


def test_wind_stays_between_zero_and_capacity(learnt_plan):
    wind = drawn(learnt_plan, WIND)
    assert 0 <= wind.min() < 5
    assert 395 < wind.max() <= 400


def test_no_sun_at_night(learnt_plan):
    solar = drawn(learnt_plan, SOLAR)
    assert not solar[:, :24].any()
    assert not solar[:, 73:].any()
    assert solar[:, 48].mean() == pytest.approx(300, rel=0.05)
    assert solar[:, 48].std() > 15


def test_bias_is_learnt(learnt_plan):
    ratios = drawn(learnt_plan, LOAD) / learnt_plan.sources[LOAD][0].forecast_mw
    assert ratios.mean((0, 1)) - 1 == pytest.approx([LOAD_BIAS, 0, 0], abs=0.006)


def test_a_schedule_below_the_forecast_is_a_cap(history_inputs):
    unit = history_inputs.network.units.index.get_loc("wind_17")
    history_inputs.points.unit_mw[:24, unit] = 100
    plan = plan_scenarios(history_inputs).as_planned()
    days = plan.draw(range(50), Stream.TRAINING)
    output = np.array([plan.operating_points(days, day).unit_mw[:, unit] for day in range(50)])
    assert output[:, :24].max() == 100
    assert output[:, :24].min() < 100
    assert output[:, 24:].max() > 300


def test_some_days_are_badly_wrong(history_inputs):
    def daily_error(share):
        history_inputs.study.scenarios.bad_day_share = share
        plan = plan_scenarios(history_inputs)
        return np.abs((drawn(plan, WIND) - plan.sources[WIND][0].forecast_mw).mean((1, 2))).mean()

    assert daily_error(1.0) > 1.8 * daily_error(0.0)


def test_meter_faults_are_reported_and_left_out(learnt_plan, history_inputs):
    actual = history_inputs.history["wind"].actual
    actual.iloc[1000:1500, 0] = 123.4
    actual.iloc[2000:2100, 1] = np.nan
    actual.iloc[3000, 1] = 9999
    plan = plan_scenarios(history_inputs)
    gap, dead, spike = plan.warnings
    assert "a gap in wind_21 (100 of its intervals" in gap
    assert "a dead meter in wind_17 (500 of its intervals, from 2026-05-02 10:00" in dead
    assert "a spike in wind_21 (1 of its intervals" in spike
    steps = "SD of 15-minute steps, %"
    assert wind_report(plan)[steps] == pytest.approx(wind_report(learnt_plan)[steps], rel=0.1)


def test_too_short_a_history_falls_back_on_the_stated_errors(history_inputs):
    history_inputs.history["wind"].actual.loc[: MIDNIGHT - pd.Timedelta(days=3)] = np.nan
    plan = plan_scenarios(history_inputs)
    assert "too little history before 2026-06-01 for wind_17, wind_21" in plan.warnings[0]
    assert wind_report(plan) == {}
    assert drawn(plan, WIND)[:, 48].std() > 40


def test_a_fit_that_would_blow_up_is_replaced(history_inputs):
    # Actuals that jump on the hour around a smooth forecast: each step undoes the last three.
    forecast = history_inputs.history["load"].forecast
    forecast[:] = smooth(forecast.to_numpy())
    plan = plan_scenarios(history_inputs)
    assert np.abs(drawn(plan, LOAD) / plan.sources[LOAD][0].forecast_mw - 1).max() < 0.3
    assert not plan.sources[LOAD][1][0].process.step_weights[:, FEEDBACK][:, 1:].any()
