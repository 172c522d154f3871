"""Trains and calibrates any kind of forecaster, in one process or in several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import nn

from ..common.built_in import COPULA_KINDS
from ..common.days import INTACT_KINDS, Days
from ..common.errors import TrainingError
from .distributions.couplings import COPULAS
from .forecaster import Forecaster, load_forecaster
from .networks.base import Output, Shape, features_of
from .networks.catalogue import NeuralDensityModel, build_network
from .trainer import VALIDATION_SAMPLES, Trainer, as_tensors

if TYPE_CHECKING:  # the GPU check runs without pydantic and SciPy
    from ..common.model_settings import ModelSettings

FEWEST_SAMPLES = 16
THETA_RANGE = (0.01, 20.0)


@dataclass(frozen=True)
class EpochReport:
    """The result of one epoch. Losses are negative log-likelihoods per sample, over all workers."""

    epoch: int  # from 1
    epochs: int  # the most that there will be
    train_loss: float
    validation_loss: float
    # Returns the bytes for `resume`. Call it before the next epoch begins.
    checkpoint: Callable[[], bytes]


def fit(
    settings: ModelSettings,
    train: Days,
    validation: Days,
    *,
    seed: int,
    device: str | torch.device = "cpu",
    wrap: Callable[[nn.Module], nn.Module] | None = None,
    rank: int = 0,
    world_size: int = 1,
    resume: bytes | None = None,
    on_epoch: Callable[[EpochReport], None] | None = None,
) -> Forecaster:
    """Trains a model, and returns it as it was at its best epoch on the validation days.

    Args:
        settings: The kind of model, its size and its training. `kde` and `persistence` are fitted
            directly, with no epochs.
        train, validation: The days to learn from, and those that decide when to stop.
        seed: Determines the initial weights and the order of the samples.
        device: The torch device.
        wrap: Applies DistributedDataParallel, if there are several workers.
        rank, world_size: This worker's number, and how many there are. Each is given all the days,
            and takes its part of every batch.
        resume: A checkpoint from an earlier `EpochReport`.
        on_epoch: Is called after each epoch.

    Raises:
        TrainingError: The data is unusable, or training diverged.
    """
    # A model of raw measurements cannot infer the margins under an outage that it has not seen.
    if not settings.is_anchored:
        train, validation = (days.of_kind(*INTACT_KINDS).at(1) for days in (train, validation))
        if not np.isin(validation.kinds, INTACT_KINDS).any():
            train, validation = _hold_out_last_day(train)
    _check_days(train, "training")
    _check_days(validation, "validation")
    shape = Shape.of(train, settings)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = build_network(settings, shape)
    network.prepare(train, validation)
    network.to(device)
    history = []
    if isinstance(network, NeuralDensityModel):
        trainer = Trainer(settings, network, train, validation, seed, wrap, rank, world_size)
        if resume is not None:
            trainer.resume(resume)
        while not trainer.finished:
            trainer.run_epoch()
            if on_epoch:
                on_epoch(_report(trainer))
        network, history = trainer.best, trainer.history
        if not trainer.as_published:
            calibrate(network, validation, settings.rows_read)
    forecaster = Forecaster(
        settings, shape, features_of(train, settings), train.flowgates, network, history
    )
    if settings.kind in COPULA_KINDS and settings.theta is None:
        forecaster = with_copula(forecaster, settings.kind, None, train)
    _check_forecasts(forecaster, validation)
    return forecaster


def _hold_out_last_day(train: Days) -> tuple[Days, Days]:
    """Uses the last training day for validation, if every validation day has an outage."""
    is_last = np.isin(np.arange(len(train.kinds)), train.positions[-1:, 0])[:, None]
    solved = np.asarray(train.solved, bool)
    return replace(train, solved=solved & ~is_last), replace(train, solved=solved & is_last)


def _report(trainer: Trainer) -> EpochReport:
    last = trainer.history[-1]
    losses = last["train_loss"], last["validation_loss"]
    return EpochReport(len(trainer.history), trainer.epochs, *losses, trainer.checkpoint)


def _check_days(days: Days, purpose: str) -> None:
    if days.samples < FEWEST_SAMPLES:
        raise TrainingError(
            f"the {purpose} days hold {days.samples} solved states, and at least {FEWEST_SAMPLES} "
            "are needed. Raise scenarios.samples, or look for unsolved intervals with "
            "`gridmargin check`"
        )
    for day, solved in enumerate(np.asarray(days.solved, dtype=bool)):
        for values, names in ((days.measurements, days.features), (days.margins, days.flowgates)):
            finite = np.isfinite(values[day][solved]).all(0)
            if not finite.all():
                name = names[int(finite.argmin())]
                raise TrainingError(f"{name} is NaN or infinite on {purpose} day {day}")


def _check_forecasts(forecaster: Forecaster, validation: Days) -> None:
    """Rejects a model that is worse than a flat density. Diverged weights can give a finite
    loss."""
    samples = validation.take(validation.spread_out(256), forecaster.lags)
    log_prob = forecaster.forecast_samples(samples).log_prob(samples.targets)
    # A flat density over the margins' whole range has a log-likelihood of about -1.5 for each
    # flowgate. The limit is twice that.
    if not np.isfinite(log_prob).all() or np.median(log_prob) < -3 * len(forecaster.flowgates):
        raise TrainingError(
            f"the trained {forecaster.settings.kind} forecasts the validation days worse than a "
            "flat density. Try a lower model.learning_rate, or more samples"
        )


def calibrate(network: NeuralDensityModel, validation: Days, lags: int) -> None:
    """Scales each margin's distribution by the factor that is likeliest on the validation days.

    This corrects the overconfidence that comes from fitting the training days.
    """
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
        from scipy.optimize import minimize_scalar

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
