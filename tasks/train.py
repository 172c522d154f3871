"""Stage 4: train every sub-model, side by side, each in a Prefect task of its own."""

import time
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed

from ..common.errors import GridmarginError
from ..common.markdown import table
from ..infra.cluster import explaining_ray
from ..infra.runs.reporting import Progress
from ..infra.runs.run import Run, report_markdown, warnings_section
from ..models.job import Trained, TrainingJob
from ..models.training_runs import TrainingRuns


def train_submodels(
    run: Run, jobs: Mapping[str, TrainingJob], runs: TrainingRuns
) -> dict[str, Trained]:
    runs.start(jobs.values())
    futures = {name: train_submodel.submit(run, name, job, runs) for name, job in jobs.items()}
    import_module("..evaluation.scorecard", __package__)  # a slow import, done while waiting
    for future in as_completed(list(futures.values())):
        with explaining_ray("the training"):
            future.result()
    return {name: future.result() for name, future in futures.items()}


def report_training(run: Run, trained: Mapping[str, Trained], warnings: list[str]) -> list[str]:
    """Reports where each sub-model was trained. Returns `warnings` plus any about unused GPUs."""
    trainings = {name: submodel.training for name, submodel in trained.items()}
    warnings = warnings + [
        f"Sub-model {name} had a GPU, but was trained on the CPU: PyTorch on its node has no CUDA, "
        "or does not support the card. `python -m gridmargin.models.gpu_check` there says which."
        for name, training in trainings.items()
        if training["gpus_per_worker"] and training["device"] == "cpu" and not training["reused"]
    ]
    columns = ["device", "workers", "seconds", "reused"]
    rows = [[name, *(training[c] for c in columns)] for name, training in trainings.items()]
    headline = f"Warning: {warnings[0]}" if warnings else f"Trained {', '.join(trained)}"
    sections = table(["sub-model", *columns], rows), warnings_section(warnings)
    report_markdown(run, "training", headline, *sections)
    return warnings


def _is_transient(_task: Any, _task_run: Any, state: Any) -> bool:
    """Whether to retry a failed training. Errors that gridmargin raised itself are not retried.

    Any other may be temporary, as when Ray starts a worker while the store is unreachable.
    """
    return not isinstance(state.result(raise_on_failure=False), GridmarginError)


@task(
    name="train",
    task_run_name="train {name}",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=3,
    retry_delay_seconds=[2, 10, 30],
    retry_condition_fn=_is_transient,
)
def train_submodel(run: Run, name: str, job: TrainingJob, runs: TrainingRuns) -> Trained:
    progress, began, start_seconds = Progress(f"train {name}", run.study), time.monotonic(), 0.0

    def follow(share: float, detail: str) -> None:
        nonlocal start_seconds
        start_seconds = start_seconds or time.monotonic() - began
        progress.update(share, detail)

    progress.update(0, "waiting for a worker")
    trained = runs.finish(name, job, follow)
    reused = trained.training["reused"]
    used = replace(job.placement, workers=trained.training["workers"])  # fewer if a node was lost
    progress.finish("reused from an earlier run" if reused else f"trained on {used}")
    return replace(trained, start_seconds=start_seconds)
