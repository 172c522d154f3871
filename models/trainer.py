"""Trains one network by gradient descent, an epoch at a time, and saves and restores
checkpoints."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR
from torch.optim.swa_utils import get_ema_multi_avg_fn

from ..common.days import Days, Samples
from ..common.errors import TrainingError
from .muon import Muon
from .networks.catalogue import NeuralDensityModel, TrainingLoss

if TYPE_CHECKING:  # the GPU check runs without pydantic and safetensors
    from ..common.model_settings import ModelSettings

CHECKPOINT_VERSION = 2
WARM_UP_STEPS = 50
# With few samples, the batches shrink so that an epoch has about this many steps.
FEWEST_STEPS = 64
WEIGHT_DECAY = 0.5
AVERAGING = 0.995  # The decay, per step, of the exponential moving average of the weights.
# The weights that Muon optimises. AdamW optimises the rest.
INNER_MATRICES = ("entry.weight", "widen.weight", "narrow.weight")
LARGEST_GRADIENT = 5.0  # The gradient's norm is clipped to this.
# A step with a non-finite gradient is skipped. More than this share of an epoch is an error.
MOST_SKIPPED_SHARE = 0.1
VALIDATION_SAMPLES = 20_000


class Trainer:
    """Trains a network. `best` is the moving average of its weights at the best epoch.

    With the `lstm` encoder it uses Adam at a constant rate, as the paper does. With `dense` it uses
    Muon and AdamW, with weight decay and a cosine schedule.
    """

    def __init__(
        self,
        settings: ModelSettings,
        network: NeuralDensityModel,
        train: Days,
        validation: Days,
        seed: int,
        wrap: Callable[[nn.Module], nn.Module] | None,
        rank: int,
        world_size: int,
    ) -> None:
        self.settings, self.train, self.validation = settings, train, validation
        self.seed, self.rank, self.world_size = seed, rank, world_size
        self.as_published = settings.encoder == "lstm"
        self.network = network
        self.average = copy.deepcopy(network).eval()
        self.best = copy.deepcopy(network).eval()
        self.loss = wrap(TrainingLoss(network)) if wrap else TrainingLoss(network)
        self.optimisers = _optimisers(network, self.as_published, settings.learning_rate)
        largest = train.samples if self.as_published else max(train.samples // FEWEST_STEPS, 64)
        self.batch = max(min(settings.batch_size, train.samples, largest), 2 * world_size)
        self.steps_per_epoch = min(max(train.samples // self.batch, 1), settings.max_steps)
        self.epochs = min(settings.epochs, settings.max_steps // self.steps_per_epoch)
        self.history: list[dict[str, float]] = []

    @property
    def finished(self) -> bool:
        recent = self.history[-self.settings.patience :]
        # The paper's rule (section IV-B): the training loss has been the lower one throughout.
        if self.as_published:
            overfitting = all(epoch["train_loss"] < epoch["validation_loss"] for epoch in recent)
        else:
            overfitting = all(epoch["validation_loss"] > self._best_loss() for epoch in recent)
        waited = len(recent) == self.settings.patience
        return len(self.history) >= self.epochs or (waited and overfitting)

    def run_epoch(self) -> None:
        epoch = len(self.history) + 1
        train_loss, validation_loss = self._descend(epoch), self._validate()
        if not math.isfinite(validation_loss):
            raise self._diverged(epoch)
        if validation_loss < self._best_loss():
            self.best.load_state_dict(self.average.state_dict())
        self.history.append(
            {"epoch": epoch, "train_loss": train_loss, "validation_loss": validation_loss}
        )

    def checkpoint(self) -> bytes:
        import safetensors.torch

        tensors = self._networks().state_dict()
        for kind, optimiser in self.optimisers.items():
            for index, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{kind}.{index}.{name}": value for name, value in state.items()}
        notes = {"format_version": CHECKPOINT_VERSION, "history": self.history, "run": self._run()}
        tensors["notes"] = torch.tensor(list(json.dumps(notes).encode()), dtype=torch.uint8)
        return safetensors.torch.save({name: value.contiguous() for name, value in tensors.items()})

    def resume(self, checkpoint: bytes) -> None:
        import safetensors.torch

        try:
            tensors = safetensors.torch.load(checkpoint)
            notes = json.loads(bytes(tensors.pop("notes").tolist()))
        except (safetensors.SafetensorError, KeyError, ValueError) as error:
            raise TrainingError(f"the checkpoint is damaged: {error}") from error
        if notes["format_version"] > CHECKPOINT_VERSION:
            raise TrainingError("the checkpoint is from a newer gridmargin: upgrade, or remove it")
        if notes["run"] != self._run():
            raise TrainingError("the checkpoint is from a run with other settings, data or seed")
        for kind, optimiser in self.optimisers.items():
            state: dict[int, dict[str, Tensor]] = {}
            for key in [key for key in tensors if key.startswith(f"{kind}.")]:
                _, index, name = key.split(".")
                state.setdefault(int(index), {})[name] = tensors.pop(key)
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
        self._networks().load_state_dict(tensors)
        self.history = notes["history"]

    def _descend(self, epoch: int) -> float:
        order = np.random.default_rng([self.seed, epoch]).permutation(self.train.samples)
        batches = np.resize(order, (self.steps_per_epoch, self.batch))
        weights = list(self.network.parameters())
        present, averages = _float_tensors(self.network), _float_tensors(self.average)
        total, taken = 0.0, 0
        schedules = self._schedules((epoch - 1) * self.steps_per_epoch)
        for step, batch in enumerate(batches, start=(epoch - 1) * self.steps_per_epoch):
            samples = self.train.take(batch[self.rank :: self.world_size], self.settings.rows_read)
            loss = self.loss(*as_tensors(samples, self.network))
            for weight in weights:
                weight.grad = None
            loss.backward()
            # Gradients are averaged over the workers, so they all skip the same steps.
            if not nn.utils.clip_grad_norm_(weights, LARGEST_GRADIENT, foreach=True).isfinite():
                continue
            for optimiser in self.optimisers.values():
                optimiser.step()
            for schedule in schedules:
                schedule.step()
            get_ema_multi_avg_fn(min(step / (step + 10), AVERAGING))(averages, present, step)
            total, taken = total + loss.item(), taken + 1
        if taken < (1 - MOST_SKIPPED_SHARE) * self.steps_per_epoch:
            raise self._diverged(epoch)
        return self._mean_over_ranks(total, taken)

    @torch.no_grad()
    def _validate(self) -> float:
        # The workers' batch normalisation statistics differ, so all use those of the first.
        if self.world_size > 1:
            for buffer in self.average.buffers():
                torch.distributed.broadcast(buffer, src=0)
        index = self.validation.spread_out(VALIDATION_SAMPLES)[self.rank :: self.world_size]
        total = 0.0
        for start in range(0, len(index), 512):
            samples = self.validation.take(index[start : start + 512], self.settings.rows_read)
            windows, interval, targets = as_tensors(samples, self.network)
            total -= self.average.log_prob(self.average(windows, interval), targets).sum().item()
        return self._mean_over_ranks(total, len(index))

    def _schedules(self, step: int) -> list[LRScheduler]:
        """Returns a warm-up and cosine schedule that starts at `step`.

        It is rebuilt for each epoch, so that checkpoints need not store it.
        """
        if self.as_published:
            return []
        steps, rate = self.epochs * self.steps_per_epoch + 3, self.settings.learning_rate
        for optimiser in self.optimisers.values():
            optimiser.param_groups[0] |= {
                "initial_lr": rate / WARM_UP_STEPS,
                "max_lr": rate,
                "min_lr": 0,
            }
        warm_up = max(min(WARM_UP_STEPS, steps // 2), 2) / steps
        return [
            OneCycleLR(
                optimiser, rate, steps, pct_start=warm_up, cycle_momentum=False, last_epoch=step - 1
            )
            for optimiser in self.optimisers.values()
        ]

    def _mean_over_ranks(self, total: float, count: int) -> float:
        sums = self.network.stretch.new_tensor([total, count])
        if self.world_size > 1:
            torch.distributed.all_reduce(sums)
        return float(sums[0] / sums[1])

    def _best_loss(self) -> float:
        return min((epoch["validation_loss"] for epoch in self.history), default=math.inf)

    def _networks(self) -> nn.Module:
        return nn.ModuleDict({"now": self.network, "average": self.average, "best": self.best})

    def _run(self) -> list[object]:
        return [self.settings.model_dump(), self.train.flowgates, self.train.samples, self.seed]

    def _diverged(self, epoch: int) -> TrainingError:
        return TrainingError(
            f"the loss of {self.settings.kind} became NaN or infinite in epoch {epoch}. "
            f"Try a model.learning_rate below {self.settings.learning_rate:g}"
        )


def _optimisers(
    network: NeuralDensityModel, as_published: bool, rate: float
) -> dict[str, torch.optim.Optimizer]:
    if as_published:
        return {"adam": torch.optim.Adam(network.parameters(), rate, fused=True)}
    rest = dict(network.named_parameters())
    inner = [rest.pop(name) for name in list(rest) if name.endswith(INNER_MATRICES)]
    return {
        "adam": torch.optim.AdamW(rest.values(), weight_decay=WEIGHT_DECAY, fused=True),
        "muon": Muon(inner, WEIGHT_DECAY),
    }


def _float_tensors(network: nn.Module) -> list[Tensor]:
    """Returns the weights and the batch normalisation statistics."""
    return [tensor for tensor in network.state_dict().values() if tensor.is_floating_point()]


def as_tensors(samples: Samples, network: NeuralDensityModel) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the samples' inputs, intervals and targets, on the network's device."""
    like = network.stretch
    return (
        torch.as_tensor(samples.read, dtype=like.dtype, device=like.device),
        torch.as_tensor(samples.interval, device=like.device),
        torch.as_tensor(samples.targets, dtype=like.dtype, device=like.device),
    )
