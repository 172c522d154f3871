"""When an answer comes with a warning, and when there is none."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridmargin.online import Assessor
from gridmargin.online.forecasting import Forecast
from gridmargin.online.grid_version import _lowest
from support.simulated_days import judge
from support.versions import BUILT_IN, DAY, publish, small_version

ROW = 40


def latest(assessor, states):
    [answer] = assessor.assess(states[: ROW + 1], latest=True)
    return answer


def assert_withheld(answer, code, named):
    assert (answer.omega, answer.margins, answer.most_at_risk) == ({}, {}, None)
    assert not answer.trusted
    assert named in answer.warnings[answer.warning_codes.index(code)]


def assert_close(answer, expected, share=0.25):
    for flowgate, margin in expected.margins.items():
        assert abs(answer.margins[flowgate].q50 - margin.q50) < share * (margin.q95 - margin.q05)


@pytest.mark.parametrize(
    ("name", "outages"),
    [
        ("planned", set()),
        ("redispatch", set()),
        ("unit-off", {("unit gen_31", "reported")}),
        ("line", {("3-18", "reported")}),
        ("two-lines", {("17-27", "reported"), ("26-29", "reported")}),
        ("line-unreported", {("6-11", "inferred")}),
    ],
)
def test_off_schedule_days_from_another_program_are_trusted_and_covered(
    store, add_version, name, outages
):
    path = Path(__file__).parent / "off-schedule" / f"{name}.csv"
    add_version(operating_day="2026-12-25")
    answers = Assessor(store).assess(path)
    scores = judge(answers, pd.read_csv(path, index_col="time"))
    assert scores["trusted"].mean() > 0.9
    assert 0.8 < scores["covered"].mean() < 0.99  # one day, and a small model
    assert scores["miss"].mean() < 0.9 * scores["persistence_miss"].mean()
    assert {(own.element, own.source) for own in answers[-1].outages} == outages


def test_the_present_margin_and_its_limit_are_those_of_the_true_state(assessor, plan, day_with):
    states = day_with("2-3", off_schedule=False)
    answer = latest(assessor, states)
    for name, now in answer.now.items():
        assert now.margin == pytest.approx(states[f"margin:{name}"].iloc[ROW], abs=0.01)
        assert now.margin == pytest.approx(1 - now.flow_mw / now.ttc_mw) or now.margin < 0
        assert now.limit["element"] != "2-3"
    assert latest(assessor, states.rename(columns={"status:2-3": "STATUS:3_2"})) == answer


@pytest.mark.parametrize("meter", ["noisy", "zero", "lost"])
def test_an_unreported_trip_is_inferred_whatever_its_own_meter_reads(assessor, day_with, meter):
    reported, states = latest(assessor, day_with("2-3")), day_with("2-3", reported=False)
    states["flow:2-3"] = {"noisy": states["flow:2-3"], "zero": 0.0, "lost": np.nan}[meter]
    answer = latest(assessor, states.iloc[30:41])
    assert [(own.element, own.source) for own in answer.outages] == [("2-3", "inferred")]
    assert answer.trusted
    assert_close(answer, reported)


def test_two_unreported_trips_are_named_but_not_trusted(assessor, day_with):
    answer = latest(assessor, day_with("2-3", "21-22", reported=False))
    assert {outage.element for outage in answer.outages} == {"2-3", "21-22"}
    assert "more than one status" in answer.warnings[answer.warning_codes.index("topology")]
    assert not answer.trusted
    assert_close(answer, latest(assessor, day_with("2-3", "21-22")))


@pytest.mark.parametrize(("error", "has_omega"), [(0.012, True), (0.05, False)])
def test_meters_that_are_far_worse_than_stated_are_never_trusted(
    assessor, states, error, has_omega
):
    voltages = states.filter(like="vm:").columns[:: 6 if has_omega else 1]
    states[voltages] += error * np.resize([1, -1], len(voltages))
    answer = latest(assessor, states)
    assert not answer.trusted
    if has_omega:
        assert answer.omega and "stated accuracy may be too high" in answer.warnings[-1]
    else:
        assert_withheld(answer, "unexplained", "where")


def test_a_status_that_the_meters_contradict_is_not_trusted(assessor, states):
    answer = latest(assessor, states.assign(**{"status:2-3": 0.0}))
    assert (answer.trusted, answer.outages) == (False, [])
    assert "2-3 is in service, although its status is reported otherwise" in answer.warnings[0]
    assert "has no branch 2-9" in latest(assessor, states.assign(**{"status:2-9": 0.0})).warnings[0]


def test_explanations_that_cannot_be_told_apart_give_the_lowest_omega_untrusted(assessor, states):
    # With no voltage meters, all the buses behind one tie-line look alike.
    coarse = states.drop(columns=[n for n in states if n.startswith("vm:") and n != "vm:31"])
    coarse["p:35"] -= 120
    answer = latest(assessor, coarse)
    assert "ambiguous" in answer.warning_codes
    assert "p:35 is wrong" in answer.warnings[answer.warning_codes.index("ambiguous")]
    assert not answer.trusted
    without = latest(assessor, coarse.drop(columns="p:35"))
    assert min(answer.omega.values()) <= min(without.omega.values()) + 0.03


def test_each_horizon_and_submodel_gets_the_lowest_omega_of_any_explanation():
    """One explanation is the worse after 15 minutes, and the other after 30."""
    bad_meter = [{"north": 0.8, "south": 0.99}, {"north": 0.7, "south": 0.9}]
    outage = [{"north": 0.9, "south": 0.96}, {"north": 0.3, "south": 0.95}]
    forecasts = [[Forecast(omega, {}, {}, {}) for omega in each] for each in (bad_meter, outage)]
    _, horizons = _lowest(range(2), forecasts, ["p:35 is wrong", "branch 2-3 is out"], [])
    assert [each.omega for each in horizons] == [
        {"north": 0.8, "south": 0.96},
        {"north": 0.3, "south": 0.9},
    ]


def test_an_island_is_named(assessor, day_with):
    states = day_with("25-37", off_schedule=False)
    answer = latest(assessor, states)
    assert (answer.trusted, answer.warning_codes) == (True, ["island"])
    assert "bus 37" in answer.warnings[0]
    assert answer.now["fg1"].margin == pytest.approx(states["margin:fg1"].iloc[ROW], abs=0.02)
    assert not latest(assessor, states.assign(**{"vm:37": 1 + states["vm:1"] / 50})).trusted


def test_a_state_with_no_solution_is_insecure(assessor, states):
    [answer] = assessor.assess(states[:73], latest=True, opened=["2-3", "3-18", "14-15"])
    assert "no_solution" in answer.warning_codes
    assert set(answer.omega.values()) == {0}
    assert answer.now["fg1"].limit["kind"] == "unsolved"


def test_a_unit_off_is_found_with_or_without_its_meter(assessor, day_with):
    states = day_with(units=["gen_33"])
    with_meters = latest(assessor, states)
    without = latest(assessor, states.loc[:, ~states.columns.str.startswith("unit:")])
    assert [(o.element, o.source) for o in with_meters.outages] == [("unit gen_33", "reported")]
    assert [(o.element, o.source) for o in without.outages] == [("unit gen_33", "inferred")]
    assert with_meters.trusted and without.trusted
    assert_close(without, with_meters)


@pytest.mark.parametrize(
    ("column", "fault"),
    [
        ("flow:16-15", lambda value: -value),
        ("p:39", lambda value: value + 150),
        ("vm:16", lambda value: value * 345),
        ("vm:16", lambda value: value + 0.03),
        ("q:8", lambda value: -value),
        ("p:35", lambda _: 0),
        ("unit:gen_39", lambda _: 0),
        ("unit:gen_35", lambda value: 2 * value),
    ],
)
def test_a_faulty_meter_is_dropped_and_named_and_costs_little(assessor, day_with, column, fault):
    states = day_with(off_schedule=False)
    expected = latest(assessor, states)
    states.loc[states.index[ROW], column] = fault(states[column].iloc[ROW])
    answer = latest(assessor, states)
    assert (answer.trusted, answer.warning_codes) == (True, ["bad_meter"])
    assert answer.dropped_meters == [column]
    assert column in answer.warnings[0]
    assert_close(answer, expected)


@pytest.mark.parametrize("factor", [0, 1000, -1])
def test_nonsense_gets_no_omega_from_an_earlier_days_version_either(assessor, states, factor):
    for days_later in (0, 1):
        wrong = (states[30:40] * factor).shift(freq=f"{days_later}D")
        assert not any(answer.omega for answer in assessor.assess(wrong))


def test_states_stamped_in_the_wrong_zone_are_not_trusted(assessor, states):
    answers = assessor.assess(states[68:76].shift(freq="-14h"))
    assert not any(answer.trusted for answer in answers)
    assert "the load is off its forecast" in answers[-1].warnings[0]


@pytest.mark.parametrize("gap", [np.nan, np.inf, 3.4e38, "no column"])
def test_a_few_missing_measurements_cost_little_and_are_named(assessor, states, gap):
    expected = latest(assessor, states)
    lost = ["vm:16", "p:17", "flow:2-3"]
    states[lost] = gap
    answer = latest(assessor, states.drop(columns=lost) if gap == "no column" else states)
    assert (answer.trusted, answer.warning_codes, answer.dropped_meters) == (
        True,
        ["missing"],
        lost,
    )
    assert ", ".join(lost) in answer.warnings[0]
    assert_close(answer, expected)


def test_lost_meters_cost_as_much_as_they_matter(assessor, states):
    def without(*buses):
        lost = [f"{kind}:{bus}" for kind in ("p", "q", "vm") for bus in buses]
        return latest(assessor, states.loc[:, ~states.columns.isin(lost)])

    # The flows that leave this corner are known from the meters around it.
    corner = without(26, 27, 28, 29, 38)
    assert (corner.trusted, corner.warning_codes) == (True, ["missing"])
    assert_close(corner, latest(assessor, states))
    most = latest(assessor, states.filter(regex=r"^(vm|p|q):(3\d|1\d)$"))
    assert most.omega and not most.trusted
    assert "do not decide the margin" in most.warnings[most.warning_codes.index("undetermined")]

    states.iloc[ROW, 5:] = np.nan
    answers = assessor.assess(states[: ROW + 4])
    assert_withheld(answers[ROW], "missing", "100 of")
    after = [answer.warning_codes for answer in answers[ROW + 1 :]]
    assert after == [["short_window"], ["short_window"], []]
    assert answers[ROW + 1].omega == pytest.approx(assessor.assess(states[ROW + 1 :])[0].omega)


@pytest.mark.parametrize("column", ["flow:16-15", "vm:30", "p:17"])
def test_a_frozen_measurement_is_named_and_dropped(assessor, states, column):
    expected = latest(assessor, states.assign(**{column: np.nan}))
    states[column] = states[column].iloc[0]
    answer = latest(assessor, states)
    assert (answer.trusted, answer.warning_codes, answer.dropped_meters) == (
        True,
        ["frozen"],
        [column],
    )
    assert answer.omega == pytest.approx(expected.omega)


def test_a_frozen_feed_gets_no_omega_across_midnight_too(assessor, states):
    times = pd.date_range(states.index[-1], periods=3, freq="15min")
    first, *repeats = assessor.assess(states.iloc[[-1, -1, -1]].set_axis(times))
    assert first.omega
    for answer in repeats:
        assert_withheld(answer, "frozen", "vm:1")


def test_rounded_readings_are_not_taken_for_frozen_ones(assessor, states):
    rounded = states.round({name: 3 if name.startswith("vm:") else 0 for name in states})
    assert (rounded.diff().abs() + rounded.diff(2).abs() == 0).any(axis=None)
    assert not any("frozen" in answer.warning_codes for answer in assessor.assess(rounded))


def test_a_gap_shortens_the_window(assessor, states):
    [answer] = assessor.assess(states.iloc[[ROW - 3, ROW - 1, ROW]], latest=True)
    assert answer.omega
    assert answer.warnings == [
        "The window is short, 2 of 3 rows: there is a gap, with no usable row near 09:30."
    ]


def test_a_fast_feed_gives_windows_of_rows_15_minutes_apart(assessor, states):
    every_minute = states[: ROW + 1].resample("1min").interpolate()
    [answer] = assessor.assess(every_minute, latest=True)
    assert answer == latest(assessor, states)


def test_an_ordinary_day_is_warned_about_only_at_its_ends(assessor, states):
    answers = assessor.assess(states)
    assert all(answer.omega for answer in answers)
    warned = {row: a.warning_codes for row, a in enumerate(answers) if a.warnings}
    assert warned == {0: ["short_window"], 1: ["short_window"], 95: ["next_day"]}
    assert [own.trusted for own in answers[93].horizons] == [True, True, False, False]


def test_a_model_of_raw_measurements_is_not_trusted_after_a_trip(store, day_with):
    publish(store, *small_version(BUILT_IN, DAY, days=24, kind="paper"))
    before, after = Assessor(store).assess(day_with("2-3", off_schedule=False)[:32])[29::2]
    assert before.trusted
    assert [own.minutes for own in before.horizons] == [15]
    assert after.now and after.omega
    assert "reads raw measurements" in after.warnings[0]
    assert not after.trusted


def test_an_overload_that_no_margin_shows_is_named(assessor, states):
    """Line 6-11 takes a share of a transfer, but its Mvar alone exceed a rating of 1 MVA."""
    assert "set_aside" not in latest(assessor, states).warning_codes
    [answer] = assessor.assess(states[: ROW + 1], latest=True, settings={"rating:6-11": 1})
    assert "(thermal, 6-11)" in answer.warnings[answer.warning_codes.index("set_aside")]


@pytest.mark.parametrize(("hours", "words"), [(5, "5 hours earlier"), (-2, "2 hours later")])
def test_time_stamps_of_another_zone_are_not_trusted(assessor, states, hours, words):
    shifted = states[24:64].shift(freq=f"{hours}h")
    answers = assessor.assess(shifted)[7:]
    assert np.mean([answer.trusted for answer in answers]) < 0.3
    shifts = re.findall(r"\d+ hours? \w+", " ".join(w for each in answers for w in each.warnings))
    assert max(shifts, key=shifts.count) == words
    for answer in assessor.assess(shifted[:2]):  # too few states to tell
        assert "time_shift" not in answer.warning_codes and not answer.trusted


def test_a_day_off_its_schedule_is_not_taken_for_one_of_another_zone(assessor, day_with):
    for day in (day_with(number=7), day_with("3-18", units=["gen_33"], number=8)):
        assert not any("time_shift" in answer.warning_codes for answer in assessor.assess(day))


def test_a_what_if_that_the_other_units_cannot_balance_names_the_shortfall(assessor, states, plan):
    moves = {f"gen_{bus}": -200 for bus in (30, 33, 34, 35, 36, 37, 38)}
    [answer] = assessor.assess(states[60:73], latest=True, moves=moves)
    equipment, names = plan.model.simulator.equipment, plan.model.names
    room = sum(
        equipment.unit_max_mw[row] - plan.model.schedule.unit_mw[72, row]
        for row in (names.row("unit", f"gen_{bus}") for bus in (31, 32, 39))
    )
    missing = re.search(r"([\d.]+) MW are missing", " ".join(answer.warnings))
    assert not answer.trusted and float(missing[1]) == pytest.approx(1400 - room, abs=150)
    assert assessor.assess(states[60:73], latest=True, moves={"gen_30": -100})[0].trusted


def test_a_move_of_nothing_says_so(assessor, states):
    [answer] = assessor.assess(states[8:16], latest=True, moves={"gen_30": 0})
    assert answer.warnings == ["This what-if changes nothing."]
