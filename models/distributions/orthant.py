"""P(Z ≤ h) for a standard normal vector Z with correlations R, deterministic and batched.

SciPy's routine is randomised and takes one matrix at a time, so it serves only as the tests'
reference.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

NODES = 24
LATTICE_POINTS = 2**13
FAR = 12.0  # standard deviations beyond which a probability is 0 or 1 in double precision
SURE = 6.0  # the same within 1e-9, which is far inside the integration's error
TINY = 1e-14

_nodes, _weights = np.polynomial.legendre.leggauss(NODES)
# t = 1 - s⁴ gathers the nodes at t = 1, where a nearly singular R makes the integrand steep.
_PATH = 1 - ((_nodes + 1) / 2) ** 4
_PATH_WEIGHTS = 2 * _weights * ((_nodes + 1) / 2) ** 3 / (2 * np.pi)
_I, _J, _K = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])


def normal_cdf(upper: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """`upper` is (..., G) and `correlation` broadcasts to (..., G, G). Returns (...)."""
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
    """Integrates ∂P/∂r_ij = φ₂(h_i, h_j) P(Z_k ≤ h_k | h_i, h_j) from I to R."""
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
    """Genz's separation of variables on fixed Sobol points. Its cost grows with G, not 2^G."""
    # Most margins are far from their thresholds, and a few need no lattice.
    doubtful = np.argsort(upper)[: max(1, np.sum(upper < SURE))]
    upper, correlation = upper[doubtful], correlation[np.ix_(doubtful, doubtful)]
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
    """A Cholesky factor that pivots on the limit likeliest to be broken, which cuts the error."""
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
