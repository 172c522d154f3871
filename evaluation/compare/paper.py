"""The paper's experiment: its set-up, its published results, and the sampling noise of its
score."""

from typing import Any

import numpy as np

from ...common.model_settings import TABLE_III
from ...infra.store.dataset import Split
from ..scores import SampleScores, reliability_pct

SAMPLES = 15_119
TRAINING_SHARE, VALIDATION_SHARE = 0.4, 0.2
# From its section IV-B. Neither bound is reached, so the stopping rule ends the training.
TRAINING = {key: TABLE_III[key] for key in ("batch_size", "epochs", "max_steps")}
ENTRIES = ("paper", "dan-nfn", "kde", "default")  # `dan-nfn` gives the copulas their marginals
RESAMPLES = 200

TABLE_I_HEADER = ("model", "reliability here, % ± standard error", "published, %")
PUBLISHED_TABLE_I = {
    "kde": (11.73, 10.90, 10.89),
    "clayton-0.5": (6.79, 11.59, 7.11),
    "clayton-1": (7.31, 14.70, 8.44),
    "clayton-1.5": (6.39, 14.91, 9.37),
    "frank-0.5": (2.37, 4.55, 4.70),
    "frank-1": (4.20, 7.29, 5.63),
    "frank-1.5": (5.59, 9.61, 6.79),
    "paper": (0.62, 1.05, 1.22),
}
TABLE_II_HEADER = ("state", "observed margins", "secure scenarios %", "Ω %")
PUBLISHED_TABLE_II = (
    ("1", "0.338, 0.376, 0.467", 95.5, 94.9),
    ("2", "0.342, 0.386, 0.482", 60.7, 60.8),
    ("3", "0.301, 0.345, 0.425", 93.8, 93.1),
    ("4", "0.306, 0.349, 0.431", 41.1, 41.8),
    ("1+", "0.317, 0.360, 0.445", 46.0, 45.4),
    ("2+", "0.293, 0.333, 0.405", 92.2, 90.1),
    ("3+", "0.346, 0.390, 0.470", 95.8, 94.3),
    ("4+", "0.310, 0.356, 0.437", 82.9, 81.0),
)


def published_split(days: int) -> Split:
    """The first 40% for training, the middle 20% for validation and the last 40% for testing."""
    first, last = round(TRAINING_SHARE * days), round((TRAINING_SHARE + VALIDATION_SHARE) * days)
    return Split(list(range(first)), list(range(first, last)), list(range(last, days)))


def reliability_standard_error(each: SampleScores) -> list[float]:
    """Returns the standard error of each flowgate's conditional reliability, in percent.

    It is a bootstrap over whole days, since the samples of one day are correlated.
    """
    by_day = [each["conditional_level"][each["day"] == day] for day in np.unique(each["day"])]
    resamples = np.random.default_rng(0).integers(len(by_day), size=(RESAMPLES, len(by_day)))
    scores = [reliability_pct(np.concatenate([by_day[k] for k in days])) for days in resamples]
    return list(np.std(scores, axis=0).tolist())


def perfect_reliability(samples: int) -> dict[str, float]:
    """Returns the reliability score that a perfect model gets by chance on so many samples.

    For a perfect model, the forecast CDF at the outcomes is uniform and independent.
    """
    scores = reliability_pct(np.random.default_rng(0).random((samples, 2 * RESAMPLES)))
    return {"mean": float(np.mean(scores)), "q95": float(np.quantile(scores, 0.95))}


def published_figures(models: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The part `paper` of the comparison's JSON."""
    samples = max(result["samples"] for result in models.values())
    return {
        "table_i": PUBLISHED_TABLE_I,
        "table_ii": [dict(zip(TABLE_II_HEADER, row, strict=True)) for row in PUBLISHED_TABLE_II],
        "test_samples": samples,
        "perfect_reliability_pct": perfect_reliability(samples),
    }


def table_i(models: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Rows under TABLE_I_HEADER: the paper's models, and then the default."""
    rows = []
    for name in filter(models.__contains__, [*PUBLISHED_TABLE_I, "default"]):
        scores = models[name]["reliability_pct"], models[name]["reliability_standard_error_pct"]
        here = (f"{value:.2f} ± {error:.2f}" for value, error in zip(*scores, strict=True))
        published = (f"{value:.2f}" for value in PUBLISHED_TABLE_I.get(name, ()))
        rows.append([name, " / ".join(here), " / ".join(published) or "-"])
    return rows


def about_the_noise(figures: dict[str, Any]) -> str:
    """Says how much of a reliability score is sampling noise, given `published_figures`."""
    perfect = figures["perfect_reliability_pct"]
    return (
        f"With only {figures['test_samples']:,} test samples, sampling noise gives even a perfect "
        f"model a reliability score of {perfect['mean']:.2f}% on average, and of more than "
        f"{perfect['q95']:.2f}% in one test out of 20. The standard errors allow for the choice of "
        "test days, but not for the randomness of training."
    )
