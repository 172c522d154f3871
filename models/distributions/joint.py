"""The interface of every forecast distribution, and the implementation that most models use."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...common.margins import LOWEST_MARGIN

FARTHEST = 1e8  # Standardised margins are clipped to this size, which stands for infinity.
REACH = 12.0  # `invert` searches |asinh x| < REACH, which is |x| < 81,000.
HALVINGS = 12  # It narrows that range by 2¹² before it interpolates.
# For many targets, this many halvings are replaced by one grid that they share.
SHARED_HALVINGS = 6
_SHARED_CUTS = np.sinh(np.linspace(-REACH, REACH, 2**SHARED_HALVINGS + 1)[1:-1, None, None, None])


class JointDistribution(ABC):
    """The joint distribution of G flowgates' future margins, for each of B states.

    In every method, `margins` is (B, G), or anything that broadcasts to (..., B, G). Subclasses
    work on the standardised x = (margins - location) / scale, where both are (B, G).
    """

    def __init__(self, location: np.ndarray, scale: np.ndarray) -> None:
        self.location = location
        self.scale = scale

    @abstractmethod
    def log_prob(self, margins: ArrayLike) -> np.ndarray:
        """The logarithm of the joint density (14), (..., B)."""

    @abstractmethod
    def cdf(self, margins: ArrayLike) -> np.ndarray:
        """The probability that no margin is above these (13), (..., B)."""

    @abstractmethod
    def marginal_cdf(self, margins: ArrayLike) -> np.ndarray:
        """The CDF of each margin on its own, (..., B, G)."""

    @abstractmethod
    def conditional(self, margins: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The PDF (28) and CDF of each margin given all the others, each (..., B, G)."""

    @abstractmethod
    def quantiles(self, levels: ArrayLike) -> np.ndarray:
        """The quantiles of each margin on its own, (B, levels, G)."""

    @abstractmethod
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Independent draws, (count, B, G)."""

    @abstractmethod
    def _survival(self, margins: np.ndarray) -> np.ndarray:
        """The probability that every margin is above these, (..., B)."""

    def conditional_pdf(self, margins: ArrayLike) -> np.ndarray:
        return self.conditional(margins)[0]

    def conditional_cdf(self, margins: ArrayLike) -> np.ndarray:
        return self.conditional(margins)[1]

    def omega(self, thresholds: ArrayLike) -> np.ndarray:
        """Returns Ω (17) = P(every margin ≥ its threshold 1 - γ), as (..., B).

        A threshold of -inf leaves its flowgate out. The probability below LOWEST_MARGIN stands for
        states with no power flow solution, so it counts as insecure under any other threshold.
        """
        thresholds = np.asarray(thresholds, dtype=np.float64)
        bounded = np.where(thresholds == -np.inf, -np.inf, np.maximum(thresholds, LOWEST_MARGIN))
        return self._survival(bounded).clip(0.0, 1.0)

    def stretched(self, centre: np.ndarray, factors: np.ndarray) -> "JointDistribution":
        """The distribution of centre + factors × (margins − centre). Both are (B, G)."""
        stretched = copy.copy(self)
        stretched.location = self.location + (factors - 1) * (self.location - centre)
        stretched.scale = factors * self.scale
        return stretched

    def for_averaging(self) -> "JointDistribution":
        """Returns a faster but noisier version, if there is one, for scores over many states."""
        return self

    def _standardise(self, margins: ArrayLike) -> np.ndarray:
        return ((np.asarray(margins) - self.location) / self.scale).clip(-FARTHEST, FARTHEST)


class Units(Protocol):
    """One increasing function for each state and flowgate, applied to x of shape (..., B, G)."""

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def with_log_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Coupling(Protocol):
    """The joint distribution of the units' outputs z. Methods are as in `JointDistribution`."""

    def log_prob(self, z: np.ndarray) -> np.ndarray: ...

    def cdf(self, z: np.ndarray) -> np.ndarray: ...

    def survival(self, z: np.ndarray) -> np.ndarray: ...

    def marginal_cdf(self, z: np.ndarray) -> np.ndarray: ...

    def log_conditional(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the conditional PDF, and the conditional CDF."""

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray: ...


class IdentityUnits:
    def values(self, x: np.ndarray) -> np.ndarray:
        return x

    def with_log_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x, np.zeros_like(x)


class CoupledUnits(JointDistribution):
    """A distribution in which each margin passes through a monotone unit, zᵢ = uᵢ(xᵢ).

    The coupling gives the joint distribution of z. Because the units are increasing, the margins'
    probabilities equal the coupling's, and their density is p(z) ∏ uᵢ′(xᵢ) / scaleᵢ.
    """

    def __init__(
        self, location: np.ndarray, scale: np.ndarray, units: Units, coupling: Coupling
    ) -> None:
        super().__init__(location, scale)
        self.units = units
        self.coupling = coupling
        # This caches the quantiles before location and scale are applied, keyed by their levels. A
        # copy that recalibration has widened differs only in location and scale, so it shares them.
        self._quantiles: dict[bytes, np.ndarray] = {}

    def log_prob(self, margins: ArrayLike) -> np.ndarray:
        z, log_slopes = self.units.with_log_slopes(self._standardise(margins))
        return self.coupling.log_prob(z) + (log_slopes - np.log(self.scale)).sum(-1)

    def cdf(self, margins: ArrayLike) -> np.ndarray:
        return self.coupling.cdf(self._outputs(margins)).clip(0.0, 1.0)

    def marginal_cdf(self, margins: ArrayLike) -> np.ndarray:
        return self.coupling.marginal_cdf(self._outputs(margins)).clip(0.0, 1.0)

    def conditional(self, margins: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        z, log_slopes = self.units.with_log_slopes(self._standardise(margins))
        log_pdf, cdf = self.coupling.log_conditional(z)
        return np.exp(log_pdf + log_slopes) / self.scale, cdf.clip(0.0, 1.0)

    def quantiles(self, levels: ArrayLike) -> np.ndarray:
        targets = np.reshape(levels, (-1, 1, 1)) + np.zeros_like(self.location)
        if (key := np.asarray(levels, np.float64).tobytes()) not in self._quantiles:
            self._quantiles[key] = invert(
                lambda x: self.coupling.marginal_cdf(self.units.values(x)), targets, sections=8
            )
        return np.swapaxes(self.location + self.scale * self._quantiles[key], 0, 1)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        z = self.coupling.sample((count, *self.location.shape), np.random.default_rng(seed))
        return self.location + self.scale * invert(self.units.values, z, sections=2)

    def _survival(self, margins: np.ndarray) -> np.ndarray:
        return self.coupling.survival(self._outputs(margins))

    def _outputs(self, margins: ArrayLike) -> np.ndarray:
        return self.units.values(self._standardise(margins))


def invert(
    function: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, sections: int
) -> np.ndarray:
    """Solves function(x) = targets, for an increasing function and targets of shape (n, B, G).

    `function` must broadcast over leading axes. Each round divides the bracket into `sections`: 2
    needs the fewest evaluations, and more need fewer calls. The last round interpolates. If there
    are many targets, they share one grid in place of the first rounds. The grid points are the same
    either way, so no result depends on the other targets.
    """
    cuts = np.arange(sections + 1.0).reshape(-1, 1, 1, 1)
    low, width, halvings = np.full(targets.shape, -REACH), 2 * REACH, HALVINGS
    if len(targets) * (sections - 1) > len(_SHARED_CUTS) / SHARED_HALVINGS:
        width, halvings = width / 2**SHARED_HALVINGS, halvings - SHARED_HALVINGS
        low += width * (function(_SHARED_CUTS + np.zeros(targets.shape[1:])) < targets).sum(0)
    for _ in range(math.ceil(halvings / math.log2(sections)) - 1):
        width /= sections
        low += width * (function(np.sinh(low + width * cuts[1:-1])) < targets).sum(0)
    width /= sections
    values = function(np.sinh(low + width * cuts))
    passed = (targets - values[:-1]) / np.maximum(values[1:] - values[:-1], 1e-100)
    return np.sinh(low + width * passed.clip(0.0, 1.0).sum(0))
