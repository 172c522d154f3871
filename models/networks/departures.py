"""A window of measurements, as its departure from the usual state at that time of day."""

import numpy as np
import torch
from torch import Tensor, nn

from ...common.days import Days, Samples
from .base import Shape, assign
from .inputs import Scaling, principal_axes

CHANGE_AXES = 6
CHANGE_GAIN = 3.0  # one step moves a departure by about a third of its spread
SCHEDULE_AXES = 16
WHITE_FLOOR = 0.01  # a variance; quieter axes are mostly meter noise, and are not blown up


class Departures(nn.Module):
    """Whitens the latest departure, and gives the steps before it on its largest axes."""

    profile: Tensor  # the mean scaled row at each interval
    schedule: Tensor  # the same in a few numbers, which tell alike intervals
    axes: Tensor
    deviations: Tensor
    reach: Tensor  # the farthest training state along each axis, and off them all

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

    def prepare(self, train: Days, samples: Samples) -> np.ndarray:
        """Learns from the days and some samples of them. Returns the samples' white departures."""
        rows = self.scaling.prepare(samples.windows[:, -1], train.features)
        profile = self.scaling(
            torch.as_tensor(interval_means(train.measurements, train.solved))
        ).numpy()
        assign(self.profile, profile)
        centred = profile - profile.mean(0)
        variances, axes = principal_axes(centred, self.schedule.shape[1])
        assign(
            self.schedule, centred @ axes / np.sqrt(variances + WHITE_FLOOR * (1 + variances[0]))
        )

        rows -= profile[samples.interval]
        variances, axes = principal_axes(rows, self.axis_count)
        assign(self.axes, axes)
        assign(self.deviations, np.sqrt(variances + WHITE_FLOOR))
        along = rows @ axes
        distances = _distances(torch.as_tensor(rows), torch.as_tensor(along))
        assign(self.reach, distances.amax(0).clamp_min(3 * WHITE_FLOOR**0.5))
        return along / self.deviations.numpy()

    def forward(self, windows: Tensor, interval: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Also gives the strangeness, (B, 1), which is over 1 beyond every training state."""
        back = torch.arange(1 - windows.shape[1], 1, device=interval.device)
        rows = self.scaling(windows) - self.profile[(interval[:, None] + back).clamp_min(0)]
        along = rows[:, -1] @ self.axes
        changes = rows.diff(dim=1) @ self.axes[:, :CHANGE_AXES] / self.deviations[:CHANGE_AXES]
        measured = windows.diff(dim=1).any(-1, keepdim=True)  # a repeated row fills a gap
        strangeness = (_distances(rows[:, -1], along) / self.reach).amax(1, keepdim=True)
        return along / self.deviations, CHANGE_GAIN * (changes * measured).flatten(1), strangeness


def _distances(rows: Tensor, along: Tensor) -> Tensor:
    off = rows.square().sum(1, keepdim=True) - along.square().sum(1, keepdim=True)
    return torch.cat([along.abs(), off.clamp_min(0).sqrt()], dim=1)


def interval_means(values: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """Over the solved rows of (days, intervals, n). One that has none gets the mean of all."""
    solved = np.asarray(solved, dtype=bool)[..., None]
    sums, counts = values.sum(0, dtype=np.float64, where=solved), solved.sum(0)
    return np.where(counts, sums / np.maximum(counts, 1), sums.sum(0) / counts.sum())
