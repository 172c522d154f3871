"""The models that `compare` trains, and their training and scoring, each as one Ray task."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import ray
import torch

from ...common.built_in import COPULA_KINDS, PAPER_KINDS, ModelKind
from ...common.days import INTACT_KINDS, Days
from ...common.errors import TrainingError
from ...common.margins import threshold_of
from ...common.model_settings import ModelSettings
from ...infra.store.dataset import FEWEST_DAYS, Split
from ...infra.store.objects import Store
from ...models.forecaster import Forecaster
from ...models.training import fit, with_copula
from ...study.inputs import DayInputs
from ..plots import density_heat_maps
from ..promotion import scored_days
from ..scores import omega_against_truth, score_samples, summarise_samples
from . import paper
from .data import ComparisonData, first_days, prepare_trial

FORMAT_VERSION = 1
# The copulas' parameters: the paper's three, and None for a fitted one.
THETAS = (0.5, 1.0, 1.5, None)
TABLE_SCENARIOS = 1000  # The number of draws from a forecast for the paper's Table II.
ILLUSTRATED = ("default", "paper")  # These models get the paper's Fig. 6 and Table II.

Sizes = Mapping[str, Mapping[str, Any]]  # keys of `model:`, by encoder


@dataclass(frozen=True)
class Contestant:
    """One model to train, and the days to train and score it on."""

    name: str
    settings: ModelSettings
    split: Split


@dataclass
class ContestantResults:
    """By model name. One entry can give several models, as copulas share their marginals."""

    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    conditions: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    heat_maps: dict[str, bytes] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def list_entries(
    chosen: ModelSettings, split: Split, most_steps: int | None, defaults: Sizes
) -> list[Contestant]:
    """Returns the models to compare.

    The sizes that the study states apply to every model with the study's encoder. `defaults` fills
    in the others.
    """

    def entry(name: str, kind: ModelKind, encoder: str) -> Contestant:
        stated = chosen.model_dump(exclude_unset=True) if chosen.encoder == encoder else {}
        fixed = {"kind": kind, "encoder": encoder, "theta": None}
        settings = ModelSettings.model_validate({**defaults.get(encoder, {}), **stated, **fixed})
        if most_steps:
            settings = settings.model_copy(update={"max_steps": most_steps})
        return Contestant(name, settings, split)

    return [
        entry("default", "default", "dense"),
        entry("gaussian-mixture", "gaussian-mixture", "dense"),
        entry("zuko-nsf", "zuko-nsf", "dense"),
        entry("paper-dense", "paper", "dense"),
        entry("paper", "paper", "lstm"),
        entry("independent", "independent", "lstm"),
        entry("dan-nfn", "dan-nfn", "lstm"),
        entry("kde", "kde", "dense"),
        entry("persistence", "persistence", "dense"),
    ]


def run_entry(
    entry: Contestant, trial: ComparisonData, gammas: list[float], seed: int
) -> ContestantResults:
    """Trains and scores one model. The univariate `dan-nfn` also gives all the copula models."""
    torch.set_num_threads(1)
    train, validation, test = map(trial.dataset.load, entry.split)
    leads = trial.dataset.leads
    began = time.process_time()
    try:
        forecaster = fit(entry.settings, train.at(*leads), validation.at(*leads), seed=seed)
    except TrainingError as error:
        return ContestantResults(warnings=[f"{entry.name} is left out: {error}"])
    if not scored_days(forecaster, test).samples:
        return ContestantResults(
            warnings=[f"{entry.name} is left out: every test day has an outage"]
        )
    if not entry.settings.is_anchored:
        train = train.of_kind(*INTACT_KINDS)
    training = {
        "train_samples": train.samples,
        "train_cpu_seconds": time.process_time() - began,
        "epochs": len(forecaster.history),
    }

    models = {entry.name: forecaster}
    if entry.settings.kind == "dan-nfn":
        for kind in COPULA_KINDS:
            for theta in THETAS:
                name = f"{kind}-{theta:g}" if theta else f"{kind}-fitted"
                models[name] = with_copula(forecaster, kind, theta, train)
    outcome = ContestantResults()
    for name, model in models.items():
        outcome.scores[name] = _score(model, test, gammas) | training
        outcome.scores[name]["settings"] = model.settings.model_dump()
        if len(trial.scored):
            states = trial.planned.take(trial.scored, model.lags)
            forecast = model.forecast_samples(states)
            outcome.scores[name] |= omega_against_truth(forecast, trial.scored_truth)
    if entry.name in ILLUSTRATED:
        outcome.conditions[entry.name] = _conditions(forecaster, trial, gammas)
        outcome.heat_maps[entry.name] = density_heat_maps(forecaster, trial.planned)
    return outcome


def _score(model: Forecaster, test: Days, gammas: list[float]) -> dict[str, Any]:
    """Scores a model. One that reads raw measurements is not scored on days with outages."""
    each = score_samples(model, scored_days(model, test), gammas)
    scores = summarise_samples(each) | {
        "scored_on_outages": not model.lags,
        "reliability_standard_error_pct": paper.reliability_standard_error(each),
    }
    if (intact := np.isin(each["kind"], INTACT_KINDS)).any():
        part = summarise_samples({name: values[intact] for name, values in each.items()})
        scores["without_outages"] = part
    return scores


def _conditions(
    forecaster: Forecaster, trial: ComparisonData, gammas: list[float]
) -> list[dict[str, Any]]:
    """Returns the rows of the paper's Table II, with the simulator's true Ω added."""
    thresholds = threshold_of(gammas)
    states = trial.planned.take(trial.borderline, forecaster.lags)
    forecast = forecaster.forecast_samples(states)
    sampled = (forecast.sample(TABLE_SCENARIOS) >= thresholds).all(-1).mean(0)
    true = (trial.borderline_truth >= thresholds).all(-1).mean(1)
    omega = forecast.omega(thresholds)
    return [
        {
            "observed": states.targets[state].tolist(),
            "secure_scenarios_pct": float(100 * sampled[state]),
            "omega_pct": float(100 * omega[state]),
            "truth_pct": float(100 * true[state]),
        }
        for state in range(len(omega))
    ]


@dataclass(frozen=True)
class Effort:
    """How much data and training a comparison uses."""

    samples: int  # split 80/10/10, as in a retrain
    test_samples: int  # further days are simulated to reach this
    strong_wind_samples: int
    states: int  # for which the simulator draws the true distribution
    draws: int
    most_steps: int | None = None  # None: each model's default
    sizes: Sizes = field(default_factory=dict)
    as_published: bool = False  # the paper's days, split, models and stopping rule


# With these, either encoder trains for about the same CPU time.
FULL_SIZES: Sizes = {"dense": {"preset": "large"}, "lstm": {"max_steps": 5000}}
FULL = Effort(120_000, 15_000, 15_119, states=400, draws=1000, sizes=FULL_SIZES)
QUICK = Effort(4000, 1000, 2400, states=20, draws=200, most_steps=300)
PAPER = Effort(
    paper.SAMPLES,
    0,
    paper.SAMPLES,
    states=0,
    draws=1000,
    sizes={"lstm": paper.TRAINING},
    as_published=True,
)


@dataclass(frozen=True)
class Comparison:
    document: dict[str, Any]  # the JSON of `compare --json`
    heat_maps: dict[str, bytes]


def compare_models(
    inputs: DayInputs, store: Store, effort: Effort, seed: int, say: Callable[[str], None]
) -> Comparison:
    """Simulates the data and compares all models on it, and then a few in strong wind."""
    began, study, warnings = time.monotonic(), inputs.study, list(inputs.warnings)
    prepare = partial(
        prepare_trial,
        inputs,
        store,
        draws=effort.draws,
        seed=seed,
        as_published=effort.as_published,
        say=say,
    )
    trial = prepare(
        samples=effort.samples,
        test_samples=effort.test_samples,
        states=effort.states,
        strong_wind=False,
    )
    entries = list_entries(study.model, trial.split, effort.most_steps, effort.sizes)
    plain = list_entries(study.model, trial.split, effort.most_steps, defaults={})
    retrain_days = -(-study.scenarios.samples // trial.dataset.intervals)
    if effort.as_published:
        entries = plain = [entry for entry in entries if entry.name in paper.ENTRIES]
    elif retrain_days >= FEWEST_DAYS and study.scenarios.samples < effort.samples:
        fewer = first_days(trial.split, retrain_days)._replace(test=trial.split.test)
        entries.insert(1, replace(plain[0], name="default-retrain", split=fewer))
    if not (effort.as_published or find_spec("zuko")):
        warnings.append("zuko-nsf is left out, as zuko is not installed: install gridmargin[zuko]")
        entries = [entry for entry in entries if entry.name != "zuko-nsf"]
    gammas = [study.flowgates[flowgate].gamma for flowgate in trial.dataset.flowgates]
    normal = _run_entries(entries, trial, gammas, seed, say)

    strong = ContestantResults()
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
    if effort.as_published:
        document["paper"] = paper.published_figures(normal.scores)
    return Comparison(document, normal.heat_maps)


def _run_entries(
    entries: list[Contestant],
    trial: ComparisonData,
    gammas: list[float],
    seed: int,
    say: Callable[[str], None],
) -> ContestantResults:
    say(f"Training and scoring {', '.join(entry.name for entry in entries)}")
    run, shared = ray.remote(num_cpus=1)(run_entry), ray.put(trial)
    # The paper's kinds take longest, so they start first, to keep all cores busy.
    queue = sorted(entries, key=lambda entry: entry.settings.kind not in PAPER_KINDS)
    running = {entry.name: run.remote(entry, shared, gammas, seed) for entry in queue}
    names = {result: name for name, result in running.items()}
    pending = list(names)
    while pending:
        (ready,), pending = ray.wait(pending)
        say(f"  {names[ready]} is done ({len(names) - len(pending)} of {len(names)})")
    joined = ContestantResults()
    for outcome in ray.get([running[entry.name] for entry in entries]):
        joined.scores |= outcome.scores
        joined.conditions |= outcome.conditions
        joined.heat_maps |= outcome.heat_maps
        joined.warnings += outcome.warnings
    return joined
