"""A trained model: its forecasts, and its stored form."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..common.days import Samples
from ..common.errors import GridmarginError
from .distributions.joint import JointDistribution
from .networks.base import DensityModel, Shape
from .networks.catalogue import build_network
from .networks.in_numpy import ModelInNumpy
from .networks.inputs import Scaling
from .networks.kernels import PersistenceModel

if TYPE_CHECKING:  # the GPU check runs without pydantic and safetensors
    from ..common.model_settings import ModelSettings

FORMAT_VERSION = 2


@dataclass
class Forecaster:
    """A trained model.

    It forecasts in double precision, so that a state's Ω does not depend on the batch it is in.
    """

    settings: ModelSettings
    shape: Shape
    features: list[str]
    flowgates: list[str]
    network: DensityModel
    history: list[dict[str, float]] = field(default_factory=list)  # epoch, train_, validation_loss

    format_version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        self.network.double().eval().requires_grad_(False)
        self._device = next(self.network.buffers()).device
        self._in_numpy = ModelInNumpy.of(self.network)

    @property
    def lags(self) -> int:
        """The number of rows of raw measurements that it reads. It is 0 for the default model."""
        return self.settings.lags if self.format_version == 1 else self.settings.rows_read

    def forecast(self, windows: ArrayLike, interval: ArrayLike) -> JointDistribution:
        """Returns the joint distribution of the later margins, for B states.

        Args:
            windows: (B, lags, F) measurements, oldest first. The default (anchored) model takes its
                inputs (B, F) instead, which include the horizon.
            interval: (B,) the interval of the day of each state. One past the end of the training
                day, as on a 25-hour day, is taken as its last.
        """
        windows = np.array(windows, dtype=np.float64)
        intervals = np.asarray(interval, dtype=np.int64).clip(0, self.shape.intervals - 1)
        wanted = (len(intervals), *([self.lags] if self.lags else []), len(self.features))
        if windows.shape != wanted:
            raise ValueError(f"expected windows of shape {wanted}, not {windows.shape}")
        if not np.isfinite(windows).all():
            raise ValueError("a window holds NaN or infinity")
        if self._in_numpy:
            return self._in_numpy.forecast(windows)
        with torch.inference_mode():
            output = self.network(self._tensor(windows), self._tensor(intervals))
            return self.network.distribution(output)

    def forecast_samples(self, samples: Samples) -> JointDistribution:
        """As `forecast`, but persistence starts from the true present margins."""
        if isinstance(self.network, PersistenceModel):
            return self.network.distribution(self.network.around(self._tensor(samples.present)))
        return self.forecast(samples.read, samples.interval)

    def describe(self) -> dict[str, Any]:
        """Returns everything but the weights, in a form that can be stored as JSON."""
        scaling = next(part for part in self.network.modules() if isinstance(part, Scaling))
        return {
            "format_version": self.format_version,
            "settings": self.settings.model_dump(),
            "shape": self.shape.to_record(),
            "features": self.features,
            "gates": self.flowgates,
            "scaling": {"mean": scaling.mean.tolist(), "spread": scaling.spread.tolist()},
            "history": self.history,
        }

    def weights(self) -> bytes:
        """Safetensors. Training is in single precision, so storing that loses nothing."""
        import safetensors.torch

        return safetensors.torch.save(
            {
                name: (tensor.float() if tensor.is_floating_point() else tensor).contiguous()
                for name, tensor in self.network.state_dict().items()
            }
        )

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, device=self._device)


def load_forecaster(description: dict[str, Any], weights: bytes) -> Forecaster:
    """The inverse of `describe` and `weights`."""
    import safetensors.torch
    from pydantic import ValidationError

    from ..common.model_settings import ModelSettings

    if description.get("format_version", 0) > FORMAT_VERSION:
        raise GridmarginError(
            f"the model has format {description['format_version']}, and this gridmargin reads up "
            f"to {FORMAT_VERSION}: upgrade gridmargin"
        )
    try:
        settings, shape = (
            ModelSettings(**description["settings"]),
            Shape.from_record(description["shape"]),
        )
        format_version = description["format_version"]
        network = build_network(settings, shape, format_1=format_version == 1)
        network.load_state_dict(safetensors.torch.load(weights))
        names = description["features"], description["gates"]
        return Forecaster(settings, shape, *names, network, description["history"], format_version)
    except (
        KeyError,
        TypeError,
        RuntimeError,
        ValidationError,
        safetensors.SafetensorError,
    ) as error:
        raise GridmarginError(f"the stored model is damaged: {error}") from error
