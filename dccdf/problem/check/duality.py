"""Estimate the lower bound that multipliers give: the least value of their Lagrangian.

That Lagrangian separates into a function of each atom's inputs, and a linear function of x, whose
slope should vanish. A *force* is one part of that slope. Each atom's function is probed at a few
points, so the bound is evidence and no certificate. The multipliers of cones come from conic
solvers, which keep them in the dual cone.

The *reach* of an entry of x is how far it is taken to move, and that of a row how far it then does.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine
from dccdf.numerics import Array, absolute_product, norm_inf, positive, rounding_of, svd
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.composite import Composite
from dccdf.problem.form import REACH, Form, Function
from dccdf.problem.subproblem import Majorant, Multipliers, convexified

#: The lengths of the probes, relative to the longest.
STEPS = 4.0 ** -np.arange(9)


class Force(NamedTuple):
    """One part yᵀ·rows(x) of a Lagrangian."""

    rows: Affine
    y: Array
    #: Whether the rows are one norm's or one cone's inputs.
    is_pooled: bool = False
    #: Whether y is given by the subproblem, as a cost or a tangent is, and is no multiplier.
    is_given: bool = False
    #: Whether y belongs to inequalities, and so must not be negative.
    is_signed: bool = False
    #: For a norm's or another atom's inputs, about the largest that y could be.
    limit: Any = 0.0
    #: For a square's inputs, its second derivative.
    curvature: Any = 0.0


class Bound(NamedTuple):
    """The Lagrangian's least value near x is about objective(x) + constraints − descent."""

    #: The multipliers times the constraints' values.
    constraints: float
    descent: float
    #: How much of those two may be rounding.
    rounding: float
    #: How much of the descent is due to a slope in x.
    unbalanced: float
    #: The further descent of the slope that the data's own errors could explain.
    excused: float
    #: The sign of the slope in each entry whose forces are far from balance, and else 0.
    unbalanced_signs: Array
    forces: list[Force]
    #: The sum of the absolute values of the forces on each entry.
    magnitudes: Array


def dual_bound(
    form: Form,
    x: Array,
    multipliers: Multipliers,
    majorant: Majorant | None,
    inputs: dict[Any, Array] | None = None,
) -> Bound:
    """Bound the subproblem, or without a majorant the convex constraints alone.

    An atom is probed around its `inputs`, if those are given, and else around its value at x.
    """
    lagrangian = _Lagrangian(form, x, multipliers, inputs or {})
    lagrangian.add_linear(form.equalities, lagrangian.given(form.equalities))
    lagrangian.add_linear(form.inequalities, lagrangian.given(form.inequalities).clip(0))
    for cone in form.cones:
        lagrangian.add_linear(cone.inputs, lagrangian.given(cone, cone.inputs), pooled=True)
    lagrangian.add_function(form.convex, lagrangian.given(form.convex).clip(0))
    if majorant is not None:
        dc = lagrangian.given(form.dc_constraints).clip(0)
        lagrangian.add_function(form.dc_constraints, dc)
        lagrangian.add_function(form.objective, np.ones(1))
        for index, (term, surrogate) in enumerate(
            zip(form.terms, majorant.surrogates, strict=True)
        ):
            # A term of a constraint is weighted by that constraint's multiplier. Its surrogate is
            # outer(atom(v)) − pull·v, in the atom's inputs v.
            weight = 1.0 if term.coefficients is None else float(dc @ term.coefficients)
            outer, pull = convexified(term, surrogate.scaled(weight), majorant.anchor)
            if term in majorant.zero_prices:
                outer = replace(outer, slope=outer.slope + majorant.zero_prices[term])
            lagrangian.add_atom(term.argument, outer, pull)
            if pull is not None:
                lagrangian.add_force(Force(term.argument.inputs, -pull, is_given=True))
            if term.coefficients is not None and majorant.anchor is not None:
                change = term(x) - term(majorant.anchor.x)
                lagrangian.constraints += weight * (majorant.values[index] + change)
    if majorant is None:  # a feasible point may lie as far out as any row suggests
        return lagrangian.bound(fixed=np.zeros(x.size, dtype=bool), quantile=1.0)
    # The integers of a subproblem are fixed: only its solver's search vouches for them.
    return lagrangian.bound(fixed=form.integer, quantile=0.5)


class _Lagrangian:
    """Adds up a Lagrangian's parts around x."""

    def __init__(self, form: Form, x: Array, multipliers: Multipliers, inputs: Multipliers) -> None:
        self._form, self._x, self._multipliers, self._inputs = form, x, multipliers, inputs
        self.constraints = self._descent = 0.0
        self._reach = np.maximum(form.scaling.unit, abs(x - form.scaling.centre))
        #: The slope in x, the sum of its parts' absolute values, and the curvature over the reach.
        self._slope, self._magnitudes, self._bending = np.zeros((3, x.size))
        self._parts: list[Force] = []

    def given(self, key: Any, rows: Any = None) -> Array:
        return self._multipliers.get(key, np.zeros(len(key if rows is None else rows)))

    def add_force(self, force: Force) -> None:
        self._parts.append(force)
        if force.y.any():
            self._slope += force.rows.adjoint(force.y)
            self._magnitudes += column_terms(force.rows, force.y)

    def add_linear(self, rows: Affine, y: Array, *, pooled: bool = False) -> None:
        self.add_force(Force(rows, y, is_pooled=pooled, is_signed=rows is self._form.inequalities))
        self.constraints += y @ rows(self._x)

    def add_function(self, rows: Function, y: Array) -> None:
        is_objective = rows is self._form.objective
        self.add_force(Force(rows.affine, y, is_given=is_objective, is_signed=not is_objective))
        values = [self.add_atom(atom, Surrogate(C.T @ y)) for C, atom in rows.convex]
        for C, atom in rows.concave:  # linearised, so that its slope is part of the subproblem
            self.add_force(Force(atom.inputs, self.given(atom, atom.inputs), is_given=True))
            values.append(_total(Surrogate(C.T @ y), atom, atom.inputs(self._x)))
        if not is_objective:
            self.constraints += y @ rows.affine(self._x) + sum(values)

    def add_atom(self, atom: Atom, outer: Surrogate, default: Array | None = None) -> float:
        """Add Σ outer(atom), and return the value at x of the tangent that stands for it."""
        rows, at_x = atom.inputs, atom.inputs(self._x)
        v, reach = self._inputs.get(atom, at_x), rows.reach(self._reach)
        probe = {Norms: _radial, SingularValues: _spectral}.get(type(atom), _directional)
        g = self.given(atom, rows) if default is None else self._multipliers.get(atom, default)
        g, gain = probe(atom, outer, v, g, reach)
        self._descent += gain
        force = Force(rows, g, is_pooled=atom.size < v.size)
        if not isinstance(atom, Norms):
            self.add_force(force._replace(limit=norm_inf(g)))
        elif atom.degree == 1:
            self.add_force(force._replace(limit=atom.repeated(outer.slope)))
        else:
            self.add_force(force._replace(curvature=(curvature := 2 * atom.repeated(outer.slope))))
            self._bending += column_terms(rows, curvature * self._data_size(rows))
        return _total(outer, atom, v) + g @ (at_x - v)

    def _data_size(self, rows: Affine) -> Array:
        """Return the size of the rows' terms, which does not grow with x beyond the data's."""
        centre, unit = self._form.scaling
        reach = np.minimum(self._reach, REACH * unit)
        if rows.is_operator:
            return abs(rows(centre)) + abs(rows.matrix @ np.clip(self._x - centre, -reach, reach))
        return rows.reach(reach)

    def bound(self, fixed: Array, quantile: float) -> Bound:
        form, magnitudes, reach = self._form, self._magnitudes, self._reach.copy()
        # A slope this small would vanish if the data were changed within its tolerance.
        excused = form.tolerance * magnitudes + form.precision * self._bending
        unbalanced = np.maximum(abs(self._slope) - excused, 0) * ~fixed
        # Where a larger share is unbalanced, the scaling may have hidden the entry from the solver.
        loose = np.sign(self._slope) * (unbalanced > np.sqrt(form.tolerance) * magnitudes)
        if (own := np.flatnonzero(loose)).size:
            reach[own] = np.maximum(reach[own], self._room(own, quantile))
        rounding = rounding_of(form.precision) * magnitudes @ (abs(self._x) + reach)
        fall = float(unbalanced @ reach)
        return Bound(
            constraints=float(self.constraints),
            descent=self._descent + fall,
            rounding=rounding,
            unbalanced=fall,
            excused=float(np.minimum(abs(self._slope), excused) * ~fixed @ reach),
            unbalanced_signs=loose,
            forces=self._parts,
            magnitudes=magnitudes,
        )

    def _room(self, entries: Array, quantile: float) -> Array:
        """Return how far each entry can move before a share of its rows change by their own size.

        The inputs of a norm or a cone are pooled: they are as large as the largest of them.
        """
        form, x, count = self._form, self._x, entries.size
        # Each column gets a distance of 0 too, so that none is left without any.
        columns, distances = [np.arange(count)], [np.zeros(count)]
        for rows, _, pooled, *_ in self._parts:
            if len(rows) and not rows.is_operator and rows is not form.objective.affine:
                sizes = abs(rows(x)) + rows.absolute.matrix @ abs(x - form.scaling.centre)
                M = sp.coo_array(rows.absolute.matrix[:, entries])
                columns.append(M.col)
                distances.append(
                    (sizes.max() if pooled else sizes[M.row]) / positive(M.data, np.inf)
                )
        owners, distance = np.concatenate(columns), np.concatenate(distances)
        counts = np.bincount(owners)  # from which follows the place of each column's quantile
        places = np.cumsum(counts) - counts + np.minimum(quantile * counts, counts - 1).astype(int)
        room = distance[np.lexsort((distance, owners))][places]
        return np.minimum(room, (form.bounds.upper - form.bounds.lower)[entries])


def column_terms(rows: Affine, y: Array) -> Array:
    """Return |K|ᵀ·|y| for the rows' matrix K, or for an operator a measured lower bound on that."""
    return absolute_product(rows.adjoint, y) if rows.is_operator else rows.absolute.adjoint(abs(y))


def _radial(atom: Any, outer: Surrogate, v: Array, g: Array, reach: Array) -> tuple[Array, float]:
    """Return g, no steeper than the atom can be, and how far Σ outer(atom(v)) − g·v can fall."""
    length, force, far = atom.lengths(v), atom.lengths(g), atom.lengths(reach)

    def cost(t: Array) -> Array:
        return outer(t if atom.degree == 1 else t**2)

    trials = [0 * length]
    if atom.degree == 1 and outer.curvature is None and outer.gain is None and not outer.hinges:
        limited = np.minimum(force, outer.slope)
        g, force = g * atom.repeated(limited / positive(force)), limited
    else:
        trials += [t for step in STEPS for t in (length + step * far, length * (1 - step))]
    least = cost(length) - force * length
    for t in trials:
        least = np.minimum(least, cost(t) - force * t)
    return g, float((cost(length) - least).sum() - g @ v)


def _spectral(atom: Any, outer: Surrogate, v: Array, g: Array, reach: Array) -> tuple[Array, float]:
    """The same for a multiple of the nuclear norm, whose subgradients have no larger a norm."""
    left, values, right = svd(atom.matrix(g))
    g = atom.vector(left * np.minimum(values, outer.slope) @ right)
    return g, float(outer(atom.value(v)).sum() - g @ v)


def _directional(
    atom: Any, outer: Surrogate, v: Array, g: Array, reach: Array
) -> tuple[Array, float]:
    """Return g, and how far Σ outer(atom(v)) − g·v falls along a few directions."""

    def cost(point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(outer(atom.value(point)).sum() - g @ point, nan=np.inf))

    start = lowest = cost(v)
    for direction in _directions(atom, outer, v, g, reach):
        for step in STEPS:
            trial = v + step * direction
            if -np.finfo(float).max < (value := cost(trial)) < lowest and atom.is_inside(trial):
                lowest = value
    return g, start - lowest


def _directions(atom: Atom, outer: Surrogate, v: Array, g: Array, reach: Array) -> Iterator[Array]:
    """The origin shows the whole gap of a norm, and the gradient that of a smooth atom."""
    yield -v
    if isinstance(atom, Composite):
        with suppress(NotImplementedError):
            if (jacobian := atom.jacobian(v)) is not None:
                downhill = g - jacobian.T @ outer.derivative(atom.value(v))
                for metric in (reach, abs(v)):
                    yield metric**2 * downhill / positive(abs(metric * downhill).max())


def _total(outer: Surrogate, atom: Atom, v: Array) -> float:
    """Return Σ outer(atom(v)), in which an entry of weight 0 may have any value."""
    with np.errstate(all="ignore"):
        return float(outer(np.where(outer.slope, atom.value(v), 0)).sum())
