"""How far and how fast the dispatchable units leave their schedule: stated, or learnt."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .conditions import INTERVALS_A_DAY, Array

DAY_LEVELS = 64
CALMEST = 0.05  # of the most restless day's SD
FADING = (0.006, 0.25)  # the share of a departure that one interval takes away, over days
FEWEST_DAYS = 3
LEAST_SD = 0.005  # of capacity: a unit that has never been moved may yet be


@dataclass(frozen=True)
class Redispatch:
    """Each simulated day takes one of these days' level and autocorrelation."""

    unit_sd: Array  # (units,) MW at level 1; 0 for a unit that is never redispatched
    levels: Array  # (days,)
    autocorrelations: Array  # (days,)


def stated_redispatch(capacity_mw: Array, highest_sd: float) -> Redispatch:
    """Calm and restless days alike, evenly spread in the logarithm."""
    levels = np.geomspace(CALMEST, 1, DAY_LEVELS)
    fading = np.random.default_rng(0).permutation(np.geomspace(*FADING, DAY_LEVELS))
    return Redispatch(highest_sd * capacity_mw, levels, 1 - fading)


def learn_redispatch(
    capacity_mw: pd.Series, forecast: pd.DataFrame, actual: pd.DataFrame
) -> Redispatch | None:
    """None with too few days. `capacity_mw` is by unit, and 0 where it is not dispatchable."""
    planned, given = (
        t.reindex(columns=capacity_mw.index).to_numpy(float) for t in (forecast, actual)
    )
    capacity = capacity_mw.to_numpy(float)
    running = (planned > 0) & (given > 0) & (capacity > 0)
    departure, sharing = np.where(running, given - planned, 0), running * capacity
    # The scenarios add the balancing of wind and load themselves.
    departure -= sharing * (departure.sum(1) / sharing.sum(1).clip(1e-9))[:, None]

    seen = running.sum(0) >= INTERVALS_A_DAY
    shares = np.sqrt((departure**2).sum(0)[seen] / running.sum(0)[seen]) / capacity[seen]
    whole = len(departure) // INTERVALS_A_DAY * INTERVALS_A_DAY
    if not seen.any() or not whole:
        return None
    unit_sd = np.full(len(capacity), np.median(shares))
    unit_sd[seen] = shares
    unit_sd = unit_sd.clip(LEAST_SD) * capacity

    by_day = (-1, INTERVALS_A_DAY, len(capacity))
    scores = (departure / unit_sd.clip(1e-9))[-whole:].reshape(by_day)
    counts = running[-whole:].reshape(by_day).sum((1, 2))
    scores, counts = scores[counts >= INTERVALS_A_DAY], counts[counts >= INTERVALS_A_DAY]
    if len(counts) < FEWEST_DAYS:
        return None
    power = (scores**2).sum((1, 2)).clip(1e-9)
    fading = (np.diff(scores, axis=1) ** 2).sum((1, 2)) / (2 * power)
    return Redispatch(unit_sd, np.sqrt(power / counts), 1 - fading.clip(1e-3, 1))
