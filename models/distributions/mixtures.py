"""Couplings that are mixtures of K Gaussians."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from .orthant import normal_cdf

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


class KernelMixture:
    """Components with independent coordinates: weights (B, K), means and deviations (B, K, G)."""

    def __init__(self, log_weights: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> None:
        self.log_weights = log_weights
        self.weights = np.exp(log_weights)
        self.means = means
        self.deviations = deviations

    def log_prob(self, z: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_weights + self._log_components(z), axis=-1)

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return (self.weights * self._all_below(self._scores(z))).sum(-1)

    def survival(self, z: np.ndarray) -> np.ndarray:
        return (self.weights * self._all_below(-self._scores(z))).sum(-1)

    def marginal_cdf(self, z: np.ndarray) -> np.ndarray:
        return (self.weights[:, None, :] @ ndtr(self._scores(z)))[..., 0, :]

    def log_conditional(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, deviations = self._given_the_others(z)
        log_pdfs = _log_normal(scores) - np.log(deviations)
        log_others = (self.log_weights + self._log_components(z))[..., None] - log_pdfs
        log_pdf = logsumexp(log_others + log_pdfs, axis=-2) - logsumexp(log_others, axis=-2)
        return log_pdf, (softmax(log_others, axis=-2) * ndtr(scores)).sum(-2)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        edges = self.weights.cumsum(-1)[:, :-1]
        component = (rng.random((*shape[:-1], 1)) > edges).sum(-1)
        chosen = (np.arange(len(self.means)), component)
        return self.means[chosen] + self._colour(rng.standard_normal(shape), chosen)

    def _scores(self, z: np.ndarray) -> np.ndarray:
        return (z[..., None, :] - self.means) / self.deviations

    def _log_components(self, z: np.ndarray) -> np.ndarray:
        return (_log_normal(self._scores(z)) - np.log(self.deviations)).sum(-1)

    def _all_below(self, scores: np.ndarray) -> np.ndarray:
        return ndtr(scores).prod(-1)

    def _given_the_others(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's standard score and deviation in each component, given the rest."""
        return self._scores(z), self.deviations

    def _colour(self, noise: np.ndarray, chosen: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return self.deviations[chosen] * noise


class GaussianMixture(KernelMixture):
    """Components with full covariance: `whitener` (B, K, G, G), lower triangular, makes each
    standard normal."""

    def __init__(self, log_weights: np.ndarray, means: np.ndarray, whitener: np.ndarray) -> None:
        self.whitener = whitener
        self.factor = np.linalg.inv(whitener)
        super().__init__(log_weights, means, np.sqrt((self.factor * self.factor).sum(-1)))

    @cached_property
    def correlation(self) -> np.ndarray:
        rows = self.factor / self.deviations[..., None]
        return rows @ rows.swapaxes(-1, -2)

    def _white(self, z: np.ndarray) -> np.ndarray:
        return (self.whitener * (z[..., None, :] - self.means)[..., None, :]).sum(-1)

    def _log_components(self, z: np.ndarray) -> np.ndarray:
        log_diagonal = np.log(self.whitener.diagonal(axis1=-2, axis2=-1))
        return (_log_normal(self._white(z)) + log_diagonal).sum(-1)

    def _all_below(self, scores: np.ndarray) -> np.ndarray:
        return normal_cdf(scores, self.correlation)

    def _given_the_others(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        deviations = (self.whitener * self.whitener).sum(-2) ** -0.5
        return (self.whitener * self._white(z)[..., None]).sum(-2) * deviations, deviations

    def _colour(self, noise: np.ndarray, chosen: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return (self.factor[chosen] * noise[..., None, :]).sum(-1)


def _log_normal(scores: np.ndarray) -> np.ndarray:
    return -0.5 * scores * scores - LOG_ROOT_TWO_PI
