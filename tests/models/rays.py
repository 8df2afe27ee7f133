"""Models whose convex part is unbounded, so that a penalty in a constraint decides the status.

    minimise    −(a·t + c·s) + q(y)
    subject to  s ≤ t,
                G·g(t, y) + w·Σ F(|eⱼ|) ≤ G·s + w·level,

where a, c, G and w are positive, q(y) ≥ 0 = q(0), and g(t, y) ≥ t = g(t, 0) for t ≥ 0. The terms
in G grow along the ray s = t, y = 0, where they cancel, and elsewhere they only take up room. So t
is feasible if and only if Σ F(|eⱼ|) ≤ level, and the optimum is −(a + c) times the largest such t.

The penalty's argument e is a multiple of t, or else of a fourth variable z that stays put along
the ray.
"""

import cvxpy as cp
import numpy as np

from tests.judges.judge import PENALTIES, Term
from tests.models.twins import Block, Draft, both

#: The penalties with F ≤ 1. The others grow without limit.
BOUNDED = ("L0", "L0", "MCP", "CappedL1", "Exponential", "Weibull", "TL1", "Arctan", "Rayleigh")
GROWING = ("Lp", "LogSum")
#: Each is a g(t, y).
GROWTHS = (
    lambda t, y: t,
    lambda t, y: t,
    lambda t, y: cp.abs(t),
    lambda t, y: cp.maximum(t, y),
    lambda t, y: t + cp.square(y),
    lambda t, y: cp.norm(cp.hstack([t, y])),
)
OVERSHOOT = 0.01  # a t this far past its limit clearly violates the row, for every F here


class Ray(Draft):
    """Draws one model."""

    def __init__(self, seed):
        super().__init__(seed)
        self.truth = self.pick(["bounded", "bounded", "infeasible", "unbounded"])
        self.name = self.pick(BOUNDED if self.truth == "unbounded" else BOUNDED + GROWING)
        self.multiples = self.rng.uniform(0.4, 1, self.pick([1, 1, 2, 3]))
        self.factors = self.chance(0.3)
        # The least that the penalised variable may be, if it has a floor at all.
        has_floor = self.truth == "infeasible" or (self.truth == "unbounded" and self.chance(0.5))
        self.floor = self.rng.uniform(0.7, 2) if has_floor else 0.0

        # (t, s, y, z) = Q u, so that the ray need not lie along the axes.
        Q = np.eye(4) + self.rng.uniform(-0.2, 0.2, (4, 4)) * self.chance(0.3)
        block = Block((4,))
        if self.chance(0.3):
            block.unit = 10 ** self.rng.uniform(-4, 4, 4)
        self.declare([block], np.linalg.solve(Q, self.floor * np.array([1, 1, 0, 1])))
        mixed = block.flat if (np.eye(4) == Q).all() else both(lambda u: Q @ u, block.flat)
        self.t, self.s, self.y, self.z = (Term(mixed.twin[i], mixed.given[i]) for i in range(4))

    def cost(self, size):
        """Return Σ F(|eⱼ|) where the penalised variable has a given size."""
        return PENALTIES[self.name][1](self.multiples * size).sum()

    def level_and_limit(self):
        """Return the level, and the largest feasible t."""
        if self.truth == "unbounded":
            return self.multiples.size + self.rng.uniform(0.05, 1), np.inf
        if self.truth == "infeasible":
            return self.cost(self.floor) * self.rng.uniform(0.2, 0.8), -np.inf
        if self.name == "L0":
            return self.cost(1) * self.rng.uniform(0.2, 0.8), 0.0
        limit = self.rng.uniform(0.2, 0.6)  # each F still rises there
        return self.cost(limit), limit

    def model(self):
        level, limit = self.level_and_limit()
        penalised = self.t if self.truth == "bounded" or self.chance(0.7) else self.z
        if self.floor or self.chance(0.5):
            self.constrain([both(lambda v: -v, penalised)], -self.floor)
        self.constrain([both(lambda s, t: s - t, self.s, self.t)], 0.0, equal=self.chance(0.2))
        self.constrain([both(cp.abs, self.z)], 3.0)

        g, G, w = self.pick(GROWTHS), self.pick([1, 1, 10, 100]), self.rng.uniform(0.5, 2)
        argument = both(lambda v: self.multiples * v, penalised)
        row = [
            both(lambda t, y: G * g(t, y), self.t, self.y),
            argument._replace(penalty=self.name, weights=w),
            both(lambda s: -G * s, self.s),
        ]
        self.constrain(row, w * level)

        a, c = self.positive(2)
        terms = [
            both(lambda t, s: -a * t - c * s, self.t, self.s),
            both(self.pick([cp.abs, cp.square]), self.y),
        ]
        drawn = self.finish(terms, self.truth != "infeasible", self.truth == "bounded")
        drawn.optimum = -(a + c) * limit
        # With no limit on t, a point is stationary only if a steep F holds it at t = 0.
        drawn.lower_bound = 0.0 if self.truth == "unbounded" else -(a + c) * (limit + OVERSHOOT)
        return drawn


def model(seed):
    return Ray(seed).model()
