"""Wind, solar and load: their sites, their forecast for the day, and their place in a dispatch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..grid.model.points import OperatingPoints
from .conditions import Array, Conditions, Kind
from .process import ErrorProcess

CURTAILED = 0.005  # of capacity: a schedule further below the forecast than rounding explains


@dataclass(frozen=True)
class Source(ABC):
    """Arrays are (intervals + 1, sites): the day, and its closing midnight."""

    kind: Kind
    sites: list[str]
    capacity_mw: Array  # (sites,); for a load, its peak of the day
    forecast_mw: Array

    @abstractmethod
    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        """The points, which stand for these rows of the day, with this output at the sites."""


@dataclass(frozen=True)
class Plants(Source):
    units: NDArray[np.int_]
    cap_mw: Array  # the capacity, or the schedule where the dispatch curtails

    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        unit_mw, unit_on = points.unit_mw.copy(), points.unit_on.copy()
        unit_mw[:, self.units] = output_mw.clip(0, self.cap_mw[rows])
        unit_on[:, self.units] |= unit_mw[:, self.units] > 0
        return replace(points, unit_mw=unit_mw, unit_on=unit_on)


@dataclass(frozen=True)
class Demand(Source):
    site_of_load: NDArray[np.int_]  # -1 for a load that no site covers

    def impose(self, points: OperatingPoints, output_mw: Array, rows: NDArray) -> OperatingPoints:
        planned = self.forecast_mw[rows]
        ratio = np.divide(output_mw, planned, out=np.ones_like(planned), where=planned != 0)
        factors = np.where(self.site_of_load >= 0, ratio[:, self.site_of_load], 1.0)
        return points.with_loads_scaled(factors)


def through_midnight(intervals: int) -> NDArray[np.int_]:
    """The day's rows and its last one again: the next day's dispatch is not known yet."""
    return np.minimum(np.arange(intervals + 1), intervals - 1)


@dataclass(frozen=True)
class SiteGroup:
    """Sites of one source that follow one process. Conditions start RUN_IN before midnight."""

    sites: NDArray[np.int_]
    process: ErrorProcess
    conditions: Conditions


def find_plants(
    kind: Kind,
    units: NDArray[np.int_],
    names: list[str],
    rating_mw: Array,
    scheduled_mw: Array,
    forecast_mw: Array | None,
    out: NDArray[np.bool_],
) -> Plants:
    """The last three are (intervals, sites). `out` marks the planned outages."""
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
