"""zuko's neural spline flow as a head.

The flow gives a density and samples. Probabilities and conditionals are found numerically.
"""

import copy

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_simpson
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from ...common.errors import InputError
from ..distributions.joint import JointDistribution
from .base import Head, Output, to_numpy

CONTEXT = 32  # The number of values that the encoder passes to the flow.
COUNTED_DRAWS = 10_000  # Probabilities are shares of this many draws.
AVERAGED_DRAWS = 99  # Fewer draws suffice where the results are averaged over many states.
QUADRATURE_NODES = 33  # on each side of the margin
REACH = 6.0  # in asinh(x); the splines end at 5
ROWS_AT_ONCE = 4096


class FlowHead(Head):
    """The flow models asinh x, which brings heavy tails within the splines' fixed range."""

    size = CONTEXT

    def __init__(self, flowgates: int) -> None:
        super().__init__()
        try:
            from zuko.flows import NSF
        except ImportError as error:
            raise InputError(
                "the model zuko-nsf needs zuko: pip install 'gridmargin[zuko]'"
            ) from error
        self.flow = NSF(flowgates, CONTEXT, transforms=3, hidden_features=(64, 64))

    def log_prob(self, raw: Tensor, x: Tensor) -> Tensor:
        return self.flow(raw).log_prob(x.asinh()) - 0.5 * torch.log1p(x * x).sum(-1)

    def distribution(self, output: Output) -> JointDistribution:
        # Single precision is twice as quick, and its error is far below the sampling error.
        return FlowDistribution(self.flow.float(), output._replace(raw=output.raw.float()))


class FlowDistribution(JointDistribution):
    """Estimates probabilities from draws at fixed Sobol points, and conditionals by quadrature."""

    def __init__(self, flow: nn.Module, output: Output) -> None:
        super().__init__(to_numpy(output.location), to_numpy(output.scale))
        self.flow = flow
        self.context = output.raw
        self._counted: np.ndarray | None = None

    def log_prob(self, margins: ArrayLike) -> np.ndarray:
        x = self._standardise(margins)
        log_slopes = -0.5 * np.log1p(x * x) - np.log(self.scale)
        return self._run(np.asinh(x), inverse=False) + log_slopes.sum(-1)

    def cdf(self, margins: ArrayLike) -> np.ndarray:
        return (self._draws() <= self._against_draws(margins)).all(-1).mean(-2)

    def marginal_cdf(self, margins: ArrayLike) -> np.ndarray:
        return (self._draws() <= self._against_draws(margins)).mean(-3)

    def conditional(self, margins: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        x = self._standardise(margins)
        at = np.asinh(x)
        # The nodes are densest at the given margin, where a conditional density can be very narrow.
        away = np.sinh(np.linspace(0, 5, QUADRATURE_NODES)) / np.sinh(5)
        away = away.reshape(-1, *[1] * (x.ndim - 1))
        pdf, cdf = np.empty_like(x), np.empty_like(x)
        for flowgate in range(x.shape[-1]):
            centre = at[..., flowgate].clip(-REACH + 0.5, REACH - 0.5)
            distances = np.stack([away * (centre + REACH), away * (REACH - centre)])
            points = np.tile(at, (2, QUADRATURE_NODES, *[1] * x.ndim))
            points[..., flowgate] = centre + np.stack([-distances[0], distances[1]])
            log_density = self._run(points, inverse=False)
            peak = log_density.max((0, 1))
            below, above = cumulative_simpson(np.exp(log_density - peak), x=distances, axis=1)[
                :, -1
            ]
            cdf[..., flowgate] = below / (below + above)
            pdf[..., flowgate] = np.exp(self._run(at, inverse=False) - peak) / (below + above)
        return pdf / (self.scale * np.sqrt(1 + x * x)), cdf.clip(0, 1)

    def quantiles(self, levels: ArrayLike) -> np.ndarray:
        return np.quantile(self._draws(), np.ravel(levels), axis=0).swapaxes(0, 1)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        noise = np.random.default_rng(seed).standard_normal((count, *self.location.shape))
        return self._margins(noise)

    def for_averaging(self) -> JointDistribution:
        rough = copy.copy(self)
        # Random draws are used, because a few shared Sobol points would bias every state alike.
        rough._counted = self.sample(AVERAGED_DRAWS, seed=2**32)
        return rough

    def _survival(self, margins: np.ndarray) -> np.ndarray:
        return (self._draws() > self._against_draws(margins)).all(-1).mean(-2)

    def _against_draws(self, margins: ArrayLike) -> np.ndarray:
        return (np.asarray(margins) + np.zeros_like(self.location))[..., None, :, :]

    def _draws(self) -> np.ndarray:
        if self._counted is None:
            states, flowgates = self.location.shape
            points = SobolEngine(flowgates, scramble=True, seed=0).draw(COUNTED_DRAWS).double()
            noise = to_numpy(torch.special.ndtri(points.clamp(1e-9, 1 - 1e-9)))
            self._counted = self._margins(noise[:, None].repeat(states, axis=1))
        return self._counted

    def _margins(self, noise: np.ndarray) -> np.ndarray:
        return self.location + self.scale * np.sinh(self._run(noise, inverse=True))

    @torch.no_grad()
    def _run(self, points: np.ndarray, inverse: bool) -> np.ndarray:
        """Returns the flow's log-density at `points` (..., B, G).

        With `inverse`, the points are standard normal noise, and the draws that they map to are
        returned.
        """
        rows = self.context.new_tensor(points.reshape(-1, *points.shape[-2:]))
        results = []
        for part in rows.split(max(1, ROWS_AT_ONCE // len(self.context))):
            flow = self.flow(self.context)
            results.append(flow.transform.inv(part) if inverse else flow.log_prob(part))
        return to_numpy(torch.cat(results).double()).reshape(
            points.shape if inverse else points.shape[:-1]
        )
