"""What a night will cost, going by a few of the schedule's own states on this machine."""

import time
from dataclasses import dataclass

import numpy as np

from ..common.model_inputs import input_names
from ..common.model_settings import ModelSettings
from ..estimation.estimator import StateEstimator
from .plan import ScenarioPlan

PROBES, PROBED_NODES = 12, 4000  # at least so many states, with so many nodes in all
# These are rough, and err high: benchmarks/scale.py sets the estimate beside real nights.
STRAYED_COST = 1.5  # of a scenario, with its drawing and its inputs, over what the probes take
START_SECONDS, STEP_SECONDS = 90, 0.016  # of the engines; of one training step, with its scoring
ENGINES_GB, TRAINER_GB, WORKER_GB_PER_NODE = 1.6, 0.6, 2e-4


@dataclass(frozen=True)
class NightCost:
    samples: int
    ttc_count: int
    core_hours: float
    memory_gb: float  # of all processes, with two workers
    dataset_gb: float


def estimate_night(plan: ScenarioPlan, settings: ModelSettings, submodels: int) -> NightCost:
    nodes = plan.simulator.bus_branch.node_count
    probes = np.linspace(0, plan.intervals - 1, max(PROBES, PROBED_NODES // nodes)).astype(int)
    model = plan.model
    estimator = StateEstimator(model.configured(model.schedule.configurations[0]), plan.features)

    def seconds_a_sample(intervals: np.ndarray) -> float:
        began = time.process_time()
        found = plan.simulator.solve(model.schedule[intervals], start=model.voltage[intervals])
        solved = time.process_time()
        estimator.fit(found.measurements, intervals, model.planned_branch_on[intervals])
        return ((solved - began) * (2 + plan.slots) + time.process_time() - solved) / len(intervals)

    seconds_a_sample(probes[:1])  # loads the compiled code
    scenarios = STRAYED_COST * seconds_a_sample(probes) * plan.samples
    training = STEP_SECONDS * settings.max_steps * submodels
    numbers = len(plan.features) + plan.slots * len(input_names(plan.flowgates))
    dataset_gb = 4 * numbers * plan.samples / 1e9
    workers_gb = 2 * WORKER_GB_PER_NODE * nodes
    return NightCost(
        plan.samples,
        plan.ttc_count,
        round((START_SECONDS + scenarios + training) / 3600, 3),
        round(ENGINES_GB + TRAINER_GB * min(submodels, 3) + workers_gb + dataset_gb, 1),
        round(dataset_gb, 3),
    )
