"""Simulates a plan's days into a data set, and estimates what that costs.

Each state is solved, metered and estimated, and the network's inputs are computed from the estimate
just as they are online. Ray spreads the days over the workers in shards.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from ..common import columns
from ..common.days import DayKind, is_test_day
from ..common.errors import InputError
from ..common.fingerprint import fingerprint
from ..common.garbage import keep_freed_memory
from ..common.model_inputs import WINDOW, input_names
from ..common.model_settings import ModelSettings
from ..estimation.allocation import allocate
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimators, estimators
from ..features.inputs import look_ahead, windows_at_once
from ..grid.model.points import OperatingPoints
from ..grid.transfer import Solutions
from ..infra.store.dataset import FEWEST_DAYS, FORMAT_VERSION, Dataset
from ..infra.store.layout import study_folder
from ..infra.store.objects import Store
from .outlook.days import shard_columns
from .plan import ScenarioPlan, Stream
from .telemetry import true_readings


def require_enough_days(plan: ScenarioPlan) -> None:
    """Raises `InputError` if the plan has too few days to split into training and test days."""
    if plan.days < FEWEST_DAYS:
        raise InputError(
            f"{plan.samples:,} samples are too few to split into training, validation and test "
            f"by whole days. Ask for at least {FEWEST_DAYS * plan.intervals:,} "
            f"({FEWEST_DAYS} days)."
        )


def dataset_of(plan: ScenarioPlan, store: Store, study: str) -> Dataset:
    """The data set of the plan's days in the store, whether or not they are simulated yet."""
    key = fingerprint(plan.fingerprint, FORMAT_VERSION)
    prefix = study_folder(study, "datasets", plan.times[0].date(), key)
    return Dataset(
        store, prefix, plan.days, plan.intervals, plan.features, plan.flowgates, plan.leads
    )


def simulate_dataset(
    plan: ScenarioPlan,
    store: Store,
    study: str,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Dataset:
    """Simulates the shards that the store lacks, on the connected Ray cluster.

    Args:
        plan: The days to simulate.
        store: Where the data set is written.
        study: The study's name, which gives its folder in the store.
        on_progress: Is called with the days done and the days in all, first for those that were
            already in the store.
    """
    from ..infra.cluster import fan_out  # loads Ray

    require_enough_days(plan)
    dataset = dataset_of(plan, store, study)
    finished = set(store.list(dataset.prefix))
    missing = {key: days for key, days in dataset.shards.items() if key not in finished}
    reused = plan.days - sum(map(len, missing.values()))
    on_progress(reused, plan.days)
    fan_out(
        "the scenarios",
        _simulate_shard,
        (plan, dataset),
        list(missing.items()),
        lambda days: on_progress(reused + sum(days), plan.days),
    )
    return dataset


def _simulate_shard(plan: ScenarioPlan, dataset: Dataset, key: str, days: range) -> int:
    keep_freed_memory()
    dataset.write(key, simulate_days(plan, days, outlook=True))
    return len(days)


SHORT_WINDOWS = 0.25  # the share of training samples whose window of past states is cut short


@threadpool_limits.wrap(1)  # a shard has one core, on which more threads only wait for each other
def simulate_days(plan: ScenarioPlan, days: Sequence[int], outlook: bool = False) -> pa.Table:
    """Simulates the days with these numbers: a row for each interval, and one for midnight.

    With `outlook`, the table also has the columns from which the day's outlook is made.
    """
    estimator_for = estimators(plan.model, plan.meters)
    tables = (_simulate(plan, estimator_for, part, outlook) for part in plan.in_batches(days))
    return pa.concat_tables(tables).combine_chunks()


def _simulate(
    plan: ScenarioPlan, estimator_for: Estimators, days: Sequence[int], outlook: bool
) -> pa.Table:
    drawn, length, features = plan.draw(days, Stream.TRAINING), len(plan.times), plan.features
    points = OperatingPoints.join([plan.operating_points(drawn, k) for k in range(len(days))])
    truth = plan.simulator.solve(points)
    intervals = np.tile(np.arange(length), len(days))
    true = np.hstack([truth.measurements, truth.unit_mw]).reshape(len(days), length, -1)
    measured: np.ndarray = np.empty(true.shape)
    readings: np.ndarray = np.empty((len(days), length, len(plan.meters)))
    if plan.tagged_meters:
        balanced = replace(points, unit_mw=truth.unit_mw)
        exact = true_readings(plan.model, plan.meters, balanced, truth.voltage)
        readings = exact.reshape(readings.shape)
    leads = np.ones((len(days), length, plan.slots), int)
    # How many earlier states each sample's window may hold.
    depth = np.empty((len(days), length), int)
    for k, (day, parameters) in enumerate(zip(days, drawn.parameters, strict=True)):
        rng = np.random.default_rng([plan.seed, Stream.WINDOWS, day])
        errors = parameters.meter_errors
        measured[k] = plan.measure(true[k], day, Stream.TRAINING, errors)
        if plan.tagged_meters:
            readings[k] = plan.measure(readings[k], day, Stream.TAGGED_METERS, errors, plan.meters)
        else:
            readings[k] = measured[k]
            if not parameters.units_metered:
                readings[k][:, len(features) :] = np.nan
        losable = len(plan.tagged_meters or features)
        readings[k][:, rng.choice(losable, parameters.lost_meters)] = np.nan
        short = rng.random(length) < SHORT_WINDOWS * (not is_test_day(day))
        depth[k] = np.where(short, rng.integers(0, WINDOW - 1, length), WINDOW - 1)
        leads[k, :, 1:] = rng.choice(plan.leads[1:] or [1], (length, plan.slots - 1))
    measured, readings = (values.reshape(len(points), -1) for values in (measured, readings))
    readings[~truth.solved] = np.nan

    is_exact = np.repeat([day.from_snapshots for day in drawn.parameters], length)
    states, usable = _estimate(plan, estimator_for, points, truth, readings, intervals, is_exact)

    rows = np.arange(len(points))
    # A window reaches back neither past midnight nor past a state that has no estimate.
    oldest = np.maximum.accumulate(np.where(usable, rows - intervals, rows + 1))
    oldest = np.maximum(oldest, rows - depth.ravel())
    names = input_names(plan.flowgates)
    inputs = np.zeros((len(points), plan.slots, len(names)), np.float32)
    if states is not None:
        asked = np.flatnonzero(usable)
        windows = np.maximum(asked[:, None] + np.arange(1 - WINDOW, 1), oldest[asked, None])
        asked_leads = leads.reshape(len(points), -1)[asked]
        inputs[asked], usable[asked] = _model_inputs(
            plan, states, intervals[asked], asked.searchsorted(windows), asked_leads
        )

    # A bus that the plan leaves dead shows 1 pu, so that it is not taken for a collapsed voltage.
    dead = np.strings.startswith(features, columns.VOLTAGE) & (truth.measurements == 0)
    shown = np.where(dead, 1.0, measured[:, : len(features)]) * truth.solved[:, None]
    kinds = np.array([parameters.kind for parameters in drawn.parameters], np.int8)
    return pa.table(
        {
            "day": np.repeat(np.asarray(days, np.int32), length),
            "spot": intervals.astype(np.int16),  # the interval of the day
            "time": plan.times.tz_convert("UTC")[intervals],
            "kind": np.repeat(kinds, length),
            "solved": truth.solved,
            "estimated": usable,
            "losses_mw": truth.losses_mw,
            "imbalance_mw": truth.imbalance_mw,
            **_named("", features, shown),
            **_named(columns.MARGIN, plan.flowgates, truth.margin),
            **_named(columns.TTC, plan.flowgates, truth.ttc_mw),
            "inputs": pa.FixedSizeListArray.from_arrays(inputs.ravel(), inputs[0].size),
            **(shard_columns(plan, days, truth, kinds == DayKind.PLANNED) if outlook else {}),
        }
    )


def _estimate(
    plan: ScenarioPlan,
    estimator_for: Estimators,
    points: OperatingPoints,
    truth: Solutions,
    readings: np.ndarray,
    intervals: np.ndarray,
    is_exact: np.ndarray,
) -> tuple[Estimate | None, np.ndarray]:
    """The estimates of the states that have one, and the mask of those states."""
    assert points.branch_on is not None
    parts, rows = [], []
    if len(exact := np.flatnonzero(truth.solved & is_exact)):
        known = replace(points[exact], unit_mw=truth.unit_mw[exact])
        parts.append(Estimate.exact(plan.simulator, known, truth.voltage[exact]))
        rows.append(exact)
    for configuration, states in points.by_configuration().items():
        if not len(states := states[(truth.solved & ~is_exact)[states]]):
            continue
        estimator = estimator_for(configuration)
        start = estimator.model.simulator.bus_branch.by_node(truth.voltage[states])
        fit = estimator.fit(readings[states], intervals[states], points.branch_on[states], start)
        if len(good := states[fit.converged]):
            parts.append(allocate(estimator, fit[fit.converged], readings[good], intervals[good]))
            rows.append(good)
    usable = np.zeros(len(points), bool)
    if not parts:
        return None, usable
    usable[np.concatenate(rows)] = True
    return Estimate.merge(parts, rows), usable


def _model_inputs(
    plan: ScenarioPlan,
    states: Estimate,
    intervals: np.ndarray,
    windows: np.ndarray,
    leads: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each window's model inputs, and whether its last state has a power flow solution.

    The arguments are those of `look_ahead`.
    """
    inputs, solved, size = [], [], windows_at_once(plan.model, plan.slots)
    for first in range(0, len(windows), size):
        part = slice(first, first + size)
        ahead = look_ahead(plan.model, states, intervals, windows[part], leads[part])
        inputs.append(ahead.inputs)
        solved.append(ahead.now.solved)
    return np.concatenate(inputs), np.concatenate(solved)


def _named(prefix: str, names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    by_column = np.ascontiguousarray(values.T, np.float32)
    return {prefix + name: column for name, column in zip(names, by_column, strict=True)}


# The cost estimate times at least this many states, and enough for this many nodes in all.
PROBES, PROBED_NODES = 8, 4000
# The rest are rounded from runs on two cores. benchmarks/scale.py compares the estimate with runs.
# The seconds to start Prefect and Ray, and those of one training step with its part of the scoring.
START_SECONDS, STEP_SECONDS = 45, 0.011
# The memory of Prefect and Ray, of one trainer, and of a scenario worker for each network node.
ENGINES_GB, TRAINER_GB, WORKER_GB_PER_NODE = 1.6, 0.6, 2e-4


@dataclass(frozen=True)
class NightCost:
    samples: int
    ttc_count: int
    core_hours: float
    memory_gb: float  # of all processes, with two workers
    dataset_gb: float


@threadpool_limits.wrap(1)
def estimate_night(plan: ScenarioPlan, settings: ModelSettings, submodels: int) -> NightCost:
    """Estimates the cost of a retrain, by timing a few scheduled states on this machine.

    Args:
        plan: The days that would be simulated.
        settings: The model's settings, which bound the training steps.
        submodels: The number of models that would be trained.
    """
    keep_freed_memory()  # as the workers do
    nodes = plan.simulator.bus_branch.node_count
    probes = np.linspace(0, plan.intervals - 1, max(PROBES, PROBED_NODES // nodes)).astype(int)
    model = plan.model
    meters = plan.usual_meters[: len(plan.features)]
    estimator_for = estimators(model, meters)

    def seconds_a_sample(intervals: np.ndarray) -> float:
        began, count = time.process_time(), len(intervals)
        points = replace(model.schedule[intervals], branch_on=model.planned_branch_on[intervals])
        truth = plan.simulator.solve(points, start=model.voltage[intervals])
        # The outlook solves the off-schedule days once more, without their departures.
        for_outlook = (time.process_time() - began) * plan.settings.strayed_day_share
        readings, is_exact = truth.measurements, np.zeros(count, bool)
        states, usable = _estimate(
            plan, estimator_for, points, truth, readings, intervals, is_exact
        )
        if states is not None:
            windows = np.arange(usable.sum())[:, None].repeat(WINDOW, axis=1)
            leads = np.ones((len(windows), plan.slots), int)
            _model_inputs(plan, states, intervals[usable], windows, leads)
        return (time.process_time() - began + for_outlook) / count

    seconds_a_sample(probes[:1])  # loads the compiled code
    scenarios = seconds_a_sample(probes) * plan.samples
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
