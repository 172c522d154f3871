"""Runs a training function with Ray Train, from a Ray task that the flow can watch and cancel."""

import os
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from .placement import Placement, Worker
from .store.objects import Store

RUNS_FOLDER = "ray-train"
WORKER_FAILURES = 5
MINUTES_WITHOUT_WORKERS = 30  # Ray Train tries once a minute, and by default for ever
ABORT_SECONDS = 20
# Each of these starts a process of 200 MB. No Ray Data is used here. The cleaner needs Ray's
# dashboard, and without one it stays on the cluster for good.
UNWANTED_CALLBACKS = ("DatasetsCallback", "PlacementGroupCleanerCallback")


def run_training(
    train: Callable[[Worker], None],
    placement: Placement,
    store: Store,
    folder: str,
    each_second: Callable[[], None],
) -> None:
    """Returns when training has ended. If `each_second` raises, the workers are given back."""
    # The controller runs beside this task. On the flow's own node it outlives any other's loss.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    running = (
        ray.remote(_fit)
        .options(num_cpus=0, max_retries=0, scheduling_strategy=here)
        .remote(train, placement, store, folder)
    )
    try:
        while not ray.wait([running], timeout=1)[0]:
            each_second()
    except BaseException:
        ray.cancel(running, recursive=False)  # arrives as Ctrl-C, on which Ray Train aborts
        if not ray.wait([running], timeout=ABORT_SECONDS)[0]:
            ray.cancel(running, force=True)
        raise
    ray.get(running)


def _fit(train: Callable[[Worker], None], placement: Placement, store: Store, folder: str) -> None:
    os.environ.setdefault("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "1")
    from pyarrow.fs import FSSpecHandler, PyFileSystem
    from ray.train import RunConfig, ScalingConfig
    from ray.train.v2.api.config import FailureConfig
    from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

    class Trainer(DataParallelTrainer):
        def _create_default_callbacks(self) -> list[Any]:
            callbacks = super()._create_default_callbacks()
            return [c for c in callbacks if type(c).__name__ not in UNWANTED_CALLBACKS]

    resources = {"CPU": placement.cpus} | ({"GPU": placement.gpus} if placement.gpus else {})
    Trainer(
        _on_worker,
        train_loop_config={"train": train},
        backend_config=_process_group(placement),
        scaling_config=ScalingConfig(
            num_workers=placement.workers,
            use_gpu=placement.gpus > 0,
            resources_per_worker=resources,
        ),
        run_config=RunConfig(
            name=uuid.uuid4().hex,  # a name that is used twice resumes the old run in silence
            storage_path=store.path(f"{folder}/{RUNS_FOLDER}"),
            storage_filesystem=PyFileSystem(FSSpecHandler(store.fs)),
            failure_config=FailureConfig(
                max_failures=WORKER_FAILURES, controller_failure_limit=MINUTES_WITHOUT_WORKERS
            ),
        ),
    ).fit()


def _on_worker(config: dict[str, Callable[[Worker], None]]) -> None:
    import ray.train
    import ray.train.torch
    import torch

    context = ray.train.get_context()
    # Ray names the GPU that it gave, even to a PyTorch that was built for the CPU.
    device = ray.train.torch.get_device() if torch.cuda.is_available() else torch.device("cpu")
    data_parallel = partial(ray.train.torch.prepare_model, move_to_device=device)
    config["train"](
        Worker(
            context.get_world_rank(),
            context.get_world_size(),
            str(device),
            ray.get_runtime_context().get_assigned_resources().get("GPU", 0),
            data_parallel if context.get_world_size() > 1 else None,
        )
    )


def _process_group(placement: Placement) -> Any:
    """A lone worker needs none, which keeps PyTorch out of the controller."""
    if placement.workers == 1:
        return None
    from ray.train.torch import TorchConfig
    from torch.distributed import is_nccl_available

    return TorchConfig(backend="nccl" if placement.gpus and is_nccl_available() else "gloo")
