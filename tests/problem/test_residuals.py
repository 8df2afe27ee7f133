"""A variable that looks like a residual is eliminated only if it is one."""

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from tests.solving import near, plain, solved

C = np.array([1.0, -2, 3])
L1 = dccdf.L1()
each = pytest.mark.parametrize


def test_a_variable_in_two_squares():
    t = cp.Variable()
    assert solved(cp.square(t) + cp.square(t - 1)) == near(0.5)
    assert solved(cp.square(t - 1) + 3 * cp.square(t)) == near(0.75)


@each("order", [1, -1])
def test_an_error_variable_beside_a_penalty(order):
    x, e = cp.Variable(3), cp.Variable(3)
    terms = [cp.sum_squares(e), cp.sum_squares(x + e - C), L1(x)]
    assert solved(sum(terms[::order])) == near(4.5)


def test_a_residual_with_other_duties():
    x, e = cp.Variable(3), cp.Variable(3)
    for extra, constraints in [(cp.sum(e), []), (0, [e >= -0.1]), (cp.norm1(e), [])]:
        loss, constraints = cp.sum_squares(e) + extra, [e == x - C, *constraints]
        right = plain(loss + cp.norm1(x), *constraints)
        assert solved(loss + L1(x), *constraints) == near(right)
