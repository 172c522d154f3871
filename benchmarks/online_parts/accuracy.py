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


def accuracy(store: Path, plan: ScenarioPlan) -> None:
    plan, assessor = plan.as_planned(), Assessor(store)
    numbers = [CYCLE * day + TEST_DAY for day in range(STATES // STATES_A_DAY)]
    days = simulate_days(plan, numbers)
    chosen = np.random.default_rng(0).choice(days.samples, STATES, replace=False)
    places = days.positions[chosen].tolist()
    truth = np.stack([plan.true_next_margins(numbers[day], at, DRAWS) for day, at in places])
    assessor.catalog.refresh()
    model = assessor.catalog.newest("new-england-39").forecasters["all"]
    found = omega_against_truth(model.forecast_samples(days.take(chosen, 0)), truth)
    print(
        f"### Ω against the simulator\n\nOn {STATES} states of fresh planned days, the "
        f"[Ω error](comparison.md#reading-the-scores) is **{found['omega_error_pts']:.2f} "
        f"points**. Its bias is {found['omega_bias_pts']:+.2f}, with a standard error of "
        f"{found['omega_bias_standard_error_pts']:.2f}.\n",
        flush=True,
    )
