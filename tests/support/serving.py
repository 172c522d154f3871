"""The real service on a loopback port."""

import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

from gridmargin.online import Assessor
from gridmargin.online.service.access import listen
from gridmargin.online.service.app import create_app
from gridmargin.online.service.dashboard import DashboardSettings

CSV = {"Content-Type": "text/csv"}


def eventually(condition, seconds=60):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} stayed false for {seconds} s")
        time.sleep(0.05)
    return value


def metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@contextmanager
def service_thread(store, token=None, max_age_days=7, **settings):
    """Yields a client. A thread spares the seconds that a new process takes to import PyTorch."""
    app = create_app(Assessor(store), DashboardSettings(**settings), token, None, max_age_days)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
    with listen("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def service_process(store, *words):
    """Runs `gridmargin serve`, and yields the process and its URL."""
    command = [Path(sys.executable).with_name("gridmargin"), "serve", "--port", "0", *words]
    settings = os.environ | {"GRIDMARGIN_STORE": str(store), "GRIDMARGIN_TOKEN": ""}
    with subprocess.Popen(command, env=settings, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = process.stderr.readline()
            assert line.startswith("The page is at "), line
            yield process, line.split()[4]
        finally:
            process.terminate()
