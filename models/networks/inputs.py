"""Scaling of the measurements, and a linear estimate of the margins from them."""

import numpy as np
import torch
from torch import Tensor, nn

from .base import SMALLEST_SCALE, Shape, assign

PREPARATION_SAMPLES = 20_000  # Scaling and linear fits use at most this many samples.
QUIET_SHARE = 0.3  # See `Scaling.prepare`.
RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # The ridge penalties that are tried, per sample.


class Scaling(nn.Module):
    """Subtracts each feature's mean, and divides by its standard deviation (`spread`)."""

    mean: Tensor
    spread: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))

    def prepare(self, rows: np.ndarray, features: list[str]) -> np.ndarray:
        """Fits the scaling to rows (n, F), and returns them scaled.

        A feature that hardly varies in training is mostly noise, and may be far off on a real day.
        So no standard deviation is taken as less than QUIET_SHARE of the mean for its kind of
        measurement (`vm:`, `p:` and so on).
        """
        mean, spread = rows.mean(0, dtype=np.float64), rows.std(0, dtype=np.float64)
        kinds = np.array([feature.partition(":")[0] for feature in features])
        for kind in np.unique(kinds):
            of_kind = kinds == kind
            spread[of_kind] = spread[of_kind].clip(QUIET_SHARE * spread[of_kind].mean())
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
        """Fits a ridge regression, choosing each margin's penalty by cross-validation."""
        from sklearn.linear_model import RidgeCV  # slow to import, and online use needs none

        row_means, margin_means = (
            _interval_means(values, interval, len(self.intercept)) for values in (rows, margins)
        )
        x, y = rows - row_means[interval], margins - margin_means[interval]
        ridge = RidgeCV(len(x) * np.array(RIDGES), fit_intercept=False, alpha_per_target=True)
        slope = ridge.fit(x, y).coef_.reshape(y.shape[1], -1).T
        assign(self.weight, slope)
        assign(self.intercept, margin_means - row_means @ slope)
        assign(self.error, np.quantile(np.abs(y - x @ slope), 0.68, axis=0).clip(SMALLEST_SCALE))

    def forward(self, row: Tensor, interval: Tensor) -> Tensor:
        return row @ self.weight + self.intercept[interval]


def _interval_means(values: np.ndarray, interval: np.ndarray, intervals: int) -> np.ndarray:
    """Returns the mean for each interval. An interval with no sample gets the overall mean."""
    members = (interval == np.arange(intervals)[:, None]) + 1e-9 / len(interval)
    return members @ values / members.sum(1, keepdims=True)
