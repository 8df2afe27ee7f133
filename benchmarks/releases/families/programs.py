"""Ordinary CVXPY programs, in spellings that the grammar does not reach.

They have deep, looped or batched expressions, Parameters, or unusual atoms and attributes.
"""

from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dccdf
from benchmarks.releases.families.trial import Trial, problem_trial, seeded


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


# Deep and looped expressions


def running_maximum(rng):
    x = cp.Variable(100)
    return minimise(reduce(cp.maximum, x) + cp.sum_squares(x - rng.normal(size=100)))


def unrolled_recurrence(rng):
    inputs, state, cost = cp.Variable(40), 1.0, 0
    for step, target in zip(inputs, rng.normal(size=40), strict=True):
        state = 0.9 * state + step
        cost += cp.square(state - target)
    return minimise(cost + dccdf.MCP(0.5)(inputs))


def backlog(rng):
    service, waiting = cp.Variable(50, nonneg=True), 0
    for served, arrived in zip(service, rng.uniform(0, 2, 50), strict=True):
        waiting = cp.pos(waiting + arrived - served)
    return minimise(waiting + cp.sum_squares(service))


def sum_of_scalar_terms(rng):
    x, points = cp.Variable(5), rng.normal(size=(300, 6))
    return minimise(sum(cp.abs(point[1:] @ x - point[0]) for point in points))


def control_in_a_loop(rng, steps=30):
    A, B = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2))
    constraints = [x[0] == rng.normal(size=4)]
    for t in range(steps):
        constraints += [x[t + 1] == A @ x[t] + B @ u[t], cp.norm_inf(u[t]) <= 1]
    return minimise(cp.sum_squares(x) + dccdf.Exponential(0.3)(u), *constraints)


# Batched and structured linear maps


def batched_product(rng):
    X = cp.Variable((300, 3, 3))
    return minimise(cp.sum_squares(X @ rng.normal(size=(3, 5)) - rng.normal(size=(300, 3, 5))))


def tensor_with_margins(rng):
    X, target = cp.Variable((8, 9, 10), nonneg=True), rng.random((8, 9, 10))
    return minimise(cp.sum_squares(X - target), cp.sum(X, axis=(0, 2)) == 10)


def broadcast_effects(rng):
    rows, columns = cp.Variable((40, 1)), cp.Variable((1, 30))
    return minimise(cp.sum(cp.huber(rows + columns - rng.normal(size=(40, 30)))), rows[0] == 0)


def deconvolution(rng):
    x, kernel = cp.Variable(400), np.hanning(9)
    y = np.convolve(kernel, rng.random(400) < 0.03) + 0.05 * rng.normal(size=408)
    return minimise(cp.sum_squares(cp.convolve(kernel, x) - y) + 0.3 * dccdf.LogSum(0.5)(x), x >= 0)


def kronecker_factor(rng):
    X = cp.Variable((12, 12))
    return minimise(cp.sum_squares(cp.kron(rng.normal(size=(3, 3)), X) - rng.normal(size=(36, 36))))


def partial_trace(rng):
    X, cost = cp.Variable((6, 6), PSD=True), rng.normal(size=(6, 6))
    return minimise(cp.trace(cost @ X), cp.partial_trace(X, (2, 3), 0) == np.eye(3))


def long_cumulative_sum(rng):
    x = cp.Variable(1500)
    return minimise(cp.sum_squares(cp.cumsum(x) - rng.normal(size=1500).cumsum()) + cp.norm1(x))


def image_with_total_variation(rng):
    X = cp.Variable((24, 24))
    image = np.kron(rng.normal(size=(3, 3)), np.ones((8, 8))) + 0.2 * rng.normal(size=(24, 24))
    return minimise(cp.sum_squares(X - image) + 0.5 * cp.tv(X))


def sparse_linear_program(rng):
    A, x = sp.csr_array(rng.random((200, 500)) * (rng.random((200, 500)) < 0.02)), cp.Variable(500)
    return minimise(rng.random(500) @ x, A @ x >= A @ rng.random(500), x >= 0)


# Parameters


def atoms_of_parameters(rng):
    x, p = cp.Variable(300), cp.Parameter(300, pos=True, value=rng.uniform(0.5, 1, 300))
    return minimise(cp.sum_squares(cp.multiply(cp.cumsum(p) / 100, x) - cp.log(p)) + cp.norm1(x))


def parameters_as_matrices(rng):
    root, x = rng.normal(size=(20, 20)), cp.Variable(20)
    P = cp.Parameter((20, 20), PSD=True, value=root @ root.T)
    A = cp.Parameter((5, 20), value=rng.normal(size=(5, 20)))
    return minimise(cp.quad_form(x, P) + dccdf.SCAD(0.2)(x), A @ x == 1)


def parameters_inside_atoms(rng):
    x, p = cp.Variable(20), cp.Parameter(pos=True, value=0.5)
    residual = rng.normal(size=(40, 20)) @ x - rng.normal(size=40)
    return minimise(cp.sum(cp.huber(residual, p)) + cp.quad_over_lin(x, p) + cp.norm1(x) / p)


def sweep_of_a_parameter(seed):
    """Ten solves of one problem, of which the last is judged."""
    rng, x, weight = np.random.default_rng(seed), cp.Variable(50), cp.Parameter(nonneg=True)
    loss = cp.sum_squares(rng.normal(size=(80, 50)) @ x - rng.normal(size=80))
    trial = problem_trial(minimise(loss + weight * dccdf.LogSum(1)(x), cp.sum(x) == 1))

    def sweep():
        for value in np.geomspace(20, 2, 10):
            weight.value = value
            result = trial.solve()
        return result

    return Trial(sweep, trial.assess)


# Atoms and cones


def even_powers(rng):
    x = cp.Variable(5)
    powers = cp.power(x, 4, approx=False) + cp.power(x, 8)
    return minimise(cp.sum_squares(x - 2 * rng.normal(size=5)) + cp.sum(powers))


def maximum_entropy(rng):
    p, A = cp.Variable(100), rng.normal(size=(10, 100))
    moments = A @ p == A @ rng.dirichlet(np.ones(100))
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [moments, cp.sum(p) == 1])


def poisson_regression(rng):
    A, x = rng.normal(size=(100, 15)) / 2, cp.Variable(15)
    counts = rng.poisson(np.exp(A[:, 0] - A[:, 1]))
    return minimise(cp.sum(cp.exp(A @ x)) - counts @ A @ x + 3 * dccdf.MCP(0.2)(x))


def sparse_precision(rng):
    S, X = np.cov(rng.normal(size=(6, 30))), cp.Variable((6, 6), PSD=True)
    penalty = dccdf.Exponential(0.5)(cp.upper_tri(X))
    return minimise(cp.trace(S @ X) - cp.log_det(X) + 0.2 * penalty)


def portfolio_with_tail_risk(rng):
    returns, w = 0.1 + rng.normal(size=(200, 20)), cp.Variable(20, nonneg=True)
    return minimise(cp.cvar(-returns @ w, 0.9) + cp.var(returns @ w), cp.sum(w) == 1)


def explicit_cones(rng):
    x, t = cp.Variable(3), cp.Variable(3)
    cones = [cp.ExpCone(x, np.ones(3), t), cp.PowCone3D(t[0], t[1], x[2], 0.3), cp.SOC(t[2] + 1, x)]
    return minimise(cp.sum(t) + cp.sum_squares(x - rng.normal(size=3)), *cones)


def low_rank_completion(rng):
    X, seen = cp.Variable((8, 8)), rng.random((8, 8)) < 0.7
    truth = np.outer(rng.normal(size=8), rng.normal(size=8))
    return minimise(dccdf.LogSum(1).spectral(X), X[seen] == truth[seen])


# Attributes


def diagonal_scaling(rng):
    D, A = cp.Variable((8, 8), diag=True), rng.normal(size=(8, 8))
    return minimise(cp.sigma_max(A - D))


def hermitian_state(rng):
    X = cp.Variable((4, 4), hermitian=True)
    target = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    return minimise(cp.norm(X - target, "fro"), X >> 0, cp.real(cp.trace(X)) == 1)


def bounds_as_arrays(rng):
    x = cp.Variable(200, bounds=[-rng.random(200), rng.random(200)])
    loss = cp.sum_squares(rng.normal(size=(100, 200)) @ x - 5 * rng.normal(size=100))
    return minimise(loss + cp.norm1(x))


def knapsack(rng):
    chosen = cp.Variable(30, boolean=True)
    return cp.Problem(cp.Maximize(rng.random(30) @ chosen), [rng.random((3, 30)) @ chosen <= 5])


def facility_location(rng):
    is_open, shares = cp.Variable((6, 1), boolean=True), cp.Variable((6, 15), nonneg=True)
    cost = cp.sum(is_open) + cp.sum(cp.multiply(rng.random((6, 15)), shares))
    return minimise(cost, cp.sum(shares, axis=0) == 1, shares <= is_open)


KINDS = {"sweep_of_a_parameter": sweep_of_a_parameter} | seeded(
    problem_trial,
    running_maximum,
    unrolled_recurrence,
    backlog,
    sum_of_scalar_terms,
    control_in_a_loop,
    batched_product,
    tensor_with_margins,
    broadcast_effects,
    deconvolution,
    kronecker_factor,
    partial_trace,
    long_cumulative_sum,
    image_with_total_variation,
    sparse_linear_program,
    atoms_of_parameters,
    parameters_as_matrices,
    parameters_inside_atoms,
    even_powers,
    maximum_entropy,
    poisson_regression,
    sparse_precision,
    portfolio_with_tail_risk,
    explicit_cones,
    low_rank_completion,
    diagonal_scaling,
    hermitian_state,
    bounds_as_arrays,
    knapsack,
    facility_location,
)
