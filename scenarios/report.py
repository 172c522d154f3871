"""Simulated forecast errors beside the historical ones, over the same forecasts."""

from typing import Any

import numpy as np
import pandas as pd

from .conditions import INTERVALS_A_DAY, Array, Conditions
from .process import RUN_IN, ErrorProcess


def compare_errors(
    process: ErrorProcess,
    past: Conditions,
    forecast: pd.DataFrame,
    actual: pd.DataFrame,
    capacity_mw: Array,
) -> list[dict[str, Any]]:
    """Simulates each day of the history once, as an ordinary day. A row for each statistic."""
    starts = np.arange(len(actual) - INTERVALS_A_DAY, RUN_IN, -INTERVALS_A_DAY)[::-1]
    rows = np.arange(-RUN_IN, INTERVALS_A_DAY)[:, None] + starts
    days = past.at(rows)
    rngs = [np.random.default_rng(start) for start in starts]
    shares = process.walk(days, rngs, [False] * len(rngs)).shares
    simulated = (np.moveaxis(shares, -1, 0) * days.scale)[RUN_IN:]
    if process.kind != "load":
        simulated = simulated.clip(0, capacity_mw)
    expected, measured = (table.to_numpy(float)[rows[RUN_IN:]] for table in (forecast, actual))
    known = np.isfinite(measured + simulated)
    history, simulation = (
        _statistics(np.where(known, output, np.nan) / capacity_mw, expected / capacity_mw)
        for output in (measured, simulated)
    )
    return [
        {
            "source": process.kind,
            "statistic": name,
            "history": round(history[name], 3),
            "simulated": round(simulation[name], 3),
        }
        for name in history
        if np.isfinite(history[name] + simulation[name])
    ]


def _statistics(output: Array, forecast: Array) -> dict[str, float]:
    """Of (intervals, days, sites) as shares of capacity, or of peak load; the mean over sites."""

    def by_site(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(-1, values.shape[-1]))

    error = output - forecast
    errors, steps = by_site(error), by_site(np.diff(output, axis=0))
    pairs = errors.corr().to_numpy()[np.triu_indices(errors.shape[1], 1)]
    with np.errstate(invalid="ignore", divide="ignore"):  # a site whose error never changes
        autocorrelation = by_site(error[1:]).corrwith(by_site(error[:-1])).mean()
    return {
        "bias, %": float(100 * errors.mean().mean()),
        "spread (SD), %": float(100 * errors.std().mean()),
        "15-minute autocorrelation": float(autocorrelation),
        "SD of 15-minute steps, %": float(100 * steps.std().mean()),
        "excess kurtosis of steps": float(steps.kurt().mean()),
        "correlation between sites": float(pd.Series(pairs, dtype=float).mean()),
    }
