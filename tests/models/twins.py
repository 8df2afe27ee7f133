"""The parts from which a random model and its twin are built.

Each model is written twice: in well-scaled variables u for the judge, and for dccdf in
x = offset + unit * u, with the objective and each row multiplied by a factor of its own.
"""

from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np

from tests.judges.judge import PENALTIES, Model, Row, Term, total, value


def both(function, *terms):
    return Term(function(*(t.twin for t in terms)), function(*(t.given for t in terms)))


def constant(number):
    return Term(cp.Constant(number), cp.Constant(number))


def written(terms):
    """Return a sum as dccdf sees it."""
    parts = []
    for _, e, name, weights in terms:
        if name:
            J = PENALTIES[name][0]
            e = J(e, weights=weights) if np.ndim(weights) else weights * J(e)
        parts.append(e)
    return reduce(add, parts)


class Block:
    """A variable with attributes, as offset + unit * u in its free real entries.

    The twin states the attributes as rows, so that it does not rest on CVXPY's reading of them.
    `bounds` are in u.
    """

    def __init__(self, shape, **attributes):
        self.shape, self.attributes = shape, attributes
        has = attributes.get
        mirrored = any(map(has, ("symmetric", "hermitian", "PSD", "NSD")))
        free = np.eye(shape[0], dtype=bool) if has("diag") else self.mask(has("sparsity", True))
        whole = self.mask(has("integer", False)) | self.mask(has("boolean", False))
        phases = [1j] if has("imag") else [1, 1j] if has("complex") or has("hermitian") else [1]
        entries, columns = [], []
        for index in np.ndindex(shape):
            for phase in phases:
                if not free[index] or (mirrored and index[-2] + (phase != 1) > index[-1]):
                    continue
                column = np.zeros(shape, type(phase))
                if mirrored:
                    column[(*index[:-2], index[-1], index[-2])] = np.conj(phase)
                column[index] = phase
                columns.append(column.ravel())
                entries.append((np.flatnonzero(column)[0], phase))
        self.basis, self.size = 1.0 * np.array(columns).T, len(columns)
        self.places, self.phases = map(np.array, zip(*entries, strict=True))
        self.whole = whole.ravel()[self.places]
        self.unit, self.offset = np.ones(self.size), np.zeros(self.size)

    def mask(self, where):
        mask = np.zeros(self.shape, bool)
        mask[where if isinstance(where, bool) else tuple(where)] = True
        return mask

    def shaped(self, entries):
        return (self.basis @ entries).reshape(self.shape)

    def attach(self, u):
        """Make the variable, with u as the twin's share. Units and offsets must be set by now."""
        attributes, has = dict(self.attributes), self.attributes.get
        if has("bounds") and (self.offset.any() or (self.unit != 1).any()):
            attributes["bounds"] = [self.shaped(self.offset + self.unit * e) for e in has("bounds")]
        self.variable = cp.Variable(self.shape, **attributes)
        self.reach = abs(self.offset / self.unit).max()
        twin = cp.reshape(self.basis @ u, self.shape, order="C")
        if twin.ndim == 2 and self.variable.is_hermitian():
            twin = (cp.hermitian_wrap if twin.is_complex() else cp.symmetric_wrap)(twin)
        self.natural = Term(twin, self.variable)

        x = self.variable if len(self.shape) == 1 else cp.vec(self.variable, order="C")
        if not np.array_equal(self.places, np.arange(x.size)):
            x = x[self.places]
        self.x = cp.real(cp.multiply(self.phases.conj(), x)) if x.is_complex() else x
        x = self.x - self.offset if self.offset.any() else self.x
        self.flat = Term(u, cp.multiply(1 / self.unit, x) if (self.unit != 1).any() else x)

        levels = [-u] * bool(has("nonneg") or has("pos")) + [u] * bool(has("nonpos") or has("neg"))
        if has("bounds"):
            levels += [has("bounds")[0] - u, u - has("bounds")[1]]
        if has("boolean"):
            levels.append(cp.abs(u[self.mask(has("boolean")).ravel()[self.places]] - 0.5) - 0.5)
        for name, sign in [("PSD", -1), ("NSD", 1)]:
            levels += [cp.lambda_max(sign * self.natural.twin)] if has(name) else []
        self.rows = [Row([Term(level)]) for level in levels]

    def entries_held(self):
        return np.real(value(self.variable).ravel()[self.places] * self.phases.conj())

    def read(self):
        return (self.entries_held() - self.offset) / self.unit

    def stray(self):
        """Return how far, in units, the value is from the symmetry or pattern that it must have."""
        gap = value(self.variable) - self.shaped(self.entries_held())
        units = abs(self.basis) @ self.unit
        return np.max(abs(gap).ravel() / np.where(units > 0, units, self.unit.max()))


class Draft:
    """A model while it is drawn. Every choice is made once, for both of its forms."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.rows, self.constraints = [], []
        self.factors = False  # whether the objective and the rows are multiplied for dccdf

    def chance(self, p):
        return self.rng.random() < p

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, *shape):
        return self.rng.normal(size=shape).round(2)

    def positive(self, *shape):
        return self.rng.uniform(0.2, 1.5, shape).round(2)

    def factor(self):
        return float(10 ** self.rng.uniform(-6, 6)) if self.factors and self.chance(0.7) else 1.0

    def declare(self, blocks, witness):
        """Make the blocks' variables and the twin's. The constraints are to hold at `witness`."""
        self.blocks, self.witness = blocks, witness
        self.u, first = cp.Variable(witness.size, name="u"), 0
        for block in blocks:
            block.attach(self.u[first : (first := first + block.size)])
            self.rows += block.rows

    def constrain(self, terms, bound=None, equal=False):
        """Bound a sum. By default it is held a little above its value at the witness."""
        if bound is None:
            bound = total(terms, self.witness, {})[0]
            bound = bound if equal else (bound + self.positive(*np.shape(bound)) / 2).round(2)
        factor = self.factor()
        left, right = written(terms), factor * bound
        left = left if factor == 1 else factor * left
        forms = [left == right] if equal else [left <= right, -left >= -right, left - right <= 0]
        self.constraints.append(self.pick(forms))
        self.rows.append(Row([*terms, constant(-bound)], equal, factor))

    def finish(self, terms, feasible, bounded):
        """Return the `Model` that minimises a sum, with its terms and constraints shuffled."""
        terms = [terms[i] for i in self.rng.permutation(len(terms))]
        constraints = [self.constraints[i] for i in self.rng.permutation(len(self.constraints))]
        factor = self.factor() * self.pick([1, 1, -1])
        if factor == 1 or self.chance(0.5):
            objective = written(terms) if factor == 1 else factor * written(terms)
        else:
            objective = reduce(add, [factor * written([term]) for term in terms])
        problem = cp.Problem((cp.Minimize if factor > 0 else cp.Maximize)(objective), constraints)
        witness = self.witness if feasible else None
        return Model(problem, self.u, self.blocks, terms, self.rows, witness, factor, bounded)
