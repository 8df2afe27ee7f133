"""Estimate the lower bound that multipliers give by weak duality: their Lagrangian's least value.

A small gap between the objective and that bound shows a point to be optimal, whichever engine found
it. Without the objective, a positive bound shows the constraints to be infeasible.

An *atom* is a convex or concave function of affine *inputs* v = Kx + c. Give the inputs of each
convex atom a variable of their own, with the multiplier g. The Lagrangian then separates:

    L(x, v) = Σ (φ(v) − gᵀv) + Σ yᵀ(Kx + c).

In the first sum, φ is an atom with its weight, or a penalty's *surrogate* (its convex upper bound)
of an atom. The second runs over *dual blocks*: the affine rows of each constraint, of the objective
and of each atom's inputs, with their multipliers y, which for inputs are g.

- Each φ(v) − gᵀv is minimised by probing a few points, so the bound is evidence and no certificate.
- The gradient in x, Σ Kᵀy, should vanish. What is left of it is *unbalanced*, and is charged for a
  move of each entry by its *reach*: its typical size, or its distance from the data's centre.

The multipliers of cones come from conic solvers, which keep them in the dual cone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine
from dccdf.numerics import Array, absolute_product, norm_inf, positive, rounding_of, svd
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.composite import Composite
from dccdf.problem.form import UNIT_UNCERTAINTY, Form, Function, Term
from dccdf.problem.subproblem import Majorant, Multipliers, convexified

#: The lengths of the probes relative to the longest, 1 to 4⁻⁸. One of them is within a factor of 2
#: of any best step in that range, and so finds most of the decrease.
PROBE_LENGTHS = 4.0 ** -np.arange(9)


class DualBlock(NamedTuple):
    """One summand yᵀ·rows(x) of a Lagrangian."""

    rows: Affine
    y: Array
    #: Whether the rows are the inputs of one norm or cone, and so share one size.
    is_pooled: bool = False
    #: Whether y is data of the subproblem, as a cost or a tangent's slope is, and no multiplier.
    is_data: bool = False
    #: Whether y belongs to inequalities, and so must not be negative.
    is_nonnegative: bool = False
    #: For an atom's inputs, about the largest that |y| could be.
    limit: Any = 0.0
    #: For a square's inputs, its second derivative.
    curvature: Any = 0.0


class Bound(NamedTuple):
    """The Lagrangian's least value near x is about objective(x) + constraints − descent."""

    #: The multipliers times the constraints' values.
    constraints: float
    #: How far the Lagrangian can fall from its value at x.
    descent: float
    #: How much of `constraints` and `descent` may be rounding.
    rounding: float
    #: How much of `descent` is due to the gradient in x.
    unbalanced: float
    #: The further descent, left out of `descent`, from a gradient that errors in the data explain.
    excused: float
    #: The gradient's sign in each entry where it is far from cancelling, and else 0.
    unbalanced_signs: Array
    blocks: list[DualBlock]
    #: Σ |K|ᵀ·|y|: the size that each entry of the gradient would have if nothing cancelled.
    gradient_sizes: Array


def dual_bound(
    form: Form,
    x: Array,
    multipliers: Multipliers,
    majorant: Majorant | None,
    inputs: dict[Any, Array] | None = None,
) -> Bound:
    """Bound the convex subproblem `majorant`, or if that is None, the convex constraints alone.

    An atom is probed around its `inputs`, if those are given, and else around its value at x.
    """
    lagrangian = _Lagrangian(form, x, multipliers, inputs or {})
    lagrangian.add_convex_constraints()
    if majorant is None:  # a feasible point may lie as far out as any row suggests
        return lagrangian.bound(is_fixed=np.zeros(x.size, dtype=bool), quantile=1.0)
    lagrangian.add_majorant(majorant)
    # The integers of a subproblem are fixed: only its solver's search vouches for them.
    return lagrangian.bound(is_fixed=form.integer, quantile=0.5)


class _Lagrangian:
    """Adds up a Lagrangian's summands around x."""

    def __init__(self, form: Form, x: Array, multipliers: Multipliers, inputs: Multipliers) -> None:
        self._form = form
        self._x = x
        self._multipliers = multipliers
        self._inputs = inputs
        self._reach = form.scaling.reach(x)
        # The running sums, named as in `Bound`.
        self._constraints = 0.0
        self._descent = 0.0
        self._blocks: list[DualBlock] = []
        self._gradient = np.zeros(x.size)
        self._gradient_sizes = np.zeros(x.size)
        #: How far the squares' gradient moves, for each unit of relative error in their data.
        self._gradient_sensitivity = np.zeros(x.size)

    def add_convex_constraints(self) -> None:
        form = self._form
        y = self._multiplier(form.equalities, len(form.equalities))
        self._add_affine_constraints(DualBlock(form.equalities, y))
        y = self._multiplier(form.inequalities, len(form.inequalities)).clip(0)
        self._add_affine_constraints(DualBlock(form.inequalities, y, is_nonnegative=True))
        for cone in form.cones:
            y = self._multiplier(cone, len(cone.inputs))
            self._add_affine_constraints(DualBlock(cone.inputs, y, is_pooled=True))
        y = self._multiplier(form.convex, len(form.convex)).clip(0)
        self._add_nonlinear_constraints(form.convex, y)

    def add_majorant(self, majorant: Majorant) -> None:
        """Add the nonconvex constraints and the objective, as the subproblem convexifies them."""
        form = self._form
        dc_multipliers = self._multiplier(form.dc_constraints, len(form.dc_constraints)).clip(0)
        self._add_nonlinear_constraints(form.dc_constraints, dc_multipliers)
        self._add_block(DualBlock(form.objective.affine, np.ones(1), is_data=True))
        self._add_atoms(form.objective, np.ones(1))
        for index, term in enumerate(form.terms):
            surrogate = majorant.surrogates[index]
            if term.coefficients is None:
                self._add_penalty(term, surrogate, majorant)
                continue
            weight = float(dc_multipliers @ term.coefficients)
            self._add_penalty(term, surrogate.scaled(weight), majorant)
            if majorant.anchor is not None:  # the point at which the surrogate touches the penalty
                # The penalty's part of the constraints' value is its value at x, plus whatever the
                # subproblem's height at the anchor, `values`, has over the penalty's own. The two
                # differ where the subproblem has used up the spare part of a limit on a count.
                change = term(self._x) - term(majorant.anchor.x)
                self._constraints += weight * (majorant.values[index] + change)

    def bound(self, is_fixed: Array, quantile: float) -> Bound:
        """Return the bound if the fixed entries stay. `quantile` is passed to `_room`."""
        form, sizes = self._form, self._gradient_sizes
        # A gradient this small would vanish if the data were changed within its tolerance.
        excusable = form.tolerance * sizes + form.precision * self._gradient_sensitivity
        excused = np.minimum(abs(self._gradient), excusable) * ~is_fixed
        unbalanced = np.maximum(abs(self._gradient) - excusable, 0) * ~is_fixed
        # Where not even half the digits cancel, too small a unit may have hidden the entry from the
        # solver. Its reach is then taken from its rows.
        signs = np.sign(self._gradient) * (unbalanced > np.sqrt(form.tolerance) * sizes)
        reach = self._reach.copy()
        suspects = np.flatnonzero(signs)
        if suspects.size:
            reach[suspects] = np.maximum(reach[suspects], self._room(suspects, quantile))
        unbalanced_descent = float(unbalanced @ reach)
        return Bound(
            constraints=float(self._constraints),
            descent=self._descent + unbalanced_descent,
            rounding=rounding_of(form.precision) * sizes @ (abs(self._x) + reach),
            unbalanced=unbalanced_descent,
            excused=float(excused @ reach),
            unbalanced_signs=signs,
            blocks=self._blocks,
            gradient_sizes=sizes,
        )

    def _multiplier(self, key: Any, size: int) -> Array:
        return self._multipliers.get(key, np.zeros(size))

    def _add_block(self, block: DualBlock) -> None:
        self._blocks.append(block)
        if block.y.any():
            self._gradient += block.rows.adjoint(block.y)
            self._gradient_sizes += absolute_adjoint(block.rows, block.y)

    def _add_affine_constraints(self, block: DualBlock) -> None:
        self._add_block(block)
        self._constraints += block.y @ block.rows(self._x)

    def _add_nonlinear_constraints(self, rows: Function, y: Array) -> None:
        self._add_block(DualBlock(rows.affine, y, is_nonnegative=True))
        value_of_atoms = self._add_atoms(rows, y)
        self._constraints += y @ rows.affine(self._x) + value_of_atoms

    def _add_atoms(self, rows: Function, y: Array) -> float:
        """Add the atoms of yᵀ·rows, and return their value at x."""
        values = []
        for C, atom in rows.convex:
            g = self._multiplier(atom, len(atom.inputs))
            values.append(self._add_convex_atom(atom, Surrogate(C.T @ y), g))
        for C, atom in rows.concave:  # linearised, so that its slope is part of the subproblem
            slope = self._multiplier(atom, len(atom.inputs))
            self._add_block(DualBlock(atom.inputs, slope, is_data=True))
            values.append(_total(Surrogate(C.T @ y), atom, atom.inputs(self._x)))
        return sum(values)

    def _add_penalty(self, term: Term, surrogate: Surrogate, majorant: Majorant) -> None:
        """Add a penalty's surrogate, which in its atom's inputs v is Σ outer(atom(v)) − slope·v."""
        atom = term.argument
        outer, slope = convexified(term, surrogate, majorant.anchor)
        if term in majorant.zero_prices:
            outer = replace(outer, slope=outer.slope + majorant.zero_prices[term])
        if slope is None:
            self._add_convex_atom(atom, outer, self._multiplier(atom, len(atom.inputs)))
        else:  # if the engine gives no multiplier, the two summands are taken to cancel
            self._add_convex_atom(atom, outer, self._multipliers.get(atom, slope))
            self._add_block(DualBlock(atom.inputs, -slope, is_data=True))

    def _add_convex_atom(self, atom: Atom, outer: Surrogate, g: Array) -> float:
        """Add φ = Σ outer(atom), and return the value at x of its tangent with the slope g."""
        rows = atom.inputs
        at_x = rows(self._x)
        v = self._inputs.get(atom, at_x)
        if isinstance(atom, Norms):
            g, descent = _probe_norms(atom, outer, v, g, rows.reach(self._reach))
        elif isinstance(atom, SingularValues):
            g, descent = _probe_nuclear_norm(atom, outer, v, g)
        else:
            descent = _probe_directions(atom, outer, v, g, rows.reach(self._reach))
        self._descent += descent

        is_pooled = atom.size < v.size
        if not isinstance(atom, Norms):
            self._add_block(DualBlock(rows, g, is_pooled, limit=norm_inf(g)))
        elif atom.degree == 1:
            self._add_block(DualBlock(rows, g, is_pooled, limit=atom.repeated(outer.slope)))
        else:
            curvature = 2 * atom.repeated(outer.slope)
            self._add_block(DualBlock(rows, g, is_pooled, curvature=curvature))
            self._gradient_sensitivity += absolute_adjoint(rows, curvature * self._data_size(rows))
        return _total(outer, atom, v) + g @ (at_x - v)

    def _data_size(self, rows: Affine) -> Array:
        """Return the size of the rows' summands, which does not grow with x beyond the data's."""
        centre, unit = self._form.scaling
        reach = np.minimum(self._reach, UNIT_UNCERTAINTY * unit)
        if rows.is_operator:
            return abs(rows(centre)) + abs(rows.matrix @ np.clip(self._x - centre, -reach, reach))
        return rows.reach(reach)

    def _room(self, entries: Array, quantile: float) -> Array:
        """Return how far each entry can move, going by the rows that it is in and by its bounds.

        Each row gives the distance size/|coefficient|, at which it changes by its own size. Of an
        entry's distances, the `quantile` is taken. Pooled rows are as large as the largest of them.
        """
        form, x = self._form, self._x
        # Each entry gets a distance of 0 too, so that none is left without any.
        column_lists = [np.arange(entries.size)]
        distance_lists = [np.zeros(entries.size)]
        for block in self._blocks:
            rows = block.rows
            if not len(rows) or rows.is_operator or rows is form.objective.affine:
                continue
            row_sizes = abs(rows(x)) + rows.absolute.matrix @ abs(x - form.scaling.centre)
            M = sp.coo_array(rows.absolute.matrix[:, entries])
            sizes = row_sizes.max() if block.is_pooled else row_sizes[M.row]
            column_lists.append(M.col)
            distance_lists.append(sizes / positive(M.data, np.inf))
        columns = np.concatenate(column_lists)
        distances = np.concatenate(distance_lists)
        sorted_by_column = distances[np.lexsort((distances, columns))]
        counts = np.bincount(columns)
        starts = np.cumsum(counts) - counts
        ranks = np.minimum(quantile * counts, counts - 1).astype(int)
        widths = form.bounds.upper - form.bounds.lower
        return np.minimum(sorted_by_column[starts + ranks], widths[entries])


def absolute_adjoint(rows: Affine, y: Array) -> Array:
    """Return |K|ᵀ·|y| for the rows' matrix K, or for an operator a measured lower bound on that."""
    return absolute_product(rows.adjoint, y) if rows.is_operator else rows.absolute.adjoint(abs(y))


def _probe_norms(
    atom: Norms, outer: Surrogate, v: Array, g: Array, reach: Array
) -> tuple[Array, float]:
    """Return g, cut to the atom's steepest slope, and how far Σ outer(atom(v)) − g·v can fall.

    Each group of v is best aligned with its group of g, which leaves its length t to be chosen.
    """
    v_norms, g_norms = atom.lengths(v), atom.lengths(g)

    def phi(t: Array) -> Array:
        return outer(t if atom.degree == 1 else t**2)

    trials = [0 * v_norms]
    if atom.degree == 1 and outer.is_linear:  # with ‖g‖ ≤ slope, the minimum is at t = 0
        cut_norms = np.minimum(g_norms, outer.slope)
        g = g * atom.repeated(cut_norms / positive(g_norms))
        g_norms = cut_norms
    else:
        reach_norms = atom.lengths(reach)
        for length in PROBE_LENGTHS:
            trials += [v_norms + length * reach_norms, v_norms * (1 - length)]
    least = phi(v_norms) - g_norms * v_norms
    for t in trials:
        least = np.minimum(least, phi(t) - g_norms * t)
    return g, float((phi(v_norms) - least).sum() - g @ v)


def _probe_nuclear_norm(
    atom: SingularValues, outer: Surrogate, v: Array, g: Array
) -> tuple[Array, float]:
    """Return g, cut to a spectral norm of w, and how far w·‖v‖_* − g·v then falls: to 0 at 0."""
    left, values, right = svd(atom.matrix(g))
    g = atom.vector(left * np.minimum(values, outer.slope) @ right)
    return g, float(outer(atom.value(v)).sum() - g @ v)


def _probe_directions(atom: Atom, outer: Surrogate, v: Array, g: Array, reach: Array) -> float:
    """Return how far Σ outer(atom(v)) − g·v falls along a few directions, within the domain."""

    def value_at(point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(outer(atom.value(point)).sum() - g @ point, nan=np.inf))

    start = lowest = value_at(v)
    for direction in _directions(atom, outer, v, g, reach):
        for length in PROBE_LENGTHS:
            trial = v + length * direction
            value = value_at(trial)
            is_finite = value > -np.finfo(float).max  # which is what `nan_to_num` makes of −∞
            if is_finite and value < lowest and atom.is_inside(trial):
                lowest = value
    return start - lowest


def _directions(atom: Atom, outer: Surrogate, v: Array, g: Array, reach: Array) -> Iterator[Array]:
    """Yield the way to 0, which shows a norm's whole gap, and steepest descents for a smooth atom.

    Those are in two diagonal metrics: the inputs' reach, and their own absolute values.
    """
    yield -v
    if not isinstance(atom, Composite):
        return
    try:
        jacobian = atom.jacobian(v)
    except NotImplementedError:
        return
    if jacobian is not None:
        downhill = g - jacobian.T @ outer.derivative(atom.value(v))
        for metric in (reach, abs(v)):
            yield metric**2 * downhill / positive(abs(metric * downhill).max())


def _total(outer: Surrogate, atom: Atom, v: Array) -> float:
    """Return Σ outer(atom(v)), in which an entry of weight 0 may have any value."""
    with np.errstate(all="ignore"):
        return float(outer(np.where(outer.slope, atom.value(v), 0)).sum())
