"""The checks that a sub-model must pass before its version is promoted.

Samples of one day are strongly correlated, while the days are drawn independently. So each
figure is first averaged by day, and its noise is the standard error over the days.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.days import DayKind, Days
from ..common.margins import bounded
from ..common.model_inputs import input_names
from ..models.forecaster import Forecaster
from .persistence import Persistence
from .scores import LEVELS, SampleScores, is_covered, sample_scores

STANDARD_ERRORS = 2.5
# Without this bound, a run with very few test days could fail nothing.
MOST_NOISE = 0.06
RELIABILITY_LIMIT = 0.02  # mean gap between a quantile's level and how often it is not exceeded
MISSES_LIMIT = 0.14  # share of outcomes outside the 90% interval
OPTIMISM_LIMIT = 0.02  # mean Ω less the share of states that were secure
INCUMBENT_LIMIT = 1.05  # CRPS as a multiple of the incumbent's: training itself is noisy
DRAWS = 8
FEWEST_DAYS = 5  # of a kind, for it to have checks of its own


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


def check_calibration(each: SampleScores, flowgates: Sequence[str]) -> list[Check]:
    checks, day = [], each["day"]
    for flowgate, level in zip(flowgates, each["marginal_level"].T, strict=True):
        gaps = _by_day(day, (level[:, None] <= LEVELS) - LEVELS)
        misses = _by_day(day, ~is_covered(level))
        gap = float(np.abs(gaps.mean(0)).mean())
        checks += [
            Check(f"{flowgate}: quantile error", gap, RELIABILITY_LIMIT, _noise(gaps)),
            _mean_check(f"{flowgate}: share outside the 90% interval", misses, MISSES_LIMIT),
        ]
    optimism = _by_day(day, each["omega"] - each["secure"])
    checks.append(_mean_check("Ω above the secure share", optimism, OPTIMISM_LIMIT))
    for words, own in {
        "on strayed days": each["kind"] != DayKind.PLANNED,
        "with unseen outages": each["kind"] == DayKind.UNSEEN_OUTAGE,
    }.items():
        if len(np.unique(day[own])) >= FEWEST_DAYS:
            checks += check_part(words, {name: values[own] for name, values in each.items()})
    return checks


def check_part(words: str, each: SampleScores) -> list[Check]:
    """The two checks that guard against a wrong "secure", over all flowgates together."""
    misses = _by_day(each["day"], (~is_covered(each["marginal_level"])).mean(1))
    optimism = _by_day(each["day"], each["omega"] - each["secure"])
    return [
        _mean_check(f"{words}: share outside the 90% interval", misses, MISSES_LIMIT),
        _mean_check(f"{words}: Ω above the secure share", optimism, OPTIMISM_LIMIT),
    ]


def check_persistence(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """Noise excuses nothing here: a model that may be no better than persistence is of no use."""
    return replace(_ratio_check("CRPS against persistence's", crps, theirs, 1.0), noise=0.0)


def check_incumbent(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """On the flowgates that both forecast."""
    return _ratio_check("CRPS against the previous version's", crps, theirs, INCUMBENT_LIMIT)


def daily(each: SampleScores, flowgates: Sequence[str]) -> dict[str, np.ndarray]:
    """Each day's CRPS, by flowgate."""
    return dict(zip(flowgates, _by_day(each["day"], each["crps"]).T, strict=True))


def daily_crps(forecaster: Forecaster, test: Days) -> dict[str, np.ndarray]:
    """Of an earlier version's model, for those of its flowgates that the days have.

    Empty if it reads what the days lack, as after a change to the network.
    """
    shared = [flowgate for flowgate in forecaster.flowgates if flowgate in test.flowgates]
    given = test.features if forecaster.lags else input_names(test.flowgates)
    places = {name: place for place, name in enumerate(given)}
    if not shared or not places.keys() >= set(forecaster.features):
        return {}
    features = [places[name] for name in forecaster.features]
    own, theirs = ([side.flowgates.index(name) for name in shared] for side in (forecaster, test))
    crps = []
    for seed, samples in enumerate(test.batches(forecaster.lags, 256)):
        forecast = forecaster.forecast(samples.read[..., features], samples.interval)
        draws = bounded(forecast.sample(DRAWS, seed)[..., own])
        crps.append(sample_scores(draws, bounded(samples.targets[:, theirs]))[0])
    return daily({"day": test.positions[:, 0], "crps": np.concatenate(crps)}, shared)


def daily_persistence_crps(train: Days, test: Days) -> dict[str, np.ndarray]:
    crps = Persistence.of(train).crps(test.present, bounded(test.targets))
    return daily({"day": test.positions[:, 0], "crps": crps}, test.flowgates)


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


def _by_day(day: np.ndarray, values: np.ndarray) -> np.ndarray:
    starts = np.unique(day, return_index=True)[1]
    return np.array([own.mean(0) for own in np.split(values, starts[1:])])
