"""When an answer comes with a warning, and when there is none."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridmargin.models.monitor import Monitor, fit_monitor
from support.simulated_days import measure_days, tie_lines

ROW = 40


def latest(assessor, states):
    [answer] = assessor.assess(states[: ROW + 1], latest=True)
    return answer


def assert_withheld(answer, code, named):
    assert (answer.omega, answer.margins, answer.most_at_risk) == ({}, {}, None)
    assert not answer.trusted
    assert named in answer.warnings[answer.warning_codes.index(code)]


def flagged_share(monitor, days):
    solved = days.solved[:, :-1]
    scores = monitor.score(days.measurements[:, :-1][solved], solved.nonzero()[1])
    return (np.max(scores, axis=(0, 2)) > 1).mean()


def test_the_monitor_flags_each_tie_line_trip_and_few_ordinary_states(plan):
    monitor = Monitor.from_bytes(fit_monitor(measure_days(plan, range(80))).to_bytes())
    assert flagged_share(monitor, measure_days(plan, range(100, 140))) < 0.01
    assert len(tie_lines(plan)) == 5
    for line in tie_lines(plan):
        assert flagged_share(monitor, measure_days(plan, range(200, 203), line)) >= 0.95, line


@pytest.mark.parametrize("meter", ["noisy", "zero", "lost"])
def test_a_tripped_line_gets_no_omega_whatever_its_own_meter_reads(assessor, plan, states, meter):
    tripped = measure_days(plan, [300], "2-3").measurements[0, :-1]
    states = pd.DataFrame(tripped, states.index, plan.features)
    states["flow:2-3"] = {"noisy": states["flow:2-3"], "zero": 0.0, "lost": np.nan}[meter]
    assert not any(answer.omega for answer in assessor.assess(states))
    assert not latest(assessor, states.shift(freq="1D")).omega
    assert_withheld(
        latest(assessor, states), "outside_training", "flow:18-3" if meter == "lost" else "flow:2-3"
    )


@pytest.mark.parametrize(
    ("column", "fault"),
    [
        ("flow:16-15", lambda value: -value),
        ("p:39", lambda value: value + 150),
        ("vm:16", lambda value: value * 345),
        ("p:35", lambda _: 0),
    ],
)
def test_a_faulty_meter_is_named_first(assessor, states, column, fault):
    states.loc[states.index[ROW], column] = fault(states[column].iloc[ROW])
    assert_withheld(latest(assessor, states), "outside_training", f"meter: {column} is")


@pytest.mark.parametrize("factor", [0, 1000, -1])
def test_nonsense_gets_no_omega_from_an_earlier_days_version_either(assessor, states, factor):
    for days_later in (0, 1):
        wrong = (states * factor).shift(freq=f"{days_later}D")
        assert not any(answer.omega for answer in assessor.assess(wrong))


def test_a_unit_off_its_schedule_leaves_an_omega_with_a_warning(assessor, plan, states):
    def redispatched(mw, days_later):
        schedule = replace(plan.schedule, unit_mw=plan.schedule.unit_mw.copy())
        schedule.unit_mw[:, 0] -= mw
        day = measure_days(replace(plan, schedule=schedule), [300]).measurements[0, :-1]
        times = states.index.shift(days_later, "D")
        return latest(assessor, pd.DataFrame(day, times, plan.features))

    assert redispatched(0, days_later=0).trusted
    assert redispatched(25, days_later=0).warning_codes == ["unusual"]
    assert_withheld(redispatched(150, days_later=0), "outside_training", "p:30")
    on_another_day = redispatched(150, days_later=1)
    assert on_another_day.omega
    assert on_another_day.warning_codes == ["earlier_day", "unusual"]


def test_states_stamped_in_the_wrong_zone_are_not_trusted(assessor, states):
    evening_as_morning = states[68:76].shift(freq="-12h")
    assert not any(answer.trusted for answer in assessor.assess(evening_as_morning))


def test_a_state_just_outside_the_training_days_gets_an_untrusted_omega(assessor, states):
    answers = []
    for error_mw in range(0, 100, 2):
        states.loc[states.index[ROW], "flow:2-3"] += 2 * bool(error_mw)
        answers.append(latest(assessor, states))
    stages = dict.fromkeys((bool(a.omega), a.trusted, *a.warning_codes) for a in answers)
    assert list(stages) == [
        (True, True),
        (True, False, "unusual"),
        (False, False, "outside_training"),
    ]


def test_an_unusual_state_casts_doubt_on_each_window_that_holds_it(assessor, states):
    while latest(assessor, states).trusted:
        states.loc[states.index[ROW], "flow:2-3"] += 2
    answers = assessor.assess(states)[ROW - 1 : ROW + 4]
    assert [answer.trusted for answer in answers] == [True, False, False, False, True]
    assert [answer.warning_codes for answer in answers[1:4]] == [["unusual"]] * 3
    assert all("the state of 10:00" in answer.warnings[0] for answer in answers[2:4])
    assert assessor.assess(states[: ROW + 3], latest=True)[0].warnings == answers[3].warnings


@pytest.mark.parametrize("gap", [np.nan, np.inf, 3.4e38, "no column"])
def test_a_few_missing_measurements_cost_little_and_are_named(assessor, states, gap):
    expected = latest(assessor, states)
    lost = ["vm:16", "p:17", "flow:2-3"]
    states[lost] = gap
    answer = latest(assessor, states.drop(columns=lost) if gap == "no column" else states)
    assert answer.warning_codes == ["missing"]
    assert ", ".join(lost) in answer.warnings[0]
    for flowgate, margin in expected.margins.items():
        assert abs(answer.margins[flowgate].q50 - margin.q50) < 0.1 * (margin.q95 - margin.q05)


def test_many_missing_measurements_give_no_omega_and_break_the_window(assessor, states):
    states.iloc[ROW, :20] = np.nan
    answers = assessor.assess(states)
    assert_withheld(answers[ROW], "missing", "20 of")
    after = [answer.warning_codes for answer in answers[ROW + 1 : ROW + 4]]
    assert after == [["short_window"], ["short_window"], []]
    assert answers[ROW + 1].omega == pytest.approx(assessor.assess(states[ROW + 1 :])[0].omega)


@pytest.mark.parametrize("column", ["flow:16-15", "vm:30", "p:17"])
def test_a_frozen_measurement_is_named_and_estimated(assessor, states, column):
    expected = latest(assessor, states.assign(**{column: np.nan}))
    states[column] = states[column].iloc[0]
    answer = latest(assessor, states)
    assert answer.warning_codes == ["frozen"]
    assert column in answer.warnings[0]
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
