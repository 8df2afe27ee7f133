"""Valid models of unusual form."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints import PowCone3D, PowConeND
from numpy.random import default_rng

import dccdf
from tests.solving import near, plain, solved

C = np.array([1.0, -2, 3])
L1 = dccdf.L1()
each = pytest.mark.parametrize


@each(
    ("atom", "right"),
    [(cp.norm1, 6), (cp.norm_inf, 12), (cp.pnorm, 6 * 2**0.5), (cp.sum_squares, 2**0.5 + 10**0.5)],
)
def test_keepdims(atom, right):
    X = cp.Variable((2, 2))
    bound = atom(X, axis=1, keepdims=True) <= np.array([[1], [5]])
    assert solved(cp.Maximize(cp.sum(X)), X >= 0, bound) == near(right)


@each("sign", [1, -1])
def test_a_semidefinite_parameter(sign):
    B, w = default_rng(0).normal(size=(30, 10)) + 1, cp.Variable(30)
    P = cp.Parameter((30, 30), **{"PSD" if sign > 0 else "NSD": True})
    P.value, simplex = sign * B @ B.T, [w >= 0, cp.sum(w) == 1]
    right = plain(cp.sum_squares(B.T @ w), *simplex)
    assert solved(sign * cp.quad_form(w, P), *simplex) == near(right)


@each("weights", [[0.2] * 5, [0.33333333] * 3, [0.1, 0.2, 0.3, 0.4]])
def test_a_power_cone(weights):
    x, t = cp.Variable(len(weights)), cp.Variable()
    assert solved(cp.Maximize(t), PowConeND(x, t, np.array(weights)), x <= 2) == near(2)


def test_a_power_cone_in_three_dimensions():
    x, t = cp.Variable(2), cp.Variable()
    assert solved(cp.Maximize(t), PowCone3D(x[0], x[1], t, 0.25), x <= [16, 1]) == near(2)


def test_a_constraint_on_a_triangle():
    S, target = cp.Variable((3, 3), symmetric=True), np.array([[1, 2, 3], [2, 1, -1], [3, -1, 2]])
    assert solved(cp.sum_squares(S - target), cp.upper_tri(S) <= 0) == near(26)
    assert solved(cp.sum_squares(S - target), cp.upper_tri(S) == 0) == near(28)


@each("value", [2j, 3 + 4j])
def test_a_complex_cone(value):
    t, z = cp.Variable(), cp.Variable(2, complex=True)
    assert solved(t, cp.SOC(t, z), z == value) == near(2**0.5 * abs(value))


def test_things_of_size_zero():
    x, none = cp.Variable(3), cp.Variable(0)
    loss = cp.sum_squares(x - C) + L1(x)
    assert solved(loss, np.zeros((0, 3)) @ x <= np.zeros(0)) == near(5.25)
    assert solved(loss, np.zeros((0, 3)) @ x == np.zeros(0)) == near(5.25)
    assert solved(loss + cp.sum(none), none >= 0) == near(5.25)


@each(("gate", "right"), [("And", 0.65), ("Or", 0.05), ("Xor", 0.05)])
def test_logic_in_a_quadratic_model(gate, right):
    if "ECOS_BB" not in cp.installed_solvers():
        pytest.skip("needs a mixed-integer quadratic solver")
    a, b = cp.Variable(boolean=True), cp.Variable(boolean=True)
    holds = getattr(cp.logic, gate)(a, b) == 1
    assert solved(cp.square(a - 0.9) + cp.square(b - 0.2), holds) == near(right)
