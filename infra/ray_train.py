"""Runs a training function with Ray Train, from a Ray task that the flow can watch and cancel."""

import os
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import psutil
import ray
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..common.garbage import collect_less_often, keep_freed_memory
from .cluster import node_resources
from .placement import Placement, Worker
from .store.objects import Store, StoreError

RUNS_FOLDER = "ray-train"
WORKER_FAILURES = 5
MINUTES_WITHOUT_WORKERS = 30  # Ray Train tries once a minute, and by default for ever
ABORT_SECONDS = 20

Train = Callable[[Worker], None]


class _NodeLostError(Exception):
    """The nodes that are left cannot hold all the workers of a data-parallel training."""


def run_training(
    train: Train | Sequence[Train],
    placement: Placement,
    store: Store,
    folder: str,
    each_second: Callable[[], None],
) -> None:
    """Returns when training has ended. If `each_second` raises, the workers are stopped.

    Given one function, all workers run it, data-parallel. Given several, each worker runs one.

    Ray Train replaces a lost worker, but waits until there is room for all of them. So if a lost
    node leaves too little room, data-parallel training is started again with fewer workers. It
    resumes from its checkpoint, which does not depend on their number.
    """
    if not callable(train):
        _run_once(train, placement, store, folder, each_second)
        return

    def watch(started: Placement) -> None:
        each_second()
        if started.workers > 1 and started.shrunk_to(node_resources()) != started:
            raise _NodeLostError

    while True:
        fitting = placement.shrunk_to(node_resources())
        with suppress(_NodeLostError):
            _run_once(train, fitting, store, folder, partial(watch, fitting))
            return


def _run_once(
    train: Train | Sequence[Train],
    placement: Placement,
    store: Store,
    folder: str,
    each_second: Callable[[], None],
) -> None:
    # Ray Train's controller runs beside this task. On the flow's node, it survives the loss of any
    # other node.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    name = uuid.uuid4().hex  # with a name used before, Ray Train would resume that run
    groups = f"{folder}/{RUNS_FOLDER}/{name}-groups"
    running = (
        ray.remote(_fit)
        .options(num_cpus=0, max_retries=0, scheduling_strategy=here)
        .remote(train, placement, store, f"{folder}/{RUNS_FOLDER}", name)
    )
    try:
        while not ray.wait([running], timeout=1)[0]:
            each_second()
    except BaseException as error:
        ray.cancel(running, recursive=False)  # arrives as Ctrl-C, on which Ray Train aborts
        if not ray.wait([running], timeout=ABORT_SECONDS)[0]:
            ray.cancel(running, force=True)
        if isinstance(error, _NodeLostError):
            _remove_placement_groups(store, groups)
        raise
    try:
        ray.get(running)
    except ray.exceptions.RayError:
        _remove_placement_groups(store, groups)
        raise


def _remove_placement_groups(store: Store, folder: str) -> None:
    """Frees the CPUs and GPUs that a killed controller had reserved, which a second try needs.

    Ray Train does that itself only on a cluster that has a dashboard.
    """
    with suppress(StoreError):
        for key in store.list(folder):
            group = ray.PlacementGroupID.from_hex(key.rpartition("/")[2])
            ray.util.remove_placement_group(PlacementGroup(group))


def _fit(
    train: Train | Sequence[Train], placement: Placement, store: Store, folder: str, name: str
) -> None:
    os.environ.setdefault("RAY_TRAIN_HEALTH_CHECK_INTERVAL_S", "1")
    from pyarrow.fs import FSSpecHandler, PyFileSystem
    from ray.train import FailureConfig, RunConfig, ScalingConfig
    from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

    resources = {"CPU": placement.cpus} | ({"GPU": placement.gpus} if placement.gpus else {})
    DataParallelTrainer(
        _on_worker,
        train_loop_config={"train": train, "store": store, "groups": f"{folder}/{name}-groups"},
        backend_config=_process_group(placement) if callable(train) else None,
        scaling_config=ScalingConfig(
            num_workers=placement.workers,
            use_gpu=placement.gpus > 0,
            resources_per_worker=resources,
        ),
        run_config=RunConfig(
            name=name,
            storage_path=store.path(folder),
            storage_filesystem=PyFileSystem(FSSpecHandler(store.fs)),
            failure_config=FailureConfig(  # type: ignore[call-arg]  # mypy sees Ray Train V1
                max_failures=WORKER_FAILURES, controller_failure_limit=MINUTES_WITHOUT_WORKERS
            ),
        ),
    ).fit()


def _on_worker(config: dict[str, Any]) -> None:
    collect_less_often()
    keep_freed_memory()
    import ray.train

    context, runtime = ray.train.get_context(), ray.get_runtime_context()
    if context.get_world_rank() == 0:
        config["store"].write(f"{config['groups']}/{runtime.get_placement_group_id()}", b"")
    if not callable(config["train"]):
        config["train"][context.get_world_rank()](Worker())
        return
    import ray.train.torch

    device = usable_device(ray.train.torch.get_device())
    gpus, data_parallel = runtime.get_assigned_resources().get("GPU", 0), None
    if context.get_world_size() > 1:
        data_parallel = partial(
            ray.train.torch.prepare_model,
            move_to_device=device,
            parallel_strategy_kwargs={"process_group": gradient_group(device.type, gpus)},
        )
    rank, size = context.get_world_rank(), context.get_world_size()
    config["train"](Worker(rank, size, str(device), gpus, data_parallel))


def usable_device(assigned: Any) -> Any:
    """The device that Ray assigned, or the CPU if PyTorch cannot compute on that device."""
    import torch

    from .devices import why_unusable

    return torch.device("cpu") if why_unusable(assigned) else assigned


def gradient_group(device_type: str, gpus: float) -> Any:
    """NCCL if every worker reports that it has NCCL and a whole GPU. Otherwise None, for Gloo."""
    import torch
    import torch.distributed as distributed

    able = torch.tensor(
        int(device_type == "cuda" and gpus >= 1 and distributed.is_nccl_available())
    )
    distributed.all_reduce(able, distributed.ReduceOp.MIN)
    return distributed.new_group(backend="nccl") if able else None


def _process_group(placement: Placement) -> Any:
    """Joins the workers over Gloo. A single worker needs no group, and so no PyTorch import."""
    if placement.workers == 1:
        return None
    from ray.train.torch import TorchConfig

    class GlooBackend(TorchConfig().backend_cls):  # type: ignore[misc]
        def on_start(self, worker_group: Any, backend_config: Any) -> None:
            worker_group.execute(bind_gloo_to_rays_interface)
            super().on_start(worker_group, backend_config)

    class GlooConfig(TorchConfig):
        backend_cls = GlooBackend

    return GlooConfig(backend="gloo")


def bind_gloo_to_rays_interface() -> None:
    """Has Gloo listen on the network interface that this Ray node uses, unless the user chose one.

    By default Gloo takes the address of the host's name. Debian and Ubuntu set that to 127.0.1.1,
    which no other host can reach.
    """
    node_address = ray.util.get_node_ip_address()
    for interface, addresses in psutil.net_if_addrs().items():
        if any(entry.address == node_address for entry in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
