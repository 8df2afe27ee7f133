"""Recognise a minimum holding: a nonconvex row that lets one entry be at a point, or far from it.

`minimum(w, l - w) <= 0` and `square(w) >= l * w` both leave out the gap from 0 to l. Such a row is
concave on either side of its point, so there is one gap a side, and a root search finds its end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.linalg.affine import selection
from dccdf.numerics import PRECISION, ROUNDING, Array
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form

#: A gap is sought between these many units, by so many bisections and then secant steps.
NARROWEST, WIDEST, BISECTIONS, SECANTS = 1e-8, 1e8, 7, 20


class Floors(NamedTuple):
    """Each of some entries of x is at its `root`, or at least a floor below or above it."""

    #: Which of the nonconvex rows say no more than that.
    rows: Array
    columns: Array
    roots: Array
    #: The distances below and above. One is 0 where there is no gap, and infinite where no end.
    distances: Array


def floors_of(form: Form) -> Floors:
    """Return the floors that a form's nonconvex rows state."""
    rows = np.zeros(len(form.dc_constraints), dtype=bool)
    roots, distances = np.zeros(form.size), np.zeros((2, form.size))
    owners = _owners(form)
    for x in _candidates(form) if (owners >= 0).any() else ():
        x = np.clip(x, *form.bounds[:2])
        is_root = abs(form.dc_constraints(x)) <= ROUNDING * form.dc_scales
        is_open = (distances.max(axis=0) == 0)[owners] | (roots == x)[owners]
        own = np.flatnonzero((owners >= 0) & ~rows & is_root & is_open & ~_is_kinked(form, x))
        # Rows that share an entry each have a gap of their own, so they are taken in turn.
        while own.size:
            columns, first = np.unique(owners[own], return_index=True)
            found = np.array([_gaps(form, x, own[first], columns, side) for side in (-1, 1)])
            good = found.sum(axis=0) > 0
            rows[own[first[good]]], columns = True, columns[good]
            roots[columns] = x[columns]
            distances[:, columns] = np.maximum(distances[:, columns], found[:, good])
            own = np.delete(own, first)
        if rows[owners >= 0].all():
            break
    columns = np.flatnonzero(distances.any(axis=0))
    return Floors(rows, columns, roots[columns], distances[:, columns])


def _owners(form: Form) -> Array:
    """Return for each row the one entry of x that it depends on, or -1."""
    rows = form.dc_constraints
    if not rows.concave or any(block.is_operator for block in [*form.blocks, rows.affine]):
        return np.full(len(rows), -1)
    pattern = abs(sp.csr_array(rows.affine.matrix))
    mixed = sum(t.coefficients != 0 for t in form.terms if t.coefficients is not None)
    for C, atom in rows.atoms:
        inputs, C = abs(sp.csr_array(atom.inputs.matrix)), abs(sp.csr_array(C))
        if (owners := _entries(atom)) is None:
            mixed = mixed + C.sum(axis=1)
        else:
            pattern += C @ selection(owners, atom.size).T @ inputs
    pattern.eliminate_zeros()
    is_single = (np.diff(pattern.indptr) == 1) & (mixed == 0)
    return np.where(is_single, np.append(pattern.indices, -1)[pattern.indptr[:-1]], -1)


def _entries(atom: Atom) -> Array | None:
    """Return the entry of an atom that each input goes into, if there is just one."""
    inputs = np.arange(len(atom.inputs))
    if isinstance(atom, Norms):
        return inputs // atom.group
    assert isinstance(atom, Composite)
    is_flat = all(p is atom.tree for p in atom.parents) and isinstance(atom.tree, api.Elementwise)
    is_entrywise = is_flat and inputs.size == atom.size * len(atom.stand_ins)
    return inputs % atom.size if is_entrywise or atom.size == 1 else None


def _candidates(form: Form) -> Iterator[Array]:
    """Yield points at which entries may have their roots: kinks, zero and the bounds."""
    for atom in reversed(form.atoms):
        if isinstance(atom, Norms) and atom.degree == 1 and atom.inputs.picks is not None:
            x = form.scaling.centre.copy()
            x[atom.inputs.picks[0]] = atom.inputs.roots
            yield x
    for ends in (*form.bounds[:2], np.zeros(form.size)):
        yield np.where(np.isfinite(ends), ends, 0.0)


def _is_kinked(form: Form, x: Array) -> Array:
    """Return which rows have a convex part other than an absolute value that is zero at x."""
    total = np.zeros(len(form.dc_constraints))
    for C, atom in form.dc_constraints.convex:
        is_length = isinstance(atom, Norms) and atom.degree == 1
        total += abs(C) @ (atom.rounded(x) if is_length else np.ones(atom.size))
    return total > 0


def _gaps(form: Form, x: Array, rows: Array, columns: Array, side: int) -> Array:
    """Return how far the rows are violated on one side of x. It is NaN where that is not known."""
    room = side * (form.bounds[side > 0][columns] - x[columns])
    unit = form.scaling.unit[columns]

    def at(distances: Array) -> Array:
        moved = x.copy()
        moved[columns] += side * distances
        return form.dc_constraints(moved)[rows]

    if not room.any():
        return np.zeros(rows.size)
    low, high = np.minimum(NARROWEST * unit, room), np.minimum(WIDEST * unit, room)
    first, last = at(low), at(high)
    for _ in range(BISECTIONS):
        is_inside = at(middle := np.sqrt(low * high)) > 0
        low, high = np.where(is_inside, middle, low), np.where(is_inside, high, middle)
    # The secant of a concave function nears its root from outside.
    before, values = (low, at(low)), at(high)
    for _ in range(SECANTS):
        with np.errstate(all="ignore"):
            step = values * (high - before[0]) / (values - before[1])
        step = np.where((first > 0) & (last <= 0) & np.isfinite(step), step, 0.0)
        if (abs(step) <= ROUNDING / 100 * high).all():
            break
        before, high = (high, values), np.clip(high - step, low, room)
        values = at(high)
    is_open = last > PRECISION * form.dc_scales[rows]
    gaps = np.where(is_open, np.inf, np.where((first > 0) & (room > 0), high, 0.0))
    return gaps + 0 * (first + last)
