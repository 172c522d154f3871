"""Simulated days as rows of a data set: solved, metered, estimated, and looked ahead from."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..common import columns
from ..common.days import is_test_day
from ..common.model_inputs import WINDOW, input_names
from ..estimation.allocation import allocate
from ..estimation.estimator import StateEstimator
from ..features.inputs import look_ahead
from ..grid.model.points import OperatingPoints
from .plan import ScenarioPlan, Stream

VOLTAGES_AT_ONCE = 60_000  # bounds the memory on a large grid
SHORT_WINDOWS = 0.25  # the share of training samples that see less of the past than they could


def simulate_days(plan: ScenarioPlan, days: Sequence[int]) -> pa.Table:
    """A row for each interval of each day, and one for its closing midnight."""
    units = [columns.UNIT + name for name in plan.model.names.units]
    estimator = StateEstimator(plan.model, plan.features + units)
    size = max(1, VOLTAGES_AT_ONCE // (len(plan.times) * plan.simulator.bus_branch.node_count))
    parts = (days[first : first + size] for first in range(0, len(days), size))
    return pa.concat_tables(_simulate(plan, estimator, part) for part in parts).combine_chunks()


def _simulate(plan: ScenarioPlan, estimator: StateEstimator, days: Sequence[int]) -> pa.Table:
    drawn, length, features = plan.draw(days, Stream.TRAINING), len(plan.times), plan.features
    points = OperatingPoints.join([plan.operating_points(drawn, k) for k in range(len(days))])
    truth = plan.simulator.solve(points)
    intervals = np.tile(np.arange(length), len(days))
    true = np.hstack([truth.measurements, truth.unit_mw]).reshape(len(days), length, -1)
    measured: np.ndarray = np.empty(true.shape)
    readings = measured.copy()
    leads = np.ones((len(days), length, plan.slots), int)
    depth = np.empty((len(days), length), int)
    for k, (day, character) in enumerate(zip(days, drawn.parameters, strict=True)):
        rng = np.random.default_rng([plan.seed, Stream.WINDOWS, day])
        measured[k] = readings[k] = plan.measure(
            true[k], day, Stream.TRAINING, character.meter_errors
        )
        readings[k][:, rng.choice(len(features), character.lost_meters)] = np.nan
        if not character.units_metered:
            readings[k][:, len(features) :] = np.nan
        short = rng.random(length) < SHORT_WINDOWS * (not is_test_day(day))
        depth[k] = np.where(short, rng.integers(0, WINDOW - 1, length), WINDOW - 1)
        leads[k, :, 1:] = rng.choice(plan.leads[1:] or [1], (length, plan.slots - 1))
    measured, readings = (values.reshape(len(points), -1) for values in (measured, readings))
    readings[~truth.solved] = np.nan

    assert points.branch_on is not None
    fit = estimator.fit(readings, intervals, points.branch_on, truth.voltage)
    usable = truth.solved & fit.converged
    rows = np.arange(len(points))
    oldest = np.maximum.accumulate(np.where(usable, rows - intervals, rows + 1))
    oldest = np.maximum(oldest, rows - depth.ravel())
    names = input_names(plan.flowgates)
    inputs = np.zeros((len(points), plan.slots, len(names)), np.float32)
    if len(asked := np.flatnonzero(usable)):
        states = allocate(estimator, fit[asked], readings[asked], intervals[asked])
        windows = np.maximum(asked[:, None] + np.arange(1 - WINDOW, 1), oldest[asked, None])
        own_leads = leads.reshape(len(points), -1)[asked]
        ahead = look_ahead(
            plan.model, states, intervals[asked], asked.searchsorted(windows), own_leads
        )
        inputs[asked], usable[asked] = ahead.inputs, ahead.now.solved

    injections = np.strings.startswith(features, columns.ACTIVE)
    shown = np.where(truth.solved[:, None], measured[:, : len(features)], 0)
    return pa.table(
        {
            "day": np.repeat(np.asarray(days, np.int32), length),
            "spot": intervals.astype(np.int16),
            "time": plan.times.tz_convert("UTC")[intervals],
            "kind": np.repeat(np.array([c.kind for c in drawn.parameters], np.int8), length),
            "solved": truth.solved,
            "estimated": usable,
            "losses_mw": truth.losses_mw,
            "imbalance_mw": truth.measurements[:, injections].sum(1) - truth.losses_mw,
            **_named("", features, shown),
            **_named(columns.MARGIN, plan.flowgates, truth.margin),
            **_named(columns.TTC, plan.flowgates, truth.ttc_mw),
            "inputs": pa.FixedSizeListArray.from_arrays(inputs.ravel(), inputs[0].size),
        }
    )


def _named(prefix: str, names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    by_column = np.ascontiguousarray(values.T, np.float32)
    return {prefix + name: column for name, column in zip(names, by_column, strict=True)}
