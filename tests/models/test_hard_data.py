"""Awkward data ends in a sound model or a clear error."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.common.days import DayKind
from gridmargin.common.errors import TrainingError
from gridmargin.common.margins import HIGHEST_MARGIN, LOWEST_MARGIN
from gridmargin.models.networks.catalogue import TrainingLoss
from gridmargin.models.training import fit
from support.toy_days import anchor, small_settings, toy_days

some_kinds = pytest.mark.parametrize("kind", ["default", "paper", "kde", "persistence"])


def forecast_after(change, kind="default", days=30, **settings):
    """A forecast for the validation days, when all days have been changed in the same way."""
    train, validation = toy_days(days), toy_days(days // 7, seed=1)
    change(train), change(validation)
    forecaster = fit(small_settings(kind, **settings), train, validation, seed=0)
    samples = validation.take(slice(None), forecaster.lags)
    return forecaster.forecast_samples(samples), samples


@some_kinds
def test_a_constant_feature_does_no_harm(kind):
    def freeze(days):
        days.measurements[..., -1] = 1000

    frozen, samples = forecast_after(freeze, kind)
    usual, _ = forecast_after(lambda days: None, kind)
    assert frozen.log_prob(samples.targets).mean() > usual.log_prob(samples.targets).mean() - 0.2


@some_kinds
@pytest.mark.parametrize(
    ("stuck", "secure"), [(LOWEST_MARGIN, 0), (0.0, 0), (1.0, 1), (HIGHEST_MARGIN, 1)]
)
def test_a_stuck_margin_gives_a_sound_omega(kind, stuck, secure):
    def stick(days):
        days.margins[..., 0] = stuck
        anchor(days, days.margins, days.margins)

    forecast, samples = forecast_after(stick, kind)
    assert np.isfinite(forecast.log_prob(samples.targets)).all()
    assert forecast.omega([0.3, -np.inf]) == pytest.approx(secure, abs=0.01)


def test_states_with_no_solution_lower_omega_by_their_share():
    def lose_a_fifth(days):
        days.solved &= np.random.default_rng(0).random(days.solved.shape) > 0.2
        days.margins[~days.solved] = LOWEST_MARGIN

    forecast, _ = forecast_after(lose_a_fifth, days=150, epochs=20, learning_rate=0.01)
    assert forecast.omega([0.0, 0.0]).mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(("array", "name"), [("measurements", "flow:1-9"), ("margins", "fg2")])
def test_nan_in_the_data_is_named(array, name):
    def spoil(days):
        getattr(days, array)[3, 5, 1] = np.nan

    with pytest.raises(TrainingError, match=f"{name} is NaN or infinite on training day 3"):
        forecast_after(spoil)


def test_too_few_solved_states_are_refused():
    with pytest.raises(TrainingError, match="hold 0 solved states"):
        forecast_after(lambda days: days.solved.fill(False))


@pytest.mark.parametrize("kind", ["default", "paper"])
def test_a_run_that_diverges_says_so(kind):
    with pytest.raises(TrainingError, match=r"model\.learning_rate"):
        forecast_after(lambda days: None, kind, learning_rate=1e4)


def test_one_nan_loss_is_skipped(monkeypatch):
    forward, calls = TrainingLoss.forward, iter(range(1000))

    def spoilt_once(*args):
        factor = np.nan if next(calls) == 4 else 1
        return factor * forward(*args)

    monkeypatch.setattr(TrainingLoss, "forward", spoilt_once)
    forecast, samples = forecast_after(lambda days: None)
    assert forecast.log_prob(samples.targets).mean() > 4


def test_a_margin_beyond_the_training_days_is_carried_by_its_anchor():
    forecaster = fit(small_settings(), toy_days(30), toy_days(4, seed=1), seed=0)
    samples = toy_days(1, seed=2).take(slice(None), forecaster.lags)
    lower = np.strings.startswith(forecaster.features, "anchor:") * -0.9
    usual, after_a_trip = (
        forecaster.forecast(samples.inputs + extra, samples.interval).quantiles([0.05, 0.5, 0.95])
        for extra in (0, lower)
    )
    assert after_a_trip == pytest.approx(usual - 0.9, abs=0.05)


def test_a_training_day_validates_where_every_validation_day_has_an_outage():
    train, validation = toy_days(6), toy_days(2, seed=1)
    outages = replace(validation, kinds=np.full(2, DayKind.OUTAGE))
    model = fit(small_settings("kde"), train, outages, seed=0)
    assert model.shape.samples == train.samples * 5 // 6
