from datetime import UTC, date, datetime, time, timedelta
from functools import partial

import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.infra.store.objects import Store
from gridmargin.study.dispatch import waiting
from gridmargin.study.inputs import load_inputs
from gridmargin.tables import Sources
from support.faulty_s3 import FaultyS3
from support.object_stores import BUCKET, aws_settings
from support.studies import DAY, hourly, write_study

LOAD = {"total": 200}


def after(**span):
    return datetime.now(UTC) + timedelta(**span)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Its load file still holds the day before."""
    monkeypatch.setattr(waiting, "FIRST_PAUSE_SECONDS", 0.01)
    return write_study(tmp_path, {"load": hourly(LOAD, [DAY - timedelta(days=1)])})


def test_a_file_that_lacks_the_day_or_is_absent_is_waited_for(study, tmp_path):
    load, reasons = tmp_path / "load.csv", []
    steps = [load.unlink, lambda: load.write_text(hourly(LOAD))]

    def on_late(reason):
        reasons.append(reason)
        steps.pop(0)()

    assert waiting.wait_for(partial(load_inputs, study, DAY), after(hours=1), on_late).day == DAY
    assert str(DAY) in reasons[0]
    assert "no such file" in reasons[1]


def test_the_wait_ends_at_the_deadline(study):
    with pytest.raises(MissingInputError, match=r"load\.csv.*the deadline was"):
        waiting.wait_for(partial(load_inputs, study, DAY), after(seconds=0.3), lambda _: None)


def test_a_wrong_file_fails_at_once(study, tmp_path):
    (tmp_path / "load.csv").write_text(hourly({"area 99": 200}))
    with pytest.raises(InputError, match="99"):
        waiting.wait_for(partial(load_inputs, study, DAY), after(hours=1), pytest.fail)


@pytest.mark.parametrize("until", [None, after(days=30)])
def test_nothing_waits_without_a_deadline_or_for_a_distant_day(study, until):
    with pytest.raises(MissingInputError):
        waiting.wait_for(partial(load_inputs, study, DAY), until, pytest.fail)


def test_the_deadline_is_on_the_eve_in_the_studys_zone():
    deadline = waiting.deadline_for(date(2026, 11, 2), time(21), "America/New_York")
    assert deadline == datetime(2026, 11, 2, 2, tzinfo=UTC)


def test_an_object_that_s3_hides_behind_a_403_is_waited_for(monkeypatch):
    """That is its answer for an absent one, to a key that may not list the bucket."""
    monkeypatch.setattr(waiting, "FIRST_PAUSE_SECONDS", 0.01)
    s3, url = FaultyS3(), f"s3://{BUCKET}/dispatch/load.csv"
    for name, value in aws_settings(s3.port).items():
        monkeypatch.setenv(name, value)
    try:
        Store(f"s3://{BUCKET}/dispatch").write("load.csv", b"late")
        s3.revoked["test-key"] = (403, "AccessDenied")
        read = waiting.wait_for(
            lambda: Sources().read(url), after(hours=1), lambda _: s3.revoked.clear()
        )
    finally:
        s3.stop()
    assert (read, s3.revoked) == (b"late", {})
