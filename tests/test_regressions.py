"""Ordinary CVXPY programs, each of a kind that a release once got wrong."""

import pickle
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dccdf
from dccdf.problem.model import Model
from tests.cases import close, slow

each = pytest.mark.parametrize
RNG = np.random.default_rng(0)


def optimum(objective, *constraints, **options):
    result = dccdf.solve(cp.Problem(cp.Minimize(objective), list(constraints)), **options)
    assert result.status == "converged"
    return result.value


@each("p", [6, 10])
def test_an_exact_even_power_has_no_domain(p):
    x = cp.Variable()
    least = minimize_scalar(lambda t: (t + 1) ** 2 + t**p).fun
    close(optimum(cp.square(x + 1) + cp.power(x, p, approx=False)), least)


@each("steps", [cp.Parameter(400, value=np.ones(400)), cp.Constant(np.ones(400))])
def test_a_long_sum_of_constants_is_a_constant(steps):
    x = cp.Variable(400)
    close(optimum(cp.sum_squares(cp.multiply(cp.cumsum(steps) / 400, x) - 1)), 0)


def test_a_deep_nest_of_maxima():
    u = cp.Variable(200)
    top = u[0]
    for entry in range(1, 200):
        top = cp.maximum(top, u[entry])
    close(optimum(top + cp.sum_squares(u)), -1 / 800, 1e-6)


@each("sign", [1, -1])
def test_a_deep_recursion_of_either_curvature(sign):
    u, level = cp.Variable(45), 0
    for entry in u:
        step = level + entry + sign * 0.1
        level = cp.maximum(step, 0) if sign > 0 else cp.minimum(step, 0)
    problem = cp.Problem(cp.Minimize(sign * level + cp.sum_squares(u)))
    close(optimum(problem.objective.expr), problem.solve(cp.CLARABEL))


def test_every_copy_of_a_variable_gets_its_value():
    z = cp.Variable(2)
    copy = pickle.loads(pickle.dumps(z))
    optimum(cp.sum_squares(z - 1) + cp.sum_squares(copy - 3))
    close([z.value, copy.value], 2)


@each("listings", [2, 3])
def test_a_repeated_constraint_has_its_whole_multiplier(listings):
    x = cp.Variable()
    limit = x <= -1
    optimum(cp.square(x), *[limit] * listings)
    close(limit.dual_value, 2)


def test_a_diagonal_value_serves_as_an_array_and_as_a_sparse_one():
    D, target = cp.Variable((2, 2), diag=True), np.array([[1.0, 2], [3, 4]])
    optimum(cp.sum_squares(D - target))
    assert isinstance(D.value, np.ndarray)
    for value in (
        D.value,
        D.value.toarray(),
        pickle.loads(pickle.dumps(D.value)),
        (2 * D).value / 2,
    ):
        close(value, np.diag([1, 4]))
    close(np.linalg.inv(D.value) @ target, [[1, 2], [0.75, 1]])


LINEAR_ATOMS = {
    "batch @ matrix": ((3, 2, 4), lambda X, c: X @ c(4, 5)),
    "matrix @ batch": ((3, 2, 4), lambda X, c: c(5, 2) @ X),
    "batch @ batch": ((3, 2, 4), lambda X, c: c(3, 5, 2) @ X),
    "broadcast batch": ((2, 4), lambda X, c: c(2, 3, 5, 2) @ X),
    "complex batch": ((3, 2, 4), lambda X, c: cp.imag(X @ (c(4, 2) + 1j * c(4, 2)))),
    "kron on the left": ((2, 3), lambda X, c: cp.kron(X, c(4, 5))),
    "kron on the right": ((2, 3), lambda X, c: cp.kron(c(4, 5), X)),
    "convolve": ((6,), lambda X, c: cp.convolve(c(3), X)),
    "cumsum down": ((3, 4), lambda X, c: cp.cumsum(X, 0)),
    "cumsum across": ((2, 3, 4), lambda X, c: cp.cumsum(X, 1)),
    "cumsum of all": ((3, 4), lambda X, c: cp.cumsum(X, None)),
    "trace": ((4, 4), lambda X, c: cp.trace(X)),
}


@each("name", LINEAR_ATOMS)
def test_the_matrix_of_a_linear_atom(name):
    shape, make = LINEAR_ATOMS[name]
    X = cp.Variable(shape, value=RNG.normal(size=shape))
    e = make(X, lambda *size: RNG.normal(size=size))
    rows = Model(cp.Problem(cp.Minimize(0), [e == 0])).form.equalities
    close(rows(X.value.ravel("F")), np.ravel(e.value, "F"), 1e-12)


@each("axis", [None, 0, 1])
def test_a_mean_is_not_written_into_every_row(axis):
    """The minimiser keeps each mean, and halves the deviations."""
    shape = (4, 2000) if axis == 1 else (2000, 4)
    X, data = cp.Variable(shape), RNG.normal(size=shape)
    count = data.size if axis is None else shape[axis]
    problem = cp.Problem(cp.Minimize(count * cp.sum(cp.var(X, axis)) + cp.sum_squares(X - data)))
    assert sum(rows.nonzeros for rows in Model(problem).form.blocks) < 10 * data.size
    least = count * data.var(axis).sum() / 2
    assert optimum(problem.objective.expr) == pytest.approx(least, rel=1e-4)


@each("size", [slow(100_000)])
@each("is_counted", [False, True])
@pytest.mark.filterwarnings("ignore::dccdf.ConvergenceWarning")
def test_floors_on_a_long_variable(size, is_counted):
    x, data = cp.Variable(size), RNG.normal(size=size)
    objective = cp.sum_squares(x - data) + is_counted * 0.01 * dccdf.L0()(x)
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, cp.square(x) >= 0.5 * x])
    dccdf.solve(problem, time_limit=3)
    assert x.value.shape == (size,)


@each("swap", [False, True])
def test_the_order_of_a_minimum_does_not_matter(swap):
    x = cp.Variable()
    pieces = (1 - x, x) if swap else (x, 1 - x)
    close(optimum(0.5 * x + cp.minimum(*pieces), cp.abs(x) <= 3), -4.5)


def test_restarts_go_on_after_a_sparse_fit_that_is_not_the_least():
    """Every vertex of the feasible set is tried."""
    rng, J = np.random.default_rng(28), dccdf.Exponential(1)
    A, x, z = rng.normal(size=(4, 12)), np.zeros(12), cp.Variable(12)
    x[:3] = 2 * rng.normal(size=3)
    least = min(J(np.linalg.solve(A[:, own], A @ x)) for own in combinations(range(12), 4))
    assert least < J(x) - 0.1
    close(optimum(J(z), A @ z == A @ x, restarts=20), least)


def test_a_long_step_of_an_integer_stays_whole():
    """The step multiplies n² by 10¹⁰, and no halving of it ends at a whole number in reach."""
    n, y = cp.Variable(integer=True), cp.Variable()
    constraints = [y <= cp.square(n), y >= 0, y <= 3, n >= 0, n <= 100_001]
    optimum(-n - y, *constraints, start={n: 1, y: 0})
    assert n.value == 100_001
    close(y.value, 3, 1e-3)


def test_a_constant_input_on_its_boundary_puts_no_point_on_an_edge():
    x = cp.Variable(2)
    objective = cp.sum_squares(x) - cp.sum(cp.power(cp.multiply([1, 0], x), 1.5))
    form = Model(cp.Problem(cp.Minimize(objective))).form
    assert not form.point(np.array([1.0, 1.0])).on_edge
    assert form.point(np.array([0.0, 1.0])).on_edge


def test_a_constant_input_on_its_boundary_leaves_the_other_domains_an_interior():
    x, y = cp.Variable(), cp.Variable(2)
    masked = cp.sum_squares(y - 1) - cp.sum(cp.power(cp.multiply([1, 0], y), 1.5))
    least = minimize_scalar(lambda t: (t - 1) ** 2 - t**1.5, bounds=(0, 9)).fun
    # (x + 1)² + √x rises on all its domain, and so is least at x = 0, where it has no tangent.
    close(optimum(cp.square(x + 1) + cp.sqrt(x) + masked, start={x: 1, y: np.ones(2)}), 1 + least)
