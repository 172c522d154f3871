"""Which answer stands, and which alarms that gives. No service runs here."""

import itertools
import json
import threading
import time

import pytest

from gridmargin.common.pausing import pause_point
from gridmargin.online.service.alarms import Alarms
from gridmargin.online.service.opc_ua import TagReport, valid_reports
from gridmargin.online.service.status import (
    STATUS,
    AnswerStatus,
    DashboardSettings,
    Refusal,
    StandingAnswer,
)
from gridmargin.online.service.turns import LIVE, AbandonedError, RequestTurns

NOON, SETTINGS, sequences = 1_798_200_000.0, DashboardSettings(), itertools.count(1)


def state(minute, omega=0.99, trusted=True, arrived=0, sequence=None):
    answer = {
        "omega": {} if omega is None else {"all": omega},
        "trusted": trusted and omega is not None,
        "for_time": "2026-12-25T12:15:00Z",
        "most_at_risk": "fg1",
        "warnings": [],
        "warning_codes": [],
    }
    second = NOON + 60 * minute
    return StandingAnswer(
        id=str(number := sequence or next(sequences)),
        answer=answer,
        timezone="UTC",
        second=second,
        end=second,
        sequence=number,
        arrived=NOON + 60 * arrived,
    )


def after(*states):
    status = AnswerStatus()
    for each in states:
        status = status.with_answer(each, each.arrived, SETTINGS.stale_after)
    return status


def shown(status, minute=0):
    return status.shown(NOON + 60 * minute, SETTINGS.stale_after)


@pytest.mark.parametrize(
    ("first", "second", "which"),
    [
        ((-15,), (0,), 1),
        ((0,), (-15, 0.1), 0),  # a backfill, however bad
        ((0,), (-600,), 0),
        ((-600,), (-615,), 0),  # a backfill beside a replay
        ((-600,), (-2000,), 1),  # the replay of another day
        ((300,), (0,), 1),  # a wrong time stamp does not shut out the present
        ((0,), (20, 0.999), 0),
        ((0,), (3, 0.28), 1),  # a fast clock
        ((0,), (3, None), 1),
        ((0,), (3, 0.999, False), 1),
        ((0, 0.2), (3,), 0),
        ((0,), (-2, 0.28), 1),  # a clock that was set back
        ((0, 0.2), (-2,), 0),
    ],
)
def test_a_state_that_is_set_aside_never_leaves_a_better_one_standing(first, second, which):
    sent = [state(*first), state(*second)]
    assert shown(after(*sent)).id == sent[which].id


def test_a_state_ahead_of_the_clock_is_trusted_once_its_time_has_come():
    status = after(state(-12, 0.97), ahead := state(3))
    assert shown(status).omega == 0.97
    assert shown(status, 2) == ahead
    assert status.is_trusted(NOON + 120, 1200) and not after(ahead).is_trusted(NOON, 1200)
    assert shown(after(state(-12), ahead, state(-5, arrived=2)), 2) == ahead


def test_a_state_ahead_of_the_clock_is_stored_under_the_released_key():
    on_time, ahead = state(0), state(3, 0.28)
    released = {"current": on_time.model_dump(), "doubtful": ahead.model_dump(), "refusal": None}
    assert json.loads(STATUS.encode(after(on_time, ahead))) == released
    assert shown(STATUS.decode(json.dumps(released).encode())) == ahead


def test_of_two_answers_for_one_time_the_one_that_knew_more_stands():
    half, whole = state(0, 0.99, sequence=1), state(0, 0.4, sequence=2)
    assert shown(after(half, whole)).omega == shown(after(whole, half)).omega == 0.4


def test_a_sender_that_repeats_itself_has_stopped():
    status = after(state(0), state(0, arrived=21))
    assert not status.is_trusted(NOON + 21 * 60, 1200)


def test_a_refusal_stands_until_the_next_state_and_not_just_a_backfill():
    refusal = {"refusal": Refusal(sequence=10, reason="")}
    refused = after(state(0, sequence=9)).model_copy(update=refusal)
    assert not refused.with_answer(state(-60, sequence=11), NOON, 1200).is_trusted(NOON, 1200)
    assert refused.with_answer(state(1, sequence=11), NOON, 1200).is_trusted(NOON, 1200)


def messages(omegas, step=1):
    """The minute, kind and change of each message. A string is a minute with no state."""
    status, alarms, told = AnswerStatus(), Alarms(), []
    for minute, omega in zip(itertools.count(0, step), omegas):
        now = NOON + 60 * minute
        if not isinstance(omega, str):
            status = status.with_answer(state(minute, omega, arrived=minute), now, 1200)
        alarms = alarms.updated("study", status, now, SETTINGS, True)
        told += [(minute, m.body["event"], m.body["state"]) for m in alarms.messages[len(told) :]]
    return told


def test_an_omega_that_hovers_at_its_limit_gives_one_alarm():
    assert messages([0.99, *[0.94, 0.96] * 20, *[0.99] * 12]) == [
        (1, "low_omega", "raised"),
        (50, "low_omega", "ended"),
    ]
    assert len(messages([0.94, 0.96] * 10, step=15)) == 1


def test_an_alarm_is_sent_again_once_if_omega_becomes_insecure():
    assert [each[2] for each in messages([0.9, 0.3, 0.9, 0.2])] == ["raised", "worsened"]
    assert [each[2] for each in messages([0.3, 0.2])] == ["raised"]


def test_the_lowest_omega_of_the_submodels_raises_the_alarm():
    secure = state(0)
    omegas = {"north": 0.99, "south": 0.4, "west": 0.97}
    status = after(secure.model_copy(update={"answer": secure.answer | {"omega": omegas}}))
    alarms = Alarms().updated("study", status, NOON, SETTINGS, False).open
    assert [(alarm.kind, alarm.severe) for alarm in alarms] == [("low_omega", True)]
    assert "Ω has fallen to 40.0%" in alarms[0].cause


def test_a_low_omega_does_not_end_because_there_is_no_answer_or_no_data():
    assert messages([0.3, None, None, "", "", 0.99, 0.99], step=15) == [
        (0, "low_omega", "raised"),
        (15, "untrusted", "raised"),
        (60, "no_data", "raised"),
        (75, "no_data", "ended"),
        (90, "low_omega", "ended"),
        (90, "untrusted", "ended"),
    ]


def test_states_that_stay_far_from_the_clock_raise_an_alarm():
    status, alarms = AnswerStatus(), Alarms()
    for minute in (0, 5, 10):
        status = status.with_answer(state(minute - 45, arrived=minute), NOON + 60 * minute, 1200)
        alarms = alarms.updated("study", status, NOON + 60 * minute, SETTINGS, True)
        assert [alarm.kind for alarm in alarms.open] == ["not_live"] * (minute == 10)
    assert "45 minutes behind" in alarms.open[0].cause


def test_long_work_waits_for_a_live_answer_and_stops_when_its_client_has_left(monkeypatch):
    monkeypatch.setattr("gridmargin.online.service.turns.LONGEST_WAIT_SECONDS", 60)
    turns, left, steps = RequestTurns(), threading.Event(), []

    def long_work():
        with pytest.raises(AbandonedError), turns.taken(10_000, left):
            while True:
                steps.append(time.sleep(0.001))
                pause_point()

    with turns.taken(LIVE):
        (thread := threading.Thread(target=long_work)).start()
        time.sleep(0.05)
        assert not steps
    while not steps:
        time.sleep(0.001)
    left.set()
    thread.join(60)
    assert not thread.is_alive()


@pytest.mark.parametrize(("longest_wait", "order"), [(60, [1, 2]), (0.01, [2, 1])])
def test_a_live_post_waits_for_an_earlier_one_but_not_for_long(monkeypatch, longest_wait, order):
    monkeypatch.setattr("gridmargin.online.service.turns.LONGEST_WAIT_SECONDS", longest_wait)
    turns, finished = RequestTurns(), []

    def second_post():
        with turns.taken(LIVE):
            finished.append(2)

    with turns.taken(LIVE):
        (thread := threading.Thread(target=second_post)).start()
        thread.join(0.2 if longest_wait == 60 else 60)
        finished.append(1)
    thread.join(60)
    assert finished == order


@pytest.mark.parametrize(("changed", "again"), [("ab", ["c", "breaker"]), ("a", ["breaker"])])
def test_an_unchanged_opc_ua_value_is_current_only_while_most_others_change(changed, again):
    last = {name: TagReport(name, 900 * (name in changed), 1, 0) for name in (*"abc", "breaker")}
    reports = valid_reports([last[name] for name in changed], last, set("abc"))
    assert [(r.name, r.second) for r in reports] == [(name, 900) for name in (*changed, *again)]


def test_a_large_recalibration_is_an_alarm_that_names_the_key():
    shown = state(0)
    shown.answer.update(warning_codes=["recalibrated"], warnings=["Check `uncertainty.wind`."])
    [alarm] = Alarms().updated("study", after(shown), NOON, SETTINGS, True).open
    assert (alarm.kind, alarm.cause) == ("recalibrated", "Check `uncertainty.wind`.")


def test_a_repeated_or_on_time_post_does_not_hide_a_fast_senders_worse_state():
    assert shown(after(state(0), state(3, 0.28), state(0))).omega == 0.28
    assert shown(after(state(0), state(5, 0.28), state(1, arrived=1)), 1).omega == 0.28
    refusal = {"refusal": Refusal(sequence=next(sequences), reason="")}
    refused = after(state(0)).model_copy(update=refusal)
    assert not refused.with_answer(state(0), NOON, 1200).is_trusted(NOON, 1200)


def test_an_earlier_secure_state_does_not_outlast_a_later_insecure_one():
    assert shown(after(state(0, 0.1), state(-3, arrived=10)), 21).omega == 0.1


def test_a_feed_that_never_starts_raises_an_alarm():
    assert messages(["", "", "", 0.99], step=15) == [
        (30, "no_data", "raised"),
        (45, "no_data", "ended"),
    ]


def test_a_late_opc_ua_trip_replaces_the_state_that_was_confirmed_after_it():
    trip = TagReport("breaker", 902, 0, 0)
    assert valid_reports([trip], {"breaker": trip}, set(), previous=905)[-1] == trip._replace(
        second=905
    )
