"""Restarts and folds give the same results wherever they run."""

import os

import cvxpy as cp
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

import dccdf
from dccdf.estimators import CDFRegressorCV
from tests.cases import close, planted, slow, two_minima

A, _, Y = planted(0, m=12, N=30, s=8)


def own_penalty(scale):
    return dccdf.from_cdf(lambda t: np.tanh(t / scale))


def restarted_solve(n_jobs):
    x, problem = two_minima()
    problem = cp.Problem(cp.Minimize(own_penalty(0.1)(x)), problem.constraints)
    result = dccdf.solve(problem, start={x: [1 / 3, 0, 1 / 3]}, restarts=8, n_jobs=n_jobs)
    close(x.value, [0, 1, 0])  # only a restart leaves the start
    return x.value, result.value, result.n_iter


def restarted_recover(n_jobs):
    result = dccdf.recover(
        A, Y, own_penalty(0.1), lam=0.1, constraints=lambda z: [z <= 1], restarts=4, n_jobs=n_jobs
    )
    return result.x, result.value, result.n_iter


def folds(n_jobs):
    model = CDFRegressorCV([own_penalty(0.1), own_penalty(1)], 4, cv=3, n_jobs=n_jobs).fit(A, Y)
    return model.coef_, model.alpha_, model.loss_path_


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threading", "loky", slow("dask")])
def backend(request):
    if request.param == "dask":
        request.getfixturevalue("client")
    return request.param


@pytest.mark.parametrize("job", [restarted_solve, restarted_recover, folds])
def test_results_do_not_depend_on_the_workers(job, backend):
    expected = job(1)
    with joblib.parallel_config(backend=backend):
        np.testing.assert_equal(job(2), expected)


@pytest.mark.slow
def test_a_penalty_that_fails_in_the_workers_loses_no_other(client):
    home = os.getpid()
    local = dccdf.from_cdf(lambda t: np.tanh(t) if os.getpid() == home else 1 / 0)
    model = CDFRegressorCV([local, dccdf.L1()], [1, 0.1], cv=2)
    with (
        joblib.parallel_config(backend="dask"),
        pytest.warns(dccdf.ConvergenceWarning, match="2 of 4 paths.*ZeroDivisionError"),
    ):
        model.set_params(n_jobs=2).fit(A, Y)
    assert model.penalty_ == dccdf.L1()
    assert np.isnan(model.loss_path_[0]).all()
    assert np.isfinite(model.loss_path_[1]).all()
