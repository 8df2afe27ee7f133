"""What the rules accept, and what they say when they refuse."""

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.problem.model import Model
from tests.cases import A_R, DENOISED, Y_R, V, close, denoising, mcp, recovery

J = dccdf.Exponential()
x, u, X = cp.Variable(3), cp.Variable(), cp.Variable((2, 3))
w = cp.Variable(3, complex=True)


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


@pytest.mark.parametrize(
    "problem",
    [
        minimise(2 * (J(x) + J(cp.diff(x))) / 3 + cp.norm(x)),
        minimise(cp.Parameter() * J(x) - (-J(X, [1, 2, 3]))),
        minimise(J(cp.pos(1 - x)) + J(cp.norm(X, axis=0)) + J(w) + J.spectral(X)),
        minimise(cp.sum(cp.abs(x) - cp.square(x)) + np.array([1, -1, 2]) @ cp.exp(x)),
        minimise(0, cp.hstack([J(x), J(X)]) <= [1, 2], J(x) + x <= u),
        minimise(0, cp.abs(w) == 1, cp.square(x) == cp.sqrt(u), cp.norm(x) >= 1),
        cp.Problem(cp.Maximize(cp.norm(x) - J(x))),
    ],
)
def test_accepted(problem):
    assert dccdf.is_dc(problem)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (minimise(-J(x)), "negative coefficient"),
        (minimise(cp.Parameter(value=-2.0) * J(x)), "negative coefficient -2"),
        (cp.Problem(cp.Maximize(J(x))), "negative coefficient"),
        (minimise(0, J(x) >= 1), "negative coefficient"),
        (minimise(0, J(x) == 1), "negative coefficient"),
        (minimise(cp.square(J(x))), "applies a function to a penalty"),
        (minimise(J(x) * J(x)), "both vary"),
        (minimise(u * J(x)), "both vary"),
        (minimise(x[0] * x[1]), r"square\(a \+ b\)"),
        (minimise(J(cp.sqrt(x))), "neither affine nor convex and nonnegative"),
        (minimise(J(cp.square(x) - 1)), "neither affine nor convex and nonnegative"),
        (minimise(J(J(x))), "neither affine nor convex and nonnegative"),
        (minimise(J.spectral(cp.abs(X))), "not affine"),
        (minimise(cp.sqrt(cp.square(u) + 1)), "not a sum of convex, concave and penalty"),
        (minimise(cp.quad_form(x, np.diag([1, -1, 1]))), "two semidefinite"),
        (minimise(0, cp.SOC(cp.square(u), x)), "cone"),
        (minimise(J(x) - cp.transforms.indicator([x >= 1])), "no tangent"),
    ],
)
def test_refused(problem, message):
    assert not dccdf.is_dc(problem)
    with pytest.raises(dccdf.DCError, match=message) as raised:
        dccdf.solve(problem)
    assert isinstance(raised.value, cp.DCPError)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (recovery(y=np.array([1, np.nan, 0]))[1], "constraint 0 holds NaN"),
        (recovery(A=np.where(A_R == 2, np.inf, A_R))[1], "infinite"),
        (denoising(np.array([1, np.inf]))[1], "objective holds an infinite"),
        (minimise(J(x), x >= np.inf), "infinite"),
        (minimise(J(x - cp.Parameter(3, name="target"))), "target has no value"),
        (minimise(J(x, cp.Parameter(3, value=[1, -1, 1]))), "Weights must be nonnegative"),
    ],
)
def test_bad_data_is_named_and_the_model_is_left_alone(problem, message):
    variable = problem.variables()[0]
    variable.value = np.ones(variable.shape)
    with pytest.raises(ValueError, match=message):
        dccdf.solve(problem)
    assert (variable.value == 1).all()
    assert problem.status is None


@pytest.mark.parametrize(
    "atom",
    [
        *(cp.norm1, cp.norm_inf, cp.normNuc, cp.sum_squares, cp.huber, cp.log_sum_exp, cp.tv),
        lambda X: cp.norm(X, axis=0),
        lambda X: cp.norm(X @ np.ones((3, 3)) - X, axis=1),
        lambda X: cp.maximum(X, X[0, 0], 0.1),
        lambda X: cp.sum_largest(cp.abs(X), 2),
        lambda X: cp.abs(X[0] + 1j * X[1]),
        lambda X: cp.norm(X[0] * (1 + 2j) - 1j * X[1]),
        lambda X: cp.square(X[0, 0]),
        lambda X: cp.cummax(X, axis=1),
        lambda X: cp.sigma_max(X + 1j * X[::-1]),
    ],
)
def test_a_tangent_touches_and_lies_below(atom):
    rng, X = np.random.default_rng(0), cp.Variable((2, 3))
    anchor, expression = rng.normal(size=X.shape), atom(X)
    weights = rng.uniform(size=expression.shape)
    model = Model(minimise(-cp.sum(cp.multiply(weights, expression))))
    ((C, inner),) = model.form.objective.concave
    v = inner.inputs(model.pack({id(X): anchor}))
    for distance in (0, 1e-6, 1, 1, 1):
        X.value = anchor + distance * rng.normal(size=X.shape)
        move = inner.inputs(model.pack({id(X): X.value})) - v
        gap = np.sum(weights * expression.value) + C @ (inner.value(v) + inner.jacobian(v) @ move)
        assert gap.min() >= -1e-10
        assert distance == 1 or gap.max() <= 1e-10


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("unit", [1, 1e-5])
@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        (lambda unit: {"nonneg": True}, [0, 1.5, 5, 0]),
        (lambda unit: {"bounds": [-np.inf, 4 * unit]}, [0, 1.5, 4, -1.5]),
        (lambda unit: {"bounds": [unit * np.array([0.2, 0, 0, -1]), None]}, [0.2, 1.5, 5, -1]),
    ],
)
def test_attributes_of_variables(attributes, expected, unit, solver):
    z, J = cp.Variable(4, **attributes(unit)), dccdf.MCP(unit, 3)
    dccdf.solve(minimise(cp.sum_squares(z - unit * V) / 2 + J.classic_weight * J(z)), solver=solver)
    close(z.value / unit, expected)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_matrices_keep_their_order(solver):
    Z, weights = cp.Variable((2, 2)), np.array([[0, 1], [1, 0.5]])
    loss = cp.sum_squares(Z - V.reshape(2, 2)) / 2
    dccdf.solve(minimise(loss + mcp(Z, weights)), solver=solver)
    close(Z.value, [[0.5, 1.5], [5, -1.8]])
    dccdf.solve(minimise(loss + mcp(Z.T, weights.T) / 2 + mcp(Z, weights) / 2), solver=solver)
    close(Z.value, [[0.5, 1.5], [5, -1.8]])


def test_a_semidefinite_variable():
    Z = cp.Variable((3, 3), PSD=True)
    dccdf.solve(minimise(cp.sum_squares(Z - np.diag([5, 2, -4])) / 2 + mcp(Z)))
    close(Z.value, np.diag([5, 1.5, 0]))


def test_an_orthogonal_transform():
    Q, z = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0], cp.Variable(4)
    dccdf.solve(minimise(cp.sum_squares(z - Q.T @ V) / 2 + mcp(Q @ z)))
    close(Q @ z.value, DENOISED)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_l0_counts_the_jumps_of_a_signal(solver):
    steps, z = np.repeat([1.0, 4, -2], 8), cp.Variable(24)
    noisy = steps + 0.1 * np.random.default_rng(0).normal(size=24)
    result = dccdf.solve(
        minimise(cp.sum_squares(z - noisy) + dccdf.L0()(cp.diff(z))), solver=solver
    )
    means = np.repeat(noisy.reshape(3, 8).mean(axis=1), 8)
    close(z.value, means)
    close(result.value, 2 + np.sum((means - noisy) ** 2))


def test_a_parameter_inside_an_atom_and_a_constant_penalty():
    z, threshold = cp.Variable(), cp.Parameter(nonneg=True, value=0.25)
    result = dccdf.solve(minimise(cp.huber(z - 1, threshold) + dccdf.L1()(z) + J(threshold)))
    close([z.value, result.value], [0, 0.5 - 0.25**2 + J(0.25)])


def test_a_convex_problem_takes_one_solve():
    z = cp.Variable(4)
    result = dccdf.solve(minimise(cp.norm1(z), A_R @ z == Y_R))
    close(z.value, [8, 0, 1, 1])
    assert result.n_iter == 1
