"""Produces one day's measured states by power flow.

`replay_day` uses the day's actual wind, solar and load. `measured_day` simulates a day on which
equipment trips, for the demo and for testing the assessor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from ..common import columns
from ..common.errors import InputError
from ..grid.model.points import OperatingPoints
from ..study.dispatch.history import History
from ..tables.intervals import LONGEST_GAP_INTERVALS
from .plan import DrawnDays, ScenarioPlan, Stream
from .process import Array
from .sources import Source, through_midnight


@dataclass(frozen=True)
class Replay:
    states: pd.DataFrame  # by time: the measurements, NaN where unsolved, and the true margins
    real: list[str]  # the sources that had actuals for the day; the others were simulated
    warnings: list[str]


def replay_day(plan: ScenarioPlan, history: Mapping[str, History]) -> Replay:
    """The states that the meters would have shown, given the day's actuals.

    The units keep to their schedule, and the meters have noise but no lasting errors.

    Args:
        plan: The day's scenario plan.
        history: The actuals, by kind of source. A source that has none for the day is simulated,
            from a random stream that training does not use.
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
            "so the day cannot be replayed. Fill that gap in the table, or choose another day."
        )
    if missing.any(axis=None):
        warnings.append(
            f"{place}: filled {missing.to_numpy().sum()} missing values of {times[0].date()}"
        )
    return day.interpolate(limit_direction="both").to_numpy(float)[through_midnight(len(day))]


# The simulated days with a trip.


WHOLE_DAY = slice(-1)  # without its closing midnight
MOST_TRIED = 12  # The demo's trip is chosen among this many of the most heavily loaded branches.
# The trip comes at this share of the day, and a redispatch this many intervals later.
TRIP_AT, REDISPATCH_AFTER = 0.4, 4
REDISPATCH = 0.08  # The size of that redispatch, as a share of a unit's capacity.


@dataclass(frozen=True)
class Event:
    """The branches and units that trip at `interval`, and stay out for the rest of the day."""

    interval: int
    branches: Sequence[int] = ()
    units: Sequence[int] = ()
    reported: bool = True  # the branches have status columns


def measured_day(
    plan: ScenarioPlan,
    drawn: DrawnDays,
    number: int,
    event: Event,
    moves: np.ndarray | float = 0.0,
    rows: slice = WHOLE_DAY,
) -> pd.DataFrame:
    """A simulated day's measurements, with its units' meters and its true margins.

    A state with no power flow solution has no measurements.

    Args:
        plan: The day's scenario plan.
        drawn: One day drawn from it.
        number: Seeds the meters' errors.
        event: What trips, and when.
        moves: MW added to the units' output, as (intervals + 1, units).
        rows: The intervals to return.
    """
    points = _after(plan.operating_points(drawn, 0), event)
    points = replace(points, unit_mw=points.unit_mw + moves)[rows]
    truth = plan.simulator.solve(points)
    true = np.hstack([truth.measurements, truth.unit_mw])
    measured = plan.measure(true, number, Stream.REPLAY, drawn.parameters[0].meter_errors)
    measured[~truth.solved] = np.nan
    names = [*plan.features, *(columns.UNIT + unit for unit in plan.model.unit_names)]
    names += [columns.MARGIN + flowgate for flowgate in plan.flowgates]
    states = pd.DataFrame(
        np.hstack([measured, truth.margin]), plan.times[rows].rename("time"), names
    )
    assert points.branch_on is not None
    for branch in event.branches if event.reported else ():
        status = columns.STATUS + plan.simulator.bus_branch.branch_names[branch]
        states[status] = points.branch_on[:, branch].astype(float)
    for setting, values in plan.departures.reported_settings(drawn.parameters[0]).items():
        states[setting.column] = np.minimum(values[rows], states.get(setting.column, np.inf))
    return states


def demo_day(plan: ScenarioPlan, thresholds: np.ndarray) -> pd.DataFrame:
    """A planned day on which a line trip takes a margin near its threshold, and units respond."""
    plan = plan.as_planned()
    drawn, interval = plan.draw([0], Stream.REPLAY), int(TRIP_AT * plan.intervals)
    point = plan.operating_points(drawn, 0)[[interval]]
    bus_branch = plan.simulator.configured(point.configurations[0]).bus_branch
    with np.errstate(invalid="ignore", divide="ignore"):
        [flows], _ = bus_branch.branch_state(bus_branch.by_node(plan.model.voltage[[interval]]))
    busiest = np.argsort(-np.abs(flows)).tolist()
    named = (b for b in busiest if bus_branch.can_trip[b] and not len(bus_branch.cut_off([b])))
    events = [Event(interval, [branch]) for branch in islice(named, MOST_TRIED)] or [
        Event(interval)
    ]
    tripped = OperatingPoints.join([_after(point, replace(event, interval=0)) for event in events])
    spare = (plan.simulator.solve(tripped).margin - thresholds).min(1)
    # The trip is chosen that leaves the worst margin closest to 0.02 below its threshold.
    event = events[int(np.abs(spare + 0.02).argmin())]

    equipment, moves = plan.simulator.equipment, np.zeros(plan.model.schedule.unit_mw.shape)
    later = plan.model.schedule.unit_mw[interval + REDISPATCH_AFTER :]
    room = np.minimum(later - equipment.unit_min_mw, equipment.unit_max_mw - later).min(0)
    room = (
        np.minimum(room, REDISPATCH * equipment.unit_capacity).clip(0) * plan.simulator.dispatchable
    )
    if len(room) > 1:
        pair = np.argsort(-room)[:2]
        moves[interval + REDISPATCH_AFTER :, pair] = room[pair].min() * np.array([1, -1])
    states = measured_day(plan, drawn, 0, event, moves)
    return states.loc[:, ~states.columns.str.startswith(columns.MARGIN)]


def _after(points: OperatingPoints, event: Event) -> OperatingPoints:
    assert points.branch_on is not None
    unit_on, branch_on = points.unit_on.copy(), points.branch_on.copy()
    unit_on[event.interval :, list(event.units)] = False
    branch_on[event.interval :, list(event.branches)] = False
    return replace(points, unit_mw=points.unit_mw * unit_on, unit_on=unit_on, branch_on=branch_on)
