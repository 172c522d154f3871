"""A model's forecasts of one day, and persistence's, beside the outcomes."""

import numpy as np

from ...common.days import Days
from ...common.margins import bounded
from ...models.forecaster import Forecaster
from ..scores import sample_scores
from .record import FAN_LEVELS, Forecasts, SubmodelRecord

DRAWS = 1000
DIGITS = 6


def forecast_day(
    forecaster: Forecaster, thresholds: list[float], day: Days, simulated: Days
) -> SubmodelRecord:
    """The model sees measurements alone. Persistence is given the true present margins, and adds
    each step of the simulated days to them."""
    day, simulated = day.select(forecaster.flowgates), simulated.select(forecaster.flowgates)
    samples = day.take(slice(None), forecaster.lags)
    outcomes = bounded(samples.targets)
    forecast = forecaster.forecast_samples(samples)
    stepped = samples.present + (bounded(simulated.targets) - simulated.present)[:, None]

    def scored(draws: np.ndarray, levels: np.ndarray, omega: np.ndarray) -> Forecasts:
        crps, _ = sample_scores(bounded(draws), outcomes)
        return Forecasts(levels=_listed(levels), crps=_listed(crps), omega=_listed(omega))

    def secure(margins: np.ndarray) -> np.ndarray:
        return np.asarray((margins >= thresholds).all(-1))

    return SubmodelRecord(
        flowgates=forecaster.flowgates,
        thresholds=thresholds,
        margins=_listed(outcomes),
        secure=secure(outcomes).tolist(),
        secure_before=secure(samples.present).tolist(),
        quantiles=_listed(bounded(forecast.quantiles(FAN_LEVELS)).swapaxes(0, 1)),
        model=scored(
            forecast.sample(DRAWS),
            forecast.marginal_cdf(samples.targets),
            forecast.omega(thresholds),
        ),
        persistence=scored(stepped, (stepped <= outcomes).mean(0), secure(stepped).mean(0)),
    )


def _listed(values: np.ndarray) -> list:
    return list(values.round(DIGITS).tolist())
