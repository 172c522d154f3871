"""Training: what it learns, and that it can be repeated, resumed and shared."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from gridmargin.common.errors import GridmarginError, TrainingError
from gridmargin.evaluation.scores import Persistence, score
from gridmargin.models.forecaster import load_forecaster
from gridmargin.models.networks.base import Shape
from gridmargin.models.networks.catalogue import TrainingLoss, build_network
from gridmargin.models.trainer import as_tensors
from gridmargin.models.training import fit
from support.ranks import train_one_rank
from support.toy_days import small_settings, step_covariance, toy_days

TRAIN, VALIDATION = toy_days(8), toy_days(2, seed=1)


@cache
def first_run(kind="default"):
    """A forecaster, and its checkpoint after each epoch."""
    checkpoints = []
    forecaster = fit(
        small_settings(kind),
        TRAIN,
        VALIDATION,
        seed=0,
        on_epoch=lambda epoch: checkpoints.append(epoch.checkpoint()),
    )
    return forecaster, checkpoints


def test_the_default_finds_the_true_density_and_the_papers_coupling_cannot():
    train, validation, test = toy_days(150), toy_days(30, seed=1), toy_days(80, seed=2)
    best = -multivariate_normal(cov=step_covariance(2)).entropy()
    default, paper = (
        score(fit(settings, train, validation, seed=0), test, [0.6, 0.6])
        for settings in (small_settings(), small_settings("paper", encoder="dense"))
    )
    assert default["log_likelihood"] == pytest.approx(best, abs=0.08)
    assert default["coverage_90"] == pytest.approx([0.9, 0.9], abs=0.025)
    assert max(default["reliability_pct"]) < 2
    assert np.less(
        default["crps"], Persistence.of(train).crps(test.present, test.targets).mean(0)
    ).all()
    assert paper["log_likelihood"] < default["log_likelihood"] - 0.4


def test_the_seed_decides_the_model():
    again, other = (fit(small_settings(), TRAIN, VALIDATION, seed=seed) for seed in (0, 1))
    assert again.weights() == first_run()[0].weights() != other.weights()


@pytest.mark.parametrize("kind", ["default", "paper"])
def test_a_resumed_run_ends_where_an_unbroken_one_does(kind):
    unbroken, checkpoints = first_run(kind)
    for checkpoint in (checkpoints[0], checkpoints[-1]):
        resumed = fit(small_settings(kind), TRAIN, VALIDATION, seed=0, resume=checkpoint)
        assert resumed.weights() == unbroken.weights()
        assert resumed.history == unbroken.history


def test_a_checkpoint_that_is_damaged_or_of_another_run_is_refused():
    checkpoint = first_run()[1][0]
    with pytest.raises(TrainingError, match="damaged"):
        fit(small_settings(), TRAIN, VALIDATION, seed=0, resume=checkpoint[:-9])
    with pytest.raises(TrainingError, match="other settings, data or seed"):
        fit(small_settings(), TRAIN, VALIDATION, seed=1, resume=checkpoint)


def test_a_stored_model_that_is_damaged_or_newer_is_refused():
    description, weights = first_run()[0].describe(), first_run()[0].weights()
    with pytest.raises(GridmarginError, match="damaged"):
        load_forecaster(description, weights[:-9])
    with pytest.raises(GridmarginError, match="damaged"):
        load_forecaster(description, first_run("paper")[0].weights())
    with pytest.raises(GridmarginError, match="upgrade"):
        load_forecaster(description | {"format_version": 99}, weights)


def test_steps_bound_the_training():
    forecaster = fit(small_settings(epochs=50, max_steps=7), TRAIN, VALIDATION, seed=0)
    assert len(forecaster.history) == 7 // (TRAIN.samples // 64)


@pytest.mark.parametrize("kind", ["default", "gaussian-mixture", "paper", "dan-nfn"])
def test_no_tensor_is_tied_to_the_cpu_and_no_weight_is_idle(kind):
    """The meta device refuses a CPU tensor as a GPU does. An idle weight would hang DDP."""
    network = build_network(small_settings(kind), Shape.of(TRAIN, small_settings(kind))).to("meta")
    samples = TRAIN.take(slice(8), small_settings(kind).rows_read)
    TrainingLoss(network)(*as_tensors(samples, network)).backward()
    assert all(weight.grad.is_meta for weight in network.parameters())


@pytest.mark.skipif(not Path("/sys/class/net/lo").exists(), reason="needs Linux's loopback")
def test_two_ranks_agree_and_train_what_one_does(tmp_path):
    torch.multiprocessing.spawn(train_one_rank, (tmp_path, TRAIN, VALIDATION), 2)
    for kind in ("default", "paper"):
        assert (tmp_path / f"{kind}-0").read_bytes() == (tmp_path / f"{kind}-1").read_bytes()
    alone = first_run()[0]
    shared = load_forecaster(alone.describe(), (tmp_path / "default-0").read_bytes())
    samples = VALIDATION.take(slice(None), alone.lags)
    one, two = (model.forecast_samples(samples).omega([0.4, 0.4]) for model in (alone, shared))
    assert two == pytest.approx(one, abs=0.005)
