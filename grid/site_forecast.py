"""The 15-minute-ahead forecast of wind, solar or load sites, as a regression for each interval."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .model.bus_branch import each_row, node_incidence

LAGS = 3  # the number of recent intervals that the regression uses
WIDEST_SDS = 3.0  # The squared term is capped at this many standard deviations (a judgement).


@dataclass(frozen=True)
class SiteForecast:
    """The 15-minute forecast for one kind of site (wind, solar or load), in MW.

    A departure is a site's output minus `mean`. Arrays by interval are (intervals + 1, sites).
    Those that describe the step from one interval to the next have no last row.
    """

    kind: str
    names: list[str]
    elements: np.ndarray  # for wind and solar, each site's unit; for load, each load's site or -1
    scheduled: np.ndarray
    highest: np.ndarray  # the upper bound on the output
    mean: np.ndarray
    departure_sd: np.ndarray
    step_weights: np.ndarray  # (intervals, sites, terms): the coefficients of the next output
    spread_weights: np.ndarray  # the same shape: the coefficients of the typical size of its error
    loading: np.ndarray  # (sites,): the error's correlation with a factor common to all sites

    @property
    def key(self) -> tuple[str, list[str]]:
        return self.kind, self.names

    def output(self, unit_mw: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """Each site's MW, as (states, sites)."""
        return self.by_site(load_mw) if self.kind == "load" else unit_mw[:, self.elements]

    def by_site(self, by_load: np.ndarray) -> np.ndarray:
        """Sums (..., loads) to (..., sites)."""
        sums = each_row(self._members, by_load.reshape(-1, by_load.shape[-1]))
        return sums.reshape(*by_load.shape[:-1], -1)

    def load_factors(self, output: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        """The factors (..., loads) that scale the scheduled loads to their sites' `output`."""
        planned = self.scheduled[intervals]
        ratio = np.divide(output, planned, out=np.ones(planned.shape), where=planned != 0)
        return np.where(self.elements >= 0, ratio[..., self.elements], 1.0)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return node_incidence(self.elements, len(self.names))

    def step(self, departures: np.ndarray, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the expected next output and the typical size of its error, each (..., sites).

        Both are linear in the `regressors`, and in MW. After the end of the day, the last departure
        is held.

        Args:
            departures: The latest departures, as (..., LAGS, sites) and oldest first.
            intervals: The interval of the day of the last of them, as (...).
        """
        last = len(self.step_weights) - 1
        at = np.minimum(intervals, last)
        terms = regressors(departures, self.departure_sd[at])
        output = np.vecdot(terms, self.step_weights[at])
        held = self.mean[-1] + departures[..., -1, :]
        output = np.where((intervals > last)[..., None], held, output)
        weights = self.spread_weights[at]
        spread = np.maximum(np.vecdot(terms, weights), 0.2 * weights[..., 0].clip(0))
        return output.clip(0 if self.kind != "load" else None, self.highest[at + 1]), spread

    def followed_by(self, tomorrow: "SiteForecast") -> "SiteForecast":
        """Joins this day's forecast and the next day's into one."""
        last = len(self.step_weights)
        names = ("scheduled", "highest", "mean", "departure_sd", "step_weights", "spread_weights")
        joined = {n: np.concatenate([getattr(self, n)[:last], getattr(tomorrow, n)]) for n in names}
        return replace(self, **joined)  # type: ignore[arg-type]


def regressors(departures: np.ndarray, departure_sd: np.ndarray) -> np.ndarray:
    """Returns the regression's terms, as (..., sites, terms).

    They are a constant 1, the last departure, the LAGS − 1 changes that led to it, and the square
    of the last departure in standard deviations. `departures` is (..., LAGS, sites) in MW, oldest
    first.
    """
    last = departures[..., -1, :]
    terms = np.empty((*last.shape, LAGS + 2))
    terms[..., 0], terms[..., 1] = 1, last
    terms[..., 2:-1] = (departures[..., 1:, :] - departures[..., :-1, :]).swapaxes(-1, -2)
    terms[..., -1] = np.minimum((last / (departure_sd + 1e-3)) ** 2, WIDEST_SDS**2)
    return terms
