from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from dccdf import ConvergenceWarning, recover
from dccdf.linalg import squares
from examples.index_tracking import read_prices, simplex, weekly_returns
from tests.cases import close, data_file, planted

V = np.array([3, -2, 0.5, 0.1])
SECTORS = np.kron(np.eye(2), np.ones(4))


def correlated(seed=0, m=12, N=8):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, N)) + rng.normal(size=(m, 1))
    return A, A @ rng.dirichlet(np.ones(N)) + 0.2 * rng.normal(size=m)


def brute_force(A, y, count, constraints=None):
    N = A.shape[1]
    z, off = cp.Variable(N, complex=np.iscomplexobj(A)), cp.Parameter(N)
    stated = [cp.multiply(off, z) == 0, *(constraints(z) if constraints else [])]
    problem, errors = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - y)), stated), []
    for support in combinations(range(N), count):
        off.value = 1.0 - np.isin(range(N), support)
        errors.append(problem.solve(solver="CLARABEL"))
    return np.sqrt(min(errors))


def l1_ball(z):
    cover = cp.Variable(z.size, nonneg=True)
    return [z <= cover, -cover <= z, cp.sum(cover) <= 0.5]


def test_nearest_point_with_two_nonzeros():
    result = recover(np.eye(4), V, n_nonzero=2)
    close(result.x, [3, -2, 0, 0], 1e-12)
    assert result.support.tolist() == [0, 1]
    assert result.value == pytest.approx(np.hypot(0.5, 0.1))
    assert (result.status, result.violation, result.likely_exact) == ("converged", 0, False)


@pytest.mark.parametrize(
    "constraints",
    [
        None,
        simplex,
        lambda z: [*simplex(z), z <= 0.35],
        lambda z: [z >= -0.1, z <= 0.2],
        lambda z: [z[2] >= 0.5, z[5] <= -0.1],
        lambda z: [*simplex(z), SECTORS @ z >= 0.45],
        lambda z: [SECTORS @ z == [1, 0], cp.sum(z) == 1],
        lambda z: [*simplex(z), cp.norm(z) <= 0.58],
        l1_ball,
    ],
    ids=["none", "simplex", "cap", "box", "forced", "sectors", "neutral", "ball", "auxiliary"],
)
def test_small_problems_match_brute_force(constraints):
    A, y = correlated()
    result = recover(A, y, n_nonzero=3, constraints=constraints)
    assert result.status == "converged"
    assert np.count_nonzero(result.x) <= 3
    assert result.violation <= 1e-7
    assert result.value == pytest.approx(np.linalg.norm(y - A @ result.x), rel=1e-12)
    assert result.value == pytest.approx(brute_force(A, y, 3, constraints), rel=1e-6)


@pytest.mark.parametrize("constraints", [None, lambda z: [cp.abs(z) <= 0.6, cp.sum(z) == 1j]])
def test_complex_data(constraints):
    (A, y), (B, w) = correlated(1, N=6), correlated(2, N=6)
    A, y = A + 1j * B, y + 1j * w
    result = recover(A, y, n_nonzero=2, constraints=constraints)
    assert result.value == pytest.approx(brute_force(A, y, 2, constraints), rel=1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("constraints", [None, simplex])
def test_sparse_matrices_and_operators(form, constraints):
    A, y = correlated(3)
    result = recover(form(A), y, n_nonzero=3, constraints=constraints)
    assert result.value == pytest.approx(brute_force(A, y, 3, constraints), rel=1e-6)


@pytest.mark.parametrize(
    "entries", [squares.MAX_CACHED_ENTRIES, 1000], ids=["swaps", "thresholding"]
)
def test_an_operator_is_not_read_whole(entries, monkeypatch):
    monkeypatch.setattr(squares, "MAX_CACHED_ENTRIES", entries)
    A, x, y = planted(0, 100, 1000, 5)
    read = set()

    def multiply(v):
        if np.count_nonzero(v) == 1:
            read.add(int(abs(v).argmax()))
        return A @ v

    result = recover(LinearOperator(A.shape, multiply, lambda r: A.T @ r), y, n_nonzero=5)
    close(result.x, x, 1e-9)
    assert len(read) <= 20


@pytest.mark.parametrize("constraints", [None, simplex, lambda z: [cp.norm(z) <= 2]])
def test_a_sparse_exact_fit_is_recognised_below_the_count(constraints):
    A, x, _ = planted(1)
    x = abs(x) / abs(x).sum()
    result = recover(A, A @ x, n_nonzero=9, constraints=constraints)
    assert result.likely_exact
    assert result.support.tolist() == np.flatnonzero(x).tolist()
    close(result.x, x, 1e-10)


def test_an_exact_fit_that_is_not_sparse_is_no_evidence():
    A, y = correlated(m=4)
    result = recover(A, y, n_nonzero=4)
    assert result.value < 1e-9
    assert not result.likely_exact


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_repeated_columns(unit):
    A, y = correlated()
    result = recover(
        np.column_stack([A, A]),
        unit * y,
        n_nonzero=3,
        constraints=lambda z: [z >= 0, cp.sum(z) == unit],
    )
    assert result.value / unit == pytest.approx(brute_force(A, y, 3, simplex), rel=1e-6)


def test_least_variance_with_a_target_of_zero():
    result = recover(np.diag([1.0, 4, 2, 3]), np.zeros(4), n_nonzero=2, constraints=simplex)
    close(result.x, [0.8, 0, 0.2, 0], 1e-9)


def test_a_zero_weight_is_not_counted():
    close(recover(np.eye(4), V, n_nonzero=1, weights=[5, 1, 1, 0]).x, [3, 0, 0, 0.1], 1e-12)


@pytest.mark.parametrize(
    ("count", "error"),
    [(0, ValueError), (-1, ValueError), (5, ValueError), (2.0, TypeError), (True, TypeError)],
)
def test_a_count_out_of_range(count, error):
    with pytest.raises(error, match="n_nonzero must be"):
        recover(np.eye(4), V, n_nonzero=count)


def test_nonconvex_constraints_are_refused():
    with pytest.raises(ValueError, match="only convex"):
        recover(np.eye(4), V, n_nonzero=2, constraints=lambda z: [cp.norm(z) >= 1])


@pytest.mark.parametrize("start", [None, V])
def test_infeasible_constraints(start):
    result = recover(
        np.eye(4), V, n_nonzero=2, constraints=lambda z: [z >= 1, cp.sum(z) == 1], start=start
    )
    assert (result.status, result.x) == ("infeasible", None)


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        (lambda z: [*simplex(z), cp.norm(z) <= 0.55], "may still exist"),
        (lambda z: [*simplex(z), z <= 0.4], "there is none"),
        (lambda z: [z >= 0.2], "there is none"),
    ],
)
def test_constraints_that_need_more_nonzeros(constraints, reason):
    with pytest.warns(ConvergenceWarning, match=f"at most 2 nonzeros.*{reason}"):
        result = recover(np.eye(4), V, n_nonzero=2, constraints=constraints)
    assert result.status == "no_feasible_point"
    assert np.count_nonzero(result.x) <= 2
    assert result.violation >= 0.2 - 1e-9


@pytest.mark.slow
def test_the_only_sparse_feasible_point_is_found():
    B, x, b = planted(5, 20, 80, 4)
    A, y = correlated(m=30, N=80)
    close(recover(A, y, n_nonzero=4, constraints=lambda z: [B @ z == b]).x, x, 1e-8)


def test_the_search_begins_at_the_start_and_leaves_it():
    start, seen = np.array([0, 0, 1.0, 1]), []
    result = recover(np.eye(4), V, n_nonzero=2, start=start, callback=seen.append)
    close(seen[0].x, [0, 0, 0.5, 0.1], 1e-12)
    close(result.x, [3, -2, 0, 0], 1e-12)
    assert result.history == pytest.approx(np.sqrt([13, 4.01, 0.26]))
    assert start.tolist() == [0, 0, 1, 1]


@pytest.mark.slow
def test_restarts_do_not_depend_on_n_jobs():
    joblib = pytest.importorskip("joblib")
    A, y = correlated(m=20, N=30)
    single = recover(A, y, n_nonzero=2, constraints=simplex)
    with joblib.parallel_config(backend="threading"):
        one, two = (
            recover(A, y, n_nonzero=2, constraints=simplex, restarts=2, n_jobs=n) for n in (1, 2)
        )
    assert np.array_equal(one.x, two.x)
    assert one.n_iter == two.n_iter > single.n_iter
    assert one.value <= single.value


@pytest.mark.parametrize(("limit", "amount"), [("max_iters", 1), ("time_limit", 0)])
def test_a_limit_keeps_a_feasible_point(limit, amount):
    with pytest.warns(ConvergenceWarning, match=limit):
        result = recover(*correlated(), n_nonzero=3, constraints=simplex, **{limit: amount})
    assert (result.status, result.n_iter) == (limit, 1)
    assert np.count_nonzero(result.x) <= 3
    assert result.x.sum() == pytest.approx(1)


def test_ctrl_c_carries_the_best_point():
    seen = []

    def interrupt(iterate):
        seen.append(iterate)
        if iterate.n_iter == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        recover(*correlated(), n_nonzero=3, constraints=l1_ball, callback=interrupt)
    assert caught.value.result.status == "interrupted"
    assert np.array_equal(caught.value.result.x, seen[-1].x)
    assert max(np.count_nonzero(iterate.x) for iterate in seen) <= 3


@pytest.mark.slow
def test_a_named_solver_gets_the_refits_and_its_failure_is_reported(monkeypatch):
    A, y = correlated()
    result = recover(A, y, n_nonzero=3, constraints=simplex, solver="OSQP")
    assert result.solver == "OSQP"
    assert result.value == pytest.approx(brute_force(A, y, 3, simplex), rel=1e-6)

    calls, solve = [], cp.Problem.solve

    def failing(problem, **settings):
        calls.append(problem)
        if len(calls) > 2:
            raise cp.SolverError("out of order")
        return solve(problem, **settings)

    monkeypatch.setattr(cp.Problem, "solve", failing)
    with pytest.warns(ConvergenceWarning, match="out of order"):
        result = recover(A, y, n_nonzero=3, constraints=simplex, solver="OSQP")
    assert result.status == "solver_error"
    assert result.violation <= 1e-7


def test_it_prints_only_when_asked(capsys):
    recover(np.eye(4), V, dccdf.MCP(1), n_nonzero=2)
    assert capsys.readouterr() == ("", "")
    recover(np.eye(4), V, n_nonzero=2, verbose=True)
    assert "objective" in capsys.readouterr().out


def test_index_tracking_is_near_the_best_known():
    A, y = weekly_returns(read_prices(data_file("orlib/indtrack2.txt"))[:146])
    result = recover(A, y, n_nonzero=10, constraints=simplex)
    assert result.support.size <= 10
    assert result.value / np.sqrt(145) <= 1.02 * 0.2843


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_reads_prices(encoding, tmp_path):
    path = tmp_path / "prices.txt"
    path.write_text("1\r\n2\r\n 10 11 12\r\n 5 4 6\r\n", encoding)
    assert read_prices(path).tolist() == [[10, 5], [11, 4], [12, 6]]
    path.write_text("1 2 10 11 12 5 4", encoding)
    with pytest.raises(ValueError, match=r"has 5 prices.*need 6"):
        read_prices(path)
