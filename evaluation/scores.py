"""How good forecasts were, on days whose margins are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.days import DayKind, Days, Samples
from ..common.margins import LOWEST_MARGIN, bounded, threshold_of
from ..models.distributions.joint import JointDistribution
from ..models.errors import TrainingError
from ..models.forecaster import Forecaster
from .persistence import half_mean_difference

LEVELS = np.arange(1, 100) / 100
BATCH = 256
TOTAL_DRAWS = 50_000  # over all samples: the noise of a mean score depends on the total

SampleScores = dict[str, np.ndarray]  # a row for each sample


def score(forecaster: Forecaster, days: Days, gammas: Sequence[float]) -> dict[str, Any]:
    """Scores as JSON. Lists follow the forecaster's flowgates, and so do `gammas`."""
    return summarise(score_samples(forecaster, days, gammas))


def score_samples(forecaster: Forecaster, days: Days, gammas: Sequence[float]) -> SampleScores:
    days = days.select(forecaster.flowgates)
    if not days.samples:
        raise TrainingError("there is no solved state to score the model on")
    thresholds = threshold_of(gammas)
    draws = int(np.clip(TOTAL_DRAWS // days.samples, 4, 50))
    batches = [
        _score_each(forecaster.forecast_samples(samples), samples, thresholds, draws, seed)
        for seed, samples in enumerate(days.batches(forecaster.lags, BATCH))
    ]
    each = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    day = days.positions[:, 0]
    return each | {
        "day": day,
        "kind": days.kinds[day],
        "secure": (days.targets >= thresholds).all(1),
    }


def summarise(each: SampleScores) -> dict[str, Any]:
    """`reliability_pct` is here the conditional reliability. A backtest's is the marginal one."""
    by_kind = {
        kind.name.lower(): {
            "samples": int(own.sum()),
            "coverage_90": float(is_covered(each["marginal_level"][own]).mean()),
            "crps": float(each["crps"][own].mean()),
            "brier": float(((each["omega"] - each["secure"])[own] ** 2).mean()),
        }
        for kind in DayKind
        if (own := each["kind"] == kind).any()
    }
    conditional_reliability = reliability_curves(each["conditional_level"])
    return {
        "samples": len(each["omega"]),
        "log_likelihood": float(each["log_prob"].mean()),
        "reliability_pct": (100 * np.abs(conditional_reliability).mean(1)).tolist(),
        "reliability_curves": conditional_reliability.round(6).tolist(),
        "coverage_90": is_covered(each["marginal_level"]).mean(0).tolist(),
        "crps": each["crps"].mean(0).tolist(),
        "energy_score": float(each["energy"].mean()),
        "brier": float(((each["omega"] - each["secure"]) ** 2).mean()),
        "mean_omega": float(each["omega"].mean()),
        "secure_share": float(each["secure"].mean()),
        "by_day_kind": by_kind,
    }


def is_covered(levels: np.ndarray) -> np.ndarray:
    """From the CDF at each outcome: whether the 90% interval held it."""
    return np.abs(levels - 0.5) <= 0.45


def reliability_curves(levels: np.ndarray) -> np.ndarray:
    """The deviations b (29) at the 99 quantiles, (G, 99), from the outcomes' CDF values (n, G).

    An outcome is at or under the quantile α just when its CDF value is at or under α (30).
    """
    below = [np.searchsorted(np.sort(flowgate), LEVELS, side="right") for flowgate in levels.T]
    return LEVELS - np.array(below) / len(levels)


def sample_scores(draws: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """CRPS (n, G) and energy score (n,) from draws (m, n, G): E|X − y| − E|X − X′| / 2.

    Both estimates are unbiased for any m ≥ 2.
    """
    misses = draws - outcomes
    crps = np.abs(misses).mean(0) - half_mean_difference(np.sort(draws, axis=0))
    pairs = draws - np.roll(draws, 1, axis=0)
    energy = np.linalg.norm(misses, axis=-1) - np.linalg.norm(pairs, axis=-1) / 2
    return crps, energy.mean(0)


def omega_against_truth(forecast: JointDistribution, truth: np.ndarray) -> dict[str, float]:
    """Ω error and bias in points, from true draws (states, draws, G) of the forecast states.

    Each threshold is that margin's true 30% quantile, where Ω is most sensitive.
    """
    thresholds = np.quantile(truth, 0.3, axis=1)
    secure = (truth >= thresholds[:, None]) & (truth > LOWEST_MARGIN)
    misses = 100 * (forecast.omega(thresholds) - secure.all(-1).mean(1))
    return {
        "omega_error_pts": float(np.abs(misses).mean()),
        "omega_bias_pts": float(misses.mean()),
        "omega_bias_standard_error_pts": float(misses.std() / np.sqrt(len(misses))),
    }


def _score_each(
    forecast: JointDistribution, samples: Samples, thresholds: np.ndarray, draws: int, seed: int
) -> dict[str, np.ndarray]:
    forecast = forecast.for_averaging()
    crps, energy = sample_scores(bounded(forecast.sample(draws, seed)), bounded(samples.targets))
    return {
        "log_prob": forecast.log_prob(samples.targets),
        "conditional_level": forecast.conditional_cdf(samples.targets),
        "marginal_level": forecast.marginal_cdf(samples.targets),
        "omega": forecast.omega(thresholds),
        "crps": crps,
        "energy": energy,
    }
