"""Wind, solar and load: their sites, their forecast for the day, and their place in a dispatch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..points import OperatingPoints
from .conditions import Array, Kind

if TYPE_CHECKING:  # workers unpickle sources, and should not pay for the readers' imports
    from ..inputs import DayInputs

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
        return replace(points, load_mw=points.load_mw * factors)


def through_midnight(intervals: int) -> NDArray[np.int_]:
    """The day's rows and its last one again: the next day's dispatch is not known yet."""
    return np.minimum(np.arange(intervals + 1), intervals - 1)


def find_sources(inputs: "DayInputs") -> list[Source]:
    plants: dict[Kind, list[str]] = {"wind": inputs.roles.wind, "solar": inputs.roles.solar}
    return [
        *(_plants(inputs, kind, units) for kind, units in plants.items() if units),
        _demand(inputs),
    ]


def _plants(inputs: "DayInputs", kind: Kind, names: list[str]) -> Plants:
    units = inputs.network.units.index.get_indexer(pd.Index(names))
    schedule = (inputs.points.unit_mw * inputs.points.unit_on)[:, units]
    forecast = schedule
    if kind in inputs.history:
        table = inputs.history[kind].forecast
        stated = table.reindex(inputs.times.tz_convert("UTC"), columns=names).to_numpy(float)
        forecast = np.fmax(stated, schedule)
    rating = inputs.network.units["max_mw"].to_numpy(float)[units]
    capacity = np.fmax(np.where(np.isfinite(rating), rating, 0), forecast.max(0)).clip(min=1e-3)
    cap = np.where(schedule < forecast - CURTAILED * capacity, schedule, capacity)
    rows = through_midnight(len(schedule))
    return Plants(kind, names, capacity, forecast[rows], units, cap[rows])


def _demand(inputs: "DayInputs") -> Demand:
    """One site for each column of the history, or else for each area."""
    history = inputs.history.get("load")
    if history is not None and history.shares is not None:
        sites, members = list(history.forecast.columns), np.asarray(history.shares) != 0
    else:
        areas = inputs.network.loads["area"].to_numpy(str)
        sites = sorted(set(areas))
        members = np.array(sites)[:, None] == areas
    forecast = (inputs.points.load_mw @ members.T)[through_midnight(len(inputs.times))]
    site_of_load = np.where(members.any(0), members.argmax(0), -1)
    return Demand("load", sites, np.abs(forecast).max(0), forecast, site_of_load)
