import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.online import Assessor, InputError, estimates
from support.simulated_days import judge, simulate_days
from support.versions import BUILT_IN

NOON = 48


def figures(assessments):
    return np.array(
        [
            [*row.omega.values(), *(x for m in row.margins.values() for x in vars(m).values())]
            for row in assessments
        ]
    )


def test_an_answer_is_the_forecast_from_the_inputs_that_training_has(assessor, plan, version):
    """Night and day must compute the same inputs from the same meters."""
    plan = plan.as_planned()
    day = next(d for d in range(4, 99, 10) if not plan.draw([d], 0).parameters[0].units_metered)
    days = simulate_days(plan, [day])
    states = pd.DataFrame(days.measurements[0, :-1].astype(float), plan.times[:-1], days.features)
    answer, model = (
        assessor.assess(states)[NOON],
        assessor.catalog.newest(BUILT_IN).forecasters["all"],
    )
    forecast = model.forecast_samples(days.take(slice(NOON, NOON + 1), 0))
    margins = [answer.margins[flowgate] for flowgate in model.flowgates]
    quantiles = np.transpose([[margin.q05, margin.q50, margin.q95] for margin in margins])
    assert quantiles == pytest.approx(forecast.quantiles([0.05, 0.5, 0.95])[0], abs=2e-4)
    secure = 1 - forecast.marginal_cdf([0.3, 0.35, 0.4])[0]
    assert [margin.p_secure for margin in margins] == pytest.approx(secure, abs=0.005)
    assert answer.most_at_risk == answer.why.flowgate == model.flowgates[secure.argmin()]
    assert (answer.time, answer.for_time) == tuple(states.index[NOON : NOON + 2])
    assert (answer.version, answer.trusted, answer.warnings) == (version, True, [])
    assert sum(answer.why.sources.values()) == pytest.approx(1)
    assert next(iter(answer.why.sources)) in ("wind", "load")


def test_each_horizon_is_covered_and_the_fan_widens(assessor, states):
    answers = assessor.assess(states)
    horizons = answers[NOON].horizons
    assert [own.minutes for own in horizons] == [15, 30, 45, 60]
    assert [own.for_time for own in horizons] == list(states.index[NOON + 1 : NOON + 5])
    assert (horizons[0].omega, horizons[0].margins) == (answers[NOON].omega, answers[NOON].margins)
    widths = [own.margins["fg2"].q95 - own.margins["fg2"].q05 for own in horizons]
    assert widths == sorted(widths)
    for place in range(4):
        scores = judge(answers, states, horizon=place)
        assert scores["covered"].mean() > 0.78
        assert scores["miss"].mean() < scores["persistence_miss"].mean()


def test_no_set_of_flowgates_gets_a_higher_omega_than_a_subset(assessor, states):
    subsets = [own for size in (1, 2) for own in combinations(["fg1", "fg2", "fg3"], size)]
    whole = assessor.assess(states[30:80])
    for answer in whole:
        for own in answer.horizons:
            assert own.omega["all"] <= min(own.omega["region_b"], own.omega["region_c"])
            assert own.omega["region_b"] <= min(own.margins[g].p_secure for g in ("fg1", "fg2"))
    for subset in subsets:
        for answer, part in zip(
            whole, assessor.assess(states[30:80], flowgates=subset), strict=True
        ):
            assert answer.omega["all"] <= min(part.omega.values()) + 1e-5


def test_forecasts_follow_the_true_next_margins(assessor, states):
    answers = assessor.assess(states)[:-1]
    for flowgate in answers[0].margins:
        truth = states[f"margin:{flowgate}"].to_numpy()[1:]
        medians = np.array([answer.margins[flowgate].q50 for answer in answers])
        assert np.abs(medians - truth).mean() < 0.4 * np.abs(truth - truth.mean()).mean()


def test_no_later_row_and_no_true_margin_is_used(assessor, states):
    states.iloc[30:34, 5] = states.iloc[30, 5]
    states.iloc[35, 7] = np.nan
    states = states[24:48]
    whole = assessor.assess(states)
    measured = states.loc[:, ~states.columns.str.startswith("margin:")]
    one_by_one = [assessor.assess(measured[:end], latest=True)[0] for end in range(1, 25)]
    assert figures(one_by_one) == pytest.approx(figures(whole), abs=1e-9)
    assert [row.warnings for row in one_by_one] == [row.warnings for row in whole]


@pytest.mark.parametrize(
    "reshape",
    [
        lambda states: states.iloc[::-1, ::-1],
        lambda states: states.tz_convert("Asia/Tokyo"),
        lambda states: states.tz_localize(None),
        lambda states: states.rename(columns=str.upper),
        lambda states: states.rename(columns=lambda name: name.replace("-", "_")),
        lambda states: write_csv(states.rename(columns=lambda name: name.replace("-", "_"))),
        lambda states: states.reset_index().assign(note="text"),
        lambda states: states.reset_index(names="Timestamp"),
        lambda states: states.reset_index().to_json(orient="records", date_format="iso").encode(),
        lambda states: states.to_csv(sep=";", decimal=",").encode("utf-16"),
        write_csv,
    ],
)
def test_the_form_of_a_table_does_not_change_the_answer(assessor, states, reshape):
    expected, answers = assessor.assess(states[40:50]), assessor.assess(reshape(states[40:50]))
    assert figures(answers) == pytest.approx(figures(expected), abs=1e-9)
    assert [row.time for row in answers] == list(states.index[40:50])


def test_a_stricter_gamma_lowers_only_the_omegas_that_hold_its_flowgate(assessor, states):
    [usual] = assessor.assess(states[:NOON], latest=True)
    median = usual.margins["fg2"].q50
    [strict] = assessor.assess(states[:NOON], latest=True, gammas={"fg2": 1 - median})
    assert strict.margins["fg2"].p_secure == pytest.approx(0.5, abs=1e-3)
    assert strict.omega["all"] < min(usual.omega["all"], 0.501)
    assert strict.omega["region_c"] == usual.omega["region_c"]


def test_omega_of_a_subset_comes_from_each_submodel_that_holds_it(assessor, states):
    [usual] = assessor.assess(states[:NOON], latest=True)
    [alone] = assessor.assess(states[:NOON], latest=True, flowgates=["fg3"])
    assert (list(alone.omega), list(alone.margins)) == (["all", "region_c"], ["fg3"])
    assert alone.omega["all"] == alone.omega["region_c"] <= usual.margins["fg3"].p_secure
    assert alone.omega["all"] > usual.omega["all"]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"gammas": {"fg9": 0.5}}, "no flowgate fg9, only fg1, fg2, fg3"),
        ({"gammas": {"fg1": 70}}, "at most 1, not 70"),
        ({"gammas": {"fg1": float("nan")}}, "not nan"),
        ({"flowgates": ["FG1"]}, "no flowgate FG1"),
        ({"moves": {"gen_3": 5}}, "no unit gen_3 to move"),
        ({"moves": {"gen_30": float("inf")}}, "must be a number"),
        ({"opened": ["2-9"]}, "no branch 2-9 to open"),
        ({"study": "other"}, "no study other"),
    ],
)
def test_a_wrong_request_says_what_is_wrong(assessor, states, request_, message):
    with pytest.raises(InputError, match=message):
        assessor.assess(states, **request_)


def test_a_table_of_another_grid_is_refused(assessor, states):
    with pytest.raises(InputError, match=r"has none of the \d+ measurement columns"):
        assessor.assess(states.add_suffix("00"))


def test_a_date_order_that_had_to_be_inferred_is_said(assessor, states):
    times = pd.date_range("2027-01-02 23:45", periods=2, freq="15min").strftime("%d/%m/%Y %H:%M")
    [answer] = assessor.assess(states[:2].set_axis(times.rename("time")), latest=True)
    assert (answer.time.month, answer.time.day) == (1, 3)
    assert "inferred" in answer.warning_codes


def test_an_empty_store_says_what_to_do(store, states):
    with pytest.raises(InputError, match="run `gridmargin retrain`"):
        Assessor(store).assess(states)


def test_online_use_imports_no_orchestrator(store, version, states, tmp_path):
    states.tz_localize(None).to_csv(tmp_path / "states.csv")
    script = """
import sys
from itertools import combinations
import gridmargin.cli.assess, gridmargin.cli.serve, gridmargin.online.service
assert gridmargin.online.Assessor(sys.argv[1]).assess(sys.argv[2])[50].omega
print(*{"prefect", "ray", "great_expectations", "pandapower", "matplotlib"} & set(sys.modules))
"""
    command = [sys.executable, "-c", script, store, tmp_path / "states.csv"]
    assert subprocess.check_output(command, text=True).split() == []


def test_a_live_answer_estimates_only_its_new_row_and_is_the_same_for_that(
    assessor, store, day_with, monkeypatch
):
    states = day_with("2-3", reported=False)[24:36]
    states.loc[states.index[3], "p:16"] += 300  # a bad meter, which a later window holds
    states.iloc[1] = np.nan  # a row with no estimate, which ends the windows
    fitted, fit_rows = [], estimates.fit_rows

    def counting(estimator_for, readings, *others):
        fitted.append(len(readings.values))
        return fit_rows(estimator_for, readings, *others)

    monkeypatch.setattr(estimates, "fit_rows", counting)
    assessor.recalibrate = False
    answers = [assessor.assess(states[: row + 1], latest=True) for row in range(len(states))]
    assert fitted == [1] * len(states)
    for row in (4, 7, 11):
        fresh = Assessor(store, recalibrate=False)
        assert fresh.assess(states[: row + 1], latest=True) == answers[row]
    states.loc[states.index[-2], "p:16"] += 1
    assert assessor.assess(states, latest=True) != answers[-1]
    assert fitted[-1] == 2
