"""Limits, reporting and recovery, on a real Prefect server."""

import os
import subprocess
import sys
import time
import uuid
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import httpx
import psutil
import pytest
from prefect import flow, states, task
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import ArtifactFilter
from prefect.flows import load_flow_from_entrypoint

from gridmargin.common.errors import GridmarginError, InputError
from gridmargin.infra.deployments import DEPLOYMENTS
from gridmargin.infra.local_site import died_here
from gridmargin.infra.runs import recovery, reporting, supervision
from gridmargin.infra.runs.reporting import Progress
from gridmargin.infra.runs.supervision import flow_options, supervised
from gridmargin.infra.settings import MachineSettings
from support.webhooks import webhook


@pytest.fixture
def alarms(shared_prefect, monkeypatch):
    with webhook() as (url, bodies):
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", url)
        yield bodies


def run_supervised(work):
    @flow(**flow_options())
    def night():
        with supervised():
            task(work, cache_policy=None)()

    return night(return_state=True)


def test_a_run_that_only_repeats_itself_is_ended_with_one_alarm(alarms, monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_STALL_MINUTES", "0.03")

    def work():
        progress = Progress("scenarios")
        for _ in range(600):
            progress.update(0.5, "10 of 20 days")
            time.sleep(0.1)

    assert run_supervised(work).is_failed()
    [alarm] = alarms
    assert alarm["event"] == "failed"
    assert "no progress for 0.03 minutes" in alarm["cause"]


def test_progress_keeps_the_watchdog_quiet(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: minute * 60)
    monkeypatch.setattr(supervision, "time", clock)
    monkeypatch.setattr(supervision, "CHECK_SECONDS", 0.001)
    minute, progress = 0, Progress("train")
    with pytest.raises(GridmarginError, match=r"after train \(epoch 9\)"):  # noqa: SIM117
        with supervision.watchdog(2, pytest.fail):
            for minute in range(10):
                progress.update(0, f"epoch {minute}")
                time.sleep(0.01)
            minute += 2
            time.sleep(60)


def test_a_run_that_cannot_be_interrupted_ends_its_process(monkeypatch):
    monkeypatch.setattr(supervision, "UNWIND_SECONDS", 0.01)
    monkeypatch.setattr(supervision, "signal", SimpleNamespace())  # as if stuck in compiled code
    monkeypatch.setattr(supervision, "os", SimpleNamespace(_exit=lambda code: told.append(code)))
    told = []
    with supervision.watchdog(1e-9, told.append):
        while len(told) < 2:
            time.sleep(0.01)
    assert ("no progress" in told[0], told[1]) == (True, 1)


def test_a_run_is_ended_at_its_time_limit(alarms, monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_TIME_LIMIT_HOURS", str(1 / 3600))

    def work():
        for _ in range(600):
            time.sleep(0.1)

    assert run_supervised(work).name == "TimedOut"
    assert ["exceeded timeout" in alarm["cause"] for alarm in alarms] == [True]


@pytest.mark.parametrize("deployment", DEPLOYMENTS, ids=lambda deployment: deployment.name)
def test_every_flow_ends_before_its_next_run_and_tells_of_a_cancellation(deployment):
    loaded = load_flow_from_entrypoint(deployment.entrypoint)
    assert loaded.timeout_seconds < 23 * 3600
    assert loaded.on_cancellation_hooks


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_STALL_MINUTES", "never")
    with pytest.raises(InputError, match="GRIDMARGIN_STALL_MINUTES"):
        MachineSettings()


def test_a_report_arrives_after_an_outage_and_a_broken_one_ends_nothing(alarms, monkeypatch):
    errors = [httpx.ConnectError("away"), None, ValueError("broken")]
    create, study = reporting.create_markdown_artifact, uuid.uuid4().hex

    def unreliable(*parts):
        if error := errors.pop(0):
            raise error
        create(*parts)

    monkeypatch.setattr(reporting, "create_markdown_artifact", unreliable)

    def work():
        progress = Progress("train region_b", study)
        reporting.show_markdown(study, "first", "text")
        reporting.show_markdown(study, "second", "text")
        progress.finish("done")

    assert run_supervised(work).is_completed()
    with get_client(sync_client=True) as client:
        shown = client.read_artifacts(artifact_filter=ArtifactFilter(key={"like_": study}))
    assert {artifact.key: artifact.data for artifact in shown} == {
        f"{study}-first": "text",
        f"{study}-train-region-b-progress": 100,
    }
    assert all(artifact.task_run_id for artifact in shown)
    assert alarms == errors == []


def test_a_lost_run_frees_its_slot_and_its_night_runs_again_once(alarms, monkeypatch):
    due = datetime.now(UTC) - timedelta(hours=1)
    with get_client(sync_client=True) as client:

        def running(entrypoint):
            deployment = client.create_deployment(
                client.create_flow_from_name("retrain"),
                uuid.uuid4().hex,
                entrypoint=entrypoint,
                concurrency_limit=1,
            )
            scheduled = states.Scheduled(scheduled_time=due)
            run = client.create_flow_run_from_deployment(deployment, state=scheduled)
            for state in (states.Pending(), states.Running()):
                client.set_flow_run_state(run.id, state)
            return run

        lost, foreign = running(DEPLOYMENTS[0].entrypoint), running("another.team:retrain")
        # Only the server's scheduler can set this.
        newest = recovery._newest_runs
        monkeypatch.setattr(
            recovery,
            "_newest_runs",
            lambda *a, **k: [
                run.model_copy(update={"auto_scheduled": run.id == lost.id})
                for run in newest(*a, **k)
            ],
        )
        recovery.recover_runs()
        assert alarms == []
        for _ in range(2):
            recovery.recover_runs(is_gone=lambda run: True)

        assert [(a["event"], a["run_id"]) for a in alarms] == [("crashed", str(lost.id))]
        assert client.read_flow_run(foreign.id).state.is_running()
        [second] = [run for run in newest(client, lost.deployment_id) if run.id != lost.id]
        assert second.expected_start_time == due
        assert client.set_flow_run_state(second.id, states.Pending()).state.is_pending()


def test_only_a_run_whose_own_process_is_gone_has_died_here():
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass

    def died(pid, began):
        moment = datetime.fromtimestamp(began, UTC)
        run = SimpleNamespace(infrastructure_pid=pid, state=SimpleNamespace(timestamp=moment))
        run.updated = moment
        return died_here(now, run)

    now, born = time.time(), psutil.Process().create_time()
    assert died(ended.pid, born)
    assert died(os.getpid(), born - 60)  # the number is another process's by now
    assert not died(os.getpid(), born)
    assert not died(ended.pid, now + 1)  # this worker's own, whose end it sees for itself
    assert not died(None, born)
