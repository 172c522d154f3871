"""Scores of forecasts against their outcomes, and the persistence baseline.

A retrain, `compare` and `backtest` all score with `summarise_forecasts` and `ensemble_crps`. In
shapes, n counts forecasts, m an ensemble's members, and G flowgates. A *level* is the value of a
forecast's CDF at the outcome, which is uniform on 0 to 1 for a perfect forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.days import DayKind, Days, Samples
from ..common.errors import TrainingError
from ..common.margins import LOWEST_MARGIN, bounded, threshold_of
from ..models.distributions.joint import JointDistribution
from ..models.forecaster import Forecaster

LEVELS = np.arange(1, 100) / 100  # the quantiles at which reliability is measured
BATCH = 256
# The draws are shared among all samples, since the noise of a mean score depends on their total.
TOTAL_DRAWS = 50_000
MOST_STEPS = 20_000  # The most members in persistence's ensemble.
JOINT_STEPS = 2000  # About this many of them are used for its Ω.

SampleScores = dict[str, np.ndarray]  # each array has a row for each sample


def summarise_forecasts(
    levels: np.ndarray, crps: np.ndarray, omega: np.ndarray, secure: np.ndarray
) -> dict[str, Any]:
    """The mean scores of a set of forecasts, as JSON. Lists have an entry for each flowgate.

    Args:
        levels: Each margin's marginal CDF at its outcome, (n, G).
        crps: Each forecast's CRPS, (n, G).
        omega: The forecast probability that all flowgates are secure, (n,).
        secure: Whether they were, (n,).
    """
    return {
        "samples": len(omega),
        "coverage_90": is_covered(levels).mean(0).tolist(),
        "marginal_reliability_pct": reliability_pct(levels),
        "crps": crps.mean(0).tolist(),
        "brier": float(((omega - secure) ** 2).mean()),
    }


def is_covered(levels: np.ndarray) -> np.ndarray:
    """Whether each outcome was inside the 90% interval, given the forecast's CDF there."""
    return np.abs(levels - 0.5) <= 0.45


def reliability_curves(levels: np.ndarray) -> np.ndarray:
    """Returns the paper's deviations b (29), as (G, 99), from `levels` (n, G).

    For each α in LEVELS, b = α − the share of outcomes at or below the forecast's α quantile. An
    outcome is at or below that quantile exactly when its level is at or below α (30).
    """
    below = [np.searchsorted(np.sort(flowgate), LEVELS, side="right") for flowgate in levels.T]
    return LEVELS - np.array(below) / len(levels)


def reliability_pct(levels: np.ndarray) -> list[float]:
    """Each flowgate's mean absolute deviation between nominal and observed shares, in percent."""
    return list((100 * np.abs(reliability_curves(levels)).mean(1)).tolist())


def ensemble_crps(
    members: np.ndarray, outcomes: np.ndarray, are_quantiles: bool = False
) -> np.ndarray:
    """The continuous ranked probability score, E|X − y| − E|X − X′| / 2, as (n, G).

    Args:
        members: The values of X, (m, n, G). With (m, 1, G), all forecasts share one ensemble.
        outcomes: The observed y, (n, G).
        are_quantiles: The members are evenly spaced quantiles, and so are the distribution itself.
            Otherwise they are random draws, and no member is paired with itself, which makes the
            estimate unbiased for any m ≥ 2.
    """
    ordered, count = np.sort(members, axis=0), len(members)
    below = _members_below(ordered, outcomes)
    sums = np.concatenate([np.zeros_like(ordered[:1]), ordered.cumsum(0)])
    sum_below = np.take_along_axis(sums, below[None], 0)[0]
    distance = ((2 * below - count) * outcomes + sums[-1] - 2 * sum_below) / count
    pairs = count * (count if are_quantiles else max(count - 1, 1))
    half_spread = np.tensordot(2 * np.arange(count) - count + 1, ordered, 1) / pairs
    return np.asarray(distance - half_spread)


def _members_below(ordered: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """How many members of a sorted ensemble are at or below each outcome, (n, G)."""
    if ordered.shape[1] > 1:
        return np.asarray((ordered <= outcomes).sum(0))
    by_flowgate = zip(ordered[:, 0].T, outcomes.T, strict=True)
    return np.column_stack([members.searchsorted(y, "right") for members, y in by_flowgate])


def energy_score(draws: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Returns the energy score, E‖X − y‖ − E‖X − X′‖ / 2, which is the multivariate CRPS.

    `draws` is (m, n, G), `outcomes` is (n, G), and the result is (n,). It is unbiased for m ≥ 2.
    """
    distance = np.linalg.norm(draws - outcomes, axis=-1)
    spread = np.linalg.norm(draws - np.roll(draws, 1, axis=0), axis=-1)
    return np.asarray((distance - spread / 2).mean(0))


@dataclass(frozen=True)
class Persistence:
    """The baseline forecast: the present margins, plus any of a set of observed changes.

    Its methods take `present` and `outcomes` as (n, G). Nothing is smoothed or sampled.
    """

    steps: np.ndarray  # the changes, (m, G)

    @classmethod
    def of(cls, days: Days) -> "Persistence":
        return cls(days.steps[days.spread_out(MOST_STEPS)])

    def crps(self, present: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        return ensemble_crps(self.steps[:, None], outcomes - present)

    def levels(self, present: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Its CDF at the outcomes, (n, G)."""
        ordered = np.sort(self.steps[:, None], axis=0)
        return _members_below(ordered, outcomes - present) / len(self.steps)

    def omega(self, present: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(self.steps[:: len(self.steps) // JOINT_STEPS + 1].T)
        return np.array([(some >= need[:, None]).all(0).mean() for need in thresholds - present])


def score(forecaster: Forecaster, days: Days, gammas: Sequence[float]) -> dict[str, Any]:
    """A model's scores on simulated days, as JSON. `gammas` follows the forecaster's flowgates."""
    return summarise_samples(score_samples(forecaster, days, gammas))


def score_samples(forecaster: Forecaster, days: Days, gammas: Sequence[float]) -> SampleScores:
    """Returns each sample's scores, levels and outcome. `gammas` is in the flowgates' order."""
    days = days.select(forecaster.flowgates)
    if not days.samples:
        raise TrainingError(
            "there is no solved state to score the model on. `gridmargin check` shows where "
            "the dispatch cannot be solved"
        )
    thresholds = threshold_of(gammas)
    draws = int(np.clip(TOTAL_DRAWS // days.samples, 4, 50))
    batches = [
        _score_batch(forecaster.forecast_samples(samples), samples, thresholds, draws, seed)
        for seed, samples in enumerate(days.batches(forecaster.lags, BATCH))
    ]
    each = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    day = days.positions[:, 0]
    return each | {
        "day": day,
        "kind": days.kinds[day],
        "secure": (days.targets >= thresholds).all(1),
    }


def summarise_samples(each: SampleScores) -> dict[str, Any]:
    """Averages the samples' scores, overall and by kind of day, as JSON."""

    def summary(rows: np.ndarray | slice) -> dict[str, Any]:
        names = ("marginal_level", "crps", "omega", "secure")
        return summarise_forecasts(*(each[name][rows] for name in names))

    by_kind = {
        kind.name.lower(): summary(each["kind"] == kind) for kind in DayKind if kind in each["kind"]
    }
    conditional = reliability_pct(each["conditional_level"])
    return summary(slice(None)) | {
        "log_likelihood": float(each["log_prob"].mean()),
        "conditional_reliability_pct": conditional,
        "reliability_pct": conditional,  # the older name, which scripts and manifests use
        "reliability_curves": reliability_curves(each["conditional_level"]).round(6).tolist(),
        "energy_score": float(each["energy"].mean()),
        "mean_omega": float(each["omega"].mean()),
        "secure_share": float(each["secure"].mean()),
        "by_day_kind": {
            kind: {"samples": scores["samples"]}
            | {name: float(np.mean(scores[name])) for name in ("coverage_90", "crps", "brier")}
            for kind, scores in by_kind.items()
        },
    }


def omega_against_truth(forecast: JointDistribution, truth: np.ndarray) -> dict[str, float]:
    """Returns the mean absolute error and the bias of Ω, in percentage points.

    `truth` is (states, draws, G), simulated next margins of the same states. Each threshold is set
    at that margin's true 30% quantile, so that Ω is far from 0 and 1 and its errors show.
    """
    thresholds = np.quantile(truth, 0.3, axis=1)
    secure = (truth >= thresholds[:, None]) & (truth > LOWEST_MARGIN)
    errors = 100 * (forecast.omega(thresholds) - secure.all(-1).mean(1))
    return {
        "omega_error_pts": float(np.abs(errors).mean()),
        "omega_bias_pts": float(errors.mean()),
        "omega_bias_standard_error_pts": float(errors.std() / np.sqrt(len(errors))),
    }


def _score_batch(
    forecast: JointDistribution, samples: Samples, thresholds: np.ndarray, draws: int, seed: int
) -> SampleScores:
    forecast = forecast.for_averaging()
    members, outcomes = bounded(forecast.sample(draws, seed)), bounded(samples.targets)
    return {
        "log_prob": forecast.log_prob(samples.targets),
        "conditional_level": forecast.conditional_cdf(samples.targets),
        "marginal_level": forecast.marginal_cdf(samples.targets),
        "omega": forecast.omega(thresholds),
        "crps": ensemble_crps(members, outcomes),
        "energy": energy_score(members, outcomes),
    }
