"""The days that models are compared on, and the simulator's truth about some of their states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ray
import safetensors.numpy

from ...common.errors import InputError
from ...grid.inputs import DayInputs
from ...grid.scenarios.plan import ScenarioPlan
from ...grid.scenarios.planning import plan_scenarios
from ...infra.layout import study_folder
from ...infra.store import Store
from ...models.days import Days
from ..dataset import CYCLE, Dataset, Split, digest, require_enough_days, simulate_dataset

TRUTH_VERSION = 1
TABLE_STATES = 4
DOUBTFUL_SHARE = 0.05


@dataclass(frozen=True)
class Trial:
    """One simulated data set. Indices are of the test days' samples."""

    dataset: Dataset
    split: Split
    judged: np.ndarray  # random states, for the Ω error
    judged_truth: np.ndarray  # (states, draws, G)
    doubtful: np.ndarray  # states near their thresholds, for Table II
    doubtful_truth: np.ndarray


def prepare_trial(
    inputs: DayInputs,
    store: Store,
    *,
    samples: int,
    test_samples: int,
    states: int,
    draws: int,
    seed: int,
    strong_wind: bool,
    say: Callable[[str], None],
) -> Trial:
    """Splits `samples` as a retrain would, and simulates more days until enough are for test."""
    base = plan_scenarios(inputs, samples, seed, strong_wind)
    require_enough_days(base)
    extra = max(test_samples // base.spots + 1 - base.days // CYCLE, 0)
    plan = plan_scenarios(inputs, (base.days + extra) * base.spots, seed, strong_wind)
    say(f"Simulating {plan.samples:,} samples{' in strong wind' if strong_wind else ''}")
    dataset = simulate_dataset(plan, store, study_folder(inputs.study.name, "datasets", inputs.day))
    train, validation, _ = first_days(dataset.split(), base.days)
    split = Split(train, validation, sorted({*range(plan.days)} - {*train, *validation}))

    test = dataset.load(split.test)
    if test.samples < max(states, TABLE_STATES):
        raise InputError(f"Only {test.samples} test states have a power flow solution.")
    rng = np.random.default_rng(seed)
    judged = rng.choice(test.samples, states, replace=False)
    thresholds = [1 - inputs.study.flowgates[gate].gamma for gate in test.gates]
    doubtful = np.sort(rng.choice(_nearest(test, thresholds), TABLE_STATES, replace=False))
    places = [(split.test[day], int(spot)) for day, spot in test.positions[[*judged, *doubtful]]]
    say(f"Solving {draws:,} next steps from each of {len(places)} states")
    truth = _true_margins(plan, dataset, places, draws)
    return Trial(dataset, split, judged, truth[:states], doubtful, truth[states:])


def first_days(split: Split, days: int) -> Split:
    """The split of a data set that stops after so many days."""
    return Split(*([day for day in part if day < days] for part in split))


def _nearest(test: Days, thresholds: list[float]) -> np.ndarray:
    """The states that are nearest to the edge of security now. No model has a say in this."""
    distance = np.abs((test.present - thresholds).min(1))
    return np.argsort(distance)[: max(int(DOUBTFUL_SHARE * test.samples), TABLE_STATES)]


def _true_margins(
    plan: ScenarioPlan, dataset: Dataset, places: list[tuple[int, int]], draws: int
) -> np.ndarray:
    key = f"{dataset.prefix}/truth-{digest(places, draws, TRUTH_VERSION)}.safetensors"
    if not dataset.store.exists(key):
        solve, shared = ray.remote(num_cpus=1)(_solve_next_steps), ray.put(plan)
        margins = np.stack(ray.get([solve.remote(shared, *place, draws) for place in places]))
        notes = {"format_version": str(TRUTH_VERSION)}
        dataset.store.write(key, safetensors.numpy.save({"margins": margins}, notes))
    return safetensors.numpy.load(dataset.store.read(key))["margins"]


def _solve_next_steps(plan: ScenarioPlan, day: int, spot: int, draws: int) -> np.ndarray:
    return plan.true_next_margins(day, spot, draws)
