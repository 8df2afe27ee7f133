"""Planted signals and noisy series, as models that can be built around any penalty."""

from functools import partial

import cvxpy as cp
import numpy as np

import dccdf


def l1(e):
    return cp.sum(e) if e.is_nonneg() else cp.norm1(e)


def planted(rng, m, share, columns=(), dtype=float):
    """Return a Gaussian A with 4m columns, and a signal with share·m normal nonzeros."""

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    x, s = np.zeros((4 * m, *columns), dtype), round(share * m)
    x[rng.choice(4 * m, s, replace=False)] = normal(s, *columns)
    return normal(m, 4 * m) / np.sqrt(m), x


# Each model takes random numbers and a size, and returns what builds it around a penalty, and the
# true signal. The counts of nonzeros are where ℓ1 mostly fails.
def exact(rng, m, share=20 / 64, dtype=float):
    A, x = planted(rng, m, share, dtype=dtype)

    def build(J):
        z = cp.Variable(x.size, complex=dtype is complex)
        return cp.Problem(cp.Minimize(J(z)), [A @ z == A @ x]), z

    return build, x


def row_norms(rng, m):
    A, X = planted(rng, m, 36 / 64, (5,))

    def build(J):
        Z = cp.Variable(X.shape)
        return cp.Problem(cp.Minimize(J(cp.norm(Z, axis=1))), [A @ Z == A @ X]), Z

    return build, X


def noisy(rng, m):
    A, x = planted(rng, m, 24 / 64)
    noise = 0.01 * rng.normal(size=m)
    y = A @ abs(x) + noise

    def build(J):
        z = cp.Variable(x.size)
        constraints = [cp.norm(A @ z - y) <= np.linalg.norm(noise), z >= 0]
        return cp.Problem(cp.Minimize(J(z)), constraints), z

    return build, abs(x)


def trend(rng, n):
    """A line with ten kinks, in noise."""
    x = np.interp(np.arange(n), np.linspace(0, n, 12), 3 * rng.normal(size=12))
    y = x + 0.3 * rng.normal(size=n)

    def build(J):
        z = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.sum_squares(z - y) + J(n / 20 * cp.diff(z, 2))), []), z

    return build, x


def kalman(rng, n, pairs=True):
    """A vehicle in the plane under a random force. A fifth of the positions seen are outliers."""
    dt, damping = 0.05, 0.05
    A = np.kron([[1, (1 - damping * dt / 2) * dt], [0, 1 - damping * dt]], np.eye(2))
    B, x = np.kron([[dt**2 / 2], [dt]], np.eye(2)), np.zeros((4, n + 1))
    for t in range(n):
        x[:, t + 1] = A @ x[:, t] + B @ rng.normal(size=2)
    y = x[:2, :n] + rng.normal(size=(2, n)) * np.where(rng.random(n) < 0.2, 20, 1)

    def build(J):
        z, w, v = cp.Variable((4, n + 1)), cp.Variable((2, n)), cp.Variable((2, n))
        constraints = [z[:, 1:] == A @ z[:, :-1] + B @ w, z[:2, :-1] + v == y]
        objective = cp.sum_squares(w) + J(2 * cp.norm(v, axis=0) if pairs else 2 * v)
        return cp.Problem(cp.Minimize(objective), constraints), z

    return build, x


def like_l1(scale):
    """Return what makes a penalty that leaves 0 as ℓ1 does."""
    return partial(partial, _like_l1, scale)


def _like_l1(scale, e):
    return scale * dccdf.Exponential(scale)(e)


def convex(build):
    problem, z = build(l1)
    problem.solve()
    return z.value


def nonconvex(build, penalty, **options):
    problem, z = build(penalty())
    return dccdf.solve(problem, **options), z.value
