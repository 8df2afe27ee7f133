"""Convex models with up to three Booleans, which switch rows on and off by an M of 10 to 1e9.

The data keep every minimiser small, whatever the Booleans are. So the twin can cap M, which leaves
the optimum as it is, and that optimum is found by enumerating the Booleans.
"""

import cvxpy as cp
import numpy as np

from tests.judges.booleans import best_point
from tests.judges.judge import Term
from tests.models.twins import Block, Draft, both

TWIN_M = 100  # no switched row comes near this at a minimiser
LOSSES = (cp.norm1, cp.norm_inf, cp.sum_squares, lambda r: cp.sum(cp.huber(r)))


class BigM(Draft):
    """Draws one model, in n real entries x and n Booleans b."""

    def __init__(self, seed):
        super().__init__(seed)
        self.n = n = self.pick([1, 2, 2, 3])
        self.M = 10.0 ** self.rng.integers(1, 10, n if self.chance(0.3) else 1) * np.ones(n)
        self.switches = self.rng.integers(2, size=n).astype(float)
        self.switches[self.rng.integers(n)] = 1
        self.point = self.rng.uniform(0.5, 3, n) * self.switches
        blocks = [Block((n,)), Block((n,), boolean=True)]
        self.declare(blocks, np.concatenate([self.point, self.switches]))
        self.x, self.b = (block.flat for block in blocks)

    def unless(self, switches, level):
        """Require level <= 0 in each entry whose switch is 0."""
        relief = Term(
            -cp.multiply(np.minimum(self.M, TWIN_M), switches.twin),
            -cp.multiply(self.M, switches.given),
        )
        self.constrain([level, relief], 0.0)

    def fixed_costs(self):
        """An entry is 0 unless its Boolean is 1. Return whether x is nonnegative."""
        nonnegative = self.chance(0.6)
        if nonnegative:
            self.unless(self.b, self.x)
            self.constrain([both(lambda x: -x, self.x)], 0.0)
        elif self.chance(0.5):
            self.unless(self.b, both(cp.abs, self.x))
        else:
            self.unless(self.b, self.x)
            self.unless(self.b, both(lambda x: -x, self.x))
        if self.chance(0.3):
            self.constrain([both(cp.sum, self.b)], self.switches.sum())
        return nonnegative

    def disjunctions(self):
        """An entry is at most `low` if its Boolean is 0, and at least `high` if it is 1."""
        gap, room = self.rng.uniform(0.3, 2, self.n), self.rng.uniform(0.1, 1, self.n)
        low = np.where(self.switches, self.point - room - gap, self.point + room)
        high = low + gap
        self.unless(self.b, both(lambda x: x - low, self.x))
        self.unless(both(lambda b: 1 - b, self.b), both(lambda x: high - x, self.x))
        return low, high

    def demand(self):
        """Require a positive combination of x to reach a part of its value at the witness."""
        yields = self.rng.uniform(0.5, 1.5, self.n)
        needed = self.rng.uniform(0.1, 0.9) * yields @ self.point
        self.constrain([both(lambda x: -yields @ x, self.x)], -needed)

    def loss(self):
        A = np.eye(self.n) + self.rng.uniform(-0.15, 0.15, (self.n, self.n)) * self.chance(0.5)
        target, atom = self.rng.uniform(-2, 5, self.n), self.pick(LOSSES)
        return both(lambda x: atom(A @ x - target), self.x)

    def model(self):
        feasible, nonnegative = self.chance(0.85), False
        if self.chance(0.7):
            nonnegative = self.fixed_costs()
            if not feasible:
                # Every entry is needed, and one Boolean must be 0.
                self.constrain([both(lambda x: -x, self.x)], -self.positive(self.n))
                self.constrain([both(cp.sum, self.b)], self.n - 1)
        else:
            low, high = self.disjunctions()
            if not feasible:
                # The first entry is held inside its gap.
                middle, gap = (low[0] + high[0]) / 2, high[0] - low[0]
                self.constrain([both(lambda x: cp.abs(x[0] - middle), self.x)], gap / 4)

        prices, costs = self.positive(self.n), self.positive(self.n) * self.pick([0.1, 1, 3])
        linear = nonnegative and self.chance(0.4)
        terms = [both(lambda x: prices @ x, self.x) if linear else self.loss()]
        terms.append(both(lambda b: costs @ b, self.b))
        if self.chance(0.2):
            terms.append(self.x._replace(penalty="L1", weights=float(self.positive()) / 4))
        if linear or self.chance(0.5):
            self.demand()
        if self.chance(0.2):
            self.constrain([both(cp.abs, self.x)], 4.0)
        return self.finish(terms, feasible, bounded=True)


def model(seed):
    drawn = BigM(seed).model()
    _, drawn.optimum = best_point(drawn)
    drawn.lower_bound = drawn.optimum
    return drawn
