"""Give a `ConicProgram` to a solver, and turn the answer into a `Solution` in x.

A program is a CVXPY objective and constraints in u, where x = centre + unit·u and an entry's *unit*
is its typical size. Each method may add the box ‖u‖∞ ≤ radius. The problem and the choice of solver
are kept with the program, so that CVXPY need not compile again when only Parameters have changed.
"""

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
from dccdf.numerics import Array, norm_inf
from dccdf.problem.subproblem import Solution
from dccdf.tolerances import FEASIBLE, INTERIOR_NOISE, VERTEX_NOISE

#: With these statuses a solver returns a point, which is then judged by its own feasibility.
STATUSES_WITH_POINT = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)


class Answer(NamedTuple):
    """A solver's name, CVXPY's status, and the solution if there is one."""

    solver: str
    status: str
    solution: Solution | None = None
    #: The value of the program's scaled objective.
    value: float = np.nan
    #: ‖u‖∞, the solution's distance from the centre in units.
    distance: float = np.inf
    #: Whether a larger box would give a lower value.
    is_box_active: bool = False


class IntegerAnswer(NamedTuple):
    """A mixed-integer solver's answer. x is only nearly integral, so its value is a lower bound."""

    solver: str
    status: str
    x: Array | None
    value: float


class ProgramSolver:
    """Solves with the solver that the caller named, or else with a default one.

    `rank` is the default's place in `solvers.default_solvers`, where 0 is the best.
    """

    def __init__(self, settings: Settings, rank: int) -> None:
        self._named = settings.solver
        self._options = settings.solver_options or {}
        self._rank = rank
        #: Whether it finds an integer point wherever there is one.
        self.is_exhaustive = settings.solver != cp.ECOS_BB

    def solve(self, program: ConicProgram, deadline: float, radius: float = np.inf) -> Answer:
        """Solve without integrality."""
        if self._named is None:
            return self.solve_with_default(program, deadline, radius)
        problem, solver, box = _compiled(program, radius, self._named_solver)
        status = solvers.solve(problem, solver, self._options, deadline)
        return _answer(program, problem, solvers.name_of(solver), status, box)

    def solve_with_default(self, program: ConicProgram, deadline: float, radius: float) -> Answer:
        """Solve without integrality by a default solver, even if the caller named another."""
        problem, solver, box = _compiled(program, radius, self._default_solver)
        status = solvers.solve(problem, solver, solvers.default_options(solver), deadline)
        return _answer(program, problem, solver, status, box)

    def solve_auxiliary(self, program: ConicProgram, deadline: float) -> Answer:
        """Solve a program that is no subproblem, and may have cones that the named solver lacks."""
        if self._named is not None and can_solve(self._named, program.problem()):
            return self.solve(program, deadline)
        return self.solve_with_default(program, deadline, np.inf)

    def solve_mixed_integer(
        self, program: ConicProgram, bounds: Array, deadline: float, radius: float
    ) -> IntegerAnswer:
        """Solve with integrality. The rows of `bounds` are the integers' lower and upper bounds."""
        key = (radius, bounds.tobytes())
        if key not in program.compiled:
            program.compiled[key] = self._compile_mixed_integer(program, bounds, radius)
        problem, solver = program.compiled[key]
        options = solvers.default_options(solver) if self._named is None else self._options
        solve = partial(solvers.solve, solver=solver, options=options, deadline=deadline)
        if isinstance(problem, BranchAndBound):
            status, u, value = problem.search(solve, deadline)
        else:
            status = solve(problem)
            u, value = program.u.value, problem.value
        x = program.scaling.invert(u) if status in STATUSES_WITH_POINT and u is not None else None
        return IntegerAnswer(solvers.name_of(solver), status, x, value)

    def _compile_mixed_integer(
        self, program: ConicProgram, bounds: Array, radius: float
    ) -> tuple[QuietProblem | BranchAndBound, Any]:
        """Return a problem and a solver for it, or else our own search and a continuous solver."""
        (centre, unit), (lower, upper) = program.scaling, bounds
        free = np.flatnonzero(program.form.integer & (lower < upper))
        # The solver's integers are k = x − round(centre), which are small even if x is large.
        shift = centre[free].round()
        k = cp.multiply(unit[free], program.u[free]) + (centre[free] - shift)
        constraints = _box(program, radius)
        for sign, bound in ((-1, lower[free] - shift), (1, upper[free] - shift)):
            finite = np.flatnonzero(np.isfinite(bound))
            if finite.size:
                constraints.append(sign * k[finite] <= sign * bound[finite])

        problem = program.problem(*constraints, k == cp.Variable(k.size, integer=True))
        if self._named is not None:
            return problem, self._named_solver(problem)
        for solver in solvers.INTEGER_SOLVERS:
            if not solvers.refusal(problem, solver):
                return problem, solver
        search = BranchAndBound(program, k, constraints)
        return search, self._default_solver(search.relaxation)

    def _named_solver(self, problem: QuietProblem) -> Any:
        if reason := solvers.refusal(problem, self._named, self._options):
            raise ValueError(reason)
        return self._named

    def _default_solver(self, problem: QuietProblem) -> str:
        for rank, solver in enumerate(solvers.default_solvers(problem)):
            if rank == self._rank:
                return solver
        raise SolverError("no other solver takes the problem within the memory limit")


def _compiled(
    program: ConicProgram, radius: float, choose_solver: Callable[[QuietProblem], Any]
) -> tuple[QuietProblem, Any, list[cp.Constraint]]:
    """Return the continuous problem in a box, its solver, and the box's constraints.

    The cache's key is the radius alone. A program belongs to one engine, and is always solved for
    the same purpose, so `choose_solver` would choose the same again.
    """
    if radius not in program.compiled:
        box = _box(program, radius)
        problem = program.problem(*box)
        program.compiled[radius] = problem, choose_solver(problem), box
    return program.compiled[radius]


def _box(program: ConicProgram, radius: float) -> list[cp.Constraint]:
    return [program.u / radius <= 1, -program.u / radius <= 1] if radius < np.inf else []


def _answer(
    program: ConicProgram, problem: QuietProblem, name: str, status: str, box: list[cp.Constraint]
) -> Answer:
    """Read the answer that the solver called `name` has just left in the problem."""
    form, u = program.form, program.u.value
    if status not in STATUSES_WITH_POINT or u is None or not np.isfinite(u).all():
        return Answer(name, status)
    duals = dict(problem.solution.dual_vars)
    distance = norm_inf(u)
    # The error relative to ‖u‖∞, which is larger if the model's tolerance is looser than usual.
    usual_noise = VERTEX_NOISE if name == cp.HIGHS else INTERIOR_NOISE
    noise = usual_noise * form.tolerance / FEASIBLE
    solution = Solution(
        program.scaling.invert(u),
        name,
        noise=noise * max(distance, 1.0) * program.scaling.unit,
        multipliers=partial(program.multipliers, duals, program.divisor),
        inputs=program.input_values(),
    )
    # The box's duals sum to −d(value)/d(log radius). Near the tolerance, that is only noise.
    box_duals = sum(np.sum(duals.get(side.id, 0)) for side in box)
    is_box_active = box_duals > 10 * form.tolerance
    return Answer(name, status, solution, problem.value, distance, is_box_active)
