"""The parts of learning, against closed forms and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from dccdf.linalg.least_squares import System
from dccdf.selection.learning.cdfs import cdfs_of
from dccdf.selection.learning.ridge import ridge_for
from dccdf.selection.learning.shrinkage import Shrinkage


def normal(rng, shape, dtype=float):
    """Return entries of variance 1."""
    if dtype is float:
        return rng.normal(size=shape)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(60, 150), (150, 60)])
@pytest.mark.parametrize("kind", [np.array, csr_array, aslinearoperator])
@pytest.mark.parametrize("rho", [0.0, 20.0])
def test_the_ridge_step_and_its_leverage(dtype, shape, kind, rho):
    rng = np.random.default_rng(0)
    A, e = normal(rng, shape, dtype), normal(rng, shape[0], dtype)
    A[1] = A[0]
    stacked = np.vstack([A, np.sqrt(rho) * np.eye(shape[1])])
    inverse = np.linalg.pinv(stacked)[:, : shape[0]]
    ridge = ridge_for(System(kind(A), e), rng)
    assert_allclose(ridge.solve(e, rho), inverse @ e, atol=1e-5)
    is_estimated = kind is aslinearoperator
    leverage = np.trace(inverse @ A).real / shape[1]
    assert ridge.leverage(rho) == pytest.approx(leverage, rel=0.3 if is_estimated else 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_shrinkage_is_nearly_the_posterior_mean_of_the_true_prior(dtype):
    rng, n, sigma = np.random.default_rng(0), 20_000, 0.3
    groups = np.arange(n) % 2
    # The first group is normal. The second is normal with probability 0.1, and else 0.
    z = normal(rng, n, dtype) * ((groups == 0) | (rng.random(n) < 0.1))
    r = z + sigma * normal(rng, n, dtype)
    power = 0.5 if dtype is float else 1
    slab, spike = ((np.exp(-(abs(r) ** 2) / v) / v) ** power for v in (1 + sigma**2, sigma**2))
    is_nonzero = np.where(groups == 0, 1, 0.1 * slab / (0.1 * slab + 0.9 * spike))
    bayes = is_nonzero * r / (1 + sigma**2)

    shrinkage = Shrinkage.fitted(r, sigma, groups)
    x, derivative = shrinkage(r)
    assert np.linalg.norm(x - z) < 1.02 * np.linalg.norm(bayes - z)
    steps = [1e-7, 1e-7j] if dtype is complex else [1e-7]
    differences = [((shrinkage(r + step)[0] - x) / step).real for step in steps]
    assert derivative == pytest.approx(np.mean(differences), rel=1e-4)


def test_the_shrinkage_is_the_proximal_map_of_the_cdfs_under_one_weight():
    rng, groups = np.random.default_rng(0), np.arange(300) % 3
    r = rng.standard_t(2, 300) * 10.0**groups / 10 + rng.normal(size=300)
    shrinkage = Shrinkage.fitted(r, 1.0, groups)
    x, penalties = shrinkage(r)[0], cdfs_of(shrinkage, 0.0, ["a", "b", "c"])
    weight = abs(r[0] - x[0]) / penalties[0].pdf(abs(x[0]))
    for group, found, given in zip(groups[:30], abs(x), abs(r), strict=False):
        t = np.linspace(0, given, 4001)
        objective = weight * penalties[group].cdf(t) + (t - given) ** 2 / 2
        assert found == pytest.approx(t[objective.argmin()], abs=1e-3 * given)
