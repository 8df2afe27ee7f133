"""A descent ends at a stationary point, however steep its terms are."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.random import default_rng

from dccdf import MCP, ChiSquared, GeneralizedGamma, Weibull, recover
from dccdf.experiments import gaussian
from tests.solving import near, solved

each = pytest.mark.parametrize


@each(("seed", "noise"), [(0, 1e-6), (1, 1e-6), (2, 1e-4)])
def test_power_control_ends_stationary(seed, noise):
    rng, p = default_rng(seed), cp.Variable(4)
    cross = rng.uniform(0, 0.1, (4, 4)) * (1 - np.eye(4))
    gain = cross + np.diag(rng.uniform(0.2, 1, 4))
    rate = cp.sum(cp.log(gain @ p + noise) - cp.log(cross @ p + noise))
    solved(cp.Maximize(rate), p >= 0, p <= 1)
    p = p.value
    gradient = gain.T @ (1 / (gain @ p + noise)) - cross.T @ (1 / (cross @ p + noise))
    assert np.clip(p + gradient, 0, 1) == near(p, 5e-3)


@each(("seed", "head"), [(6, (5, 3, -2)), (1, (4, -3, 2))])
def test_poisson_regression_ends_stationary(seed, head):
    rng, w, J = default_rng(seed), cp.Variable(10), MCP(0.3)
    X, truth = rng.normal(size=(200, 10)), np.r_[head, np.zeros(7)]
    y = rng.poisson(np.exp(X @ truth))
    solved(cp.sum(cp.exp(X @ w) - cp.multiply(y, X @ w)) / 200 + J.classic_weight * J(w))
    assert abs(X.T @ (np.exp(X @ w.value) - y) / 200).max() <= 0.301
    assert w.value == near(truth, 0.02)


@each("J", [GeneralizedGamma(0.01, 1), ChiSquared(0.02), Weibull(0.5, 1e-12)], ids=repr)
def test_a_pole_far_below_the_magnitudes_passes_the_check(J):
    A, x, y = gaussian(20, 50, 3)
    result = recover(A, y, J)
    assert (result.status, result.x) == ("converged", near(x, 1e-9))
