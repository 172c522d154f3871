"""Scores against their definitions."""

import numpy as np
import pytest
from scipy.stats import norm

from gridmargin.evaluation.scores import (
    LEVELS,
    Persistence,
    energy_score,
    ensemble_crps,
    omega_against_truth,
    reliability_curves,
)
from gridmargin.models.distributions.joint import CoupledUnits, IdentityUnits
from gridmargin.models.distributions.mixtures import KernelMixture
from support.toy_days import toy_days


def normal_forecast(location, scale):
    means = np.zeros((len(location), 1, location.shape[1]))
    kernel = KernelMixture(np.zeros((len(location), 1)), means, means + 1)
    return CoupledUnits(location, np.full_like(location, scale), IdentityUnits(), kernel)


def test_reliability_is_equations_29_and_30():
    outcomes = np.random.default_rng(0).normal(0.2, 1.3, 500)
    deviations = LEVELS - (norm.ppf(LEVELS)[:, None] - outcomes >= 0).mean(1)
    assert reliability_curves(norm.cdf(outcomes)[:, None])[0] == pytest.approx(deviations)


@pytest.mark.parametrize("draws", [2, 50])
def test_crps_and_energy_score_are_unbiased_however_few_the_draws(draws):
    y = 0.7
    exact = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - np.pi**-0.5
    sampled = np.random.default_rng(0).standard_normal((draws, 200_000 // draws, 1))
    crps, energy = ensemble_crps(sampled, np.array([y])), energy_score(sampled, np.array([y]))
    assert [crps.mean(), energy.mean()] == pytest.approx([exact, exact], abs=0.006)


def test_the_crps_of_quantiles_is_twice_their_mean_pinball_loss():
    levels = ((np.arange(200) + 0.5) / 200)[:, None, None]
    outcomes = np.array([[-3.0], [0.2], [1.0]])
    quantiles = norm.ppf(levels).clip(max=1) + np.zeros_like(outcomes)
    above = outcomes - quantiles
    pinball = (above * (levels - (above < 0))).mean(0)
    assert ensemble_crps(quantiles, outcomes, are_quantiles=True) == pytest.approx(2 * pinball)


def test_omega_error_is_small_for_the_truth_and_an_optimist_has_a_positive_bias():
    location = np.full((40, 2), 0.4)
    truth = np.random.default_rng(0).normal(0.4, 0.05, (40, 2000, 2))
    right = omega_against_truth(normal_forecast(location, 0.05), truth)
    assert right["omega_error_pts"] < 1.2
    optimist = omega_against_truth(normal_forecast(location + 0.05, 0.05), truth)
    expected = 100 * (norm.cdf(norm.ppf(0.7) + 1) ** 2 - 0.7**2)
    assert optimist["omega_bias_pts"] == pytest.approx(expected, abs=0.5)


def test_persistence_scores_are_those_of_every_training_step():
    train, test = toy_days(4), toy_days(1, seed=1)
    draws = test.present + (train.targets - train.estimated)[:, None]
    persistence = Persistence.of(train)
    crps = persistence.crps(test.present, test.targets)
    assert crps == pytest.approx(ensemble_crps(draws, test.targets))
    spread = np.abs(draws[:, 0] - draws[:, None, 0]).sum((0, 1)) / (len(draws) * (len(draws) - 1))
    assert crps == pytest.approx(np.abs(draws - test.targets).mean(0) - spread / 2)
    assert persistence.levels(test.present, test.targets) == pytest.approx(
        (draws <= test.targets).mean(0)
    )
    assert persistence.omega(test.present, np.full(2, 0.4)) == pytest.approx(
        (draws >= 0.4).all(-1).mean(0)
    )
