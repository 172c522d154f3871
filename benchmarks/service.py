"""The service: a live post beside long ones, and a week of a feed with faults.

Usage: python benchmarks/service.py [--quick] [latency] [week]

The week needs PostgreSQL. It exits with an error if an answer is wrong or lost.
"""

import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import pandas as pd
import psutil
import torch
from nights import QUICK, show

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.evaluation.starting_factors import recalibration_entry
from gridmargin.scenarios.plan import ScenarioPlan
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import Event
from gridmargin.study.inputs import load_inputs
from support.postgresql import postgresql, programs
from support.serving import client_of, eventually, post, service_process
from support.simulated_days import branches_of, fresh_day
from support.versions import BUILT_IN, DAY, publish, small_version

DAYS = 2 if QUICK else 7
# The chance of each fault at each quarter of an hour.
KILL, CRASH, BACKFILL, DEAD_LINK = 0.008, 0.006, 0.02, 0.015
BREAKER = "status:3-18"


def latency(store: Path, plan: ScenarioPlan) -> None:
    day = fresh_day(plan, 0, off_schedule=False)[plan.features]
    times = pd.date_range(day.index[0], periods=10_000, freq="8s")
    rows = day.iloc[np.arange(10_000) * 8 // 900].set_axis(times)
    noise = np.random.default_rng(0).normal(1, 1e-3, rows.shape)
    large = write_csv((rows * noise).round({n: 3 if "vm" in n else 1 for n in rows}))
    live, ahead = write_csv(day[-1:]), write_csv(day[-9:-1])

    with service_process(store) as (_, url), client_of(url) as client, client_of(url) as other:

        def timed() -> float:
            time.sleep(0.2)
            began = time.perf_counter()
            post(client, live)
            return 1000 * (time.perf_counter() - began)

        eventually(lambda: client.get("/readyz").json().get("detail", "").find("compiled") < 0, 600)
        post(client, ahead)
        alone = [timed() for _ in range(25)]
        with ThreadPoolExecutor(1) as pool:
            other.timeout = httpx.Timeout(900)
            running, beside = pool.submit(post, other, large, "/v1/assess"), []
            while not running.done():
                beside.append(timed())
            assert len(running.result()) == len(rows)
        head = "POST /v1/assess HTTP/1.1\r\nHost: x\r\nContent-Type: text/csv\r\nContent-Length: "
        for _ in range(4):
            with socket.create_connection(("127.0.0.1", client.base_url.port)) as connection:
                connection.sendall(f"{head}{len(large)}\r\n\r\n".encode() + large)
                time.sleep(0.2)
        left = [timed() for _ in range(25)]
        alone += [timed() for _ in range(25)]

    def row(name: str, taken: list[float]) -> list[str]:
        figures = np.percentile(taken, [50, 95, 100])
        return [name, str(len(taken)), *(f"{each / np.median(alone):.1f}" for each in figures)]

    print("### Response time while large tables are assessed\n")
    show(
        ["", "posts", "median", "95th percentile", "slowest"],
        [
            row("alone", alone),
            row("while a post of 10,000 rows runs", beside),
            row("after four such posts whose clients have left", left),
        ],
        "Each post sends one state to `/v1/feed`, and is recorded in SQLite. The times are "
        "multiples of the median time with nothing else running, which was "
        f"{np.median(alone):.0f} ms.",
    )


class Replica:
    """A process of the service, which can be killed and started again."""

    def __init__(self, store: Path, database: str) -> None:
        self._store, self._database, self._stack = store, database, ExitStack()
        self.start()

    def start(self) -> None:
        serving = service_process(self._store, GRIDMARGIN_DATABASE_URL=self._database)
        self.process, url = self._stack.enter_context(serving)
        self.client = self._stack.enter_context(client_of(url))

    def kill(self) -> None:
        self.process.send_signal(signal.SIGKILL)
        self._stack.close()

    def await_database(self) -> None:
        eventually(lambda: self.client.get("/v1/history?to=2000-01-01").is_success)


def week(store: Path, plan: ScenarioPlan) -> None:
    if not programs():
        return
    trip, dice = Event(30, branches_of(plan, "3-18")), random.Random(0)
    counts, memory, given = Counter[str](), [], list[dict[str, Any]]()
    with postgresql() as server:
        steady, killed = replicas = [Replica(store, server.url) for _ in range(2)]
        dead_for = away_for = breaker = 0
        for number in range(DAYS):
            day = fresh_day(plan, number, trip, off_schedule=False).shift(number, freq="D")
            for row in range(len(day)):
                if not away_for and dice.random() < KILL:
                    killed.kill()
                    killed.start()
                    killed.await_database()
                    counts["kills"] += 1
                if not away_for and dice.random() < CRASH:
                    time.sleep(1.5)  # so that each replica has read what the other wrote
                    server.crash()
                    away_for, counts["crashes"] = dice.randint(2, 8), counts["crashes"] + 1
                if not dead_for and dice.random() < DEAD_LINK:
                    dead_for, counts["dead links"] = dice.randint(2, 8), counts["dead links"] + 1
                # Replicas cannot share values without the database, so the feed then keeps to one.
                client = (steady if away_for else dice.choice(replicas)).client
                if row > 16 and dice.random() < BACKFILL:
                    first = dice.randrange(row - 16)
                    given += post(client, day[plan.features][first : first + 8], "/v1/assess")
                    counts["backfills"] += 1
                # The breaker reports only its changes, and a dead link lets one meter through.
                columns = ["vm:16"] if dead_for else plan.features
                if day[BREAKER].iloc[row] != breaker:
                    columns, breaker = [*columns, BREAKER], day[BREAKER].iloc[row]
                [answer] = post(client, day[columns][row : row + 1])
                given.append(answer)
                counts["stale" if dead_for else "fresh"] += 1
                counts["stale trusted" if dead_for else "fresh trusted"] += answer["trusted"]
                reported = {"element": "3-18", "source": "reported"} in answer["outages"]
                counts["breaker wrong"] += answer["trusted"] and reported == bool(breaker)
                dead_for = max(dead_for - 1, 0)
                if away_for and not (away_for := away_for - 1):
                    server.start()
                    for replica in replicas:
                        replica.await_database()
            print(f"Day {number + 1} is done: {dict(counts)}", file=sys.stderr)
            memory.append(psutil.Process(steady.process.pid).memory_info().rss / 2**20)
        if away_for:
            server.start()
        for replica in replicas:
            replica.await_database()
        recorded = killed.client.get("/v1/history").json()["assessments"]
        for replica in replicas:
            replica.kill()
    lost = Counter(map(repr, given)) - Counter(map(repr, recorded))
    *earlier, last = (f"{each:.0f}" for each in memory)
    print("### A week of a feed with faults\n")
    show(
        ["", "count", "of"],
        [
            ["trusted answers from stale values", counts["stale trusted"], counts["stale"]],
            ["trusted answers from fresh values", counts["fresh trusted"], counts["fresh"]],
            ["trusted answers that lost the breaker's state", counts["breaker wrong"], len(given)],
            ["answers that the record lacks", lost.total(), len(given)],
        ],
        f"For {DAYS} simulated days, a state was sent every 15 minutes to two replicas that share "
        f"one PostgreSQL. In that time, one replica was killed with `kill -9` {counts['kills']} "
        f"times, the database crashed {counts['crashes']} times, there were {counts['backfills']} "
        f"backfills, and the link failed {counts['dead links']} times. After midnight and after a "
        "failed link, even fresh values are not trusted until there are enough earlier states "
        "again. The resident memory of the replica that was never killed was "
        f"{', '.join(earlier)} and {last} MiB at the end of each day.",
    )
    if counts["stale trusted"] or counts["breaker wrong"] or lost:
        sys.exit("The service gave a wrong answer, or lost one.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    plan = plan_scenarios(inputs := load_inputs(BUILT_IN, DAY), seed=1)
    print(
        "## The service\n\n"
        "This section uses a small model of the built-in study, which is the same for every "
        "day.\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        fields, files = small_version(BUILT_IN, DAY)
        fields = fields | {"recalibration": recalibration_entry(inputs.study)}
        for later in range(DAYS):
            publish(folder, fields | {"operating_day": DAY + timedelta(later)}, files)
        parts = latency, week
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(Path(folder), plan)
