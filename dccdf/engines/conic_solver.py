"""Solve a conic program through CVXPY, with the named solver or with one that suits it."""

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.engines import solvers
from dccdf.engines.base import INTERIOR_NOISE, VERTEX_NOISE, Settings, SolverError
from dccdf.engines.branch_and_bound import branch_and_bound
from dccdf.engines.conic_program import ConicProgram
from dccdf.numerics import FEASIBLE, Array, norm_inf
from dccdf.problem.subproblem import Solution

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


class ConicSolver:
    """The named solver, or else the default one of some `rank`. It keeps a program compiled."""

    def __init__(self, settings: Settings, rank: int) -> None:
        self._named, self._options, self._rank = settings.solver, settings.solver_options, rank
        #: Whether it finds an integer point wherever there is one.
        self.is_exhaustive = settings.solver != cp.ECOS_BB
        self._kept: tuple[Any, Any, Any] = None, None, None

    def solve(
        self,
        program: ConicProgram,
        deadline: float,
        radius: float = np.inf,
        *,
        relaxed: bool = False,
    ) -> Answer:
        """Solve within a box around the centre, and if `relaxed` without integrality."""
        form, u, (centre, unit) = program.form, program.u, program.scaling
        box = [u / radius <= 1, -u / radius <= 1] if radius < np.inf else []
        whole, search = np.flatnonzero(form.integer & (not relaxed)), cp.OPTIMAL
        if whole.size:  # they are then fixed: a big M magnifies what they were off by
            k = cp.multiply(unit[whole], u[whole]) + (centre - centre.round())[whole]
            name, search, values = self._integers(program, k, box, deadline)
            if values is None:
                return Answer(name, search)
            problem = program.problem(*box, k == values)
            status = solvers.ask(problem, self._default(problem), None, deadline)
        else:
            if box or self._kept[0] is not program:
                problem = program.problem(*box)
                self._kept = None if box else program, problem, self._solver_for(problem)
            _, problem, solver = self._kept
            name, status = solvers.name_of(solver), self._ask(problem, solver, deadline)
        if status not in SOLVED or u.value is None or not np.isfinite(u.value).all():
            return Answer(name, status)
        duals, x = dict(problem.solution.dual_vars), program.scaling.invert(u.value)
        x[whole] = x[whole].round()
        distance = norm_inf(u.value)
        noise = (VERTEX_NOISE if name == cp.HIGHS else INTERIOR_NOISE) * form.tolerance / FEASIBLE
        inputs = {a: v + size * w.value for a, (w, v, size) in program.inputs.items() if relaxed}
        multipliers = partial(program.multipliers, duals, program.divisor)
        noises = noise * max(distance, 1.0) * unit
        solution = Solution(x, name, noises, multipliers, search == cp.OPTIMAL, inputs)
        pressure = sum(np.sum(duals.get(side.id, 0)) for side in box)
        is_pressed = pressure > 10 * form.tolerance or norm_inf(u.value[whole]) > radius / 2
        return Answer(name, status, solution, problem.value, distance, is_pressed)

    def _integers(
        self, program: ConicProgram, k: cp.Expression, box: list[cp.Constraint], deadline: float
    ) -> tuple[str, str, Array | None]:
        """Return what searched, a status, and the best whole values of k."""
        integers = cp.Variable(k.size, integer=True)
        problem = program.problem(*box, k == integers)
        able = (s for s in solvers.INTEGER_SOLVERS if not solvers.refusal(problem, s))
        if (solver := self._solver_for(problem) if self._named else next(able, None)) is None:
            solver = self._default(program.problem())
            ask = partial(self._ask, solver=solver, deadline=deadline)
            return solver, *branch_and_bound(program, k, box, ask, deadline)
        status = self._ask(problem, solver, deadline)
        found = status in SOLVED and integers.value is not None
        return solvers.name_of(solver), status, integers.value.round() if found else None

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
