"""The expected state and the spread, where a TTC jumps or a margin nears its pole."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.common.model_inputs import WINDOW, input_names
from gridmargin.estimation.estimate import Estimate
from gridmargin.features.inputs import WIDEST_SPREAD, look_ahead
from support.simulated_days import branches_of

EVENING = 86  # the load is falling


def ahead_of(plan, points, intervals):
    found = plan.simulator.solve(points)
    states = Estimate.exact(plan.simulator, replace(points, unit_mw=found.unit_mw), found.voltage)
    windows = np.flatnonzero(found.solved)[:, None].repeat(WINDOW, 1)
    return look_ahead(plan.model, states, intervals, windows, np.ones((len(windows), 1), int))


def test_a_unit_that_was_redispatched_to_its_maximum_is_expected_to_stay_there(plan):
    points, highest = plan.model.schedule[[EVENING]], plan.simulator.equipment.unit_max_mw
    full, lowered = (plan.model.names.row("unit", name) for name in ("gen_37", "gen_39"))
    points.unit_mw[0, [full, lowered]] = highest[full], 400
    ahead = ahead_of(plan, points, np.array([EVENING]))
    now, expected = ahead.now.unit_mw[0], ahead.expected.unit_mw[0]
    assert (now[full], expected[full]) == pytest.approx([highest[full]] * 2, abs=0.01)
    assert expected[lowered] < now[lowered] - 1


def test_the_spread_is_bounded_where_the_ttc_nears_zero(plan):
    intervals = np.arange(0, 96, 4)
    points = plan.model.schedule[intervals]
    points.branch_on[:, branches_of(plan, "3-4", "10-11")] = False
    ahead = ahead_of(plan, points, intervals)
    assert np.sqrt(sum(ahead.variances.values()))[..., 1].max() > 1.1 * WIDEST_SPREAD
    spread = ahead.inputs[..., input_names(plan.flowgates).index("spread:fg2")]
    assert np.exp(spread).max() == pytest.approx(WIDEST_SPREAD)
