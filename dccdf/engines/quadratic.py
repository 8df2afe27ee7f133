"""A form whose subproblems are one quadratic program with changing weights, in scaled variables.

    minimise ½‖fit(v)‖² + qᵀv + Σ wⱼ|vⱼ|  subject to  equalities, inequalities and bounds.

v holds the scaled x, and then a copy of each combination whose absolute value is charged.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import Settings, first_obstacle, general_obstacle
from dccdf.engines.multipliers import completed
from dccdf.linalg.affine import Affine, assemble, scaled, selection, stack
from dccdf.numerics import Array, flat, norm_inf, positive
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Multipliers, Solution


class Shape(NamedTuple):
    """The program's dimensions, without its bounds."""

    fit: int
    equalities: int
    inequalities: int
    columns: int
    nonzeros: int


def kind_of(atom: Atom) -> str | None:
    """Return "square", "abs", "huber" or "hinge" for an atom that a quadratic program can hold."""
    if isinstance(atom, Norms):
        return "square" if atom.degree == 2 else "abs" if atom.group == 1 else None
    if isinstance(atom, Composite) and atom.degree and len(atom.inputs) == atom.size:
        is_hinge = isinstance(atom.tree, cp.maximum) and len(atom.tree.args) == 2
        return "hinge" if is_hinge else "huber" if isinstance(atom.tree, cp.huber) else None
    return None


def corner_of(hinge: Any) -> Array:
    """Return the c of max(e, c)."""
    return next(flat(a.value) for a in hinge.tree.args if a.is_constant())


def refusal(form: Form, settings: Settings) -> str:
    """Return what keeps a form from being such a program, but for a ball."""
    losses = [atom for _, atom in form.objective.convex]
    return general_obstacle(form, settings) or first_obstacle(
        (
            form.has_operators,
            "an operator, which it would have to make dense (pass a matrix)",
        ),
        (
            any(kind_of(term.argument) != "abs" for term in form.terms),
            "a penalty on complex entries, norms or singular values",
        ),
        (not all(t.penalty.is_concave for t in form.terms), "a penalty that is not concave"),
        (settings.surrogate == "dc", "surrogate='dc'"),
        (not all(map(kind_of, losses)), "a loss other than a squared, ℓ1, Huber or hinge loss"),
    )


def shape_of(form: Form) -> Shape:
    atoms = [a for _, a in form.objective.convex + form.convex.convex]
    atoms += [term.argument for term in form.terms]
    fitted = [a for a in atoms if kind_of(a) not in ("abs", "hinge")]
    copied = sum(len(a.inputs) for a in atoms if _is_copied(form, a))
    tied = sum(len(a.inputs) for a in atoms if _is_copied(form, a) and a not in fitted)
    return Shape(
        sum(len(atom.inputs) for atom in fitted),
        len(form.equalities) + tied,
        form.bounds.general.size,
        form.size + copied,
        sum(rows.nonzeros for rows in form.blocks),
    )


class QuadraticProgram:
    """The program's data, and the way back to the form. A ball's rows are taken for the fit."""

    def __init__(self, form: Form) -> None:
        self.form, self.size = form, shape_of(form).columns
        unit, bounds = form.scaling.unit, form.bounds
        self.q, self._fixed = np.zeros((2, self.size))
        self.q[: form.size] = unit * form.objective.affine.adjoint(np.ones(1))
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[: form.size], self.upper[: form.size] = map(form.scaling.apply, bounds[:2])
        self._used = form.size
        #: The blocks of the fit.
        self.squares = [self._scaled(form.ball[0].inputs)] if form.ball else []
        #: Each block of equalities: its key among the multipliers, its rows and their factors.
        self._ties: list[tuple[Any, Affine, Array]] = []
        self._tie(form.equalities, form.equalities)
        self._hubers: list[tuple[Atom, Array, Affine]] = []
        self._terms = [self._charged(term.argument) for term in form.terms]
        losses = [self._add_loss(a, C.T @ np.ones(1)) for C, a in form.objective.convex]
        charged = np.concatenate([np.zeros(0, dtype=int), *(c for c, _ in self._terms), *losses])
        #: The columns whose weight may be positive.
        self.penalised = np.flatnonzero(np.bincount(charged, minlength=self.size))
        self.equalities = stack([rows for _, rows, _ in self._ties], self.size)
        general = form.inequalities[bounds.general] if len(form.inequalities) else form.inequalities
        self._factors = 1 / positive(np.hypot(general.reach(unit), general(form.scaling.centre)))
        self.inequalities = self._scaled(general, self._factors)

    @cached_property
    def fit(self) -> Affine:
        return stack(self.squares, self.size)

    def weights(self, majorant: Majorant) -> Array:
        """Return each column's weight."""
        weights = self._fixed
        for (columns, factors), surrogate in zip(self._terms, majorant.surrogates, strict=True):
            weights = weights + np.bincount(columns, factors * surrogate.slope, self.size)
        return weights

    def bound_rows(self, lower: Array, upper: Array) -> Affine:
        """Return the inequalities, followed by rows for the finite ones of these bounds."""
        columns = [np.flatnonzero(np.isfinite(bound)) for bound in (lower, upper)]
        signs = np.repeat([-1.0, 1.0], [own.size for own in columns])
        ends = np.concatenate([lower[columns[0]], -upper[columns[1]]])
        factors = 1 / np.maximum(abs(ends), 1)
        rows = Affine(
            selection(np.concatenate(columns), self.size, signs * factors), ends * factors
        )
        return stack([self.inequalities, rows], self.size)

    def solution(
        self, majorant: Majorant, v: Array, solver: str, noise: float, duals: Any, ball: Any = None
    ) -> Solution:
        """`duals()` gives the multipliers of the equalities, and of the inequalities first."""
        form, u = self.form, v[: self.form.size]
        x = form.scaling.invert(u)
        multipliers = partial(self._multipliers, majorant, v, duals, ball)
        return Solution(x, solver, noise * max(norm_inf(u), 1.0) * form.scaling.unit, multipliers)

    def _multipliers(self, majorant: Majorant, v: Array, duals: Any, ball: Any) -> Multipliers:
        form, (equalities, inequalities) = self.form, duals()
        parts = np.split(equalities, np.cumsum([len(rows) for _, rows, _ in self._ties]))
        known = {key: y * factors for (key, _, factors), y in zip(self._ties, parts, strict=False)}
        known |= {atom: roots * rows(v) for atom, roots, rows in self._hubers}
        known |= {form.ball[0]: ball} if form.ball else {}
        known[form.inequalities] = np.zeros(len(form.inequalities))
        general = inequalities[: self._factors.size] * self._factors
        known[form.inequalities][form.bounds.general] = general
        return completed(form, majorant, form.scaling.invert(v[: form.size]), known)

    def _add_loss(self, atom: Any, weights: Array) -> Array:
        """Add Σ weights·atom to the objective, and return the columns that it charges."""
        kind, roots = kind_of(atom), np.sqrt(2 * weights)
        if kind == "square":
            self.squares.append(self._scaled(atom.inputs, atom.repeated(roots)))
            return np.zeros(0, dtype=int)
        if kind == "huber":  # the least of (e − h)² + 2M|h|
            columns, sizes = self._new_columns(atom)
            self.squares.append(self._scaled(atom.inputs, roots, columns, sizes))
            self._hubers.append((atom, roots, self.squares[-1]))
            weights = 2 * atom.tree.M.value * weights
        elif kind == "hinge":  # max(e, c) is c + (h + |h|)/2, for h = e − c
            (columns, sizes), weights = self._charged(atom, corner_of(atom)), weights / 2
            self.q[columns] += weights * sizes
        else:
            columns, sizes = self._charged(atom)
        np.add.at(self._fixed, columns, weights * sizes)
        return columns

    def _charged(self, atom: Atom, corner: Any = 0.0) -> tuple[Array, Array]:
        """Return the columns that stand for an atom's inputs, and the size of each."""
        if not _is_copied(self.form, atom):
            assert atom.inputs.picks is not None
            return atom.inputs.picks[0], atom.inputs.reach(self.form.scaling.unit)
        columns, sizes = self._new_columns(atom)
        self._tie(atom, Affine(atom.inputs.matrix, atom.inputs.offset - corner), columns, sizes)
        return columns, sizes

    def _new_columns(self, atom: Atom) -> tuple[Array, Array]:
        self._used += atom.size
        columns = np.arange(self._used - atom.size, self._used)
        return columns, positive(atom.inputs.reach(self.form.scaling.unit))

    def _tie(self, key: Any, rows: Affine, *copies: Array) -> None:
        factors = 1 / positive(rows.reach(self.form.scaling.unit))
        self._ties.append((key, self._scaled(rows, factors, *copies), factors))

    def _scaled(
        self, rows: Affine, factors: Any = 1.0, columns: Any = None, sizes: Any = 0
    ) -> Affine:
        """Return factors·(rows(x) − sizes·v[columns]), as a map of v."""
        centre, unit = self.form.scaling
        blocks = [(0, 0, scaled(rows.matrix, factors, unit))]
        if columns is not None:
            blocks.append((0, columns[0], sp.diags_array(-factors * sizes, format="csr")))
        return Affine(assemble(blocks, (len(rows), self.size)), factors * rows(centre))


def _is_copied(form: Form, atom: Atom) -> bool:
    kind = kind_of(atom)
    return kind in ("huber", "hinge") or (kind == "abs" and not form.is_bare(atom))
