"""The default version's Ω against the simulator's truth, as `compare` measures it."""

from pathlib import Path

import numpy as np
from nights import QUICK

from gridmargin.common.days import CYCLE, TEST_DAY
from gridmargin.evaluation.scores import omega_against_truth
from gridmargin.online import Assessor
from gridmargin.scenarios.plan import ScenarioPlan
from support.simulated_days import simulate_days

STATES, DRAWS, STATES_A_DAY = (20, 200, 4) if QUICK else (400, 1000, 4)


def error_if_shifted(truth: np.ndarray, shift: np.ndarray) -> float:
    """The Ω error in points of a forecast that is the truth, but for each state's shift."""
    thresholds = np.quantile(truth, 0.3, axis=1, keepdims=True)
    right, moved = (
        (each >= thresholds).all(-1).mean(1) for each in (truth, truth + shift[:, None])
    )
    return float(100 * np.abs(moved - right).mean())


def accuracy(store: Path, plan: ScenarioPlan) -> None:
    plan, assessor = plan.as_planned(), Assessor(store)
    numbers = [CYCLE * day + TEST_DAY for day in range(STATES // STATES_A_DAY)]
    days = simulate_days(plan, numbers)
    chosen = np.random.default_rng(0).choice(days.samples, STATES, replace=False)
    places = days.positions[chosen].tolist()
    truth = np.stack([plan.true_next_margins(numbers[day], at, DRAWS) for day, at in places])
    assessor.catalog.refresh()
    model = assessor.catalog.newest("new-england-39").forecasters["all"]
    states = days.take(chosen, 0)
    found = omega_against_truth(model.forecast_samples(states), truth)
    anchors = np.column_stack([days.input(f"anchor:{name}") for name in days.flowgates])[chosen]
    by_meters, by_anchor = (
        error_if_shifted(truth, shift)
        for shift in (days.estimated[chosen] - states.present, anchors - np.median(truth, axis=1))
    )
    print(
        "### Ω against the simulator\n\n"
        f"On {STATES} states of newly simulated days that follow the plan, [Ω differs from the "
        f"true probability](comparison.md#reading-the-scores) by **{found['omega_error_pts']:.2f} "
        f"points** on average. Its bias is {found['omega_bias_pts']:+.2f}, with a standard error "
        f"of {found['omega_bias_standard_error_pts']:.2f}.\n\n"
        "Much of this error does not come from the neural network. If the true distribution is "
        "merely shifted by the error of the state estimate, its Ω is already off by "
        f"{by_meters:.2f} points. If it is centred on the [anchor](method.md#the-default), it is "
        f"off by {by_anchor:.2f}.\n",
        flush=True,
    )
