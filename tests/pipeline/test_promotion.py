"""The promotion checks, on toy days: a sound model passes, and each kind of unsound one fails."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.common.days import DayKind
from gridmargin.common.model_inputs import input_names
from gridmargin.evaluation import promotion
from gridmargin.evaluation.scores import score_samples
from gridmargin.models.training import fit
from support.toy_days import STEP, anchor, small_settings, toy_days

TRAIN, TEST = toy_days(200, seed=1), toy_days(60, seed=3)
GAMMAS = [0.58, 0.58]


@pytest.fixture(scope="module")
def sound():
    return fit(small_settings(epochs=15), TRAIN, toy_days(40, seed=2), seed=0)


def failed(forecaster, days):
    return [
        c.name
        for c in promotion.check_calibration(
            score_samples(forecaster, days, GAMMAS), days.flowgates
        )
        if not c.passed
    ]


def test_a_sound_model_is_calibrated(sound):
    assert failed(sound, TEST) == []


def test_a_model_that_is_too_hopeful_fails(sound):
    lower = replace(TEST, margins=TEST.margins - STEP)
    assert {"fg1: quantile error", "Ω above the secure share"} <= set(failed(sound, lower))


def test_a_failure_says_what_is_wrong_and_the_limit_with_its_noise():
    each = {
        "day": np.arange(2),
        "marginal_level": np.full((2, 1), 0.5),
        "omega": np.array([0.011, 0.211]),
        "secure": np.zeros(2),
    }
    assert str(promotion.check_part("at {30} minutes", each)[1]) == (
        "at {30} minutes: The model is too optimistic: its mean Ω exceeds the observed secure "
        "share by 11.1 points. The limit is 8.0."
    )


def test_a_model_that_is_too_sure_fails_on_the_flowgate_where_it_is(sound):
    noise = np.random.default_rng(0).normal(0, [0, 1.5 * STEP], TEST.margins.shape)
    names = failed(sound, replace(TEST, margins=TEST.margins + noise))
    assert "fg2: share outside the 90% interval" in names
    assert not [name for name in names if name.startswith("fg1")]


def test_a_sound_model_beats_persistence_and_a_blind_one_does_not(sound):
    persistence = promotion.daily_persistence_crps(TRAIN, TEST)
    assert promotion.check_persistence(promotion.daily_crps(sound, TEST), persistence).passed
    blind = replace(TEST, inputs=np.roll(TEST.inputs, 1, axis=0))
    assert not promotion.check_persistence(promotion.daily_crps(sound, blind), persistence).passed


def failed_checks(train, validation, test):
    model = fit(small_settings(epochs=6), train, validation, seed=0)
    found = promotion.evaluate(model, dict.fromkeys(test.flowgates, 0.58), TRAIN, test, [1])
    return [check.name for check in found.checks if not check.passed]


def test_persistence_is_given_the_same_estimates_as_the_model():
    def with_meter_errors(days):
        days = replace(days, inputs=days.inputs.copy())
        errors = np.random.default_rng(0).normal(0, 3 * STEP, days.margins.shape)
        anchor(days, days.margins, days.margins + errors)
        return days

    exact = promotion.daily_persistence_crps(TRAIN, TEST)["fg1"].mean()
    metered = promotion.daily_persistence_crps(*map(with_meter_errors, (TRAIN, TEST)))["fg1"].mean()
    assert metered > 2 * exact


def test_a_model_trained_on_shuffled_labels_fails():
    def shuffled(days):
        margins = np.random.default_rng(0).permutation(days.margins.reshape(-1, 2))
        return replace(days, margins=margins.reshape(days.margins.shape))

    train, validation = toy_days(80, seed=1), toy_days(20, seed=2)
    assert failed_checks(train, validation, TEST) == []
    names = failed_checks(shuffled(train), shuffled(validation), TEST)
    assert "CRPS against persistence's" in names


def test_noise_excuses_being_worse_than_the_incumbent_but_not_than_persistence():
    theirs = {"fg1": np.ones(16)}
    noisy = {"fg1": 1.08 + 0.1 * (-1) ** np.arange(16)}
    assert promotion.check_incumbent(noisy, theirs).passed
    assert not promotion.check_incumbent({"fg1": np.full(16, 1.08)}, theirs).passed
    assert not promotion.check_incumbent({"fg1": 1.2 + (-1.0) ** np.arange(16)}, theirs).passed
    assert not promotion.check_persistence({"fg1": noisy["fg1"] - 0.07}, theirs).passed


def test_a_score_that_is_not_a_number_fails():
    assert not promotion.check_incumbent({"fg1": np.full(16, np.nan)}, {"fg1": np.ones(16)}).passed


def test_an_incumbent_is_scored_by_the_names_of_what_it_reads(sound):
    assert promotion.daily_crps(sound, TEST).keys() == {"fg1", "fg2"}
    assert promotion.daily_crps(sound, TEST.select(["fg2"])) == {}  # it reads fg1's margins too

    sound = fit(small_settings("paper"), toy_days(20), toy_days(4, seed=1), seed=0)
    reordered = replace(
        TEST, measurements=TEST.measurements[..., ::-1], features=TEST.features[::-1]
    )
    expected = promotion.daily_crps(sound, TEST)["fg2"]
    np.testing.assert_allclose(
        promotion.daily_crps(sound, reordered.select(["fg2"]))["fg2"], expected
    )
    assert promotion.daily_crps(sound, replace(TEST, features=["a", "b", "c"])) == {}


def test_a_model_that_fails_only_with_unseen_outages_is_caught(sound):
    unseen = np.arange(len(TEST.kinds)) % 10 == 0
    lower = TEST.margins - 1.5 * STEP * unseen[:, None, None]
    days = replace(TEST, margins=lower, kinds=np.where(unseen, DayKind.UNSEEN_OUTAGE, 0))
    assert "with unseen outages: share outside the 90% interval" in failed(sound, days)


def test_a_model_that_fails_only_at_a_later_horizon_is_caught(sound):
    """The 30-minute forecasts start from margins that are too high by two typical steps."""

    def with_30_minutes(days):
        later, place = days.inputs.copy(), input_names(days.flowgates).index
        later[..., place("lead")] = 2
        later[..., [place(f"anchor:{name}") for name in days.flowgates]] += 2 * STEP
        return replace(days, inputs=np.concatenate([days.inputs, later], axis=2))

    gammas = dict(zip(TEST.flowgates, GAMMAS, strict=True))
    found = promotion.evaluate(sound, gammas, with_30_minutes(TRAIN), with_30_minutes(TEST), [1, 2])
    names = {check.name for check in found.checks if not check.passed}
    assert "at 30 minutes: Ω above the secure share" in names
    assert "at 30 minutes: share outside the 90% interval" in names
    assert all(name.startswith("at 30 minutes") for name in names)


def test_a_narrow_failure_does_not_read_as_a_tie():
    assert str(promotion.Check("optimism", 0.0514, 0.02, 0.031)) == (
        "optimism is 5.14%. The limit is 5.10%."
    )
