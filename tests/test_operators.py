"""`Operator`: in a model, beside the same model with a matrix, and with bad input."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from dccdf import Operator
from tests.cases import close, planted

each = pytest.mark.parametrize
L0, L1 = dccdf.L0(), dccdf.L1()
A, X, Y = planted(0, 20, 50, 4)
RNG = np.random.default_rng(0)
B, C = RNG.normal(size=(6, 20)), RNG.normal(size=(6, 50)) + 1j * RNG.normal(size=(6, 50))


def operator(matrix):
    return Operator(aslinearoperator(matrix))


SPELLINGS = {
    "nested": lambda op, z: [op(B) @ (op(A) @ z + 1) == 2],
    "under a matrix": lambda op, z: [B @ (op(A) @ z) == 2],
    "sliced and scaled": lambda op, z: [cp.multiply([1, 30, 0.03], (op(A) @ z)[::7]) == 1],
    "summed": lambda op, z: [op(A) @ z + 2 * (op(A) @ z[::-1]) - z[:20] == Y],
    "stacked with bounds": lambda op, z: [cp.hstack([op(A) @ z - Y, -z - 0.1]) <= 0],
    "one row": lambda op, z: [cp.sum(op(A) @ z) == 3],
    "complex": lambda op, z: [op(C) @ z == C @ X],
    "conjugate": lambda op, z: [cp.conj(op(C) @ z) + cp.imag(op(C) @ z) == 1j],
    "complex argument": lambda op, z: [op(B) @ (z[:20] + 1j * z[30:]) == 1 + 2j],
    "a ball of no radius": lambda op, z: [cp.abs(op(C) @ z - 1) <= np.arange(6) / 9],
    "on a constant": lambda op, z: [A @ z == op(A) @ cp.Constant(X)],
}


@each("name", SPELLINGS)
def test_it_agrees_with_its_matrix(name):
    z = cp.Variable(50)
    plain = cp.Problem(cp.Minimize(cp.norm1(z)), SPELLINGS[name](cp.Constant, z))
    optimum = plain.solve(cp.CLARABEL)
    result = dccdf.solve(cp.Problem(cp.Minimize(L1(z)), SPELLINGS[name](operator, z)))
    assert result.status == "converged"
    assert result.value == pytest.approx(optimum, rel=1e-5)
    assert max(np.max(c.violation()) for c in plain.constraints) <= 1e-5


def test_few_wavelets_and_a_real_signal_under_a_complex_operator():
    rng, W = np.random.default_rng(1), pylops.signalprocessing.DWT(128, wavelet="db2", level=3)
    signal = W.H @ (rng.normal(size=128) * (np.arange(128) % 16 == 0))
    F = pylops.Restriction(128, np.arange(0, 64, 3), dtype=complex)
    F = F @ pylops.signalprocessing.FFT(128) @ pylops.Diagonal(rng.choice([-1.0, 1.0], 128))
    x = cp.Variable(128)
    problem = cp.Problem(cp.Minimize(L0(Operator(W) @ x)), [Operator(F) @ x == F @ signal])
    assert dccdf.solve(problem).value == 8
    close(x.value, signal)


def test_duals_and_parameters():
    z, y = cp.Variable(50), cp.Parameter(20)
    fits = [A @ z == y, Operator(A) @ z == y]
    plain, ours = (cp.Problem(cp.Minimize(cp.norm1(z)), [fit]) for fit in fits)
    for y.value in np.random.default_rng(2).normal(size=(2, 20)):
        plain.solve(cp.CLARABEL)
        dccdf.solve(ours)
        close(fits[1].dual_value, fits[0].dual_value, 1e-5)


def test_recover_takes_simple_constraints():
    def constraints(z):
        return [cp.sum(z) == X.sum(), z >= X.min(), cp.norm1(z) <= 2 * abs(X).sum()]

    close(dccdf.recover(operator(A), Y, constraints=constraints).x, X)


def test_single_precision():
    single = A.astype(np.float32)
    op = LinearOperator(
        A.shape, lambda x: single @ x.astype("f4"), lambda y: y.astype("f4") @ single, dtype=float
    )
    z = cp.Variable(50)
    assert dccdf.solve(cp.Problem(cp.Minimize(L0(z)), [Operator(op) @ z == Y])).value == 4
    close(z.value, X, 1e-4)


def test_bounds_that_cross():
    result = dccdf.recover(operator(A), Y, constraints=lambda z: [z >= 1, z[3] <= 0])
    assert result.status == "infeasible"


def test_an_operator_that_works_in_place_changes_nothing():
    def doubled(x):
        x *= 2
        return x

    op, z, v = (
        Operator(LinearOperator((3, 3), doubled, doubled, dtype=float)),
        cp.Variable(3),
        X[:3] + 1,
    )
    assert np.array_equal(op @ v, 2 * (X[:3] + 1))
    assert np.array_equal(v, X[:3] + 1)
    dccdf.solve(cp.Problem(cp.Minimize(L1(z)), [op @ z == v]))
    close(z.value, v / 2)


@each("fit", [lambda r: r == 0, lambda r: cp.norm(r) <= 0.1, lambda r: r >= 0])
def test_infeasible(fit):
    z, positive = cp.Variable(50), operator(abs(A))
    problem = cp.Problem(cp.Minimize(L0(z)), [fit(positive @ z - 1), z <= 0])
    assert dccdf.solve(problem).status == "infeasible"


@each(
    ("op", "message"),
    [
        (LinearOperator((20, 49), lambda x: A @ x, lambda y: y @ A, dtype=float), "shape"),
        (LinearOperator((21, 50), lambda x: A @ x, lambda y: y @ A, dtype=float), "shape"),
        (LinearOperator(A.shape, lambda x: A @ x, lambda y: 2 * y @ A), "not the adjoint"),
        (LinearOperator(C.shape, lambda x: C @ x, lambda y: y @ C), "not the adjoint"),
        (LinearOperator(A.shape, lambda x: A @ x), "no adjoint"),
        (LinearOperator(A.shape, lambda x: np.nan * A @ x, lambda y: y @ A), "NaN"),
        (np.fft.fft, "needs a shape"),
    ],
)
def test_a_bad_operator(op, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Operator(op)


@each(
    ("e", "message"),
    [
        (cp.Variable((5, 10)), "cp.vec"),
        (cp.Variable(20), "adjoint"),
        (cp.abs(cp.Variable(50)), "affine"),
    ],
)
def test_a_bad_argument(e, message):
    with pytest.raises(ValueError, match=message):
        operator(A) @ e


@each(
    ("loss", "constraint", "options", "message"),
    [
        (cp.log_sum_exp, None, {}, "the loss log_sum_exp"),
        (lambda r: -cp.norm(r), None, {}, "the concave term"),
        (lambda r: L1(cp.pos(r)), None, {}, r"the penalty L1\(\)\(maximum"),
        (None, lambda r: cp.exp(r) <= 2, {}, "the constraint on exp"),
        (None, lambda r: dccdf.MCP(1)(r) <= 2, {}, "the budget on MCP"),
        (None, lambda r: cp.SOC(r[0], r[1:]), {}, "the cone of SOC"),
        (None, lambda r: r == cp.Variable(20, integer=True), {}, "integer"),
        (cp.sum_squares, None, {"solver": "SCS"}, "named solver"),
    ],
)
def test_what_only_cvxpy_could_take(loss, constraint, options, message):
    z = cp.Variable(50, value=X)
    r = operator(A) @ z - Y
    problem = cp.Problem(
        cp.Minimize(L1(z) + (loss(r) if loss else 0)), [constraint(r)] if constraint else []
    )
    with pytest.raises(ValueError, match=f"Operator\\(20 × 50\\).*{message}.*a matrix in place"):
        dccdf.solve(problem, **options)
    assert np.array_equal(z.value, X)


def test_a_nan_later_on_is_named():
    values = iter([1.0] * 70)
    op = LinearOperator(A.shape, lambda x: next(values, np.nan) * A @ x, A.T.dot, dtype=float)
    with pytest.raises(ValueError, match=r"operator.*NaN"):
        dccdf.recover(op, Y + 1)


def test_cvxpys_own_solve_says_what_to_call():
    z = cp.Variable(50)
    with pytest.raises(ValueError, match=r"dccdf\.solve"):
        cp.Problem(cp.Minimize(cp.norm1(z)), [operator(A) @ z == Y]).solve()


def in_place(matrix):
    def overwrite(M):
        def multiply(x):
            x[:] = M @ x
            return x

        return multiply

    return LinearOperator(
        matrix.shape, overwrite(matrix), overwrite(matrix.conj().T), dtype=matrix.dtype
    )


def reusing(matrix):
    outputs = [np.zeros(count, matrix.dtype) for count in matrix.shape]
    return LinearOperator(
        matrix.shape,
        lambda x: np.matmul(matrix, x, out=outputs[0]),
        lambda y: np.matmul(matrix.conj().T, y, out=outputs[1]),
        dtype=matrix.dtype,
    )


@each("wrap", [in_place, reusing])
@each("phase", [0, 1j])
@each("options", [{}, {"n_nonzero": 2}, {"lam": 1e-3}])
def test_an_operator_may_overwrite_its_argument_or_its_result(wrap, phase, options):
    rng = np.random.default_rng(3)
    Q = np.linalg.qr(rng.normal(size=(12, 12)) + phase * rng.normal(size=(12, 12)))[0]
    x = np.eye(12)[3] - (2 + phase) * np.eye(12)[7]
    y = Q @ x
    close(dccdf.recover(wrap(Q), y, **options).x, x)
    close(y, Q @ x, 0)


@each(
    "op",
    [pylops.Conj(4), LinearOperator((4, 4), np.conj, np.conj, dtype=float)],
    ids=["complex dtype", "real dtype"],
)
def test_a_conjugation_is_applied_as_given(op):
    y, z = np.array([1 + 2j, 0, 0, 3j]), cp.Variable(4, complex=True)
    dccdf.solve(cp.Problem(cp.Minimize(L0(z)), [Operator(op) @ z == y]))
    close(z.value, y.conj())
    close(dccdf.recover(op, y).x, y.conj())
    close(dccdf.path(op, y, lams=[0.01]).coefs[0], y.conj())


def test_complex_measurements_of_a_real_signal():
    F, x = np.fft.fft(np.eye(24))[:8], np.eye(24)[2] - 2 * np.eye(24)[7]
    op = pylops.MatrixMult(F, dtype=complex).toreal(forw=False, adj=True)
    found = dccdf.recover(op, F @ x).x
    assert np.isrealobj(found)
    close(found, x)
    with pytest.raises(ValueError, match="use a real variable"):
        Operator(op) @ cp.Variable(24, complex=True)


def test_real_samples_of_a_complex_spectrum():
    wave, kept = np.cos(2 * np.pi * 3 * np.arange(16) / 16), [0, 1, 2, 5, 7, 10, 11, 14]
    F = pylops.signalprocessing.FFT(16, real=True)
    op = pylops.Restriction(16, kept) * F.H
    close(F.rmatvec(dccdf.recover(op, wave[kept]).x), wave)


def test_an_operator_that_fails_on_a_complex_vector_says_so():
    F = np.fft.rfft(np.eye(8), axis=0)
    op = LinearOperator(F.shape, np.fft.rfft, lambda y: (y.conj() @ F).real, dtype=complex)
    assert (Operator(op) @ cp.Variable(8)).is_complex()
    with pytest.raises(TypeError, match="takes no complex vector"):
        Operator(op) @ cp.Variable(8, complex=True)


def test_a_real_operator_takes_a_complex_vector_by_parts():
    op = LinearOperator(A.shape, lambda x: A @ x.real, lambda y: y.real @ A, dtype=float)
    close(dccdf.recover(op, (1 + 2j) * Y).x, (1 + 2j) * X)


def test_a_bound_on_the_largest_modulus():
    z, y = cp.Variable(50), C @ X
    plain, ours = (
        cp.Problem(cp.Minimize(cp.norm1(z)), [cp.norm_inf(M @ z - y) <= 0.1])
        for M in (C, operator(C))
    )
    close(dccdf.solve(ours).value, plain.solve(cp.CLARABEL))


def test_an_operator_and_its_model_can_be_pickled():
    z, op = cp.Variable(50), operator(A)
    problem = cp.Problem(cp.Minimize(L0(z)), [op @ z == Y])
    stored = pickle.dumps((op, problem))
    assert b"dccdf." not in stored
    op, problem = pickle.loads(stored)
    close(op @ X, Y)
    assert dccdf.solve(problem).value == 4


def test_an_exact_fit_beside_a_variable_outside_the_equalities():
    z, other = cp.Variable(50), cp.Variable()
    constraints = [operator(A) @ z == Y, other >= 1, other <= 2]
    result = dccdf.solve(cp.Problem(cp.Minimize(L0(z)), constraints))
    assert result.status == "converged"
    assert result.likely_exact
    close(z.value, X)
    assert 1 <= other.value <= 2
