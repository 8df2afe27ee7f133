"""One contract for every convex function: against CVXPY, and against finite differences.

A new function needs only a line in `CASES`.
"""

import inspect

import cvxpy as cp
import numpy as np
import pytest

from dccdf import functions
from dccdf.functions import (
    Absolute,
    Ball,
    Box,
    ConvexFunction,
    Ellipsoids,
    Exponential,
    Hinge,
    Huber,
    L1Balls,
    Logistic,
    Nonpositive,
    NuclearNorm,
    Part,
    Poisson,
    Radial,
    Scaled,
    Separable,
    SumOfSquares,
    Zero,
)
from dccdf.linalg.indexing import as_matrix, as_vector
from dccdf.penalties.surrogates import Surrogate
from tests.cases import close

N = 12
#: Weights, one of which is zero, and other parameters for each entry.
W, C = np.linspace(0, 2, N), np.cos(np.arange(N))
HALVES, LEVELS = np.arange(N) // 6, np.array([1.5, 400.0])
CURVED = Surrogate(W / 4, curvature=W[::-1], knee=abs(C), hinges=((W, 1 + abs(C)),))


def curved(t):
    return cp.sum(W[::-1] / 2 @ cp.square(cp.pos(t - abs(C)))) + W @ (
        t / 4 + cp.pos(t - 1 - abs(C))
    )


def triples(z):
    return cp.norm(cp.reshape(z, (4, 3), order="C"), axis=1)


def matrix(z):
    return cp.reshape(z, (4, 3), order="F")


def complex_matrix(z):
    return cp.reshape(z[::2] + 1j * z[1::2], (2, 3), order="F")


#: How to make each function, and the same in CVXPY: an expression, constraints, or both.
CASES = {
    "squares": (lambda: SumOfSquares(W), lambda z: [W @ cp.square(z) / 2]),
    "huber": (lambda: Huber(W, 0.7), lambda z: [W @ cp.huber(z, 0.7) / 2]),
    "hinge": (lambda: Hinge(W, C), lambda z: [W @ cp.pos(z - C)]),
    "l1": (lambda: Absolute(W), lambda z: [W @ cp.abs(z)]),
    "group norms": (lambda: Radial(Surrogate(W[::3]), 3), lambda z: [W[::3] @ triples(z)]),
    "curved surrogate": (lambda: Radial(CURVED), lambda z: [curved(cp.abs(z))]),
    "power of lengths": (
        lambda: Radial(Surrogate(0 * W[::3], gain=W[1::3], power=1.5), 3),
        lambda z: [W[1::3] @ triples(z) ** 1.5],
    ),
    "logistic": (lambda: Logistic(3 * W), lambda z: [3 * W @ cp.logistic(z)]),
    "exponential": (lambda: Exponential(W), lambda z: [W[1:] @ cp.exp(z[1:])]),
    "poisson": (
        lambda: Poisson(abs(C), W),
        lambda z: [abs(C) @ z - W[1:] @ cp.log(z[1:]), z >= 0],
    ),
    "equalities": (Zero, lambda z: [z == 0]),
    "inequalities": (Nonpositive, lambda z: [z <= 0]),
    "box": (lambda: Box(C - W, C + 1), lambda z: [z >= C - W, z <= C + 1]),
    "ball": (lambda: Ball(2.5, N), lambda z: [cp.norm(z) <= 2.5]),
    "ellipsoids": (
        lambda: Ellipsoids(W, HALVES, LEVELS),
        lambda z: [W[k == HALVES] @ cp.square(z[k == HALVES]) <= LEVELS[k] for k in (0, 1)],
    ),
    "l1 balls": (
        lambda: L1Balls(W, HALVES, LEVELS),
        lambda z: [W[k == HALVES] @ cp.abs(z[k == HALVES]) <= LEVELS[k] for k in (0, 1)],
    ),
    "bounds on groups": (
        lambda: L1Balls(np.ones(4), np.arange(4), W[1::3], 3),
        lambda z: [triples(z) <= W[1::3]],
    ),
    "nuclear norm": (lambda: NuclearNorm(1.5, (4, 3), N), lambda z: [1.5 * cp.normNuc(matrix(z))]),
    "complex nuclear norm": (
        lambda: NuclearNorm(1.5, (2, 3), N),
        lambda z: [1.5 * cp.normNuc(complex_matrix(z))],
    ),
    "scaled": (
        lambda: Scaled(Hinge(W, C), 2 * C),
        lambda z: [W @ cp.pos(cp.multiply(2 * C, z) - C)],
    ),
    "parts that share entries": (
        lambda: Separable(
            (
                Part(slice(0, N), Absolute(abs(C))),
                Part(slice(0, N), Radial(CURVED)),
                Part(np.arange(1, N, 2), Box(0.2, 1.1)),
            )
        ),
        lambda z: [abs(C) @ cp.abs(z) + curved(cp.abs(z)), z[1::2] >= 0.2, z[1::2] <= 1.1],
    ),
    "parts with groups": (
        lambda: Separable(
            (Part(np.array([7, 2, 4, 9]), Radial(Surrogate(W[4:6]), 2)), Part(slice(0, 2), Zero()))
        ),
        lambda z: [W[4] * cp.norm(z[[7, 2]]) + W[5] * cp.norm(z[[4, 9]]), z[:2] == 0],
    ),
}


def each_case_with(method):
    names = [name for name, (make, _) in CASES.items() if not method or make().has(method)]
    return pytest.mark.parametrize("name", names)


def points(name):
    """Yield a new function, a point and steps: near and far, one step and one for each group."""
    rng = np.random.default_rng(list(map(ord, name)))
    for size in (0.5, 2.0):
        g = CASES[name][0]()
        is_shared = size < 1 or isinstance(g, Separable)
        steps = np.repeat(rng.uniform(0.2, 2, N // g.group), g.group)
        yield g, size * rng.normal(size=N), np.full(N, 0.8) if is_shared else steps


def stated(name):
    """Return a variable, the function of it in CVXPY, and the constraints of its domain."""
    z = cp.Variable(N)
    parts = CASES[name][1](z)
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    expression = sum((p for p in parts if not isinstance(p, cp.Constraint)), cp.Constant(0))
    return z, expression, constraints


def prox_by_cvxpy(name, v, step):
    z, expression, constraints = stated(name)
    objective = expression + cp.sum(cp.square(z - v) / (2 * step))
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return z.value


def derivative(function, v):
    """Return the Jacobian by central differences, with a column for each entry of v."""
    return np.transpose([(function(v + h) - function(v - h)) / 2e-6 for h in 1e-6 * np.eye(N)])


def test_every_function_has_a_case():
    exported = (kind for _, kind in inspect.getmembers(functions, inspect.isclass))
    kinds = {kind for kind in exported if issubclass(kind, ConvexFunction)} - {ConvexFunction}
    assert kinds == {type(make()) for make, _ in CASES.values()}


@each_case_with("")
def test_the_prox_is_cvxpys_and_leaves_its_argument(name):
    for g, v, step in points(name):
        before = v.copy()
        close(g.prox(v, step), prox_by_cvxpy(name, v, step), 5e-4)
        assert np.array_equal(v, before)
    close(g.prox(v, 0.8), g.prox(v, np.full(N, 0.8)), 1e-12)


@each_case_with("")
def test_the_value_is_cvxpys_and_infinite_outside_the_domain(name):
    z, expression, constraints = stated(name)
    for g, v, step in points(name):
        inside = 0.5 * g.prox(v, step) + 0.5 * g.prox(0 * v, step)
        for z.value in (v, inside, 20 * v):
            if all(np.all(constraint.violation() == 0) for constraint in constraints):
                assert g.value(z.value) == pytest.approx(expression.value)
            else:
                assert g.value(z.value) == np.inf


@each_case_with("")
def test_the_conjugates_prox_obeys_moreaus_identity(name):
    for g, v, step in points(name):
        close(step * g.conjugate_prox(v / step, 1 / step) + g.prox(v, step), v, 1e-10)


@each_case_with("prox_jacobian")
def test_the_jacobian_is_the_proxs_derivative(name):
    for g, v, step in points(name):
        columns = [g.prox_jacobian(v, step).times(e) for e in np.eye(N)]
        close(np.transpose(columns), derivative(lambda v, g=g, s=step: g.prox(v, s), v), 1e-6)


@each_case_with("gradient")
def test_the_gradient_is_the_values_derivative(name):
    for g, v, _ in points(name):
        v = v if g.value(v) < np.inf else abs(v)
        close(g.gradient(v), derivative(g.value, v), 1e-6)


@each_case_with("hessian")
def test_the_hessian_is_the_gradients_derivative(name):
    for g, v, _ in points(name):
        close(np.diag(g.hessian(v)), derivative(g.gradient, v), 1e-6)


@each_case_with("quadratic_form")
def test_the_quadratic_form_has_the_value(name):
    for g, v, _ in points(name):
        (curvature, absolute, linear, corner), h = g.quadratic_form(), cp.Variable(N)
        cost, constraints = cp.sum(cp.multiply(linear, h)), []
        if curvature is None:
            constraints.append(h == v - corner)
        else:
            cost += curvature @ cp.square(v - corner - h) / 2
        if absolute is None:
            constraints.append(h == 0)
        else:
            cost += absolute @ cp.abs(h)
        least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        assert g.value(v) == pytest.approx(least, abs=1e-6)


@each_case_with("isotropic_form")
def test_the_isotropic_form_sees_only_a_length_and_takes_any_steps(name):
    rng = np.random.default_rng(0)
    for g, v, _ in points(name):
        factors, h = g.isotropic_form()
        rotation = np.linalg.qr(rng.normal(size=(N + 3, N)))[0]
        assert h.value(rotation @ (factors * v)) == pytest.approx(g.value(v))
        steps = rng.uniform(0.1, 3, N)
        close(g.prox(v, steps), prox_by_cvxpy(name, v, steps), 5e-4)


@pytest.mark.parametrize("kind", [Logistic, Exponential, lambda w: Poisson(w, w)])
def test_a_likelihoods_prox_solves_its_equation_at_any_scale(kind):
    sizes = 10.0 ** np.arange(-8, 9)
    v, step = (grid.ravel() for grid in np.meshgrid(np.append(sizes, -sizes), sizes))
    g = kind(np.ones(v.size))
    z = g.prox(v, step)
    # z + step·g′(z) rises with z, so v lies between its values just beside the root.
    below, above = (z + sign * 1e-9 * (abs(z) + (g.value(-(v**2)) < np.inf)) for sign in (-1, 1))
    rounding = 1e-14 * (abs(v) + step)
    assert (below + step * g.gradient(below) <= v + rounding).all()
    assert (above + step * g.gradient(above) >= v - rounding).all()


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_partial_thresholding_follows_a_rank_that_grows(imaginary):
    rng, shape = np.random.default_rng(0), (120, 90)
    U, V = (
        np.linalg.qr(rng.normal(size=(n, 90)) + imaginary * rng.normal(size=(n, 90)))[0]
        for n in shape
    )
    norm = NuclearNorm(1.0, shape, as_vector(U).size)
    for rank in (2, 16):
        values = np.where(np.arange(90) < rank, 10.0, 0.5)
        for _ in range(6):
            found = norm.prox(as_vector(U * values @ V.T), 1.0)
        close(as_matrix(found, shape), U * np.maximum(values - 1, 0) @ V.T, 1e-9)
    assert not norm.decomposition.was_full
