"""How many workers, CPUs and GPUs a sub-model's training gets on a given cluster."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..common.errors import InputError

LARGE = 2_000_000  # samples × flowgates, from which a sub-model is worth several workers
MOST_WORKERS = 4
SMALL_GPU_SHARE = 0.25

Nodes = Sequence[Mapping[str, float]]  # the resources of each, as Ray names them


@dataclass(frozen=True)
class Worker:
    """The rank and device of one training process."""

    rank: int = 0
    world_size: int = 1
    device: str = "cpu"
    gpus: float = 0
    data_parallel: Callable[[Any], Any] | None = None  # wraps a module, if there are other ranks


@dataclass(frozen=True)
class Placement:
    workers: int
    cpus: float  # for each worker
    gpus: float

    def __str__(self) -> str:
        gpus = f" and {self.gpus:g} GPU" if self.gpus else ""
        return f"{self.workers} × ({self.cpus:g} CPU{gpus})"

    def at_once(self, nodes: Nodes) -> int:
        """How many such trainers the cluster holds. A worker cannot span nodes."""
        return sum(self._workers_on(node) for node in nodes) // self.workers

    def shrunk_to(self, nodes: Nodes) -> "Placement":
        """The same with fewer workers, if these nodes hold only some of them. Else unchanged."""
        room = sum(self._workers_on(node) for node in nodes)
        return replace(self, workers=room) if 0 < room < self.workers else self

    def _workers_on(self, node: Mapping[str, float]) -> int:
        by_cpu = int(node.get("CPU", 0) / self.cpus)
        if not self.gpus:
            return by_cpu
        return min(by_cpu, int(node.get("GPU", 0)) * int(1 / self.gpus))


def place(
    nodes: Nodes,
    samples: int,
    submodels: Mapping[str, Sequence[str]],
    workers: int | None = None,
    gpus: float | None = None,
) -> dict[str, Placement]:
    """`workers` for each sub-model and `gpus` for each worker override the choice by size."""
    cpu_count, gpu_count = (int(sum(n.get(kind, 0) for n in nodes)) for kind in ("CPU", "GPU"))
    on_gpu = gpu_count > 0 if gpus is None else gpus > 0
    placements = {}
    for name, flowgates in submodels.items():
        large = samples * len(flowgates) >= LARGE
        share = gpus if gpus is not None else 0 if not on_gpu else 1 if large else SMALL_GPU_SHARE
        room = Placement(1, 1, 1).at_once(nodes) if on_gpu else cpu_count // len(submodels)
        count = workers or (max(1, min(MOST_WORKERS, room)) if large else 1)
        if on_gpu and count > 1 and gpus is None:
            share = 1  # NCCL cannot join two workers on one GPU
        # Three trainers finish sooner if they share two cores than if the third waits for one.
        crowded = not on_gpu and count == 1 and cpu_count < len(submodels) < 2 * cpu_count
        placement = placements[name] = Placement(count, 0.5 if crowded else 1, share)
        if not placement.at_once(nodes):
            raise InputError(
                f"Sub-model {name} needs {placement}, which does not fit a Ray cluster of "
                f"{cpu_count} CPU and {gpu_count} GPU. Ask for fewer workers or GPUs, or add nodes."
            )
    return placements
