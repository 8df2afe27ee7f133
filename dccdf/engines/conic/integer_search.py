"""Minimise over integers, without taking a solver's nearly whole numbers for whole ones.

A solver lets an integer be off by about 1e-6, which under x ≤ M·b lets x be M·1e-6 at b = 0. Its
optimal value is therefore only a lower bound. The *refit*, in which the rounded integers are
constants, gives an upper one. Where the two differ, the search branches on the integer that is to
blame, which is a constant in the branch that keeps its value.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.engines.conic.branch_and_bound import WHOLE
from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.solver import Answer, ConicSolver, Search
from dccdf.linalg.affine import scaled, stack
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.form import Form, Scaling

#: The two bounds agree within the solvers' own tolerance: this share of the objective, or of 1.
AGREEMENT = 1e-6
#: A coefficient is a big M if it is this many times the rest of its row.
BIG_M = 1e5
#: The first search under one stays within this many units of the centre.
NEARBY = 100.0
#: Each node is a whole search by the solver.
MAX_NODES = 1000
#: A solver for integers may drop a coefficient below this share of its row, or never pivot on it.
FAINT = 1e-7


class IntegerSearch:
    """`program_at` gives the subproblem under a scaling, in which a unit of 0 makes a constant.

    All those programs have the same objective, constants included, so that their values compare.
    """

    def __init__(
        self,
        solver: ConicSolver,
        program_at: Callable[[Scaling], ConicProgram],
        deadline: float,
        radius: float,
    ) -> None:
        self._solver, self._program_at = solver, program_at
        self._deadline, self._radius = deadline, radius

    def minimise(self, form: Form, scaling: Scaling) -> Answer:
        """Return the best refit, which is complete if no other integers can be better."""
        lower, upper = form.bounds[:2]
        root = np.array([np.ceil(lower - WHOLE), np.floor(upper + WHOLE)])
        if (root[0] > root[1])[form.integer].any():
            return Answer("", cp.INFEASIBLE)
        best = self._incumbent(form, scaling, root)
        # A node is a lower bound on the objective, and the lower and upper ends of each integer.
        nodes = [(-np.inf, root)]
        name, is_complete = "", True
        for _ in range(MAX_NODES):
            nodes = [node for node in nodes if _can_beat(node[0], best)]
            if not nodes or (best is not None and time.time() > self._deadline):
                break
            ends = nodes.pop()[1]
            found = self._search(form, scaling, ends, self._radius)
            name = name or found.solver
            if ends is root and found.x is None and found.status != cp.INFEASIBLE and best is None:
                return Answer(name, found.status)
            is_complete &= found.status in (cp.OPTIMAL, cp.INFEASIBLE)
            if found.x is None or not _can_beat(found.value, best):
                continue
            refit = self._refit(form, scaling, found.x.round())
            if refit.solution is not None and (best is None or refit.value < best.value):
                best = refit
            if _can_beat(found.value, best):
                nodes += [(found.value, own) for own in _branches(form, ends, found.x)]
        is_complete &= not any(_can_beat(bound, best) for bound, _ in nodes)
        if best is None or best.solution is None:
            return Answer(name, cp.INFEASIBLE if is_complete else cp.SOLVER_ERROR)
        moves = scaling.apply(best.solution.x)
        return best._replace(
            solver=name,
            solution=replace(best.solution, solver=name, is_complete=is_complete),
            distance=norm_inf(moves),
            is_pressed=best.is_pressed or norm_inf(moves[form.integer]) > self._radius / 2,
        )

    def _incumbent(self, form: Form, scaling: Scaling, root: Array) -> Answer | None:
        """Under a big M a solver may cut off the optimum. In a box, its presolve makes M small."""
        if not _has_big_m(form):
            return None
        found = self._search(form, scaling, root, min(self._radius, NEARBY))
        refit = None if found.x is None else self._refit(form, scaling, found.x.round())
        return refit if refit is not None and refit.solution is not None else None

    def _search(self, form: Form, scaling: Scaling, ends: Array, radius: float) -> Search:
        is_fixed = form.integer & (ends[0] == ends[1])
        if (is_fixed == form.integer).all():
            refit = self._refit(form, scaling, ends[0])
            x = None if refit.solution is None else refit.solution.x
            return Search(refit.solver, refit.status, x, refit.value)
        program = self._program_at(_with_constants(scaling, is_fixed, ends[0]))
        return self._solver.search(program, ends, self._deadline, radius)

    def _refit(self, form: Form, scaling: Scaling, values: Array) -> Answer:
        program = self._program_at(_with_constants(scaling, form.integer, values))
        return self._solver.refit(program, self._deadline, self._radius)


def is_within_tolerances(form: Form) -> bool:
    """Return whether a solver sees every coefficient that matters, so that its word has weight.

    A faint one matters unless its entry is bounded, for the entry could be large enough to count.
    """
    unit = form.scaling.unit * ~form.integer
    rows = stack([form.equalities, form.inequalities], form.size)
    shares = sp.coo_array(abs(scaled(rows.matrix, 1 / positive(rows.reach(unit)), unit)))
    widths = (form.bounds.upper - form.bounds.lower) / form.scaling.unit
    is_faint = (shares.data > 0) & (shares.data < FAINT)
    return bool((shares.data[is_faint] * widths[shares.col[is_faint]] < FAINT).all())


def _has_big_m(form: Form) -> bool:
    rows, unit = stack([form.equalities, form.inequalities], form.size), form.scaling.unit
    rest = positive(rows.reach(unit * ~form.integer), np.inf)
    return bool((rows.reach(form.integer + 0.0) > BIG_M * rest).any())


def _can_beat(bound: float, best: Answer | None) -> bool:
    return best is None or bound < best.value - AGREEMENT * max(abs(best.value), 1.0)


def _with_constants(scaling: Scaling, is_fixed: Array, values: Array) -> Scaling:
    if not is_fixed.any():
        return scaling
    return Scaling(np.where(is_fixed, values, scaling.centre), scaling.unit * ~is_fixed)


def _branches(form: Form, ends: Array, x: Array) -> Iterator[Array]:
    """Yield the ends with one integer below its rounded value, above it, and at it."""
    if not (free := np.flatnonzero(form.integer & (ends[0] < ends[1]))).size:
        return
    rounded = np.where(form.integer, x.round(), x)
    entry = free[np.lexsort((abs(x - rounded)[free], _blame(form, rounded)[free]))[-1]]
    (lower, upper), value = ends[:, entry], rounded[entry]
    for own in ((lower, value - 1), (value + 1, upper), (value, value)):
        if own[0] <= own[1]:
            branch = ends.copy()
            branch[:, entry] = own
            yield branch


def _blame(form: Form, x: Array) -> Array:
    """Return for each entry the violations at x of the rows that it is in."""
    violations = [
        (form.equalities, abs(form.equalities(x))),
        (form.inequalities, form.inequalities(x)),
        (form.convex.affine, form.convex(x)),
    ]
    blame = np.zeros(x.size)
    for rows, by in violations:
        blame += rows.absolute.adjoint(np.fmax(by, 0.0) / positive(rows.reach(form.scaling.unit)))
    return blame
