"""Find the costs that are too faint for the check, and that may still lead far down.

In 10⁸ + 0.001·x, a move of x by one unit is lost in the allowed gap, and yet there is no minimum.
The same holds for any term that is not bounded below. So the subproblem has to be solved once more,
in units in which such a term shows.
"""

import numpy as np

from dccdf.numerics import Array, dense, positive
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.check.duality import Bound
from dccdf.problem.form import Form

#: In the new units, a faint cost is worth this many allowed gaps.
VISIBLE = 1e3


def revealing_units(form: Form, x: Array, bound: Bound, allowed: float) -> Array | None:
    """Return a unit for each entry that has a faint cost, and 0 for the others; or None."""
    (lower, upper), costs = form.bounds[:2], form.objective.affine.adjoint(np.ones(1))
    reach = np.maximum(form.scaling.unit, abs(x - form.scaling.centre))
    signs = bound.unbalanced_signs  # a slope is loose if it leads down towards no bound
    is_loose = np.where(signs > 0, lower == -np.inf, (signs < 0) & (upper == np.inf))
    # Where all the forces on an entry are faint, its multipliers may be a solver's residual. Those
    # of the first-order engine never are: each comes out of a prox.
    is_unseen = (upper - lower == np.inf) & (bound.magnitudes * reach <= allowed)
    is_unseen &= not (form.is_large or form.has_operators)
    slopes = (is_loose | is_unseen) * abs(costs)
    for C, atom in form.objective.atoms if is_unseen.any() else ():
        weights = dense(C).ravel()
        if _can_fall(weights, atom) and (jacobian := atom.jacobian_in_x(x)) is not None:
            slopes += is_unseen * (abs(weights) @ abs(jacobian))
    is_faint = (slopes > 0) & (slopes * reach <= allowed) & ~form.integer
    return is_faint * VISIBLE * allowed / positive(slopes) if is_faint.any() else None


def _can_fall(weights: Array, atom: Atom) -> bool:
    """Return whether the sign of weights·atom leaves it without a lower bound."""
    tree = getattr(atom, "tree", None)
    is_nonneg = isinstance(atom, Norms) or (tree is not None and tree.is_nonneg())
    is_nonpos = tree is not None and tree.is_nonpos()
    return not ((is_nonneg and (weights >= 0).all()) or (is_nonpos and (weights <= 0).all()))
