"""The result of a refit, and the quadratic model from which its neighbours are scored.

A *state* says which switches may be nonzero: see `dccdf.problem.switches`. A *refit* minimises the
objective with the state fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dccdf.linalg.squares import Squares
from dccdf.numerics import Array
from dccdf.problem.form import Point
from dccdf.tolerances import SAME_OBJECTIVE


class QuadraticModel(NamedTuple):
    """A quadratic model gᵀd + ½ dᵀHd of the Lagrangian's change, for a step d from a candidate.

    It is stated in the coordinates v of `Coordinates`.
    """

    #: The coordinates that may be nonzero.
    support: Array
    #: The candidate's values on the support.
    v: Array
    #: −g. The multipliers of the switches' own bounds are left out of the Lagrangian.
    negative_gradient: Array
    #: A sum of squares whose Gram matrix is H.
    hessian: Squares
    #: What each switch adds to the Lagrangian when it is on. Budgets are not priced, but enforced.
    switch_costs: Array
    #: The coordinates that are nonzero outside the support, as in an infeasible candidate.
    off_support: Array = np.zeros(0, dtype=int)
    #: The candidate's values on those coordinates.
    off_support_values: Array = np.zeros(0)

    @property
    def can_swap(self) -> bool:
        """Whether H's rows for the support and for one more coordinate fit in memory."""
        rows_needed = min(self.support.size + 1, self.negative_gradient.size)
        return rows_needed <= self.hessian.capacity


@dataclass(frozen=True, eq=False)
class Candidate:
    """A state, with the best point that a refit found for it."""

    state: Array
    #: The objective, plus a penalty on the violation if the point is infeasible.
    value: float
    is_feasible: bool
    #: The point and the model are computed on demand, since most candidates are rejected by value.
    point: Callable[[], Point]
    quadratic_model: Callable[[], QuadraticModel]
    #: Whether the quadratic model bounds the value of each neighbouring state from below.
    scores_are_bounds: bool = False

    def beats(self, other: "Candidate | None") -> bool:
        """Compare by feasibility first, and then by value, ignoring a negligible difference."""
        if other is None:
            return True
        if self.is_feasible != other.is_feasible:
            return self.is_feasible
        return self.value < other.value - SAME_OBJECTIVE * abs(other.value)
