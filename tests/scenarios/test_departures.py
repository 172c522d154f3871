"""How simulated days leave the plan, and what is learnt of redispatch."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from gridmargin.common.days import DayKind, is_test_day
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.dispatch.history import History
from gridmargin.study.inputs import load_inputs
from support.history_study import MIDNIGHT, TIMES
from support.studies import own_inputs

DAYS = range(400)


@pytest.fixture(scope="module")
def plan():
    return plan_scenarios(load_inputs("new-england-39", date(2026, 6, 1)))


@pytest.fixture(scope="module")
def drawn(plan):
    return plan.draw(DAYS, Stream.TRAINING)


def test_every_kind_of_day_is_drawn_and_no_test_days_outage_is_ever_trained_on(plan, drawn):
    assert {day.kind for day in drawn.parameters} == set(DayKind)
    out = {False: set(), True: set()}
    for number, day in zip(DAYS, drawn.parameters, strict=True):
        out[is_test_day(number)].update(day.branches_out)
        assert not len(plan.simulator.bus_branch.cut_off(list(day.branches_out)))
    assert len(out[True]) >= 4
    assert len(out[False]) >= 20
    assert out[True].isdisjoint(out[False])


def test_some_days_are_calm_and_some_volatile_and_no_unit_leaves_its_limits(plan, drawn):
    equipment, units, departures = plan.simulator.equipment, plan.simulator.dispatchable, []
    for index, day in enumerate(drawn.parameters[:150]):
        points = plan.operating_points(drawn, index)
        off = (points.unit_mw - plan.model.schedule.unit_mw) * points.unit_on
        departures.append((off / equipment.unit_capacity)[:, units].std())
        assert (points.unit_mw <= equipment.unit_max_mw).all()
        assert not points.unit_mw[:, list(day.units_off)].any()
        kept = points.setpoint_pu == plan.model.schedule.setpoint_pu
        assert kept.all() == (day.kind == DayKind.PLANNED)
    assert np.quantile(departures, 0.3) == 0
    assert np.quantile(departures, 0.95) > 0.08


def test_a_load_that_the_plan_moves_by_itself_also_moves_within_the_hour(tmp_path):
    swing = [10.0, -10.0] * 12
    loads = {"bus 2": 50, "bus 7": [100 + mw for mw in swing], "bus 8": [50 - mw for mw in swing]}
    plan = plan_scenarios(own_inputs(tmp_path, {"load": loads})).with_settings(bus_load_sd=0)
    drawn, planned = plan.as_planned().draw(range(30), Stream.TRAINING), plan.model.schedule.load_mw
    off = np.array([plan.operating_points(drawn, day).load_mw - planned for day in range(30)])
    steps = np.diff(off, axis=1).std(axis=1) / np.diff(planned[:, 2]).std()
    assert steps[:, 0].max() < 0.15  # its area's forecast error alone
    assert 0.4 < steps[:, 2].min() < 0.8 and 1.4 < steps[:, 2].max() < 2.5


def test_a_meters_gain_lasts_all_day(plan):
    true = np.full((400, len(plan.features)), 1000.0)
    errors = plan.measure(true, 0, Stream.TRAINING, errors=1.0).mean(0) / 1000 - 1
    is_power = ~np.strings.startswith(plan.features, "vm:")
    assert errors[is_power].std() == pytest.approx(plan.settings.power_gain_sd, rel=0.25)
    assert errors[~is_power].std() == pytest.approx(plan.settings.voltage_gain_sd, rel=0.35)


def redispatch_history(days):
    """gen_33 and gen_38 trade 60 MW (SD), and the others keep to their schedule."""
    names = ["gen_32", "gen_33", "gen_35", "gen_38"]
    forecast = pd.DataFrame(500.0, TIMES, names)[MIDNIGHT - pd.Timedelta(days=days) :]
    noise = np.random.default_rng(0).standard_normal(len(forecast))
    traded = lfilter([60 * np.sqrt(1 - 0.9**2)], [1, -0.9], noise)
    return History(forecast, forecast + np.outer(traded, [0, 1, 0, -1]), None)


def test_redispatch_is_learnt_by_unit_from_the_days_before(history_inputs):
    history_inputs.history["generation"] = history = redispatch_history(days=30)
    history.actual.loc[MIDNIGHT:] *= 3
    learnt = plan_scenarios(history_inputs).departures.redispatch
    sd = dict(zip(history_inputs.network.units.index, learnt.unit_sd, strict=True))
    assert [sd["gen_33"], sd["gen_38"]] == pytest.approx([60, 60], rel=0.12)
    assert sd["gen_32"] < 5
    assert sd["wind_17"] == 0
    assert np.median(learnt.autocorrelations) == pytest.approx(0.9, abs=0.04)


def test_too_short_a_history_of_redispatch_is_said(history_inputs):
    history_inputs.history["generation"] = redispatch_history(days=1)
    [warning] = plan_scenarios(history_inputs).warnings
    assert "uncertainty.generation: has under 3 days" in warning
