"""Move a point into the interior of the domains of the atoms that are linearised.

On the boundary, as for the square root at 0, an atom has no tangent. A tangent taken anywhere
inside is still a bound, and one taken just inside nearly touches.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Inequality

from dccdf.model import scaling
from dccdf.model.program import Array
from dccdf.model.subproblem import Scaled, Subproblem

#: How far to go towards the centre, tried in turn. The first leaves a slope that solvers can take.
SHARES = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99, 1.0)


def centring_problem(scaled: Scaled) -> Subproblem:
    """Return a problem whose solution is small, and inside every domain by about a unit."""
    model = scaled.model
    margin = cp.Variable()
    constraints = [margin <= 1]
    for _, tangent in model.tangents:
        for condition in tangent.domain:
            room = margin * scaling.constraint_size(condition, model.units)
            if isinstance(condition, Inequality):
                constraints.append(scaled.transfer(condition.expr) + room <= 0)
            elif isinstance(condition, PSD):
                matrix = scaled.transfer(condition.expr)
                constraints.append(matrix >> room * np.eye(matrix.shape[0]))
    spread = sum(cp.sum(cp.abs(variable)) for variable in scaled.variables) / model.spread.size
    return Subproblem(cp.Minimize(spread / scaling.ORDINARY**3 - margin), constraints)


def towards(x: Array, centre: Array) -> Iterator[Array]:
    """Yield points ever further from x on the way to the centre."""
    for share in SHARES:
        yield x + share * (centre - x)
