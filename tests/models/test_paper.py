"""The paper's models against its equations, written out the plain way."""

import numpy as np
import pytest
import torch
from scipy.stats import kendalltau, spearmanr

from gridmargin.common.model_settings import ModelSettings
from gridmargin.models.distributions.couplings import Clayton, Frank, PaperCoupling
from gridmargin.models.networks.base import Shape
from gridmargin.models.networks.catalogue import build_network
from gridmargin.models.networks.lstm import PeepholeLSTM
from gridmargin.models.trainer import Trainer, as_tensors
from gridmargin.models.training import fit, with_copula
from support.nested_autograd import joint_cdf, nested_log_prob
from support.toy_days import small_settings, toy_days


def untrained(kind, days, **changes):
    """With weights large enough that states, and units, differ."""
    torch.manual_seed(0)
    network = build_network(small_settings(kind, **changes), Shape.of(days, small_settings(kind)))
    network.prepare(days, days)
    for name, weight in network.named_parameters():
        if name.endswith("exit.weight"):
            torch.nn.init.normal_(weight, std=0.2)
    return network.double()


def test_the_lstm_is_equations_20_to_24():
    torch.manual_seed(0)
    layer, rows = PeepholeLSTM(3, 2), torch.randn(4, 3)
    w_x, b = layer.from_input.weight.chunk(4), layer.from_input.bias.chunk(4)
    w_h, w_c = layer.from_hidden.weight.chunk(4), layer.from_cell.weight.chunk(3)
    h = c = torch.zeros(2)
    for x, output in zip(rows, layer(rows[None])[0], strict=True):
        i, f, o = (torch.sigmoid(w_x[k] @ x + w_h[k] @ h + w_c[k] @ c + b[k]) for k in range(3))
        c = f * c + i * torch.tanh(w_x[3] @ x + w_h[3] @ h + b[3])
        h = o * torch.tanh(c)
        torch.testing.assert_close(output, h)


@pytest.mark.parametrize("flowgates", [1, 2, 3])
def test_the_closed_form_has_the_value_and_gradient_of_nested_autograd(flowgates):
    days = toy_days(2, flowgates)
    network = untrained("paper", days, jdan_blocks=2)
    windows, interval, margins = as_tensors(days.take(slice(8), lags=2), network)
    closed = network.log_prob(network(windows, interval), margins)
    nested = nested_log_prob(network, windows, interval, margins)
    torch.testing.assert_close(closed, nested)
    weights = list(network.parameters())
    torch.testing.assert_close(
        torch.autograd.grad(closed.sum(), weights), torch.autograd.grad(nested.sum(), weights)
    )


@torch.no_grad()
def test_the_cdf_is_equations_7_to_9():
    days = toy_days(2, 3)
    network = untrained("paper", days)
    windows, interval, margins = as_tensors(days.take(slice(8), lags=2), network)
    raw, location, scale = output = network(windows, interval)
    expected = joint_cdf(network.head.units(raw), (margins - location) / scale)
    assert network.distribution(output).cdf(margins.numpy()) == pytest.approx(expected.numpy())


def test_the_papers_coupling_has_only_a_faint_negative_dependence():
    """Spearman's ρ of a pair is -a₁a₂/3, so it lies between -1/12 and 0."""
    rng = np.random.default_rng(0)
    for share in (0.1, 0.5):
        draws = PaperCoupling(np.array([[share, 1 - share]])).sample((100_000, 1, 2), rng)[:, 0]
        assert spearmanr(draws).statistic == pytest.approx(-share * (1 - share) / 3, abs=0.01)


@torch.no_grad()
def test_the_independent_variant_is_a_product():
    days = toy_days(2, 3)
    network = untrained("independent", days)
    samples = days.take(slice(8), lags=2)
    forecast = network.distribution(network(*as_tensors(samples, network)[:2]))
    product = forecast.marginal_cdf(samples.targets).prod(-1)
    assert forecast.cdf(samples.targets) == pytest.approx(product)


def test_table_iii_is_a_preset_that_keys_override():
    settings = ModelSettings(preset="table-iii", jdan_width=32)
    sizes = settings.nfn_blocks, settings.jdan_blocks, settings.nfn_width, settings.jdan_width
    assert (settings.kind, settings.encoder, sizes) == ("paper", "lstm", (8, 4, 64, 32))
    assert (settings.batch_size, settings.learning_rate, settings.patience) == (32, 0.001, 20)
    assert ModelSettings(**settings.as_section()) == settings


def test_training_stops_after_successive_epochs_that_fit_the_training_days_better():
    days = toy_days(2)
    settings = small_settings("paper", epochs=100, patience=3)
    trainer = Trainer(settings, untrained("paper", days), days, days, 0, None, 0, 1)
    finished = []
    for gap in (1, 1, -1, 1, 1, 1):
        trainer.history.append({"train_loss": 0, "validation_loss": gap})
        finished.append(trainer.finished)
    assert finished == [False] * 5 + [True]


@pytest.mark.parametrize("theta", [0.5, 1.0, 1.5])
def test_the_copulas_are_the_textbook_ones(theta):
    u = np.random.default_rng(0).random((20, 3))
    clayton = ((u**-theta).sum(1) - 2) ** (-1 / theta)
    frank = -np.log1p(np.expm1(-theta * u).prod(1) / np.expm1(-theta) ** 2) / theta
    assert Clayton(theta).cdf(u) == pytest.approx(clayton)
    assert Frank(theta).cdf(u) == pytest.approx(frank)
    draws = Clayton(theta).sample((20_000, 2), np.random.default_rng(0))
    assert kendalltau(*draws.T).statistic == pytest.approx(theta / (theta + 2), abs=0.015)


@pytest.mark.parametrize("family", ["clayton", "frank"])
def test_a_fitted_theta_is_likelier_than_its_neighbours(family):
    train = toy_days(10)
    marginals = fit(small_settings("dan-nfn", epochs=1), train, train, seed=0)
    samples = train.take(slice(None), marginals.lags)

    def likelihood(theta):
        forecast = with_copula(marginals, family, theta, train).forecast_samples(samples)
        return forecast.log_prob(samples.targets).mean()

    theta = with_copula(marginals, family, None, train).settings.theta
    assert likelihood(theta) > max(likelihood(0.9 * theta), likelihood(1.1 * theta))
