"""Move a point that nearly meets the constraints until it meets them to rounding.

A solver is accurate relative to its point, which far from the data is not enough for the check.
Each Gauss–Newton step is the shortest that meets the equalities, and the linearisations of the
inequalities that have been violated so far. Cones are left as they are.
"""

from collections.abc import Iterator

import numpy as np

from dccdf.numerics import ROUNDING, Array, positive
from dccdf.problem.affine import Affine, scaled, stack
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form
from dccdf.problem.least_squares import least_norm

#: From a nearby point the steps converge quadratically, so a few are enough.
MAX_STEPS = 8
_INEQUALITIES = ("inequalities", "convex", "dc_constraints")


def restored(form: Form, x: Array, frozen: Array | bool = False) -> Array | None:
    """Return the point, or None if none was found. Integers, zeros and `frozen` entries stay."""
    x = np.clip(np.where(form.integer, x.round(), x), *form.bounds[:2])
    is_fixed, kept = form.integer | frozen, [form.equalities]
    for zeros in _zeros(form, x):
        if zeros.picks is None:
            kept.append(zeros)
        else:
            is_fixed[zeros.picks[0]] = True
    active = {name: np.zeros(len(getattr(form, name)), dtype=bool) for name in _INEQUALITIES}
    for _ in range(MAX_STEPS):
        unit = np.maximum(form.scaling.unit, abs(x - form.scaling.centre))
        steps = [Affine(rows.matrix, rows(x)) for rows in kept]
        for name, is_active in active.items():
            is_active |= ~((values := form.rows(name, x)) <= 0)
            if not is_active.any():
                continue
            rows = getattr(form, name)
            jacobian = rows.matrix if isinstance(rows, Affine) else rows.jacobian(x)
            if jacobian is None or not np.isfinite(values).all():
                return None
            steps.append(Affine(jacobian, values)[np.flatnonzero(is_active)])
        rows = stack(steps, x.size)
        if (abs(rows.offset) <= ROUNDING / 100 * rows.reach(abs(x) + unit * ~is_fixed)).all():
            return x
        x = np.clip(x + shortest_step(rows, unit * ~is_fixed), *form.bounds[:2])
        is_fixed |= (x == form.bounds.lower) | (x == form.bounds.upper)
    return None


def shortest_step(rows: Affine, unit: Array) -> Array:
    """Return the d with rows(d) = 0 for which d/unit is shortest."""
    factors = 1 / positive(rows.reach(unit), np.inf)
    return unit * least_norm(scaled(rows.matrix, factors, unit), -factors * rows.offset)


def _zeros(form: Form, x: Array) -> Iterator[Affine]:
    """Yield the inputs of each penalty whose magnitudes are zero at x."""
    for term in form.terms:
        if isinstance(atom := term.argument, Norms):
            yield atom.inputs[np.flatnonzero(atom.repeated(term.magnitudes(x) == 0))]
