"""Move a point that nearly meets the constraints until it meets them to rounding.

A solver is accurate relative to its point, which far from the data is not enough for the check.
Each Gauss–Newton step is the shortest that meets the equalities, and the linearisations of the
inequalities that have been violated so far. Cones are left as they are.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, Matrix, scaled, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import ROUNDING, Array, norm_inf, positive
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form

#: From a nearby point the steps converge quadratically, so a few are enough.
MAX_STEPS = 8
#: The relative violation at which a point is restored, well within what the check calls rounding.
RESTORED = ROUNDING / 100
_INEQUALITIES = ("inequalities", "convex", "dc_constraints")


def restored(form: Form, x: Array, frozen: Array | bool = False) -> Array | None:
    """Return the point, or None if none was found. Integers, zeros and `frozen` entries stay."""
    x = np.clip(np.where(form.integer, x.round(), x), *form.bounds[:2])
    is_fixed, kept = form.integer | frozen, [form.equalities]
    for zeros in _zeros(form, x):
        if zeros.picks is None:  # they combine entries of x, and are not single entries
            kept.append(zeros)
        else:
            is_fixed[zeros.picks[0]] = True
    active = {name: np.zeros(len(getattr(form, name)), dtype=bool) for name in _INEQUALITIES}
    count, last_error = 0, np.inf
    for _ in range(MAX_STEPS):
        unit = np.maximum(form.scaling.unit, abs(x - form.scaling.centre))
        steps = [Affine(rows.matrix, rows(x)) for rows in kept]
        for name, is_active in active.items():
            is_active |= ~((values := form.rows(name, x)) <= 0)
            if not is_active.any():
                continue
            if (jacobian := _jacobian(form, name, x)) is None or not np.isfinite(values).all():
                return None
            steps.append(Affine(jacobian, values)[np.flatnonzero(is_active)])
        rows = stack(steps, x.size)
        errors = abs(rows.offset) / positive(rows.reach(abs(x) + unit * ~is_fixed))
        if (error := norm_inf(errors)) <= RESTORED:
            return x
        if len(rows) == count and error > last_error / 2:  # no new row, and no progress
            return None
        count, last_error = len(rows), error
        x = np.clip(x + shortest_step(rows, unit * ~is_fixed), *form.bounds[:2])
        is_fixed |= (x == form.bounds.lower) | (x == form.bounds.upper)
    return None


def shortest_step(rows: Affine, unit: Array) -> Array:
    """Return the d with rows(d) = 0 for which d/unit is shortest."""
    factors = 1 / positive(rows.reach(unit), np.inf)
    return unit * least_norm(scaled(rows.matrix, factors, unit), -factors * rows.offset)


def _jacobian(form: Form, name: str, x: Array) -> Matrix | None:
    """Return that of a block of inequalities, with the penalties in it, or None if it has none."""
    if name == "inequalities":
        return form.inequalities.matrix
    total = getattr(form, name).jacobian(x)
    for term in form.terms if name == "dc_constraints" else ():
        if term.coefficients is not None and total is not None:
            if (inner := term.argument.jacobian_in_x(x)) is None:
                return None
            t = term.magnitudes(x)
            gradient = (term.weights * np.where(t > 0, term.penalty.pdf(t), 0.0)) @ inner
            total = total + sp.csr_array(term.coefficients[:, None]) @ sp.csr_array(gradient[None])
    return total


def _zeros(form: Form, x: Array) -> Iterator[Affine]:
    """Yield the inputs of each penalty whose magnitudes are zero at x."""
    for term in form.terms:
        if isinstance(atom := term.argument, Norms):
            yield atom.inputs[np.flatnonzero(atom.repeated(term.magnitudes(x) == 0))]
