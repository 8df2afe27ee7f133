"""Recognise a *floor*, or minimum holding: an entry of x is at one value, or well away from it.

Such an entry is also called semicontinuous. `minimum(w, l - w) <= 0` and `square(w) >= l * w` both
say that w = 0 or w ≥ l, for w ≥ 0. DCA cannot cross the *gap* from 0 to l, so `switches.py` makes
a floor a discrete choice.

Floors are found from the values of the nonconvex rows g(x) ≤ 0, and so however they were written.
A row qualifies if it depends on one entry, is zero at a *root*, and is concave on either side of
that. It is then violated on at most one interval a side, whose end a root search finds. Distances
in that search are relative to the entry's *unit*, its typical size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.linalg.affine import selection
from dccdf.numerics import Array
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form
from dccdf.tolerances import MACHINE_ERROR, PRECISION, ROUNDING

#: The narrowest gap that is found, in units. A narrower one is within the feasibility tolerance.
NARROWEST_GAP = 1e-8
#: The distance, in units, at which a row that is still violated is taken to be so for ever.
WIDEST_GAP = 1e8
#: Bisections of the distance's logarithm. They narrow those 16 decades to a factor of 1.33.
BISECTIONS = 7
#: The most secant steps after those. They converge superlinearly, so that few are taken.
MAX_SECANT_STEPS = 20


class Floors(NamedTuple):
    """Each entry in `columns` is at its root, or at least a distance below or above it."""

    #: Whether each nonconvex row states a floor, and nothing else.
    rows: Array
    #: The indices in x of the entries that have floors.
    columns: Array
    roots: Array
    #: The gaps' widths: below the root in row 0, and above it in row 1. A width is 0 where there is
    #: no gap, and infinite where the gap has no end.
    distances: Array


def floors_of(form: Form) -> Floors:
    """Return the floors that a form's nonconvex rows state."""
    is_floor = np.zeros(len(form.dc_constraints), dtype=bool)
    roots = np.zeros(form.size)
    distances = np.zeros((2, form.size))
    row_columns = _single_columns(form)
    for candidate in _candidate_roots(form):
        is_undecided = (row_columns >= 0) & ~is_floor
        if not is_undecided.any():
            break
        x = form.bounds.clip(candidate)
        is_root = abs(form.dc_constraints(x)) <= ROUNDING * form.dc_scales
        has_other_root = (distances.max(axis=0) != 0) & (roots != x)
        pending = np.flatnonzero(
            is_undecided & is_root & ~has_other_root[row_columns] & _is_concave_beside(form, x)
        )
        # A search moves each xⱼ by one distance. So of the rows on one xⱼ, it takes only the first.
        while pending.size:
            columns, first = np.unique(row_columns[pending], return_index=True)
            rows = pending[first]
            widths = np.array([_gap_widths(form, x, rows, columns, side) for side in (-1, 1)])
            has_gap = widths.sum(axis=0) > 0
            is_floor[rows[has_gap]] = True
            columns = columns[has_gap]
            roots[columns] = x[columns]
            distances[:, columns] = np.maximum(distances[:, columns], widths[:, has_gap])
            pending = np.delete(pending, first)
    columns = np.flatnonzero(distances.any(axis=0))
    return Floors(is_floor, columns, roots[columns], distances[:, columns])


def _single_columns(form: Form) -> Array:
    """Return for each nonconvex row the one entry of x that it depends on, or else -1."""
    rows = form.dc_constraints
    if not rows.concave or form.has_operators or rows.affine.is_operator:
        return np.full(len(rows), -1)
    is_excluded = np.zeros(len(rows), dtype=bool)
    for term in form.terms:
        if term.coefficients is not None:
            is_excluded |= term.coefficients != 0
    pattern = abs(sp.csr_array(rows.affine.matrix))
    for C, atom in rows.atoms:
        weights = abs(sp.csr_array(C))
        outputs = _output_of_each_input(atom)
        if outputs is None:
            is_excluded |= weights.sum(axis=1) != 0
        else:
            inputs = abs(sp.csr_array(atom.inputs.matrix))
            pattern += weights @ selection(outputs, atom.size).T @ inputs
    pattern.eliminate_zeros()
    is_single = (np.diff(pattern.indptr) == 1) & ~is_excluded
    columns = np.full(len(rows), -1)
    columns[is_single] = pattern.indices[pattern.indptr[:-1][is_single]]
    return columns


def _output_of_each_input(atom: Atom) -> Array | None:
    """Return which entry of a nonlinear function each argument affects, or None if several may."""
    inputs = np.arange(len(atom.inputs))
    if isinstance(atom, Norms):
        return inputs // atom.group
    assert isinstance(atom, Composite)
    is_elementwise = (
        isinstance(atom.tree, api.Elementwise)
        and all(parent is atom.tree for parent in atom.parents)
        and inputs.size == atom.size * len(atom.stand_ins)  # no argument is broadcast
    )
    return inputs % atom.size if is_elementwise or atom.size == 1 else None


def _candidate_roots(form: Form) -> Iterator[Array]:
    """Yield points at which entries may have their roots: kinks, the bounds and zero."""
    for atom in reversed(form.atoms):
        if _is_norm(atom) and atom.inputs.picks is not None:
            columns, _ = atom.inputs.picks
            x = form.scaling.centre.copy()
            x[columns] = atom.inputs.roots
            yield x
    for bound in (form.bounds.lower, form.bounds.upper):
        yield np.where(np.isfinite(bound), bound, 0.0)
    yield np.zeros(form.size)


def _is_norm(atom: Atom) -> bool:
    return isinstance(atom, Norms) and atom.degree == 1


def _is_concave_beside(form: Form, x: Array) -> Array:
    """Return which rows are concave on each side of x: any convex summand is a norm, zero at x."""
    convex_summands = np.zeros(len(form.dc_constraints))
    for C, atom in form.dc_constraints.convex:
        convex_summands += abs(C) @ (atom.rounded(x) if _is_norm(atom) else np.ones(atom.size))
    return ~(convex_summands > 0)


def _gap_widths(form: Form, x: Array, rows: Array, columns: Array, side: int) -> Array:
    """Return for what distance each row stays violated, as its column moves from x to one side.

    `side` is -1 or 1. The width is NaN where the row is not finite at an end of the search.
    """
    bound = form.bounds.upper if side > 0 else form.bounds.lower
    room = side * (bound[columns] - x[columns])
    if not room.any():
        return np.zeros(rows.size)

    def values_at(distances: Array) -> Array:
        moved = x.copy()
        moved[columns] += side * distances
        return form.dc_constraints(moved)[rows]

    unit = form.scaling.unit[columns]
    low = np.minimum(NARROWEST_GAP * unit, room)
    high = np.minimum(WIDEST_GAP * unit, room)
    near_values, far_values = values_at(low), values_at(high)
    is_bracketed = (near_values > 0) & (far_values <= 0)
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        is_in_gap = values_at(middle) > 0
        low = np.where(is_in_gap, middle, low)
        high = np.where(is_in_gap, high, middle)

    previous, previous_values = low, values_at(low)
    end, values = high, values_at(high)
    for _ in range(MAX_SECANT_STEPS):
        with np.errstate(all="ignore"):
            step = values * (end - previous) / (values - previous_values)
        step = np.where(is_bracketed & np.isfinite(step), step, 0.0)
        if (abs(step) <= MACHINE_ERROR * end).all():
            break
        previous, previous_values = end, values
        end = np.clip(end - step, low, room)
        values = values_at(end)

    widths = np.where((near_values > 0) & (room > 0), end, 0.0)
    widths[far_values > PRECISION * form.dc_scales[rows]] = np.inf
    widths[~np.isfinite(near_values + far_values)] = np.nan
    return widths
