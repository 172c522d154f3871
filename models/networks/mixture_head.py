"""The default head, monotone units into a mixture of Gaussians, and that mixture on its own."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributions.joint import CoupledUnits, IdentityUnits, JointDistribution
from ..distributions.mixtures import LOG_ROOT_TWO_PI, GaussianMixture
from .base import Head, Output, to_numpy

LOG_LIMIT = 5.0  # on a component's log-deviation, so that none collapses onto a point


class TailedUnits:
    """z = asinh x + Σ wₕ tanh(sₕx + bₕ), with positive w and s.

    This is one of JDAN's units (6) with one hidden layer. Its residual path is asinh, which makes
    it unbounded, and gives heavy tails. `xp` is torch in training and numpy afterwards.
    """

    def __init__(self, raw: Any, xp: ModuleType, axis: int = -1) -> None:
        """`raw` holds the heights, slopes and offsets, each with h along `axis`."""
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
        self.mixture_size = components * (1 + flowgates + flowgates * flowgates)
        self.size = self.mixture_size + 3 * flowgates * unit_width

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
        """The states are the last axis here, as the others are too short for SIMD."""
        states, count, size, width = len(x), self.components, self.flowgates, self.unit_width
        sizes = [count, count * size, count * size * size, 3 * size * width]
        (logits, means, matrices, units), x = raw.T.contiguous().split(sizes), x.T.contiguous()
        log_slopes = torch.zeros_like(x)
        if width:
            parts = units.view(size, 3, width, states).unbind(1)
            x, log_slopes = TailedUnits(parts, torch, axis=-2).with_log_slopes(x)
        matrices = matrices.view(count, size, size, states)
        log_diagonal = _limited(matrices.diagonal(0, 1, 2).mT, torch)
        below = matrices * x.new_ones(size, size).tril(-1)[..., None]
        offsets = x - means.view(count, size, states)
        white = (offsets + (below * offsets[:, None]).sum(2)) * log_diagonal.exp()
        log_components = (log_diagonal - 0.5 * white * white).sum(1)
        log_mixture = torch.logsumexp(logits.log_softmax(0) + log_components, dim=0)
        return log_mixture + (log_slopes - LOG_ROOT_TWO_PI).sum(0)

    def distribution(self, output: Output) -> JointDistribution:
        raw, location, scale = map(to_numpy, output)
        logits, means, matrices, units = self._split(raw)
        # The whitener is diag(exp(log_diagonal)) (I + below), so training needs no inverse.
        log_diagonal, below = _limited(matrices.diagonal(0, -2, -1), np), np.tril(matrices, -1)
        mixture = GaussianMixture(
            logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True),
            means,
            (below + np.eye(self.flowgates)) * np.exp(log_diagonal)[..., None],
        )
        if not self.unit_width:
            return CoupledUnits(location, scale, IdentityUnits(), mixture)
        return CoupledUnits(location, scale, TailedUnits(np.moveaxis(units, -2, 0), np), mixture)

    def _split(self, raw: Any) -> tuple[Any, Any, Any, Any]:
        states, count, flowgates = len(raw), self.components, self.flowgates
        means_end = count * (1 + flowgates)
        return (
            raw[:, :count],
            raw[:, count:means_end].reshape(states, count, flowgates),
            raw[:, means_end : self.mixture_size].reshape(states, count, flowgates, flowgates),
            raw[:, self.mixture_size :].reshape(states, flowgates, 3, self.unit_width),
        )


def _limited(logs: Any, xp: ModuleType) -> Any:
    return LOG_LIMIT * xp.tanh(logs / LOG_LIMIT)
