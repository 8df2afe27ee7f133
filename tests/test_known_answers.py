"""Problems whose answers come from a closed form or from other software."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from tests.cases import (
    A_R,
    DENOISED,
    X_R,
    Y_R,
    V,
    close,
    data_file,
    denoising,
    mcp,
    recovery,
    two_minima,
)

#: The default takes the compiled engines, and a name takes plain CVXPY.
either_way = pytest.mark.parametrize("solver", [None, "CLARABEL"])


@either_way
def test_denoising(solver):
    x, problem = denoising()
    result = dccdf.solve(problem, solver=solver)
    close(x.value, DENOISED)
    assert result.status == "converged"
    assert result.value == pytest.approx(4.125) == problem.value
    assert problem.status == "optimal"


@either_way
def test_recovery_beats_l1(solver):
    x, problem = recovery()
    result = problem.solve(method="dccdf", solver=solver)
    close(x.value, X_R)
    assert result.value == pytest.approx(2 - np.exp(-2.5) - np.exp(-0.25))
    x, problem = recovery(dccdf.L1())
    dccdf.solve(problem, solver=solver)
    close(x.value, [8, 0, 1, 1])


@either_way
@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (lambda x: [x >= 0, x <= 4], [0, 1.5, 4, 0]),
        (lambda x: [x >= 0, x <= np.array([np.inf, np.inf, 4, 9])], [0, 1.5, 4, 0]),
        (lambda x: [x[2] <= np.array([np.inf, 9, 4])], [0, 1.5, 4, -1.5]),
        (lambda x: [cp.norm1(x) <= 1.2], [0, 0, 1.2, 0]),
        (lambda x: [cp.norm2(x[2:3]) <= 4, cp.exp(x[1]) <= 1], [0, 0, 4, -1.5]),
    ],
)
def test_extra_constraints(constraints, expected, solver):
    x, problem = denoising(constraints=constraints)
    result = dccdf.solve(problem, solver=solver)
    close(x.value, expected)
    assert result.violation <= 1e-7


@either_way
def test_infeasible(solver):
    x, problem = recovery(constraints=lambda x: [x >= 0, x[0] >= 20])
    result = dccdf.solve(problem, solver=solver)
    assert result.status == "infeasible" == problem.status
    assert x.value is None
    assert result.value == np.inf == problem.value


@either_way
def test_unbounded(solver):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(dccdf.Exponential()(x) - 0.1 * x), [x >= 0])
    assert dccdf.solve(problem, solver=solver, start={x: 9}).status == "unbounded"
    assert problem.value == -np.inf


@either_way
@pytest.mark.parametrize("minimum", [[1 / 3, 0, 1 / 3], [0, 1, 0]])
def test_the_start_is_used(minimum, solver):
    x, problem = two_minima()
    dccdf.solve(problem, start={x: minimum}, solver=solver)
    close(x.value, minimum)
    dccdf.solve(problem, start="current", solver=solver)
    close(x.value, minimum)


def test_values_left_by_an_earlier_solve_are_ignored():
    x, problem = two_minima()
    x.value = np.array([0.0, 1, 0])
    dccdf.solve(problem, continuation=False)
    close(x.value, [1 / 3, 0, 1 / 3])


@pytest.mark.parametrize("seed", range(5))
def test_restarts_find_the_global_minimum_and_repeat(seed):
    x, problem = two_minima()
    first = dccdf.solve(problem, restarts=20, seed=seed)
    found = x.value
    close(found, [0, 1, 0])
    second = dccdf.solve(problem, restarts=20, seed=seed)
    assert (first.n_iter, first.history) == (second.n_iter, second.history)
    assert np.array_equal(found, x.value)


@either_way
def test_the_steps_are_the_textbooks(solver):
    x, problem = denoising(np.array(2.0))
    seen = []
    dccdf.solve(problem, start={x: 0}, solver=solver, callback=lambda _: seen.append(x.value))
    close(seen[:5], 1.5 - 0.5 / 3.0 ** np.arange(5))
    close(seen[-1], 1.5)


def test_maximising():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - V) / 2 - mcp(x)))
    result = dccdf.solve(problem)
    close(x.value, DENOISED)
    close([result.value, problem.value, result.history[-1]], -4.125)


@either_way
def test_weights(solver):
    x, problem = denoising(weights=[0, 1, 1, 0.5])
    dccdf.solve(problem, solver=solver)
    close(x.value, [0.5, 1.5, 5, -1.8])


def test_parameters():
    x, v, c, w = cp.Variable(4), cp.Parameter(4, value=V), cp.Parameter(value=1), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + c * mcp(x, w)))
    w.value = np.ones(4)
    dccdf.solve(problem)
    close(x.value, DENOISED)
    v.value, c.value, w.value = -V, 0.5, np.array([0, 2, 2, 1])
    dccdf.solve(problem)
    close(x.value, [-0.5, -1.5, -5, 1.8])


@either_way
@pytest.mark.parametrize("c", [1e-9, 1e-6, 1e6, 1e9])
def test_units(c, solver):
    x, problem = recovery(A=c * A_R, y=c * Y_R)
    dccdf.solve(problem, solver=solver)
    close(x.value, X_R)
    x, problem = recovery(dccdf.Exponential(4 * c), y=c * Y_R)
    dccdf.solve(problem, solver=solver)
    close(x.value / c, X_R)
    J = dccdf.MCP(c, 3)
    objective = cp.Minimize(cp.sum_squares(x - c * V) / 2 + J.classic_weight * J(x))
    dccdf.solve(cp.Problem(objective, [cp.norm(x) <= 100 * c]), solver=solver)
    close(x.value / c, DENOISED)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
def test_memory_is_linear():
    script = """
import re, numpy as np, dccdf
from tests.cases import DENOISED, V, close, denoising
x, problem = denoising(np.tile(V, 25_000))
dccdf.solve(problem)
close(x.value, np.tile(DENOISED, 25_000))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert int(run.stdout) < 1e6  # kB


@either_way
@pytest.mark.parametrize("continuation", [None, False])
def test_infinite_slope_at_zero(solver, continuation):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize((x - 4.5) ** 2 / 2 + 2 * dccdf.Lp(0.5)(x)))
    dccdf.solve(problem, solver=solver, continuation=continuation)
    close(x.value, 4)


@either_way
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_l0_thresholds_at_the_root_of_twice_its_weight(unit, solver):
    x, v = cp.Variable(5), np.array([0.3, -1.2, 1.6, -2, 40])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - unit * v) / 2 + unit**2 * dccdf.L0()(x)))
    result = dccdf.solve(problem, solver=solver)
    close(x.value / unit, [0, 0, 1.6, -2, 40])
    close(result.value / unit**2, 3 + (0.3**2 + 1.2**2) / 2)


def test_complex():
    x, problem = denoising(np.array([0.3 + 0.4j, 1.2 + 1.6j, 3 + 4j]))
    dccdf.solve(problem)
    close(x.value, [0, 0.9 + 1.2j, 3 + 4j])


@pytest.mark.parametrize("surrogate", ["auto", "dc"])
def test_groups(surrogate):
    X = cp.Variable((3, 2))
    loss = cp.sum_squares(X - np.array([[0.3, 0.4], [1.2, 1.6], [3, 4]])) / 2
    dccdf.solve(cp.Problem(cp.Minimize(loss + mcp(cp.norm(X, 2, axis=1)))), surrogate=surrogate)
    close(X.value, [[0, 0], [0.9, 1.2], [3, 4]])


@either_way
def test_residuals(solver):
    c = cp.Variable()
    problem = cp.Problem(cp.Minimize(2 * dccdf.CappedL1(2)(np.array([0, 0, 1, 10, 10]) - c)))
    result = dccdf.solve(problem, solver=solver)
    close([c.value, result.value], [0, 5])


@pytest.mark.parametrize("phase", [1, 1j])
def test_singular_values(phase):
    X = cp.Variable((3, 3), complex=phase != 1)
    loss = cp.sum_squares(X - phase * np.diag([5, 2, 0.5])) / 2
    dccdf.solve(cp.Problem(cp.Minimize(loss + 1.5 * dccdf.MCP(1, 3).spectral(X))))
    close(X.value, phase * np.diag([5, 1.5, 0]), 1e-3)


def test_own_cdf():
    x, problem = recovery(dccdf.from_cdf(lambda t: np.tanh(t / 4)))
    result = dccdf.solve(problem)
    close(x.value, X_R)
    close(result.value, np.tanh(2.5) + np.tanh(0.25))


def test_no_minimiser():
    x = cp.Variable()
    result = dccdf.solve(cp.Problem(cp.Minimize(10 * cp.logistic(-x) + mcp(x))))
    assert np.isfinite(x.value)
    close(result.value, 1.5)


@pytest.mark.parametrize(
    ("lam", "tolerance", "expected"),
    [
        (
            0.016946422442224125,
            1e-5,
            "0.494154801 0.569546027 0.614419811 -0.020913467 0.097352536 0.752397339 "
            "-0.104959403 0 0.005324465",
        ),
        (0.1, 3e-4, "-0.6973059 0.5387509 0.6382717 0 0 0.61028 0 0 0"),
    ],
)
@either_way
def test_prostate_agrees_with_ncvreg(lam, tolerance, expected, solver):
    """The coefficients are those of ncvreg 3.16, on the data of Stamey et al. (1989)."""
    data = np.loadtxt(data_file("prostate.csv"), delimiter=",", skiprows=1)
    y, X = data[:, 0], data[:, 1:]
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    b, intercept, J = cp.Variable(8), cp.Variable(), dccdf.MCP(lam, 3)
    loss = cp.sum_squares(y - intercept - Z @ b) / (2 * len(y))
    dccdf.solve(cp.Problem(cp.Minimize(loss + J.classic_weight * J(b))), solver=solver)
    slopes = b.value / X.std(axis=0)
    found = [intercept.value - X.mean(axis=0) @ slopes, *slopes]
    close(found, np.array(expected.split(), dtype=float), tolerance)
