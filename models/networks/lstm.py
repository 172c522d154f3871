"""NFN as published (Fig. 4a): residual LSTM blocks with batch normalisation, two dense layers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from ...common.days import Days
from .base import SMALLEST_SCALE, Output, Shape, assign
from .inputs import PREPARATION_SAMPLES, Scaling

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings

MARGIN_GAIN = 4.0  # margins are scaled to this deviation, so that the units start near sharp


class PeepholeLSTM(nn.Module):
    """One LSTM layer of (20)–(24), whose gates also read the cell state. Torch's cannot."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.from_input = nn.Linear(inputs, 4 * width)
        self.from_hidden = nn.Linear(width, 4 * width, bias=False)
        self.from_cell = nn.Linear(width, 3 * width, bias=False)

    def forward(self, rows: Tensor) -> Tensor:
        width = self.from_hidden.in_features
        hidden = cell = rows.new_zeros(len(rows), width)
        outputs = []
        for from_input in self.from_input(rows).unbind(1):
            gates, candidate = (from_input + self.from_hidden(hidden)).split(
                [3 * width, width], dim=1
            )
            gates = torch.sigmoid(gates + self.from_cell(cell))
            input_gate, forget_gate, output_gate = gates.chunk(3, dim=1)
            cell = forget_gate * cell + input_gate * torch.tanh(candidate)
            hidden = output_gate * torch.tanh(cell)
            outputs.append(hidden)
        return torch.stack(outputs, dim=1)


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm = PeepholeLSTM(width, width)
        self.norm = nn.BatchNorm1d(width)

    def forward(self, rows: Tensor) -> Tensor:
        return rows + self.norm(self.lstm(rows).flatten(0, 1)).view_as(rows)


class LSTMEncoder(nn.Module):
    """Reads only the measurements, not the time of day. The location and scale are constants."""

    location: Tensor
    scale: Tensor

    def __init__(self, settings: ModelSettings, shape: Shape, initial: Tensor) -> None:
        super().__init__()
        width = settings.nfn_width
        self.scaling = Scaling(shape.features)
        self.recurrent = nn.Sequential(
            PeepholeLSTM(shape.features, width),
            *(ResidualBlock(width) for _ in range(settings.nfn_blocks)),
        )
        self.dense = nn.Linear(width, width)
        self.exit = nn.Linear(width, len(initial))
        nn.init.normal_(self.exit.weight, std=0.1 / width**0.5)
        assign(self.exit.bias, initial)
        self.register_buffer("location", torch.zeros(shape.flowgates))
        self.register_buffer("scale", torch.ones(shape.flowgates))

    def prepare(self, train: Days) -> None:
        samples = train.take(train.spread_out(PREPARATION_SAMPLES), lags=1)
        self.scaling.prepare(samples.windows[:, -1], train.features)
        assign(self.location, samples.targets.mean(0))
        assign(self.scale, np.maximum(samples.targets.std(0) / MARGIN_GAIN, SMALLEST_SCALE))

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        hidden = self.recurrent(self.scaling(windows))[:, -1]
        raw = self.exit(torch.relu(self.dense(hidden)))
        return Output(raw, self.location.expand(len(raw), -1), self.scale.expand(len(raw), -1))
