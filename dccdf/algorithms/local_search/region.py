"""The caller's constraints, sorted into bounds, other linear rows, and the rest."""

import numpy as np
import scipy.sparse as sp

from dccdf.numerics import Array
from dccdf.problem.affine import scaled, stack
from dccdf.problem.form import Form
from dccdf.problem.least_squares import lengths


class Region:
    """Where u = z / units may lie, for the z that begins the form's x.

    That is `lower` ≤ u ≤ `upper` and `floor` ≤ `rows`·u ≤ `ceiling`, if it `is_polyhedron`.
    """

    def __init__(self, form: Form, units: Array, *, is_complex: bool) -> None:
        self.form, count = form, units.size
        linear = stack([form.equalities, form.inequalities[form.bounds.general]], form.size)
        is_equality = np.arange(len(linear)) < len(form.equalities)
        own = (linear.absolute.matrix @ (np.arange(form.size) >= count) == 0) & (not is_complex)
        is_curved = bool(len(form.convex) or form.cones)
        self.is_everything = not (len(linear) or len(form.inequalities) or is_curved)
        self.is_polyhedron = form.size == count and not is_curved

        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        if not is_complex:
            self.lower, self.upper = (bound[:count] / units for bound in form.bounds[:2])
        #: The entries that their bounds keep from zero.
        self.forced = (self.lower > 0) | (self.upper < 0)

        rows = scaled(sp.csr_array(linear.matrix)[own][:, :count], 1.0, units)
        norms = lengths(rows, axis=1) if own.any() else np.zeros(0)
        self.rows, self.is_equality = sp.csc_array(scaled(rows, 1 / norms)), is_equality[own]
        self.ceiling = -linear.offset[own] / norms
        self.floor = np.where(self.is_equality, self.ceiling, -np.inf)

    def clipped(self, u: Array, among: Array | slice = slice(None)) -> Array:
        """Return the nearest values within these entries' bounds. Complex ones have none."""
        return u if np.iscomplexobj(u) else np.clip(u, self.lower[among], self.upper[among])
