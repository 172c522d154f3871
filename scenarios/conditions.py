"""What is known of a source before the day: its scale, its forecast and the clock.

Errors are modelled on output divided by a scale. That is the capacity for wind, the clear-sky
output for solar (so that there is no sun at night), and the forecast itself for load.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..grid.model.points import smooth

Array = NDArray[np.float64]
Kind = Literal["wind", "solar", "load"]

INTERVALS_AN_HOUR = 4
INTERVALS_A_DAY = 96
HIGHEST_SHARE = {"wind": 1.0, "solar": 1.5, "load": 3.0}
DARK = 0.02  # of capacity: below it, a share of the clear-sky output is only noise
CLEAR_SKY_DAYS = 14
CLEAR_SKY_QUANTILE = 0.8


@dataclass(frozen=True)
class Conditions:
    """Arrays of (..., intervals, sites)."""

    scale: Array  # MW
    forecast: Array  # as a share of the scale
    lit: NDArray[np.bool_]  # False where the scale is too small to measure a share against
    hour: Array  # of the local day
    drivers: Array  # (..., intervals, sites, terms): what foretells the step after each interval

    def at(self, intervals: int | slice | NDArray[np.int_]) -> "Conditions":
        """Picks along the first axis."""
        return Conditions(*(values[intervals] for values in vars(self).values()))

    def of_sites(self, sites: NDArray[np.int_]) -> "Conditions":
        return Conditions(*(values[:, sites] for values in vars(self).values()))


def clear_sky(actual: pd.DataFrame, times: pd.DatetimeIndex) -> Array:
    """A high quantile of the output at the same UTC time, on the last days that have one."""
    measured = actual.reindex(actual.index.union(times.tz_convert("UTC")))
    slot = measured.index.hour * INTERVALS_AN_HOUR + measured.index.minute // 15
    earlier = measured.groupby(slot).transform(
        lambda days: (
            days.rolling(CLEAR_SKY_DAYS, min_periods=3).quantile(CLEAR_SKY_QUANTILE).ffill().shift()
        )
    )
    return earlier.reindex(times.tz_convert("UTC")).to_numpy(float).clip(min=0)


def build_conditions(
    kind: Kind,
    times: pd.DatetimeIndex,
    forecast_mw: Array,
    capacity_mw: Array,
    clear_sky_mw: Array | None = None,
) -> Conditions:
    """With no clear-sky output given, a solar forecast is its own scale."""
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
    blockiness = blockiness.clip(-1, 1)  # output may follow an hourly forecast's steps
    angle = 2 * np.pi * hour / 24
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
