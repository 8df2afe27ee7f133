"""Small random models with a count.

Each kind has several losses and constraints, and its count in a budget or in the objective.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dccdf


@dataclass
class Case:
    """Minimise loss + cost·count, with a count of at most `limit`.

    What is counted are the entries of `counted`, or its rows. One that is not zero is at least
    `floor`.
    """

    loss: cp.Expression
    constraints: list
    counted: cp.Expression
    cost: float = 0.0
    limit: int | None = None
    floor: float = 0.0

    def problem(self):
        e, L0 = self.counted, dccdf.L0()
        count = L0(e if e.ndim == 1 else cp.norm(e, axis=1))
        extra = [] if self.limit is None else [count <= self.limit]
        extra += [cp.square(e) >= self.floor * e] if self.floor else []
        objective = self.loss + self.cost * count if self.cost else self.loss
        return cp.Problem(cp.Minimize(objective), self.constraints + extra)


def correlated(rng, m, n):
    return rng.normal(size=(m, n)) + rng.uniform(0, 1.5) * rng.normal(size=(m, 1))


def fit(rng, r):
    losses = cp.sum_squares(r), cp.norm1(r), cp.sum(cp.huber(r, 0.5)), cp.norm(r)
    return losses[rng.choice(4, p=(0.4, 0.2, 0.2, 0.2))]


def either(rng, limit, cost):
    """Put the count in a budget, or in the objective."""
    return {"limit": limit} if rng.random() < 0.6 else {"cost": cost * rng.uniform(0.5, 2)}


def trades(rng, n=12):
    """Rebalance a portfolio by a few trades, or build one with a minimum holding."""
    w, held, R = cp.Variable(n), rng.dirichlet(np.full(n, 3)), correlated(rng, 24, n)
    mean, constraints = rng.uniform(0, 1, n), [cp.sum(w) == 1, w >= 0]
    constraints += [mean @ w >= np.quantile(mean, 0.6)] * (rng.random() < 0.5)
    if rng.random() < 0.3:
        return Case(fit(rng, R @ w), constraints, w, limit=3, floor=rng.uniform(0.1, 0.3))
    loss = fit(rng, R @ (w - rng.dirichlet(np.ones(n))))
    return Case(loss, constraints, w - held, **either(rng, 4, 0.4))


def kinks(rng, n=16):
    """Fit a noisy series by a few jumps or kinks."""
    x, order = cp.Variable(n), rng.integers(1, 3)
    y = rng.normal(size=n) * (rng.random(n) < 0.3)
    y = np.cumsum(y if order == 1 else np.cumsum(y) / 2) + 0.3 * rng.normal(size=n)
    constraints = [[], [x >= np.quantile(y, 0.2)], [x[0] == y[0]]][rng.integers(3)]
    return Case(fit(rng, x - y), constraints, cp.diff(x, order), **either(rng, 3, 1.2))


def groups(rng, count=10, size=3):
    """Regress or classify by a few groups of features."""
    W, A = cp.Variable((count, size)), correlated(rng, 30, count * size)
    truth = rng.normal(size=(count, size)) * (rng.random((count, 1)) < 0.5)
    y, prediction = A @ truth.ravel() + rng.normal(size=30), A @ cp.vec(W, order="C")
    if rng.random() < 0.25:
        loss = cp.sum(cp.logistic(-cp.multiply(np.sign(y), prediction))) + cp.sum_squares(W) / 10
        return Case(loss, [], W, **either(rng, 3, 2.5))
    constraints = [[], [], [cp.abs(W) <= 1]][rng.integers(3)]
    return Case(fit(rng, (prediction - y) / 3), constraints, W, **either(rng, 3, 1.5))


def outliers(rng, m=14, n=3):
    """Fit a plane to all but a few points, some of which have leverage."""
    x, A, is_bad = cp.Variable(n), rng.normal(size=(m, n)), rng.permutation(m) < 3
    y = A @ rng.normal(size=n) + 0.3 * rng.normal(size=m) + 3 * is_bad * rng.normal(size=m)
    A[is_bad] *= rng.uniform(1, 4)
    shifts = cp.Variable(m)
    r = A @ x + shifts - y
    if rng.random() < 0.3:
        return Case(cp.Constant(0), [cp.abs(r) <= 0.5], shifts, cost=1.0)
    return Case(fit(rng, r), [], shifts, **either(rng, 3, 1.0))


def fewest(rng, n=13):
    """Meet some conditions with as few active entries as can be."""
    x, truth = cp.Variable(n), rng.uniform(0.3, 1, n) * (rng.permutation(n) < 5)
    A, B = correlated(rng, 9, n), rng.uniform(0, 1, (12, n)) * (rng.random((12, n)) < 0.5)
    constraints = [
        [cp.abs(A @ (x - truth)) <= 0.5, cp.abs(x) <= 2],
        [cp.norm(A @ (x - truth)) <= 0.8],
        [B @ x >= B @ truth, x >= 0, x <= 1.5],
        [A[:7] @ x == A[:7] @ (truth * (truth < 0.9))],
    ][rng.integers(4)]
    return Case(cp.Constant(0), constraints, x, cost=1.0)


KINDS = (trades, kinks, groups, outliers, fewest)


def case_of(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))
