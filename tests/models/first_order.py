"""Small random models of every kind that the first-order engine takes.

Each has one or two penalties, and any of the losses and constraints.
"""

import cvxpy as cp
import numpy as np

import dccdf

SIDE, ROWS = (4, 5), 9
NONCONVEX = (
    dccdf.Exponential(1),
    dccdf.LogSum(0.3),
    dccdf.MCP(0.5),
    dccdf.Lp(0.5),
    dccdf.L0(),
    dccdf.Weibull(2, 1),
)


def isotropic(X):
    steps = [cp.diff(X, axis=0)[:, 1:], cp.diff(X, axis=1)[1:]]
    return cp.norm(cp.vstack([cp.vec(step, order="F") for step in steps]), axis=0)


PENALTIES = {
    "entries": lambda J, X, Wx: J(X),
    "transform": lambda J, X, Wx: J(Wx),
    "differences": lambda J, X, Wx: J(cp.diff(X, axis=0)) + J(cp.diff(X, axis=1)),
    "isotropic": lambda J, X, Wx: J(isotropic(X)),
    "rows": lambda J, X, Wx: J(cp.norm(X, axis=1)),
    "rank": lambda J, X, Wx: (J if J.is_concave else dccdf.L1()).spectral(X),
    "rank of a map": lambda J, X, Wx: (J if J.is_concave else dccdf.L1()).spectral(X[1:] - X[:-1]),
}
#: Each takes a residual, whose value at a feasible point is given.
LOSSES = {
    "squares": lambda r, at: cp.sum_squares(r),
    "huber": lambda r, at: cp.sum(cp.huber(cp.real(r), 0.3)),
    "l1": lambda r, at: cp.norm1(r),
    "hinge": lambda r, at: cp.sum(cp.pos(cp.real(r) + 0.5)),
    "norm": lambda r, at: 2 * cp.norm(r),
}
FITS = {
    "equality": lambda r, at: r == at,
    "ball": lambda r, at: cp.norm(r) <= np.linalg.norm(at),
    "squared ball": lambda r, at: cp.sum_squares(r) <= np.linalg.norm(at) ** 2,
    "l1 ball": lambda r, at: cp.norm1(r) <= abs(at).sum(),
    "tube": lambda r, at: cp.abs(r) <= abs(at).max(),
    "inequalities": lambda r, at: cp.real(r) >= at.real,
}
OWN = {
    "bounds": lambda X, P, mask: [cp.real(X) >= P.real.min(), cp.real(X) <= P.real.max()],
    "mask": lambda X, P, mask: [X[mask] == P[mask]],
    "product mask": lambda X, P, mask: [cp.multiply(mask, X) == mask * P],
    "sum": lambda X, P, mask: [cp.sum(X) == P.sum()],
    "row balls": lambda X, P, mask: [cp.norm(X, axis=1) <= 0.1 + np.linalg.norm(P, axis=1)],
}


def model(seed, wrap, *, convex):
    """Return a feasible model and the names of its parts. `wrap` is applied to each map."""
    rng = np.random.default_rng(seed)
    complex_map, complex_variable, two = rng.random(3) < (0.3, 0.15, 0.25)
    J = NONCONVEX[rng.integers(len(NONCONVEX))]
    J = dccdf.L1() if convex else J

    def normal(*shape, imaginary=False):
        values = rng.normal(size=shape)
        return values + 1j * rng.normal(size=shape) if imaginary else values

    def some(table, count):
        return rng.choice(list(table), count, replace=False).tolist()

    P = normal(*SIDE, imaginary=complex_variable) * (rng.random(SIDE) < 0.5)
    X, Y = (cp.Variable(SIDE, complex=bool(complex_variable)) for _ in range(2))
    x = cp.vec(X + Y if two else X, order="C")
    names = some(PENALTIES, rng.integers(1, 3))
    Wx = wrap(normal(P.size + 3, P.size) / 4) @ cp.vec(X, order="C")
    objective = sum(rng.uniform(0.2, 1) * PENALTIES[name](J, X, Wx) for name in names)
    objective, constraints = objective + J(Y) if two else objective, []
    for name in (data := some(LOSSES | FITS, rng.integers(1, 3))):
        A, noise = normal(ROWS, P.size, imaginary=complex_map), 0.3 * normal(ROWS)
        part = (LOSSES | FITS)[name](wrap(A) @ x - (A @ P.ravel() - noise), noise)
        objective, constraints = (
            (objective + part, constraints) if name in LOSSES else (objective, [*constraints, part])
        )
    for name in (own := some(OWN, rng.integers(3))):
        constraints += OWN[name](X, P, rng.random(SIDE) < 0.3)
    return cp.Problem(cp.Minimize(objective), constraints), names + data + own
