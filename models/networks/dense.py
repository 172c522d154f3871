"""The default encoder: a residual network over how the state departs from the day's schedule."""

import numpy as np
import torch
from torch import Tensor, nn

from ...common.days import Days
from ...common.model_settings import ModelSettings
from .base import SMALLEST_SCALE, Output, Shape, assign
from .departures import Departures, interval_means
from .inputs import PREPARATION_SAMPLES

# Strong, or the linear part mimics curvature with nearly cancelling meters, and gains their noise.
RIDGE = 0.1
FADING = 0.03  # the share of a departure that one step takes away, before training
SATURATION = 4.0
MOST_WIDENING = 6.0


class GatedBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.widen = nn.Linear(width, 2 * width)
        self.narrow = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        value, gate = self.widen(self.norm(hidden)).chunk(2, dim=-1)
        return hidden + self.narrow(value * nn.functional.silu(gate))


class DenseEncoder(nn.Module):
    """Asks what the margins would be at a later interval, as the present departure fades.

    With a `lead` of 0 that is the present margins, which training knows exactly. They teach the
    shape of the margins far sooner than the noisy next ones, which have a lead of 1.
    """

    usual: Tensor  # the mean margins at each interval
    slope: Tensor
    error: Tensor  # the typical miss of those two alone

    def __init__(self, settings: ModelSettings, shape: Shape, initial: Tensor) -> None:
        super().__init__()
        width, flowgates = settings.nfn_width, shape.flowgates
        self.departures = Departures(shape, settings.lags, settings.axes)
        self.register_buffer("usual", torch.zeros(shape.intervals + 1, flowgates))
        self.register_buffer("slope", torch.zeros(self.departures.axis_count, flowgates))
        self.register_buffer("error", torch.ones(flowgates))
        self.fading = nn.Parameter(torch.zeros(self.departures.axis_count))
        self.entry = nn.Linear(self.departures.size, width)
        self.from_schedule = nn.Linear(self.departures.schedule.shape[1], width, bias=False)
        self.spot_vectors = nn.Embedding(shape.intervals + 1, width)  # a name in stored weights
        self.blocks = nn.Sequential(*(GatedBlock(width) for _ in range(settings.nfn_blocks)))
        self.exit = nn.Linear(width, len(initial) + 2 * flowgates)
        nn.init.normal_(self.spot_vectors.weight, std=0.02)
        nn.init.normal_(self.exit.weight, std=0.01 / width**0.5)
        assign(self.exit.bias, nn.functional.pad(initial, (0, 2 * flowgates)))

    def prepare(self, train: Days) -> None:
        samples = train.take(train.spread_out(PREPARATION_SAMPLES), lags=1)
        white = self.departures.prepare(train, samples)
        usual = interval_means(train.margins, train.solved)
        rest = samples.targets - usual[samples.interval + 1]
        penalty = RIDGE * len(white) * np.eye(white.shape[1])
        slope = np.linalg.solve(white.T @ white + penalty, white.T @ rest)
        misses = np.abs(rest - white @ slope)
        assign(self.usual, usual)
        assign(self.slope, slope)
        assign(self.error, np.maximum(np.quantile(misses, 0.68, axis=0), SMALLEST_SCALE))

    def forward(self, windows: Tensor, interval: Tensor, lead: Tensor | int = 1) -> Output:
        white, changes, strangeness = self.departures(windows, interval)
        then = interval + lead
        white = white * (1 - (then - interval)[:, None] * FADING * (1 + self.fading))
        inputs = torch.cat([white, changes], dim=1)
        # Far from the training data the network levels off, and the linear part carries on.
        hidden = self.entry(SATURATION * torch.tanh(inputs / SATURATION))
        hidden = hidden + self.from_schedule(self.departures.schedule[then])
        hidden = self.blocks(hidden + self.spot_vectors(then))
        flowgates = len(self.error)
        raw, shift, log_stretch = self.exit(hidden).tensor_split(
            [-2 * flowgates, -flowgates], dim=1
        )
        stretch = torch.exp(4 * torch.tanh(log_stretch / 4))
        # The square brings the 90% intervals back to about 90% on wilder days than were trained on.
        return Output(
            raw,
            self.usual[then] + white @ self.slope + self.error * shift,
            self.error * stretch * strangeness.square().clamp(1, MOST_WIDENING),
        )
