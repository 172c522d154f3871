"""Condenses a source's error processes into the regression that a version carries."""

import numpy as np
from threadpoolctl import threadpool_limits

from ..grid.site_forecast import LAGS, SiteForecast, regressors
from .conditions import Array
from .process import MEMORY, RUN_IN
from .sources import Demand, Plants, SiteGroup, Source

DAYS = 100
RIDGE = 1e-6


@threadpool_limits.wrap(1)  # or the last bits, and so the data, would depend on the machine's cores
def fit_site_forecast(
    source: Source, groups: list[SiteGroup], bad_day_share: float
) -> SiteForecast:
    """The targets are each process's own steps under a shock of ±1, so they hold no noise."""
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
    """One common factor, which gives each site its mean correlation with the others."""
    scores = (shocks - shocks.mean(0)) / shocks.std(0).clip(1e-9)
    with_others = (scores * scores.sum(1, keepdims=True)).mean(0) - 1
    return (with_others / max(len(with_others) - 1, 1)).clip(0, 0.99) ** 0.5
