"""The assessor: its latency, the service under load, the monitor's rates, and missing values.

Usage: python benchmarks/online.py [--quick]
"""

import http.client
import json
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import psutil
import torch
from tabulate import tabulate

from gridmargin.common.model_settings import ModelSettings
from gridmargin.grid.inputs import load_inputs
from gridmargin.grid.measurements.states import write_csv
from gridmargin.grid.scenarios.planning import plan_scenarios
from gridmargin.grid.scenarios.replay import replay_day
from gridmargin.infra.store.manifest import MONITOR_FILE
from gridmargin.online import Assessor
from gridmargin.online.format1.monitor import MOST_DAYS, fit_monitor
from gridmargin.online.format1.novelty import OWN_DAY, beyond

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import SHARED
from support.serving import CSV, service_process
from support.simulated_days import measure_days, simulate_days, tie_lines
from support.versions import BUILT_IN, DAY, publish, version_parts

QUICK = "--quick" in sys.argv
TRAINING_DAYS, STEPS, MONITOR_DAYS, RTS_DAYS = (
    (12, 100, 60, 20) if QUICK else (60, 600, MOST_DAYS, 100)
)
ORDINARY_DAYS, TRIPPED_DAYS, SCORED_DAYS = (40, 1, 2) if QUICK else (200, 10, 12)
ROUNDS, REQUESTS, CLIENTS = (100, 800, 16) if QUICK else (500, 10_000, 16)
UNSEEN = 10_000  # the first day that nothing is fitted on
RTS = SHARED / "studies" / "rts-gmlc.yaml"


def show(heading, method, header, rows):
    table = tabulate(rows, header, "github", disable_numparse=True)
    print(f"### {heading}\n\n{table}\n\n{method}\n", flush=True)


def in_process(assessor, states):
    """Milliseconds for each round, (rounds, 3). The contenders take turns."""
    version = assessor.catalog.newest(BUILT_IN)
    window = torch.tensor(states[version.features].to_numpy()[None, -version.lags :])
    interval, body = torch.tensor([42]), write_csv(states)

    def forward():
        with torch.inference_mode():
            for model in version.forecasters.values():
                model.network(window, interval)

    contenders = [forward, *(lambda t=t: assessor.assess(t, latest=True) for t in (states, body))]
    return np.array([[milliseconds(run) for run in contenders] for _ in range(ROUNDS)])


def milliseconds(run):
    began = time.perf_counter()
    run()
    return 1000 * (time.perf_counter() - began)


def client(url, body, count):
    """Sends requests on one connection. Gives the milliseconds, and what answered each."""
    times, outcomes = [], []
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:

        def post():
            connection.request("POST", "/v1/assess?latest=true", body, CSV)
            response = connection.getresponse()
            [answer] = json.load(response).get("assessments", [{}])
            outcomes.append(answer["version"] if answer.get("omega") else "error")

        times += [milliseconds(post) for _ in range(count)]
    return times, outcomes


def over_http(store, parts, body):
    """The milliseconds of one client and of many, and the many's record by fifths."""
    with service_process(store) as (process, url), ThreadPoolExecutor(CLIENTS) as pool:

        def crowd(count):
            return [pool.submit(client, url, body, count // CLIENTS) for _ in range(CLIENTS)]

        for warming in crowd(REQUESTS // 20):
            warming.result()
        alone, _ = client(url, body, ROUNDS)
        together, record = [], []
        for fifth in range(5):
            clients = crowd(REQUESTS // 5)
            if fifth == 1:
                new = publish(store, *parts)
            outcomes = Counter()
            for times, own in (one.result() for one in clients):
                together += times
                outcomes.update(own)
            memory = psutil.Process(process.pid).memory_info().rss / 2**20
            on_new = outcomes[new] if fifth else 0
            record.append([f"{len(together):,}", on_new, outcomes["error"], f"{memory:.1f}"])
    return alone, together, record


def report_speed(store, parts, states):
    assessor = Assessor(store)
    assessor.assess(states)
    forward, frame, text = in_process(assessor, states).T
    alone, together, record = over_http(store, parts, write_csv(states))
    runs = {
        "the bare networks' forward passes": forward,
        "an assessment, from a DataFrame": frame,
        "an assessment, from CSV": text,
        "over HTTP, 1 client": alone,
        f"over HTTP, {CLIENTS} clients with no pause": together,
    }
    show(
        "Latency",
        f"One state of the built-in study with its {len(states) - 1} rows of history, on one "
        "thread. An assessment screens the rows, runs the study's three sub-models, and gives "
        "their Ω and each flowgate's quantiles; the bare passes are of the same three networks.",
        ["", "median ms", "99th percentile ms", "median / forward passes"],
        [
            [
                name,
                *(
                    f"{x:.2f}"
                    for x in (*np.percentile(t, [50, 99]), np.median(t) / np.median(forward))
                ),
            ]
            for name, t in runs.items()
        ],
    )
    show(
        "Across a version switch",
        f"{CLIENTS} clients, after a warm-up. A new version is promoted in the second row, and "
        "then stays in memory beside the old one.",
        ["requests so far", "answered by the new version", "errors", "resident MiB"],
        record,
    )


def verdicts(monitor, states):
    """Whether each solved state of (days, intervals, F) is flagged, and whether Ω is withheld."""
    solved = np.isfinite(states).all(-1)
    scores = monitor.score(states[solved], solved.nonzero()[1])
    flagged = np.max(scores, axis=(0, 2)) > 1
    return np.array([flagged, flagged & beyond(OWN_DAY, monitor, states[solved], scores)])


def simulated_verdicts(monitor, plan, count, tripped=None):
    days = measure_days(plan, range(UNSEEN, UNSEEN + count), tripped)
    return verdicts(monitor, np.where(days.solved[..., None], days.measurements, np.nan)[:, :-1])


def real_verdicts(day):
    inputs = load_inputs(str(RTS), day)
    plan = plan_scenarios(inputs)
    monitor = fit_monitor(measure_days(plan, range(RTS_DAYS)))
    return verdicts(
        monitor, replay_day(plan, inputs.history).states[plan.features].to_numpy()[None]
    )


def report_monitor(monitor, plan):
    cases = {"built-in, ordinary": simulated_verdicts(monitor, plan, ORDINARY_DAYS)}
    for line in tie_lines(plan):
        cases[f"built-in, {line} tripped"] = simulated_verdicts(monitor, plan, TRIPPED_DAYS, line)
    real = "RTS-GMLC's data is absent, so its real days are left out."
    if RTS.exists():
        days = [date(2020, 7, day) for day in range(5, 6 if QUICK else 12)]
        cases[f"RTS-GMLC, real, {days[0]} to {days[-1]}"] = np.hstack([*map(real_verdicts, days)])
        real = f"Each RTS-GMLC day has its own monitor, fitted on {RTS_DAYS} simulated days."
    show(
        "States flagged as outside the training data",
        f"The built-in monitor is fitted on {MONITOR_DAYS} simulated days, and tried on others, "
        f"with meter noise. A tripped line is out all day. {real}",
        ["states", "count", "flagged", "Ω withheld"],
        [
            [name, f"{case.shape[1]:,}", *(f"{share:.2%}" for share in case.mean(1))]
            for name, case in cases.items()
        ],
    )


def report_missing(assessor, plan):
    days = simulate_days(plan, range(UNSEEN, UNSEEN + SCORED_DAYS))
    rng, features = np.random.default_rng(0), np.array(plan.features)
    losses = {
        "none": list,
        **{f"any {n}": lambda n=n: rng.choice(features, n, replace=False) for n in (1, 5, 10)},
        "both wind farms' MW": lambda: ["p:17", "p:21"],
        "every tie-line flow": lambda: [name for name in features if name.startswith("flow:")],
    }
    rows, whole = [], None
    for name, lost in losses.items():
        answers = [
            answer
            for day in days.measurements[:, :-1]
            for answer in assessor.assess(
                pd.DataFrame(day, plan.times[:-1], features).drop(columns=lost())
            )
        ]
        omega = np.array([answer.omega.get("all", np.nan) for answer in answers])
        bands = np.array(
            [[band(answer, flowgate) for flowgate in plan.flowgates] for answer in answers]
        )
        whole = omega if whole is None else whole
        given = np.isfinite(omega + whole)  # a state with no solution has no measurements
        truth, (low, median, high) = days.margins[:, 1:].reshape(-1, 3)[given], bands[given].T
        shift = 100 * np.abs(omega - whole)[given]
        covered = (np.clip(truth.T, low, high) == truth.T).mean()
        figures = [
            f"{shift.mean():.2f}",
            f"{shift.max():.1f}",
            f"{np.abs(median - truth.T).mean():.4f}",
        ]
        rows.append([name, f"{given.sum() / days.samples:.1%}", *figures, f"{covered:.1%}"])
    show(
        "What missing measurements cost",
        f"{SCORED_DAYS} unseen simulated days of the built-in study, which has {len(features)} "
        f"measurements; those lost are lost for a whole day. The model has the default size, and "
        f"is trained on {TRAINING_DAYS} days.",
        [
            "missing",
            "answered",
            "Ω moves, mean points",
            "at most",
            "error of the median margin",
            "90% band covers",
        ],
        rows,
    )


def band(answer, flowgate):
    margin = answer.margins.get(flowgate)
    return [margin.q05, margin.q50, margin.q95] if margin else [np.nan] * 3


def main():
    torch.set_num_threads(1)
    inputs = load_inputs(BUILT_IN, DAY)
    plan = plan_scenarios(inputs)
    train = simulate_days(plan, range(TRAINING_DAYS))
    validation = simulate_days(plan, range(TRAINING_DAYS, TRAINING_DAYS * 5 // 4))
    fields, files = version_parts(
        inputs.study, DAY, train, validation, ModelSettings(max_steps=STEPS)
    )
    monitor = fit_monitor(measure_days(plan, range(MONITOR_DAYS)))
    parts = fields, files | {MONITOR_FILE: monitor.to_bytes()}
    print("## Online use\n")
    with tempfile.TemporaryDirectory() as store:
        publish(store, *parts)
        report_speed(store, parts, replay_day(plan, inputs.history).states[38:43])
        report_monitor(monitor, plan)
        report_missing(Assessor(store), plan)


if __name__ == "__main__":
    main()
