"""Networks that are trained by maximum likelihood: an encoder under a head."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ...common.days import Days
from ...common.model_settings import ModelSettings
from ..distributions.joint import JointDistribution
from .base import DensityModel, Head, Output, Shape
from .dense import DenseEncoder
from .lstm import LSTMEncoder

ENCODERS: dict[str, type[DenseEncoder | LSTMEncoder]] = {"dense": DenseEncoder, "lstm": LSTMEncoder}
PRESENT_WEIGHT = 3.0


class EncoderPerFlowgate(nn.Module):
    """The univariate DAN-NFN: flowgates share no weight."""

    def __init__(self, settings: ModelSettings, shape: Shape, initial: Tensor) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(
            ENCODERS[settings.encoder](settings, replace(shape, flowgates=1), own)
            for own in initial.chunk(shape.flowgates)
        )

    def prepare(self, train: Days) -> None:
        for flowgate, encoder in zip(train.flowgates, self.encoders, strict=True):
            assert isinstance(encoder, DenseEncoder | LSTMEncoder)
            encoder.prepare(train.select([flowgate]))

    def forward(self, windows: Tensor, interval: Tensor) -> Output:
        outputs = [encoder(windows, interval) for encoder in self.encoders]
        return Output(*(torch.cat(parts, dim=1) for parts in zip(*outputs, strict=True)))


class NeuralDensityModel(DensityModel):
    """`stretch` is the calibration, set after training."""

    stretch: Tensor

    def __init__(
        self, settings: ModelSettings, shape: Shape, head: Head, per_flowgate: bool
    ) -> None:
        super().__init__()
        encoder = EncoderPerFlowgate if per_flowgate else ENCODERS[settings.encoder]
        self.encoder = encoder(settings, shape, head.initial())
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


class Loss(nn.Module):
    """What training minimises, as one module that DistributedDataParallel can wrap."""

    def __init__(self, network: NeuralDensityModel) -> None:
        super().__init__()
        self.network = network

    def forward(
        self, windows: Tensor, interval: Tensor, targets: Tensor, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The objective, and the part of it that is the negative of (25), each as a mean.

        The dense encoder is also asked for the present margins of half the samples.
        """
        encoder, count = self.network.encoder, len(interval)
        if not isinstance(encoder, DenseEncoder):
            loss = -self.network.log_prob(self.network(windows, interval), targets).mean()
            return loss, loss.detach()
        half = slice(count // 2)
        lead = torch.cat([torch.ones_like(interval), torch.zeros_like(interval[half])])
        both = encoder(
            torch.cat([windows, windows[half]]), torch.cat([interval, interval[half]]), lead
        )
        loss = -self.network.log_prob(Output(*(part[:count] for part in both)), targets).mean()
        misses = nn.functional.smooth_l1_loss(
            both.location[count:] / encoder.error, present[half] / encoder.error, beta=0.1
        )
        return loss + PRESENT_WEIGHT * present.shape[1] * misses, loss.detach()
