"""What the service keeps in memory, and when it must not use it."""

import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.evaluation.starting_factors import recalibration_entry
from gridmargin.online import Assessor
from gridmargin.online.recalibration import Recalibration
from gridmargin.online.record import history
from gridmargin.online.record.database import Database
from gridmargin.online.record.shared_state import SINCE_OWN_CHANGE, Key, SharedState
from gridmargin.online.service.repeats import RecentAssessments
from gridmargin.online.service.service import Connections, Service
from gridmargin.online.service.status import DashboardSettings
from support.serving import sqlite
from support.versions import BUILT_IN

COUNT, OTHER, READINGS = (
    Key(name, 0, lambda number: str(number).encode(), int)
    for name in ("count", "other", f"{history.VALUES_PREFIX}1")
)


@pytest.fixture
def replicas(tmp_path):
    with ExitStack() as stack:
        databases = [Database(sqlite(tmp_path)) for _ in range(2)]
        for database in databases:
            stack.enter_context(database.running())
            database.run(lambda _: None, patience=60)
        yield [SharedState(database) for database in databases]


def add_one(shared, key):
    return shared.change("study", [key], lambda values: {key: values[key] + 1})


def test_replicas_see_each_others_changes(replicas):
    changes = [add_one(replicas[k], COUNT) for k in (0, 0, 1, 0, 1, 1)]
    assert [values[COUNT] for values, _ in changes] == [1, 2, 3, 4, 5, 6]
    assert (np.diff([revision for _, revision in changes]) > 0).all()
    assert replicas[0].read("study", [COUNT]) == {COUNT: 6}


@pytest.mark.parametrize("max_age", [0, SINCE_OWN_CHANGE])
def test_a_transaction_on_one_value_does_not_hide_an_earlier_change_of_another(replicas, max_age):
    one, other = replicas
    add_one(one, COUNT)
    add_one(other, COUNT)
    add_one(one, OTHER)
    assert one.read("study", [COUNT], max_age) == {COUNT: 2}


def test_values_that_another_replica_has_deleted_leave_the_cache(replicas):
    one, other = replicas
    add_one(one, READINGS)
    add_one(one, COUNT)
    later = time.time() + 2 * history.VALUES_KEPT_SECONDS
    other.database.run(lambda connection: history.forget(connection, later, keep_days=90))
    assert one.read("study", [READINGS, COUNT]) == {READINGS: 0, COUNT: 1}


def test_an_assessment_is_used_again_only_while_all_its_inputs_are_the_same(
    store, add_version, inputs, states
):
    add_version(recalibration=recalibration_entry(inputs.study))
    assessor = Assessor(store)
    recent, (_, table) = RecentAssessments(assessor), assessor.read(states[8:12], None, None, None)
    learnt = recent.assess(BUILT_IN, table, 3, Recalibration())[1]
    assert learnt.second == table.seconds[-1]
    assert recent.assess(BUILT_IN, table, 3, Recalibration())[1] == learnt

    def assess(table=table, learnt=learnt):
        return recent.assess(BUILT_IN, table, 3, learnt)[0][0]

    first = assess()
    assert assess(replace(table, cells=table.cells.copy()), learnt.model_copy()) is first

    gap, wider = table.cells.copy(), learnt.model_copy(deep=True)
    gap[2, : gap.shape[1] // 4] = np.nan  # in an earlier row
    for tracker in wider.trackers.values():
        tracker.present = dict.fromkeys(tracker.present, 1.0)
    for changed in (
        {"table": replace(table, cells=gap)},
        {"table": replace(table, age=np.full(gap.shape, 120, np.float32))},
        {"table": replace(table, warnings=("The dates were read with the day first.",))},
        {"learnt": wider},
    ):
        assert assess(**changed) != first
        assert assess() == first

    newer = add_version()
    assessor.catalog.refresh()
    assert assess().version == newer != first.version


def test_a_value_that_another_replica_merges_during_an_assessment_reaches_the_page(
    store, version, states, plan, tmp_path, monkeypatch
):
    connections, meters = Connections(sqlite(tmp_path)), states[plan.features]
    one, other = (Service(Assessor(store), DashboardSettings(), connections) for _ in range(2))

    def post(service, rows):
        return service.live.take_values(write_csv(rows), None, None, True)

    def assess_after_a_late_post(*arguments, **options):
        monkeypatch.undo()
        post(other, meters[14:15].assign(**{"rating:2-3": 150}))
        return one.assessor.assess_table(*arguments, **options)

    with one.connected(), other.connected():
        post(one, meters[12:15])
        monkeypatch.setattr(one.assessor, "assess_table", assess_after_a_late_post)
        [answer] = post(one, meters[15:16])
        shown = other.board.read(BUILT_IN)[0].current.answer
    assert shown["time"] == answer["time"]
    assert "held" in shown["warning_codes"] and "held" not in answer["warning_codes"]
