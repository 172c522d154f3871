"""The default encoder: a linear forecast, and a residual network that describes its error."""

import numpy as np
import torch
from torch import Tensor, nn

from ...common.model_settings import ModelSettings
from ..days import Days
from .base import Output, Shape, assign
from .inputs import PREPARATION_SAMPLES, WHITE_FLOOR, LinearMargins, Scaling, principal_axes

AXES = 48
SATURATION = 4.0


class DenseEncoder(nn.Module):
    """Reads the latest row and the changes before it, all whitened, and a vector for the spot."""

    whitener: Tensor

    def __init__(self, settings: ModelSettings, shape: Shape, initial: Tensor) -> None:
        super().__init__()
        axes, width = min(AXES, shape.features), settings.nfn_width
        self.scaling = Scaling(shape.features)
        self.linear = LinearMargins(shape)
        self.register_buffer("whitener", torch.zeros(shape.features, axes))
        self.entry = nn.Linear(settings.lags * axes, width)
        self.spot_vectors = nn.Embedding(shape.spots, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
            )
            for _ in range(settings.nfn_blocks)
        )
        self.exit = nn.Linear(width, len(initial) + 2 * shape.gates)
        nn.init.normal_(self.spot_vectors.weight, std=0.1)
        nn.init.normal_(self.exit.weight, std=0.01 / width**0.5)
        assign(self.exit.bias, nn.functional.pad(initial, (0, 2 * shape.gates)))

    def prepare(self, train: Days) -> None:
        samples = train.take(train.spread_out(PREPARATION_SAMPLES), lags=1)
        rows = self.scaling.prepare(samples.windows[:, -1], train.features)
        self.linear.prepare(rows, samples.spot, samples.targets)
        variances, axes = principal_axes(rows, self.whitener.shape[1])
        assign(self.whitener, axes / np.sqrt(variances + WHITE_FLOOR))

    def forward(self, windows: Tensor, spot: Tensor) -> Output:
        scaled = self.scaling(windows)
        white = scaled @ self.whitener
        inputs = torch.cat([white[:, -1:], white.diff(dim=1)], dim=1).flatten(1)
        # Far from the training data the network levels off, and the linear forecast carries on.
        hidden = self.entry(SATURATION * torch.tanh(inputs / SATURATION)) + self.spot_vectors(spot)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        gates = len(self.linear.error)
        raw, shift, log_stretch = self.exit(hidden).tensor_split([-2 * gates, -gates], dim=1)
        return Output(
            raw,
            self.linear(scaled[:, -1], spot) + self.linear.error * shift,
            self.linear.error * torch.exp(4 * torch.tanh(log_stretch / 4)),
        )
