"""The expected states, and the margins' sensitivities, against the simulator's own."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from gridmargin.features.sensitivity import find_sensitivities
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.simulated_days import simulate_days


@pytest.fixture(scope="module")
def plan():
    return plan_scenarios(load_inputs("new-england-39", date(2026, 6, 1)))


def test_sensitivities_are_those_of_the_exact_margins(plan):
    plan = plan.as_planned()
    points = plan.operating_points(plan.draw([0], Stream.TRAINING), 0)[np.arange(0, 96, 6)]
    solutions = plan.simulator.solve(points)
    found = find_sensitivities(plan.model, points, solutions).unit
    exact = np.empty(found.shape)
    for unit, step in enumerate(np.eye(found.shape[-1])):
        moved = replace(points, unit_mw=solutions.unit_mw - step)
        exact[..., unit] = solutions.margin - plan.simulator.solve(moved).margin
    assert np.median(np.abs(found - exact)) < 0.1 * np.abs(exact).mean()
    assert np.corrcoef(found.ravel(), exact.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("lead", [1, 4])
def test_the_anchor_beats_the_present_margin_and_the_spread_is_its_error(plan, lead):
    days = simulate_days(plan, range(12)).at(lead)
    anchor, spread = (days.input(f"{name}:fg2") for name in ("anchor", "spread"))
    misses = np.abs(days.targets[:, 1] - anchor)
    assert np.median(misses) < 0.85 * np.median(np.abs(days.steps[:, 1]))
    assert np.median(misses / np.exp(spread)) == pytest.approx(0.65, abs=0.15)
