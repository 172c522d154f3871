"""Forecast errors from stated parameters, for sites that have no history."""

from dataclasses import dataclass

import numpy as np

from ..study.scenario_keys import StatedErrors
from .conditions import Array, Conditions, Kind
from .process import ErrorProcess

DEFAULT_SD = {"wind": 0.2, "solar": 0.15, "load": 0.03}
DEGREES_OF_FREEDOM = {"wind": 4, "solar": 4, "load": 10}  # of Student's t: gusts and clouds
STRONG_WIND_SPREAD = 1.25
STRONG_WIND_PACE = 2.0
BAD_DAY_SDS = (1.5, 2.5)


@dataclass(frozen=True)
class StatedProcess(ErrorProcess):
    """The error is first-order autoregressive, with heavy-tailed shocks that sites partly share."""

    kind: Kind
    sites: int
    sd: float
    autocorrelation: float
    correlation: float

    @classmethod
    def from_settings(cls, kind: Kind, sites: int, stated: StatedErrors) -> "StatedProcess":
        sd = DEFAULT_SD[kind] if stated.error_sd is None else stated.error_sd
        autocorrelation = stated.autocorrelation
        if kind == "wind" and stated.strong:
            sd, autocorrelation = sd * STRONG_WIND_SPREAD, autocorrelation**STRONG_WIND_PACE
        return cls(kind, sites, sd, autocorrelation, stated.correlation)

    def first_error(self, rng: np.random.Generator) -> Array:
        return self.sd * self._correlated(rng, 1)[0]

    def bad_day_error(self, rng: np.random.Generator) -> Array:
        return np.full(self.sites, rng.choice((-1, 1)) * rng.uniform(*BAD_DAY_SDS) * self.sd)

    def shocks(self, rng: np.random.Generator, hours: Array) -> Array:
        freedom = DEGREES_OF_FREEDOM[self.kind]
        gustiness = np.sqrt((freedom - 2) / rng.chisquare(freedom, (len(hours), 1)))
        return gustiness * self._correlated(rng, len(hours))

    def _correlated(self, rng: np.random.Generator, intervals: int) -> Array:
        shared, own = (
            rng.standard_normal((intervals, 1)),
            rng.standard_normal((intervals, self.sites)),
        )
        return np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own

    def _move(self, recent: Array, centre: Array, now: Conditions, shock: Array) -> Array:
        share = recent[..., -1]
        spread = self.sd * np.sqrt(1 - self.autocorrelation**2)
        if self.kind == "wind":  # a power curve is steep in the middle and flat at both ends
            spread = spread * (0.3 + 1.6 * np.sqrt(share * (1 - share)))
        forecast_change = now.drivers[..., 0]
        return centre + forecast_change + self.autocorrelation * (share - centre) + spread * shock
