"""The default encoder: a residual network that corrects the expected state's exact margins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ...common.days import Days
from ...common.model_inputs import BY_FLOWGATE
from .base import Output, Shape, assign
from .inputs import PREPARATION_SAMPLES, Scaling

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings

LEAST_SPREAD = 0.05  # of an input, so that a nearly constant one is not amplified
SATURATION = 5.0  # Scaled inputs are squashed to within this many standard deviations.
MOST_LOG_STRETCH = 5.0  # The network can change the scale by a factor of at most e⁵ either way.
NORM_EPSILON = 1e-5  # added to the variance in layer normalisation


class GatedBlock(nn.Module):
    """A residual block with layer normalisation and a gated linear unit (SwiGLU)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, NORM_EPSILON)
        self.widen = nn.Linear(width, 2 * width)
        self.narrow = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        value, gate = self.widen(self.norm(hidden)).chunk(2, dim=-1)
        return hidden + self.narrow(value * nn.functional.silu(gate))


class AnchoredEncoder(nn.Module):
    """Forecasts location = anchor + spread × shift, and scale = spread × stretch.

    The anchor is the exact margin of the state that is expected at the horizon, and the spread is
    the first-order standard deviation around it. The network gives only the shift, the stretch and
    the head's parameters. What it learns therefore carries over to topologies and dispatches that
    it was not trained on.
    """

    lowest: Tensor  # each input is clipped to its range in training
    highest: Tensor

    def __init__(
        self, settings: ModelSettings, shape: Shape, initial: Tensor, chosen: slice
    ) -> None:
        """`initial` is the head's starting parameters, and `chosen` the flowgates to forecast."""
        super().__init__()
        width, self.chosen = settings.nfn_width, chosen
        self.flowgates, self.outputs = shape.flowgates, len(range(shape.flowgates)[chosen])
        self.scaling = Scaling(shape.features)
        self.register_buffer("lowest", torch.zeros(shape.features))
        self.register_buffer("highest", torch.zeros(shape.features))
        self.entry = nn.Linear(shape.features, width)
        self.blocks = nn.Sequential(*(GatedBlock(width) for _ in range(settings.nfn_blocks)))
        self.exit = nn.Linear(width, len(initial) + 2 * self.outputs)
        nn.init.normal_(self.exit.weight, std=0.01 / width**0.5)
        assign(self.exit.bias, nn.functional.pad(initial, (0, 2 * self.outputs)))

    def prepare(self, train: Days) -> None:
        inputs = train.take(train.spread_out(PREPARATION_SAMPLES), lags=0).inputs
        assign(self.scaling.mean, inputs.mean(0))
        assign(self.scaling.spread, np.maximum(inputs.std(0), LEAST_SPREAD))
        assign(self.lowest, inputs.min(0))
        assign(self.highest, inputs.max(0))

    def forward(self, inputs: Tensor, interval: Tensor) -> Output:
        """`inputs` is (B, inputs). `interval` is not used. `ModelInNumpy` repeats these steps."""
        scores = self.scaling(inputs.clamp(self.lowest, self.highest))
        hidden = self.blocks(self.entry(SATURATION * torch.tanh(scores / SATURATION)))
        raw, shift, stretch = self.exit(hidden).tensor_split([-2 * self.outputs, -self.outputs], 1)
        anchor, spread = self.part(inputs, "anchor"), self.part(inputs, "spread").exp()
        stretch = torch.exp(MOST_LOG_STRETCH * torch.tanh(stretch / MOST_LOG_STRETCH))
        return Output(raw, anchor + spread * shift, spread * stretch)

    def part(self, inputs: Any, name: str) -> Any:
        """The inputs of one kind for the chosen flowgates, from a tensor or an array."""
        first = BY_FLOWGATE.index(name) * self.flowgates
        return inputs[:, first : first + self.flowgates][:, self.chosen]
