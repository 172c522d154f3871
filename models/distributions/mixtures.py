"""Mixtures of K Gaussians as couplings, and the multivariate normal CDF that they need.

SciPy's multivariate normal CDF is randomised and takes one matrix at a time. The one here is
deterministic and batched, and the tests compare it with SciPy's.
"""

from functools import cache, cached_property

import numpy as np

from .special import logsumexp, ndtr, ndtri, softmax

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
NODES = 24  # The number of Gauss–Legendre nodes, for up to three flowgates.
LATTICE_POINTS = 2**13  # The number of Sobol points, for more than three flowgates.
FAR = 12.0  # standard deviations beyond which a probability is 0 or 1 in double precision
SURE = 6.0  # Beyond this many, it is 0 or 1 within 1e-9, which is far below the integration error.
TINY = 1e-14
_nodes, _weights = np.polynomial.legendre.leggauss(NODES)
# The substitution t = 1 - s⁴ concentrates the nodes at t = 1, where a nearly singular correlation
# matrix makes the integrand steep.
_PATH = 1 - ((_nodes + 1) / 2) ** 4
_PATH_WEIGHTS = 2 * _weights * ((_nodes + 1) / 2) ** 3 / (2 * np.pi)
_I, _J, _K = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])


class KernelMixture:
    """A mixture of Gaussians with diagonal covariance.

    `log_weights` is (B, K). `means` and the standard `deviations` are (B, K, G).
    """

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
        return self.means[chosen] + self._scale_noise(rng.standard_normal(shape), chosen)

    def _scores(self, z: np.ndarray) -> np.ndarray:
        return (z[..., None, :] - self.means) / self.deviations

    def _log_components(self, z: np.ndarray) -> np.ndarray:
        return (_log_normal(self._scores(z)) - np.log(self.deviations)).sum(-1)

    def _all_below(self, scores: np.ndarray) -> np.ndarray:
        return ndtr(scores).prod(-1)

    def _given_the_others(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's standard score and deviation in each component, given the others."""
        return self._scores(z), self.deviations

    def _scale_noise(self, noise: np.ndarray, chosen: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return self.deviations[chosen] * noise


class GaussianMixture(KernelMixture):
    """A mixture of Gaussians with full covariance.

    `whitener` is (B, K, G, G) and lower triangular. For each component, whitener × (z − mean) is
    standard normal.
    """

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

    def _scale_noise(self, noise: np.ndarray, chosen: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return (self.factor[chosen] * noise[..., None, :]).sum(-1)


def _log_normal(scores: np.ndarray) -> np.ndarray:
    return -0.5 * scores * scores - LOG_ROOT_TWO_PI


def normal_cdf(upper: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Returns P(Z ≤ upper) for a standard multivariate normal Z, with shape (...).

    `upper` is (..., G), and `correlation` broadcasts to (..., G, G).
    """
    upper = upper.clip(-FAR, FAR)
    size = upper.shape[-1]
    if size == 1:
        return ndtr(upper[..., 0])
    if size <= 3:
        return _along_plackett_path(upper, correlation)
    matrices = np.broadcast_to(correlation, (*upper.shape, size)).reshape(-1, size, size)
    each = [_by_conditioning(h, r) for h, r in zip(upper.reshape(-1, size), matrices, strict=True)]
    return np.reshape(each, upper.shape[:-1])


def _along_plackett_path(upper: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The normal CDF in two or three dimensions, by Plackett's identity.

    It integrates ∂P/∂r_ij = φ₂(h_i, h_j) P(Z_k ≤ h_k | h_i, h_j) along a straight path from the
    identity matrix to the correlation matrix.
    """
    three = upper.shape[-1] == 3
    i, j = (_I, _J) if three else (_I[:1], _J[:1])
    h_i, h_j, full = upper[..., i, None], upper[..., j, None], correlation[..., i, j, None]
    r = full * _PATH
    spare = np.maximum(1 - r * r, TINY)
    u_i, u_j = (h_i - r * h_j) / spare, (h_j - r * h_i) / spare
    slope = full * np.exp(-0.5 * (h_i * u_i + h_j * u_j)) / np.sqrt(spare)
    if three:
        r_jk, r_ik = r[..., _J, :], r[..., _K, :]
        variance = 1 - (r_ik * r_ik + r_jk * r_jk - 2 * r * r_ik * r_jk) / spare
        distance = upper[..., _K, None] - r_ik * u_i - r_jk * u_j
        slope *= ndtr(distance / np.sqrt(np.maximum(variance, TINY)))
    return ndtr(upper).prod(-1) + (slope * _PATH_WEIGHTS).sum((-2, -1))


def _by_conditioning(upper: np.ndarray, correlation: np.ndarray) -> float:
    """The normal CDF of one state, by Genz's separation of variables on fixed Sobol points.

    Its cost is polynomial in G, where inclusion–exclusion would need 2^G terms.
    """
    # Most margins are far from their thresholds and can be dropped. Up to three need no lattice.
    relevant = np.argsort(upper)[: max(1, np.sum(upper < SURE))]
    upper, correlation = upper[relevant], correlation[np.ix_(relevant, relevant)]
    if len(upper) <= 3:
        return float(normal_cdf(upper, correlation))
    upper, factor = _tightest_first(upper, correlation)
    points = _sobol_points(len(upper) - 1)
    draws = np.empty_like(points)
    inside = product = ndtr(upper[0] / factor[0, 0])
    for row in range(1, len(upper)):
        draws[row - 1] = ndtri(np.maximum(points[row - 1] * inside, 1e-300))
        inside = ndtr((upper[row] - factor[row, :row] @ draws[:row]) / factor[row, row])
        product = product * inside
    return float(product.mean())


def _tightest_first(upper: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the reordered limits and the Cholesky factor, pivoting on the tightest limit.

    Taking the limit that is most likely to be violated first reduces the integration error.
    """
    left, order, columns = list(range(len(upper))), [], []
    covariance, room = correlation.copy(), upper.copy()
    while left:
        deviation = np.sqrt(np.maximum(covariance.diagonal(), TINY))
        pivot = left.pop(int(np.argmin(room[left] / deviation[left])))
        column = covariance[pivot] / deviation[pivot]
        column[pivot] = deviation[pivot]
        limit = min(max(room[pivot] / deviation[pivot], -FAR), FAR)
        room += column * np.exp(-0.5 * limit**2) / (np.sqrt(2 * np.pi) * ndtr(limit))
        covariance -= np.outer(column, column)
        order.append(pivot)
        columns.append(column)
    return upper[order], np.transpose(columns)[order]


@cache
def _sobol_points(dimensions: int) -> np.ndarray:
    from torch.quasirandom import SobolEngine  # scipy.stats would add a second to the import

    points = SobolEngine(dimensions, scramble=True, seed=0).draw(LATTICE_POINTS)
    return np.ascontiguousarray(points.numpy().T, dtype=np.float64).clip(1e-9, 1 - 1e-9)
