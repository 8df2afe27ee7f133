"""Random models of two to four variables, whose equalities leave at most two degrees of freedom.

Each is evaluated by NumPy in units of 1, and given to dccdf in random units.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dccdf

#: Each takes the scale.
PENALTIES = (
    *(dccdf.Exponential, dccdf.CappedL1, dccdf.TL1, dccdf.Arctan, dccdf.FoldedNormal),
    *(dccdf.MCP, dccdf.SCAD, dccdf.LogSum, dccdf.Rayleigh),
    lambda scale: dccdf.L0(),
    lambda scale: dccdf.Weibull(0.5, scale),
    lambda scale: dccdf.Weibull(1.5, scale),
    lambda scale: dccdf.Chi(3, scale),
    lambda scale: dccdf.UQuadratic(scale / 4, 2 * scale),
    lambda scale: dccdf.from_cdf(lambda t: np.tanh(t / scale)),
)
LOSSES = ("none", "squares", "huber", "absolute")
CONSTRAINTS = ("none", "nonnegative", "box", "halfspace", "ball", "outside a ball", "budget")
UNITS = (1, 1, 1, 1e-6, 1e-3, 1e3, 1e6)


@dataclass
class Case:
    """Minimise loss(Bz − b) + lam·J(z) with Az = y and one constraint that `inside` meets."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.n = n = rng.integers(2, 5)
        self.make_penalty = PENALTIES[rng.integers(len(PENALTIES))]
        self.scale, self.lam = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-1, 0.5)
        self.loss, self.kind = rng.choice(LOSSES), rng.choice(CONSTRAINTS)
        m = max(n - rng.integers(1, 3), int(self.loss == "none"))
        self.inside = rng.normal(size=n) * (rng.random(n) < 0.7)
        self.inside = abs(self.inside) if self.kind == "nonnegative" else self.inside
        self.A, self.B = rng.normal(size=(m, n)), rng.normal(size=(n + 1, n))
        self.y, self.b = self.A @ self.inside, 2 * rng.normal(size=n + 1)
        self.normal, self.room = rng.normal(size=n), rng.uniform(0.05, 0.5)
        self.unit, self.worth = rng.choice(UNITS), rng.choice(UNITS)
        self.rows = rng.choice(UNITS, m)
        self.J = self.make_penalty(self.scale)

    def objective(self, Z):
        """Evaluate each row of Z, in units of 1."""
        r = abs(Z @ self.B.T - self.b)
        loss = {"squares": r**2, "huber": np.where(r < 1, r**2, 2 * r - 1), "absolute": r}
        weight = 0 if self.kind == "budget" and self.loss != "none" else self.lam
        return loss.get(self.loss, 0 * r).sum(axis=1) + weight * self.J.cdf(abs(Z)).sum(axis=1)

    def excess(self, Z):
        """Return by how much each row of Z violates the extra constraint."""
        inside, room, length = self.inside, self.room, np.linalg.norm
        return {
            "none": lambda: np.zeros(len(Z)),
            "nonnegative": lambda: -Z.min(axis=1),
            "box": lambda: abs(Z - inside).max(axis=1) - 2 * room,
            "halfspace": lambda: (Z - inside) @ self.normal - room,
            "ball": lambda: length(Z - inside, axis=1) - 2 * room,
            "outside a ball": lambda: (1 - room) * length(inside) - length(Z, axis=1),
            "budget": lambda: self.J.cdf(abs(Z)).sum(axis=1) - self.J(inside) - room,
        }[self.kind]()

    def problem(self):
        """State the model in CVXPY: z is in `unit`, and the objective in `worth`."""
        unit, z = self.unit, cp.Variable(self.n)
        J, inside, room = self.make_penalty(self.scale * unit), self.inside * unit, self.room * unit
        r = self.B @ z - self.b * unit
        loss = {
            "squares": cp.sum_squares(r) / unit**2,
            "huber": cp.sum(cp.huber(r, unit)) / unit**2,
            "absolute": cp.norm1(r) / unit,
        }.get(self.loss, 0)
        penalty = 0 if self.kind == "budget" and self.loss != "none" else self.lam * J(z)
        constraints = {
            "nonnegative": [z >= 0],
            "box": [z >= inside - 2 * room, z <= inside + 2 * room],
            "halfspace": [self.normal @ (z - inside) <= room],
            "ball": [cp.norm(z - inside) <= 2 * room],
            "outside a ball": [cp.norm(z) >= (1 - self.room) * np.linalg.norm(inside)],
            "budget": [J(z) <= self.J(self.inside) + self.room],
        }.get(self.kind, [])
        if len(self.y):
            constraints.append(self.rows[:, None] * self.A @ z == self.rows * self.y * unit)
        return z, cp.Problem(cp.Minimize(self.worth * (loss + penalty)), constraints)
