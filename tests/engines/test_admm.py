"""The first-order engine: its parts, its agreement with CVXPY, and large models."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from dccdf.algorithms import progress
from examples.recover_mri import phantom, radial_lines, recover, sampled_fourier
from tests.cases import close, slow
from tests.judges import agreement

each = pytest.mark.parametrize
L0, L1 = dccdf.L0(), dccdf.L1()


@each(
    ("seed", "convex"),
    [
        *((seed, True) for seed in range(40, 43)),
        *(slow(seed, True) for seed in range(43, 52)),
        (2, False),
        slow(3, False),
    ],
)
def test_small_models_agree_with_cvxpy(seed, convex):
    assert not agreement.verdict(seed, convex=convex)[0]


@pytest.mark.slow
def test_a_larger_matrix_is_completed_where_the_nuclear_norm_fails():
    rng = np.random.default_rng(0)
    M, X = rng.normal(size=(90, 3)) @ rng.normal(size=(3, 70)), cp.Variable((90, 70))
    seen = rng.random(M.shape) < 0.18
    for term, is_exact in ((cp.normNuc(X), False), (L0.spectral(X), True)):
        result = dccdf.solve(cp.Problem(cp.Minimize(term), [cp.multiply(seen, X - M) == 0]))
        assert (result.status, result.solver) == ("converged", "admm")
        assert (np.linalg.norm(X.value - M) < 1e-5 * np.linalg.norm(M)) == is_exact
    assert result.value == 3


@pytest.mark.slow
@each("options", [{}, {"solver": "CLARABEL"}], ids=str)
def test_two_counts(options):
    rng = np.random.default_rng(0)
    M = rng.normal(size=(12, 1)) @ rng.normal(size=(1, 12))
    S = (rng.random(M.shape) < 0.05) * 5 * rng.normal(size=M.shape)
    X, Y = cp.Variable(M.shape), cp.Variable(M.shape)
    problem = cp.Problem(cp.Minimize(12 * L0.spectral(X) + L0(Y)), [X + Y == M + S])
    assert dccdf.solve(problem, **options).value == 12 + np.count_nonzero(S)


@each(("J", "weight"), [(dccdf.Exponential(1), 100), (dccdf.LogSum(1), 30), (L0, 150)])
def test_weights_that_do_not_suit_the_convex_relaxation(J, weight):
    rng = np.random.default_rng(0)
    M, X = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 50)), cp.Variable((50, 50))
    data = M + rng.uniform(-20, 20, M.shape) * (rng.random(M.shape) < 0.02)
    result = dccdf.solve(cp.Problem(cp.Minimize(weight * J.spectral(X) + J(data - X))))
    assert result.value <= (weight * J.spectral(M) + J(data - M)) * (1 + 1e-4)


def test_total_variation_of_an_image_agrees_with_cvxpy():
    X, noisy = (
        cp.Variable((46, 46)),
        phantom(46) + 0.1 * np.random.default_rng(0).normal(size=(46, 46)),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) + 0.2 * cp.tv(X)), [X >= 0])
    optimum, expected = problem.solve(cp.CLARABEL), X.value
    result = dccdf.solve(problem)
    assert (result.status, result.solver) == ("converged", "admm")
    assert result.value == pytest.approx(optimum, rel=1e-4)
    close(X.value, expected, 1e-2)


IMAGE, FOURIER = phantom(64), sampled_fourier(radial_lines(64, 12))
DATA = FOURIER @ IMAGE.ravel()


@pytest.mark.slow
def test_the_phantoms_edges_are_counted_in_little_memory():
    tracemalloc.start()
    estimate, result = recover(FOURIER, DATA, IMAGE.shape, L0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(estimate, IMAGE, 1e-9)
    assert result.value == sum(np.count_nonzero(np.diff(IMAGE, axis=axis)) for axis in (0, 1))
    assert peak < 8 * IMAGE.size**2 / 10


def test_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    dccdf.recover(FOURIER, DATA * 0)
    assert capsys.readouterr() == ("", "")
    recover(FOURIER, DATA, IMAGE.shape, L0, verbose=True)
    shown = capsys.readouterr()
    assert "%|" in shown.err
    assert "objective" in shown.out


def test_ctrl_c_inside_the_first_subproblem_keeps_its_point():
    calls = iter(range(900))

    def forward(x):
        if next(calls, None) is None and not raised:
            raised.append(True)
            raise KeyboardInterrupt
        return FOURIER @ x

    raised, X = [], cp.Variable(IMAGE.shape)
    F = dccdf.Operator(LinearOperator(FOURIER.shape, forward, FOURIER.rmatvec, dtype=complex))
    problem = cp.Problem(cp.Minimize(cp.tv(X)), [F @ cp.vec(X, order="C") == DATA, X >= 0, X <= 1])
    with pytest.raises(KeyboardInterrupt) as caught:
        dccdf.solve(problem)
    assert caught.value.result.n_iter == 1
    assert caught.value.result.value == pytest.approx(cp.tv(X.value).value)
    assert np.linalg.norm(FOURIER @ X.value.ravel() - DATA) < 1e-2 * np.linalg.norm(DATA)


def test_a_limit_keeps_the_latest_point_and_not_the_first():
    errors = []
    for count in (1, 6):
        with pytest.warns(dccdf.ConvergenceWarning, match="max_iters"):
            estimate, _ = recover(FOURIER, DATA, IMAGE.shape, dccdf.LogSum(0.01), max_iters=count)
        errors.append(np.linalg.norm(estimate - IMAGE))
    assert errors[1] < errors[0] / 2


@pytest.mark.slow
@each("form", [{"lam": 0.005}, {"noise": 0.2}], ids=str)
def test_faint_entries_beside_a_bright_one(form):
    rng, x = np.random.default_rng(0), np.zeros(2048)
    A = sampled_cosines(rng.choice(x.size, 400, replace=False), x.size)
    x[::100], x[7] = 3, 1e5
    y = A @ x + 0.009 * rng.normal(size=400)
    result = dccdf.recover(A, y, **form)
    assert np.array_equal(result.support, np.flatnonzero(x))
    assert np.linalg.norm(A @ result.x - y) <= 0.2 * 1.001


def test_rows_of_unlike_length():
    rng, x = np.random.default_rng(0), np.zeros(2048)
    x[::40] = rng.normal(size=52)
    A = sampled_cosines(rng.choice(x.size, 600, replace=False), x.size)
    A = aslinearoperator(sp.diags_array(10 ** rng.uniform(-2, 2, 600))) @ A
    close(dccdf.recover(A, A @ x, L1).x, x)


def sampled_cosines(rows, size):
    return LinearOperator(
        (rows.size, size),
        lambda x: dct(x, norm="ortho")[rows],
        lambda y: idct(np.bincount(rows, y, size), norm="ortho"),
        dtype=float,
    )
