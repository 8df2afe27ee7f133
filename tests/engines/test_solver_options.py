"""Named solvers and their options."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.random import default_rng

import dccdf
from dccdf import MCP
from tests.solving import near, solved, status

C = np.array([1.0, -2, 3])
L1 = dccdf.L1()
each = pytest.mark.parametrize


@each(("solver", "option"), [("OSQP", "eps_abz"), ("CLARABEL", "max_itr"), ("SCS", "epz")])
def test_a_misspelt_solver_option(solver, option):
    x = cp.Variable(3)
    with pytest.raises(ValueError, match=option):
        status(cp.sum_squares(x - C) + MCP(1)(x), solver=solver, solver_options={option: 1})


@each("options", [{"highs_options": {"time_limit": 5.0}}, {"time_limit": 5.0}])
def test_two_time_limits(options):
    x = cp.Variable(3)
    value = solved(L1(x), C @ x == 6, solver="HIGHS", solver_options=options, time_limit=60)
    assert value == near(2)


@each("seed", range(3))
@each(("solver", "options"), [("SCS", {"eps": 1e-3}), ("OSQP", {"eps_abs": 1e-3, "eps_rel": 1e-3})])
def test_a_loose_solver_is_judged_at_its_own_accuracy(solver, options, seed):
    rng, x = default_rng(seed), cp.Variable(20)
    A, y = rng.normal(size=(30, 20)), rng.normal(size=30)
    objective = cp.sum_squares(A @ x - y) + dccdf.Exponential(1)(x)
    assert status(objective, cp.abs(x) <= 5, solver=solver, solver_options=options) == "converged"
