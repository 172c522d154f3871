"""The default model's forward pass in NumPy.

For the few rows of a live answer, PyTorch's overhead is several times the arithmetic.
"""

from typing import Self

import numpy as np

from ..distributions.joint import JointDistribution
from .anchored import MOST_LOG_STRETCH, NORM_EPSILON, SATURATION, AnchoredEncoder
from .base import DensityModel
from .catalogue import NeuralDensityModel
from .mixture_head import MixtureHead


class ModelInNumpy:
    """An `AnchoredEncoder` and a `MixtureHead` on the CPU. It shares their weights."""

    def __init__(self, encoder: AnchoredEncoder, head: MixtureHead, stretch: np.ndarray) -> None:
        self._encoder, self._head, self._stretch = encoder, head, stretch
        self._weights = {name: tensor.numpy() for name, tensor in encoder.state_dict().items()}
        self._blocks = [f"blocks.{k}" for k in range(len(encoder.blocks))]

    @classmethod
    def of(cls, network: DensityModel) -> Self | None:
        """None for any other kind of network, and for one that is on a GPU."""
        if not (isinstance(network, NeuralDensityModel) and network.stretch.is_cpu):
            return None
        if isinstance(network.encoder, AnchoredEncoder) and isinstance(network.head, MixtureHead):
            return cls(network.encoder, network.head, network.stretch.numpy())
        return None

    def forecast(self, inputs: np.ndarray) -> JointDistribution:
        """`inputs` is (B, inputs)."""
        weights, part, outputs = self._weights, self._encoder.part, self._encoder.outputs
        clipped = np.minimum(np.maximum(inputs, weights["lowest"]), weights["highest"])
        scores = (clipped - weights["scaling.mean"]) / weights["scaling.spread"]
        hidden = self._linear("entry", SATURATION * np.tanh(scores / SATURATION))
        for name in self._blocks:
            hidden = self._gated_block(name, hidden)
        found = self._linear("exit", hidden)
        raw, shift = found[:, : -2 * outputs], found[:, -2 * outputs : -outputs]
        stretch = np.exp(MOST_LOG_STRETCH * np.tanh(found[:, -outputs:] / MOST_LOG_STRETCH))
        anchor, spread = part(inputs, "anchor"), np.exp(part(inputs, "spread"))
        return self._head.of_arrays(raw, anchor + spread * shift, self._stretch * spread * stretch)

    def _gated_block(self, name: str, hidden: np.ndarray) -> np.ndarray:
        weights, width = self._weights, hidden.shape[1]
        scores = hidden - hidden.sum(1, keepdims=True) / width
        scores /= np.sqrt(np.vecdot(scores, scores)[:, None] / width + NORM_EPSILON)
        scores = scores * weights[f"{name}.norm.weight"] + weights[f"{name}.norm.bias"]
        wide = self._linear(f"{name}.widen", scores)
        # SiLU(x) = x/2 (1 + tanh x/2), and this form cannot overflow.
        value, half = wide[:, :width], wide[:, width:] / 2
        return hidden + self._linear(f"{name}.narrow", value * half * (1 + np.tanh(half)))

    def _linear(self, name: str, values: np.ndarray) -> np.ndarray:
        return values @ self._weights[f"{name}.weight"].T + self._weights[f"{name}.bias"]
