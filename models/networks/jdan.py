"""JDAN as published: residual monotone units (6), normalised (7), coupled and fused (8, 9)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..distributions.couplings import COPULAS, EDGE, Independence, PaperCoupling
from ..distributions.joint import CoupledUnits, Coupling, JointDistribution
from .base import Head, Output, to_numpy

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings


class ParallelUnits:
    """One network with positive weights for each state and flowgate, from `raw` (B, G, size).

    A sigmoid layer is followed by residual blocks of two layers each, and then by a linear layer.
    That layer has no bias, because it would cancel in (7) and (8). Inputs are (B, G, M), for M
    points at which each network is evaluated.
    """

    def __init__(self, raw: Tensor, blocks: int, width: int) -> None:
        bias_count = (2 * blocks + 1) * width
        weights, biases = raw.split([raw.shape[-1] - bias_count, bias_count], -1)
        first, last, *inner = softplus(weights).split([width] * 2 + [width**2] * 2 * blocks, -1)
        self.first, self.last = first[..., None, :], last[..., None, :]
        self.first_bias, *inner_biases = biases[..., None, :].split(width, -1)
        layers = [
            (weight.unflatten(-1, (width, width)), bias)
            for weight, bias in zip(inner, inner_biases, strict=True)
        ]
        self.blocks = list(zip(layers[::2], layers[1::2], strict=True))

    def outputs(self, x: Tensor) -> Tensor:
        """Φ (6)."""
        hidden = torch.sigmoid(x[..., None] * self.first + self.first_bias)
        for (weight_1, bias_1), (weight_2, bias_2) in self.blocks:
            inner = torch.sigmoid(hidden @ weight_1 + bias_1)
            hidden = hidden + torch.sigmoid(inner @ weight_2 + bias_2)
        return (hidden * self.last).sum(-1)

    def normalised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns the normalised outputs (7), their log-slopes, and each unit's lower limit and
        range.

        The derivative is propagated beside the value, which avoids nested autograd. The limits at
        ±∞ are computed as two extra rows, in which the first layer is all 0 or all 1.
        """
        count = x.shape[-1]
        driven = x[..., None] * self.first + self.first_bias
        log_slope = self.first.clamp_min(EDGE).log() - softplus(driven) - softplus(-driven)
        # For large |x| every slope underflows, so their common factor is kept as a logarithm.
        log_factor = log_slope.detach().amax(-1, keepdim=True)
        slope = (log_slope - log_factor).exp()
        limits = [torch.zeros_like(self.first), torch.ones_like(self.first)]
        hidden = torch.cat([torch.sigmoid(driven), *limits], dim=-2)
        for block in self.blocks:
            inner, inner_slope = hidden, slope
            for weight, bias in block:
                summed = torch.cat([inner, inner_slope], dim=-2) @ weight
                values, inner_slope = summed.split([count + 2, count], dim=-2)
                inner = torch.sigmoid(values + bias)
                inner_slope = inner_slope * (inner * (1 - inner))[..., :count, :]
            hidden, slope = hidden + inner, slope + inner_slope
        values, low, high = (hidden * self.last).sum(-1).split([count, 1, 1], dim=-1)
        span = high - low
        log_slopes = ((slope * self.last).sum(-1) / span).log() + log_factor[..., 0]
        return (values - low) / span, log_slopes, low, span


class NormalisedUnits:
    """Adapts `ParallelUnits` to `joint.Units`: normalised, and on NumPy arrays (..., B, G)."""

    def __init__(self, units: ParallelUnits) -> None:
        self.units = units
        _, _, self.low, self.span = units.normalised(torch.zeros_like(units.first[..., 0]))

    def values(self, x: np.ndarray) -> np.ndarray:
        outputs = (self.units.outputs(self._tensor(x)) - self.low) / self.span
        return _array(outputs, x.shape).clip(0, 1)

    def with_log_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, log_slopes, _, _ = self.units.normalised(self._tensor(x))
        return _array(values, x.shape).clip(0, 1), _array(log_slopes, x.shape)

    def _tensor(self, x: np.ndarray) -> Tensor:
        return self.low.new_tensor(x.reshape(-1, *x.shape[-2:])).permute(1, 2, 0).contiguous()


def _array(tensor: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    return to_numpy(tensor.permute(2, 0, 1)).reshape(shape)


class JDANHead(Head):
    """The head of the paper's kinds.

    Only `paper` is trained with the coupling layer. The others are trained as independent margins,
    and the copula kinds then join them.
    """

    def __init__(self, settings: ModelSettings, flowgates: int) -> None:
        super().__init__()
        self.kind, self.theta, self.flowgates = settings.kind, settings.theta, flowgates
        self.blocks, self.width = settings.jdan_blocks, settings.jdan_width
        self.size = flowgates * self.width * (3 + 2 * self.blocks * (self.width + 1))

    def initial(self) -> Tensor:
        """Starts with sigmoids that span the margins' range, and unsaturated inner layers."""
        width, blocks = self.width, self.blocks
        inner_biases = [bias for block in range(blocks) for bias in (-1.0 - block, -1.0)]
        one_unit = [
            torch.full((width,), _inverse_softplus(1.0)),
            torch.zeros(width),
            torch.full((2 * blocks * width * width,), _inverse_softplus(2 / width)),
            torch.linspace(-3, 3, width),
            torch.tensor(inner_biases).repeat_interleave(width),
        ]
        return torch.cat(one_unit).repeat(self.flowgates)

    def units(self, raw: Tensor) -> ParallelUnits:
        return ParallelUnits(raw.unflatten(1, (self.flowgates, -1)), self.blocks, self.width)

    def log_prob(self, raw: Tensor, x: Tensor) -> Tensor:
        """The logarithm of (14), which is 2 (Σ aᵢuᵢ) ∏ uⱼ′ in closed form. See `PaperCoupling`."""
        values, log_slopes, _, span = self.units(raw).normalised(x[..., None])
        log_density = log_slopes.sum((1, 2))
        if self.kind != "paper":
            return log_density
        coupled = (values * span).sum((1, 2)) / span.sum((1, 2))
        return log_density + (2 * coupled.clamp_min(EDGE)).log()

    def distribution(self, output: Output) -> JointDistribution:
        units = NormalisedUnits(self.units(output.raw))
        coupling: Coupling = Independence()
        if self.kind == "paper":
            coupling = PaperCoupling(to_numpy(units.span / units.span.sum(1, keepdim=True))[..., 0])
        elif self.theta is not None:
            coupling = COPULAS[self.kind](self.theta)
        return CoupledUnits(to_numpy(output.location), to_numpy(output.scale), units, coupling)


def _inverse_softplus(value: float) -> float:
    return math.log(math.expm1(value))
