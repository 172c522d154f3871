"""A day's measured states: its actuals, put through the power flow."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common import columns
from ..common.errors import InputError
from ..study.dispatch.history import History
from ..tables.intervals import LONGEST_GAP_INTERVALS
from .conditions import Array
from .plan import ScenarioPlan, Stream
from .sources import Source, through_midnight


@dataclass(frozen=True)
class Replay:
    states: pd.DataFrame  # by time: the measurements, NaN where unsolved, and the true margins
    real: list[str]  # the sources that had actuals for the day; the others were simulated
    warnings: list[str]


def replay_day(plan: ScenarioPlan, history: Mapping[str, History]) -> Replay:
    """A source with no actuals for the day is drawn afresh, from a stream no training uses.

    The units keep to their schedule, and the meters have noise but no lasting errors.
    """
    plan, times = plan.as_planned(), plan.times[:-1]
    number = times[0].date().toordinal()
    drawn = plan.draw([number], Stream.REPLAY)
    outputs = plan.outputs(drawn, 0)
    real: list[str] = []
    warnings: list[str] = []
    for index, (source, _) in enumerate(plan.sources):
        past = history.get(source.kind)
        actual = _actuals(past.actual, source, times, warnings) if past else None
        if actual is not None:
            outputs[index] = actual
            real.append(source.kind)
    points = (
        plan.impose(outputs, np.arange(len(plan.times)))
        if real
        else plan.operating_points(drawn, 0)
    )
    solutions = plan.simulator.solve(points[: plan.intervals])

    measured = plan.measure(solutions.measurements, number, Stream.REPLAY)
    measured[~solutions.solved] = np.nan
    if not solutions.solved.all():
        unsolved = times[~solutions.solved]
        warnings.append(
            f"{len(unsolved)} states of {times[0].date()} have no power-flow solution, "
            f"the first at {unsolved[0]:%H:%M}: they have no measurements, and count as "
            "insecure"
        )
    states = pd.DataFrame(
        np.hstack([measured, solutions.margin]).round(6),
        index=times.rename("time"),
        columns=plan.features + [columns.MARGIN + flowgate for flowgate in plan.flowgates],
    )
    return Replay(states, real, warnings)


def _actuals(
    actual: pd.DataFrame, source: Source, times: pd.DatetimeIndex, warnings: list[str]
) -> Array | None:
    table = actual.reindex(columns=source.sites)
    day = table.reindex(times.tz_convert("UTC")).set_axis(times)
    place = f"uncertainty.{source.kind}.actual"
    missing = day.isna()
    if missing.all(axis=None):
        warnings.append(f"{place} has nothing for {times[0].date()}, so {source.kind} is simulated")
        return None
    too_long = missing.rolling(LONGEST_GAP_INTERVALS + 1).sum() > LONGEST_GAP_INTERVALS
    if too_long.any(axis=None):
        site = too_long.any().idxmax()
        start = day.index[too_long[site].argmax() - LONGEST_GAP_INTERVALS]
        raise InputError(
            f"{place}: column {site} has no value for over an hour from {start:%Y-%m-%d %H:%M}, "
            "so the day cannot be replayed"
        )
    if missing.any(axis=None):
        warnings.append(
            f"{place}: filled {missing.to_numpy().sum()} missing values of {times[0].date()}"
        )
    return day.interpolate(limit_direction="both").to_numpy(float)[through_midnight(len(day))]
