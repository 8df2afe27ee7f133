"""Variables' attributes and atoms' domains hold at the answer."""

import cvxpy as cp
import numpy as np
import pytest

from dccdf import MCP
from tests.solving import near, solved

C = np.array([1.0, -2, 3])
each = pytest.mark.parametrize


@each(
    "attributes",
    [{"integer": True, "nonneg": True}, {"integer": True, "bounds": [0, 9]}, {"boolean": True}],
)
def test_a_fractional_start_ends_whole(attributes):
    z, v = cp.Variable(3, **attributes), np.array([0.3, 1.6, 2.4])
    solved(cp.sum(cp.pos(z - 3)) + 1e-5 * MCP(1)(z - v), start={z: v})
    assert z.value == near(z.value.round())


@each("attribute", ["symmetric", "PSD", "NSD"])
def test_an_asymmetric_start_ends_symmetric(attribute):
    S, target = cp.Variable((2, 2), **{attribute: True}), np.array([[0.3, 1.6], [2.4, 0.4]])
    solved(cp.sum_squares(S - target) + 0.1 * MCP(1)(S), start={S: target})
    assert S.value == near(S.value.T)
    sign = {"symmetric": 0, "PSD": 1, "NSD": -1}[attribute]
    assert np.linalg.eigvalsh(sign * S.value).min() >= -1e-6


@each("p", [3, 1.5, 5])
def test_a_convex_atoms_domain_holds(p):
    x = cp.Variable(3)
    solved(cp.sum(cp.power(x, p)) - C @ x - 0.1 * cp.norm(x))
    assert x.value[1] == near(0)
    gradient = p * abs(x.value) ** (p - 1) - C - 0.1 * x.value / np.linalg.norm(x.value)
    assert gradient[[0, 2]] == near(0, 5e-3)


def test_a_start_outside_a_domain():
    x = cp.Variable(3)
    solved(cp.sum(cp.power(x, 3)) - C @ x + 0.1 * MCP(1)(x), start={x: np.array([0.5, -1, 1])})
    assert x.value.min() >= -1e-7


@each("d", [(3, -3, 18, 3, -15, 12), (30, 0, -30), (0, 25, 50, 1)])
def test_entropy_at_the_edge_of_its_domain(d):
    d, x = np.array(d, float), cp.Variable(len(d))
    assert solved(d @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1) == near(-np.log(np.exp(-d).sum()))


def test_a_root_at_the_edge_of_its_domain():
    x = cp.Variable(3)
    assert solved(cp.sum(cp.power(x, 1.5)) + np.array([5, 1, -1.5]) @ x) == near(-0.5)
