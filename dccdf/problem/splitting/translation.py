"""Translate a form into its splitting f(u) + Σ gᵢ(Kᵢu + cᵢ), where u = x − centre.

Each loss, penalty and constraint becomes a convex function of affine rows. It joins f if those rows
only pick entries of u, and the prox of f stays in closed form. Else it is a block gᵢ, which costs
an engine a multiplier for each row.

The *form* is the caller's problem in standard form. Its *terms* are the penalties, and its *atoms*
are the nonlinear parts, each a function of affine *inputs*. `Norms` is the atom of groups' lengths.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dccdf.expressions import brief
from dccdf.functions import (
    Absolute,
    Ball,
    ConvexFunction,
    Ellipsoids,
    L1Balls,
    Nonpositive,
    NuclearNorm,
    Radial,
    SumOfSquares,
    Zero,
)
from dccdf.linalg.affine import Affine
from dccdf.numerics import Array
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.form import Form, Term
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.problem.splitting.losses import function_of


class NoSplittingError(Exception):
    """The form has a part that only CVXPY takes. The message names it."""


def split(form: Form) -> Splitting:
    """Return the form's splitting, or raise `NoSplittingError`."""
    _refuse_what_is_not_convex_and_simple(form)
    objective = [_penalty(form, term) for term in form.terms]
    objective += [_loss(form, atom, C.T @ np.ones(1)) for C, atom in form.objective.convex]
    balls = list(_balls(form))

    # What comes first has the first claim on its entries. Singular values gain the most from
    # being part of f, and squares the least.
    objective.sort(key=lambda block: not isinstance(block.function, NuclearNorm))
    objective.sort(key=lambda block: isinstance(block.function, SumOfSquares))
    claims = _Claims(form)
    direct: list[Block] = []
    blocks: list[Block] = []
    for block in objective:
        (direct if claims.admit(block) else blocks).append(block)

    # A group's prox takes no bounds, so those of its entries stay rows.
    centre, is_grouped = form.scaling.centre, claims.is_grouped
    lower = np.where(is_grouped, -np.inf, form.bounds.lower - centre)
    upper = np.where(is_grouped, np.inf, form.bounds.upper - centre)
    fixing, entries, values = _fixed_entries(form, lower, upper, is_grouped)
    lower[entries] = upper[entries] = values
    blocks += [*_equalities(form, fixing), *_inequalities(form, is_grouped), *balls]
    cost = form.objective.affine.adjoint(np.ones(1))
    return Splitting(form, tuple(blocks), tuple(direct), cost, lower, upper, fixing)


class _Claims:
    """What the parts of f have claimed each entry of u for."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._is_in_l1, self._is_in_penalty, self.is_grouped = np.zeros((3, form.size), dtype=bool)

    def admit(self, block: Block) -> bool:
        """Return whether the block can join f, and if so claim its entries."""
        function = block.function
        if block.rows.picks is None:
            return False
        entries, coefficients = block.picks
        if self.is_grouped[entries].any():
            return False
        if isinstance(function, SumOfSquares):
            return True
        # The other parts of f are even functions, so their rows must have no offset: be "bare".
        is_penalty = isinstance(function, Absolute | Radial | NuclearNorm)
        if not (is_penalty and self._form.is_bare(block.source)):
            return False
        if isinstance(function, Absolute):  # any number of these add up to one
            self._is_in_l1[entries] = True
            return True
        is_taken = self._is_in_penalty | (self._is_in_l1 & (function.group > 1))
        by_group = coefficients.reshape(-1, function.group)
        is_scaled_alike = coefficients.all() and (by_group == by_group[:, :1]).all()
        if is_taken[entries].any() or np.bincount(entries).max() > 1 or not is_scaled_alike:
            return False
        self._is_in_penalty[entries], self.is_grouped[entries] = True, function.group > 1
        return True


def _refuse_what_is_not_convex_and_simple(form: Form) -> None:
    for term in form.terms:
        if term.coefficients is not None:  # the penalty is in a constraint
            raise NoSplittingError(f"the budget on {term.penalty!r}")
    if form.integer.any():
        raise NoSplittingError("integer variables")
    for _, atom in form.objective.concave + form.dc_constraints.concave:
        raise _refusal(form, "the concave term", atom)
    if len(form.dc_constraints):
        raise NoSplittingError("nonconvex constraints")
    for cone in form.cones:
        raise _refusal(form, "the cone of", cone)


def _refusal(form: Form, kind: str, part: Any, reason: str = "") -> NoSplittingError:
    return NoSplittingError(f"{kind} {brief(form.sources[part])}{reason}")


def _penalty(form: Form, term: Term) -> Block:
    """Return a penalty's block, with a function of the class that its surrogates will have."""
    atom = term.argument
    if not isinstance(atom, Norms | SingularValues):
        raise _refusal(form, "the penalty", atom)
    if isinstance(atom, Norms) and not term.penalty.is_concave:
        return _block(form, Radial(Surrogate(term.weights), atom.group), atom)
    return _loss(form, atom, term.weights)  # a concave penalty's surrogate is a weighted norm


def _loss(form: Form, atom: Atom, weights: Array) -> Block:
    if (function := function_of(atom, weights)) is None:
        raise _refusal(form, "the loss", atom)
    return _block(form, function, atom)


def _block(form: Form, function: ConvexFunction, source: Any, indices: Any = None) -> Block:
    """Return a function of an atom's inputs, or of some of the form's linear constraints."""
    rows = source.inputs if isinstance(source, Atom) else source
    if indices is None or indices.size == len(rows):
        indices = slice(None)
    else:
        rows = rows[indices]
    if form.scaling.centre.any():
        rows = Affine(rows.matrix, rows(form.scaling.centre))
    return Block(function, rows, source, indices)


def _fixed_entries(
    form: Form, lower: Array, upper: Array, is_grouped: Array
) -> tuple[Array, Array, Array]:
    """Return the equalities that can become bounds, the entries that they fix, and the values."""
    singles = form.equalities.singles
    if not singles.size:
        return singles, singles, np.zeros(0)
    rows = Affine(sp.csr_array(form.equalities.matrix[singles]), form.equalities.offset[singles])
    entries, first = np.unique(rows.matrix.indices, return_index=True)
    values = rows.roots[first] - form.scaling.centre[entries]
    fits = ~is_grouped[entries] & (lower[entries] <= values) & (values <= upper[entries])
    return singles[first[fits]], entries[fits], values[fits]


def _equalities(form: Form, fixing: Array) -> Iterator[Block]:
    """Yield a block for the explicit rows and one for each operator's. Empty rows are left out."""
    rows = form.equalities
    if not len(rows):
        return
    is_left = rows.reach(form.scaling.unit) > 0
    is_left[fixing] = False
    for part in rows.parts:
        if is_left[part].any():
            yield _block(form, Zero(), rows, part[is_left[part]])


def _inequalities(form: Form, is_grouped: Array) -> Iterator[Block]:
    """Yield blocks as for the equalities, and one more for the bounds on groups' entries."""
    rows, bounds = form.inequalities, form.bounds
    if not len(rows):
        return
    parts = [np.intersect1d(part, bounds.general, assume_unique=True) for part in rows.parts]
    parts.append(bounds.rows[np.isfinite([bounds.lower, bounds.upper]) & is_grouped])
    for part in parts:
        if part.size:
            yield _block(form, Nonpositive(), rows, np.sort(part))


def _balls(form: Form) -> Iterator[Block]:
    """Yield the nonlinear constraints, if each is Σ weights·atom ≤ level, for one atom of norms."""
    constraints = form.convex
    if not len(constraints):
        return
    parts_in_row = (constraints.affine.reach(form.scaling.unit) > 0).astype(int)
    for C, atom in constraints.convex:
        parts_in_row += abs(C) @ np.ones(atom.size) > 0
    for C, atom in constraints.convex:
        C = sp.coo_array(C)
        rows, owner_of_coefficient = np.unique(C.row, return_inverse=True)
        levels = -constraints.affine.offset[rows]
        has_room = levels >= 0 if atom.degree == 1 else levels > 0
        is_alone = (parts_in_row[rows] == 1).all() and np.bincount(C.col).max() == 1
        if not (isinstance(atom, Norms) and is_alone and has_room.all()):
            raise _refusal(form, "the constraint on", atom, ", which is neither linear nor a ball")
        weights, owners = np.zeros(atom.size), np.zeros(atom.size, dtype=int)
        weights[C.col], owners[C.col] = C.data, owner_of_coefficient
        yield _ball(form, atom, weights, owners, levels)


def _ball(form: Form, atom: Norms, weights: Array, owners: Array, levels: Array) -> Block:
    """Return the block of the constraints Σ weights·atom ≤ levels, summed by their owners."""
    is_ellipsoid = levels.size == 1 and levels[0] > 0 and (atom.degree == 2 or atom.size == 1)
    if not is_ellipsoid and atom.degree == 1:
        return _block(form, L1Balls(weights, owners, levels, atom.group), atom)
    if not is_ellipsoid:
        return _block(form, Ellipsoids(atom.repeated(weights), atom.repeated(owners), levels), atom)
    # One ellipsoid is a ball, once the rows are scaled by their relative weights.
    radius = float(levels[0] / weights.max()) ** (1 / atom.degree)
    block = _block(form, Ball(radius, len(atom.inputs)), atom)
    if np.ptp(weights) == 0:
        return block
    factors = atom.repeated(np.sqrt(weights / weights.max()))
    return replace(block, rows=block.rows.rescaled(factors), factors=factors)
