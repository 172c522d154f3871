"""The models that are compared, and what is measured of each. Each entry is one Ray task."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from ...common.days import INTACT_KINDS
from ...common.margins import threshold_of
from ...common.model_kinds import COPULA_KINDS, Kind
from ...common.model_settings import ModelSettings
from ...infra.store.dataset import Split
from ...models.calibration import with_copula
from ...models.errors import TrainingError
from ...models.forecaster import Forecaster
from ...models.training import fit
from ..plots import density_heat_maps
from ..scores import omega_against_truth, score
from .data import Trial

THETAS = (0.5, 1.0, 1.5, None)
TABLE_SCENARIOS = 1000
ILLUSTRATED = ("default", "paper")  # these get Fig. 6 and Table II

Sizes = Mapping[str, Mapping[str, Any]]  # keys of `model:`, by encoder


@dataclass(frozen=True)
class Entry:
    name: str
    settings: ModelSettings
    split: Split


@dataclass
class Outcome:
    """By model name. One entry can give several models, as copulas share their marginals."""

    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    conditions: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    heat_maps: dict[str, bytes] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def list_entries(
    chosen: ModelSettings, split: Split, most_steps: int | None, defaults: Sizes
) -> list[Entry]:
    """The study's own sizes apply to every model on the encoder that it chose.

    The `defaults` fill in those that the study leaves open.
    """

    def entry(name: str, kind: Kind, encoder: str) -> Entry:
        own = chosen.model_dump(exclude_unset=True) if chosen.encoder == encoder else {}
        fixed = {"kind": kind, "encoder": encoder, "theta": None}
        settings = ModelSettings.model_validate({**defaults.get(encoder, {}), **own, **fixed})
        if most_steps:
            settings = settings.model_copy(update={"max_steps": most_steps})
        return Entry(name, settings, split)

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


def run_entry(entry: Entry, trial: Trial, gammas: list[float], seed: int) -> Outcome:
    torch.set_num_threads(1)
    train, validation, test = map(trial.dataset.load, entry.split)
    leads = trial.dataset.leads
    began = time.process_time()
    try:
        forecaster = fit(entry.settings, train.at(*leads), validation.at(*leads), seed=seed)
    except TrainingError as error:
        return Outcome(warnings=[f"{entry.name} is left out: {error}"])
    if not entry.settings.is_anchored:
        train = train.of_kind(*INTACT_KINDS)
    training = {"train_samples": train.samples, "train_cpu_seconds": time.process_time() - began}

    models = {entry.name: forecaster}
    if entry.settings.kind == "dan-nfn":
        for kind in COPULA_KINDS:
            for theta in THETAS:
                name = f"{kind}-{theta:g}" if theta else f"{kind}-fitted"
                models[name] = with_copula(forecaster, kind, theta, train)
    outcome = Outcome()
    for name, model in models.items():
        outcome.scores[name] = score(model, test, gammas) | training
        outcome.scores[name]["settings"] = model.settings.model_dump()
        if len(trial.scored):
            states = trial.planned.take(trial.scored, model.lags)
            forecast = model.forecast_samples(states)
            outcome.scores[name] |= omega_against_truth(forecast, trial.scored_truth)
    if entry.name in ILLUSTRATED:
        outcome.conditions[entry.name] = _conditions(forecaster, trial, gammas)
        outcome.heat_maps[entry.name] = density_heat_maps(forecaster, trial.planned)
    return outcome


def _conditions(forecaster: Forecaster, trial: Trial, gammas: list[float]) -> list[dict[str, Any]]:
    """Rows of Table II, with the simulator's truth added."""
    thresholds = threshold_of(gammas)
    states = trial.planned.take(trial.doubtful, forecaster.lags)
    forecast = forecaster.forecast_samples(states)
    sampled = (forecast.sample(TABLE_SCENARIOS) >= thresholds).all(-1).mean(0)
    true = (trial.doubtful_truth >= thresholds).all(-1).mean(1)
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
