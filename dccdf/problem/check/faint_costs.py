"""Find the objective's slopes that are too small for the check to see, and may still lead far down.

In 10⁸ + 0.001·x, a move of x by its *unit*, its typical size, changes the objective by less than
the allowed duality gap, and yet there is no minimum. We call such a slope a *faint cost*. Any
summand that is not bounded below can have one. The subproblem then has to be solved once more, in
units that are large enough for it to show.
"""

import numpy as np

from dccdf.numerics import Array, dense, positive
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.check.duality import Bound
from dccdf.problem.form import Form

#: slope·(new unit)/(allowed gap): large, so that no solver can take the slope for its own error.
GAPS_PER_NEW_UNIT = 1e3


def revealing_units(form: Form, x: Array, bound: Bound, allowed: float) -> Array | None:
    """Return a new unit for each entry with a faint cost and 0 for the others, or None if none has.

    `bound` is the dual bound at x, and `allowed` the duality gap that it had to meet.
    """
    lower, upper = form.bounds.lower, form.bounds.upper
    reach = form.scaling.reach(x)
    # The Lagrangian has a clear slope in these entries, and no bound stops the way down.
    signs = bound.unbalanced_signs
    is_descending = ((signs > 0) & (lower == -np.inf)) | ((signs < 0) & (upper == np.inf))
    # Where every summand of its gradient is faint, a solver's residual may be what cancels the
    # cost. That is not so for the first-order engine, whose multipliers come from proximal maps.
    if form.is_large or form.has_operators:
        is_unresolved = np.zeros(x.size, dtype=bool)
    else:
        is_unresolved = (upper - lower == np.inf) & (bound.gradient_sizes * reach <= allowed)

    linear_costs = form.objective.affine.adjoint(np.ones(1))
    slopes = (is_descending | is_unresolved) * abs(linear_costs)
    if is_unresolved.any():
        for C, atom in form.objective.atoms:
            weights = dense(C).ravel()
            if _can_fall(weights, atom) and (jacobian := atom.jacobian_in_x(x)) is not None:
                slopes += is_unresolved * (abs(weights) @ abs(jacobian))
    is_faint = (slopes > 0) & (slopes * reach <= allowed) & ~form.integer
    if not is_faint.any():
        return None
    return is_faint * GAPS_PER_NEW_UNIT * allowed / positive(slopes)


def _can_fall(weights: Array, atom: Atom) -> bool:
    """Return whether a nonlinear summand weights·atom may be negative, going by the signs."""
    tree = getattr(atom, "tree", None)
    is_nonneg = isinstance(atom, Norms) or (tree is not None and tree.is_nonneg())
    is_nonpos = tree is not None and tree.is_nonpos()
    return not ((is_nonneg and (weights >= 0).all()) or (is_nonpos and (weights <= 0).all()))
