"""Small models on which a solve can go wrong quietly. No right value here comes from dccdf."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import PowCone3D, PowConeND
from numpy.random import default_rng
from scipy.sparse.linalg import LinearOperator

import dccdf
from dccdf import MCP

C = np.array([1.0, -2, 3])
L0, L1 = dccdf.L0(), dccdf.L1()
each = pytest.mark.parametrize


def near(value, tol=1e-6):
    return pytest.approx(value, rel=tol, abs=tol)


def model(objective, constraints=()):
    if not isinstance(objective, cp.Maximize):
        objective = cp.Minimize(objective)
    return cp.Problem(objective, list(constraints))


def solved(objective, *constraints, **options):
    """Return the value of a solve, which must converge to a feasible point and report it truly."""
    problem = model(objective, constraints)
    result = dccdf.solve(problem, **options)
    assert result.status == "converged"
    assert result.violation <= 1e-6
    assert result.value == near(problem.objective.value, 1e-9)
    return result.value


def status(objective, *constraints, **options):
    return dccdf.solve(model(objective, constraints), **options).status


def plain(objective, *constraints):
    problem = model(objective, constraints)
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert problem.status == "optimal"
    for variable in problem.variables():
        variable.value = None
    return problem.value


def run(script, gigabytes=None):
    """Run a script in a new interpreter, perhaps under a cap on its memory."""
    head = "import cvxpy as cp, numpy as np, dccdf\nrng = np.random.default_rng(0)\n"
    if gigabytes:
        pytest.importorskip("resource")
        limit = f"({gigabytes} * 2**30,) * 2"
        head += f"import resource\nresource.setrlimit(resource.RLIMIT_DATA, {limit})\n"
    done = subprocess.run(
        [sys.executable, "-c", head + script], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-2000:]


# A variable that looks like a residual


def test_a_variable_in_two_squares():
    t = cp.Variable()
    assert solved(cp.square(t) + cp.square(t - 1)) == near(0.5)
    assert solved(cp.square(t - 1) + 3 * cp.square(t)) == near(0.75)


@each("order", [1, -1])
def test_an_error_variable_beside_a_penalty(order):
    x, e = cp.Variable(3), cp.Variable(3)
    terms = [cp.sum_squares(e), cp.sum_squares(x + e - C), L1(x)]
    assert solved(sum(terms[::order])) == near(4.5)


def test_a_residual_with_other_duties():
    x, e = cp.Variable(3), cp.Variable(3)
    for extra, constraints in [(cp.sum(e), []), (0, [e >= -0.1]), (cp.norm1(e), [])]:
        loss, constraints = cp.sum_squares(e) + extra, [e == x - C, *constraints]
        right = plain(loss + cp.norm1(x), *constraints)
        assert solved(loss + L1(x), *constraints) == near(right)


# Atoms keep their arguments


@each(
    ("atom", "right"),
    [(cp.norm1, 6), (cp.norm_inf, 12), (cp.pnorm, 6 * 2**0.5), (cp.sum_squares, 2**0.5 + 10**0.5)],
)
def test_keepdims(atom, right):
    X = cp.Variable((2, 2))
    bound = atom(X, axis=1, keepdims=True) <= np.array([[1], [5]])
    assert solved(cp.Maximize(cp.sum(X)), X >= 0, bound) == near(right)


# Unbounded and infeasible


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


# Attributes and domains


@each(
    "attributes",
    [{"integer": True, "nonneg": True}, {"integer": True, "bounds": [0, 9]}, {"boolean": True}],
)
def test_a_fractional_start_ends_whole(attributes):
    z, v = cp.Variable(3, **attributes), np.array([0.3, 1.6, 2.4])
    solved(cp.sum(cp.pos(z - 3)) + 1e-5 * MCP(1)(z - v), start={z: v})
    assert z.value == near(z.value.round())


@each("attribute", ["symmetric", "PSD", "NSD"])
def test_an_asymmetric_start_ends_symmetric(attribute):
    S, target = cp.Variable((2, 2), **{attribute: True}), np.array([[0.3, 1.6], [2.4, 0.4]])
    solved(cp.sum_squares(S - target) + 0.1 * MCP(1)(S), start={S: target})
    assert S.value == near(S.value.T)
    sign = {"symmetric": 0, "PSD": 1, "NSD": -1}[attribute]
    assert np.linalg.eigvalsh(sign * S.value).min() >= -1e-6


@each("p", [3, 1.5, 5])
def test_a_convex_atoms_domain_holds(p):
    x = cp.Variable(3)
    solved(cp.sum(cp.power(x, p)) - C @ x - 0.1 * cp.norm(x))
    assert x.value[1] == near(0)
    gradient = p * abs(x.value) ** (p - 1) - C - 0.1 * x.value / np.linalg.norm(x.value)
    assert gradient[[0, 2]] == near(0, 5e-3)


def test_a_start_outside_a_domain():
    x = cp.Variable(3)
    solved(cp.sum(cp.power(x, 3)) - C @ x + 0.1 * MCP(1)(x), start={x: np.array([0.5, -1, 1])})
    assert x.value.min() >= -1e-7


@each("d", [(3, -3, 18, 3, -15, 12), (30, 0, -30), (0, 25, 50, 1)])
def test_entropy_at_the_edge_of_its_domain(d):
    d, x = np.array(d, float), cp.Variable(len(d))
    assert solved(d @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1) == near(-np.log(np.exp(-d).sum()))


def test_a_root_at_the_edge_of_its_domain():
    x = cp.Variable(3)
    assert solved(cp.sum(cp.power(x, 1.5)) + np.array([5, 1, -1.5]) @ x) == near(-0.5)


# Steep terms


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


# Counts


@each("order", [2, 3])
def test_a_budget_on_higher_differences(order):
    x = cp.Variable(5)
    solved(cp.sum_squares(x - np.array([0, 1, 2, 1, 0.1])), L0(cp.diff(x, order)) <= 1)
    assert np.sum(abs(np.diff(x.value, order)) > 1e-11) <= 1


def test_trend_filtering_counts_its_kinks():
    x = cp.Variable(60)
    y = abs(np.arange(60) - 30) / 60 + 0.01 * default_rng(0).normal(size=60)
    value = solved(cp.sum_squares(x - y) + 0.01 * L0(cp.diff(x, 2)))
    kinks = np.sum(abs(np.diff(x.value, 2)) > 1e-9)
    assert value == near(np.sum((x.value - y) ** 2) + 0.01 * kinks)
    assert value <= 0.01469


def test_outliers_are_counted():
    rng, z = default_rng(0), cp.Variable(3)
    A = rng.normal(size=(20, 3))
    y = A @ C + np.r_[5, -7, np.zeros(18)]
    result = dccdf.solve(model(L0(A @ z - y)))
    assert (result.status, result.value, result.history[-1]) == ("converged", 2, 2)
    assert z.value == near(C, 1e-9)


def test_trades_are_counted():
    w, held = cp.Variable(4), np.array([0.1, 0.2, 0.3, 0.4])
    assert solved(L0(w - held), cp.sum(w) == 1, w >= 0, w[0] >= 0.45) == 2


@each("ratio", [2e-8, 1e-10, -3e-7])
def test_a_small_entry_that_is_needed(ratio):
    v = cp.Variable(3)
    assert solved(L0(v), v[0] >= 1, v[1] == ratio * v[0], cp.norm(v) <= 1000) == 2
    assert v.value[1] / v.value[0] / ratio == near(1, 1e-4)


@each("decades", [2, -2, 4])
def test_the_units_of_columns(decades):
    B, x = default_rng(0).normal(size=(30, 20)), cp.Variable(20)
    A, y = B * np.logspace(-decades, decades, 20), B[:, [0, 10, 19]] @ C
    assert solved(cp.sum_squares(A @ x - y) + L0(x)) == near(3)


# State that outlives a solve or a process


def test_a_variable_sent_to_workers():
    run("""
u = cp.Variable(5)
from dccdf.estimators import CDFRegressorCV
X = rng.normal(size=(30, 5))
y = X @ [4, -3, 0, 0, 0] + 0.1 * rng.normal(size=30)
def losses(n_jobs):
    budget = lambda w: [cp.abs(w) <= u, cp.sum(u) <= 5]
    search = CDFRegressorCV(dccdf.MCP(1), [0.1], cv=2, constraints=budget, n_jobs=n_jobs)
    return search.fit(X, y).loss_path_
np.testing.assert_allclose(losses(2), losses(1), rtol=1e-5)
""")


def test_a_dual_value_is_this_solves():
    x = cp.Variable()
    bound = x >= 1
    model(5 * x, [bound]).solve(solver="CLARABEL")
    solved(cp.square(x), bound)
    assert bound.dual_value == near(2, 1e-5)
    assert status(x, bound, x <= 0) == "infeasible"
    assert bound.dual_value is None or bound.dual_value != near(2, 1e-5)


# Operators


@each("wrong", [np.transpose, np.conjugate])
def test_a_complex_operator_with_a_wrong_adjoint(wrong):
    F = np.fft.fft(np.eye(32))[default_rng(0).choice(32, 16, replace=False)]
    back = F.T if wrong is np.transpose else -wrong(F.T)
    A = LinearOperator(F.shape, lambda v: F @ v, lambda u: back @ u, dtype=complex)
    with pytest.raises(ValueError, match="adjoint"):
        dccdf.recover(A, F[:, 3], time_limit=2)


@each("declared", [np.float32, np.float64])
def test_an_operator_in_single_precision(declared):
    A, x = default_rng(0).normal(size=(30, 64)).astype(np.float32), np.r_[C, np.zeros(61)]

    def products(precision, dtype, most=np.inf):
        calls = []

        def times(matrix, v):
            calls.append(1)
            assert len(calls) <= most
            return matrix @ v.astype(precision)

        operator = LinearOperator(
            A.shape, lambda v: times(A, v), lambda u: times(A.T, u), dtype=dtype
        )
        result = dccdf.recover(operator, operator @ x)
        assert result.status == "converged"
        assert result.x == near(x, 1e-4)
        return len(calls)

    products(np.float32, declared, most=5 * products(np.float64, np.float64))


# Memory


@each("shape", [(100, 100), (200, 300)])
def test_matrix_completion_under_a_memory_cap(shape):
    script = f"""
import re
m, n = {shape}
M, seen = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)), rng.random((m, n)) < 0.12
X = cp.Variable((m, n))
problem = cp.Problem(cp.Minimize(dccdf.Exponential(1).spectral(X)), [X[seen] == M[seen]])
try:
    result = dccdf.solve(problem, time_limit=1)
except (ValueError, MemoryError) as refusal:
    assert re.search("solver|engine|SCS|recover|instead", str(refusal)), refusal
else:
    assert result.status in ("converged", "time_limit"), result
"""
    run(script, gigabytes=4)


def test_many_rows_under_a_memory_cap():
    script = """
A, z = rng.normal(size=(40_000, 3)), cp.Variable(3)
J, y = dccdf.L1()(z), A[:, 0]
for objective, constraints in [(J, [A @ z == y]), (1e3 * cp.sum_squares(A @ z - y) + J, [])]:
    result = dccdf.solve(cp.Problem(cp.Minimize(objective), constraints))
    assert result.status == "converged" and abs(result.value - 1) < 1e-6, result
"""
    run(script, gigabytes=4)


# Valid models of unusual form


@each("sign", [1, -1])
def test_a_semidefinite_parameter(sign):
    B, w = default_rng(0).normal(size=(30, 10)) + 1, cp.Variable(30)
    P = cp.Parameter((30, 30), **{"PSD" if sign > 0 else "NSD": True})
    P.value, simplex = sign * B @ B.T, [w >= 0, cp.sum(w) == 1]
    right = plain(cp.sum_squares(B.T @ w), *simplex)
    assert solved(sign * cp.quad_form(w, P), *simplex) == near(right)


@each("weights", [[0.2] * 5, [0.33333333] * 3, [0.1, 0.2, 0.3, 0.4]])
def test_a_power_cone(weights):
    x, t = cp.Variable(len(weights)), cp.Variable()
    assert solved(cp.Maximize(t), PowConeND(x, t, np.array(weights)), x <= 2) == near(2)


def test_a_power_cone_in_three_dimensions():
    x, t = cp.Variable(2), cp.Variable()
    assert solved(cp.Maximize(t), PowCone3D(x[0], x[1], t, 0.25), x <= [16, 1]) == near(2)


def test_a_constraint_on_a_triangle():
    S, target = cp.Variable((3, 3), symmetric=True), np.array([[1, 2, 3], [2, 1, -1], [3, -1, 2]])
    assert solved(cp.sum_squares(S - target), cp.upper_tri(S) <= 0) == near(26)
    assert solved(cp.sum_squares(S - target), cp.upper_tri(S) == 0) == near(28)


@each("value", [2j, 3 + 4j])
def test_a_complex_cone(value):
    t, z = cp.Variable(), cp.Variable(2, complex=True)
    assert solved(t, cp.SOC(t, z), z == value) == near(2**0.5 * abs(value))


def test_things_of_size_zero():
    x, none = cp.Variable(3), cp.Variable(0)
    loss = cp.sum_squares(x - C) + L1(x)
    assert solved(loss, np.zeros((0, 3)) @ x <= np.zeros(0)) == near(5.25)
    assert solved(loss, np.zeros((0, 3)) @ x == np.zeros(0)) == near(5.25)
    assert solved(loss + cp.sum(none), none >= 0) == near(5.25)


@each(("gate", "right"), [("And", 0.65), ("Or", 0.05), ("Xor", 0.05)])
def test_logic_in_a_quadratic_model(gate, right):
    if "ECOS_BB" not in cp.installed_solvers():
        pytest.skip("needs a mixed-integer quadratic solver")
    a, b = cp.Variable(boolean=True), cp.Variable(boolean=True)
    holds = getattr(cp.logic, gate)(a, b) == 1
    assert solved(cp.square(a - 0.9) + cp.square(b - 0.2), holds) == near(right)


@pytest.mark.filterwarnings("ignore:.*CPP backend")
@each("sign", [1, -1])
def test_a_linearised_batch_of_eigenvalues(sign):
    x = cp.Variable(2)
    batch = cp.stack([x[0] * np.diag([1.0, 2]), x[1] * np.array([[2.0, 1], [1, 2]])])
    top = cp.lambda_max(batch) if sign > 0 else -cp.lambda_min(-batch)
    assert solved(cp.Maximize(cp.sum(top)), x >= 1, x <= 2) == near(10)


@each(("low", "high"), [(800, 1000), (-1000, -800)])
def test_a_gradient_that_overflows(low, high):
    x = cp.Variable(3)
    assert solved(cp.Maximize(cp.log_sum_exp(x)), x >= low, x <= high) == near(high + np.log(3))


def test_other_awkward_gradients():
    x = cp.Variable(3)
    assert solved(cp.Maximize(cp.sum(cp.logistic(x))), x >= 800, x <= 1000) == near(3000)
    assert solved(cp.Maximize(cp.norm_inf(x - C)), x >= 3, x <= 4) == near(6)


@pytest.mark.filterwarnings("ignore:k >= N - 1")  # CVXPY's own test of a small complex P
@each(("P", "right"), [([[2, 1j], [-1j, 2]], 3), ([[1, 1 + 1j], [1 - 1j, 3]], 2 + 3**0.5)])
def test_a_linearised_hermitian_form(P, right):
    w = cp.Variable(2, complex=True)
    assert solved(cp.Maximize(cp.quad_form(w, np.array(P))), cp.norm(w) <= 1) == near(right, 1e-5)


@each(
    "combine",
    [
        lambda e: cp.sum(e / C),
        lambda e: cp.sum(cp.multiply(1 / C, e)),
        lambda e: cp.cumsum(e / C)[-1],
        lambda e: cp.trace(cp.diag(e) @ np.diag(1 / C)),
    ],
)
def test_affine_operations_of_mixed_sign(combine):
    x = cp.Variable(3)
    assert solved(combine(cp.square(x)), x >= 1, x <= 2) == near(1 - 2 + 1 / 3)


# Named solvers and their options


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


# Hints


@each(
    ("term", "name"),
    [
        (lambda x: cp.sqrt(cp.abs(x)), "Lp"),
        (lambda x: cp.power(cp.abs(x), 0.3), "Lp"),
        (lambda x: cp.log(1 + cp.abs(x)), "LogSum"),
        (lambda x: cp.log1p(cp.abs(x) / 2), "LogSum"),
        (lambda x: cp.minimum(cp.abs(x), 1), "CappedL1"),
        (lambda x: cp.minimum(2, cp.abs(x)), "CappedL1"),
        (lambda x: 1 - cp.exp(-cp.abs(x)), "Exponential"),
        (lambda x: 1 - cp.exp(-3 * cp.abs(x)), "Exponential"),
    ],
)
def test_a_penalty_written_out_is_named(term, name):
    with pytest.raises(dccdf.DCError, match=name):
        status(cp.sum(term(cp.Variable(3))))


@each(
    ("keyword", "hint"),
    [
        ("max_iter", "max_iters"),
        ("ep", r"\btol\b"),
        ("k_ccp", "restarts"),
        ("max_slack", "violation"),
    ],
)
def test_a_keyword_of_dccp_is_translated(keyword, hint):
    with pytest.raises(TypeError, match=hint):
        status(L1(cp.Variable(3)), **{keyword: 1})


def test_a_magnitude_beside_a_pole_is_not_taken_for_rounding():
    x = cp.Variable(2)
    x.value = np.array([1 + 1e-13, 1 + 2e-12])
    assert dccdf.CappedL1(1)(cp.inv_pos(x - 1)).value == 2
    assert dccdf.L0()(cp.pos(x - 1 - np.array([0, 1.9e-12]))).value == 0
