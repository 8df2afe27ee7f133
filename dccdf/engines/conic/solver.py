"""Solve a conic program through CVXPY, with the named solver or with one that suits it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem, can_solve
from dccdf.engines.base import Settings, SolverError
from dccdf.engines.conic import solvers
from dccdf.engines.conic.branch_and_bound import BranchAndBound
from dccdf.engines.conic.program import ConicProgram
from dccdf.numerics import FEASIBLE, Array, norm_inf
from dccdf.problem.subproblem import Solution
from dccdf.tolerances import INTERIOR_NOISE, VERTEX_NOISE

#: With these statuses there is a point, which is then judged on its merits.
SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)


class Answer(NamedTuple):
    """What a solver said, in the program's own units."""

    solver: str
    status: str
    solution: Solution | None = None
    value: float = np.nan
    #: How far the solution is from the centre, and whether the box held it back.
    distance: float = np.inf
    is_pressed: bool = False


class Search(NamedTuple):
    """What a search over integers said. Its value may owe to an x that is only nearly whole."""

    solver: str
    status: str
    x: Array | None
    value: float


class ConicSolver:
    """The named solver, or else the default one of some `rank`. It keeps a program compiled."""

    def __init__(self, settings: Settings, rank: int) -> None:
        self._named, self._options, self._rank = settings.solver, settings.solver_options, rank
        #: Whether it finds an integer point wherever there is one.
        self.is_exhaustive = settings.solver != cp.ECOS_BB

    def solve(self, program: ConicProgram, deadline: float, radius: float = np.inf) -> Answer:
        """Solve without integrality, within a box around the centre."""
        problem, solver, box = self._continuous(program, radius, self._solver_for)
        status = self._ask(problem, solver, deadline)
        return _answer(program, problem, solvers.name_of(solver), status, box)

    def solve_auxiliary(self, program: ConicProgram, deadline: float) -> Answer:
        """Solve a program that is no subproblem, and may have cones that the named solver lacks."""
        if self._named is None or can_solve(self._named, program.problem()):
            return self.solve(program, deadline)
        return self.refit(program, deadline, np.inf)

    def refit(self, program: ConicProgram, deadline: float, radius: float) -> Answer:
        """Solve with the integers as constants, by the default solver: a named one may refuse."""
        problem, solver, box = self._continuous(program, radius, self._default)
        return _answer(program, problem, solver, solvers.ask(problem, solver, None, deadline), box)

    def search(self, program: ConicProgram, ends: Array, deadline: float, radius: float) -> Search:
        """Search the integers whose lower and upper `ends` differ."""
        if (key := (radius, ends.tobytes())) not in program.compiled:
            program.compiled[key] = self._searcher(program, ends, radius)
        solver, problem, tree = program.compiled[key]
        if tree is None:
            status, u, value = self._ask(problem, solver, deadline), program.u.value, problem.value
        else:
            status, u, value = tree.search(
                partial(self._ask, solver=solver, deadline=deadline), deadline
            )
        x = program.scaling.invert(u) if status in SOLVED and u is not None else None
        return Search(solvers.name_of(solver), status, x, value)

    def _continuous(
        self, program: ConicProgram, radius: float, choose: Callable[[QuietProblem], Any]
    ) -> tuple[QuietProblem, Any, list[cp.Constraint]]:
        if radius not in program.compiled:
            problem = program.problem(*(box := _box(program, radius)))
            program.compiled[radius] = problem, choose(problem), box
        return program.compiled[radius]

    def _searcher(
        self, program: ConicProgram, ends: Array, radius: float
    ) -> tuple[Any, QuietProblem, BranchAndBound | None]:
        """Return a solver and its problem, with a tree if that solver takes no integers."""
        (centre, unit), (lower, upper) = program.scaling, ends
        free = np.flatnonzero(program.form.integer & (lower < upper))
        shift = centre[free].round()  # which keeps the solver's integers small
        k = cp.multiply(unit[free], program.u[free]) + (centre[free] - shift)
        limits = _box(program, radius)
        for sign, end in ((-1, lower[free] - shift), (1, upper[free] - shift)):
            if (own := np.flatnonzero(np.isfinite(end))).size:
                limits.append(sign * k[own] <= sign * end[own])
        problem = program.problem(*limits, k == cp.Variable(k.size, integer=True))
        able = (s for s in solvers.INTEGER_SOLVERS if not solvers.refusal(problem, s))
        if (solver := self._solver_for(problem) if self._named else next(able, None)) is not None:
            return solver, problem, None
        tree = BranchAndBound(program, k, limits)
        return self._default(tree.relaxation), tree.relaxation, tree

    def _solver_for(self, problem: QuietProblem) -> Any:
        if self._named is None:
            return self._default(problem)
        if reason := solvers.refusal(problem, self._named, self._options):
            raise ValueError(reason)
        return self._named

    def _default(self, problem: QuietProblem) -> str:
        for rank, solver in enumerate(solvers.default_solvers(problem)):
            if rank == self._rank:
                return solver
        raise SolverError("no other solver takes the problem within the memory limit")

    def _ask(self, problem: QuietProblem, solver: Any, deadline: float) -> str:
        options = None if self._named is None else self._options or {}
        return solvers.ask(problem, solver, options, deadline)


def _box(program: ConicProgram, radius: float) -> list[cp.Constraint]:
    return [program.u / radius <= 1, -program.u / radius <= 1] if radius < np.inf else []


def _answer(
    program: ConicProgram, problem: QuietProblem, name: str, status: str, box: list[cp.Constraint]
) -> Answer:
    form, u = program.form, program.u.value
    if status not in SOLVED or u is None or not np.isfinite(u).all():
        return Answer(name, status)
    duals, distance = dict(problem.solution.dual_vars), norm_inf(u)
    noise = (VERTEX_NOISE if name == cp.HIGHS else INTERIOR_NOISE) * form.tolerance / FEASIBLE
    solution = Solution(
        program.scaling.invert(u),
        name,
        noise * max(distance, 1.0) * program.scaling.unit,
        partial(program.multipliers, duals, program.divisor),
        inputs={atom: v + size * w.value for atom, (w, v, size) in program.inputs.items()},
    )
    pressure = sum(np.sum(duals.get(side.id, 0)) for side in box)
    return Answer(name, status, solution, problem.value, distance, pressure > 10 * form.tolerance)
