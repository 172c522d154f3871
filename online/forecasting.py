"""The models' answer to a question: Ω and the margins."""

import numpy as np

from ..common.columns import bounded
from .answer import MarginForecast
from .question import Question
from .version import Version

LEVELS = np.array([0.05, 0.5, 0.95])
BATCH = 128

Forecast = tuple[dict[str, float], dict[str, MarginForecast]]


def forecast(
    version: Version, question: Question, values: np.ndarray, windows: np.ndarray, spots: np.ndarray
) -> list[Forecast]:
    """`windows` (n, lags) are rows of `values`. A flowgate's own figures come from the first
    sub-model that holds it."""
    return [
        row
        for start in range(0, len(windows), BATCH)
        for row in _forecast_batch(
            version, question, values[windows[start : start + BATCH]], spots[start : start + BATCH]
        )
    ]


def _forecast_batch(
    version: Version, question: Question, windows: np.ndarray, spots: np.ndarray
) -> list[Forecast]:
    omegas: dict[str, list[float]] = {}
    figures: dict[str, list[MarginForecast]] = {}
    for name in question.submodels:
        model = version.forecasters[name]
        distribution = model.forecast(windows[:, -model.lags :], spots)
        thresholds = np.array([question.thresholds.get(gate, -np.inf) for gate in model.gates])
        omegas[name] = distribution.omega(thresholds).tolist()
        new = (question.thresholds.keys() - figures.keys()).intersection(model.gates)
        if not new:
            continue
        quantiles = bounded(distribution.quantiles(LEVELS))
        secure = 1 - distribution.marginal_cdf(thresholds)
        for gate, levels, chances in zip(
            model.gates, quantiles.transpose(2, 0, 1).tolist(), secure.T.tolist(), strict=True
        ):
            if gate in new:
                figures[gate] = [
                    MarginForecast(low, median, high, question.thresholds[gate], chance)
                    for (low, median, high), chance in zip(levels, chances, strict=True)
                ]
    return [
        (
            {name: values[row] for name, values in omegas.items()},
            {gate: figures[gate][row] for gate in question.thresholds},
        )
        for row in range(len(windows))
    ]
