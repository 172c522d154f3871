"""The expected states, and the margins' sensitivities, against the simulator's own."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from gridmargin.features.sensitivity import find_sensitivities
from gridmargin.grid.transfer.flowgates import Contingency
from gridmargin.grid.transfer.solutions import LimitKind
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.simulated_days import simulate_days


@pytest.fixture(scope="module")
def plan():
    return plan_scenarios(load_inputs("new-england-39", date(2026, 6, 1)))


# A voltage limit is taken to stay at the same flow, so its sensitivities are only rough.
@pytest.mark.parametrize(
    ("limits", "outage", "kind", "tolerance"),
    [
        ({"thermal"}, None, LimitKind.THERMAL, 0.2),
        ({"thermal"}, "26-27", LimitKind.THERMAL, 0.2),
        ({"thermal", "active"}, None, LimitKind.THERMAL, 0.3),
        ({"active"}, None, LimitKind.ACTIVE, 0.05),
        ({"voltage", "reactive"}, None, LimitKind.VOLTAGE, 0.45),
        ({"reactive"}, None, LimitKind.COLLAPSE, 0.45),
    ],
)
def test_each_unit_s_sensitivity_is_the_finite_difference_of_the_exact_margin(
    plan, limits, outage, kind, tolerance
):
    """The tolerance is a share of the largest sensitivity of the same state and flowgate."""
    simulator = plan.simulator
    lost = (Contingency(outage, plan.model.names.branch(outage).branches),) if outage else ()
    simulator = replace(
        simulator,
        rules=replace(simulator.rules, limits=frozenset(limits)),
        flowgates=[replace(each, contingencies=lost) for each in simulator.flowgates],
    )
    solutions = simulator.solve(points := plan.model.schedule[np.arange(0, 96, 12)])
    points = replace(points, unit_mw=solutions.unit_mw)
    found = find_sensitivities(replace(plan.model, simulator=simulator), points, solutions).unit
    exact = np.empty(found.shape)
    chosen = (solutions.kind == kind) & ((solutions.contingency >= 0) == bool(outage))
    for unit, step in enumerate(2 * np.eye(found.shape[-1])):
        moved = simulator.solve(replace(points, unit_mw=points.unit_mw - step))
        exact[..., unit] = (solutions.margin - moved.margin) / 2
        chosen &= (moved.kind == kind) & (moved.element == solutions.element)
    assert chosen.sum() >= 10
    # Moves are balanced, so what all units have in common does not matter.
    found, exact = (each[chosen] - each[chosen].mean(1, keepdims=True) for each in (found, exact))
    errors = np.abs(found - exact) / np.abs(exact).max(1, keepdims=True)
    assert errors.max() < tolerance
    assert np.median(errors) < tolerance / 3


@pytest.mark.parametrize("lead", [1, 4])
def test_the_anchor_beats_the_present_margin_and_the_spread_is_its_error(plan, lead):
    days = simulate_days(plan, range(12)).at(lead)
    anchor, spread = (days.input(f"{name}:fg2") for name in ("anchor", "spread"))
    misses = np.abs(days.targets[:, 1] - anchor)
    assert np.median(misses) < 0.85 * np.median(np.abs(days.steps[:, 1]))
    assert np.median(misses / np.exp(spread)) == pytest.approx(0.65, abs=0.15)
