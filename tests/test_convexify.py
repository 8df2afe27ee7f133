"""`convexify`, beside the paper's algorithms in plain CVXPY, closed forms and random models."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.sparse.linalg import aslinearoperator

import dccdf
from dccdf import convexify
from tests.cases import close, planted, slow, with_slow
from tests.judges.subproblems import check_subproblem
from tests.models.grammar import model

ACCURATE = {
    "ECOS": {},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    "HIGHS": {},
    "CLARABEL": {},
}
A, X, Y = planted(0, m=12, N=24, s=3)
V = np.array([0.5, -2.0, 3.0])
LAM = 0.05


def solved(problem, solver="CLARABEL"):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    problem.solve(solver=solver, **ACCURATE[solver])
    assert problem.status == cp.OPTIMAL
    return problem


def loss(z):
    return cp.sum_squares(A @ z - Y) / 2


def lasso():
    z = cp.Variable(X.size)
    solved(cp.Problem(cp.Minimize(loss(z) + LAM * cp.norm1(z))))
    return z.value


def irl1_step(x, k, sigma, solver):
    """Algorithm 1. An infinite weight means that the entry stays zero."""
    free = abs(x) > 1e-8 if k < 1 else np.ones(x.size, dtype=bool)
    t, z = abs(x[free]), cp.Variable(free.sum())
    w = k / sigma**k * t ** (k - 1) * np.exp(-((t / sigma) ** k))
    objective = cp.sum_squares(A[:, free] @ z - Y) / 2 + LAM * w @ cp.abs(z)
    solved(cp.Problem(cp.Minimize(objective)), solver)
    return np.eye(x.size)[:, free] @ z.value


def dca_step(x, k, sigma, solver):
    """Minimise g(z) − ∇h(x)·z."""
    z = cp.Variable(x.size)
    g = loss(z) + LAM / sigma**k * cp.sum(cp.power(cp.abs(z), k))
    slopes = LAM / sigma**k * k * abs(x) ** (k - 1) * -np.expm1(-(abs(x / sigma) ** k))
    solved(cp.Problem(cp.Minimize(g - (np.sign(x) * slopes) @ z)), solver)
    return z.value


def assert_bounds(problem, at, function=None, **options):
    """Assert that the objective's bound touches at `at` and holds near it, and return it."""
    subproblem = convexify(problem, at, **options)
    assert subproblem.is_dcp()
    assert {v.id for v in subproblem.variables()} == {v.id for v in problem.variables()}
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    rng = np.random.default_rng(0)
    for distance in (0, 1e-3, 0.1, 1, 3):
        for variable, value in at.items():
            step = rng.normal(size=variable.shape)
            step = step + 1j * rng.normal(size=variable.shape) if variable.is_complex() else step
            variable.value = variable.project(value + distance * step)
        stated = problem.objective.value if function is None else function()
        gap = sign * (subproblem.objective.value - stated)
        assert -1e-8 <= gap <= (np.inf if distance else 1e-8)
    return subproblem


@pytest.mark.parametrize(
    ("step", "k", "surrogate", "solver"),
    [
        (irl1_step, 0.5, "dc", "ECOS"),
        (irl1_step, 0.5, "auto", "OSQP"),
        (irl1_step, 1, "l1", "ECOS"),
        (irl1_step, 1, "auto", "OSQP"),
        (dca_step, 1.5, "dc", "ECOS"),
        (dca_step, 2, "dc", "ECOS"),
        (dca_step, 2, "dc", "OSQP"),
        slow(irl1_step, 0.2, "auto", "ECOS"),
        slow(irl1_step, 0.8, "auto", "ECOS"),
        slow(dca_step, 1, "dc", "OSQP"),
        slow(dca_step, 3, "dc", "ECOS"),
    ],
)
def test_the_loop_is_the_papers_algorithm(step, k, surrogate, solver):
    z, x = cp.Variable(X.size), lasso()
    problem = cp.Problem(cp.Minimize(loss(z) + LAM * dccdf.Weibull(k, 0.8)(z)))
    z.value = x
    for _ in range(5):
        solved(convexify(problem, surrogate=surrogate), solver)
        x = step(x, k, 0.8, solver)
        close(z.value, x, atol=5e-4 if solver == "ECOS" else 1e-6)


@pytest.mark.parametrize("solver", with_slow(["ECOS", "OSQP", "HIGHS"], "OSQP", "HIGHS"))
def test_a_long_loop_under_a_pole_keeps_the_signal(solver):
    z = cp.Variable(X.size)
    solved(cp.Problem(cp.Minimize(cp.norm1(z)), [A @ z == Y]), solver)
    problem = cp.Problem(cp.Minimize(dccdf.Weibull(0.3)(z)), [A @ z == Y])
    for _ in range(20):
        solved(convexify(problem), solver)
    close(z.value, X)


@pytest.mark.parametrize("solver", with_slow(["OSQP", "ECOS", "HIGHS"], "ECOS", "HIGHS"))
@pytest.mark.parametrize(
    ("J", "surrogate"),
    [
        (dccdf.L0(), "auto"),
        (dccdf.MCP(1), "dc"),
        (dccdf.Weibull(2), "tight"),
        (dccdf.Weibull(2), "dc"),
    ],
)
def test_quadratic_programs_stay_so(J, surrogate, solver):
    z = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V) + J(z)), [cp.abs(z[2]) >= 1])
    z.value = np.array([0, -1, 2.0])
    before = problem.objective.value
    subproblem = solved(convexify(problem, surrogate=surrogate), solver)
    assert subproblem.is_qp()
    assert subproblem.value < before


@pytest.mark.parametrize("first", [0, *map(slow, range(25, 400, 25))])
def test_random_models(first):
    models = {seed: model(seed) for seed in range(first, first + 25)}
    feasible = {seed: own for seed, own in models.items() if own.witness is not None}
    tried = [check_subproblem(own, ("auto", "dc")[seed % 2]) for seed, own in feasible.items()]
    assert sum(tried) >= 100


@pytest.mark.parametrize("surrogate", ["tight", "dc"])
@pytest.mark.parametrize(
    "J", [dccdf.SCAD(0.5), dccdf.Weibull(1.5), dccdf.UQuadratic(0.5, 2), dccdf.Lp(0.5)], ids=repr
)
def test_entries_groups_and_moduli(J, surrogate):
    Z, w = cp.Variable((2, 3)), cp.Variable(3, complex=True)
    weights = cp.Parameter(3, value=[1, 0, 2])
    objective = J(Z - 1, weights) + 2 * J(cp.norm(Z, axis=0)) + J(w + 1j) + J(cp.exp(Z[0, 0]))
    at = {Z: np.array([V, V / 4]), w: V + 0.5j}
    assert_bounds(cp.Problem(cp.Maximize(-objective / 3)), at, surrogate=surrogate)


@pytest.mark.parametrize("surrogate", ["auto", "dc"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_singular_values(surrogate, is_complex):
    Z = cp.Variable((2, 3), complex=is_complex)
    problem = cp.Problem(cp.Minimize(dccdf.Exponential(2).spectral(Z - 1)))
    assert_bounds(
        problem, {Z: np.array([V, V**2 * (1j if is_complex else 1)])}, surrogate=surrogate
    )


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
def test_a_pole_keeps_the_rank(shape):
    Z, target = cp.Variable(shape), np.diag([2.0, 1, 0])[: shape[0], : shape[1]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Z - target) + dccdf.Lp(0.5).spectral(Z)))
    solved(convexify(problem, {Z: np.where(target == 2, 1, 1e-10)}))
    close(Z.value, np.where(target == 2, 1.75, 0), atol=1e-4)  # 2(σ − 2) + ½ = 0


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        (lambda z: z[::2] - 1, [1, -2, 3]),
        (cp.diff, [-0.75, -0.75, 3]),
        (lambda z: cp.hstack([cp.norm(z[:2] - [1, 1]), cp.norm(z[2:])]), [1, 1, 3]),
        (lambda z: cp.pos(z[2] - 4) + cp.pos(1 - z[0]), [1, -2, 3]),
    ],
)
def test_a_pole_fixes_what_a_solver_left_near_zero(argument, expected):
    z = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V) + dccdf.L0()(argument(z))))
    z.value = np.array([1 + 1e-10, 1 + 2e-10, 2])
    subproblem = convexify(problem)
    close(subproblem.objective.value, problem.objective.value, atol=1e-9)
    solved(subproblem)
    close(z.value, expected)


def test_what_has_no_weight_is_not_fixed():
    z, J = cp.Variable(3), dccdf.Lp(0.5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V) + J(z, [1, 0, 1]) + 0 * J(z)))
    solved(convexify(problem, {z: np.zeros(3)}))
    close(z.value, [0, -2, 0])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_zeros_are_relative_to_the_data(scale):
    z = cp.Variable(3)
    objective = cp.sum_squares(z - scale * V) + dccdf.L0()(z)
    problem = cp.Problem(cp.Minimize(objective), [cp.abs(z) <= 1e9 * scale])
    fixed = convexify(problem, {z: scale * np.array([1e-10, 1e-4, 1])}).constraints[-1]
    z.value = np.array([1.0, 2, 4])
    assert fixed.violation() == 1


@pytest.mark.parametrize(
    ("J", "F"),
    [
        (dccdf.Lp(0.5), lambda t: np.sqrt(t + 0.1)),
        (dccdf.L0(), lambda t: t / (t + 0.1)),
        (dccdf.Exponential(1), lambda t: 1 - np.exp(-t)),
    ],
)
def test_smoothing(J, F):
    z = cp.Variable(3)
    problem, at = cp.Problem(cp.Minimize(J(z))), {z: np.array([0, 1, -2.0])}
    subproblem = assert_bounds(problem, at, lambda: F(abs(z.value)).sum(), smoothing=0.1)
    assert not subproblem.constraints


def test_a_budget_does_not_count_a_solvers_errors():
    z = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V)), [dccdf.L0()(z) <= 1])
    solved(convexify(problem, {z: [1e-10, -1e-10, 1]}))
    close(z.value, [0, 0, 3])


@pytest.mark.parametrize(
    "constraint",
    [
        lambda z: cp.multiply([1, -1, -1], cp.square(z)) <= [0.04, -9, np.inf],
        lambda z: cp.hstack([-cp.square(z[0]), cp.square(z[1])]) >= [-0.04, 9],
        lambda z: cp.NonNeg(np.array([[-1, 0, 0], [0, 1, 0]]) @ cp.square(z) + [0.04, -9]),
    ],
)
def test_rows_of_mixed_curvature(constraint):
    z = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V)), [constraint(z)])
    solved(convexify(problem, {z: [0, -4, 0]}))
    close(z.value, [0.2, -25 / 8, 3])  # 16 − 8(z + 4) ≥ 9


def test_a_penalty_in_several_rows():
    z, J = cp.Variable(3), dccdf.CappedL1(10)
    rows = cp.hstack([J(z), 2 * J(z) + z[2]]) <= [5, 0.2 * 2.5 + 1]
    at = {z: np.array([1.0, 1, 0])}
    subproblem = convexify(cp.Problem(cp.Minimize(0), [rows]), at)
    z.value = V
    close(subproblem.constraints[0].expr.value, rows.expr.value)  # J is ℓ1 / 10 at both points


@pytest.mark.parametrize("sense", [1, -1])
def test_slacks_have_the_price_tau(sense):
    x = cp.Variable(value=1.0)
    objective = cp.Minimize(cp.square(x)) if sense > 0 else cp.Maximize(-cp.square(x))
    problem = cp.Problem(objective, [cp.square(x) == 9])
    subproblem = convexify(problem, tau=2)
    close(sense * subproblem.objective.value, 1 + 2 * 8)
    close(sense * solved(subproblem).value, 4 + 2 * 6)  # x² + 2·(9 − (2x − 1)) is least at 2
    close(x.value, 2)
    assert convexify(problem).solve(solver="CLARABEL") == sense * np.inf


def test_domains_are_kept():
    x, P = cp.Variable(), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sqrt(x - 1) + cp.log_det(P)))
    solved(convexify(problem, {x: 2, P: np.eye(2)}))
    close(x.value, 1)
    close(P.value, np.zeros((2, 2)))


def test_values_just_outside_a_domain_or_an_attribute():
    x, y = cp.Variable(2), cp.Variable(2, nonneg=True)
    concave = -cp.sum(cp.power(x, 1.5)) - cp.sum(cp.power(y, 1.5))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack([x, y]) + 1) + 4 * concave))
    solved(convexify(problem, {x: [-1e-9, 1], y: [1, -1e-9]}))
    close([x.value, y.value], [[0, 2], [2, 0]])


def test_the_problem_and_its_values_are_untouched():
    z, u = cp.Variable(3, value=V), cp.Variable()
    constraints = [u >= 1, cp.norm(z) >= 1]
    problem = cp.Problem(cp.Minimize(3 * u + dccdf.MCP(1)(z)), constraints)
    text, subproblem = str(problem), convexify(problem, {z: 2 * V}, tau=1)
    assert (str(problem), problem.status, u.value) == (text, None, None)
    assert (z.value == V).all()
    assert constraints[0].dual_value is None
    solved(subproblem)
    close(constraints[0].dual_value, 3)


def test_a_convex_problem_needs_no_point():
    z = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V) + 2 * cp.norm1(z)), [z <= 5])
    assert str(convexify(problem)) == str(problem)
    solved(convexify(cp.Problem(cp.Minimize(cp.sum_squares(z - V) + 2 * dccdf.L1()(z)))))
    close(z.value, [0, -1, 2])


def test_parameters_of_convex_terms_stay():
    z, target, budget = cp.Variable(3), cp.Parameter(3, value=0 * V), cp.Parameter(value=0.0)
    unsigned, J = cp.Parameter(value=2.0), dccdf.CappedL1(10)
    objective = (unsigned * J(z) + cp.sum_squares(z - target)) / 2 + unsigned * cp.norm1(z[0])
    subproblem = convexify(cp.Problem(cp.Minimize(objective), [J(z[2]) <= budget]), {z: V})
    assert subproblem.is_dpp()
    target.value, budget.value = V, 0.1
    solved(subproblem)
    close(z.value, [0, -1.9, 1])


def test_an_atom_with_both_signs():
    z = cp.Variable(3)
    square, penalty = cp.sum_squares(z - V), dccdf.MCP(1)(z)
    assert_bounds(cp.Problem(cp.Minimize(square - 3 * square + 2 * penalty - penalty)), {z: 2 * V})
    z.value = None
    solved(convexify(cp.Problem(cp.Minimize(3 * square - square))))
    close(z.value, V)


def test_integers():
    z = cp.Variable(3, integer=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(z - V - 0.1) + dccdf.MCP(1)(z)), [z[2] <= 2.5])
    solved(convexify(problem, {z: [0.3, -2.5, 3]}), "HIGHS")
    close(z.value, [0, -2, 2])


def test_indicators_and_partial_optimisation():
    z, u = cp.Variable(3), cp.Variable(3)
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(z - u)), [u == V]), [u])
    inside = indicator([z[2] <= 1]) + indicator([cp.abs(z[1]) >= 3])
    problem = cp.Problem(cp.Minimize(distance + inside + dccdf.CappedL1(10)(z)))
    solved(convexify(problem, {z: V}))
    close(z.value, [0.45, -3, 1], atol=1e-3)


@pytest.mark.parametrize(
    "argument",
    [cp.cumsum, lambda z: z - cp.mean(z), lambda z: cp.cumsum(z) - cp.mean(cp.cumsum(z))],
)
def test_long_sums_add_no_variables(argument):
    z = cp.Variable(1100)
    problem = cp.Problem(cp.Minimize(dccdf.MCP(1)(argument(z))))
    with pytest.raises(ValueError, match="has no value"):
        convexify(problem)
    assert_bounds(problem, {z: np.cos(np.arange(z.size))}, surrogate="dc")


def test_a_variable_on_which_the_bound_is_flat_gets_a_value():
    z = cp.Variable(3)
    solved(convexify(cp.Problem(cp.Minimize(dccdf.CappedL1(0.1)(z))), {z: V}))
    assert z.value is not None


def test_printing():
    z = cp.Variable(3, name="z")
    problem = cp.Problem(cp.Minimize(cp.norm1(z - 1) + dccdf.Lp(0.5)(z)), [cp.square(z[2]) >= 1])
    subproblem = convexify(problem, {z: [0, 1, 4]})
    assert str(subproblem.objective).endswith("+ [0.   0.5  0.25] @ abs(z) + 1.5")
    assert str(subproblem.constraints[-1]) == "z[0] == 0.0"


x = cp.Variable(2, name="x")
PENALISED = cp.Problem(cp.Minimize(dccdf.Weibull(2)(x)))


@pytest.mark.parametrize(
    ("objective", "at", "error", "message"),
    [
        (dccdf.MCP(1)(x), None, ValueError, r"x has no value.*Set x\.value"),
        (dccdf.MCP(1)(x), {}, ValueError, "at needs a value for the variable x"),
        (dccdf.MCP(1)(x), {x: [1, 2, 3]}, ValueError, "value of x must have the shape"),
        (dccdf.MCP(1)(x), [1, 2], TypeError, "at must be"),
        (cp.sum(cp.log(x)), {x: [1, -1]}, ValueError, r"outside the domain of log\(x\)"),
        (-cp.sum(cp.power(x, 3)), {x: [1, -1]}, ValueError, "outside the domain"),
        (dccdf.MCP(1)(cp.inv_pos(x)), {x: [1, -1]}, ValueError, "outside the domain"),
        (cp.sum(cp.sqrt(x)), {x: [1, 0]}, ValueError, "no tangent.*edge"),
        (cp.sum(cp.log(x)), {x: [1, 0]}, ValueError, "no finite value.*edge"),
        (x[0] * x[1], {x: [1, 1]}, dccdf.DCError, "multiplies"),
        (-dccdf.MCP(1)(x), {x: [1, 1]}, dccdf.DCError, "negative coefficient"),
    ],
)
def test_bad_models_and_points(objective, at, error, message):
    with pytest.raises(error, match=message):
        convexify(cp.Problem(cp.Minimize(objective)), at)


def test_an_operator_is_refused():
    product = dccdf.Operator(aslinearoperator(np.eye(2))) @ x
    with pytest.raises(ValueError, match=r"Operator.*matrix.*dccdf\.solve"):
        convexify(cp.Problem(PENALISED.objective, [product == 1]), {x: [1, 1]})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"surrogate": "DC"}, ValueError, "surrogate must be one of"),
        ({"surrogate": "l1"}, ValueError, "needs a concave penalty"),
        ({"smoothing": -1}, ValueError, "smoothing must be finite and nonnegative"),
        ({"smoothing": None}, TypeError, "smoothing must be a number"),
        ({"tau": np.inf}, ValueError, "tau must be finite"),
        ({"tau": 0}, ValueError, "tau must be positive"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        convexify(PENALISED, {x: [1, 1]}, **options)
