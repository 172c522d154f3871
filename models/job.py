"""The training of one sub-model, as each worker runs it.

Workers read their data and report progress and results only through the store. Ray Train's
controller loads this module too, so PyTorch is imported only where it is used.
"""

import json
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

from ..common.days import Days
from ..common.errors import GridmarginError, TrainingError
from ..common.fingerprint import fingerprint
from ..common.model_settings import ModelSettings
from ..infra.placement import Placement, Worker
from ..infra.store.dataset import Dataset
from ..infra.store.records import TRAINING_FORMAT, parse_record

if TYPE_CHECKING:
    from .training import EpochReport

CHECKPOINT = "checkpoint.safetensors"
PROGRESS = "progress.json"
WEIGHTS = "weights.safetensors"
# It is written after the weights, so the sub-model is complete once it exists.
RESULT = "result.json"
# It is valid for the present run only, because the scores depend on γ and the folder's name does
# not.
SCORES = "scores.json"
# A waiting trainer occupies a core, which may be needed to simulate a lost shard again. So it gives
# up after this long, and is started again later.
MOST_HELD_SECONDS = 120


@dataclass(frozen=True)
class Trained:
    """A trained sub-model, as `Forecaster.describe` and `Forecaster.weights` give it."""

    description: dict[str, Any]
    weights: bytes
    # Where and for how long it was trained, and whether an earlier run's result was reused.
    training: dict[str, Any]
    start_seconds: float = 0.0  # how long the stage waited for its workers to start
    # Empty unless this run's trainer scored it.
    scored: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TrainingJob:
    """What to train, and where."""

    dataset: Dataset
    flowgates: list[str]
    settings: ModelSettings
    seed: int
    placement: Placement
    folder: str  # the day's checkpoints

    @cached_property
    def prefix(self) -> str:
        """The job's folder in the store, named by a hash of everything that affects the weights."""
        decisive = vars(self) | {
            "dataset": self.dataset.prefix,
            "placement": self.placement.workers,
        }
        return f"{self.folder}/{fingerprint(decisive)}"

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

    def result(self, name: str) -> Trained:
        record, weights = self.read_record(RESULT), self.read(WEIGHTS)
        if not record or weights is None:
            raise GridmarginError(
                f"Sub-model {name} is incomplete: remove {self.prefix} and rerun."
            )
        return Trained(record["description"], weights, record["training"])

    def hold(self, held: bool) -> None:
        """Sets whether the job's trainer must wait for `release`, and clears any earlier scores."""
        self.write_record(PROGRESS, held=held)
        self.write(SCORES, b"")

    def release(self) -> None:
        if self.read_record(PROGRESS).get("held"):
            self.write_record(PROGRESS, held=False)

    def load(self, days: list[int]) -> Days:
        loaded = self.dataset.load(days, measurements=not self.settings.is_anchored)
        return loaded.select(self.flowgates).at(*self.dataset.leads)

    def train(self, worker: Worker) -> None:
        """Trains the sub-model, resuming from any checkpoint of a lost worker or an earlier run."""
        from .training import fit

        if worker.world_size == 1 and self.read_record(RESULT):
            return  # This job is finished. Its Ray Train run was restarted for another job.
        until = monotonic() + MOST_HELD_SECONDS
        while self.read_record(PROGRESS).get("held"):
            if monotonic() >= until:
                return
            sleep(0.5)
        resume = self.read(CHECKPOINT)
        if worker.rank == 0:
            self.write_record(
                PROGRESS, share=0, detail="resuming" if resume else "loading the data"
            )

        def on_epoch(epoch: "EpochReport") -> None:
            if worker.rank == 0:
                self.write(CHECKPOINT, epoch.checkpoint())
                detail = f"epoch {epoch.epoch}, validation loss {epoch.validation_loss:.3f}"
                self.write_record(PROGRESS, share=epoch.epoch / epoch.epochs, detail=detail)

        began, split = monotonic(), self.dataset.split()
        try:
            forecaster = fit(
                self.settings,
                self.load(split.train),
                self.load(split.validation),
                seed=self.seed,
                device=worker.device,
                wrap=worker.data_parallel,
                rank=worker.rank,
                world_size=worker.world_size,
                resume=resume,
                on_epoch=on_epoch,
            )
        except TrainingError as error:
            # Raising the error would make Ray Train retry, and fail in the same way.
            self.write_record(PROGRESS, share=0, detail="failed", error=str(error))
            return
        if worker.rank == 0:
            self.write(WEIGHTS, forecaster.weights())
            training = {
                "workers": worker.world_size,
                "device": worker.device,
                "gpus_per_worker": worker.gpus,
                "resumed": resume is not None,
                "seconds": round(monotonic() - began, 1),
            }
            self.write_record(RESULT, description=forecaster.describe(), training=training)
