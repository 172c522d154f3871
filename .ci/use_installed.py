"""Uses the gridmargin that is installed beside this Python, from an empty folder."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

GRIDMARGIN = str(Path(sys.executable).with_name("gridmargin"))
SERVICE, PREFECT = "http://127.0.0.1:8765", "http://127.0.0.1:4200/api"
PATIENCE_SECONDS = 240


def run(command: str) -> str:
    print("gridmargin", command, flush=True)
    return subprocess.check_output([GRIDMARGIN, *command.split()], text=True)


@contextmanager
def running(command: str, is_ready: Callable[[], bool]) -> Iterator[None]:
    print("gridmargin", command, flush=True)
    # A shell's background job ignores Ctrl-C, and its children would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([GRIDMARGIN, *command.split()])
    deadline = time.monotonic() + PATIENCE_SECONDS
    try:
        while True:
            assert process.poll() is None, f"it ended with status {process.returncode}"
            assert time.monotonic() < deadline, "it did not become ready"
            with suppress(httpx.TransportError):
                if is_ready():
                    break
            time.sleep(1)
        yield
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(PATIENCE_SECONDS)


def worker_awaits_deployments() -> bool:
    deployments = httpx.post(f"{PREFECT}/deployments/filter").json()
    ready = {deployment["name"] for deployment in deployments if deployment["status"] == "READY"}
    return {"retrain", "backtest"} <= ready


def main() -> None:
    run("init grid")
    published = json.loads(run("retrain grid/study.yaml --samples 15119 --json"))
    run("replay grid/study.yaml --date {date} --out states.csv".format(**published))
    answer = json.loads(run("assess states.csv --json"))["assessments"][40]
    assert answer["version"] == published["version"], answer
    assert answer["omega"].keys() == published["submodels"].keys(), answer

    with running("serve --port 8765", lambda: httpx.get(f"{SERVICE}/healthz").is_success):
        served = httpx.post(
            f"{SERVICE}/v1/assess",
            content=Path("states.csv").read_bytes(),
            headers={"Content-Type": "text/csv"},
            timeout=60,
        )
        assert served.json()["assessments"][40]["omega"] == answer["omega"], served.text
        httpx.get(SERVICE).raise_for_status()
    with running("up", worker_awaits_deployments):
        print("The installed gridmargin works.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["PREFECT_HOME"] = f"{folder}/prefect"
        main()
