"""The checks that a sub-model must pass before its version is promoted.

Samples of one day are strongly correlated, while the days are drawn independently. So each
figure is first averaged by day, and its noise is the standard error over the days.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.days import Days
from ..common.margins import bounded, threshold_of
from ..models.forecaster import Forecaster
from .scores import LEVELS, sample_scores, score_persistence

STANDARD_ERRORS = 2.5
# Without this bound, a run with very few test days could fail nothing.
MOST_NOISE = 0.06
RELIABILITY_LIMIT = 0.02  # mean gap between a quantile's level and how often it is not exceeded
MISSES_LIMIT = 0.14  # share of outcomes outside the 90% interval
OPTIMISM_LIMIT = 0.02  # mean Ω less the share of states that were secure
INCUMBENT_LIMIT = 1.05  # CRPS as a multiple of the incumbent's: training itself is noisy
DRAWS = 16


@dataclass(frozen=True)
class Check:
    """Passes if the value is within the limit, widened by the sampling noise."""

    name: str
    value: float
    limit: float
    noise: float

    @property
    def passed(self) -> bool:
        return self.value <= self.limit + self.noise  # and so NaN fails

    def __str__(self) -> str:
        noise = f" plus {self.noise:.1%} for sampling noise" if self.noise else ""
        return f"{self.name} is {self.value:.1%}, and may be {self.limit:.0%}{noise}"


def check_calibration(forecaster: Forecaster, test: Days, gammas: Sequence[float]) -> list[Check]:
    test, thresholds = test.select(forecaster.flowgates), threshold_of(gammas)
    levels, omega = [], []
    for samples in test.batches(forecaster.lags, 256):
        forecast = forecaster.forecast(samples.windows, samples.interval).for_averaging()
        levels.append(forecast.marginal_cdf(samples.targets))
        omega.append(forecast.omega(thresholds))
    checks = []
    for flowgate, level in zip(test.flowgates, np.concatenate(levels).T, strict=True):
        gaps = _by_day(test, (level[:, None] <= LEVELS) - LEVELS)
        misses = _by_day(test, ~(np.abs(level - 0.5) <= 0.45))
        gap = float(np.abs(gaps.mean(0)).mean())
        checks += [
            Check(f"{flowgate}: quantile error", gap, RELIABILITY_LIMIT, _noise(gaps)),
            _mean_check(f"{flowgate}: share outside the 90% interval", misses, MISSES_LIMIT),
        ]
    optimism = _by_day(test, np.concatenate(omega) - (test.targets >= thresholds).all(1))
    return [*checks, _mean_check("Ω above the secure share", optimism, OPTIMISM_LIMIT)]


def check_persistence(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """Noise excuses nothing here: a model that may be no better than persistence is of no use."""
    return replace(_ratio_check("CRPS against persistence's", crps, theirs, 1.0), noise=0.0)


def check_incumbent(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """On the flowgates that both forecast."""
    return _ratio_check("CRPS against the previous version's", crps, theirs, INCUMBENT_LIMIT)


def daily_crps(forecaster: Forecaster, test: Days) -> dict[str, np.ndarray]:
    """By flowgate, for those of the forecaster that the days have.

    Empty if it needs a measurement that the days lack, as after a change to the network.
    """
    shared = [flowgate for flowgate in forecaster.flowgates if flowgate in test.flowgates]
    places = {name: place for place, name in enumerate(test.features)}
    if not shared or not places.keys() >= set(forecaster.features):
        return {}
    features = [places[name] for name in forecaster.features]
    flowgates = [forecaster.flowgates.index(flowgate) for flowgate in shared]
    crps = []
    for seed, samples in enumerate(test.select(shared).batches(forecaster.lags, 256)):
        forecast = forecaster.forecast(samples.windows[..., features], samples.interval)
        draws = bounded(forecast.sample(DRAWS, seed)[..., flowgates])
        crps.append(sample_scores(draws, bounded(samples.targets))[0])
    return dict(zip(shared, _by_day(test, np.concatenate(crps)).T, strict=True))


def daily_persistence_crps(train: Days, test: Days) -> dict[str, np.ndarray]:
    crps = []
    for day in np.unique(test.positions[:, 0]):
        one = slice(day, day + 1)
        alone = replace(test, margins=test.margins[one], solved=test.solved[one])
        crps.append(score_persistence(train, alone, [1.0] * len(test.flowgates))["crps"])
    return dict(zip(test.flowgates, np.transpose(crps), strict=True))


def _ratio_check(
    name: str, ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray], limit: float
) -> Check:
    """The mean ratio over flowgates. Days are paired, so that a hard day adds little noise."""
    excess = [
        (ours[flowgate] - theirs[flowgate]) / max(theirs[flowgate].mean(), 1e-9)
        for flowgate in ours
        if flowgate in theirs
    ]
    return _mean_check(name, 1 + np.mean(excess, axis=0), limit)


def _mean_check(name: str, by_day: np.ndarray, limit: float) -> Check:
    return Check(name, float(by_day.mean()), limit, _noise(by_day))


def _noise(by_day: np.ndarray) -> float:
    if len(by_day) < 2:
        return MOST_NOISE
    standard_error = by_day.std(axis=0, ddof=1).mean() / np.sqrt(len(by_day))
    return float(min(MOST_NOISE, STANDARD_ERRORS * standard_error))


def _by_day(days: Days, values: np.ndarray) -> np.ndarray:
    starts = np.unique(days.positions[:, 0], return_index=True)[1]
    return np.array([day.mean(0) for day in np.split(values, starts[1:])])
