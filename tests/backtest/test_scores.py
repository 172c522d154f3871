"""Pooling and drift, on records whose true scores are known."""

from datetime import date, timedelta

import numpy as np
import pytest

from gridmargin.evaluation.backtest.record import (
    DayRecord,
    Forecasts,
    SubmodelRecord,
    load_records,
    save_record,
)
from gridmargin.evaluation.backtest.scores import find_drift, pool
from gridmargin.infra.store.changes import ChangeLog
from gridmargin.infra.store.objects import Store
from support import ROOT

INTERVALS = 100


def record(number, covered=90, crps=0.5, insecure=0, omega=0.5, flowgates=("a",)):
    """The first `covered` outcomes are inside the interval, and the last `insecure` insecure."""
    secure = (np.arange(INTERVALS) < INTERVALS - insecure).tolist()

    def each(values):
        return np.broadcast_to(np.reshape(values, (-1, 1)), (INTERVALS, len(flowgates))).tolist()

    def forecasts(crps):
        levels = np.where(np.arange(INTERVALS) < covered, np.linspace(0.06, 0.94, INTERVALS), 0.99)
        return Forecasts(levels=each(levels), crps=each(crps), omega=[omega] * INTERVALS)

    submodel = SubmodelRecord(
        flowgates=list(flowgates),
        thresholds=[0.3] * len(flowgates),
        margins=each(0.5),
        secure=secure,
        secure_before=[True, *secure[:-1]],
        quantiles=[],
        model=forecasts(crps),
        persistence=forecasts(1.0),
    )
    return DayRecord(
        study="s",
        version="v",
        date=date(2026, 3, 1) + timedelta(days=number),
        timezone="UTC",
        actuals=[],
        times=[],
        submodels={"all": submodel},
    )


def test_days_pool_over_their_forecasts():
    scores = pool([record(0, 80, 0.4, omega=1.0), record(1, 90, 0.8, insecure=10, omega=1.0)])[
        "all"
    ]
    assert scores["samples"] == 200
    assert scores["coverage_90"] == [0.85]
    assert scores["crps_to_persistence"] == pytest.approx(0.6)
    assert (scores["brier"], scores["brier_as_now"]) == (10 / 200, 1 / 200)
    assert (scores["wrong_secure"], scores["said_secure"]) == (10, 200)


def test_a_day_that_stays_secure_has_no_brier_ratio():
    assert pool([record(0)])["all"]["brier_to_as_now"] is None


def test_days_with_other_flowgates_are_not_pooled():
    scores = pool([record(0), record(1, flowgates=("a", "b"))])["all"]
    assert (scores["samples"], scores["flowgates"]) == (INTERVALS, ["a", "b"])


@pytest.mark.parametrize("suffixes", ["af", "fa"])
def test_a_day_that_was_scored_twice_counts_with_the_version_in_force(tmp_path, suffixes):
    store, day = Store(tmp_path), record(0).date
    log = ChangeLog(store, "s")
    first, second = versions = [f"{day}.{suffix}" for suffix in suffixes]
    for version in versions:
        log.append("published", version)
        log.append("promoted", version)
        save_record(store, record(0).model_copy(update={"version": version}), b"")
    assert [kept.version for kept in load_records(store, "s", day, day)] == [second]
    log.append("rolled-back", second)
    assert [kept.version for kept in load_records(store, "s", day, day)] == [first]


def test_ordinary_scatter_is_no_drift():
    days = [record(day, covered=(78, 97, 91)[day % 3], crps=0.5 + day % 2 / 4) for day in range(20)]
    assert find_drift(days) == []


@pytest.mark.parametrize(
    ("days", "sign"),
    [
        ([record(0, covered=60)], "on 2026-03-01: the 90% intervals covered 60%"),
        ([record(0, crps=1.4)], "CRPS was 1.40 times persistence's"),
        ([record(0, insecure=4, omega=0.999)], "4 insecure outcomes followed a high Ω"),
        ([record(day, covered=80) for day in range(5)], "week to 2026-03-05: the 90% intervals"),
        ([record(day, covered=100) for day in range(5)], "covered 100%"),
        ([record(day, crps=0.5 if day < 7 else 0.7) for day in range(14)], "from 0.50 to 0.70"),
    ],
)
def test_each_sign_of_drift(days, sign):
    [warning] = find_drift(days)
    assert sign in warning


@pytest.mark.parametrize("release", ["format-2", "format-3"])
def test_a_stored_backtest_still_gives_its_scores(release):
    store = Store(ROOT / "tests/fixtures" / release / "store")
    [record] = load_records(store, "five-bus", date(2026, 3, 2), date(2026, 3, 2))
    assert [own.minutes for own in record.later] == [30, 45, 60]
    assert pool([record])["both"]["crps"] == pytest.approx(record.scores["both"]["crps"])
