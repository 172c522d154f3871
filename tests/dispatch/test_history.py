from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.scenarios.error_model import remove_faults
from gridmargin.study.inputs import load_grid
from support.studies import DAY, hourly, own_inputs, write_study

DAYS = [DAY - timedelta(days=back) for back in (2, 1, 0)]
FILES = {"forecast": "forecast.csv", "actual": "actual.csv"}
WIND = {
    "load": {"total": 200},
    "forecast": hourly({"gen 2#2": 24}, DAYS),
    "actual": hourly({"GEN 2#2": [30] * 20 + ["-"] * 4}, DAYS[:1]),
}


def test_a_history_has_one_index_and_keeps_its_gaps(tmp_path):
    history = own_inputs(tmp_path, WIND, uncertainty={"wind": FILES}).history["wind"]
    assert history.actual.index.equals(history.forecast.index)
    assert history.forecast["gen 2#2"].tolist() == [24] * 288
    np.testing.assert_array_equal(history.actual["gen 2#2"], [30] * 80 + [np.nan] * 208)


def test_a_unit_with_a_history_follows_its_forecast_and_balances_nothing(tmp_path):
    inputs = own_inputs(tmp_path, WIND, uncertainty={"wind": FILES}, dispatchable=["*"])
    np.testing.assert_allclose(inputs.points.unit_mw[0], [110, 66, 24], atol=0.01)
    for roles in (inputs.roles, load_grid(str(tmp_path / "study.yaml")).roles):
        assert roles.wind == ["gen 2#2"]
        assert roles.dispatchable.tolist() == [True, True, False]


def test_a_forecast_that_stands_in_for_the_schedule_is_waited_for(tmp_path):
    tables = WIND | {"forecast": hourly({"gen 2#2": 24}, DAYS[:2])}
    with pytest.raises(MissingInputError, match=r"forecast\.csv: has no values for 2021-07-18"):
        own_inputs(tmp_path, tables, uncertainty={"wind": FILES})


def test_the_load_forecast_stands_in_for_the_dispatchs_load(tmp_path):
    table = hourly({"1": 60, "2": 120, "total": 180}, DAYS)
    inputs = own_inputs(tmp_path, {"forecast": table, "actual": table}, uncertainty={"load": FILES})
    np.testing.assert_allclose(inputs.points.load_mw[0], [60, 80, 40])
    np.testing.assert_allclose(inputs.history["load"].shares, [[1, 0, 0], [0, 2 / 3, 1 / 3]])


@pytest.mark.parametrize(
    ("actual", "cause"),
    [
        (hourly({"gen 2": 30}, DAYS), "need the same columns"),
        (hourly({"gen 2#2": 30_000}, DAYS), "in kW"),
        (hourly({"gen 2#2": 0.03}, DAYS), "in GW"),
        (hourly({"gen 2#2": 30}, [""]), "no date"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_history_that_does_not_fit_is_refused(tmp_path, actual, cause):
    with pytest.raises(InputError, match=rf"actual\.csv.*{cause}"):
        own_inputs(tmp_path, WIND | {"actual": actual}, uncertainty={"wind": FILES})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dispatchable": ["gen 1", "gem 2"]}, "'gem 2' matches no unit .did you mean 'gen 2'"),
        ({"uncertainty": {"wind": {"units": ["wind*"]}}}, r"wind\.units: 'wind\*' matches no unit"),
        ({"uncertainty": {"wind": {"units": ["*"]}}}, "no unit is left"),
        (
            {"uncertainty": {kind: {"units": ["gen 2"]} for kind in ("wind", "solar")}},
            "and solar too",
        ),
    ],
)
def test_roles_that_cannot_be_meant_are_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_grid(write_study(tmp_path, **keys))


@pytest.mark.parametrize(
    ("level", "noise", "is_dead"),
    [(300, 0.3, True), (0, 0.02, True), (300, 5, False), (5, 1, False)],
)
def test_a_stuck_meter_is_found_through_its_noise(level, noise, is_dead):
    random, times = np.random.default_rng(0), pd.date_range("2021-07-01", periods=960, freq="15min")
    forecast = pd.DataFrame({"farm": 600 + 300 * np.sin(np.arange(960) / 20)}, times)
    actual = forecast + random.normal(0, 10, (960, 1))
    actual.iloc[400:448, 0] = level + random.normal(0, noise, 48)
    kept, _ = remove_faults("wind", forecast, actual, np.array([1000.0]))
    assert np.flatnonzero(kept.isna()).tolist() == list(range(400, 448)) * is_dead
