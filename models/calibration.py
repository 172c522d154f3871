"""The few numbers that are fitted on the validation days once a network is trained."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from ..common.days import Days
from .distributions.couplings import COPULAS
from .forecaster import Forecaster, load_forecaster
from .networks.base import Output
from .networks.learnt import NeuralDensityModel
from .trainer import VALIDATION_SAMPLES, as_tensors

THETA_RANGE = (0.01, 20.0)


def calibrate(network: NeuralDensityModel, validation: Days, lags: int) -> None:
    """Stretches each margin's forecast, to undo what overconfidence training left."""
    samples = validation.take(validation.spread_out(VALIDATION_SAMPLES), lags)
    windows, interval, margins = as_tensors(samples, network)
    raw, location, scale = network.requires_grad_(False)(windows, interval)
    logs = torch.zeros_like(network.stretch, requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=8, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        output = Output(raw, location, logs.exp() * scale)
        # A weak prior, which matters only where there are few validation samples.
        value = (10 * logs.square().sum() - network.log_prob(output, margins).sum()) / len(raw)
        value.backward()
        return value

    optimiser.step(loss)
    network.stretch.copy_(logs.detach().exp())


def with_copula(marginals: Forecaster, kind: str, theta: float | None, train: Days) -> Forecaster:
    """Joins trained DAN-NFN marginals by a copula. With no θ given, takes the likeliest."""
    if theta is None:
        index = train.spread_out(VALIDATION_SAMPLES)
        parts = np.array_split(index, len(index) // 256 + 1)
        batches = (train.take(part, marginals.lags) for part in parts)
        levels = np.concatenate(
            [marginals.forecast_samples(batch).marginal_cdf(batch.targets) for batch in batches]
        )
        family = COPULAS[kind]
        theta = minimize_scalar(
            lambda theta: -family(theta).log_prob(levels).mean(), bounds=THETA_RANGE
        ).x
    description = marginals.describe()
    description["settings"] |= {"kind": kind, "theta": float(theta)}
    return load_forecaster(description, marginals.weights())
