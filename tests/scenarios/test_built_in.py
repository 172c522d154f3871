"""Scenarios and replay from stated errors, on the built-in study."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from gridmargin.features.inputs import windows_at_once
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_days
from gridmargin.study.inputs import load_inputs


@pytest.fixture(scope="module")
def inputs():
    return load_inputs("new-england-39", date(2026, 6, 1))


@pytest.fixture(scope="module")
def plan(inputs):
    return plan_scenarios(inputs)


@pytest.fixture(scope="module")
def table(plan):
    return simulate_days(plan, range(24)).to_pandas()


def test_a_day_does_not_depend_on_the_days_drawn_with_it(plan, table):
    alone = simulate_days(plan, [7]).to_pandas()
    pd.testing.assert_frame_equal(alone, table[table.day == 7].reset_index(drop=True))


def test_another_seed_gives_other_days(inputs, plan, table):
    other = plan_scenarios(inputs, seed=1)
    assert other.fingerprint != plan.fingerprint
    assert not np.allclose(
        simulate_days(other, [0])["p:17"], table[table.day == 0]["p:17"], atol=10
    )


def test_the_day_has_secure_doubtful_and_insecure_hours(inputs, table):
    flowgates = inputs.study.flowgates
    secure = np.all([table[f"margin:{g}"] >= 1 - flowgates[g].gamma for g in flowgates], axis=0)
    by_hour = pd.Series(secure)[table.kind <= 1].groupby(table.spot // 4).mean()
    assert by_hour.max() > 0.95
    assert by_hour.between(0.3, 0.7).any()
    assert by_hour.min() < 0.25


def test_strong_wind_changes_faster(inputs, plan):
    def pace(plan):
        days = plan.draw(range(40), Stream.TRAINING)
        return np.diff([plan.outputs(days, day)[0] for day in range(40)], axis=1).std()

    assert pace(plan_scenarios(inputs, strong_wind=True)) > 1.4 * pace(plan)


def test_meters_are_noisy(inputs, plan):
    noise = plan.measure(np.zeros((500, len(plan.features))), 0, Stream.TRAINING).std(0)
    settings, by_name = inputs.study.scenarios, dict(zip(plan.features, noise, strict=True))
    assert by_name["p:17"] == pytest.approx(settings.power_noise_mw, rel=0.15)
    assert by_name["vm:17"] == pytest.approx(settings.voltage_noise_pu, rel=0.15)


def test_true_next_margins_are_draws_of_the_step_that_was_taken(plan, table):
    margins = table.set_index(["day", "spot"])["margin:fg2"]
    states = [(day, interval) for day in range(12) for interval in (7, 29, 50, 75)]
    levels = [
        (plan.true_next_margins(day, interval, 40)[:, 1] < margins[day, interval + 1]).mean()
        for day, interval in states
    ]
    # Uniform, if both come from one distribution.
    assert np.mean(levels) == pytest.approx(0.5, abs=0.12)
    assert np.std(levels) == pytest.approx(12**-0.5, abs=0.06)


@pytest.mark.parametrize(("day", "rows"), [("2026-03-08", 92), ("2026-11-01", 100)])
def test_replay_follows_a_clock_change(gridmargin, tmp_path, day, rows):
    out = tmp_path / "states.csv"
    result = gridmargin("replay", "new-england-39", "--date", day, "--out", out, "--json")
    assert json.loads(result.stdout)["rows"] == rows
    states = pd.read_csv(out)
    steps = pd.to_datetime(states.time, utc=True).diff().dropna()
    assert steps.eq(pd.Timedelta("15min")).all()
    assert len(states) == rows
    assert states[["margin:fg1", "flow:1-39", "vm:1"]].notna().all(axis=None)


def test_the_model_inputs_do_not_depend_on_how_many_are_computed_at_once(monkeypatch):
    plan = plan_scenarios(load_inputs("new-england-39", date(2026, 6, 1)), 1920)
    whole = simulate_days(plan, [0, 1])
    monkeypatch.setattr("gridmargin.features.inputs.MOST_SENSITIVITIES", 7000)
    assert windows_at_once(plan.model, plan.slots) < 40
    in_parts = simulate_days(plan, [0, 1])
    assert in_parts.drop_columns("inputs").equals(whole.drop_columns("inputs"))
    found, expected = (np.stack(each["inputs"].to_numpy()) for each in (in_parts, whole))
    np.testing.assert_allclose(found, expected, atol=1e-5)
