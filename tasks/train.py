"""Stage 4: train every sub-model, side by side, each in a Prefect task of its own."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed

from ..common.errors import GridmarginError
from ..common.markdown import table
from ..infra.cluster import explaining_ray, node_resources
from ..infra.ray_train import RUNS_FOLDER, TrainerSlots, run_training
from ..infra.runs.progress import Progress
from ..infra.runs.report import report_markdown, warnings_section
from ..infra.runs.run import Run
from ..infra.store.objects import StoreError
from ..models.job import CHECKPOINT, PROGRESS, RESULT, Trained, TrainingJob


def train_submodels(run: Run, jobs: Mapping[str, TrainingJob]) -> dict[str, Trained]:
    nodes = node_resources()
    at_once = max(1, *(job.placement.at_once(nodes) for job in jobs.values()))
    slots = TrainerSlots(threading.Semaphore(at_once))
    turns = {job.prefix: Turn() for job in jobs.values()}
    with ThreadPoolExecutor(1) as pool:
        try:
            if len(crowd := _crowded(jobs)) in range(2, at_once + 1):
                shared = pool.submit(_train_together, crowd, slots)
                turns |= {job.prefix: Turn(shared_run=shared) for job in crowd}
            futures = {
                name: train_submodel.submit(run, name, job, slots, turns[job.prefix])
                for name, job in jobs.items()
            }
            for future in as_completed(list(futures.values())):
                with explaining_ray("the training"):
                    future.result()
        finally:
            slots.cancelled.set()
    return {name: future.result() for name, future in futures.items()}


class Turn:
    """Of the sub-models with the same flowgates: the first trains, and the others reuse that."""

    def __init__(self, shared_run: Future[None] | None = None) -> None:
        self.lock, self.shared_run = threading.Lock(), shared_run


def _crowded(jobs: Mapping[str, TrainingJob]) -> list[TrainingJob]:
    """Those that share cores. One Ray Train run serves them all, as each takes long to start."""
    distinct = {job.prefix: job for job in jobs.values() if job.placement.cpus < 1}
    crowd = [job for job in distinct.values() if not job.read_record(RESULT)]
    for job in crowd:
        job.write(PROGRESS, b"")  # an earlier run's may be there
    return crowd


def _train_together(jobs: list[TrainingJob], slots: TrainerSlots) -> None:
    first, each = jobs[0], [job.train for job in jobs]
    placement = replace(first.placement, workers=len(jobs))
    run_training(each, placement, first.dataset.store, first.prefix, slots.raise_if_cancelled)


def report_training(run: Run, trained: Mapping[str, Trained], warnings: list[str]) -> list[str]:
    """Shows where each sub-model was trained. Gives `warnings`, and those about unused GPUs."""
    trainings = {name: submodel.training for name, submodel in trained.items()}
    warnings = warnings + [
        f"Sub-model {name} had a GPU, but was trained on the CPU: PyTorch on its node has no CUDA."
        for name, training in trainings.items()
        if training["gpus_per_worker"] and training["device"] == "cpu" and not training["reused"]
    ]
    columns = ["device", "workers", "seconds", "reused"]
    rows = [[name, *(training[c] for c in columns)] for name, training in trainings.items()]
    headline = f"Warning: {warnings[0]}" if warnings else f"Trained {', '.join(trained)}"
    sections = table(["sub-model", *columns], rows), warnings_section(warnings)
    report_markdown(run, "training", headline, *sections)
    return warnings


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
    run: Run, name: str, job: TrainingJob, slots: TrainerSlots, turn: Turn
) -> Trained:
    progress = Progress(f"train {name}", run.study)
    with turn.lock:
        shared, turn.shared_run = turn.shared_run, None  # a second try has a run of its own
        reused, start_seconds = not shared and bool(job.read_record(RESULT)), 0.0
        if not reused:
            progress.update(0, "waiting for a worker")
            with slots.free:
                start_seconds = _train(name, job, slots, progress, shared)
    trained = job.result(name, start_seconds, reused)
    progress.finish("reused from an earlier run" if reused else f"trained on {job.placement}")
    return trained


def _train(
    name: str,
    job: TrainingJob,
    slots: TrainerSlots,
    progress: Progress,
    shared: Future[None] | None,
) -> float:
    began, start_seconds = time.monotonic(), 0.0

    def follow() -> None:
        nonlocal start_seconds
        slots.raise_if_cancelled()
        if state := job.read_record(PROGRESS):
            start_seconds = start_seconds or time.monotonic() - began
            progress.update(state["share"], state["detail"])

    slots.raise_if_cancelled()
    if shared:
        while not wait([shared], timeout=1).done:
            follow()
        shared.result()
    else:
        job.write(PROGRESS, b"")  # an earlier run's may be there
        run_training(job.train, job.placement, job.dataset.store, job.prefix, follow)
    if error := job.read_record(PROGRESS).get("error"):
        raise GridmarginError(f"Sub-model {name} could not be trained: {error}")
    follow()
    with suppress(StoreError):  # a run needs no right to delete, and pruning takes these too
        for leftover in (CHECKPOINT, PROGRESS, RUNS_FOLDER):
            job.remove(leftover)
    return start_seconds
