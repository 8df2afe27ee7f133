from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import lasso_path

import dccdf
from dccdf import path
from examples.lorenz import NAMES, measurements
from tests.cases import DENOISED, V, close, planted
from tests.models.regression import regression


def noisy(seed=0, m=30, N=60):
    A, x, _ = planted(seed, m, N, 3)
    x += np.sign(x)
    return A, x, A @ x + 0.05 * np.random.default_rng(seed + 1).normal(size=m)


def simplex(z):
    return [z >= 0, cp.sum(z) == 1]


def test_l1_path_is_the_lasso_path():
    A, _, y = noisy()
    found = path(A, y, dccdf.L1(), n_lams=12)
    expected = lasso_path(A, y, alphas=found.lams / y.size, tol=1e-12, max_iter=100_000)[1].T
    close(found.coefs, expected)
    assert 1 <= found.lams[0] / abs(A.T @ y).max() <= 1.02
    close(found.lams, np.geomspace(1, 1e-3, 12) * found.lams[0])


def test_given_lams_keep_their_order():
    lams = [1.5, 100.0, 0.0]
    found = path(np.eye(4), V, dccdf.MCP(1, 3), lams)
    close(found.lams, lams)
    close(found.coefs, [DENOISED, 0 * V, V])
    close([result.value for result in found.results], [4.125, V @ V / 2, 0])


def test_l0_path_is_hard_thresholding():
    y, units = np.array([8, -4, 2, 1, 0.3]), np.array([1, 1e4, 1e-4, 1, 10])
    lams = np.array([50, 20, 5, 1, 0.2, 0.01])
    found = path(np.diag(units), y, dccdf.L0(), lams)
    close(found.coefs * units, y * (y**2 / 2 > lams[:, None]))


@pytest.mark.parametrize("continuation", [None, False, True])
@pytest.mark.parametrize(
    "penalty",
    [None, dccdf.Lp(0.5), dccdf.Weibull(0.5), dccdf.Exponential(0.01), dccdf.SCAD(0.2)],
    ids=repr,
)
def test_path_leaves_zero_and_selects_the_signal(penalty, continuation):
    A, x, y = noisy()
    found = path(A, y, penalty, n_lams=20, continuation=continuation, cold_starts=False)
    assert not found.coefs[0].any()
    assert found.best.support.size <= 4  # in this draw one more column passes by chance
    assert found.best_lam == found.lams[found.best_index]
    close(found.best.x, x, 0.1)


def test_penalty_that_is_not_concave():
    A, x, y = noisy(m=20, N=24)
    close(path(A, y, dccdf.Rayleigh(0.1), n_lams=6).best.x, x, 0.1)


@pytest.mark.parametrize("form", [sp.coo_array, aslinearoperator, lambda A: A + 0j])
def test_every_kind_of_matrix(form):
    A, x, y = noisy()
    assert list(path(form(A), y, lams=[1e3, 0.5]).best.support) == list(np.flatnonzero(x))


def test_simplex_path_begins_at_a_vertex():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(30, 12)), np.array([0.5, 0.3, 0.2] + 9 * [0])
    found = path(A, A @ x + 0.01 * rng.normal(size=30), constraints=simplex, n_lams=15)
    close(found.coefs.sum(axis=1), 1, 1e-7)
    assert found.coefs.min() >= 0
    assert np.count_nonzero(found.coefs[0]) == 1
    assert [0, 1, 2] in [list(result.support) for result in found.results]
    close(found.best.x, x, 0.02)


def test_unpenalised_entry_is_fitted_from_the_top():
    A, _, y = noisy()
    first = path(A, y, dccdf.L1(), weights=np.arange(60) > 0, n_lams=2).coefs[0]
    close(first, np.eye(60)[0] * (A[:, 0] @ y) / (A[:, 0] @ A[:, 0]))


def test_ebic_formula_and_saturated_end():
    A, _, y = noisy()
    found = path(A, y, dccdf.L1(), [10.0, 1e-6])
    z = found.coefs[0]
    price = np.count_nonzero(z) * (np.log(30) + 2 * np.log(60))
    close(found.ebic[0], 30 * np.log(np.mean((y - A @ z) ** 2)) + price)
    assert found.ebic[1] == np.inf


@pytest.mark.slow
def test_pure_noise_selects_nothing():
    rng = np.random.default_rng(0)
    assert not path(rng.normal(size=(40, 400)), rng.normal(size=40)).best.x.any()


@pytest.mark.slow
def test_restarts_reach_the_best_subset():
    rng = np.random.default_rng(3)
    A, y, lam = rng.normal(size=(6, 8)) + rng.normal(size=(6, 1)), rng.normal(size=6), 0.1
    subsets = (A[:, list(s)] for k in range(1, 7) for s in combinations(range(8), k))
    least = min(
        np.sum((B @ np.linalg.lstsq(B, y)[0] - y) ** 2) / 2 + lam * B.shape[1] for B in subsets
    )
    close(path(A, y, lams=[1, lam], restarts=30).results[1].value, least)


def test_a_warm_path_is_not_trapped():
    _, library, derivatives = measurements()
    found = path(library, derivatives[1], n_lams=15)
    assert [NAMES[j] for j in found.best.support] == ["x", "y", "xz"]


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, dccdf.MCP(0.1)], ids=repr)
def test_no_point_is_above_a_cold_solve(penalty):
    A, y, _ = regression(0, 0.9, 10, 6, 30, 20)
    found = path(A, y, penalty, n_lams=8)
    cold = [dccdf.recover(A, y, penalty, lam=lam).value for lam in found.lams]
    assert all(r.value <= value * (1 + 1e-9) for r, value in zip(found.results, cold, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("largest", "noise"), [(1e4, 0.01), (1e7, 0.01), (1e5, 0)])
def test_the_grid_reaches_entries_of_unlike_size(largest, noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 10))
    y = A[:, :3] @ [largest, 1, 1] + noise * rng.normal(size=200)
    assert path(A, y, n_lams=20, cold_starts=False).best.support.tolist() == [0, 1, 2]


def test_infeasible_constraints_are_a_status():
    found = path(np.eye(4), V, constraints=lambda z: [z >= 1, cp.sum(z) <= 1], n_lams=3)
    assert found.best.status == "infeasible"
    assert np.isnan(found.coefs).all()


@pytest.mark.parametrize(("limit", "value"), [("max_iters", 1), ("time_limit", 0)])
def test_limits_warn_once_and_keep_points(limit, value):
    A, _, y = noisy()
    with pytest.warns(dccdf.ConvergenceWarning, match=limit) as caught:
        found = path(A, y, lams=[3, 2, 1], **{limit: value})
    assert len(caught) == 1
    assert [result.status for result in found.results] == 3 * [limit]
    assert np.isfinite(found.coefs).all()


def test_callback_sees_the_callers_units_and_can_stop():
    seen = []
    found = path(np.diag([10.0, 0.1]), [5, 5], lams=[1], callback=seen.append)
    close(seen[-1].x, [0.5, 50])
    close(found.coefs, [[0.5, 50]])
    with pytest.raises(ZeroDivisionError):
        path(np.eye(4), V, callback=lambda iterate: 1 / 0)


def test_only_verbose_prints(capsys):
    path(np.eye(4), V, n_lams=3)
    assert capsys.readouterr() == ("", "")
    path(np.eye(4), V, n_lams=3, verbose=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lams": []}, ValueError, "one or more"),
        ({"lams": [1, -1]}, ValueError, "nonnegative"),
        ({"lams": [np.nan]}, ValueError, "NaN"),
        ({"lams": np.ones((2, 2))}, ValueError, "shape"),
        ({"n_lams": 0}, ValueError, "at least 1"),
        ({"min_ratio": 1}, ValueError, "between 0 and 1"),
        ({"cold_starts": "no"}, TypeError, "True or False"),
        ({"lam": 1}, TypeError, "Did you mean 'lams'"),
        ({"penalty": "mcp"}, TypeError, "Penalty"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        path(np.eye(4), V, **arguments)
