"""Scaling of the measurements, and a linear estimate of the margins from them."""

import numpy as np
import torch
from torch import Tensor, nn

from .base import SMALLEST_SCALE, Shape, assign

PREPARATION_SAMPLES = 20_000
QUIET_SHARE = 0.3
RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
HUBER_PASSES = 3


class Scaling(nn.Module):
    """Centres each feature and divides it by its spread."""

    mean: Tensor
    spread: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))

    def prepare(self, rows: np.ndarray, features: list[str]) -> np.ndarray:
        """Learns from rows (n, F), and returns them scaled.

        A feature that hardly moves is mostly noise, and may be far off on a real day. So no
        spread is taken as less than a share of the mean spread of its kind (`vm:`, `p:`, ...).
        """
        mean, spread = rows.mean(0, dtype=np.float64), rows.std(0, dtype=np.float64)
        kinds = np.array([feature.partition(":")[0] for feature in features])
        for kind in np.unique(kinds):
            own = kinds == kind
            spread[own] = spread[own].clip(QUIET_SHARE * spread[own].mean())
        spread[spread <= 1e-6 * (1 + np.abs(mean))] = 1.0
        assign(self.mean, mean)
        assign(self.spread, spread)
        return (rows - mean) / spread

    def forward(self, windows: Tensor) -> Tensor:
        return (windows - self.mean) / self.spread


def principal_axes(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest variances (count,) of centred rows, and their directions (F, count)."""
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return variances[::-1][:count].clip(0), axes[:, ::-1][:, :count].copy()


class LinearMargins(nn.Module):
    """Margins as a linear function of one scaled row, with an intercept for each interval."""

    weight: Tensor
    intercept: Tensor
    error: Tensor  # the residuals' typical size

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(shape.features, shape.flowgates))
        self.register_buffer("intercept", torch.zeros(shape.intervals, shape.flowgates))
        self.register_buffer("error", torch.ones(shape.flowgates))

    def prepare(self, rows: np.ndarray, interval: np.ndarray, margins: np.ndarray) -> None:
        """Ridge regression with Huber's weights, as steps are heavy-tailed."""
        intervals = len(self.intercept)
        weights = np.ones(len(rows))
        for _ in range(HUBER_PASSES):
            row_means = _interval_means(rows, interval, weights, intervals)
            margin_means = _interval_means(margins, interval, weights, intervals)
            x, y = rows - row_means[interval], margins - margin_means[interval]
            slope = _ridge(x * np.sqrt(weights)[:, None], y * np.sqrt(weights)[:, None])
            misses = np.abs(y - x @ slope)
            error = np.maximum(np.quantile(misses, 0.68, axis=0), SMALLEST_SCALE)
            weights = 1 / np.maximum((misses / error).max(1) / 2.5, 1)
        assign(self.weight, slope)
        assign(self.intercept, margin_means - row_means @ slope)
        assign(self.error, error)

    def forward(self, row: Tensor, interval: Tensor) -> Tensor:
        return row @ self.weight + self.intercept[interval]


def _interval_means(
    values: np.ndarray, interval: np.ndarray, weights: np.ndarray, intervals: int
) -> np.ndarray:
    """Weighted means by interval. An interval with no sample gets the mean of all."""
    members = (interval == np.arange(intervals)[:, None]) * weights + 1e-9 / len(interval)
    return members @ values / members.sum(1, keepdims=True)


def _ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each target takes the penalty that generalised cross-validation prefers."""
    variances, axes = principal_axes(x, x.shape[1])
    moments = axes.T @ (x.T @ y) / len(x)
    slopes, scores = [], []
    for ridge in RIDGES:
        slopes.append(axes @ (moments / (variances + ridge)[:, None]))
        freedom = (variances / (variances + ridge)).sum()
        scores.append(((y - x @ slopes[-1]) ** 2).mean(0) / max(1 - freedom / len(x), 1e-3) ** 2)
    return np.array(slopes)[np.argmin(scores, axis=0), :, np.arange(y.shape[1])].T
