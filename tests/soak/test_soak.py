"""A short form of benchmarks/soak.py."""

from datetime import timedelta

import pytest

from support import ROOT


@pytest.fixture
def run_soak(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from soak_parts.nights import run_soak

    return run_soak


def test_every_kind_of_fault_ends_in_a_version_or_an_alarm_and_nothing_grows(run_soak):
    from soak_parts.faults import FAULTS

    soak = run_soak(nights=80, seed=1, rate=1, keep=2, history=35)
    assert soak.problems == []
    assert {night.fault for night in soak.nights} == {None, *FAULTS}
    assert soak.reads > 1000


def test_the_soak_notices_a_schedule_that_sticks(run_soak, monkeypatch):
    from soak_parts.faults import FAULTS

    monkeypatch.setattr("soak_parts.nights.FAULTS", FAULTS[:1])
    monkeypatch.setattr("gridmargin.infra.runs.recovery._is_silent", lambda *_: False)
    monkeypatch.setattr("soak_parts.scheduler.POLL", timedelta(hours=3))
    problems = run_soak(nights=8, seed=1, rate=1, keep=0).problems
    assert any("(no fault): no version of its own" in problem for problem in problems)
