"""Joint distributions on the unit cube: the paper's coupling, and copulas to compare it with.

Each implements `joint.Coupling` for the normalised outputs u of the monotone units, and F is its
joint CDF.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from .special import gammaln

EDGE = 1e-12  # keeps logarithms finite where a unit has saturated


class Independence:
    """Independent margins: F = ∏ uᵢ (42)."""

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        return np.zeros(z.shape[:-1])

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return z.prod(-1)

    def survival(self, z: np.ndarray) -> np.ndarray:
        return (1 - z).prod(-1)

    def marginal_cdf(self, z: np.ndarray) -> np.ndarray:
        return z

    def log_conditional(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(z), z

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.random(shape)


class PaperCoupling:
    """The paper's coupling: F = (Σ aᵢuᵢ) ∏ uⱼ (8, 9).

    `shares` is a as (B, G): each unit's share of the sum of the units' output ranges. F is a
    mixture in which, with probability aᵢ, uᵢ has the CDF uᵢ² and the others are uniform. Every
    method therefore has a closed form.
    """

    def __init__(self, shares: np.ndarray) -> None:
        self.shares = shares

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        return np.log(2 * (self.shares * z.clip(EDGE)).sum(-1))

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return (self.shares * z).sum(-1) * z.prod(-1)

    def survival(self, z: np.ndarray) -> np.ndarray:
        return (1 + (self.shares * z).sum(-1)) * (1 - z).prod(-1)

    def marginal_cdf(self, z: np.ndarray) -> np.ndarray:
        return z * (1 - self.shares * (1 - z))

    def log_conditional(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = self.shares * z.clip(EDGE)
        others = _sum_of_others(weighted)
        total = self.shares + 2 * others
        return np.log(2 * (weighted + others) / total), z * (weighted + 2 * others) / total

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        chosen = (np.log(self.shares) + rng.gumbel(size=shape)).argmax(-1)
        uniform = rng.random(shape)
        return np.where(chosen[..., None] == np.arange(shape[-1]), np.sqrt(uniform), uniform)


class Archimedean(ABC):
    """An Archimedean copula: F = ψ(Σ φ(uᵢ)), where φ is the generator, ψ its inverse and θ > 0."""

    def __init__(self, theta: float) -> None:
        self.theta = theta

    @abstractmethod
    def _generator(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """φ(u) and log |φ′(u)|."""

    @abstractmethod
    def _log_derivative(self, t: np.ndarray, order: int) -> np.ndarray:
        """log |ψ⁽ⁿ⁾(t)|; order 0 is ψ itself."""

    @abstractmethod
    def _frailty(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draws of the variable whose Laplace transform is ψ."""

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        t, log_slopes = self._generator(z.clip(EDGE))
        return self._log_derivative(t.sum(-1), z.shape[-1]) + log_slopes.sum(-1)

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self._log_derivative(self._generator(z.clip(EDGE))[0].sum(-1), 0))

    def survival(self, z: np.ndarray) -> np.ndarray:
        """Applies inclusion–exclusion (19) to the generator's values, which are computed once."""
        t = self._generator(z.clip(EDGE))[0]
        sums, signs = np.zeros((*t.shape[:-1], 1)), np.ones(1)
        for flowgate in range(t.shape[-1]):
            sums = np.concatenate([sums, sums + t[..., flowgate, None]], axis=-1)
            signs = np.concatenate([signs, -signs])
        return (signs * np.exp(self._log_derivative(sums, 0))).sum(-1)

    def marginal_cdf(self, z: np.ndarray) -> np.ndarray:
        return z

    def log_conditional(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t, log_slopes = self._generator(z.clip(EDGE))
        size, total = z.shape[-1], t.sum(-1, keepdims=True)
        log_others = self._log_derivative(_sum_of_others(t), size - 1)
        log_pdf = self._log_derivative(total, size) + log_slopes - log_others
        return log_pdf, np.exp(self._log_derivative(total, size - 1) - log_others)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draws by Marshall and Olkin's method."""
        t = rng.exponential(size=shape) / self._frailty((*shape[:-1], 1), rng)
        return np.exp(self._log_derivative(t, 0))


class Clayton(Archimedean):
    """φ(u) = u^-θ − 1."""

    def _generator(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_u = np.log(u)
        return np.expm1(-self.theta * log_u), np.log(self.theta) - (self.theta + 1) * log_u

    def _log_derivative(self, t: np.ndarray, order: int) -> np.ndarray:
        power = 1 / self.theta + order
        return gammaln(power) - gammaln(1 / self.theta) - power * np.log1p(t)

    def _frailty(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(1 / self.theta, size=shape).clip(1e-300)


class Frank(Archimedean):
    """φ(u) = −log((e^-θu − 1) / (e^-θ − 1)). Then θ |ψ⁽ⁿ⁾| is the polylogarithm Li₁₋ₙ."""

    def _generator(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = -np.log(np.expm1(-self.theta * u) / np.expm1(-self.theta))
        return t, np.log(self.theta / np.expm1(self.theta * u))

    def _log_derivative(self, t: np.ndarray, order: int) -> np.ndarray:
        log_w = np.log(-np.expm1(-self.theta)) - t
        w = np.exp(log_w).clip(1e-300)
        if order == 0:
            return np.log(-np.log1p(-w) / self.theta)
        return log_w + np.log(_eulerian(order - 1)(w) / self.theta) - order * np.log1p(-w)

    def _frailty(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.logseries(-np.expm1(-self.theta), size=shape)


COPULAS: dict[str, type[Clayton | Frank]] = {"clayton": Clayton, "frank": Frank}


@cache
def _eulerian(n: int) -> Polynomial:
    """Aₙ, with Li₋ₙ(w) = w Aₙ(w) / (1 − w)ⁿ⁺¹."""
    if n == 0:
        return Polynomial([1.0])
    last = _eulerian(n - 1)
    return Polynomial([1, n - 1]) * last + Polynomial([0, 1, -1]) * last.deriv()


def _sum_of_others(terms: np.ndarray) -> np.ndarray:
    """Returns, for each term, the sum of the others.

    Subtracting the term from the total would lose precision where it is huge.
    """
    return terms @ (1 - np.eye(terms.shape[-1]))
