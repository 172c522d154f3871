"""Baseline models that keep training samples and place a Gaussian kernel on each."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from ...common.days import Days
from ..distributions.joint import CoupledUnits, IdentityUnits, JointDistribution
from ..distributions.mixtures import KernelMixture
from .base import SMALLEST_SCALE, DensityModel, Output, Shape, assign, to_numpy
from .inputs import PREPARATION_SAMPLES, LinearMargins, Scaling, principal_axes

KDE_AXES = 16  # The number of principal components in which distances between states are measured.
KDE_NEIGHBOURS = 128
PERSISTENCE_STEPS = 512  # The number of training steps that are kept.
# Each kernel is widened by this share of its step's length. Otherwise one outcome beyond the kept
# steps would dominate the likelihood.
STEP_BLUR = 0.2
SEARCH_SAMPLES = 1000  # The kernel widths are chosen on this many validation samples.
# The kernel widths that are tried, as shares of the data's standard deviation.
WIDTHS = np.geomspace(0.02, 1.0, 10)


class KernelDensity(DensityModel):
    """Multivariate kernel density estimation of the next margins, given the latest measurements.

    The conditional density is a mixture with one kernel for each training sample, weighted by that
    sample's closeness to the present state. Only the KDE_NEIGHBOURS nearest are used.
    """

    axes: Tensor
    states: Tensor
    margins: Tensor
    state_width: Tensor
    margin_widths: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        kept, axes = min(shape.samples, PREPARATION_SAMPLES), min(KDE_AXES, shape.features)
        self.scaling = Scaling(shape.features)
        self.register_buffer("axes", torch.zeros(shape.features, axes))
        self.register_buffer("states", torch.zeros(kept, axes))
        self.register_buffer("margins", torch.zeros(kept, shape.flowgates))
        self.register_buffer("state_width", torch.ones(()))
        self.register_buffer("margin_widths", torch.ones(shape.flowgates))

    def prepare(self, train: Days, validation: Days) -> None:
        samples = train.take(train.spread_out(len(self.states)), lags=1)
        rows = self.scaling.prepare(samples.windows[:, -1], train.features)
        variances, axes = principal_axes(rows, self.axes.shape[1])
        axes /= np.sqrt(variances.sum() + 1e-12)
        assign(self.axes, axes)
        assign(self.states, rows @ axes)
        assign(self.margins, samples.targets)
        spread = np.maximum(samples.targets.std(0), SMALLEST_SCALE)
        held_out = validation.take(validation.spread_out(SEARCH_SAMPLES), lags=1)
        output = self(torch.as_tensor(held_out.windows), torch.as_tensor(held_out.interval))

        def likelihood_with(widths: tuple[float, float]) -> float:
            assign(self.state_width, widths[0])
            assign(self.margin_widths, widths[1] * spread)
            return float(self.distribution(output).log_prob(held_out.targets).mean())

        likelihood_with(max(product(WIDTHS, WIDTHS), key=likelihood_with))

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        distances = torch.cdist(self.scaling(windows[:, -1]) @ self.axes, self.states)
        nearest, index = distances.topk(min(KDE_NEIGHBOURS, len(self.states)), largest=False)
        margins = self.margins[index]
        location = margins[:, 0]
        raw = torch.cat([nearest[..., None], margins - location[:, None]], dim=-1)
        return Output(raw, location, torch.ones_like(location))

    def distribution(self, output: Output) -> JointDistribution:
        log_weights = (-0.5 * (output.raw[..., 0] / self.state_width) ** 2).log_softmax(-1)
        return _mixture(output.location, log_weights, output.raw[..., 1:], self.margin_widths)


class PersistenceModel(DensityModel):
    """The present margins plus a step from the training days, smoothed so that it has a density.

    Online there are only measurements, so `forward` estimates the present margins linearly.
    """

    steps: Tensor
    widths: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.scaling = Scaling(shape.features)
        self.linear = LinearMargins(shape)
        kept = min(shape.samples, PERSISTENCE_STEPS)
        self.register_buffer("steps", torch.zeros(kept, shape.flowgates))
        self.register_buffer("widths", torch.ones(shape.flowgates))

    def prepare(self, train: Days, validation: Days) -> None:
        samples = train.take(train.spread_out(PREPARATION_SAMPLES), lags=1)
        rows = self.scaling.prepare(samples.windows[:, -1], train.features)
        self.linear.prepare(rows, samples.interval, samples.present)
        # The targets are used unclipped, because the density must cover the bands beyond the
        # bounds.
        steps = train.targets - train.present
        assign(self.steps, steps[train.spread_out(len(self.steps))])
        spread = np.maximum(steps.std(0), SMALLEST_SCALE)
        held_out = validation.take(validation.spread_out(SEARCH_SAMPLES), lags=1)
        present = torch.as_tensor(held_out.present)

        def likelihood_with(width: float) -> float:
            assign(self.widths, width * spread)
            return float(self.distribution(self.around(present)).log_prob(held_out.targets).mean())

        likelihood_with(max(WIDTHS, key=likelihood_with))

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        return self.around(self.linear(self.scaling(windows[:, -1]), interval))

    def around(self, present: Tensor) -> Output:
        return Output(self.steps.expand(len(present), -1, -1), present, torch.ones_like(present))

    def distribution(self, output: Output) -> JointDistribution:
        log_weights = torch.zeros_like(output.raw[..., 0]).log_softmax(-1)
        return _mixture(output.location, log_weights, output.raw, self.widths, STEP_BLUR)


def _mixture(
    location: Tensor, log_weights: Tensor, offsets: Tensor, widths: Tensor, blur: float = 0.0
) -> JointDistribution:
    means = to_numpy(offsets / widths)
    deviations = np.hypot(1, blur * np.linalg.norm(means, axis=-1, keepdims=True))
    kernels = KernelMixture(to_numpy(log_weights), means, np.broadcast_to(deviations, means.shape))
    scale = to_numpy(widths.expand_as(location))
    return CoupledUnits(to_numpy(location), scale, IdentityUnits(), kernels)
