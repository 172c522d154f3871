"""The base classes and types that all networks share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...common.days import Days
from ...common.model_inputs import input_names
from ..distributions.joint import JointDistribution

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings

SMALLEST_SCALE = 1e-3  # of a margin; keeps the density of a constant one finite
STORED_SHAPE = ("features", "gates", "spots", "samples")  # the fields' names in a manifest


@dataclass(frozen=True)
class Shape:
    """The sizes that a network takes from its training days."""

    features: int
    flowgates: int
    intervals: int
    samples: int

    @classmethod
    def of(cls, days: Days, settings: ModelSettings) -> Shape:
        return cls(
            len(features_of(days, settings)), len(days.flowgates), days.intervals, days.samples
        )

    def to_record(self) -> dict[str, int]:
        return dict(zip(STORED_SHAPE, astuple(self), strict=True))

    @classmethod
    def from_record(cls, record: dict[str, int]) -> Shape:
        return cls(*(record[key] for key in STORED_SHAPE))


def features_of(days: Days, settings: ModelSettings) -> list[str]:
    """Returns the names of the measurements or inputs that a model with these settings reads."""
    return (
        input_names(days.flowgates, days.all_flowgates) if settings.is_anchored else days.features
    )


class Output(NamedTuple):
    """A distribution's parameters. `raw` is the head's, for (margins - location) / scale."""

    raw: Tensor  # (B, any)
    location: Tensor  # (B, G)
    scale: Tensor  # (B, G)


class DensityModel(nn.Module, ABC):
    """A network whose `forward(windows, interval)` gives an `Output` for `distribution`.

    `windows` is (B, lags, F) of measurements or, for an anchored model, (B, F) of its inputs.
    """

    @abstractmethod
    def prepare(self, train: Days, validation: Days) -> None:
        """Sets the values that are computed directly from the data, such as the input scaling."""

    @abstractmethod
    def distribution(self, output: Output) -> JointDistribution: ...


class Head(nn.Module, ABC):
    """A family of densities with `size` parameters for each state."""

    size: int

    def initial(self) -> Tensor:
        """The parameters that training starts from."""
        return torch.zeros(self.size)

    @abstractmethod
    def log_prob(self, raw: Tensor, x: Tensor) -> Tensor:
        """The differentiable log-density of standardised margins x, (B,)."""

    @abstractmethod
    def distribution(self, output: Output) -> JointDistribution: ...


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def assign(buffer: Tensor, values: Tensor | np.ndarray | float) -> None:
    with torch.no_grad():
        buffer.copy_(torch.as_tensor(values))
