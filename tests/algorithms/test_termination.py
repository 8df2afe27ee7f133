"""Statuses where a descent is easily fooled: cancelling terms, counts, corners and time limits."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.experiments import gaussian
from tests.cases import close

L0, TARGET = dccdf.L0(), np.array([5.0, 4, 3, 2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("relation", ["__le__", "__eq__"])
@pytest.mark.parametrize("seed", range(3))
def test_a_product_does_not_hide_in_its_squares(relation, seed):
    v, i = cp.Variable(), cp.Variable()
    power = (cp.square(v + i) - cp.square(v - i)) / 4
    problem = cp.Problem(cp.Maximize(v), [getattr(power, relation)(1), i >= 1, v >= 0])
    result = dccdf.solve(problem, seed=seed)
    assert result.status == "converged"
    close(result.value, 1, 1e-6)


def test_a_high_tau_does_not_freeze_the_descent(monkeypatch):
    monkeypatch.setattr("dccdf.algorithms.penalty_ccp.LOWEST", 9e5)
    v, i = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(v), [cp.square(v + i) - cp.square(v - i) == 4, i >= 1, v >= 0])
    close(dccdf.solve(problem, start={v: 0.3, i: 3.4}).value, 1, 1e-6)


@pytest.mark.filterwarnings("ignore::dccdf.ConvergenceWarning")
@pytest.mark.slow
def test_a_product_of_unlike_factors_is_met_or_reported():
    v, i = cp.Variable(), cp.Variable()
    constraints = [(cp.square(v + i) - cp.square(v - i)) / 4 == 1, i >= 1e-3, v >= 0, v <= 1e5]
    result = dccdf.solve(cp.Problem(cp.Maximize(v), constraints))
    assert result.status != "converged" or abs(v.value * i.value - 1) < 1e-3


def test_complementarity_needs_no_slope():
    x = cp.Variable(2, nonneg=True)
    constraint = cp.square(x[0] + x[1]) == cp.square(x[0] - x[1])
    result = dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - [5, 1])), [constraint]))
    assert result.status == "converged"
    close(x.value, [5, 0])


@pytest.mark.parametrize(
    ("weights", "budget"), [(1, 2.5), (1, 2.99), (1, 0.5), ([300, 200, 250, 120, 80], 600)]
)
def test_a_budget_need_not_be_spent(weights, budget):
    x = cp.Variable(5)
    constraint = L0(x, weights=weights) <= budget
    result = dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [constraint]))
    supports = np.array(list(product([0, 1], repeat=5)))
    affordable = supports[(supports * weights).sum(axis=1) <= budget]
    assert result.status == "converged"
    close(result.value, ((1 - affordable) @ TARGET**2).min(), 1e-6)


def test_a_warm_start_can_be_over_budget():
    x, budget = cp.Variable(5), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [L0(x) <= budget])
    x.value = TARGET
    for budget.value in (4, 2, 1):
        assert dccdf.solve(problem, warm_start=True).status == "converged"
        close(x.value, TARGET * (np.arange(5) < budget.value), 1e-6)


def test_a_count_bounds_nothing():
    x = cp.Variable(2)
    assert dccdf.solve(cp.Problem(cp.Minimize(cp.sum(x)), [L0(x) <= 1])).status == "unbounded"


def test_what_is_not_traded_is_left_to_the_last_bit():
    held, wanted = np.random.default_rng(1).dirichlet(np.ones(8), size=2)
    w = cp.Variable(8, nonneg=True)
    constraints = [cp.sum(w) == 1, L0(w - held) <= 3]
    dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(w - wanted)), constraints))
    assert np.count_nonzero(w.value - held) == 3


def test_a_corner_of_a_domain_is_left_along_an_edge():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(9 * cp.geo_mean(x) + cp.sum_squares(x - [0.1, 0.1])))
    result = dccdf.solve(problem, start={x: np.zeros(2)})
    close(result.value, 0.1**2, 1e-6)  # at (0, 0.1), and twice that at the corner


def test_a_search_over_integers_that_is_cut_short_has_not_converged():
    rng, k = np.random.default_rng(1), cp.Variable(60, integer=True)
    loss = cp.sum_squares(rng.normal(size=(40, 60)) @ k - 10 * rng.normal(size=40))
    with pytest.warns(dccdf.ConvergenceWarning, match="time_limit"):
        result = dccdf.solve(cp.Problem(cp.Minimize(loss), [cp.abs(k) <= 5]), time_limit=0.5)
    assert result.status == "time_limit"


def test_a_missed_signal_costs_no_fallback(capsys):
    A, _, y = gaussian(20, 60, 18, seed=0)
    result = dccdf.recover(A, y, verbose=True)
    assert (result.status, result.value) == ("converged", 20)
    assert "fallback" not in capsys.readouterr().out
