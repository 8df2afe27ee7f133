"""Small problems with known answers, and random ones with a planted answer."""

import os
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dccdf

V = np.array([0.5, 2, 5, -2])
DENOISED = np.array([0, 1.5, 5, -1.5])
A_R = np.array([[1.0, 0, 2, 0], [0, 1, 1, 0], [0, 0, 1, -1]])
Y_R = np.array([10.0, 1, 0])
X_R = np.array([10.0, 1, 0, 0])


def mcp(x, weights=None):
    """The textbook MCP with lam = 1 and gamma = 3."""
    return 1.5 * dccdf.MCP(1, 3)(x, weights)


def denoising(v=V, constraints=lambda x: [], weights=None):
    x = cp.Variable(v.shape, complex=np.iscomplexobj(v))
    return x, cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + mcp(x, weights)), constraints(x))


def recovery(penalty=None, A=A_R, y=Y_R, constraints=lambda x: []):
    """By default, a problem on which ℓ1 gives (8, 0, 1, 1) and not the sparsest answer."""
    x, J = cp.Variable(A.shape[1]), penalty or dccdf.Exponential(4)
    return x, cp.Problem(cp.Minimize(J(x)), [A @ x == y, *constraints(x)])


def two_minima():
    """The ℓ1 answer (1/3, 0, 1/3) is a local minimum, and (0, 1, 0) is the global one."""
    return recovery(dccdf.Exponential(0.1), np.array([[2.0, 1, 1], [1, 1, 2]]), np.ones(2))


def planted(seed, m=30, N=80, s=6):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(m, N)), np.zeros(N)
    x[rng.choice(N, s, replace=False)] = rng.normal(size=s)
    return A, x, A @ x


def close(actual, expected, atol=1e-5):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)


def slow(*values):
    """Return one case of a parametrised test, marked as slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def with_slow(cases, *slow_ones):
    """Return the cases of a parametrised test, with the given ones marked as slow."""
    return [slow(case) if case in slow_ones else case for case in cases]


def data_file(name):
    if "DCCDF_DATA" not in os.environ:
        pytest.skip("DCCDF_DATA does not name the folder of real data")
    return Path(os.environ["DCCDF_DATA"]) / name
