"""The real service on a loopback port."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import uvicorn
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import make_url

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.online import Assessor
from gridmargin.online.service.access import listen
from gridmargin.online.service.app import create_app
from gridmargin.online.service.demo import Demo
from gridmargin.online.service.service import Connections
from gridmargin.online.service.status import DashboardSettings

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


def post(client, body, path="/v1/feed", **query):
    """Posts a DataFrame or text, and returns the answers."""
    content = body if isinstance(body, str | bytes) else write_csv(body)
    response = client.post(path, content=content, headers=CSV, params=query)
    assert response.status_code == 200, response.text
    return response.json()["assessments"]


def wall(client):
    return client.get("/v1/wall").raise_for_status().json()


def sqlite(folder):
    return make_url(f"sqlite:///{folder}/record.sqlite")


@contextmanager
def service_thread(store, token=None, max_age_days=7, connections=None, port=0, **settings):
    """Yields a client. A thread spares the seconds that a new process takes to import PyTorch.

    `store` may be an assessor, which then need not load its versions again.
    """
    settings, connections = DashboardSettings(**settings), Connections(**connections or {})
    assessor = store if isinstance(store, Assessor) else Assessor(store)
    demo = Demo(assessor, None) if settings.demo else None
    app = create_app(assessor, settings, token, demo, max_age_days, connections)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
    with listen("127.0.0.1", port) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with client_of(url) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def service_process(store, *words, folder=None, **variables):
    """Runs `gridmargin serve` in a folder, by default a new one. Yields the process and its URL."""
    command = [Path(sys.executable).with_name("gridmargin"), "serve", "--port", "0", *words]
    settings = os.environ | {"GRIDMARGIN_STORE": str(store), "GRIDMARGIN_TOKEN": ""} | variables
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(
            command, cwd=folder or scratch, env=settings, stderr=subprocess.PIPE, text=True
        ) as process,
    ):
        try:
            line = process.stderr.readline()
            assert line.startswith("The page is at "), line
            yield process, line.split()[4]
        finally:
            process.terminate()


def client_of(url):
    return httpx.Client(base_url=url, trust_env=False, timeout=120)
