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

    def __init__(self, raw: Any, xp: ModuleType) -> None:
        self.xp = xp
        positive = xp.exp(3 * xp.tanh(raw[..., :2, :] / 3))
        self.heights, self.slopes = positive[..., 0, :] / raw.shape[-1], positive[..., 1, :]
        self.offsets = raw[..., 2, :]

    def values(self, x: Any) -> Any:
        return self._sum(x, self._hidden(x))

    def with_log_slopes(self, x: Any) -> tuple[Any, Any]:
        hidden = self._hidden(x)
        slopes = (1 + x * x) ** -0.5 + (self.heights * self.slopes * (1 - hidden * hidden)).sum(-1)
        return self._sum(x, hidden), self.xp.log(slopes)

    def _hidden(self, x: Any) -> Any:
        return self.xp.tanh(self.slopes * x[..., None] + self.offsets)

    def _sum(self, x: Any, hidden: Any) -> Any:
        return self.xp.asinh(x) + (self.heights * hidden).sum(-1)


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
        logits, means, matrices, units = self._split(raw)
        log_slopes = torch.zeros_like(x)
        if self.unit_width:
            x, log_slopes = TailedUnits(units, torch).with_log_slopes(x)
        log_diagonal, below = _triangle(matrices, torch)
        offsets = x[:, None] - means
        white = (offsets + (below * offsets[..., None, :]).sum(-1)) * log_diagonal.exp()
        log_components = (log_diagonal - 0.5 * white * white).sum(-1)
        log_mixture = torch.logsumexp(logits.log_softmax(-1) + log_components, dim=-1)
        return log_mixture + (log_slopes - LOG_ROOT_TWO_PI).sum(-1)

    def distribution(self, output: Output) -> JointDistribution:
        raw, location, scale = map(to_numpy, output)
        logits, means, matrices, units = self._split(raw)
        log_diagonal, below = _triangle(matrices, np)
        mixture = GaussianMixture(
            logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True),
            means,
            (below + np.eye(self.flowgates)) * np.exp(log_diagonal)[..., None],
        )
        return CoupledUnits(
            location, scale, TailedUnits(units, np) if self.unit_width else IdentityUnits(), mixture
        )

    def _split(self, raw: Any) -> tuple[Any, Any, Any, Any]:
        states, count, flowgates = len(raw), self.components, self.flowgates
        means_end = count * (1 + flowgates)
        return (
            raw[:, :count],
            raw[:, count:means_end].reshape(states, count, flowgates),
            raw[:, means_end : self.mixture_size].reshape(states, count, flowgates, flowgates),
            raw[:, self.mixture_size :].reshape(states, flowgates, 3, self.unit_width),
        )


def _triangle(matrices: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The whitener is diag(exp(first)) (I + second), so training needs no matrix inverse."""
    return LOG_LIMIT * xp.tanh(matrices.diagonal(0, -2, -1) / LOG_LIMIT), xp.tril(matrices, -1)
