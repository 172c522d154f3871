"""Stage 4: train every sub-model, side by side, each in a Prefect task of its own."""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed

from ..common.errors import GridmarginError
from ..infra.cluster import explaining_ray, node_resources
from ..infra.ray_train import RUNS_FOLDER, run_training
from ..infra.runs.progress import Progress
from ..infra.runs.run import Run
from ..infra.store.objects import StoreError
from ..models.job import CHECKPOINT, PROGRESS, RESULT, Trained, TrainingJob


@dataclass(frozen=True)
class TrainerSlots:
    """Lets as many trainers start as the cluster holds, and cancels them all."""

    free: threading.Semaphore
    cancelled: threading.Event = field(default_factory=threading.Event)

    def raise_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise GridmarginError("Training was cancelled, since the run is ending.")


def train_submodels(run: Run, jobs: Mapping[str, TrainingJob]) -> dict[str, Trained]:
    nodes = node_resources()
    at_once = max(1, *(job.placement.at_once(nodes) for job in jobs.values()))
    slots = TrainerSlots(threading.Semaphore(at_once))
    twins = {job.prefix: threading.Lock() for job in jobs.values()}
    try:
        futures = {
            name: train_submodel.submit(run, name, job, slots, twins[job.prefix])
            for name, job in jobs.items()
        }
        for future in as_completed(list(futures.values())):
            with explaining_ray("the training"):
                future.result()
    finally:
        slots.cancelled.set()
    return {name: future.result() for name, future in futures.items()}


def _may_pass(_task: Any, _task_run: Any, state: Any) -> bool:
    """Ray's own failures may, such as its start during an outage of the store."""
    return not isinstance(state.result(raise_on_failure=False), GridmarginError)


@task(
    name="train",
    task_run_name="train {name}",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=3,
    retry_delay_seconds=[2, 10, 30],
    retry_condition_fn=_may_pass,
)
def train_submodel(
    run: Run, name: str, job: TrainingJob, slots: TrainerSlots, twin: Any
) -> Trained:
    """`twin` is held by any other sub-model of the same flowgates, whose result is then reused."""
    progress = Progress(f"train {name}", run.study)
    with twin:
        reused, start_seconds = bool(job.read_record(RESULT)), 0.0
        if not reused:
            progress.update(0, "waiting for a worker")
            with slots.free:
                start_seconds = _train(name, job, slots, progress)
    trained = job.result(name, start_seconds, reused)
    summary = "reused from an earlier run" if reused else f"trained on {job.placement}"
    if not reused and job.placement.gpus and trained.training["device"] == "cpu":
        summary += ", but on the CPU: PyTorch there has no CUDA"
    progress.finish(summary)
    return trained


def _train(name: str, job: TrainingJob, slots: TrainerSlots, progress: Progress) -> float:
    began, start_seconds = time.monotonic(), 0.0

    def follow() -> None:
        nonlocal start_seconds
        slots.raise_if_cancelled()
        if state := job.read_record(PROGRESS):
            start_seconds = start_seconds or time.monotonic() - began
            progress.update(state["share"], state["detail"])

    slots.raise_if_cancelled()
    with suppress(StoreError):
        job.remove(PROGRESS)
    run_training(job.train, job.placement, job.dataset.store, job.prefix, follow)
    if error := job.read_record(PROGRESS).get("error"):
        raise GridmarginError(f"Sub-model {name} could not be trained: {error}")
    follow()
    for leftover in (CHECKPOINT, PROGRESS, RUNS_FOLDER):
        with suppress(StoreError):
            job.remove(leftover)
    return start_seconds
