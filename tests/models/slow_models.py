"""Models that are slow unless they are handled with care: many rows, loops, semidefinite terms."""

import cvxpy as cp
import numpy as np

import dccdf


def filter_design(rng, J=None):
    """The low-pass filter with the fewest taps: 31 unknowns under 790 inequalities."""
    omega, h = np.linspace(0, np.pi, 450), cp.Variable(31)
    basis = np.cos(np.outer(omega, np.arange(31))) * np.append(1, np.full(30, 2))
    passed, stopped = basis[omega <= 0.12 * np.pi] @ h, basis[omega >= 0.24 * np.pi] @ h
    constraints = [passed >= 10**-0.005, passed <= 10**0.005, cp.abs(stopped) <= 1e-3]
    return cp.Problem(cp.Minimize((J or dccdf.L0())(h)), constraints), {}


def looped_phase_retrieval(rng, n=128):
    """A complex signal from 3n moduli, with a variable and two constraints for each."""
    A = rng.random((3 * n, n)) + 1j * rng.random((3 * n, n))
    y = abs(A @ (rng.random(n) + 1j * rng.random(n)))
    x, constraints = cp.Variable(2 * n), []
    start = {x: rng.random(2 * n)}
    for a, modulus in zip(A, y, strict=True):
        start[z := cp.Variable(2)] = -rng.random(2)
        parts = np.block([[a.real, -a.imag], [a.imag, a.real]])
        constraints += [cp.norm(z) == modulus, z == parts @ x]
    return cp.Problem(cp.Minimize(0), constraints), start


def covariance(rng, n=20, samples=30):
    """The likeliest covariance whose entries have known signs."""
    root = np.eye(n) + rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.05)
    truth, S, t = root @ root.T, cp.Variable((n, n), PSD=True), cp.Variable()
    fit = sum(cp.matrix_frac(root @ rng.normal(size=n), S) for _ in range(samples)) / samples
    signs = [S[truth > 0] >= 0, S[truth < 0] <= 0, S[truth == 0] == 0]
    return cp.Problem(cp.Minimize(cp.log_det(S) + t), [fit <= t, *signs]), {S: np.eye(n), t: 0.0}
