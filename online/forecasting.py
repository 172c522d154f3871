"""The models' answer to a question: Ω and the margins."""

import numpy as np

from ..common.margins import bounded
from .answer import MarginForecast
from .question import Question
from .version import Version

LEVELS = np.array([0.05, 0.5, 0.95])
BATCH = 128

Forecast = tuple[dict[str, float], dict[str, MarginForecast]]


def forecast(
    version: Version,
    question: Question,
    values: np.ndarray,
    windows: np.ndarray,
    intervals: np.ndarray,
) -> list[Forecast]:
    """`windows` (n, lags) are rows of `values`. A flowgate's own figures come from the first
    sub-model that holds it."""
    return [
        row
        for start in range(0, len(windows), BATCH)
        for row in _forecast_batch(
            version,
            question,
            values[windows[start : start + BATCH]],
            intervals[start : start + BATCH],
        )
    ]


def _forecast_batch(
    version: Version, question: Question, windows: np.ndarray, intervals: np.ndarray
) -> list[Forecast]:
    omegas: dict[str, list[float]] = {}
    figures: dict[str, list[MarginForecast]] = {}
    for name in question.submodels:
        model = version.forecasters[name]
        distribution = model.forecast(windows[:, -model.lags :], intervals)
        thresholds = np.array(
            [question.thresholds.get(flowgate, -np.inf) for flowgate in model.flowgates]
        )
        omegas[name] = distribution.omega(thresholds).tolist()
        new = (question.thresholds.keys() - figures.keys()).intersection(model.flowgates)
        if not new:
            continue
        quantiles = bounded(distribution.quantiles(LEVELS))
        secure = 1 - distribution.marginal_cdf(thresholds)
        for flowgate, levels, chances in zip(
            model.flowgates, quantiles.transpose(2, 0, 1).tolist(), secure.T.tolist(), strict=True
        ):
            if flowgate in new:
                figures[flowgate] = [
                    MarginForecast(low, median, high, question.thresholds[flowgate], chance)
                    for (low, median, high), chance in zip(levels, chances, strict=True)
                ]
    return [
        (
            {name: values[row] for name, values in omegas.items()},
            {flowgate: figures[flowgate][row] for flowgate in question.thresholds},
        )
        for row in range(len(windows))
    ]
