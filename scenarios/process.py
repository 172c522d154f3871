"""The forecast errors of wind, solar and load, as random processes in 15-minute steps.

A process works on output divided by a scale. That is the capacity for wind, the clear-sky output
for solar (so that there is no sun at night), and the forecast itself for load. `Conditions` holds
what is known before the day, `ErrorProcess` steps from interval to interval, and `StatedProcess`
serves the sites that have no history.

A *share* is such a quotient. For example, a 200 MW wind farm that gives 50 MW has a share of 0.25,
and a load that is 3% above its forecast has 1.03.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..grid.model.points import smooth
from ..study.scenario_keys import StatedErrors

Array = NDArray[np.float64]
SourceKind = Literal["wind", "solar", "load"]

INTERVALS_AN_HOUR = 4
INTERVALS_A_DAY = 96
HIGHEST_SHARE = {"wind": 1.0, "solar": 1.5, "load": 3.0}
DARK = 0.02  # As a share of capacity. Below this scale, a share of the scale is only noise.
# The clear-sky output is this quantile of the output at the same time on so many past days.
CLEAR_SKY_DAYS = 14
CLEAR_SKY_QUANTILE = 0.8


@dataclass(frozen=True)
class Conditions:
    """What is known of a source before the day. Arrays are (..., intervals, sites)."""

    scale: Array  # MW
    forecast: Array  # as a share of the scale
    # False where the scale is too small to divide by, as for solar at night.
    lit: NDArray[np.bool_]
    hour: Array  # of the local day
    drivers: Array  # (..., intervals, sites, terms): the predictors of the next step

    def at(self, intervals: int | slice | NDArray[np.int_]) -> "Conditions":
        """The conditions at these intervals, which index the first axis."""
        return Conditions(*(values[intervals] for values in vars(self).values()))

    def of_sites(self, sites: NDArray[np.int_]) -> "Conditions":
        return Conditions(*(values[:, sites] for values in vars(self).values()))


def clear_sky(actual: pd.DataFrame, times: pd.DatetimeIndex) -> Array:
    """Estimates the clear-sky MW (times, sites) from the same UTC time on earlier days."""
    measured = actual.reindex(actual.index.union(times.tz_convert("UTC")))
    slot = measured.index.hour * INTERVALS_AN_HOUR + measured.index.minute // 15
    earlier = measured.groupby(slot).transform(
        lambda days: (
            days.rolling(CLEAR_SKY_DAYS, min_periods=3).quantile(CLEAR_SKY_QUANTILE).ffill().shift()
        )
    )
    return earlier.reindex(times.tz_convert("UTC")).to_numpy(float).clip(min=0)


def build_conditions(
    kind: SourceKind,
    times: pd.DatetimeIndex,
    forecast_mw: Array,
    capacity_mw: Array,
    clear_sky_mw: Array | None = None,
) -> Conditions:
    """Derives the scale and the predictors of each site from its forecast.

    Args:
        kind: Wind, solar or load.
        times: Consecutive 15-minute intervals, in local time.
        forecast_mw: The forecast, as (intervals, sites).
        capacity_mw: Each site's capacity, or its peak load.
        clear_sky_mw: The clear-sky output of solar sites. Without it, the forecast is their scale.
    """
    smoothed = smooth(forecast_mw)
    if kind == "wind":
        scale = reference = np.broadcast_to(capacity_mw, smoothed.shape)
    elif clear_sky_mw is not None:
        scale, reference = clear_sky_mw, smooth(smooth(clear_sky_mw))
    else:
        reference = smoothed
        scale = np.where(forecast_mw == 0, 0.0, smoothed)
    floor = DARK * capacity_mw + 1e-9
    lit = np.abs(scale) > floor
    share = np.divide(smoothed, reference, out=np.ones_like(smoothed), where=lit)
    share = share.clip(0, HIGHEST_SHARE[kind])
    hour = np.broadcast_to((times.hour + times.minute / 60).to_numpy()[:, None], share.shape)

    def ahead(values: Array, intervals: int) -> Array:
        return values[(np.arange(len(values)) + intervals).clip(0, len(values) - 1)]

    log_scale = np.log(np.maximum(np.abs(scale), floor))
    growth = ahead(log_scale, 1) - log_scale
    curvature = log_scale - smooth(log_scale)
    blockiness = np.divide(forecast_mw - smoothed, reference, out=np.zeros_like(share), where=lit)
    blockiness = blockiness.clip(-1, 1)  # The output may follow the steps of an hourly forecast.
    angle = 2 * np.pi * hour / 24
    # In order: the forecast's change in 15 minutes and in an hour, the scale's relative growth in
    # this, the last and the next interval, the change in its curvature, the raw forecast less the
    # smoothed one now and next, and two harmonics of the time of day. Other code relies on the
    # order.
    drivers = [
        ahead(share, 1) - share,
        ahead(share, INTERVALS_AN_HOUR) - share,
        growth,
        ahead(growth, -1),
        ahead(growth, 1),
        ahead(curvature, 1) - curvature,
        blockiness,
        ahead(blockiness, 1),
        *(wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.sin, np.cos)),
    ]
    return Conditions(np.array(scale), share, lit, np.array(hour), np.stack(drivers, axis=-1))


MEMORY = 8  # The number of past intervals on which a step depends.
# Paths start this many intervals before midnight, so that a day begins with realistic errors.
RUN_IN = 24


class Walk(NamedTuple):
    """Simulated paths of the sites' output, as shares of their scale."""

    shares: Array  # (paths, sites, intervals)
    offset: Array  # (paths, sites): the error that lasts through a bad day
    last: int  # The row of the conditions at which the paths end.


class ErrorProcess(ABC):
    """Steps the output of some sites, as shares of their scale, from interval to interval."""

    kind: SourceKind

    @abstractmethod
    def first_error(self, rng: np.random.Generator) -> Array:
        """An ordinary forecast error of each site."""

    @abstractmethod
    def bad_day_error(self, rng: np.random.Generator) -> Array:
        """An error of each site that lasts through a day on which the forecast is badly wrong."""

    @abstractmethod
    def shocks(self, rng: np.random.Generator, hours: Array) -> Array:
        """The standardised shocks (intervals, sites) of consecutive intervals at these hours."""

    @abstractmethod
    def _move(self, recent: Array, centre: Array, now: Conditions, shock: Array) -> Array:
        """The next shares (paths, sites), before they are held within their bounds.

        `centre` is the share toward which a path returns: the forecast plus any bad day's error.
        """

    def step(
        self, recent: Array, offset: Array, now: Conditions, then: Conditions, shock: Array
    ) -> Array:
        """From the last MEMORY shares (paths, sites, MEMORY) to the next (paths, sites)."""
        top = HIGHEST_SHARE[self.kind]
        moved = self._move(recent, (now.forecast + offset).clip(0, top), now, shock)
        return np.where(then.lit, moved.clip(0, top), 1.0)

    def start(
        self, conditions: Conditions, rngs: Sequence[np.random.Generator], bad: Sequence[bool]
    ) -> Walk:
        """The first MEMORY intervals of a path for each generator."""
        first = np.array([self.first_error(rng) for rng in rngs])
        offset = np.array([self.bad_day_error(rng) for rng in rngs]) * np.array(bad)[:, None]
        start = (conditions.forecast[0] + first + offset).clip(0, HIGHEST_SHARE[self.kind])
        return Walk(np.repeat(start[..., None], MEMORY, axis=-1), offset, MEMORY - 1)

    def extend(
        self, walk: Walk, conditions: Conditions, rngs: Sequence[np.random.Generator], steps: int
    ) -> Walk:
        """Continues each path by `steps` intervals.

        No sum runs across paths, so a path is exactly the same whichever others are drawn with it.

        Args:
            walk: The paths so far.
            conditions: As (intervals, sites), or as (intervals, paths, sites).
            rngs: One generator for each path.
            steps: The number of intervals to add.
        """
        hours = conditions.hour[walk.last : walk.last + steps, ..., 0].T
        hours = np.broadcast_to(hours, (len(rngs), steps))
        shocks = np.stack(
            [self.shocks(rng, path_hours) for rng, path_hours in zip(rngs, hours, strict=True)]
        )
        shares = np.pad(walk.shares, ((0, 0), (0, 0), (0, steps)))
        for step, at in enumerate(range(walk.shares.shape[-1], shares.shape[-1])):
            now, then = (conditions.at(walk.last + step + ahead) for ahead in (0, 1))
            recent = shares[..., at - MEMORY : at]
            shares[..., at] = self.step(recent, walk.offset, now, then, shocks[:, step])
        return Walk(shares, walk.offset, walk.last + steps)

    def walk(
        self, conditions: Conditions, rngs: Sequence[np.random.Generator], bad: Sequence[bool]
    ) -> Walk:
        """Draws a path through all intervals for each generator. `bad` marks bad forecasts."""
        steps = len(conditions.forecast) - MEMORY
        return self.extend(self.start(conditions, rngs, bad), conditions, rngs, steps)


# The parameters of StatedProcess.


DEFAULT_SD = {"wind": 0.2, "solar": 0.15, "load": 0.03}
# Of the Student's t shocks. Gusts and clouds give heavy tails.
DEGREES_OF_FREEDOM = {"wind": 4, "solar": 4, "load": 10}
# In strong wind, the standard deviation is this much larger, and errors decay this much faster.
STRONG_WIND_SPREAD = 1.25
STRONG_WIND_PACE = 2.0
BAD_DAY_SDS = (1.5, 2.5)  # A bad day's lasting error, in standard deviations.


@dataclass(frozen=True)
class StatedProcess(ErrorProcess):
    """The errors of sites with no history: e ← ρ e + σ √(1 − ρ²) ε.

    ρ is `autocorrelation` and σ is `sd`. The shocks ε follow Student's t with unit variance, and
    have the given `correlation` between sites. For wind they are largest at half of capacity.
    """

    kind: SourceKind
    sites: int
    sd: float
    autocorrelation: float
    correlation: float

    @classmethod
    def from_settings(cls, kind: SourceKind, sites: int, stated: StatedErrors) -> "StatedProcess":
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
        degrees_of_freedom = DEGREES_OF_FREEDOM[self.kind]
        tail_factor = np.sqrt(
            (degrees_of_freedom - 2) / rng.chisquare(degrees_of_freedom, (len(hours), 1))
        )
        return tail_factor * self._correlated(rng, len(hours))

    def _correlated(self, rng: np.random.Generator, intervals: int) -> Array:
        shared, independent = (
            rng.standard_normal((intervals, 1)),
            rng.standard_normal((intervals, self.sites)),
        )
        return np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * independent

    def _move(self, recent: Array, centre: Array, now: Conditions, shock: Array) -> Array:
        share = recent[..., -1]
        spread = self.sd * np.sqrt(1 - self.autocorrelation**2)
        if self.kind == "wind":  # A power curve is steep in the middle and flat at both ends.
            # The factor is 1.1 at half of capacity, and 0.3 at no output and at full output.
            spread = spread * (0.3 + 1.6 * np.sqrt(share * (1 - share)))
        forecast_change = now.drivers[..., 0]
        return centre + forecast_change + self.autocorrelation * (share - centre) + spread * shock
