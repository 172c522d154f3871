"""Ctrl-C ends every process that the command started, and a lost machine holds nothing up."""

import os
import signal
import subprocess
import uuid
from datetime import timedelta

import pytest
from prefect.client.orchestration import SyncPrefectClient

from gridmargin.infra.runs import recovery
from support.prefect_site import Run, Site
from support.processes import PATIENCE_SECONDS, kill, marked, running, script, wait_for
from support.ray_nodes import SCENARIO_WORKER, TRAINER
from support.small_study import MODEL, write_small_study
from support.webhooks import webhook

pytestmark = pytest.mark.slow

ENDLESS = MODEL | {"epochs": 10**6, "max_steps": 10**7, "patience": 10**6}


def test_ctrl_c_during_training(tmp_path):
    mark = uuid.uuid4().hex
    with subprocess.Popen(
        [script("gridmargin"), "retrain", write_small_study(tmp_path, model=ENDLESS), "--no-gate"],
        cwd=tmp_path,
        env=marked(mark),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as command:
        try:
            wait_for(lambda: running(mark, TRAINER) or command.poll() is not None, "training")
            os.killpg(command.pid, signal.SIGINT)  # as a terminal does
            errors = command.communicate(timeout=PATIENCE_SECONDS)[1]
            wait_for(lambda: not running(mark), "the run's processes to end", 30)
        finally:
            kill(running(mark))
    assert command.returncode == 130, errors
    assert [line for line in errors.splitlines() if line[:1] != "["] == ["Interrupted."]


def test_after_a_lost_machine_the_next_run_starts_and_ctrl_c_ends_it(tmp_path, monkeypatch):
    study = write_small_study(tmp_path)
    with webhook() as (url, alarms):
        with Site(tmp_path, study, GRIDMARGIN_WEBHOOK_URL=url) as site:
            site.wait_until_ready()
            lost = site.start(samples=10**6)
            lost.reaches(lost.artifacts, "its first stage")

            # On another machine's server, it is the heartbeats' silence that shows a loss.
            with SyncPrefectClient(f"{site.url}/api") as client:
                running_now = client.read_flow_run(lost.id)
                assert not recovery._is_silent(client, running_now)
                monkeypatch.setattr(recovery, "SILENCE", timedelta(0))
                wait_for(lambda: recovery._is_silent(client, running_now), "a heartbeat")
            site.lose_machine()

        with Site(tmp_path, study, GRIDMARGIN_WEBHOOK_URL=url) as site:
            site.wait_until_ready()
            run = site.start(samples=10**6)
            assert "machine was lost" in Run(site, lost.id).ends_as("CRASHED")
            run.reaches(lambda: running(site.mark, SCENARIO_WORKER), "scenarios")
            assert site.interrupt() == 0, site.log.read_text()
            wait_for(lambda: not running(site.mark), "all processes to end", 30)
    assert [(a["event"], a["run_id"]) for a in alarms] == [("crashed", r.id) for r in (lost, run)]
    assert "Crash detected" in site.log.read_text()
    assert "state Failed" not in site.log.read_text()
