"""Forecast errors learnt from history, by filtered historical simulation.

For each site, one regression gives the expected 15-minute step and another its spread. Their
standardised residuals, the shocks, are replayed in blocks and for all sites together. That keeps
the history's heavy tails, skew and correlation without assuming a distribution.

An *innovation* is a step less its expected value, and a shock is an innovation divided by the
spread. The spread is the innovation's expected absolute value, and not its standard deviation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

from .process import (
    HIGHEST_SHARE,
    INTERVALS_A_DAY,
    INTERVALS_AN_HOUR,
    MEMORY,
    Array,
    Conditions,
    ErrorProcess,
    SourceKind,
)

HALF_LIFE_DAYS = 45  # Recent days get more weight, because the weather has seasons.
BLOCK = 32  # Shocks are replayed in blocks of this many intervals, which is eight hours.
TIME_SLIP = 6  # A block may be replayed this many intervals earlier or later in the day.
WORST_DAYS = 0.1  # A bad day's error is drawn from this share of the history's worst days.
FEEDBACK = slice(1, 7)  # the terms of the step's regression that depend on the path so far
RIDGE = 1e-3  # the ridge penalty, for regressors that are scaled to unit variance
SMALLEST_STEP = 1e-4  # keeps logarithms finite where nothing moves


@dataclass(frozen=True)
class LearntProcess(ErrorProcess):
    """An error process whose steps and shocks come from the sites' history."""

    kind: SourceKind
    step_weights: Array  # (sites, terms)
    spread_weights: Array  # (sites, terms), of the spread's logarithm
    # (2, sites): the spread is kept within the range that the history shows.
    log_spread_range: Array
    largest_innovation: Array  # (sites,): caps the product of a shock and a spread
    past_shocks: Array  # (intervals, sites)
    past_hours: Array  # (intervals,)
    past_weights: Array  # (intervals,)
    past_errors: Array  # (days, sites), at one interval of each day
    worst_errors: Array  # (days, sites), the mean over each of the worst days

    def first_error(self, rng: np.random.Generator) -> Array:
        return rng.choice(self.past_errors)

    def bad_day_error(self, rng: np.random.Generator) -> Array:
        # The error has either sign, and is up to 50% larger, since a short history lacks the worst
        # days.
        return rng.choice(self.worst_errors) * rng.choice((-1, 1)) * rng.uniform(1, 1.5)

    def shocks(self, rng: np.random.Generator, hours: Array) -> Array:
        starts = [0, *range(int(rng.integers(1, BLOCK + 1)), len(hours), BLOCK)]
        rows = []
        for start, length in zip(starts, np.diff([*starts, len(hours)]), strict=True):
            slip = np.abs((self.past_hours - hours[start] + 12) % 24 - 12) * INTERVALS_AN_HOUR
            chances = np.cumsum((self.past_weights * (slip <= TIME_SLIP))[:-BLOCK])
            first = np.searchsorted(chances, rng.uniform() * chances[-1])
            rows.append(first + np.arange(length))
        return self.past_shocks[np.concatenate(rows)]

    def _move(self, recent: Array, centre: Array, now: Conditions, shock: Array) -> Array:
        step_terms, spread_terms = _terms(self.kind, recent, centre, now)
        expected = (step_terms * self.step_weights).sum(-1)
        log_spread = (spread_terms * self.spread_weights).sum(-1).clip(*self.log_spread_range)
        innovation = (np.exp(log_spread) * shock).clip(
            -self.largest_innovation, self.largest_innovation
        )
        level = _to_level(self.kind, recent[..., -1]) + expected + innovation
        return np.sin(level.clip(0, np.pi / 2)) ** 2 if self.kind == "wind" else level


def learnable_steps(shares: Array, conditions: Conditions) -> np.ndarray:
    """Which steps (intervals - MEMORY, sites) have all the data that learning needs."""
    known = np.isfinite(shares) & np.isfinite(conditions.drivers).all(-1)
    return sliding_window_view(known, MEMORY + 1, axis=0).all(-1) & conditions.lit[MEMORY:]


@threadpool_limits.wrap(1)  # otherwise rounding, and so the data, would depend on the core count
def learn_process(kind: SourceKind, shares: Array, conditions: Conditions) -> LearntProcess:
    """Fits the regressions of each site, and keeps their residuals for replay.

    Args:
        kind: Wind, solar or load.
        shares: The actual output over its scale, as (intervals, sites) at consecutive intervals. It
            is NaN where a value was left out.
        conditions: The forecast and the predictors at the same intervals.
    """
    # At dawn, a little sun is many times the clear-sky output.
    shares = shares.clip(0, HIGHEST_SHARE[kind])
    now = conditions.at(slice(MEMORY - 1, -1))
    recent = sliding_window_view(shares[:-1], MEMORY, axis=0)
    step_terms, spread_terms = _terms(kind, recent, now.forecast, now)
    steps = np.diff(_to_level(kind, shares), axis=0)[MEMORY - 1 :]
    usable = learnable_steps(shares, conditions)
    recency = 0.5 ** (np.arange(len(steps))[::-1] / (HALF_LIFE_DAYS * INTERVALS_A_DAY))

    def fit_sites() -> list[tuple[Array, Array, Array, float, Array]]:
        return [
            _fit_site(
                step_terms[rows, site], spread_terms[rows, site], steps[rows, site], recency[rows]
            )
            for site, rows in enumerate(usable.T)
        ]

    fits = fit_sites()
    if _is_unstable(np.array([fit[0] for fit in fits])):
        # Only the site's present error is kept, which is stable.
        step_terms[..., FEEDBACK][..., 1:] = 0
        fits = fit_sites()
    step_weights, spread_weights, ranges, largest, site_shocks = zip(*fits, strict=True)
    shocks = np.empty(steps.shape)
    rng = np.random.default_rng(0)
    for site, (rows, residuals) in enumerate(zip(usable.T, site_shocks, strict=True)):
        shocks[rows, site] = residuals
        shocks[~rows, site] = rng.choice(residuals, (~rows).sum())

    errors = np.where(conditions.lit, shares - conditions.forecast, np.nan)
    by_day = errors[len(errors) % INTERVALS_A_DAY :].reshape(-1, INTERVALS_A_DAY, errors.shape[1])
    daily = _mean_of_known(by_day, axis=1)[:, 0]
    worst = np.argsort(-np.abs(daily).mean(1))[: max(1, round(WORST_DAYS * len(daily)))]
    return LearntProcess(
        kind,
        np.array(step_weights),
        np.array(spread_weights),
        np.array(ranges).T,
        np.array(largest),
        shocks,
        now.hour[:, 0],
        recency * (np.isfinite(recent[..., -1]).mean(1) + 1e-6),
        np.where(np.isfinite(by_day[:, -1]), by_day[:, -1], daily),
        daily[worst] - daily.mean(0),
    )


def _to_level(kind: SourceKind, shares: Array) -> Array:
    """Returns the value that is modelled: arcsin √share for wind, and otherwise the share.

    The arcsine stretches both ends of a power curve, where steps are small and one-sided.
    """
    return np.arcsin(np.sqrt(shares.clip(0, 1))) if kind == "wind" else shares


def _mean_of_known(values: Array, axis: int) -> Array:
    known = np.isfinite(values)
    total = np.where(known, values, 0).sum(axis, keepdims=True)
    return total / np.maximum(known.sum(axis, keepdims=True), 1)


def _feedback(levels: Array, target: Array | float) -> list[Array]:
    """Returns the regressors that depend on the path so far.

    They are the present error, the last three steps, and the means of the error and of the last
    step over all sites.
    """
    error, steps = levels[..., -1] - target, np.diff(levels[..., -4:])
    shared = [_mean_of_known(by_site, axis=-1) for by_site in (error, steps[..., -1])]
    return list(np.broadcast_arrays(error, *np.moveaxis(steps, -1, 0), *shared))


def _is_unstable(step_weights: Array) -> bool:
    """Whether a disturbance grows over a few days, as it may even if one step fits well."""
    levels = np.random.default_rng(0).uniform(-1, 1, (len(step_weights), MEMORY))
    for _ in range(3 * INTERVALS_A_DAY):
        step = (np.stack(_feedback(levels, 0), axis=-1) * step_weights[:, FEEDBACK]).sum(-1)
        levels = np.column_stack([levels[:, 1:], levels[:, -1] + step])
    return not np.abs(levels).max() < 2


def _terms(kind: SourceKind, recent: Array, centre: Array, now: Conditions) -> tuple[Array, Array]:
    """The regressors (rows, sites, terms) of the next step, and of its spread's logarithm.

    `recent` is (rows, sites, MEMORY), and `centre` is as in `ErrorProcess._move`. The spread
    depends on the size of the last three steps, of all recent steps, and of all sites' steps. It
    also depends on the forecast's change in the next hour, the scale's growth and the time of day,
    which are drivers 1, 2 and the last four.
    """
    levels, target = _to_level(kind, recent), _to_level(kind, centre)
    level, sizes = levels[..., -1], np.abs(np.diff(levels))
    volatility = sizes[..., -3:].mean(-1)
    dark = 1.0 - now.lit
    drivers = list(np.moveaxis(now.drivers, -1, 0))
    step_terms: list[np.ndarray | float] = [1.0, *_feedback(levels, target), dark, *drivers]
    spread_terms = [
        1.0,
        np.log(volatility + SMALLEST_STEP),
        np.log(sizes.mean(-1) + SMALLEST_STEP),
        np.log(_mean_of_known(volatility, axis=-1) + SMALLEST_STEP),
        dark,
        np.abs(drivers[1]),
        np.abs(drivers[2]),
        *drivers[-4:],
    ]
    # A load's scale is its forecast, so its level says nothing that its error does not.
    if kind != "load":
        step_terms += [_to_level(kind, now.forecast)]
        spread_terms += [level, level**2, target]
    return (
        np.stack(np.broadcast_arrays(*step_terms), axis=-1),
        np.stack(np.broadcast_arrays(*spread_terms), axis=-1),
    )


def _regress(terms: Array, target: Array, weights: Array) -> Array:
    """Weighted ridge regression on standardised terms. The first is the constant."""
    from sklearn.linear_model import ridge_regression  # slow to import, and workers need none

    weights = weights / weights.sum()
    mean, centre = weights @ terms[:, 1:], weights @ target
    spread = np.sqrt(weights @ (terms[:, 1:] - mean) ** 2 + 1e-12 / RIDGE)
    scores = (terms[:, 1:] - mean) / spread
    slopes = ridge_regression(
        scores, target - centre, RIDGE, sample_weight=weights, check_input=False
    )
    slopes /= spread
    return np.concatenate([[centre - mean @ slopes], slopes])


def _fit_site(
    step_terms: Array, spread_terms: Array, steps: Array, recency: Array
) -> tuple[Array, Array, Array, float, Array]:
    """Fits one site's two regressions, to terms (steps, terms) with the weights `recency`.

    Returns:
        The coefficients of the step and of the log-spread, the log-spread's range, the largest
        innovation, and the shocks.
    """
    step_weights = _regress(step_terms, steps, recency)
    innovations = steps - step_terms @ step_weights
    sizes = np.abs(innovations) + 1e-9
    log_spread = np.full(len(steps), np.log(sizes.mean()))
    for _ in range(12):  # Fisher scoring of a gamma regression with a logarithmic link
        working = log_spread + np.minimum(sizes / np.exp(log_spread), 30) - 1
        spread_weights = _regress(spread_terms, working, recency)
        log_spread = spread_terms @ spread_weights
    bounds = np.quantile(log_spread, [0.001, 0.999])
    shocks = innovations / np.exp(log_spread.clip(*bounds))
    return step_weights, spread_weights, bounds, sizes.max(), shocks
