"""What users of CVXPY expect of a solve: duals, statistics, warm starts and transforms."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import dccdf
from dccdf import MCP

rng = np.random.default_rng(0)
A, Y, C = rng.normal(size=(3, 6)), rng.normal(size=3), np.array([1.0, -2, 3])
TALL, TARGET = rng.normal(size=(10, 6)), 3 * rng.normal(size=10)
COMPLEX = A + 1j * rng.normal(size=(3, 6))
L1 = dccdf.L1()
each = pytest.mark.parametrize
either_way = each("options", [{}, {"solver": "CLARABEL"}], ids=["default", "CLARABEL"])
ROUTES = [{}, {"solver": "CLARABEL"}, {"engine": "cvxpy"}]


def near(value, tol=1e-4):
    return pytest.approx(value, rel=tol, abs=tol)


def solve(objective, *constraints, **options):
    result = dccdf.solve(cp.Problem(objective, list(constraints)), **options)
    assert result.status == "converged"
    return result


def convex_models(l1):
    """Return models with unique multipliers, by name, with `l1` as their ℓ1 norm."""
    z, x, t, w = cp.Variable(6), cp.Variable(3), cp.Variable(), cp.Variable(6, complex=True)
    X, S = cp.Variable((2, 3)), cp.Variable((2, 2), symmetric=True)
    sparse, lasso = cp.Minimize(l1(z)), cp.Minimize(cp.sum_squares(TALL @ z - TARGET) + l1(z))
    nearest = cp.Minimize(cp.sum_squares(x - C) + 0.1 * l1(x))
    units = np.array([1e-3, 1, 1e3])
    return {
        "equality": (sparse, [A @ z == Y]),
        "equality reversed": (sparse, [cp.Constant(Y) == A @ z]),
        "rows in units": (cp.Minimize(50 * l1(z)), [units[:, None] * A @ z == units * Y]),
        "maximised": (cp.Maximize(-2 * l1(z)), [A @ z == Y]),
        "ball": (sparse, [cp.norm(A @ z - Y) <= 0.3]),
        "squared ball": (sparse, [cp.sum_squares(A @ z - Y) <= 0.1]),
        "complex": (cp.Minimize(l1(w)), [COMPLEX @ w == Y + 1j]),
        "inequality": (lasso, [A @ z <= Y - 1]),
        "bounds": (lasso, [z >= -0.3, z <= 0.2]),
        "abs": (lasso, [cp.abs(z) <= 0.3]),
        "mixed": (lasso, [cp.sum(z) == 1, z >= -0.3, z[0] <= 100]),
        "maximised with bounds": (cp.Maximize(-lasso.expr), [z >= -0.3, cp.sum(z) == 1]),
        "budget": (cp.Minimize(cp.sum_squares(x - C)), [l1(x) <= 2]),
        "max norm": (nearest, [cp.norm_inf(x) <= 1]),
        "matrix": (cp.Minimize(cp.sum_squares(X - A[:2, :3]) + 0.1 * l1(X)), [X >= 0.2]),
        "NonNeg and Zero": (nearest, [cp.NonNeg(x + 1), cp.Zero(cp.sum(x) - 1)]),
        "second-order cone": (nearest, [cp.SOC(x[0], x[1:])]),
        "exponential cone": (nearest, [cp.ExpCone(x[0], x[1], x[2])]),
        "power cone": (nearest, [cp.PowCone3D(x[0], x[1], x[2], 0.3)]),
        "semidefinite": (cp.Minimize(cp.sum_squares(S - np.diag([3, -2]) - 1) + l1(S)), [S >> 0]),
        "concave side": (cp.Maximize(t - l1(x)), [cp.sum(cp.log(x)) >= t]),
    }


def multipliers(constraint):
    dual = constraint.dual_value
    assert dual is not None
    return dual if isinstance(dual, list) else [dual]


def same_duals_as_cvxpy(name, **options):
    objective, constraints = convex_models(L1)[name]
    twin = cp.Problem(*convex_models(lambda e: cp.sum(cp.abs(e)))[name])
    twin.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert solve(objective, *constraints, **options).value == near(twin.value, 1e-6)
    for ours, theirs in zip(constraints, twin.constraints, strict=True):
        for found, right in zip(multipliers(ours), multipliers(theirs), strict=True):
            assert np.squeeze(found) == near(np.squeeze(right), 1e-3)


@each("options", ROUTES, ids=["default", "CLARABEL", "cvxpy"])
@each("name", list(convex_models(L1)))
def test_duals_of_convex_models(name, options):
    same_duals_as_cvxpy(name, **options)


@each("name", ["equality", "equality reversed", "rows in units", "maximised"])
@each("engine", ["active_set", "admm"])
def test_duals_of_equalities_from_each_engine(engine, name):
    same_duals_as_cvxpy(name, engine=engine)


@each("name", ["inequality", "bounds", "abs", "mixed", "maximised with bounds"])
def test_duals_of_inequalities_from_the_active_set(name):
    same_duals_as_cvxpy(name, engine="active_set")


@each("name", ["ball", "complex"])
def test_duals_from_admm(name):
    same_duals_as_cvxpy(name, engine="admm")


@each("options", [*ROUTES, {"engine": "active_set"}, {"engine": "admm"}], ids=str)
def test_duals_make_a_penalty_stationary(options):
    J, z = dccdf.Exponential(2), cp.Variable(6)
    fit = A @ z == Y
    solve(cp.Minimize(J(z)), fit, **options)
    pull, held = -A.T @ fit.dual_value, abs(z.value) > 1e-6
    assert pull[held] == near((np.sign(z.value) * np.exp(-abs(z.value) / 2) / 2)[held])
    assert abs(pull).max() <= 0.5 + 1e-4


@either_way
def test_duals_of_nonconvex_constraints(options):
    x, inner = cp.Variable(3), C / 10
    gap = 1 - np.linalg.norm(inner)
    for constraint, right in [
        (cp.norm(x) >= 1, 2 * gap),
        (cp.sum_squares(x) >= 1, gap),
        (cp.sum_squares(x) == 1, -gap),
        (cp.sum_squares(x) == 0.01, np.linalg.norm(inner) / 0.1 - 1),
        (cp.norm(x) >= 0.1, 0),
    ]:
        solve(cp.Minimize(cp.sum_squares(x - inner)), constraint, start={x: C}, **options)
        assert constraint.dual_value == near(right, 1e-3)


@either_way
def test_the_dual_of_a_budget(options):
    x = cp.Variable()
    budget = dccdf.Exponential(1)(x) <= 0.5
    solve(cp.Minimize(cp.square(x - 3)), budget, **options)
    assert budget.dual_value == near(4 * (3 - np.log(2)), 1e-3)


@either_way
def test_the_dual_under_a_concave_objective(options):
    x = cp.Variable(2)
    ball = cp.sum_squares(x) <= 1
    solve(cp.Maximize(cp.quad_form(x, np.array([[2.0, 1], [1, 2]]))), ball, **options)
    assert ball.dual_value == near(3, 1e-3)


@each("attribute", ["integer", "boolean"])
def test_an_integer_model_has_no_duals(attribute):
    x, k = cp.Variable(), cp.Variable(**{attribute: True})
    bound = x >= 0.5
    cp.Problem(cp.Minimize(x), [bound]).solve(solver="CLARABEL")
    link = k >= x
    assert solve(cp.Minimize(L1(k) + x), bound, link).value == near(1.5)
    assert bound.dual_value is None
    assert link.dual_value is None


@each("options", [*ROUTES, {"engine": "active_set"}, {"engine": "admm"}], ids=str)
def test_solver_stats(options):
    z = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(MCP(1)(z)), [A @ z == Y])
    result = dccdf.solve(problem, **options)
    stats = problem.solver_stats
    assert isinstance(stats, cp.problems.problem.SolverStats)
    assert stats.solver_name == result.solver
    assert stats.num_iters >= 1
    assert isinstance(stats.solve_time, float)


@each("call", [dccdf.solve, lambda problem, **options: problem.solve(method="dccdf", **options)])
def test_warm_start(call):
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.square(x)), [x >= -1, x <= 2])
    call(problem)
    cold, x.value = x.value, None
    call(problem, warm_start=True)
    assert x.value == near(cold)
    for start, end in [(-0.5, -1), (0.5, 2)]:
        x.value = start
        call(problem, warm_start=True)
        assert x.value == near(end)
        x.value = start
        call(problem, warm_start=False)
        assert x.value == near(cold)


def test_warm_start_with_some_values():
    x, t = cp.Variable(value=-0.5), cp.Variable()
    solve(cp.Maximize(cp.square(x) - cp.abs(t - 1)), x >= -1, x <= 2, warm_start=True)
    assert (x.value, t.value) == near((-1, 1))


def test_a_result_is_a_float():
    x = cp.Variable()
    assert float(solve(cp.Maximize(3 - L1(x)), x >= 1)) == near(2)
    assert float(cp.Problem(cp.Minimize(L1(x)), [x >= 1]).solve(method="dccdf")) == near(1)
    assert float(dccdf.solve(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]))) == np.inf


def transform(name, x):
    """Return a convex term that hides variables or constraints, and the same with none hidden."""
    u, s = cp.Variable(3), cp.Variable(nonneg=True)
    if name == "indicator":
        return indicator([cp.norm(x) <= 1]), 0, [cp.norm(x) <= 1]
    if name == "perspective":
        return cp.perspective(cp.sum_squares(x), s) + s, cp.quad_over_lin(x, s) + s, []
    if name == "suppfunc":
        return cp.suppfunc(u, [cp.norm(u) <= 2])(x), 2 * cp.norm(x), []
    inner = cp.Problem(cp.Minimize(cp.sum_squares(x - u) + 2 * cp.norm1(u)))
    return partial_optimize(inner, opt_vars=[u], solver="CLARABEL"), cp.sum(cp.huber(x)), []


transforms = each("name", ["indicator", "perspective", "suppfunc", "partial_optimize"])


@transforms
@each("place", ["objective", "constraint", "maximised"])
def test_a_transform_on_the_convex_side(name, place):
    x = cp.Variable(3)
    hidden, shown, constraints = transform(name, x)

    def model(term, l1, constraints):
        loss = cp.sum_squares(x - C) + l1(x)
        if place == "constraint":
            return cp.Problem(cp.Minimize(loss), [term <= cp.Constant(2), *constraints])
        goal = cp.Minimize(loss + term) if place == "objective" else cp.Maximize(-loss - term)
        return cp.Problem(goal, constraints)

    problem = model(hidden, L1, [])
    assert dccdf.is_dc(problem)
    result, point = dccdf.solve(problem), x.value
    assert result.status == "converged"
    assert result.value == near(model(shown, cp.norm1, constraints).solve(solver="CLARABEL"))
    assert point == near(x.value, 1e-3)


@transforms
def test_a_transform_beside_a_concave_term(name):
    x = cp.Variable(3)
    hidden, shown, constraints = transform(name, x)
    value = solve(cp.Minimize(cp.sum_squares(x - C) + hidden - cp.norm(x))).value
    tangent = x.value / np.linalg.norm(x.value) @ x
    step = cp.Problem(cp.Minimize(cp.sum_squares(x - C) + shown - tangent), constraints)
    assert value == near(step.solve(solver="CLARABEL"))


@transforms
def test_a_transform_on_the_other_side_is_refused(name):
    x = cp.Variable(3)
    hidden = transform(name, x)[0]
    for problem in [
        cp.Problem(cp.Maximize(hidden), [cp.abs(x) <= 1]),
        cp.Problem(cp.Minimize(L1(x)), [hidden >= 1]),
    ]:
        assert not dccdf.is_dc(problem)
        with pytest.raises(dccdf.DCError):
            dccdf.solve(problem)
