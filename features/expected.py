"""The states to be expected ahead: the schedule moves on, and departures from it fade or stay."""

from dataclasses import dataclass, replace

import numpy as np

from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..grid.power_flow.sharing import share_out
from ..grid.site_forecast import LAGS, SiteForecast


@dataclass(frozen=True)
class SitePath:
    """One kind of site, around each of n states. All is in MW."""

    departure: np.ndarray  # (n, sites), now
    surprises: np.ndarray  # (n, window - 1, sites): past outputs less what was expected of them
    output: np.ndarray  # (n, leads, sites), expected
    spread: np.ndarray  # the same: the typical surprise until then


def site_path(
    sites: SiteForecast, outputs: np.ndarray, intervals: np.ndarray, leads: np.ndarray
) -> SitePath:
    """From the outputs (n, window, sites) at the intervals (n, window) of each state's window."""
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
    """(states, units): the MW off the schedule that a fair share of the balancing leaves."""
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
    """For each state, one for each of its leads in turn. They are not yet balanced.

    `redispatch` (states, leads, units) is the MW that each unit will be off its schedule.
    """
    rows = np.repeat(np.arange(len(points)), leads.shape[1])
    points, now = points[rows], intervals[rows]
    then = np.minimum(now + leads.ravel(), model.intervals)
    schedule, equipment = model.schedule, model.simulator.equipment
    assert points.branch_on is not None and points.load_mvar is not None

    def switched(planned: np.ndarray, present: np.ndarray) -> np.ndarray:
        return np.where(planned[then] == planned[now], present, planned[then])

    on = switched(schedule.unit_on, points.unit_on)
    planned = schedule.unit_mw[then] * schedule.unit_on[then]
    kept = redispatch.reshape(len(rows), -1)
    unit_mw = (planned + kept * (schedule.unit_on[now] <= schedule.unit_on[then])).clip(
        np.minimum(equipment.unit_min_mw, np.minimum(planned, points.unit_mw)),
        np.maximum(equipment.unit_max_mw, planned),
    )
    for sites, path in zip(model.plants, paths, strict=False):
        unit_mw[:, sites.elements] = output = path.output.reshape(len(rows), -1)
        on[:, sites.elements] |= output > model.idle_mw[sites.elements]

    demand = model.sites[-1]
    before = demand.load_factors(demand.by_site(points.load_mw), now) * schedule.load_mw[now]
    after = demand.load_factors(paths[-1].output.reshape(len(rows), -1), then)
    growth = after * schedule.load_mw[then] - before
    sizeable = np.abs(points.load_mw) > 10 * model.accuracy.power_noise_mw + 1
    mvar_per_mw = np.where(
        sizeable,
        points.load_mvar / np.where(sizeable, points.load_mw, 1),
        equipment.load_mvar_per_mw,
    )
    link_mw = points.link_mw + schedule.link_mw[then] - schedule.link_mw[now]
    link_limit = np.maximum(model.link_capacity, np.abs(points.link_mw))
    return replace(
        points,
        unit_mw=unit_mw * on,
        unit_on=on,
        load_mw=points.load_mw + growth,
        load_mvar=points.load_mvar + growth * mvar_per_mw,
        link_mw=link_mw.clip(-link_limit, link_limit),
        branch_on=switched(model.planned_branch_on, points.branch_on),
    )
