"""Models that are unbounded or infeasible, and some that only look so."""

import cvxpy as cp
import numpy as np
import pytest

from dccdf import MCP
from tests.solving import near, solved, status

C = np.array([1.0, -2, 3])
each = pytest.mark.parametrize


@each("factor", [1, 1e-4, 1e4])
def test_unbounded_behind_a_square(factor):
    A, b, x = np.array([[0.4, 1.5, -1.8], [1.7, 0, -0.8]]), np.array([-0.8, -1.1]), cp.Variable(3)
    assert status(factor * (cp.sum_squares(cp.pos(A @ x - b)) + cp.max(x))) == "unbounded"


def test_unbounded_along_a_null_direction():
    x = cp.Variable(3)
    assert status(cp.sum_squares(cp.diff(x) - 1) + 1e-3 * cp.sum(x)) == "unbounded"
    assert status(cp.sum(cp.huber(x - C)) + 2.1 * x[0]) == "unbounded"


@each("solver", [None, "SCS", "CLARABEL"])
def test_unbounded_beside_a_penalty(solver):
    z = cp.Variable(3)
    assert status(MCP(1)(z) + 2 * z[0], solver=solver) == "unbounded"


@each("n", [3, 5])
def test_a_feasible_integer_model(n):
    if "ECOS_BB" not in cp.installed_solvers():
        pytest.skip("needs a mixed-integer quadratic solver")
    k, b = cp.Variable(integer=True), cp.Variable(boolean=True)
    assert solved(cp.square(k - n), k == n * b, k == n) == near(0)


def test_an_infeasible_integer_model():
    k = cp.Variable(integer=True)
    assert status(cp.abs(k), 2 * k == 3) == "infeasible"
