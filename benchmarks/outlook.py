"""The outlook: its calibration on simulated days, its score on a real week, and its cost.

Usage: python benchmarks/outlook.py [--quick]
"""

import json
import resource
import subprocess
import sys
import sysconfig
import tempfile
import time
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from nights import DAY, QUICK, Night, default_night, kept_folder, show

from gridmargin.common.columns import MARGIN
from gridmargin.evaluation.backtest.outlook import (
    HEADER,
    outlook_cells,
    record_outlook,
    score_outlooks,
)
from gridmargin.infra.store.objects import Store
from gridmargin.scenarios.outlook.days import (
    read_days,
    solve_all_days,
    summarise_outlook,
    thresholds,
)
from gridmargin.scenarios.outlook.report import plot_outlook
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import replay_day
from gridmargin.scenarios.simulation import dataset_of, simulate_days
from gridmargin.study.inputs import load_inputs
from support.public_data import lacking, rts_study

STUDY = "new-england-39"
WEEK = [date(2020, 7, day) for day in range(5, 6 if QUICK else 12)]
FRESH_DAYS, SETS = 200, 2 if QUICK else 10
FEWEST_CASES, TOLERANCE = 200, 0.05
OUTAGE = ["--open", "3-18", "--from", "08:00", "--to", "12:00"]
PICTURE = Path(__file__).parents[1] / "docs/images/outlook.png"


def command(store: Path, *words: object) -> tuple[dict, float]:
    """The JSON of `gridmargin outlook`, and its CPU seconds."""
    program = Path(sysconfig.get_path("scripts"), "gridmargin")
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    call = [program, "outlook", STUDY, "--date", DAY, "--store", store, "--json", *map(str, words)]
    answer = json.loads(subprocess.check_output(call))
    return answer, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def by_tenth(omega: np.ndarray, secure: np.ndarray) -> dict[int, tuple[int, float, float]]:
    """The cases, mean Ω and secure share of each tenth that has enough cases.

    `omega` is (intervals, sub-models), and `secure` is (days, intervals, sub-models).
    """
    tenths = np.minimum(np.floor(10 * omega), 9)
    return {
        tenth: (secure[:, inside].size, omega[inside].mean(), secure[:, inside].mean())
        for tenth in range(10)
        if secure[:, (inside := tenths == tenth)].size >= FEWEST_CASES
    }


def largest_gap(omega: np.ndarray, secure: np.ndarray) -> float:
    return max(abs(mean - share) for _, mean, share in by_tenth(omega, secure).values())


def calibration(answer: dict, store: Path, night: Night) -> None:
    inputs = load_inputs(STUDY, date.fromisoformat(DAY))
    plan, submodels = plan_scenarios(inputs), inputs.study.submodels
    columns = [MARGIN + name for name in plan.flowgates]

    def secure(margins: np.ndarray) -> np.ndarray:
        each = margins >= thresholds(inputs.study, plan)
        held = (np.isin(plan.flowgates, members) for members in submodels.values())
        return np.stack([each[..., mask].all(-1) for mask in held], axis=-1)

    replays = (replay_day(replace(plan, seed=1 + k), {}) for k in range(SETS * FRESH_DAYS))
    fresh = secure(np.array([replay.states[columns] for replay in replays]))
    omega = np.array([[each["omega"][name] for name in submodels] for each in answer["intervals"]])
    first, every = by_tenth(omega, fresh[:FRESH_DAYS]), by_tenth(omega, fresh)
    rows = [
        [
            f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}",
            f"{cases:,}",
            f"{mean:.1%}",
            f"{share:.1%}",
            f"{100 * (mean - share):+.1f}",
            f"{100 * (mean - every[tenth][2]):+.1f}",
        ]
        for tenth, (cases, mean, share) in first.items()
    ]
    sets = np.split(fresh, SETS)
    within = sum(largest_gap(omega, days) <= TOLERANCE for days in sets)
    alone = [largest_gap(omega[:, [k]], sets[0][..., [k]]) for k in range(len(submodels))]
    training = pd.read_parquet(Store(store).path(night.result["dataset"]), columns=columns)
    tilted = secure(training.to_numpy().reshape(-1, len(plan.times), len(columns))[:, :-1]).mean(0)
    print("### Fresh simulated days\n")
    show(
        ["Ω", "cases", "mean Ω", "secure share", "gap, points", f"on {len(fresh):,} days"],
        rows,
        f"The outlook of a default nightly run, which has {answer['days']} simulated days, is "
        f"compared with {FRESH_DAYS} new days from `gridmargin replay` with the seeds 1 to "
        f"{FRESH_DAYS}. A case is one sub-model in one interval of one day. The largest gap is "
        f"**{100 * largest_gap(omega, sets[0]):.1f} points**, and for any one sub-model it is "
        f"{100 * max(alone):.1f}. A day's errors last for hours, so the secure share of "
        f"{FRESH_DAYS} days itself has a standard error of up to "
        f"{100 * np.sqrt(0.25 / FRESH_DAYS):.1f} points. In {within} of {SETS} such sets of days, "
        f"the gap in every row is within {100 * TOLERANCE:.0f} points. If the outlook used the "
        "training days unchanged, with their deliberate departures from the plan, the largest "
        f"gap would be {100 * largest_gap(tilted, sets[0]):.0f} points.",
    )


def real_week(study: str) -> None:
    days = []
    for day in WEEK:
        inputs = load_inputs(study, day)
        plan = plan_scenarios(inputs, 1920 if QUICK else None)
        outlook = summarise_outlook(inputs.study, plan, solve_all_days(plan))
        states = replay_day(plan, inputs.history).states
        margins = {name: states[MARGIN + name].to_numpy() for name in plan.flowgates}
        days.append(record_outlook(outlook, np.arange(plan.intervals), margins))
    rows = []
    for name in days[0]:
        scores, each = (
            score_outlooks([d[name] for d in days]),
            [score_outlooks([d[name]]) for d in days],
        )
        better = sum(day["brier"] < day["brier_schedule"] for day in each)
        rows.append([name, *outlook_cells(scores), f"{scores['brier_to_schedule']:.2f}", better])
    print("### RTS-GMLC's week\n")
    show(
        ["sub-model", *HEADER, "Brier / schedule", "days better"],
        rows,
        f"Each day from {WEEK[0]} to {WEEK[-1]} has an outlook from {plan.days} simulated days, "
        "whose errors are learnt from the days before it. It is scored as `gridmargin backtest` "
        'scores it, on the day\'s actual wind, solar and load. "Schedule" calls an interval '
        "secure if its scheduled state is.",
    )


def added_to_the_night(store: Path, night: Night) -> float:
    """The CPU seconds of the outlook's days, from a sample of them, and of summing them up."""
    inputs, seconds = load_inputs(STUDY, date.fromisoformat(DAY)), np.zeros(2)
    plan = plan_scenarios(inputs, night.result["samples"])
    simulate_days(plan, [0], outlook=True)  # loads the compiled code
    for days in plan.in_batches(range(timed := min(plan.days, 90))):
        for outlook in (False, True):
            began = time.process_time()
            simulate_days(plan, days, outlook)
            seconds[int(outlook)] += time.process_time() - began
    began = time.process_time()
    days = read_days(plan, dataset_of(plan, Store(store), STUDY))
    plot_outlook(summarise_outlook(inputs.study, plan, days))
    return time.process_time() - began + (seconds[1] - seconds[0]) * plan.days / timed


def cost(store: Path, night: Night) -> None:
    with tempfile.TemporaryDirectory() as empty:
        samples = ["--samples", night.result["samples"]]
        timed = {
            "after the night": command(store)[1],
            "after the night, with an outage": command(store, *OUTAGE)[1],
            "with no night": command(Path(empty), *samples)[1],
            "with no night, and an outage": command(Path(empty), *samples, *OUTAGE)[1],
        }
    added = added_to_the_night(store, night)
    print("### Its cost\n")
    show(
        ["`gridmargin outlook`", "CPU seconds", "share of a night's"],
        [[name, f"{s:.0f}", f"{s / night.cpu_seconds:.2f}"] for name, s in timed.items()],
        "These times are for the built-in study, and include the command's start-up. The outage "
        f"is that of line {OUTAGE[1]}. The default night took "
        f"{night.cpu_seconds:.0f} CPU seconds, of "
        f"which the outlook's work is {added / night.cpu_seconds:.0%}.",
    )


if __name__ == "__main__":
    if advice := lacking("rts-gmlc"):
        print(f"Skipped: {advice}.", file=sys.stderr)
        sys.exit()
    with kept_folder() as folder, tempfile.TemporaryDirectory() as scratch:
        night = default_night(store := folder / "default")
        stored, _ = command(store, *([] if QUICK else [*OUTAGE, "--plot", PICTURE]))
        assert stored["version"] == night.result["version"], stored["warnings"]
        print("## Outlook\n")
        calibration(stored | stored.get("without_outage", {}), store, night)
        real_week(rts_study(scratch))
        cost(store, night)
