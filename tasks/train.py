"""Stage 4: train every sub-model, side by side, each in a Prefect task of its own."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed

from ..common.errors import GridmarginError
from ..infra.cluster import explaining_ray, node_resources
from ..infra.placement import Placement
from .dataset import Dataset, digest
from .job import Job
from .progress import Progress
from .ray_train import RUNS_FOLDER, run_order
from .trainer import CHECKPOINT, PROGRESS, RESULT, WEIGHTS, Order


@dataclass(frozen=True)
class Trained:
    description: dict[str, Any]
    weights: bytes
    training: dict[str, Any]  # where and how long, and whether it was reused
    start_seconds: float  # from asking Ray Train for workers until they ran


@dataclass(frozen=True)
class Turns:
    """Lets as many trainers start as the cluster holds, and calls them all off."""

    places: threading.Semaphore
    called_off: threading.Event = field(default_factory=threading.Event)

    def require_going_on(self) -> None:
        if self.called_off.is_set():
            raise GridmarginError("Training was called off, since the run is ending.")


def train_submodels(
    job: Job, dataset: Dataset, placements: Mapping[str, Placement]
) -> dict[str, Trained]:
    nodes = node_resources()
    turns = Turns(threading.Semaphore(max(1, *(p.at_once(nodes) for p in placements.values()))))
    orders = {name: order_for(job, dataset, name, placements[name]) for name in placements}
    twins = {order.prefix: threading.Lock() for order in orders.values()}
    try:
        futures = {
            name: train_submodel.submit(job, name, order, turns, twins[order.prefix])
            for name, order in orders.items()
        }
        for future in as_completed(list(futures.values())):
            with explaining_ray("the training"):
                future.result()
    finally:
        turns.called_off.set()
    return {name: future.result() for name, future in futures.items()}


def order_for(job: Job, dataset: Dataset, name: str, placement: Placement) -> Order:
    gates, settings = job.study.submodels[name], job.study.model
    key = digest(dataset.prefix, gates, settings.model_dump_json(), job.seed, placement.workers)
    return Order(
        dataset, gates, settings, job.seed, placement, f"{job.folder('checkpoints')}/{key}"
    )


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
def train_submodel(job: Job, name: str, order: Order, turns: Turns, twin: Any) -> Trained:
    """`twin` is held by any other sub-model of the same flowgates, whose result is then reused."""
    progress = Progress(f"train {name}", job.study.name)
    with twin:
        result, start_seconds = order.read_record(RESULT), 0.0
        if reused := bool(result):
            summary = "reused from an earlier run"
        else:
            progress.update(0, "waiting for a worker")
            with turns.places:
                start_seconds = _train(name, order, turns, progress)
            result = order.read_record(RESULT)
            summary = f"trained on {order.placement}"
            if order.placement.gpus and result and result["training"]["device"] == "cpu":
                summary += ", but on the CPU: PyTorch there has no CUDA"
    weights = order.read(WEIGHTS)
    if not result or weights is None:
        raise GridmarginError(f"Sub-model {name} is incomplete: remove {order.prefix} and rerun.")
    progress.finish(summary)
    training = result["training"] | {"reused": reused}
    return Trained(result["description"], weights, training, start_seconds)


def _train(name: str, order: Order, turns: Turns, progress: Progress) -> float:
    began, start_seconds = time.monotonic(), 0.0

    def follow() -> None:
        nonlocal start_seconds
        turns.require_going_on()
        if state := order.read_record(PROGRESS):
            start_seconds = start_seconds or time.monotonic() - began
            progress.update(state["share"], state["detail"])

    turns.require_going_on()
    order.remove(PROGRESS)
    run_order(order, follow)
    if error := order.read_record(PROGRESS).get("error"):
        raise GridmarginError(f"Sub-model {name} could not be trained: {error}")
    follow()
    for leftover in (CHECKPOINT, PROGRESS, RUNS_FOLDER):
        order.remove(leftover)
    return start_seconds
