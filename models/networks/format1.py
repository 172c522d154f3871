"""The `dense` encoder of format 1, which reads raw measurements.

It exists only so that stored versions still load, and its constants must keep the values that they
were trained with. A *departure* is a scaled row of measurements less its mean for that time of day.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from .anchored import GatedBlock
from .base import Output, Shape
from .inputs import Scaling

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings

FADING = 0.03  # the share of a departure that one step takes away
SATURATION = 4.0
MOST_WIDENING = 6.0
CHANGE_AXES = 6
CHANGE_GAIN = 3.0  # one step moves a departure by about a third of its spread
SCHEDULE_AXES = 16


class WhitenedDepartures(nn.Module):
    """Expresses the latest departure, and the steps before it, in scaled principal components."""

    profile: Tensor  # the mean scaled row at each interval
    schedule: Tensor  # A short encoding of the profile, which is similar for similar intervals.
    axes: Tensor
    deviations: Tensor
    # The largest training value along each principal axis, and orthogonal to them all.
    reach: Tensor

    def __init__(self, shape: Shape, lags: int, most_axes: int) -> None:
        super().__init__()
        self.axis_count = axes = min(most_axes, shape.features)
        self.size = axes + (lags - 1) * min(CHANGE_AXES, axes)
        self.scaling = Scaling(shape.features)
        self.register_buffer("profile", torch.zeros(shape.intervals + 1, shape.features))
        self.register_buffer("schedule", torch.zeros(shape.intervals + 1, min(SCHEDULE_AXES, axes)))
        self.register_buffer("axes", torch.zeros(shape.features, axes))
        self.register_buffer("deviations", torch.ones(axes))
        self.register_buffer("reach", torch.ones(axes + 1))

    def forward(self, windows: Tensor, interval: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the whitened departure, the recent steps, and the novelty.

        The novelty is (B, 1), and exceeds 1 outside the range of the training data.
        """
        back = torch.arange(1 - windows.shape[1], 1, device=interval.device)
        rows = self.scaling(windows) - self.profile[(interval[:, None] + back).clamp_min(0)]
        along = rows[:, -1] @ self.axes
        changes = rows.diff(dim=1) @ self.axes[:, :CHANGE_AXES] / self.deviations[:CHANGE_AXES]
        # A repeated row only fills a gap, and is not a measured step.
        measured = windows.diff(dim=1).any(-1, keepdim=True)
        novelty = (_distances(rows[:, -1], along) / self.reach).amax(1, keepdim=True)
        return along / self.deviations, CHANGE_GAIN * (changes * measured).flatten(1), novelty


def _distances(rows: Tensor, along: Tensor) -> Tensor:
    off = rows.square().sum(1, keepdim=True) - along.square().sum(1, keepdim=True)
    return torch.cat([along.abs(), off.clamp_min(0).sqrt()], dim=1)


class DenseEncoder(nn.Module):
    """Forecasts the margins at the next interval, assuming that the present departure decays."""

    usual: Tensor  # the mean margins at each interval
    slope: Tensor
    error: Tensor  # The typical error of the linear forecast from `usual` and `slope` alone.

    def __init__(self, settings: ModelSettings, shape: Shape, initial: Tensor) -> None:
        super().__init__()
        width, flowgates = settings.nfn_width, shape.flowgates
        self.departures = WhitenedDepartures(shape, settings.lags, settings.axes)
        self.register_buffer("usual", torch.zeros(shape.intervals + 1, flowgates))
        self.register_buffer("slope", torch.zeros(self.departures.axis_count, flowgates))
        self.register_buffer("error", torch.ones(flowgates))
        self.fading = nn.Parameter(torch.zeros(self.departures.axis_count))
        self.entry = nn.Linear(self.departures.size, width)
        self.from_schedule = nn.Linear(self.departures.schedule.shape[1], width, bias=False)
        # "Spot" means interval. The name is a key of the stored weights.
        self.spot_vectors = nn.Embedding(shape.intervals + 1, width)
        self.blocks = nn.Sequential(*(GatedBlock(width) for _ in range(settings.nfn_blocks)))
        self.exit = nn.Linear(width, len(initial) + 2 * flowgates)

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        white, changes, novelty = self.departures(windows, interval)
        then = interval + 1
        white = white * (1 - FADING * (1 + self.fading))
        inputs = torch.cat([white, changes], dim=1)
        # Far from the training data the network saturates, and only the linear part extrapolates.
        hidden = self.entry(SATURATION * torch.tanh(inputs / SATURATION))
        hidden = hidden + self.from_schedule(self.departures.schedule[then])
        hidden = self.blocks(hidden + self.spot_vectors(then))
        flowgates = len(self.error)
        raw, shift, log_stretch = self.exit(hidden).tensor_split(
            [-2 * flowgates, -flowgates], dim=1
        )
        stretch = torch.exp(4 * torch.tanh(log_stretch / 4))
        # Squaring restores the 90% intervals' coverage on days more volatile than in training.
        return Output(
            raw,
            self.usual[then] + white @ self.slope + self.error * shift,
            self.error * stretch * novelty.square().clamp(1, MOST_WIDENING),
        )
