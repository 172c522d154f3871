"""Searches the model sizes of the paper's Appendix D with Ray Tune, within a budget."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from ray import tune
from ray.tune.schedulers import ASHAScheduler

from ..common.built_in import PAPER_KINDS
from ..common.errors import InputError, TrainingError
from ..common.model_inputs import input_names
from ..common.model_settings import ModelSettings
from ..infra.store.dataset import Dataset
from ..models.networks.base import Shape
from ..models.networks.catalogue import build_network
from ..models.training import EpochReport, fit

# The paper's five lags are 5 to 25 minutes. Here they count 15-minute rows.
GRID = {
    "nfn_blocks": (2, 4, 8, 16),
    "jdan_blocks": (2, 4, 8, 16),
    "nfn_width": (16, 32, 64, 128),
    "jdan_width": (16, 32, 64, 128),
    "lags": (1, 2, 3, 4, 5),
}
# The worse half of the trials is stopped at this percentage of their epochs, and again at twice and
# four times it.
FIRST_RUNG_PERCENT = 20


@dataclass(frozen=True)
class Budget:
    trials: int
    minutes: float
    weights: int  # The most weights in one network. The grid's largest has 200 million.


def searched_keys(settings: ModelSettings) -> list[str]:
    """The axes of the grid that this kind of model has."""
    if settings.kind in ("kde", "persistence"):
        raise InputError(f"The model {settings.kind} has no sizes to search. Choose a --kind.")
    if settings.kind in PAPER_KINDS:
        return list(GRID)
    unused = {"jdan_blocks"} if settings.kind == "default" else {"jdan_blocks", "jdan_width"}
    return [
        key for key in GRID if key not in unused | ({"lags"} if settings.is_anchored else set())
    ]


def choose_candidates(
    settings: ModelSettings, shape: Shape, budget: Budget, seed: int
) -> list[dict[str, int]]:
    """Returns the study's sizes, followed by distinct points of the grid in random order."""
    keys = searched_keys(settings)
    points = list(product(*(GRID[key] for key in keys)))
    chosen = [{key: getattr(settings, key) for key in keys}]
    for index in np.random.default_rng(seed).permutation(len(points)):
        if len(chosen) == budget.trials:
            break
        sizes = dict(zip(keys, points[index], strict=True))
        with torch.device("meta"):
            network = build_network(settings.model_copy(update=sizes), shape)
        weights = sum(parameter.numel() for parameter in network.parameters())
        if sizes not in chosen and weights <= budget.weights:
            chosen.append(sizes)
    return chosen


def search_sizes(
    settings: ModelSettings, dataset: Dataset, budget: Budget, seed: int, say: Callable[[str], None]
) -> list[dict[str, Any]]:
    """Returns the trials that completed an epoch, best first. The test days are never read."""
    features = input_names(dataset.flowgates) if settings.is_anchored else dataset.features
    shape = Shape(len(features), len(dataset.flowgates), dataset.intervals, dataset.samples)
    candidates = choose_candidates(settings, shape, budget, seed)
    say(f"Trying {len(candidates)} sizes of {settings.kind}, for at most {budget.minutes:g} min")
    with tempfile.TemporaryDirectory(prefix="gridmargin-tune-") as folder:
        results = tune.Tuner(
            tune.with_parameters(_run_trial, settings=settings, dataset=dataset, seed=seed),
            param_space={"sizes": tune.grid_search(candidates)},
            tune_config=tune.TuneConfig(
                metric="log_likelihood",
                mode="max",
                scheduler=ASHAScheduler(
                    "percent", max_t=101, grace_period=FIRST_RUNG_PERCENT, reduction_factor=2
                ),
                time_budget_s=60 * budget.minutes,
                reuse_actors=True,  # A new process would have to import torch again.
            ),
            run_config=tune.RunConfig(storage_path=folder, verbose=0, callbacks=[_Progress(say)]),
        ).fit()
    trials = [
        {
            "sizes": result.config["sizes"],
            **{key: result.metrics[key] for key in ("log_likelihood", "epochs")},
            "finished": result.metrics["percent"] >= 100,
        }
        for result in (results[index] for index in range(len(results)))
        if result.config and result.metrics and "log_likelihood" in result.metrics
        if not result.error
    ]
    if not trials and results.errors:
        cause = str(results.errors[0]).strip().splitlines()[-1]
        raise TrainingError(f"Every trial failed. The first: {cause}")
    if not trials:
        raise InputError(f"No trial got through an epoch in {budget.minutes:g} min: add --minutes.")
    return sorted(trials, key=lambda trial: -trial["log_likelihood"])


def _run_trial(
    config: dict[str, Any], settings: ModelSettings, dataset: Dataset, seed: int
) -> None:
    torch.set_num_threads(1)
    metrics = {"log_likelihood": -math.inf}

    def report(epoch: EpochReport) -> None:
        metrics["log_likelihood"] = max(metrics["log_likelihood"], -epoch.validation_loss)
        metrics["epochs"] = epoch.epoch
        tune.report(metrics | {"percent": 100 * epoch.epoch / epoch.epochs})

    train, validation = (dataset.load(days).at(*dataset.leads) for days in dataset.split()[:2])
    fit(settings.model_copy(update=config["sizes"]), train, validation, seed=seed, on_epoch=report)
    # A trial that the model's stopping rule ended early is complete too.
    tune.report(metrics | {"percent": 100})


class _Progress(tune.Callback):
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say

    def on_trial_complete(self, iteration: int, trials: list, trial: Any, **info: Any) -> None:
        self._tell(trial, f"{trial.last_result.get('log_likelihood', math.nan):.3f}")

    def on_trial_error(self, iteration: int, trials: list, trial: Any, **info: Any) -> None:
        self._tell(trial, "failed")

    def _tell(self, trial: Any, outcome: str) -> None:
        sizes = ", ".join(f"{key} {value}" for key, value in trial.config["sizes"].items())
        self.say(f"  {sizes}: {outcome}")
