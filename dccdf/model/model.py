"""A CVXPY problem, split by the rules, that can be evaluated at any point."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from dccdf.model import scaling
from dccdf.model.program import FEASIBLE, Array, Point, Term, peak
from dccdf.model.reading import Copy, finite
from dccdf.model.rules import Split, inequalities, split
from dccdf.model.trees import entries, is_discrete
from dccdf.penalties.atom import SpectralAtom
from dccdf.penalties.checks import dense

#: A relative change this small is rounding: far below `FEASIBLE`, and above a solver's own error.
HARMLESS = 1e-9


def split_problem(problem: Copy) -> tuple[Split, list[cp.Constraint], list[Split]]:
    """Return the objective, the convex constraints, and the sides g of the others, g ≤ 0."""
    objective = split(problem.objective)
    convex, sides = [], []
    for constraint in problem.constraints:
        if constraint.is_dcp():
            convex.append(constraint)
            continue
        for side in inequalities(constraint):
            if side.is_convex():
                convex.append(side <= 0)
            else:
                sides.append(split(side))
    return objective, convex, sides


class Model:
    """Minimise `objective` subject to the convex `constraints`, and to each of `sides` ≤ 0."""

    def __init__(self, problem: Copy) -> None:
        problem = finite(problem)
        self.variables, self.sign = problem.variables, problem.sign
        self.objective, self.constraints, self.sides = split_problem(problem)
        splits = (self.objective, *self.sides)
        self.tangents = [pair for part in splits for pair in part.tangents]
        self.linearised = bool(self.tangents)
        self.atoms = [atom for part in splits for atom, _ in part.penalties]
        self._loss, *self._sides = (part.without_penalties() for part in splits)
        #: Whether the loss is small only where its terms are, and never by cancellation.
        self.loss_is_nonnegative = self._loss.is_nonneg()
        self._checks = self.constraints + [c for v in self.variables for c in v.domain]
        self._checks += [condition for _, tangent in self.tangents for condition in tangent.domain]
        self._stated = problem
        self._ends = np.cumsum([0, *(v.size for v in self.variables)])

        self.units = scaling.units(
            self.variables,
            [self._loss, *(cp.abs(atom.args[0]) for atom in self.atoms)],
            self._checks + [side <= 0 for side in self._sides],
        )
        #: The unit of each entry of a point.
        self.spread = self.pack([np.full(v.shape, self.units[v.id]) for v in self.variables])
        places = self.unpack(np.arange(self.spread.size))
        self.mirror: Array | None = self.pack(
            [p.T if p.ndim == 2 and p.shape[0] == p.shape[1] else p for p in places]
        ).astype(int)
        self.loss_size = scaling.loss_size(self._loss, self.units)
        self.side_sizes = scaling.positive(self._side_sizes(self.units))
        # A side is judged against its terms at the point, plus a floor for where those vanish. A
        # large variable must not raise that floor far above the side's own constant.
        constants = scaling.ORDINARY * self._side_sizes(dict.fromkeys(self.units, 0.0))
        self._side_floors = np.where(
            constants > 0, np.minimum(constants, self.side_sizes), self.side_sizes
        )
        self._floors = {v.id: self.units[v.id] * (not is_discrete(v)) for v in self.variables}
        self._check_sizes = [scaling.constraint_size(c, self._floors) for c in self._checks]
        self._edges = [
            (condition, scaling.constraint_size(condition, self.units))
            for _, tangent in self.tangents
            for condition in tangent.domain
            if isinstance(condition, Inequality)
        ]
        self.terms = tuple(self._terms())
        # An entry that is penalised, or bounded by a domain, is meant to reach zero exactly.
        sparse = {v.id for atom in self.atoms for v in atom.variables()}
        sparse |= {v.id for _, t in self.tangents if t.domain for v in t.atom.variables()}
        self._sparse = [v.id in sparse for v in self.variables]

    def pack(self, values: list[Any]) -> Array:
        """Join a value for each variable into one vector."""
        return np.concatenate([np.zeros(0), *(dense(value).ravel(order="F") for value in values)])

    def unpack(self, x: Array) -> list[Array]:
        """Return each variable's part of a vector, as a new array."""
        return [
            np.array((part if v.is_complex() else part.real).reshape(v.shape, order="F"))
            for v, part in zip(self.variables, np.split(x, self._ends[1:]), strict=False)
        ]

    def assign(self, x: Array) -> None:
        """Give the variables these values."""
        for variable, value in zip(self.variables, self.unpack(x), strict=True):
            variable.save_value(value)

    def point(self, x: Array, noise: float = 0.0) -> Point:
        """Evaluate the model at x, whose entries are exact up to the relative `noise`."""
        parts = zip(self.variables, self.unpack(x), self._sparse, strict=True)
        cleaned = self.pack(
            [
                np.where(
                    abs(value) <= sparse * noise * max(peak(value), self.units[v.id]), 0, value
                )
                for v, value, sparse in parts
            ]
        )
        clean = self._evaluate(cleaned, noise)
        # A tiny entry is not noise if its column is huge, which the constraints and the loss show.
        met = clean.violation <= 10 * HARMLESS
        if (met and not self.loss_size) or np.array_equal(cleaned, x):
            return clean
        raw = self._evaluate(x, noise)
        met |= clean.violation <= 2 * raw.violation
        worse = clean.loss > raw.loss + FEASIBLE * max(self.loss_size, abs(raw.loss))
        return clean if met and not worse else raw

    def measure(self, x: Array) -> tuple[float, float]:
        """Return the objective, and the largest violation of a constraint, as they were stated."""
        self.assign(x)
        return self.sign * entries(self._stated.objective).item(), self.violation(x)

    def violation(self, x: Array, among: slice = slice(None)) -> float:
        """Return the largest violation of a stated constraint or of a variable's attributes."""
        self.assign(x)
        stated = self._stated.constraints[among] + self._checks[len(self.constraints) :]
        return peak([self._fractional(), *(peak(_residual(c)) for c in stated)])

    def _evaluate(self, x: Array, noise: float) -> Point:
        self.assign(x)
        magnitudes = []
        for atom, term in zip(self.atoms, self.terms, strict=True):
            argument = atom.args[0]
            if isinstance(atom, SpectralAtom):
                t = np.linalg.svd(dense(argument.value), compute_uv=False)
            else:
                t = abs(entries(argument))
            if isinstance(atom, SpectralAtom) or not isinstance(argument, cp.Variable):
                t = np.where(t <= noise * max(peak(t), term.size), 0.0, t)
            magnitudes.append(t)
        residuals = [_residual(check) for check in self._checks]
        violation = peak([peak(r / s) for r, s in zip(residuals, self._check_sizes, strict=True)])
        actual = {v.id: abs(dense(v.value)) for v in self.variables}
        sides = self.pack([entries(side) for side in self._sides])
        if violation > HARMLESS:  # worth the cost of sizing the constraints at this very point
            sizes = {key: actual[key] + floor for key, floor in self._floors.items()}
            pairs = zip(residuals, self._checks, strict=True)
            violation = peak([peak(r / scaling.constraint_size(c, sizes)) for r, c in pairs])
        return Point(
            x,
            tuple(magnitudes),
            entries(self._loss).item(),
            peak([violation, self._fractional()]),
            sides,
            np.maximum(self._side_sizes(actual), abs(sides)) + self._side_floors,
            any((entries(c.expr) >= -FEASIBLE * peak(size)).any() for c, size in self._edges),
        )

    def _fractional(self) -> float:
        """Return how far the integer variables are from integers."""
        return peak([peak(v.value - v.project(v.value)) for v in self.variables if is_discrete(v)])

    def _size(self, expression: cp.Expression) -> float:
        return peak(dense(scaling.size(expression, self.units)))

    def _side_sizes(self, sizes: scaling.Sizes) -> Array:
        return self.pack([scaling.size(side, sizes) for side in self._sides])

    def _terms(self) -> list[Term]:
        terms = [self._term(atom, float(c[0]), None) for atom, c in self.objective.penalties]
        first = 0
        for side in self.sides:
            for atom, coefficient in side.penalties:
                load = np.zeros(self.side_sizes.size)
                load[first : first + coefficient.size] = coefficient
                terms.append(self._term(atom, 1.0, load))
            first += side.template.size
        return terms

    def _term(self, atom: Any, coefficient: float, load: Array | None) -> Term:
        argument = atom.args[0]
        if isinstance(atom, SpectralAtom):
            weights = np.ones(min(argument.shape))
        else:
            weights = np.broadcast_to(dense(atom.args[1].value), argument.shape).ravel(order="F")
        return Term(atom.penalty, coefficient * weights, self._size(argument) or 1.0, load)


def _residual(constraint: cp.Constraint) -> Array:
    """Return each entry's violation, or a cone's largest."""
    if isinstance(constraint, Equality | Inequality):
        gap = entries(constraint.expr).reshape(constraint.shape, order="F")
        return abs(gap) if isinstance(constraint, Equality) else np.maximum(gap, 0)
    with np.errstate(all="ignore"):
        return np.array(peak(constraint.violation()))
