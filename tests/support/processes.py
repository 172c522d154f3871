"""Real processes in tests: starting them, waiting on them, and finding what they leave."""

import os
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

import psutil

PATIENCE_SECONDS = 900  # only a test that fails waits this long
MARK = "STARTED_BY_TEST"


def script(name):
    return str(Path(sysconfig.get_path("scripts"), name))


def wait_for(condition, what, seconds=PATIENCE_SECONDS):
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, f"still waiting for {what}"
        time.sleep(0.5)
    return result


def marked(mark):
    """An environment by which a process and all its descendants are known, even as orphans.

    Ray overwrites the start of a worker's environment with its title, unless told not to.
    """
    return os.environ | {MARK: mark, "SPT_NOENV": "1"}


def running(mark, title=""):
    """The live processes with that mark, whose command line holds `title`."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == mark and title in " ".join(process.cmdline()):
                found.append(process)
    return found


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
