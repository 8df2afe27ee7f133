"""Concave terms, and nonconvex constraints."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from tests.cases import A_R, X_R, Y_R, close, planted, slow


def solved(objective, constraints=(), **options):
    result = dccdf.solve(cp.Problem(objective, list(constraints)), **options)
    assert result.status == "converged"
    return result


def test_l1_less_l2():
    (A, x, y), z = planted(0), cp.Variable(80)
    result = solved(cp.Minimize(cp.norm1(z) - cp.norm2(z)), [A @ z == y])
    close(z.value, x)
    assert (np.diff(result.history) <= 1e-9).all()


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_outside_a_ball(unit):
    z = cp.Variable(2)
    solved(cp.Minimize(cp.sum_squares(z - unit * np.array([0.3, 0.4]))), [cp.norm(z) >= unit])
    close(z.value / unit, [0.6, 0.8])


@pytest.mark.parametrize("start", [None, [0, 0]])
def test_a_start_at_which_the_constraint_has_no_slope(start):
    z = cp.Variable(2)
    result = solved(cp.Minimize(cp.norm1(z)), [cp.sum_squares(z) >= 1], start=start and {z: start})
    close(result.value, 1)


def test_a_sphere_is_followed_to_the_stationary_point():
    A, z = np.random.default_rng(0).normal(size=(8, 5)), cp.Variable(5)
    result = solved(cp.Minimize(cp.sum_squares(A @ z)), [cp.norm(z) == 1])
    close(result.value, np.linalg.svd(A, compute_uv=False)[-1] ** 2)
    assert result.violation <= 1e-6


@pytest.mark.slow
def test_boolean_least_squares_with_restarts():
    rng, z = np.random.default_rng(1), cp.Variable(6)
    A, y = rng.normal(size=(6, 6)), 2 * rng.normal(size=6)
    result = solved(cp.Minimize(cp.norm(A @ z - y)), [cp.square(z) == 1], restarts=10)
    close(result.value, min(np.linalg.norm(A @ signs - y) for signs in product([-1, 1], repeat=6)))


def test_a_feasible_local_minimum_is_kept():
    z = cp.Variable()
    solved(cp.Minimize(cp.square(z - 3)), [cp.square(z) == 1], start={z: -1})
    close(z.value, -1)


def test_complex_phase_retrieval():
    rng, z = np.random.default_rng(0), cp.Variable(3, complex=True)
    A, x = rng.normal(size=(18, 3, 2)) @ [1, 1j], rng.normal(size=(3, 2)) @ [1, 1j]
    solved(cp.Minimize(0), [cp.abs(A @ z) == abs(A @ x)])
    close(abs(np.vdot(z.value, x)), np.linalg.norm(x) ** 2, 1e-4)


def test_maximising_a_convex_function():
    z = cp.Variable(2)
    close(solved(cp.Maximize(cp.norm(z)), [cp.abs(z) <= [3, 4]]).value, 5)


@pytest.mark.parametrize("start", [slow(None), slow(np.ones(4)), slow(np.zeros(4)), -np.ones(4)])
def test_domains_are_respected(start):
    z = cp.Variable(4)
    start = None if start is None else {z: start}
    solved(cp.Minimize(cp.sum(cp.sqrt(z))), [A_R @ z == Y_R], start=start, restarts=12)
    close(z.value, X_R)


def test_a_domain_bounds_the_problem():
    z = cp.Variable()
    result = solved(cp.Minimize(cp.sqrt(z - 1) + z))
    close([z.value, result.value], [1, 1], 1e-3)


@pytest.mark.parametrize("J", [dccdf.L0(), dccdf.Exponential(0.01), dccdf.CappedL1(0.01)])
def test_a_budget(J):
    z = cp.Variable(4)
    result = solved(cp.Minimize(cp.sum_squares(z - [3, -2, 0.5, 0.1])), [J(z) <= 2])
    close(z.value, [3, -2, 0, 0])
    assert result.violation <= 1e-6


def test_a_budget_that_binds():
    z, J = cp.Variable(), dccdf.Exponential()
    solved(cp.Maximize(z), [2 * J(z) <= 1])
    close(z.value, np.log(2))


def test_no_feasible_point_is_not_called_infeasible():
    z = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(z)), [cp.norm(z) >= 2, cp.abs(z) <= 1])
    with pytest.warns(dccdf.ConvergenceWarning, match="no_feasible_point"):
        result = dccdf.solve(problem)
    assert result.status == "no_feasible_point"
    assert problem.status != "optimal"
    close(result.violation, 2 - np.sqrt(2))


def test_infeasible_and_unbounded_are_proved():
    z = cp.Variable()
    far = cp.square(z) >= 1
    assert dccdf.solve(cp.Problem(cp.Minimize(z), [far, z >= 1, z <= 0])).status == "infeasible"
    assert dccdf.solve(cp.Problem(cp.Minimize(z), [far, z <= 0])).status == "unbounded"
    assert dccdf.solve(cp.Problem(cp.Maximize(cp.square(z)))).status == "unbounded"


def test_only_a_nonconvex_constraint_bounds_the_objective():
    z = cp.Variable()
    close(solved(cp.Maximize(z), [cp.sqrt(z) <= 3]).value, 9)


@pytest.mark.parametrize("solver", [None, "HIGHS"])
def test_integer_variables(solver):
    z = cp.Variable(3, integer=True)
    constraints = [np.array([3, 5, 7]) @ z == 9, z >= 0, z <= 9]
    solved(cp.Minimize(dccdf.Exponential()(z)), constraints, solver=solver)
    assert z.value.tolist() == [3, 0, 0]


@pytest.mark.skipif("ECOS_BB" not in cp.installed_solvers(), reason="needs an integer QP solver")
def test_integer_variables_under_a_squared_loss():
    z, on = cp.Variable(2), cp.Variable(2, boolean=True)
    objective = cp.sum_squares(z - [2, 5]) / 2 + 1.5 * dccdf.MCP(1, 3)(z)
    solved(cp.Minimize(objective), [cp.abs(z) <= 1e4 * on, cp.sum(on) <= 1])
    close(z.value, [0, 5])


def test_linearised_atoms_get_symmetric_points():
    S, C = cp.Variable((2, 2), PSD=True), np.array([[2, 0.5], [0.5, 1]])
    close(solved(cp.Minimize(cp.log_det(S)), [S >> C], restarts=2).value, np.log(1.75))
    Y = cp.Variable((2, 2))
    close(solved(cp.Maximize(cp.lambda_max(Y)), [Y == Y.T, cp.abs(Y) <= 1], restarts=2).value, 2)


def test_a_large_entry_excuses_no_other_rows_violation():
    z = cp.Variable(2)
    solved(cp.Minimize(cp.sum_squares(z - [0.3, 5000])), [cp.square(z) >= 1])
    close(z.value, [1, 5000], 1e-4)


@pytest.mark.slow
def test_a_steep_constraint():
    z = cp.Variable()
    close(solved(cp.Minimize(z), [cp.exp(z) >= 1000]).value, np.log(1000))


def test_a_large_term_hides_no_small_one():
    z, u = cp.Variable(2), cp.Variable()
    solved(cp.Minimize(cp.sum_squares(z - [2, -3]) - cp.norm1(z) + cp.square(u - 1e5)))
    close(z.value, [2.5, -3.5])


def test_a_budget_breaks_ties():
    z = cp.Variable(4, nonneg=True)
    close(solved(cp.Minimize(cp.sum_squares(z)), [cp.sum(z) == 1, dccdf.L0()(z) <= 2]).value, 0.5)


def test_budgets_on_jumps_and_on_the_rank_are_met_exactly():
    z, X, J = cp.Variable(4), cp.Variable((3, 3)), dccdf.L0()
    result = solved(cp.Minimize(cp.sum_squares(z - [1, 1.1, 3, 3.2])), [J(cp.diff(z)) <= 1])
    close([result.value, result.violation], [0.025, 0])
    result = solved(cp.Minimize(cp.sum_squares(X - np.diag([3, 2, 1]))), [J.spectral(X) <= 1])
    close([result.value, result.violation], [5, 0])


@pytest.mark.slow
def test_an_infeasible_problem_is_not_called_unbounded():
    z, u = cp.Variable(2), cp.Variable()
    with pytest.warns(dccdf.ConvergenceWarning):
        result = dccdf.solve(cp.Problem(cp.Maximize(u), [cp.norm(z) >= 2, cp.norm(z) <= 1]))
    assert result.status == "no_feasible_point"


def test_an_unbounded_integer_problem():
    k = cp.Variable(integer=True)
    assert dccdf.solve(cp.Problem(cp.Minimize(k + dccdf.MCP(1)(k)))).status == "unbounded"
