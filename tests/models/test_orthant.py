"""The normal probabilities behind the default's Ω, against SciPy's."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gridmargin.models.distributions.mixtures import normal_cdf


@pytest.mark.parametrize("own_variance", [1.0, 0.01, 1e-4])
@pytest.mark.parametrize("size", [2, 3, 4, 12])
def test_it_is_accurate_even_where_margins_move_almost_as_one(size, own_variance):
    rng = np.random.default_rng(size)
    for _ in range(4):
        loadings = rng.standard_normal((size, 2)) + np.array([1, 0])
        covariance = loadings @ loadings.T + own_variance * np.eye(size)
        deviations = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(deviations, deviations)
        upper = rng.normal(0.8, 0.5, size)
        expected = multivariate_normal.cdf(
            upper, cov=correlation, maxpts=100_000, abseps=1e-4, rng=rng
        )
        assert normal_cdf(upper, correlation) == pytest.approx(expected, abs=5e-4)


def test_the_trivariate_orthant_has_its_closed_form():
    correlation = np.array([[1, 0.999, -0.5], [0.999, 1, -0.48], [-0.5, -0.48, 1]])
    expected = 1 / 8 + np.arcsin(correlation[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    assert normal_cdf(np.zeros(3), correlation) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("doubtful", [[], [4], [0, 2, 5], [0, 1, 3, 4]])
def test_margins_that_are_sure_to_hold_change_nothing(doubtful):
    correlation = 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))
    upper = np.full(6, 8.0)
    upper[doubtful] = np.linspace(1, -0.5, len(doubtful))
    expected = multivariate_normal.cdf(upper, cov=correlation, abseps=1e-5, rng=0)
    assert normal_cdf(upper, correlation) == pytest.approx(expected, abs=1e-4)
