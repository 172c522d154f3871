"""Builds the network of each kind of model. Most are an encoder followed by a density head."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ...common.built_in import COPULA_KINDS, PAPER_KINDS
from ...common.days import Days
from ..distributions.joint import JointDistribution
from .anchored import AnchoredEncoder
from .base import DensityModel, Head, Output, Shape
from .format1 import DenseEncoder
from .jdan import JDANHead
from .kernels import KernelDensity, PersistenceModel
from .lstm import LSTMEncoder
from .mixture_head import MixtureHead

if TYPE_CHECKING:  # the GPU check runs without pydantic
    from ...common.model_settings import ModelSettings


def _encoder(
    settings: ModelSettings, shape: Shape, initial: Tensor, anchored: bool, chosen: slice
) -> nn.Module:
    if anchored:
        return AnchoredEncoder(settings, shape, initial, chosen)
    shape = replace(shape, flowgates=len(range(shape.flowgates)[chosen]))
    return (LSTMEncoder if settings.encoder == "lstm" else DenseEncoder)(settings, shape, initial)


class EncoderPerFlowgate(nn.Module):
    """The paper's univariate DAN-NFN: a separate encoder for each flowgate."""

    def __init__(
        self, settings: ModelSettings, shape: Shape, initial: Tensor, anchored: bool
    ) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(
            _encoder(settings, shape, start, anchored, slice(place, place + 1))
            for place, start in enumerate(initial.chunk(shape.flowgates))
        )

    def prepare(self, train: Days) -> None:
        for flowgate, encoder in zip(train.flowgates, self.encoders, strict=True):
            assert isinstance(encoder, AnchoredEncoder | LSTMEncoder)
            encoder.prepare(train.select([flowgate]) if isinstance(encoder, LSTMEncoder) else train)

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        outputs = [encoder(windows, interval) for encoder in self.encoders]
        return Output(*(torch.cat(parts, dim=1) for parts in zip(*outputs, strict=True)))


class NeuralDensityModel(DensityModel):
    """An encoder and a head. `stretch` is each margin's calibration factor, set after training."""

    stretch: Tensor

    def __init__(
        self, settings: ModelSettings, shape: Shape, head: Head, per_flowgate: bool, anchored: bool
    ) -> None:
        super().__init__()
        self.encoder: Any = (
            EncoderPerFlowgate(settings, shape, head.initial(), anchored)
            if per_flowgate
            else _encoder(settings, shape, head.initial(), anchored, slice(None))
        )
        self.head = head
        self.register_buffer("stretch", torch.ones(shape.flowgates))

    def prepare(self, train: Days, validation: Days) -> None:
        self.encoder.prepare(train)

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        raw, location, scale = self.encoder(windows, interval)
        return Output(raw, location, self.stretch * scale)

    def log_prob(self, output: Output, margins: Tensor) -> Tensor:
        x = (margins - output.location) / output.scale
        return self.head.log_prob(output.raw, x) - output.scale.log().sum(-1)

    def distribution(self, output: Output) -> JointDistribution:
        return self.head.distribution(output)


class TrainingLoss(nn.Module):
    """What training minimises, as one module that DistributedDataParallel can wrap."""

    def __init__(self, network: NeuralDensityModel) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor, interval: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean negative log-likelihood (25)."""
        return -self.network.log_prob(self.network(windows, interval), targets).mean()


def build_network(settings: ModelSettings, shape: Shape, format_1: bool = False) -> DensityModel:
    """Builds an untrained network. `format_1` selects that format's encoder, for stored weights."""
    if settings.kind == "kde":
        return KernelDensity(shape)
    if settings.kind == "persistence":
        return PersistenceModel(shape)
    per_flowgate = settings.kind in ("dan-nfn", *COPULA_KINDS)
    return NeuralDensityModel(
        settings,
        shape,
        _head(settings, shape.flowgates),
        per_flowgate,
        settings.is_anchored and not format_1,
    )


def _head(settings: ModelSettings, flowgates: int) -> Head:
    if settings.kind in PAPER_KINDS:
        return JDANHead(settings, flowgates)
    if settings.kind == "zuko-nsf":
        from .flow_head import FlowHead  # its quadrature is slow to import

        return FlowHead(flowgates)
    unit_width = settings.jdan_width if settings.kind == "default" else 0
    return MixtureHead(flowgates, settings.components, unit_width)
