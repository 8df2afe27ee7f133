"""Minimise a subproblem over integers, without taking a solver's nearly integral point for exact.

A solver lets an integer be off by about 1e-6. Under the big-M constraint x ≤ M·b, that lets x be
M·1e-6 where b rounds to 0. So this runs branch and bound around the mixed-integer solver. At each
node, which is a set of bounds on the integers:

1. The solver gives x*. Its value is a lower bound.
2. The *refit* fixes the integers at round(x*), and solves for the other entries. Its value is an
   upper bound, and the best refit so far is the incumbent.
3. If the lower bound is still below the incumbent, the node is split into xᵢ < r, xᵢ > r and
   xᵢ = r, for one integer with r = round(xᵢ*). In the last, xᵢ is a constant and has no tolerance.

Usually the two bounds agree at the root. The *form* is the model in standard form. A *scaling*
writes x = centre + unit·u, where an entry's *unit* is its typical size, or 0 if it is fixed. The
*reach* of a row is how far it moves when each entry moves by its unit.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.program_solver import Answer, IntegerAnswer, ProgramSolver
from dccdf.linalg.affine import scaled, stack
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.form import Form, Scaling
from dccdf.tolerances import INTEGRALITY_TOLERANCE, MIP_COEFFICIENT_TOLERANCE, REFIT_GAP

#: A row has a big M if (its integers' coefficients) / (its continuous entries' reach) is above
#: this. The solver's integrality tolerance is then worth a tenth of that reach.
BIG_M_RATIO = 1e5
#: The half-width in units of the box that gives the first incumbent under a big M. It is well above
#: the usual size of a solution, and well below `BIG_M_RATIO`.
FIRST_INCUMBENT_RADIUS = 100.0
#: The most nodes. They are few, as each is a whole mixed-integer solve.
MAX_NODES = 1000


class _Node(NamedTuple):
    """Bounds on x, and the parent's value, which no point within them is below."""

    parent_value: float
    #: Its rows are the lower and the upper bounds. Only those of the integers are used.
    bounds: Array


class IntegerSearch:
    """The search for one subproblem's minimiser under ‖u‖∞ ≤ radius, which may be infinite.

    `program_at` writes the subproblem under `scaling`, or under one that fixes some integers. All
    those programs must have the same objective, constants included, so that their values compare.
    """

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        solver: ProgramSolver,
        program_at: Callable[[Scaling], ConicProgram],
        deadline: float,
        radius: float,
    ) -> None:
        self._form = form
        self._scaling = scaling
        self._solver = solver
        self._program_at = program_at
        self._deadline = deadline
        self._radius = radius

    def minimise(self) -> Answer:
        """Return the best refit. Its solution `is_complete` if no other integers can be better."""
        form = self._form
        lower = np.ceil(form.bounds.lower - INTEGRALITY_TOLERANCE)
        upper = np.floor(form.bounds.upper + INTEGRALITY_TOLERANCE)
        if (lower > upper)[form.integer].any():
            return Answer("", cp.INFEASIBLE)
        root = _Node(-np.inf, np.array([lower, upper]))
        incumbent = self._incumbent_near_centre(root.bounds) if _has_big_m(form) else None

        nodes = [root]
        solver_name = ""
        is_complete = True
        for _ in range(MAX_NODES):
            nodes = [node for node in nodes if _can_improve(node.parent_value, incumbent)]
            if not nodes or (incumbent is not None and time.time() > self._deadline):
                break
            node = nodes.pop()
            found = self._solve_node(node.bounds, self._radius)
            solver_name = solver_name or found.solver
            has_failed = found.x is None and found.status != cp.INFEASIBLE
            if has_failed and node is root and incumbent is None:
                return Answer(solver_name, found.status)
            is_complete &= found.status in (cp.OPTIMAL, cp.INFEASIBLE)
            if found.x is None or not _can_improve(found.value, incumbent):
                continue
            refit = self._refit(found.x.round())
            if refit.solution is not None and (incumbent is None or refit.value < incumbent.value):
                incumbent = refit
            if _can_improve(found.value, incumbent):
                nodes += [_Node(found.value, b) for b in _branches(form, node.bounds, found.x)]
        is_complete &= not any(_can_improve(node.parent_value, incumbent) for node in nodes)

        if incumbent is None or incumbent.solution is None:
            return Answer(solver_name, cp.INFEASIBLE if is_complete else cp.SOLVER_ERROR)
        u = self._scaling.apply(incumbent.solution.x)
        # Fixed integers have no duals to show that the box holds them, so their distance decides.
        has_far_integers = norm_inf(u[form.integer]) > self._radius / 2
        return incumbent._replace(
            solver=solver_name,
            solution=replace(incumbent.solution, solver=solver_name, is_complete=is_complete),
            distance=norm_inf(u),
            is_box_active=incumbent.is_box_active or has_far_integers,
        )

    def _incumbent_near_centre(self, bounds: Array) -> Answer | None:
        """Return the refit of the best integers in a small box, if there are any.

        Under a big M a solver may cut off the optimum. In a box, its presolve makes M small.
        """
        found = self._solve_node(bounds, min(self._radius, FIRST_INCUMBENT_RADIUS))
        if found.x is None:
            return None
        refit = self._refit(found.x.round())
        return None if refit.solution is None else refit

    def _solve_node(self, bounds: Array, radius: float) -> IntegerAnswer:
        """Solve within the bounds. Each integer that they leave one value is a constant."""
        lower, upper = bounds
        is_fixed = self._form.integer & (lower == upper)
        if (is_fixed == self._form.integer).all():
            refit = self._refit(lower)
            x = None if refit.solution is None else refit.solution.x
            return IntegerAnswer(refit.solver, refit.status, x, refit.value)
        program = self._program_at(_with_fixed_entries(self._scaling, is_fixed, lower))
        return self._solver.solve_mixed_integer(program, bounds, self._deadline, radius)

    def _refit(self, x: Array) -> Answer:
        """Solve for the continuous entries, with the integers fixed as they are in x."""
        program = self._program_at(_with_fixed_entries(self._scaling, self._form.integer, x))
        # A mixed-integer solver that the caller named may refuse a continuous problem.
        return self._solver.solve_with_default(program, self._deadline, self._radius)


def sees_all_coefficients(form: Form) -> bool:
    """Return whether a mixed-integer solver sees every linear coefficient that matters.

    Only then is its "infeasible" believed. A coefficient below `MIP_COEFFICIENT_TOLERANCE` matters
    unless its entry's bounds are so narrow that their product is below that tolerance too.
    """
    unit = form.scaling.unit * ~form.integer
    rows = stack([form.equalities, form.inequalities], form.size)
    relative = sp.coo_array(abs(scaled(rows.matrix, 1 / positive(rows.reach(unit)), unit)))
    widths = (form.bounds.upper - form.bounds.lower) / form.scaling.unit
    is_tiny = (relative.data > 0) & (relative.data < MIP_COEFFICIENT_TOLERANCE)
    largest_effects = relative.data[is_tiny] * widths[relative.col[is_tiny]]
    return bool((largest_effects < MIP_COEFFICIENT_TOLERANCE).all())


def _has_big_m(form: Form) -> bool:
    rows = stack([form.equalities, form.inequalities], form.size)
    integer_reach = rows.reach(form.integer.astype(float))
    # A row without continuous entries has no big M.
    continuous_reach = positive(rows.reach(form.scaling.unit * ~form.integer), np.inf)
    return bool((integer_reach > BIG_M_RATIO * continuous_reach).any())


def _can_improve(lower_bound: float, incumbent: Answer | None) -> bool:
    if incumbent is None:
        return True
    return lower_bound < incumbent.value - REFIT_GAP * max(abs(incumbent.value), 1.0)


def _with_fixed_entries(scaling: Scaling, is_fixed: Array, x: Array) -> Scaling:
    """Return the scaling in which these entries are constants, with their values in x."""
    if not is_fixed.any():
        return scaling
    return Scaling(np.where(is_fixed, x, scaling.centre), scaling.unit * ~is_fixed)


def _branches(form: Form, bounds: Array, x: Array) -> Iterator[Array]:
    """Yield the bounds with one integer below its rounded value, above it, and at it.

    It is the one in the rows that rounding violates most, and among those the most fractional.
    """
    free = np.flatnonzero(form.integer & (bounds[0] < bounds[1]))
    if not free.size:
        return
    rounded = np.where(form.integer, x.round(), x)
    fractions = abs(x - rounded)[free]
    violations = _violations_by_entry(form, rounded)[free]
    entry = free[np.lexsort((fractions, violations))[-1]]
    (lower, upper), value = bounds[:, entry], rounded[entry]
    for new_lower, new_upper in ((lower, value - 1), (value + 1, upper), (value, value)):
        if new_lower <= new_upper:
            branch = bounds.copy()
            branch[:, entry] = new_lower, new_upper
            yield branch


def _violations_by_entry(form: Form, x: Array) -> Array:
    """Return Σᵢ |aᵢⱼ|·violationᵢ(x) / reachᵢ for each entry j, over the convex constraints i."""
    blocks = [
        (form.equalities, abs(form.equalities(x))),
        (form.inequalities, form.inequalities(x)),
        (form.convex.affine, form.convex(x)),
    ]
    totals = np.zeros(x.size)
    for rows, values in blocks:
        relative_violations = np.fmax(values, 0.0) / positive(rows.reach(form.scaling.unit))
        totals += rows.absolute.adjoint(relative_violations)
    return totals
