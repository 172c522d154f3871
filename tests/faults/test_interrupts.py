"""Ctrl-C ends every process that the command started."""

import os
import signal
import subprocess
import uuid

import pytest

from support.prefect_site import Site
from support.processes import PATIENCE_SECONDS, kill, marked, running, script, wait_for
from support.ray_nodes import SCENARIO_WORKER, TRAINER
from support.small_study import MODEL, write_small_study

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
            wait_for(lambda: not running(mark), "the run's processes to end", 5)
        finally:
            kill(running(mark))
    assert command.returncode == 130, errors
    assert [line for line in errors.splitlines() if line[:1] != "["] == ["Interrupted."]


def test_ctrl_c_of_up_during_a_run(tmp_path):
    with Site(tmp_path, write_small_study(tmp_path)) as site:
        site.wait_until_ready()
        run = site.start(samples=10**6)
        run.reaches(lambda: running(site.mark, SCENARIO_WORKER), "scenarios")
        assert site.interrupt() == 0, site.log.read_text()
        wait_for(lambda: not running(site.mark), "all processes to end", 5)
    assert "Crash detected" in site.log.read_text()
    assert "state Failed" not in site.log.read_text()
