"""Move a point that nearly meets the constraints until it meets them to rounding.

A solver is accurate relative to its point, which far from the data is not enough for the check.
Each Gauss–Newton step is the shortest that meets the equalities, and the linearisations of the
inequalities that have been violated so far. Cones are left as they are. Steps are measured in
*units*, the entries' typical sizes.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, Matrix, scaled, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form
from dccdf.tolerances import MACHINE_ERROR

#: From a nearby point the steps converge quadratically, so a few are enough.
MAX_STEPS = 8
#: The fields of a `Form` that hold constraints g(x) ≤ 0.
INEQUALITY_FIELDS = ("inequalities", "convex", "dc_constraints")


def restored(form: Form, x: Array, frozen: Array | None = None) -> Array | None:
    """Return a feasible point near x, or None if none was found.

    Integers, the zeros inside penalties, and the entries that are marked in `frozen` do not move.
    """
    x = form.bounds.clip(np.where(form.integer, x.round(), x))
    is_fixed = form.integer.copy() if frozen is None else form.integer | frozen
    equalities = [form.equalities]
    for zeros in _penalised_zeros(form, x):
        if zeros.picks is None:  # they combine entries of x, and are not single entries
            equalities.append(zeros)
        else:
            columns, _ = zeros.picks
            is_fixed[columns] = True

    active = {name: np.zeros(len(getattr(form, name)), dtype=bool) for name in INEQUALITY_FIELDS}
    last_row_count, last_violation = 0, np.inf
    for _ in range(MAX_STEPS):
        # Each linearisation is an affine map of the step from x.
        linearisations = [Affine(rows.matrix, rows(x)) for rows in equalities]
        for name, is_active in active.items():
            values = form.rows(name, x)
            is_active |= ~(values <= 0)  # NaN counts as violated
            if not is_active.any():
                continue
            jacobian = _jacobian(form, name, x)
            if jacobian is None or not np.isfinite(values).all():
                return None
            linearisations.append(Affine(jacobian, values)[np.flatnonzero(is_active)])
        rows = stack(linearisations, x.size)
        unit = form.scaling.reach(x) * ~is_fixed
        violation = norm_inf(abs(rows.offset) / positive(rows.reach(abs(x) + unit)))
        if violation <= MACHINE_ERROR:
            return x
        if len(rows) == last_row_count and violation > last_violation / 2:  # it is not converging
            return None
        last_row_count, last_violation = len(rows), violation
        x = form.bounds.clip(x + shortest_step(rows, unit))
        is_fixed |= (x == form.bounds.lower) | (x == form.bounds.upper)
    return None


def shortest_step(rows: Affine, unit: Array) -> Array:
    """Return the d with rows(d) = 0 for which d/unit is shortest. A unit of 0 fixes its entry."""
    factors = 1 / positive(rows.reach(unit), np.inf)
    return unit * least_norm(scaled(rows.matrix, factors, unit), -factors * rows.offset)


def _jacobian(form: Form, name: str, x: Array) -> Matrix | None:
    """Return the Jacobian of one of the `INEQUALITY_FIELDS`, or None if it has none at x."""
    if name == "inequalities":
        return form.inequalities.matrix
    if name == "convex":
        return form.convex.jacobian(x)
    total = form.dc_constraints.jacobian(x)
    if total is None:
        return None
    for term in form.terms:  # the penalties Σ wⱼ·F(tⱼ) inside the constraints
        if term.coefficients is None:
            continue
        t_jacobian = term.argument.jacobian_in_x(x)
        if t_jacobian is None:
            return None
        t = term.magnitudes(x)
        gradient = (term.weights * np.where(t > 0, term.penalty.pdf(t), 0.0)) @ t_jacobian
        total = total + sp.csr_array(term.coefficients[:, None]) @ sp.csr_array(gradient[None])
    return total


def _penalised_zeros(form: Form, x: Array) -> Iterator[Affine]:
    """Yield the affine rows inside each penalty whose absolute value or group norm is 0 at x."""
    for term in form.terms:
        atom = term.argument
        if isinstance(atom, Norms):
            yield atom.inputs[np.flatnonzero(atom.repeated(term.magnitudes(x) == 0))]
