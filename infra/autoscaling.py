"""Asking a cluster's autoscaler for GPUs, and doing without if none come."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from ray.util import placement_group, remove_placement_group
from tenacity import Retrying

from ..common.errors import InputError
from .cluster import node_resources
from .placement import Nodes, Placement, place
from .settings import MachineSettings

WAIT_MINUTES = 10.0
POLL_SECONDS = 10.0
AMPLE = [{"CPU": 1024, "GPU": 1024}]  # a cluster on which each sub-model gets what it would like

Placements = dict[str, Placement]


@dataclass(frozen=True)
class GpuRequest:
    place: Callable[..., Placements]  # takes the nodes, and `gpus`
    gpus: float | None
    minutes: float | None  # to wait for, from `asked_at`; None where no GPU is expected
    asked_at: float
    nodes_at_start: Nodes

    def without_waiting(self) -> Placements | None:
        """Where to train, or None if GPU nodes are still expected to start."""
        return self._on_present_nodes(self.gpus) if self.minutes is None else None

    def wait(self, on_wait: Callable[[str], None]) -> tuple[Placements, list[str]]:
        """Where to train, and a warning if that is on CPUs because no GPUs came."""
        if placements := self.without_waiting():
            return placements, []
        until = self.asked_at + 60 * (self.minutes or 0)
        placements = Retrying(
            retry=lambda attempt: not (attempt.outcome and attempt.outcome.result()),
            stop=lambda _: time.monotonic() >= until,
            wait=lambda _: POLL_SECONDS,
            before_sleep=lambda _: on_wait(f"{until - time.monotonic():.0f} s at most"),
            retry_error_callback=lambda _: None,
        )(self._on_gpus)
        if placements:
            return placements, []
        warning = (
            f"The cluster did not have the GPUs after {self.minutes:g} minutes, so the sub-models "
            "are trained on CPUs. GRIDMARGIN_GPU_WAIT_MINUTES sets the wait."
        )
        return self._on_present_nodes(gpus=0), [warning]

    def _on_present_nodes(self, gpus: float | None) -> Placements:
        """If lost nodes have left too little room, the sub-models are placed as at the start.

        The run then goes on, and each training starts with the workers that fit by that time.
        """
        with suppress(InputError):
            return self.place(node_resources(), gpus=gpus)
        return self.place(self.nodes_at_start, gpus=gpus)

    def _on_gpus(self) -> Placements | None:
        with suppress(InputError):
            placements = self.place(node_resources(), gpus=self.gpus)
            return placements if all(p.gpus for p in placements.values()) else None
        return None


@contextmanager
def requesting_gpus(
    samples: int, submodels: Mapping[str, Sequence[str]], workers: int | None, gpus: float | None
) -> Iterator[GpuRequest]:
    """Asks the autoscaler for GPU nodes while the block runs, and leaves their CPUs free.

    A request that no new GPU node could meet is refused at once.
    """
    settings, nodes = MachineSettings(), node_resources()
    place_on = partial(place, samples=samples, submodels=submodels, workers=workers)
    may_grow, minutes = bool(settings.ray_address) and gpus != 0, settings.gpu_wait_minutes
    if minutes is None and (gpus or any(node.get("GPU") for node in nodes)):
        minutes = WAIT_MINUTES
    if not may_grow or minutes is None:
        minutes = None
        place_on(nodes, gpus=gpus)
    with ExitStack() as held:
        # Placement groups end with the run, even if it is killed, while `request_resources` would
        # keep the nodes for good. Each worker has one, because Ray grants a group only in full.
        for wanted in place_on(AMPLE, gpus=gpus).values() if may_grow else ():
            for _ in range(wanted.workers):
                held.callback(remove_placement_group, placement_group([{"GPU": wanted.gpus}]))
        yield GpuRequest(place_on, gpus, minutes, time.monotonic(), nodes)
