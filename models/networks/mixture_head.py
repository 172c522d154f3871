"""The default head: monotone units, followed by a mixture of Gaussians. The units are optional."""

from itertools import accumulate, pairwise
from math import prod
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributions.joint import CoupledUnits, IdentityUnits, JointDistribution
from ..distributions.mixtures import LOG_ROOT_TWO_PI, GaussianMixture
from .base import Head, Output, to_numpy

LOG_LIMIT = 5.0  # Bounds a component's log standard deviation, so that none collapses onto a point.


class TailedUnits:
    """The monotone units z = asinh x + Σ wₕ tanh(sₕx + bₕ), with positive w and s.

    This is the paper's unit (6) with one hidden layer. Its residual path is asinh, which makes it
    unbounded and gives the margins heavy tails. `xp` is torch in training and numpy afterwards.
    """

    def __init__(self, raw: Any, xp: ModuleType, axis: int = -1) -> None:
        """`raw` holds w, s and b before they are made positive, each with h along `axis`."""
        self.xp, self.axis, (heights, slopes, self.offsets) = xp, axis, raw
        self.heights = xp.exp(3 * xp.tanh(heights / 3)) / heights.shape[axis]
        self.slopes = xp.exp(3 * xp.tanh(slopes / 3))

    def values(self, x: Any) -> Any:
        return self._sum(x, self._hidden(x))

    def with_log_slopes(self, x: Any) -> tuple[Any, Any]:
        hidden = self._hidden(x)
        bends = (self.heights * self.slopes * (1 - hidden * hidden)).sum(self.axis)
        return self._sum(x, hidden), self.xp.log((1 + x * x) ** -0.5 + bends)

    def _hidden(self, x: Any) -> Any:
        return self.xp.tanh(self.slopes * x[..., None].swapaxes(-1, self.axis) + self.offsets)

    def _sum(self, x: Any, hidden: Any) -> Any:
        return self.xp.asinh(x) + (self.heights * hidden).sum(self.axis)


class MixtureHead(Head):
    """K Gaussians with full covariance, after units of the given width (0: no units)."""

    def __init__(self, flowgates: int, components: int, unit_width: int) -> None:
        super().__init__()
        self.flowgates, self.components, self.unit_width = flowgates, components, unit_width
        self.shapes = [
            (components,),  # logits
            (components, flowgates),  # means
            (components, flowgates, flowgates),  # matrices
            (flowgates, 3, unit_width),  # units
        ]
        self.sizes = [prod(shape) for shape in self.shapes]
        self.size = sum(self.sizes)
        self._is_below = np.tri(flowgates, k=-1)

    def initial(self) -> Tensor:
        raw = torch.zeros(1, self.size)
        _, means, matrices, units = self._split(raw)
        means.normal_(std=0.3)
        matrices.diagonal(dim1=-2, dim2=-1).copy_(
            torch.linspace(-0.5, 0.5, self.components)[:, None]
        )
        units[..., 2, :] = torch.linspace(-2, 2, self.unit_width)
        return raw[0]

    def log_prob(self, raw: Tensor, x: Tensor) -> Tensor:
        """Returns the log-density, (B,). States are moved to the last axis, which vectorises
        best."""
        parts = zip(raw.T.contiguous().split(self.sizes), self.shapes, strict=True)
        logits, means, matrices, units = (part.view(*shape, len(raw)) for part, shape in parts)
        x = x.T.contiguous()
        log_slopes = torch.zeros_like(x)
        if self.unit_width:
            x, log_slopes = TailedUnits(units.unbind(1), torch, axis=-2).with_log_slopes(x)
        log_diagonal = _limited(matrices.diagonal(0, 1, 2).mT, torch)
        below = matrices * x.new_ones(self.flowgates, self.flowgates).tril(-1)[..., None]
        offsets = x - means
        white = (offsets + (below * offsets[:, None]).sum(2)) * log_diagonal.exp()
        log_components = (log_diagonal - 0.5 * white * white).sum(1)
        log_mixture = torch.logsumexp(logits.log_softmax(0) + log_components, dim=0)
        return log_mixture + (log_slopes - LOG_ROOT_TWO_PI).sum(0)

    def distribution(self, output: Output) -> JointDistribution:
        return self.of_arrays(*map(to_numpy, output))

    def of_arrays(
        self, raw: np.ndarray, location: np.ndarray, scale: np.ndarray
    ) -> JointDistribution:
        logits, means, matrices, units = self._split(raw)
        # The whitener is diag(exp(log_diagonal)) (I + below), so training inverts no matrix.
        log_diagonal, below = _limited(matrices.diagonal(0, -2, -1), np), matrices * self._is_below
        mixture = GaussianMixture(
            logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True),
            means,
            (below + np.eye(self.flowgates)) * np.exp(log_diagonal)[..., None],
        )
        if not self.unit_width:
            return CoupledUnits(location, scale, IdentityUnits(), mixture)
        return CoupledUnits(location, scale, TailedUnits(units.transpose(2, 0, 1, 3), np), mixture)

    def _split(self, raw: Any) -> list[Any]:
        spans = pairwise(accumulate(self.sizes, initial=0))
        return [
            raw[:, start:end].reshape(len(raw), *shape)
            for (start, end), shape in zip(spans, self.shapes, strict=True)
        ]


def _limited(logs: Any, xp: ModuleType) -> Any:
    return LOG_LIMIT * xp.tanh(logs / LOG_LIMIT)
