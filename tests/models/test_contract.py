"""One contract for every kind of forecaster."""

import json
from copy import deepcopy
from functools import cache
from itertools import product
from typing import get_args

import numpy as np
import pytest
from scipy.integrate import trapezoid

from gridmargin.common.built_in import ModelKind
from gridmargin.models.forecaster import load_forecaster
from gridmargin.models.networks.catalogue import NeuralDensityModel
from gridmargin.models.trainer import as_tensors
from gridmargin.models.training import fit
from support.toy_days import small_settings, toy_days

KINDS = get_args(ModelKind)
STATES = 2
pytestmark = pytest.mark.parametrize("kind", KINDS)
any_size = pytest.mark.parametrize("flowgates", [1, 2, 3, 12])


@cache
def trained(kind, flowgates):
    if kind == "zuko-nsf":
        pytest.importorskip("zuko")
    settings = small_settings(kind, epochs=2 if flowgates <= 3 else 1, learning_rate=0.01)
    return fit(settings, toy_days(16, flowgates), toy_days(2, flowgates, seed=1), seed=0)


@cache
def case(kind, flowgates):
    """A forecast for a few states, and the samples that it is for."""
    forecaster = trained(kind, flowgates)
    samples = toy_days(1, flowgates, seed=2).take(np.arange(STATES) * 7, forecaster.lags)
    return forecaster.forecast(samples.read, samples.interval), samples


def tolerance(kind, flowgates=1):
    """The flow's probabilities are counted, and a mixture's in many dimensions are integrated."""
    if kind == "zuko-nsf":
        return 0.01
    return 1e-3 if kind in ("default", "gaussian-mixture") and flowgates > 3 else 1e-5


def axes_through(forecast, count):
    """Margins (count, B, G) that cover each marginal, closest where its density is high."""
    low, middle, high = forecast.quantiles([0.25, 0.5, 0.75]).swapaxes(0, 1)
    return middle + (high - low) / 2 * np.sinh(np.linspace(-6, 6, count))[:, None, None]


def grid_of(axes):
    """Every combination of the axes' margins, (count, ..., count, B, G)."""
    flowgates = axes.shape[-1]
    index = np.indices([len(axes)] * flowgates)
    return np.stack([axes[index[flowgate], :, flowgate] for flowgate in range(flowgates)], axis=-1)


@pytest.mark.parametrize("flowgates", [1, 2])
def test_the_density_integrates_to_one(kind, flowgates):
    forecast, _ = case(kind, flowgates)
    axes = axes_through(forecast, 90)
    mass = np.exp(forecast.log_prob(grid_of(axes)))
    for flowgate in reversed(range(flowgates)):
        mass = trapezoid(
            mass, axes[..., flowgate].reshape([1] * flowgate + [-1, STATES]), axis=flowgate
        )
    assert mass == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("flowgates", [1, 2, 3])
def test_the_density_is_the_mixed_derivative_of_the_cdf(kind, flowgates):
    """In integral form, which also holds a counted CDF to it: the mass of a box, both ways."""
    forecast, _ = case(kind, flowgates)
    low, high = forecast.quantiles([0.35, 0.7]).swapaxes(0, 1)
    nodes, weights = np.polynomial.legendre.leggauss(96 if flowgates == 1 else 12)
    mass = np.exp(forecast.log_prob(grid_of(low + (high - low) * (nodes[:, None, None] + 1) / 2)))
    for flowgate in range(flowgates):
        mass = np.tensordot(weights, mass, 1) * (high - low)[:, flowgate] / 2
    corners = np.array(list(product([False, True], repeat=flowgates)))
    differences = (-1.0) ** corners.sum(1) @ forecast.cdf(np.where(corners[:, None], low, high))
    assert differences == pytest.approx(
        mass, abs=10 * tolerance(kind) if kind != "zuko-nsf" else 0.005
    )


@any_size
def test_the_limits_are_zero_and_one(kind, flowgates):
    forecast, samples = case(kind, flowgates)
    assert forecast.cdf(np.full(flowgates, np.inf)) == pytest.approx(1, abs=1e-6)
    assert forecast.omega(np.full(flowgates, -np.inf)) == pytest.approx(1, abs=1e-6)
    one = np.eye(flowgates, dtype=bool)[:, None]
    assert forecast.cdf(np.where(one, -np.inf, samples.targets)) == pytest.approx(0, abs=1e-6)
    assert forecast.omega(np.where(one, np.inf, samples.targets)) == pytest.approx(0, abs=1e-6)


@any_size
def test_marginals_are_the_joint_with_the_rest_left_out(kind, flowgates):
    forecast, samples = case(kind, flowgates)
    one = np.eye(flowgates, dtype=bool)[:, None]
    marginals = forecast.marginal_cdf(samples.targets).T
    assert forecast.cdf(np.where(one, samples.targets, np.inf)) == pytest.approx(
        marginals, abs=1e-5
    )
    secure = forecast.omega(np.where(one, samples.targets, -np.inf))
    assert secure == pytest.approx(1 - marginals, abs=1e-5)


@any_size
def test_quantiles_invert_the_marginal_cdf(kind, flowgates):
    forecast, _ = case(kind, flowgates)
    levels = np.array([0.01, 0.05, 0.5, 0.95])
    quantiles = forecast.quantiles(levels)
    assert quantiles.shape == (STATES, 4, flowgates)
    reached = forecast.marginal_cdf(quantiles.swapaxes(0, 1))
    assert np.abs(reached - levels[:, None, None]).max() < 2e-4


@any_size
def test_omega_is_inclusion_exclusion(kind, flowgates):
    """Of twelve flowgates, four at a time: all would take 4,096 CDFs."""
    forecast, _ = case(kind, flowgates)
    watched = np.arange(flowgates) % 3 == 0 if flowgates > 3 else np.ones(flowgates, dtype=bool)
    thresholds = np.where(watched, forecast.quantiles([0.3])[:, 0], -np.inf)
    corners = np.zeros((2 ** watched.sum(), flowgates), dtype=bool)
    corners[:, watched] = list(product([False, True], repeat=watched.sum()))
    terms = forecast.cdf(np.where(corners[:, None], thresholds, np.inf))
    expected = (-1.0) ** corners.sum(1) @ terms
    assert forecast.omega(thresholds) == pytest.approx(expected, abs=tolerance(kind, flowgates))


@any_size
def test_omega_and_the_cdf_agree_with_samples(kind, flowgates):
    forecast, _ = case(kind, flowgates)
    draws = forecast.sample(3000)
    assert draws.shape == (3000, STATES, flowgates)
    low, high = forecast.quantiles([0.5 / flowgates, 1 - 0.5 / flowgates]).swapaxes(0, 1)
    assert forecast.omega(low) == pytest.approx((draws >= low).all(-1).mean(0), abs=0.035)
    assert forecast.cdf(high) == pytest.approx((draws <= high).all(-1).mean(0), abs=0.035)


@any_size
def test_conditionals_are_slices_of_the_density(kind, flowgates):
    forecast, _ = case(kind, flowgates)
    point = forecast.sample(1)[0]
    pdf, cdf = forecast.conditional_pdf(point), forecast.conditional_cdf(point)
    for flowgate in {0, flowgates - 1}:
        line = np.tile(point, (801, 1, 1))
        line[..., flowgate] += 0.002 * np.sinh(np.linspace(-9, 9, 801))[:, None]
        density = np.exp(forecast.log_prob(line))
        total = trapezoid(density, line[..., flowgate], axis=0)
        below = trapezoid(density[:401], line[:401, :, flowgate], axis=0)
        assert pdf[:, flowgate] == pytest.approx(density[400] / total, rel=0.02)
        assert cdf[:, flowgate] == pytest.approx(below / total, abs=0.005)


@any_size
def test_far_tails_stay_finite(kind, flowgates):
    forecast, _ = case(kind, flowgates)
    mixed = np.where(np.arange(flowgates) % 2, 1, -1)
    far = np.array(
        [[size * sign] for size in (30, 1e6) for sign in (mixed, -mixed, mixed**2, -(mixed**2))]
    )
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        assert np.isfinite(forecast.log_prob(far)).all()
        assert np.isfinite(forecast.conditional_pdf(far)).all()
        for method in (
            forecast.cdf,
            forecast.omega,
            forecast.marginal_cdf,
            forecast.conditional_cdf,
        ):
            assert (np.abs(method(far) - 0.5) <= 0.5).all()


@pytest.mark.parametrize("flowgates", [1, 12])
def test_saving_and_loading_changes_nothing(kind, flowgates):
    forecast, samples = case(kind, flowgates)
    saved = trained(kind, flowgates)
    description = json.loads(json.dumps(saved.describe(), allow_nan=False))
    loaded = load_forecaster(description, saved.weights())
    again = loaded.forecast(samples.read, samples.interval)
    assert (again.log_prob(samples.targets) == forecast.log_prob(samples.targets)).all()
    assert (again.sample(5) == forecast.sample(5)).all()
    assert loaded.describe() == description
    assert loaded.weights() == saved.weights()


def test_a_state_does_not_depend_on_its_batch(kind):
    forecast, samples = case(kind, 3)
    alone = trained(kind, 3).forecast(samples.read[1:], samples.interval[1:])
    slack = 2e-4 if kind == "zuko-nsf" else 1e-10
    thresholds = samples.targets[1]
    assert alone.omega(thresholds) == pytest.approx(forecast.omega(thresholds)[1], abs=slack)
    assert alone.quantiles([0.05]) == pytest.approx(forecast.quantiles([0.05])[1:], abs=slack)


@any_size
def test_training_maximises_the_density_that_is_forecast(kind, flowgates):
    network = deepcopy(trained(kind, flowgates).network)
    if not isinstance(network, NeuralDensityModel) or kind in ("clayton", "frank"):
        pytest.skip("does not apply: this kind is not trained on its joint density")
    forecast, samples = case(kind, flowgates)
    windows, interval, targets = as_tensors(samples, network.double())
    in_training = network.log_prob(network(windows, interval), targets).numpy()
    assert in_training == pytest.approx(forecast.log_prob(samples.targets), abs=1e-4)
