"""`recover`: its three forms, data as people have it, and hard but ordinary problems."""

import subprocess
import sys
from itertools import count

import cvxpy as cp
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from dccdf.experiments import oversampled_dct
from tests.cases import A_R, DENOISED, X_R, Y_R, V, close, planted, recovery, slow

every_engine = pytest.mark.parametrize("engine", ["auto", "cvxpy", "active_set", "admm"])


def assert_exact(result, x, atol=1e-9):
    assert result.status == "converged"
    assert result.support.tolist() == np.flatnonzero(x).tolist()
    close(result.x, x, atol * abs(x).max())


@every_engine
def test_exact(engine):
    A, x, y = planted(1, s=10)
    result = dccdf.recover(A, y, engine=engine)
    assert_exact(result, x)
    assert result.likely_exact
    assert result.value == 10
    assert result.violation == abs(A @ result.x - y).max()
    assert_exact(dccdf.recover(A_R, Y_R[:, None], dccdf.Exponential(4), engine=engine), X_R)


@every_engine
def test_lam(engine):
    result = dccdf.recover(np.eye(4), V, dccdf.MCP(1, 3), lam=1.5, engine=engine)
    assert_exact(result, DENOISED, 1e-6)
    close(result.value, 4.125)
    assert not result.likely_exact
    weighted = dccdf.recover(
        np.eye(4), V, dccdf.MCP(1), lam=1.5, weights=[0, 1, 1, 0.5], engine=engine
    )
    close(weighted.x, [0.5, 1.5, 5, -1.8])


@pytest.mark.parametrize("engine", ["auto", "cvxpy", "active_set", slow("admm")])
def test_noise(engine):
    A, x, y = planted(2)
    error = 0.01 * np.random.default_rng(0).normal(size=y.size)
    result = dccdf.recover(A, y + error, noise=np.linalg.norm(error), engine=engine)
    assert_exact(result, x, 0.02)
    assert np.linalg.norm(A @ result.x - y - error) <= np.linalg.norm(error) * (1 + 1e-6)
    assert not dccdf.recover(A, y, noise=2 * np.linalg.norm(y), engine=engine).x.any()


@pytest.mark.parametrize("engine", ["auto", "cvxpy", "active_set"])
def test_constraints(engine):
    A, x, _ = planted(3, s=13)
    result = dccdf.recover(A, A @ abs(x), constraints=lambda z: [z >= 0], engine=engine)
    assert_exact(result, abs(x))
    assert result.likely_exact
    options = {"lam": 1.5, "constraints": lambda z: [z >= 0, z <= 4], "engine": engine}
    assert_exact(
        dccdf.recover(np.eye(4), V, dccdf.MCP(1), **options), np.array([0, 1.5, 4, 0]), 1e-6
    )
    excluded = dccdf.recover(A_R, Y_R, constraints=lambda z: z[0] <= 8, engine=engine)
    assert excluded.support.size == 3
    assert excluded.x[0] <= 8 + 1e-7


@pytest.mark.parametrize("engine", ["auto", "cvxpy", "admm"])
@pytest.mark.parametrize("complex_matrix", [False, True])
def test_complex(engine, complex_matrix):
    A, x, _ = planted(4, 20, 40, 5)
    A, x = A + 1j * A[::-1, ::-1] if complex_matrix else A, x * np.exp(1j * np.arange(40))
    assert_exact(dccdf.recover(A, A @ x, engine=engine), x)


@pytest.mark.parametrize("engine", ["cvxpy", "admm"])
def test_a_penalty_that_is_not_concave(engine):
    A, x, y = planted(5)
    assert_exact(dccdf.recover(A, y, dccdf.Rayleigh(1e-3), engine=engine), x)


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_operators(wrap, phase):
    A, x, y = planted(6)
    result = dccdf.recover(wrap(A), phase * y)
    assert_exact(result, phase * x)
    assert result.likely_exact


@pytest.mark.parametrize("form", [{}, {"noise": 1e-6}, slow({"lam": 1e-6})])
def test_a_partial_transform_is_never_made_dense(form):
    rng, N = np.random.default_rng(0), 4096
    A = pylops.Restriction(N, rng.choice(N, 1024, replace=False)) @ pylops.signalprocessing.DCT(N)
    x = np.where(rng.random(N) < 0.075, rng.choice([-1, 1], N) * rng.exponential(size=N), 0)
    x[abs(x) < 0.01] = 0
    assert_exact(dccdf.recover(A, A @ x, **form), x, 1e-6)
    assert A.matvec_count < N


def test_a_coherent_matrix():
    for seed in range(5):
        A, x, y = oversampled_dct(100, 1500, 20, F=20, seed=seed)
        assert_exact(dccdf.recover(A, y), x, 1e-7)


@pytest.mark.slow
def test_a_dense_signal_is_not_likely_exact():
    for seed in range(5):
        A, _, y = planted(seed, s=60)
        assert not dccdf.recover(A, y, restarts=3).likely_exact
        assert not dccdf.recover(np.vstack([A, A]), np.tile(y, 2)).likely_exact


@pytest.mark.slow
def test_restarts_search_further_and_stop_when_exact():
    gained = 0
    for seed in range(15):
        A, x, y = planted(seed, 24, 80, 12)
        plain, more = dccdf.recover(A, y), dccdf.recover(A, y, restarts=10)
        assert more.value <= plain.value
        assert more.likely_exact == np.allclose(more.x, x)
        assert (more.n_iter == plain.n_iter) == plain.likely_exact
        gained += more.likely_exact - plain.likely_exact
    assert gained > 0


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1, 1e-8), (1e7, 1e-7), (1e-9, 1e9)])
def test_units_change_nothing_even_where_recovery_fails(a, b):
    A, _, y = planted(7, s=22)
    for form in (lambda b: {}, lambda b: {"noise": 0.5 * b}, lambda b: {"lam": 0.1 * b**2}):
        close(dccdf.recover(a * A, b * y, **form(b)).x * a / b, dccdf.recover(A, y, **form(1)).x)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda A, y: (A.tolist(), y.tolist()),
    "integers": lambda A, y: (A.astype(np.int8), y.astype(np.int16)),
    "float32": lambda A, y: (A.astype(np.float32), y.astype(np.float32)),
    "matrix": lambda A, y: (A.view(np.matrix), y[:, None].view(np.matrix)),
    "row": lambda A, y: (A, y[None]),
    "pandas": lambda A, y: (pd.DataFrame(A), pd.Series(y)),
    "nullable": lambda A, y: (pd.DataFrame(A).convert_dtypes(), pd.DataFrame(y).convert_dtypes()),
    "read-only": lambda A, y: (read_only(A), read_only(y)),
    "strided": lambda A, y: (np.asfortranarray(A), np.repeat(y, 2)[::2]),
    "unmasked": lambda A, y: (np.ma.array(A), np.ma.array(y)),
    "sparse y": lambda A, y: (A, sp.csc_matrix(y[:, None])),
    **{
        f"{name}_{kind}": lambda A, y, cast=f"{name}_{kind}": (getattr(sp, cast)(A), y)
        for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
        for kind in ("array", "matrix")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_data_as_people_have_it(form):
    A, y = FORMS[form](A_R, Y_R)
    assert_exact(dccdf.recover(A, y), X_R)
    assert_exact(dccdf.recover(A, y, n_nonzero=2), X_R)
    close(dccdf.path(A, y, dccdf.L0(), [1e-3]).coefs[0], X_R)


@pytest.mark.parametrize("m", [30, 100])
def test_single_precision_rounding_is_not_taken_for_signal(m):
    A, x, y = planted(8, m)
    result = dccdf.recover(A.astype(np.float32), y.astype(np.float32))
    assert_exact(result, x, 1e-5)
    assert result.likely_exact
    assert_exact(
        dccdf.recover(pd.DataFrame(A, dtype="Float32"), pd.Series(y, dtype="Float32")), x, 1e-5
    )


def hard_problems():
    A, x, _ = planted(9)
    off, rng = np.flatnonzero(x == 0), np.random.default_rng(0)
    twins = A.copy()
    twins[:, off[0]], twins[:, off[1]] = 0, A[:, off[2]]
    yield "repeated rows", np.vstack([A, A[:5], 0 * A[:1]]), x
    yield "zero and duplicate columns", twins, x
    yield "tall", rng.normal(size=(100, 80)), x
    yield "square", rng.normal(size=(80, 80)), rng.normal(size=80)
    yield "zero signal", A, 0 * x
    yield "zero matrix", 0 * A, 0 * x
    yield "one column", A[:, :1], np.array([2.0])
    yield "one entry", np.array([[2.0]]), np.array([3.0])
    yield "unequal rows", A * np.logspace(-5, 5, 30)[:, None], x
    yield "unequal entries", A, x * np.where(np.cumsum(x != 0) % 2, 1e5, 1e-5)


HARD = [pytest.param(A, x, id=name) for name, A, x in hard_problems()]


@every_engine
@pytest.mark.parametrize(("A", "x"), HARD)
def test_hard_but_ordinary_problems(A, x, engine):
    assert_exact(dccdf.recover(A, A @ x, engine=engine), x)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize(("A", "x"), HARD)
def test_the_same_problems_as_models(A, x, solver):
    z, problem = recovery(dccdf.Exponential(abs(x).max() or 1), A, A @ x)
    assert dccdf.solve(problem, solver=solver).status == "converged"
    close(z.value, x, 1e-6 * max(abs(x).max(), 1))


@pytest.mark.parametrize("form", [{"lam": 1}, {"noise": 9}, {"n_nonzero": 1}])
def test_a_matrix_of_zeros(form):
    assert_exact(dccdf.recover(np.zeros((3, 5)), np.ones(3), **form), np.zeros(5))


def test_unequal_columns():
    A, x, y = planted(10)
    units = np.logspace(-5, 5, x.size)
    close(dccdf.recover(A * units, y).x * units, x)


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, aslinearoperator])
def test_an_inconsistent_system(wrap):
    A, y = wrap(np.array([[1.0, 2, 3], [1, 2, 3]])), [1, 3]
    for form in ({}, {"noise": 1.4}):
        with pytest.warns(dccdf.ConvergenceWarning, match=r"least is 1\.414.*noise="):
            result = dccdf.recover(A, y, **form)
        assert (result.status, result.x) == ("infeasible", None)
    assert dccdf.recover(A, y, noise=1.5).support.size == 1


NO_ADJOINT = LinearOperator((3, 4), lambda z: A_R @ z)
WRONG_ADJOINT = LinearOperator((3, 4), lambda z: A_R @ z, lambda y: 2 * A_R.T @ y)


@pytest.mark.parametrize(
    ("A", "y", "options", "message"),
    [
        (A_R.T, Y_R, {}, "looks transposed"),
        (A_R, Y_R[:2], {}, "needs 3 entries"),
        (A_R, np.ones((3, 2)), {}, "one vector"),
        (A_R[0], Y_R, {}, "must be a matrix"),
        (A_R, [1, np.nan, 0], {}, "y has NaN"),
        (sp.csr_array(A_R) * np.inf, Y_R, {}, "A has NaN or infinite"),
        (A_R, np.ma.masked_equal(Y_R, 1), {}, "masked"),
        (pd.DataFrame(A_R), pd.Series(Y_R, [2, 1, 0]), {}, "indexes .* disagree"),
        (1e100 * A_R, Y_R, {}, "Rescale"),
        (A_R, Y_R, {"start": "current"}, "array of 4 numbers"),
        (NO_ADJOINT, Y_R, {}, "no adjoint"),
        (WRONG_ADJOINT, Y_R, {}, "not the adjoint"),
        (A_R, Y_R, {"lam": 1, "noise": 1}, "exclude each other"),
        (A_R, Y_R, {"lam": -1}, "lam must be"),
        (A_R, Y_R, {"weights": [1, 1, -1, 1]}, "nonnegative"),
        (A_R, Y_R, {"penalty": dccdf.MCP}, "must be a Penalty"),
        (A_R, Y_R, {"constraints": [cp.Variable() >= 0]}, "function of the variable"),
        (A_R, Y_R, {"constraints": lambda z: None}, "list of CVXPY constraints"),
        (A_R, Y_R, {"restart": 3}, "Did you mean 'restarts'"),
        (A_R, Y_R, {"engine": "fast"}, "engine must be one of"),
        (A_R, Y_R, {"engine": "admm", "solver": "SCS"}, "named solver"),
        (
            A_R,
            Y_R,
            {"engine": "admm", "constraints": lambda z: [cp.exp(z) <= 20]},
            "cannot take the constraint on exp",
        ),
        (A_R, 1j * Y_R, {"engine": "active_set"}, "complex"),
        (A_R, Y_R, {"engine": "active_set", "penalty": dccdf.Rayleigh()}, "not concave"),
        (A_R, Y_R, {"engine": "active_set", "constraints": lambda z: cp.exp(z) <= 20}, "linear"),
        (aslinearoperator(A_R), Y_R, {"engine": "cvxpy"}, "make dense"),
        (aslinearoperator(A_R), Y_R, {"constraints": lambda z: [cp.exp(z) <= 20]}, "needs engine"),
    ],
)
def test_bad_input(A, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dccdf.recover(A, y, **options)


def test_the_callers_arrays_are_untouched():
    A, _, y = planted(11)
    kept, start = (A.copy(), y.copy()), np.ones(80)
    dccdf.recover(A, y, start=start, callback=lambda iterate: iterate.x.fill(np.nan))
    assert np.array_equal(A, kept[0])
    assert np.array_equal(y, kept[1])
    assert (start == 1).all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_too_large_for_an_engine_under_a_memory_cap():
    script = """
import resource, numpy as np, scipy.sparse as sp, dccdf, pytest
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
A = sp.eye_array(50_000, 200_000)  # 80 GB if dense
y = np.zeros(50_000); y[:3] = 1
with pytest.raises(ValueError, match="limit is 2000 rows.*Use engine='admm'"):
    dccdf.recover(A, y, engine="active_set")
assert dccdf.recover(A, y).support.tolist() == [0, 1, 2]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_structured_matrix_gives_no_false_likely_exact():
    flagged = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, x = scipy.linalg.hadamard(64)[rng.choice(64, 20, replace=False)], np.zeros(64)
        x[rng.choice(64, 8, replace=False)] = rng.normal(size=8)
        result = dccdf.recover(A, A @ x)
        assert not result.likely_exact or np.allclose(result.x, x)
        flagged += result.likely_exact
    assert flagged >= 10


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-10, 1e8])
def test_an_operators_units(unit):
    A, x, y = planted(3)
    close(dccdf.recover(aslinearoperator(unit * A), y, noise=1e-6).x * unit, x)


def test_an_interrupted_path_keeps_its_finished_solutions():
    A, _, y = planted(0)
    whole, calls = dccdf.path(A, y, lams=[10, 1, 0.1]), count()

    def stop(iterate):
        if next(calls) == whole.results[0].n_iter + whole.results[1].n_iter:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        dccdf.path(A, y, lams=[10, 1, 0.1], callback=stop)
    close(raised.value.path.coefs, whole.coefs[:2])
    assert raised.value.result.status == "interrupted"
