"""Wind, solar and load: their sites, their forecast for the day, and their place in a dispatch.

`fit_site_forecast` condenses a source's error processes into the regression that a version stores.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..grid.model.points import OperatingPoints
from ..grid.site_forecast import LAGS, SiteForecast, regressors
from .process import MEMORY, RUN_IN, Array, Conditions, ErrorProcess, SourceKind

CURTAILED = 0.005  # of capacity: a schedule this far below the forecast counts as curtailment


@dataclass(frozen=True)
class Source(ABC):
    """The sites of wind, solar or load. Arrays are (intervals + 1, sites), up to midnight."""

    kind: SourceKind
    sites: list[str]
    capacity_mw: Array  # (sites,); for a load, its peak of the day
    forecast_mw: Array

    @abstractmethod
    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        """Sets the sites' output in `points`, which are the schedule at these rows."""


@dataclass(frozen=True)
class Plants(Source):
    """Wind or solar plants. Each site is one unit of the network."""

    units: NDArray[np.int_]
    cap_mw: Array  # the capacity, or the schedule where the dispatch curtails

    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        unit_mw, unit_on = points.unit_mw.copy(), points.unit_on.copy()
        unit_mw[:, self.units] = output_mw.clip(0, self.cap_mw[rows])
        unit_on[:, self.units] |= unit_mw[:, self.units] > 0
        return replace(points, unit_mw=unit_mw, unit_on=unit_on)


@dataclass(frozen=True)
class Demand(Source):
    """The load. Each site is a group of the network's loads, which are scaled together."""

    site_of_load: NDArray[np.int_]  # -1 for a load that no site covers

    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        planned = self.forecast_mw[rows]
        ratio = np.divide(output_mw, planned, out=np.ones_like(planned), where=planned != 0)
        factors = np.where(self.site_of_load >= 0, ratio[:, self.site_of_load], 1.0)
        return points.with_loads_scaled(factors)


def through_midnight(intervals: int) -> NDArray[np.int_]:
    """Returns the day's rows, with the last repeated for midnight, whose dispatch is unknown."""
    return np.minimum(np.arange(intervals + 1), intervals - 1)


@dataclass(frozen=True)
class SiteGroup:
    """Sites of one source that follow one process. Conditions start RUN_IN before midnight."""

    sites: NDArray[np.int_]
    process: ErrorProcess
    conditions: Conditions


def find_plants(
    kind: SourceKind,
    units: NDArray[np.int_],
    names: list[str],
    rating_mw: Array,
    scheduled_mw: Array,
    forecast_mw: Array | None,
    out: NDArray[np.bool_],
) -> Plants:
    """The wind or solar plants, with their capacity and any curtailment.

    Args:
        kind: Wind or solar.
        units: Each plant's row among the units.
        names: Each plant's name.
        rating_mw: Each plant's maximum in the network file, which may be infinite.
        scheduled_mw: The dispatch, as (intervals, sites).
        forecast_mw: The forecast in the same shape. Without one, the dispatch is the forecast.
        out: Marks the planned outages, in the same shape.
    """
    forecast = scheduled_mw if forecast_mw is None else np.fmax(forecast_mw, scheduled_mw)
    capacity = np.fmax(np.where(np.isfinite(rating_mw), rating_mw, 0), forecast.max(0)).clip(1e-3)
    cap = np.where(out | (scheduled_mw < forecast - CURTAILED * capacity), scheduled_mw, capacity)
    rows = through_midnight(len(scheduled_mw))
    return Plants(kind, names, capacity, forecast[rows], units, cap[rows])


def find_demand(sites: list[str], members: NDArray[np.bool_], load_mw: Array) -> Demand:
    """`members` (sites, loads) says which loads each site holds."""
    forecast = (load_mw @ members.T)[through_midnight(len(load_mw))]
    site_of_load = np.where(members.any(0), members.argmax(0), -1)
    return Demand("load", sites, np.abs(forecast).max(0), forecast, site_of_load)


# The number of simulated days, and the ridge penalty, of `fit_site_forecast`.


DAYS = 100
RIDGE = 1e-6


@threadpool_limits.wrap(1)  # otherwise rounding, and so the data, would depend on the core count
def fit_site_forecast(
    source: Source, groups: list[SiteGroup], bad_day_share: float
) -> SiteForecast:
    """Fits a regression of the next output, and of its spread, for each interval and site.

    The targets are the steps that each process takes under a shock of +1 and of -1. Their mean is
    the expected step and half their difference is the spread, so they hold no sampling noise.

    Args:
        source: The sites and their forecast.
        groups: The error processes of those sites.
        bad_day_share: The share of days on which the forecast is badly wrong.
    """
    rngs = [np.random.default_rng(day) for day in range(DAYS)]
    bad = (np.arange(DAYS) < bad_day_share * DAYS).tolist()
    rows, sites = source.forecast_mw.shape
    output, stepped = np.empty((DAYS, rows, sites)), np.empty((2, DAYS, rows - 1, sites))
    loading = np.zeros(sites)
    for group in groups:
        process, conditions = group.process, group.conditions
        walk = process.walk(conditions, rngs, bad)
        output[..., group.sites] = (walk.shares.swapaxes(1, 2) * conditions.scale)[:, RUN_IN:]
        both = np.tile(walk.shares, (2, 1, 1)), np.tile(walk.offset, (2, 1))
        shocks = np.repeat([1.0, -1.0], DAYS)[:, None]
        for row, at in enumerate(range(RUN_IN, RUN_IN + rows - 1)):
            now, then = conditions.at(at), conditions.at(at + 1)
            shares = process.step(
                both[0][..., at + 1 - MEMORY : at + 1], both[1], now, then, shocks
            )
            stepped[:, :, row, group.sites] = (shares * then.scale).reshape(2, DAYS, -1)
        hours = conditions.hour[RUN_IN:, 0]
        loading[group.sites] = _loading(
            np.vstack([process.shocks(rng, hours) for rng in rngs[:20]])
        )

    if isinstance(source, Plants):
        elements, highest = source.units, source.cap_mw
        output, stepped = output.clip(0, highest), stepped.clip(0, highest[1:])
    else:
        assert isinstance(source, Demand)
        elements, highest = source.site_of_load, np.full((rows, sites), np.inf)
    mean, sd = output.mean(0), output.std(0)
    lags = (np.arange(rows - 1)[:, None] + np.arange(1 - LAGS, 1)).clip(0)
    terms = regressors((output - mean)[:, lags], sd[:-1]).transpose(1, 2, 0, 3)
    targets = np.stack([stepped.mean(0), np.abs(stepped[0] - stepped[1]) / 2], axis=-1)
    # One small regression for each interval and site, all at once.
    moments = terms.swapaxes(-1, -2) @ terms
    moments += np.eye(terms.shape[-1]) * (RIDGE * moments + RIDGE)
    weights = np.linalg.solve(moments, terms.swapaxes(-1, -2) @ targets.transpose(1, 2, 0, 3))
    step, spread = (np.ascontiguousarray(weights[..., k]) for k in (0, 1))
    return SiteForecast(
        source.kind,
        source.sites,
        elements,
        source.forecast_mw,
        highest,
        mean,
        sd,
        step,
        spread,
        loading,
    )


def _loading(shocks: Array) -> Array:
    """Loadings on one common factor, which give each site its mean correlation with the others.

    `shocks` is (intervals, sites). Two sites with loadings ℓ₁ and ℓ₂ have the correlation ℓ₁ ℓ₂, so
    a site's loading is taken as the square root of its mean correlation.
    """
    scores = (shocks - shocks.mean(0)) / shocks.std(0).clip(1e-9)
    with_others = (scores * scores.sum(1, keepdims=True)).mean(0) - 1
    return (with_others / max(len(with_others) - 1, 1)).clip(0, 0.99) ** 0.5
