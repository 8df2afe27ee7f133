"""Minimise within a sequence of boxes, when a solver's answer to a subproblem cannot be used.

The statuses "infeasible" and "unbounded" often come from bad scaling, and carry no evidence. In a
box, a feasible convex problem has a minimiser. So for a convex f over the convex constraints C,

    xₖ₊₁ = argmin { f(x) : x ∈ C,  |x − xₖ| ≤ RADIUS·unitₖ },

where an entry's *unit* is its typical size near xₖ. If the box is inactive, xₖ₊₁ minimises f over
all of C. If it is active, unitₖ₊₁ ≥ |xₖ₊₁ − xₖ|, so the next box is up to `RADIUS` times wider.

With the largest violation of a constraint for f, that finds a feasible point, or multipliers which
prove that there is none. With the objective of a *majorant*, DCA's convex subproblem, it finds the
minimiser or points that recede while f falls. The caller checks both kinds of evidence.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.engines.base import InfeasibleError, UnboundedError
from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.program_solver import Answer, ProgramSolver
from dccdf.numerics import Array, norm_inf
from dccdf.problem.form import Form, Scaling
from dccdf.problem.scaling import local
from dccdf.problem.subproblem import Majorant, Solution

#: A box's half-width, in units. A solver's relative error of 1e-8 is 1e-4 units at its side.
RADIUS = 1e4
#: The most boxes in one search. The last reaches up to RADIUS⁵ = 1e20 of the first one's units.
MAX_BOXES = 5
#: The boxes that must be active before f is called unbounded. Three points give two decreases of
#: f, from which the caller can tell whether it is levelling off.
MIN_ACTIVE_BOXES = 3
#: Where a ray is tested, in multiples of its first step, which is about one radius long.
RAY_TEST_LENGTHS = (1e2, 1e4, 1e6, 1e8, 1e10)

#: Minimises f in the box that has a scaling's centre, and a radius in its units.
Minimiser = Callable[[Scaling, float], Answer]


class _Step(NamedTuple):
    """The minimiser in one box, with the scaling that places the box."""

    scaling: Scaling
    solution: Solution
    value: float
    is_box_active: bool


class TrustRegion:
    """A box whose `centre` moves to each minimiser. Its units are at least `base_scaling`'s."""

    def __init__(self, form: Form, base_scaling: Scaling, centre: Array, deadline: float) -> None:
        self._form = form
        self._base_scaling = base_scaling
        self._deadline = deadline
        self.centre = centre

    def move_to_feasible_point(self, solver: ProgramSolver) -> None:
        """Minimise the largest violation, and raise `InfeasibleError` if the minimum is not 0."""

        def minimise(scaling: Scaling, radius: float) -> Answer:
            return solver.solve(_phase_one_program(self._form, scaling), self._deadline, radius)

        for step in self._steps(minimise):
            if not step.is_box_active and step.value > self._form.tolerance:
                raise InfeasibleError(step.solution)

    def minimise(
        self,
        majorant: Majorant,
        minimise: Minimiser,
        repair: Callable[[Solution], Solution | None],
    ) -> Solution | None:
        """Return the majorant's minimiser, or None if none is found, or raise `UnboundedError`.

        `repair` makes a solver's answer feasible, or returns None if it cannot.
        """
        # Nonconvex constraints are only penalised, so the subproblem may be unbounded just because
        # their weight τ is too low. The caller then raises τ, for which less evidence is enough.
        has_penalised_rows = len(self._form.dc_constraints) > 0
        start = self.centre
        on_boundary: list[Array] = []  # the minimisers whose boxes were active
        ray: list[Array] = []
        for step in self._steps(minimise):
            if step.is_box_active:
                if not on_boundary:
                    ray = self._descent_ray(majorant, minimise, step)
                on_boundary.append(step.solution.x)
            elif not ray and (solution := repair(step.solution)):
                return solution
            if has_penalised_rows and (ray or len(on_boundary) >= MIN_ACTIVE_BOXES):
                break

        boxes_needed = 1 if has_penalised_rows else MIN_ACTIVE_BOXES
        if ray:
            raise UnboundedError([start, *ray], [start, *on_boundary])
        if len(on_boundary) >= boxes_needed:
            raise UnboundedError([start, *on_boundary])
        return None

    def _steps(self, minimise: Minimiser) -> Iterator[_Step]:
        """Move the centre to each box's minimiser and yield that, until a box is inactive."""
        last_move: Array | float = 0.0
        for _ in range(MAX_BOXES):
            if time.time() > self._deadline:
                return
            scaling = local(self._form, self._base_scaling, self.centre, last_move)
            answer = minimise(scaling, RADIUS)
            if answer.solution is None:
                return
            last_move = abs(answer.solution.x - self.centre)
            self.centre = answer.solution.x
            yield _Step(scaling, answer.solution, answer.value, answer.is_box_active)
            if not answer.is_box_active:
                return

    def _descent_ray(self, majorant: Majorant, minimise: Minimiser, step: _Step) -> list[Array]:
        """Return two points of a feasible ray along which f falls ever further, or else [].

        The ray goes from the step's minimiser to the minimiser in a box that is twice as wide.
        """
        form = self._form
        wider = minimise(step.scaling, 2 * RADIUS)
        if wider.solution is None:
            return []
        near, far = step.solution.x, wider.solution.x
        # An entry that moves by little more than the tolerance, relative to the largest move, moves
        # only by the solver's error. Far along the ray, that error would violate a constraint.
        moves = abs(far - near) / self._base_scaling.unit
        direction = np.where(moves > 10 * form.tolerance * norm_inf(moves), far - near, 0)

        points = [form.point(far + length * direction) for length in RAY_TEST_LENGTHS]
        decreases = -np.diff([majorant.objective(form.terms, point) for point in points])
        is_feasible = all(
            point.is_feasible and (point.dc_values <= point.tolerance * point.dc_sizes).all()
            for point in points
        )
        if is_feasible and (np.diff(decreases, prepend=0) > 0).all():
            return [near, near + direction]
        return []


def _phase_one_program(form: Form, scaling: Scaling) -> ConicProgram:
    """Return the program that minimises the largest violation of a convex constraint."""
    violation = cp.Variable()
    program = ConicProgram(form, scaling, slack=violation)
    program.add_convex_constraints()
    program.objective = violation
    program.constraints.append(violation >= 0)
    return program
