"""One sub-model's training, as each Ray Train worker runs it. Everything goes through the store.

Ray Train's controller loads this module too, so PyTorch is imported only where it is used.
"""

import json
import time
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ..common.model_settings import ModelSettings
from ..infra.placement import Placement
from ..infra.records import TRAINING_FORMAT, parse_record
from .dataset import Dataset

if TYPE_CHECKING:
    from ..models.training import EpochReport

CHECKPOINT = "checkpoint.safetensors"
PROGRESS = "progress.json"
WEIGHTS = "weights.safetensors"
RESULT = "result.json"  # written last: the sub-model is finished once it exists


@dataclass(frozen=True)
class Order:
    """What to train. `prefix` is its folder in the store, and is named for all the rest."""

    dataset: Dataset
    gates: list[str]
    settings: ModelSettings
    seed: int
    placement: Placement
    prefix: str

    def read(self, name: str) -> bytes | None:
        try:
            return self.dataset.store.read(f"{self.prefix}/{name}")
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes) -> None:
        self.dataset.store.write(f"{self.prefix}/{name}", content)

    def remove(self, name: str) -> None:
        self.dataset.store.remove(f"{self.prefix}/{name}")

    def read_record(self, name: str) -> dict[str, Any]:
        content = self.read(name)
        return parse_record(content, f"{self.prefix}/{name}", TRAINING_FORMAT) if content else {}

    def write_record(self, name: str, **record: Any) -> None:
        self.write(name, json.dumps({"format_version": TRAINING_FORMAT, **record}).encode())


def train_on_worker(config: dict[str, Order]) -> None:
    """Goes on from the last checkpoint, be it of a lost worker or of an earlier run."""
    import ray.train
    import ray.train.torch
    import torch

    from ..models.errors import TrainingError
    from ..models.training import fit

    order, context = config["order"], ray.train.get_context()
    rank, workers = context.get_world_rank(), context.get_world_size()
    # Ray names the GPU that it gave, even to a PyTorch that was built for the CPU.
    device = ray.train.torch.get_device() if torch.cuda.is_available() else torch.device("cpu")
    data_parallel = partial(ray.train.torch.prepare_model, move_to_device=device)
    resume = order.read(CHECKPOINT)
    if rank == 0:
        order.write_record(PROGRESS, share=0, detail="resuming" if resume else "loading the data")

    def on_epoch(epoch: "EpochReport") -> None:
        if rank == 0:
            order.write(CHECKPOINT, epoch.checkpoint())
            detail = f"epoch {epoch.epoch}, validation loss {epoch.validation_loss:.3f}"
            order.write_record(PROGRESS, share=epoch.epoch / epoch.epochs, detail=detail)

    began, split = time.monotonic(), order.dataset.split()
    try:
        forecaster = fit(
            order.settings,
            order.dataset.load(split.train).select(order.gates),
            order.dataset.load(split.validation).select(order.gates),
            seed=order.seed,
            device=device,
            wrap=data_parallel if workers > 1 else None,
            rank=rank,
            world_size=workers,
            resume=resume,
            on_epoch=on_epoch,
        )
    except TrainingError as error:
        # Raising it would have Ray Train start again, and meet the same end.
        order.write_record(PROGRESS, share=0, detail="failed", error=str(error))
        return
    if rank == 0:
        order.write(WEIGHTS, forecaster.weights())
        training = {
            "workers": workers,
            "device": str(device),
            "gpus_per_worker": ray.get_runtime_context().get_assigned_resources().get("GPU", 0),
            "resumed": resume is not None,
            "seconds": round(time.monotonic() - began, 1),
        }
        order.write_record(RESULT, description=forecaster.describe(), training=training)
