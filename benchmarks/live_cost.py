"""What one new row costs a running service, beside the last release's service in the same run.

Usage: python benchmarks/live_cost.py [--quick] [built_in] [texas]
"""

import http.client
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
from nights import DAY, QUICK, kept_folder, show
from release import LAST_RELEASE, ROOT, release_environment, show_against_release

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import Event, measured_day
from gridmargin.study.inputs import load_inputs
from support.serving import CSV

WARM_UP, CLIENTS = 10, 16
# It uses only what both releases have. A short training gives a model of the usual size and cost.
TRAINER = """
import sys, torch
from datetime import date
from support.versions import load_inputs, plan_scenarios, publish, simulate_days, version_parts
torch.set_num_threads(1)
inputs = load_inputs(sys.argv[1], date.fromisoformat(sys.argv[2]))
plan, settings = plan_scenarios(inputs), inputs.study.model.model_copy(update={"max_steps": 50})
days = simulate_days(plan, [0])
publish(sys.argv[3], *version_parts(inputs, plan, days, days, settings))
"""
SERVE = "from gridmargin.cli.main import main; main()"
# With these thresholds no state counts as insecure, so neither service computes any advice.
WITHOUT_ADVICE = "--secure-from", "0", "--insecure-below", "0"


@contextmanager
def service(study: str, store: Path, environment: dict[str, str]) -> Iterator[tuple[int, str]]:
    """Trains a version if there is none, and serves it. Yields the process's ID and its URL."""
    python = [sys.executable, "-P", "-c"]
    if not store.exists():
        subprocess.run([*python, TRAINER, study, DAY, store], env=environment, check=True)
    command = [*python, SERVE, "serve", "--port", "0", "--store", store, *WITHOUT_ADVICE]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE) as process,
    ):
        try:
            lines = (line.decode() for line in process.stderr)
            yield process.pid, next(ln for ln in lines if ln.startswith("The page")).split()[4]
        finally:
            process.terminate()


def post(url: str, body: bytes) -> float:
    """Returns the seconds until the answer."""
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=600)) as connection:
        began = time.perf_counter()
        connection.request("POST", "/v1/assess?latest=true", body, CSV)
        [answer] = json.load(connection.getresponse())["assessments"]
    assert answer["omega"], answer["warnings"]
    return time.perf_counter() - began


def cpu_seconds(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def median_waits(urls: list[str], bodies: list[bytes], turns: int) -> np.ndarray:
    """The seconds that CLIENTS clients wait for each service, when they share these posts."""
    waits = [list[float]() for _ in urls]
    with ThreadPoolExecutor(CLIENTS) as pool:
        for _ in range(turns):
            for found, url in zip(waits, urls, strict=True):
                found += pool.map(post, [url] * len(bodies), bodies)
    return np.median(waits, axis=1)


def measure(name: str, study: str, folder: Path, rows: int, turns: int) -> list[list[str]]:
    plan = plan_scenarios(load_inputs(study, date.fromisoformat(DAY)), seed=1).as_planned()
    drawn = plan.draw([0], Stream.REPLAY)
    day = measured_day(plan, drawn, 0, Event(0), rows=slice(WARM_UP + rows))[plan.features]
    bodies = [write_csv(day[row : row + 1]) for row in range(len(day))]
    with ExitStack() as stack:
        environments = {
            "now": os.environ | {"PYTHONPATH": str(ROOT / "tests")},
            LAST_RELEASE: stack.enter_context(release_environment(LAST_RELEASE)),
        }
        services = [
            stack.enter_context(service(study, folder / f"live-{name[:2]}-{key}", environment))
            for key, environment in environments.items()
        ]
        cpu = np.zeros(2)
        for part in (bodies[:WARM_UP], *np.array_split(np.array(bodies[WARM_UP:], object), 4)):
            for side, (pid, url) in enumerate(services):
                began = cpu_seconds(pid)
                for body in part:
                    post(url, body)
                cpu[side] += (cpu_seconds(pid) - began) / rows * (part[0] != bodies[0])
        figures = {"CPU ms for one new row": cpu}
        count, urls = 3 * CLIENTS, [url for _, url in services]
        varied = [write_csv(day[-1:] * (1 + 1e-5 * number)) for number in range(count)]
        for title, posts in (("the same", [bodies[-1]] * count), ("different", varied)):
            if turns:
                title = f"median wait of {CLIENTS} clients with {title} values, ms"
                figures[title] = median_waits(urls, posts, turns)
    return [
        [name, title, f"{1000 * each[0]:.0f}", f"{1000 * each[1]:.0f}", f"{each[0] / each[1]:.2f}"]
        for title, each in figures.items()
    ]


def built_in(folder: Path) -> list[list[str]]:
    return measure("39 buses", "new-england-39", folder, 12 if QUICK else 80, 1 if QUICK else 3)


def texas(folder: Path) -> list[list[str]]:
    prepare = runpy.run_path(str(ROOT / "examples/texas-2000/prepare.py"))["prepare"]
    buses = 200 if QUICK else 2000
    study = prepare(folder / f"study-{buses}", buses)
    return measure(f"{buses:,} buses", str(study), folder, 20, 0)


if __name__ == "__main__":
    print("## The cost of a live answer\n")
    with kept_folder() as folder:
        parts = [part for part in (built_in, texas) if part.__name__ in sys.argv]
        rows = [row for part in parts or (built_in, texas) for row in part(folder)]
        show(
            ["grid", "figure", "value"],
            [row[:3] for row in rows],
            "The service is sent one day's rows, one at a time, and computes no advice. CPU time "
            "is that of its whole process. The clients all post the latest row, with no pause "
            "between requests. If their values are the same, the forecast is computed only once.",
        )
        show_against_release(
            "The cost of a live answer",
            ["grid", "figure", "now", f"release {LAST_RELEASE}", "ratio"],
            rows,
            "Each service has its own version, and the two are measured in turn. The release "
            "neither records its answers nor recalibrates.",
        )
