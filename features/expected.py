"""Builds the operating point that is expected at each horizon.

The schedule advances. The units keep their departures from it, and wind, solar and load follow a
regression on their recent errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common.columns import STATUS
from ..grid.day_model import DayModel
from ..grid.model.configuration import after_planned_change, group_rows
from ..grid.model.points import OperatingPoints
from ..grid.model.settings import Setting, apply_settings
from ..grid.power_flow.sharing import share_out
from ..grid.site_forecast import LAGS, SiteForecast

# As a share of the load. It is judged to exceed any change in losses within a horizon.
LOSS_ALLOWANCE = 0.005


@dataclass(frozen=True)
class SitePath:
    """The recent and the expected output of one kind of site, for each of n states, in MW."""

    departure: np.ndarray  # (n, sites): the present output less its forecast.
    innovations: np.ndarray  # (n, window - 1, sites): past outputs less what was expected of them
    output: np.ndarray  # (n, leads, sites): the expected output.
    # (n, leads, sites): the typical size of the error in that. It is a standard deviation for
    # stated errors, and a mean absolute error for errors that are learnt from history.
    spread: np.ndarray


def site_path(
    sites: SiteForecast, outputs: np.ndarray, intervals: np.ndarray, leads: np.ndarray
) -> SitePath:
    """Forecasts one kind of site by applying its one-step regression repeatedly.

    The variances of the steps are added.

    Args:
        sites: The regression that gives the next output.
        outputs: The MW in each state's window, as (n, window, sites).
        intervals: The intervals of the day in each window, as (n, window).
        leads: The horizons in intervals, as (n, leads).
    """
    departures = outputs - sites.mean[intervals]
    lags = (np.arange(intervals.shape[1])[:, None] + np.arange(1 - LAGS, 1)).clip(0)
    recent = departures[:, lags]
    expected, spreads = sites.step(recent, intervals)
    recent, now, last = recent[:, -1], intervals[:, -1], len(sites.mean) - 1
    path, variances = [expected[:, -1]], [spreads[:, -1] ** 2]
    for step in range(1, leads.max()):
        departure = path[-1] - sites.mean[np.minimum(now + step, last)]
        recent = np.concatenate([recent[:, 1:], departure[:, None]], axis=1)
        output, spread = sites.step(recent, now + step)
        path.append(output)
        variances.append(variances[-1] + spread**2)
    at = leads - 1, np.arange(len(leads))[:, None]
    return SitePath(
        departures[:, -1],
        outputs[:, 1:] - expected[:, :-1],
        np.array(path)[at],
        np.sqrt(np.array(variances)[at]),
    )


def find_redispatch(model: DayModel, points: OperatingPoints, intervals: np.ndarray) -> np.ndarray:
    """Each unit's MW off its schedule, less its share of the balancing, as (states, units)."""
    equipment = model.simulator.equipment
    scheduled = (model.schedule.unit_mw * model.schedule.unit_on)[intervals]
    departure = (points.unit_mw - scheduled) * (points.unit_on & ~model.is_plant)
    sharing = points.unit_on & model.simulator.dispatchable
    return departure - share_out(equipment, scheduled, sharing, (departure * sharing).sum(1))


def expected_points(
    model: DayModel,
    points: OperatingPoints,
    redispatch: np.ndarray,
    intervals: np.ndarray,
    paths: list[SitePath],
    leads: np.ndarray,
) -> OperatingPoints:
    """Returns the expected operating points, as states × leads rows. They are not yet balanced.

    Args:
        model: The operating day's simulator and plan.
        points: The present states.
        redispatch: The MW that each unit will be off its schedule, as (states, leads, units).
        intervals: Each state's interval of the day.
        paths: The expected output of each of `model.sites`.
        leads: The horizons in intervals, as (states, leads).
    """
    rows = np.repeat(np.arange(len(points)), leads.shape[1])
    points, now = points[rows], intervals[rows]
    then = np.minimum(now + leads.ravel(), model.intervals)
    schedule, equipment = model.schedule, model.simulator.equipment
    assert points.branch_on is not None and points.load_mvar is not None

    def switched(planned: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Keeps each present status, unless the plan changes it before the horizon."""
        return np.where(planned[then] == planned[now], present, planned[then])

    on = switched(schedule.unit_on, points.unit_on)
    planned = schedule.unit_mw[then] * schedule.unit_on[then]
    kept = redispatch.reshape(len(rows), -1)
    # A unit keeps its departure from the schedule, unless the schedule shuts it down.
    unit_mw = (planned + kept * (schedule.unit_on[now] <= schedule.unit_on[then])).clip(
        np.minimum(equipment.unit_min_mw, np.minimum(planned, points.unit_mw)),
        np.maximum(equipment.unit_max_mw, planned),
    )
    for sites, path in zip(model.plants, paths, strict=False):
        unit_mw[:, sites.elements] = output = path.output.reshape(len(rows), -1)
        on[:, sites.elements] |= output > model.idle_mw[sites.elements]

    demand = model.sites[-1]
    present = demand.load_factors(demand.by_site(points.load_mw), now)
    after = demand.load_factors(paths[-1].output.reshape(len(rows), -1), then)
    growth = after * schedule.load_mw[then] - present * schedule.load_mw[now]
    # A load keeps its present power factor, unless its MW are too close to the meters' noise to
    # give one. The network file's is used then. The threshold is a judgement.
    sizeable = np.abs(points.load_mw) > 10 * model.accuracy.power_noise_mw + 1
    mvar_per_mw = np.where(
        sizeable,
        points.load_mvar / np.where(sizeable, points.load_mw, 1),
        equipment.load_mvar_per_mw,
    )
    mvar_growth = growth * mvar_per_mw
    if schedule.load_mvar is not None:
        mvar_growth = after * schedule.load_mvar[then] - present * schedule.load_mvar[now]
    if model.network:  # the models of format 2 were trained without this
        unit_mw = _with_full_units_held(model, points, kept, unit_mw * on, on, growth)
    link_mw = points.link_mw + schedule.link_mw[then] - schedule.link_mw[now]
    link_limit = np.maximum(model.link_capacity, np.abs(points.link_mw))
    return replace(
        points,
        unit_mw=unit_mw * on,
        unit_on=on,
        load_mw=points.load_mw + growth,
        load_mvar=points.load_mvar + mvar_growth,
        link_mw=link_mw.clip(-link_limit, link_limit),
        branch_on=switched(model.planned_branch_on, points.branch_on),
        setpoint_pu=_expected_setpoints(model, points, now, then),
        configuration=_expected_configurations(model, points, now, then),
    )


def _with_full_units_held(
    model: DayModel,
    points: OperatingPoints,
    redispatch: np.ndarray,
    unit_mw: np.ndarray,
    on: np.ndarray,
    load_growth: np.ndarray,
) -> np.ndarray:
    """Returns the expected MW, keeping at its maximum any unit that was redispatched to it.

    Otherwise a fall in load would give that unit headroom, and so a share of the transfer. That can
    decide whether an overloaded branch counts, and make the TTC jump. The other units are lowered
    by more than the surplus, so that the distributed slack only has to raise them.
    """
    equipment, sharing = model.simulator.equipment, on & model.simulator.dispatchable
    at_maximum = points.unit_mw > equipment.unit_max_mw - model.idle_mw
    held = sharing & at_maximum & (redispatch > model.idle_mw)
    unit_mw = np.where(held, equipment.unit_max_mw, unit_mw)
    surplus = (unit_mw - points.unit_mw).sum(1) - load_growth.sum(1)
    lowered = (surplus + LOSS_ALLOWANCE * np.abs(points.load_mw).sum(1)).clip(0) * held.any(1)
    return np.asarray(unit_mw + share_out(equipment, unit_mw, sharing & ~held, -lowered))


def _expected_setpoints(
    model: DayModel, points: OperatingPoints, now: np.ndarray, then: np.ndarray
) -> np.ndarray | None:
    """Moves each voltage set-point by its scheduled change.

    A unit that is not regulating now gets its scheduled set-point.
    """
    planned, present = model.schedule.setpoint_pu, points.setpoint_pu
    if planned is None or present is None:
        return present
    held = present > 0
    held[:, : points.unit_on.shape[1]] &= points.unit_on
    step = np.where((planned[now] > 0) & (planned[then] > 0), planned[then] - planned[now], 0)
    return np.where(held, present + step, planned[then])


def _expected_configurations(
    model: DayModel, points: OperatingPoints, now: np.ndarray, then: np.ndarray
) -> np.ndarray:
    """The present configurations, with the switching and settings planned until `then`."""
    expected = points.configurations.copy()
    if (network := model.network) is None:
        return expected
    planned, on = model.schedule.configurations, model.planned_branch_on
    steps = zip(points.configurations, planned[now], planned[then], strict=True)
    for step, rows in group_rows(steps).items():
        expected[rows] = after_planned_change(network.grid, *step)
    # A snapshot has the branch of a planned outage switched out. It returns when the outage ends.
    for row, branch in np.argwhere(on[then] & ~on[now]).tolist():
        is_out, stays_out = (
            not model.simulator.configured(each).bus_branch.connected[branch]
            for each in (expected[row], planned[then[row]])
        )
        if is_out and not stays_out:
            returns = {Setting(STATUS, "", (branch,)): 1.0}
            expected[row] = apply_settings(network.grid, expected[row], returns)
    return expected
