"""Tiny models with a `dccdf.Operator`, whose matrix only the judge sees.

The twin has a matrix B with entries near 1, and the residual B u − b. The operator is
diag(row_scales) B diag(1 / unit), and acts on x = unit * u.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator

import dccdf
from tests.judges.judge import FEASIBLE, PENALTIES, Row, Term, total
from tests.models.twins import Block, Draft, both

TIME_LIMIT = 1.0  # seconds; the first-order engine is slow to give up
BOX = 3.0  # the bound on |u|, where there is one
LOSSES = (cp.sum_squares, cp.sum_squares, cp.norm1, cp.norm2)


def plain(A):
    """Return the product with A, as a function."""
    return lambda v: A @ v


def in_place(A):
    """Return a product that overwrites its argument: with the result if that fits, else with 0."""

    def product(v):
        result = A @ v
        if result.shape == v.shape and result.dtype == v.dtype:
            v[...] = result
            return v
        v[...] = 0
        return result

    return product


def buffered(A):
    """Return a product that writes every result of one shape and type into the same array."""
    buffers = {}

    def product(v):
        result = A @ v
        buffer = buffers.setdefault((result.shape, result.dtype), result)
        buffer[...] = result
        return buffer

    return product


def gaussian(rng, m, n):
    return rng.normal(size=(m, n)) / np.sqrt(n)


def complex_gaussian(rng, m, n):
    return gaussian(rng, m, n) + 1j * gaussian(rng, m, n)


def diagonal(rng, n):
    return np.diag(rng.uniform(0.5, 1.5, n) * rng.choice([-1, 1], n))


def blur(rng, n):
    """A Gaussian blur, with a condition number of about 1e2 to 1e9."""
    t = np.arange(n)
    return np.exp(-0.5 * ((t[:, None] - t) / rng.uniform(1, 2.2)) ** 2)


def integration(rng, n):
    """One to three cumulative sums."""
    return np.linalg.matrix_power(np.tril(np.ones((n, n))) / np.sqrt(n), rng.integers(1, 4))


class OperatorDraft(Draft):
    """Draws one model. Its `given` expressions hold the matrix, until `model` swaps it out."""

    def __init__(self, seed):
        super().__init__(seed)
        self.truth = self.rng.choice(["bounded", "infeasible", "unbounded"], p=[0.88, 0.08, 0.04])
        self.B = self.matrix()
        m, n = self.B.shape
        self.is_complex = np.iscomplexobj(self.B)
        complex_variable = self.is_complex and self.truth == "bounded" and self.chance(0.5)
        block = Block((n,), **({"complex": True} if complex_variable else {}))
        self.row_scales, self.unit = self.scales(m), self.scales(n)
        block.unit = np.repeat(self.unit, block.size // n)
        witness = self.rng.uniform(-1, 1, block.size) * (self.rng.random(block.size) < 0.5)
        self.declare([block], witness)

        self.x = block.variable
        self.u_entries = Term(block.natural.twin, cp.multiply(1 / self.unit, self.x))
        self.image = self.B @ block.shaped(witness)
        self.A = self.row_scales[:, None] * self.B / self.unit
        self.product = self.A @ self.x

    def matrix(self):
        if self.truth != "unbounded" and self.chance(0.5):
            square = self.pick([diagonal, blur, blur, integration])
            return square(self.rng, self.rng.integers(4, 21))
        n = self.rng.integers(3, 7)
        kind = complex_gaussian if self.chance(0.3) else gaussian
        # An unbounded model needs a real null vector, and a complex row counts as two.
        most_rows = (n - 1) // 2 if self.truth == "unbounded" else n + 2
        return kind(self.rng, self.rng.integers(1, most_rows + 1), n)

    def scales(self, size):
        """Return ones, or numbers over up to eight decades: spread out, or with a few far off."""
        if self.chance(0.65):
            return np.ones(size)
        decades = self.rng.uniform(1, 4)
        if self.chance(0.5):
            return 10 ** self.rng.uniform(-decades, decades, size)
        return np.where(self.rng.random(size) < 0.3, 10 ** (self.pick([-1.5, 1.5]) * decades), 1)

    def residual(self, b):
        """Return B u − b. For dccdf, the rows' scales are undone outside the operator."""
        given = self.product
        if (self.row_scales != 1).any():
            given = cp.multiply(1 / self.row_scales, given)
        return Term(self.B @ self.u_entries.twin - b, given - b)

    def equate(self, b):
        """Require B u = b, which dccdf sees with the rows' scales."""
        self.constraints.append(self.product == self.row_scales * b)
        residual = self.residual(b)
        parts = (
            [both(cp.real, residual), both(cp.imag, residual)] if self.is_complex else [residual]
        )
        for part in parts:
            self.rows.append(Row([part], equal=True, factor=self.row_scales, cone=self.is_complex))

    def penalty(self):
        weight = float(self.positive() * self.pick([1e-3, 0.1, 1]))
        if self.chance(0.4):
            # ℓ1 of x itself, which weighs the entries of u unevenly.
            x = Term(cp.multiply(self.unit, self.u_entries.twin), self.x)
            return x._replace(penalty="L1", weights=weight / self.unit.max())
        name = "L1" if self.chance(0.5) else self.pick(list(PENALTIES))
        return self.u_entries._replace(penalty=name, weights=weight)

    def noise(self):
        return 0.3 * self.rng.normal(size=self.image.size)

    def box(self):
        self.constrain([both(cp.abs, self.u_entries)], BOX)

    def fit(self):
        """A loss beside a penalty."""
        residual, loss = self.residual(self.image + self.noise()), self.pick(LOSSES)
        terms = [both(loss, residual), self.penalty()]
        if loss is cp.sum_squares and not self.is_complex and self.chance(0.3):
            # The squares outgrow this linear term, whose slope is in the range of Bᵀ.
            slope = self.noise() @ self.B
            terms.append(both(lambda u: slope @ u, self.u_entries))
        if self.chance(0.2):
            self.box()
        return self.finish(terms, feasible=True, bounded=True)

    def ball(self):
        """A penalty, with a bound on a norm of the residual."""
        norm = self.pick([cp.norm2, cp.sum_squares, cp.norm1, cp.norm_inf])
        self.constrain([both(norm, self.residual(self.image + self.noise()))])
        return self.finish([self.penalty()], feasible=True, bounded=True)

    def equalities(self):
        """A penalty under B u = b."""
        self.equate(self.image)
        return self.finish([self.penalty()], feasible=True, bounded=True)

    def inversion(self):
        """ℓ1 under B u = b, for an invertible B and any b. The one feasible point may be far."""
        b = self.rng.normal(size=self.image.size)
        self.witness = np.linalg.solve(self.B, b)
        self.equate(b)
        terms = [self.u_entries._replace(penalty="L1")]
        drawn = self.finish(terms, feasible=True, bounded=True)
        drawn.optimum = total(terms, self.witness, {})[0]
        drawn.lower_bound = drawn.optimum - FEASIBLE * abs(np.linalg.inv(self.B)).sum()
        return drawn

    def infeasible(self):
        """One entry of b is out of reach of the box."""
        b, row = self.image.copy(), self.rng.integers(self.image.size)
        b[row] = BOX * abs(self.B[row]).sum() + 1 + self.positive()
        self.box()
        if self.chance(0.5):
            self.equate(b)
        else:
            self.constrain([both(cp.norm2, self.residual(b))], 0.5)
        return self.finish([self.penalty()], feasible=False, bounded=True)

    def unbounded(self):
        """A linear term falls along a null vector of B, faster than ℓ1 rises."""
        null = np.linalg.svd(np.vstack([self.B.real, self.B.imag]))[2][-1]
        weight = float(self.positive()) / 4
        slope = -(weight * abs(null).sum() + self.positive()) * null
        terms = [
            both(lambda u: slope @ u, self.u_entries),
            self.u_entries._replace(penalty="L1", weights=weight),
        ]
        if self.chance(0.5):
            self.equate(self.image)
        else:
            terms.append(both(cp.sum_squares, self.residual(self.image)))
        drawn = self.finish(terms, feasible=True, bounded=False)
        drawn.optimum = -np.inf
        return drawn

    def model(self):
        m, n = self.B.shape
        bounded = [self.fit, self.fit, self.ball, self.equalities]
        if m == n and not self.is_complex:
            bounded += [self.inversion, self.inversion]
        kinds = {"bounded": bounded, "infeasible": [self.infeasible], "unbounded": [self.unbounded]}
        drawn = self.pick(kinds[self.truth])()

        times = self.pick([plain, plain, in_place, buffered])
        linear = LinearOperator((m, n), times(self.A), times(self.A.conj().T), dtype=self.A.dtype)
        swap = {id(self.product): dccdf.Operator(linear) @ self.x}
        drawn.problem = cp.Problem(
            drawn.problem.objective.tree_copy(swap),
            [constraint.tree_copy(swap) for constraint in drawn.problem.constraints],
        )
        drawn.options = {"time_limit": TIME_LIMIT}
        return drawn


def model(seed):
    return OperatorDraft(seed).model()
