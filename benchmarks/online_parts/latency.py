"""An assessment's time beside the earlier release's, and the service under load."""

import http.client
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
from nights import QUICK, default_night, show
from release import RELEASE, release_environment, show_against_release

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.scenarios.plan import ScenarioPlan
from support.serving import CSV, service_process
from support.simulated_days import fresh_day
from support.versions import BUILT_IN, publish

ROUNDS, REQUESTS, CLIENTS = (30, 400, 16) if QUICK else (200, 1600, 16)
TURNS = 3
# It uses only what both releases have.
TIMER = """
import io, json, sys, time, pandas, torch
from gridmargin.online import Assessor
torch.set_num_threads(1)
assessor, text, times = Assessor(sys.argv[1]), sys.stdin.buffer.read(), []
for states in (pandas.read_csv(io.BytesIO(text), index_col=0, parse_dates=True), text):
    assert assessor.assess(states, latest=True)[0].trusted
    for _ in range(int(sys.argv[2])):
        began = time.perf_counter()
        assessor.assess(states, latest=True)
        times.append(1000 * (time.perf_counter() - began))
print(json.dumps(times))
"""


def in_process(store: Path, body: bytes, environment: dict[str, str]) -> np.ndarray:
    """Milliseconds (2, rounds): from a DataFrame, and from CSV."""
    command = [sys.executable, "-P", "-c", TIMER, str(store), str(ROUNDS)]
    output = subprocess.check_output(command, input=body, env=environment)
    return np.reshape(json.loads(output), (2, -1))


def client(url: str, body: bytes, count: int) -> tuple[list[float], list[str]]:
    """Sends requests on one connection. Gives the milliseconds, and what answered each."""
    times, outcomes = [], []
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:
        for _ in range(count):
            began = time.perf_counter()
            connection.request("POST", "/v1/assess?latest=true", body, CSV)
            [answer] = json.load(connection.getresponse()).get("assessments", [{}])
            outcomes.append(answer["version"] if answer.get("omega") else "error")
            times.append(1000 * (time.perf_counter() - began))
    return times, outcomes


def published_again(store: Path) -> str:
    registry = Registry(Store(store))
    manifest, files = registry.load(BUILT_IN, registry.changes(BUILT_IN)[-1].version)
    given = {"version", "created", "files", "checksum", "format_version"}
    return publish(store, manifest.model_dump(exclude=given), files)


def over_http(store: Path, body: bytes) -> tuple[list[float], list[float], list[list[object]]]:
    """The milliseconds of one client and of many, and the many's record by fifths."""
    with service_process(store) as (process, url), ThreadPoolExecutor(CLIENTS) as pool:
        client(url, body, ROUNDS)
        alone, _ = client(url, body, ROUNDS)
        together, record, new = [], [], ""
        for fifth in range(5):
            share = REQUESTS // 5 // CLIENTS
            clients = [pool.submit(client, url, body, share) for _ in range(CLIENTS)]
            if fifth == 1:
                new = published_again(store)
            outcomes = Counter[str]()
            for times, answered in (one.result() for one in clients):
                together += times
                outcomes.update(answered)
            memory = psutil.Process(process.pid).memory_info().rss / 2**20
            record.append([f"{len(together):,}", outcomes[new], outcomes["error"], f"{memory:.1f}"])
    return alone, together, record


def latency(store: Path, plan: ScenarioPlan) -> None:
    states = fresh_day(plan, 0, off_schedule=False)[plan.features][35:43]
    body, earlier = write_csv(states), store.with_name(RELEASE)
    with release_environment() as environment:
        default_night(earlier, environment=environment)
        turns = [
            [in_process(store, body, dict(os.environ)), in_process(earlier, body, environment)]
            for _ in range(TURNS)
        ]
    ours, theirs = np.concatenate(turns, axis=-1)
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(store, f"{scratch}/store", ignore=shutil.ignore_patterns("datasets"))
        alone, together, record = over_http(Path(copy), body)

    def row(name: str, times: object) -> list[str]:
        median, worst = np.percentile(times, [50, 99])
        return [name, f"{median:.1f}", f"{worst:.1f}"]

    names = "an assessment, from a DataFrame", "an assessment, from CSV"
    print("### Latency\n")
    show(
        ["", "median ms", "99th percentile ms"],
        [
            *map(row, names, ours),
            row("over HTTP, 1 client", alone),
            row(f"over HTTP, {CLIENTS} clients with no pause", together),
        ],
        f"Each assessment is of one state with its {len(states) - 1} earlier rows, on one thread.",
    )
    show_against_release(
        "Latency",
        ["", "median ms", f"release {RELEASE}, median ms", "ratio"],
        [
            [name, f"{new:.1f}", f"{old:.1f}", f"{new / old:.1f}"]
            for name, new, old in zip(names, np.median(ours, 1), np.median(theirs, 1), strict=True)
        ],
        "The two releases are measured in turn, each with its own default version. The earlier "
        "one gives one horizon, and neither a state estimate nor a TTC.",
    )
    print("### Across a version switch\n")
    show(
        ["requests so far", "answered by the new version", "errors", "resident MiB"],
        record,
        f"{CLIENTS} clients send requests throughout. A new version is promoted during the second "
        "row, and then stays in memory beside the old one.",
    )
