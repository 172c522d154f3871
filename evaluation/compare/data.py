"""The days on which models are compared, and the true distribution that follows some states.

The true distribution is found by simulating many possible next steps from the same state.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import safetensors.numpy

from ...common.days import CYCLE, TEST_DAY, Days
from ...common.errors import InputError
from ...common.fingerprint import fingerprint
from ...common.margins import threshold_of
from ...infra.cluster import fan_out
from ...infra.store.dataset import Dataset, Split, as_days
from ...infra.store.objects import Store
from ...scenarios.plan import ScenarioPlan
from ...scenarios.planning import plan_scenarios
from ...scenarios.simulation import require_enough_days, simulate_dataset, simulate_days
from ...study.inputs import DayInputs
from .paper import published_split

TRUTH_VERSION = 2
STATES_A_DAY, FEWEST_PLANNED_DAYS = 4, 3
TABLE_STATES = 4  # The paper's Table II has four states for each kind of wind.
# They are drawn from this share of the states, those nearest their thresholds.
BORDERLINE_SHARE = 0.05


@dataclass(frozen=True)
class ComparisonData:
    """A simulated data set, and further on-schedule days with draws of their true next margins."""

    dataset: Dataset
    split: Split
    planned: Days
    # The positions in `planned` of random samples, on which the error of Ω is measured.
    scored: np.ndarray
    scored_truth: np.ndarray  # (states, draws, G)
    # The positions of samples near their thresholds, for the paper's Table II.
    borderline: np.ndarray
    borderline_truth: np.ndarray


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
    as_published: bool,
    say: Callable[[str], None],
) -> ComparisonData:
    """Simulates the data for one comparison, or reuses it from the store.

    Args:
        inputs, store: The operating day, and where its data is kept.
        samples: These are split into training, validation and test days, as in a retrain.
        test_samples: Further days are simulated until there are this many test samples.
        states, draws: For so many states, so many true next steps are simulated.
        seed: Seeds every random draw.
        strong_wind: Whether wind errors are larger and faster.
        as_published: If set, every day follows the schedule, and the split is the paper's.
        say: Is called with messages of progress.
    """
    base = plan_scenarios(inputs, samples, seed, strong_wind)
    require_enough_days(base)
    extra = max(test_samples // base.intervals + 1 - base.days // CYCLE, 0)
    plan = plan_scenarios(inputs, (base.days + extra) * base.intervals, seed, strong_wind)
    plan = base.as_planned() if as_published else plan
    say(f"Simulating {plan.samples:,} samples{' in strong wind' if strong_wind else ''}")
    dataset = simulate_dataset(plan, store, inputs.study.name)
    train, validation, _ = first_days(dataset.split(), base.days)
    split = Split(train, validation, sorted({*range(plan.days)} - {*train, *validation}))
    split = published_split(plan.days) if as_published else split

    as_planned = plan.as_planned()
    count = max(states // STATES_A_DAY, FEWEST_PLANNED_DAYS)
    days = [(plan.days // CYCLE + 1 + k) * CYCLE + TEST_DAY for k in range(count)]
    table = simulate_days(as_planned, days)
    planned = as_days(table, len(plan.times), plan.features, plan.flowgates)
    if planned.samples < max(states, TABLE_STATES):
        raise InputError(
            f"Only {planned.samples} test states have a power flow solution. `gridmargin "
            "check` shows where the dispatch cannot be solved."
        )
    rng = np.random.default_rng(seed)
    scored = rng.choice(planned.samples, states, replace=False)
    thresholds = threshold_of([inputs.study.gammas[name] for name in plan.flowgates])
    borderline = np.sort(rng.choice(_nearest(planned, thresholds), TABLE_STATES, replace=False))
    places = [(days[day], int(at)) for day, at in planned.positions[[*scored, *borderline]]]
    say(f"Solving {draws:,} next steps from each of {len(places)} states")
    truth = _true_margins(as_planned, dataset, places, draws)
    return ComparisonData(
        dataset, split, planned, scored, truth[:states], borderline, truth[states:]
    )


def first_days(split: Split, days: int) -> Split:
    """The split of a data set that stops after so many days."""
    return Split(*([day for day in part if day < days] for part in split))


def _nearest(test: Days, thresholds: np.ndarray) -> np.ndarray:
    """The states whose present margins are nearest their thresholds. No model is consulted."""
    distance = np.abs((test.present - thresholds).min(1))
    return np.argsort(distance)[: max(int(BORDERLINE_SHARE * test.samples), TABLE_STATES)]


def _true_margins(
    plan: ScenarioPlan, dataset: Dataset, places: list[tuple[int, int]], draws: int
) -> np.ndarray:
    key = f"{dataset.prefix}/truth-{fingerprint(places, draws, TRUTH_VERSION)}.safetensors"
    if not dataset.store.exists(key):
        calls = [(*place, draws) for place in places]
        margins = np.stack(
            fan_out("the true margins", ScenarioPlan.true_next_margins, (plan,), calls)
        )
        notes = {"format_version": str(TRUTH_VERSION)}
        dataset.store.write(key, safetensors.numpy.save({"margins": margins}, notes))
    return safetensors.numpy.load(dataset.store.read(key))["margins"]
