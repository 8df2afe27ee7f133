"""What a count takes for zero, and what it does not."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.random import default_rng

import dccdf
from tests.solving import model, near, solved

C = np.array([1.0, -2, 3])
L0 = dccdf.L0()
each = pytest.mark.parametrize


@each("order", [2, 3])
def test_a_budget_on_higher_differences(order):
    x = cp.Variable(5)
    solved(cp.sum_squares(x - np.array([0, 1, 2, 1, 0.1])), L0(cp.diff(x, order)) <= 1)
    assert np.sum(abs(np.diff(x.value, order)) > 1e-11) <= 1


def test_trend_filtering_counts_its_kinks():
    x = cp.Variable(60)
    y = abs(np.arange(60) - 30) / 60 + 0.01 * default_rng(0).normal(size=60)
    value = solved(cp.sum_squares(x - y) + 0.01 * L0(cp.diff(x, 2)))
    kinks = np.sum(abs(np.diff(x.value, 2)) > 1e-9)
    assert value == near(np.sum((x.value - y) ** 2) + 0.01 * kinks)
    assert value <= 0.01469


def test_outliers_are_counted():
    rng, z = default_rng(0), cp.Variable(3)
    A = rng.normal(size=(20, 3))
    y = A @ C + np.r_[5, -7, np.zeros(18)]
    result = dccdf.solve(model(L0(A @ z - y)))
    assert (result.status, result.value, result.history[-1]) == ("converged", 2, 2)
    assert z.value == near(C, 1e-9)


def test_trades_are_counted():
    w, held = cp.Variable(4), np.array([0.1, 0.2, 0.3, 0.4])
    assert solved(L0(w - held), cp.sum(w) == 1, w >= 0, w[0] >= 0.45) == 2


@each("ratio", [2e-8, 1e-10, -3e-7])
def test_a_small_entry_that_is_needed(ratio):
    v = cp.Variable(3)
    assert solved(L0(v), v[0] >= 1, v[1] == ratio * v[0], cp.norm(v) <= 1000) == 2
    assert v.value[1] / v.value[0] / ratio == near(1, 1e-4)


@each("decades", [2, -2, 4])
def test_the_units_of_columns(decades):
    B, x = default_rng(0).normal(size=(30, 20)), cp.Variable(20)
    A, y = B * np.logspace(-decades, decades, 20), B[:, [0, 10, 19]] @ C
    assert solved(cp.sum_squares(A @ x - y) + L0(x)) == near(3)


def test_a_magnitude_beside_a_pole_is_not_taken_for_rounding():
    x = cp.Variable(2)
    x.value = np.array([1 + 1e-13, 1 + 2e-12])
    assert dccdf.CappedL1(1)(cp.inv_pos(x - 1)).value == 2
    assert dccdf.L0()(cp.pos(x - 1 - np.array([0, 1.9e-12]))).value == 0
