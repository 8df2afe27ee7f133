"""A model is read into the same form however it is spelt, and gets all that arrays get."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dccdf
from dccdf.problem.model import Model
from dccdf.problem.reading.linear import LinearReader
from tests.cases import close, planted

L0 = dccdf.L0()
FITS = {
    "plain": lambda A, z, y: [A @ z == y],
    "transposed": lambda A, z, y: [y - z @ A.T == 0],
    "scaled": lambda A, z, y: [1e4 * (A @ z) / 3 == 1e4 * y / 3],
    "sparse": lambda A, z, y: [sp.csr_array(A) @ z == y],
    "by rows": lambda A, z, y: [cp.sum(cp.multiply(a, z)) == b for a, b in zip(A, y, strict=True)],
    "in halves": lambda A, z, y: [A[:, :9] @ z[:9] == y - A[:, 9:] @ z[9:]],
    "bounded": lambda A, z, y: [A @ z == y, cp.abs(z) <= 10],
    "in a ball": lambda A, z, y: [A @ z == y, cp.norm(z) <= 100],
}


@pytest.mark.parametrize("spelling", FITS)
def test_a_model_finds_the_signals_that_recover_finds(spelling):
    for seed in range(4):
        (A, x, y), z = planted(seed, 20, 50, 8), cp.Variable(50)
        expected = dccdf.recover(A, y)
        result = dccdf.solve(cp.Problem(cp.Minimize(L0(z)), FITS[spelling](A, z, y)))
        assert result.likely_exact == expected.likely_exact == np.allclose(z.value, x)
        assert spelling != "plain" or np.array_equal(z.value, expected.x)


@pytest.mark.parametrize("engine", ["active_set", "admm", "cvxpy"])
@pytest.mark.parametrize(
    "ball", [lambda r: cp.norm(r) <= 0.1, lambda r: 4 * cp.sum_squares(r) <= 0.04]
)
def test_a_noise_ball_and_signs_in_every_engine(ball, engine):
    (A, x, _), z = planted(0), cp.Variable(80)
    constraints = [ball(A @ z - A @ abs(x)), z >= 0]
    optimum = cp.Problem(cp.Minimize(cp.norm1(z)), constraints).solve(cp.CLARABEL)
    result = dccdf.solve(cp.Problem(cp.Minimize(dccdf.L1()(z)), constraints), engine=engine)
    assert result.solver == engine.replace("cvxpy", "CLARABEL")
    close(result.value, optimum)


def test_exact_fits_of_rows_of_changes_and_beside_free_entries():
    rng, (A, x, y) = np.random.default_rng(0), planted(1)
    Z, X = cp.Variable((80, 3)), np.outer(x != 0, np.ones(3)) * rng.normal(size=(80, 3))
    assert dccdf.solve(
        cp.Problem(cp.Minimize(L0(cp.norm(Z, axis=1))), [A @ Z == A @ X])
    ).likely_exact
    close(Z.value, X, 1e-10)
    z, old = cp.Variable(80), rng.normal(size=80)
    result = dccdf.solve(cp.Problem(cp.Minimize(L0(z - old)), [A @ z == A @ old + y]))
    assert result.likely_exact
    assert np.array_equal(z.value == old, x == 0)
    level = cp.Variable()
    assert dccdf.solve(cp.Problem(cp.Minimize(L0(z)), [A @ z + level == y + 7])).likely_exact
    close(level.value, 7, 1e-10)


def test_signs_help_the_start():
    """With them the guess finds signals that it misses as they are."""
    found = {}
    for name, signs in (("free", lambda z: []), ("signed", lambda z: [z >= 0])):
        problems = [planted(seed, 24, 80, 13)[:2] for seed in range(12)]
        results = [dccdf.recover(A, A @ abs(x), constraints=signs) for A, x in problems]
        found[name] = sum(result.likely_exact for result in results)
    assert found["signed"] >= max(found["free"] + 3, 8)


def test_solving_again_reads_only_what_a_parameter_changes(monkeypatch):
    (A, x, _), z, y = planted(0), cp.Variable(80), cp.Parameter(30)
    problem, read = cp.Problem(cp.Minimize(L0(z)), [A @ z == y]), []
    honest = LinearReader._matrix
    monkeypatch.setattr(LinearReader, "_matrix", lambda *args: read.append(1) or honest(*args))
    for signal in (x, np.roll(x, 1), -x):
        y.value = A @ signal
        dccdf.solve(problem)
        close(z.value, signal)
    assert len(read) == 1


B, T = np.random.default_rng(0).normal(size=(2, 3, 3)), np.arange(18.0).reshape(2, 3, 3)


@pytest.mark.parametrize(
    "affine",
    [
        lambda X: B[0] @ X @ B[1] - X.T / B[0],
        lambda X: cp.kron(B[0, :2], X) + cp.kron(X, B[1, :2]).T.T[:6] * 2,
        lambda X: cp.cumsum(X, axis=1)[::-1, [0, 2]],
        lambda X: cp.trace(X) + cp.diag(X, 1) + cp.upper_tri(X)[:2].flatten("F"),
        lambda X: cp.bmat([[X, np.ones((3, 1))], [cp.sum(X, axis=0, keepdims=True), X[:1, :1]]]),
        lambda X: cp.convolve(B[0, 0], X[0]),
        lambda X: cp.sum(T @ X, axis=(0, 2)) + cp.diag(X[0])[1],
        lambda X: cp.imag(cp.conj((1 + 2j) * X) @ B[0]) + cp.real(1j * X.H),
    ],
)
@pytest.mark.parametrize("attribute", ["nonpos", "symmetric", "hermitian", "diag"])
def test_affine_atoms_are_read_as_cvxpy_evaluates_them(affine, attribute):
    X = cp.Variable((3, 3), **{attribute: True})
    model = Model(cp.Problem(cp.Minimize(0), [(e := affine(X)) == 0]))
    x = -np.random.default_rng(1).uniform(size=model.form.size)
    X.save_value(model.values(x)[0])
    read = model.form.equalities(x)
    close(read.view(complex) if e.is_complex() else read, np.ravel(e.value, "F"), 1e-12)


def test_a_long_cumulative_sum_is_not_made_dense():
    flow, demand = cp.Variable(3000), np.random.default_rng(0).uniform(size=3000)
    problem = cp.Problem(cp.Minimize(cp.sum(flow)), [cp.cumsum(flow - demand) >= 0, flow >= 0])
    assert Model(problem).form.equalities.nonzeros < 10_000
    close(dccdf.solve(problem).value, demand.sum(), 1e-4)


@pytest.mark.parametrize("offset", [1e3, 1e7])
def test_offsets_cost_no_digits(offset):
    x, y = cp.Variable(12), np.repeat([0.0, 1], 6) + np.random.default_rng(0).normal(size=12) / 50
    result = dccdf.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(x - (y + offset)) + L0(cp.diff(x)) / 9))
    )
    means = np.repeat(y.reshape(2, 6).mean(axis=1), 6)
    close(x.value - offset, means, 1e-7)
    close(result.value, np.sum((means - y) ** 2) + 1 / 9, 1e-7)


def test_a_loose_bound_does_not_shrink_the_units():
    x, c = cp.Variable(6), np.array([0.96, 0.09, 1.17, 0.25, 1.58, 0.11])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.power(x + c, 0.75) >= 0.05, x <= 3, x >= -3])
    assert Model(problem).form.scaling.unit.min() > 1e-3
    close(dccdf.solve(problem).value, np.sum(0.05 ** (4 / 3) - c), 1e-6)
