"""Runs the comparison on the connected Ray."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import ray

from ...common.model_kinds import PAPER_KINDS
from ...infra.store.dataset import FEWEST_DAYS
from ...infra.store.objects import Store
from ...study.inputs import DayInputs
from .data import Trial, first_days, prepare_trial
from .entries import ILLUSTRATED, Entry, Outcome, Sizes, list_entries, run_entry

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Effort:
    samples: int  # split 80/10/10, as in a retrain
    test_samples: int  # further days are simulated to reach this
    strong_wind_samples: int
    states: int  # of which the simulator's truth is drawn
    draws: int
    most_steps: int | None = None  # None: the models' own
    sizes: Sizes = field(default_factory=dict)


# With these, either encoder trains for about the same CPU time.
FULL_SIZES: Sizes = {"dense": {"preset": "large"}, "lstm": {"max_steps": 5000}}
FULL = Effort(120_000, 15_000, 15_119, states=400, draws=1000, sizes=FULL_SIZES)
QUICK = Effort(4000, 1000, 2400, states=20, draws=200, most_steps=300)


@dataclass(frozen=True)
class Comparison:
    document: dict[str, Any]  # the JSON of `compare --json`
    heat_maps: dict[str, bytes]


def compare_models(
    inputs: DayInputs, store: Store, effort: Effort, seed: int, say: Callable[[str], None]
) -> Comparison:
    began, study, warnings = time.monotonic(), inputs.study, list(inputs.warnings)
    prepare = partial(prepare_trial, inputs, store, draws=effort.draws, seed=seed, say=say)
    trial = prepare(
        samples=effort.samples,
        test_samples=effort.test_samples,
        states=effort.states,
        strong_wind=False,
    )
    entries = list_entries(study.model, trial.split, effort.most_steps, effort.sizes)
    if not find_spec("zuko"):
        warnings.append("zuko-nsf is left out, as zuko is not installed: install gridmargin[zuko]")
        entries = [entry for entry in entries if entry.name != "zuko-nsf"]
    plain = list_entries(study.model, trial.split, effort.most_steps, defaults={})
    retrain_days = -(-study.scenarios.samples // trial.dataset.intervals)
    if retrain_days >= FEWEST_DAYS and study.scenarios.samples < effort.samples:
        fewer = first_days(trial.split, retrain_days)._replace(test=trial.split.test)
        entries.insert(1, replace(plain[0], name="default-retrain", split=fewer))
    gammas = [study.flowgates[flowgate].gamma for flowgate in trial.dataset.flowgates]
    normal = _run_entries(entries, trial, gammas, seed, say)

    strong = Outcome()
    if study.uncertainty.wind:
        windy = prepare(
            samples=effort.strong_wind_samples, test_samples=0, states=0, strong_wind=True
        )
        again = [replace(entry, split=windy.split) for entry in plain if entry.name in ILLUSTRATED]
        strong = _run_entries(again, windy, gammas, seed, say)
    else:
        warnings.append("the study has no wind, so there is no trial in strong wind")

    document = {
        "format_version": FORMAT_VERSION,
        "study": study.name,
        "date": inputs.day.isoformat(),
        "seed": seed,
        "flowgates": trial.dataset.flowgates,
        "gammas": gammas,
        "samples": trial.dataset.samples,
        "truth": {"states": effort.states, "draws": effort.draws},
        "models": normal.scores,
        "strong_wind_models": strong.scores,
        "conditions": {"normal": normal.conditions, "strong": strong.conditions},
        "warnings": warnings + normal.warnings + strong.warnings,
        "seconds": time.monotonic() - began,
    }
    return Comparison(document, normal.heat_maps)


def _run_entries(
    entries: list[Entry], trial: Trial, gammas: list[float], seed: int, say: Callable[[str], None]
) -> Outcome:
    say(f"Training and scoring {', '.join(entry.name for entry in entries)}")
    run, shared = ray.remote(num_cpus=1)(run_entry), ray.put(trial)
    # The paper's kinds take longest. Started last, one of them would leave the other cores idle.
    queue = sorted(entries, key=lambda entry: entry.settings.kind not in PAPER_KINDS)
    running = {entry.name: run.remote(entry, shared, gammas, seed) for entry in queue}
    names = {result: name for name, result in running.items()}
    pending = list(names)
    while pending:
        (ready,), pending = ray.wait(pending)
        say(f"  {names[ready]} is done ({len(names) - len(pending)} of {len(names)})")
    joined = Outcome()
    for outcome in ray.get([running[entry.name] for entry in entries]):
        joined.scores |= outcome.scores
        joined.conditions |= outcome.conditions
        joined.heat_maps |= outcome.heat_maps
        joined.warnings += outcome.warnings
    return joined
