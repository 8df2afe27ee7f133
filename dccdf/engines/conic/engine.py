"""The general engine: each subproblem is a CVXPY problem, centred and scaled at its anchor."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.engines.base import (
    OPERATOR_REFUSAL,
    Cost,
    Engine,
    InfeasibleError,
    Settings,
    SolverError,
    UnboundedError,
)
from dccdf.engines.conic.integer_search import IntegerSearch, is_within_tolerances
from dccdf.engines.conic.majorant import MajorantBuilder, Tangents
from dccdf.engines.conic.program import ConicProgram, feasibility_program, interior_program
from dccdf.engines.conic.solver import SOLVED, Answer, ConicSolver
from dccdf.engines.conic.solver_check import check_solver
from dccdf.engines.factorisation import factorising_cost
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.atoms import Atom
from dccdf.problem.composite import spectrum_of
from dccdf.problem.form import Form, Point, Scaling
from dccdf.problem.scaling import ALIKE, local, objective_scale
from dccdf.problem.subproblem import Majorant, Solution

#: In doubt, a solver is held within this many units of a point, and the point is moved so often.
RADIUS, ROUNDS = 1e4, 5
#: A ray is tested at these multiples of the radius.
RAY = (1e2, 1e4, 1e6, 1e8, 1e10)
#: How far to go from the edge of a domain towards its middle, tried in turn: for a value, and for
#: a tangent, whose slope has to be one that solvers can take.
HAIRS, SHARES = (
    (1e-14, 1e-12, 1e-10, 1e-8, 1e-6),
    (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99, 1.0),
)
#: A tangent that is this many times steeper than its atom is on average is beyond a solver.
STEEPEST = 1e6
#: A step is halved, up to so many times, while it grows a constraint's terms by more than this.
HALVINGS, OVERSHOOT = 30, 1e6


class ConicEngine(Engine):
    """Solves with the named solver, or else with the default one of some `rank`."""

    name = "cvxpy"

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        return OPERATOR_REFUSAL if form.has_operators else ""

    @staticmethod
    def cost(form: Form) -> Cost:
        seconds, memory = factorising_cost(form, filling=4.0)
        # A nuclear norm is a semidefinite cone, which costs hundreds of eigendecompositions.
        spectra = (sum(atom.shape) for atom in map(spectrum_of, form.atoms) if atom)
        return Cost(3e-3 + 1.5 * seconds + sum(2e-4 * n**2 + 1e-6 * n**3 for n in spectra), memory)

    def __init__(
        self, form: Form, settings: Settings, scaling: Scaling | None = None, rank: int = 0
    ) -> None:
        if settings.solver is not None:
            check_solver(form, settings)
        self._form, self._solver = form, ConicSolver(settings, rank)
        self._base = scaling or form.scaling
        self._builder: MajorantBuilder | None = None
        self._sizes = np.zeros(0)
        self._deadline = np.inf

    def solve(self, majorant: Majorant) -> Solution:
        self._deadline, anchor = majorant.deadline, majorant.anchor
        tangents = {} if anchor is None else self._tangents(anchor.x)
        minimise = partial(self._minimise, majorant, tangents)
        x = self._base.centre if anchor is None else anchor.x
        around = local(self._form, self._base, x)
        answer = minimise(around, np.inf)
        if answer.solution and answer.distance < RADIUS**2:
            if usable := self._usable(answer.solution, majorant):
                return usable
            x = answer.solution.x
        elif anchor is None or not anchor.is_feasible:
            x = self._feasible_point(x, answer.status)
        # The solver's word is no proof of anything. Within a box, there has to be a minimiser.
        start = x
        points: list[Array] = []
        line: list[Array] = []
        for boxed, solution in self._rounds(minimise, x):
            if boxed.is_pressed:
                line = line if points else self._falling_line(majorant, minimise, x, boxed)
                points.append(solution.x)
            elif not line and (usable := self._usable(solution, majorant)):
                return usable
            if (line or len(points) > 2) and len(self._form.dc_constraints):
                break  # a higher tau will ask again
            x = solution.x
        if line or len(points) > 2 or (points and len(self._form.dc_constraints)):
            raise UnboundedError(*([start, *ray] for ray in (line, points) if ray))
        status = "inaccurate" if answer.status in SOLVED else answer.status
        raise SolverError(f"{answer.solver}: {status}", x)

    def _rounds(
        self, minimise: Callable[..., Answer], x: Array
    ) -> Iterator[tuple[Answer, Solution]]:
        """Yield the minimiser in a box around the last one. The box grows while it is pressed."""
        free, stride = 0, 0 * x
        for _ in range(ROUNDS):
            if time.time() > self._deadline or free == 2:
                return
            if (
                answer := minimise(local(self._form, self._base, x, stride), RADIUS)
            ).solution is None:
                return
            yield answer, answer.solution
            stride = abs(answer.solution.x - x) * answer.is_pressed
            x, free = answer.solution.x, free + (not answer.is_pressed)

    def _falling_line(
        self, majorant: Majorant, minimise: Callable[..., Answer], x: Array, boxed: Answer
    ) -> list[Array]:
        """Return two points, if the objective keeps falling along the line through them.

        They are the minimisers in the box around x, and in one that is twice as wide.
        """
        form, wider = self._form, minimise(local(self._form, self._base, x), 2 * RADIUS)
        if boxed.solution is None or wider.solution is None:
            return []
        near, far = boxed.solution.x, wider.solution.x
        step = (far - near) / self._base.unit
        step = np.where(abs(step) > 10 * form.tolerance * norm_inf(step), far - near, 0)
        points = [form.point(far + length * step) for length in RAY]
        drops = -np.diff([majorant.objective(form.terms, point) for point in points])
        is_feasible = all(
            p.is_feasible and (p.dc_values <= p.tolerance * p.dc_sizes).all() for p in points
        )
        return [near, near + step] if is_feasible and (np.diff(drops, prepend=0) > 0).all() else []

    def _feasible_point(self, x: Array, claim: str) -> Array:
        """Return the point of least violation, or raise with its multipliers as a proof."""

        def minimise(scaling: Scaling, radius: float) -> Answer:
            program = feasibility_program(self._form, scaling)
            return self._solver.solve(program, self._deadline, radius)

        for answer, solution in self._rounds(minimise, x):
            x = solution.x
            if not answer.is_pressed and answer.value > self._form.tolerance:
                raise InfeasibleError(solution)
            if not answer.is_pressed:
                break
        is_searched = self._form.integer.any() and self._solver.is_exhaustive
        if is_searched and claim == cp.INFEASIBLE and is_within_tolerances(self._form):
            raise InfeasibleError
        return x

    def _minimise(
        self, majorant: Majorant, tangents: Tangents, scaling: Scaling, radius: float
    ) -> Answer:
        form, is_boxed = self._form, radius < np.inf
        if is_boxed:
            builder = MajorantBuilder(form, scaling, objective_scale(form, scaling, majorant))
        else:
            builder = self._builder_at(majorant, scaling)

        def program_at(scaling: Scaling) -> ConicProgram:
            return builder.with_scaling(scaling).program(majorant, tangents, once=is_boxed)

        if form.integer.any():
            search = IntegerSearch(self._solver, program_at, self._deadline, radius)
            answer = search.minimise(form, builder.scaling)
        else:
            answer = self._solver.solve(program_at(builder.scaling), self._deadline, radius)
        if (solution := answer.solution) is None:
            return answer
        multipliers = partial(builder.multipliers, solution, tangents)
        return answer._replace(solution=replace(solution, multipliers=multipliers))

    def _builder_at(self, majorant: Majorant, scaling: Scaling) -> MajorantBuilder:
        """A scaling, and with it the compiled problem, is kept while it is still about right."""
        form, x = self._form, scaling.centre
        divisor = objective_scale(form, scaling, majorant)
        atoms = (a.magnitude(a.inputs(x), a.inputs.reach(scaling.unit)) for a in form.atoms)
        sizes = np.log(positive(np.concatenate([scaling.unit, *atoms])))
        if (
            self._builder is None
            or norm_inf(sizes - self._sizes) > np.log(ALIKE)
            or norm_inf(self._builder.scaling.apply(x)) > ALIKE
        ):
            self._builder, self._sizes = MajorantBuilder(form, scaling, divisor), sizes
        elif not 1 / ALIKE < divisor / self._builder.divisor < ALIKE:
            self._builder.divisor = divisor
        return self._builder

    def _usable(self, solution: Solution, majorant: Majorant) -> Solution | None:
        """Return a feasible answer. Rounding may have left it just outside a domain."""
        form, anchor = self._form, majorant.anchor
        clipped = np.clip(solution.x, form.bounds.lower, form.bounds.upper)
        for x in self._inwards(clipped, HAIRS):
            point = form.point(x)
            for _ in range(HALVINGS if anchor is not None and anchor.is_feasible else 0):
                assert anchor is not None  # half a step still descends, and exp may need no more
                if not self._overshoots(anchor, point):
                    break
                point = form.point((point.x + anchor.x) / 2)
            if (
                point.loss < np.inf
                and np.isfinite(point.violation)
                and not np.isnan(point.dc_values).any()
            ):
                return replace(solution, x=point.x) if point.is_feasible else None
        return None

    def _overshoots(self, anchor: Point, point: Point) -> bool:
        """Return whether a step has made the terms of a nonconvex constraint far larger."""
        if not len(rows := self._form.dc_constraints):
            return False
        limits = OVERSHOOT * np.maximum(rows.terms(anchor.x), self._form.dc_scales)
        return not (rows.terms(point.x) <= limits).all()

    def _tangents(self, x: Array) -> Tangents:
        """Near the edge of a domain they are too steep. One taken further inside nearly touches."""
        atoms = [a for _, a in self._form.objective.concave + self._form.dc_constraints.concave]
        for near in self._inwards(x, SHARES):
            tangents = {a: (v := a.inputs(near), a.jacobian(v)) for a in atoms}
            if all(self._is_moderate(atom, *tangent) for atom, tangent in tangents.items()):
                return tangents
        raise SolverError("no point was found at which the concave terms have tangents")

    def _is_moderate(self, atom: Atom, v: Array, jacobian: Any) -> bool:
        if jacobian is None or not (atom.is_inside(v) and np.isfinite(atom.value(v)).all()):
            return False
        reach = atom.inputs.reach(self._base.unit)
        return bool(
            (abs(jacobian) @ atom.limited(v, reach) <= STEEPEST * atom.magnitude(v, reach)).all()
        )

    def _inwards(self, x: Array, shares: tuple[float, ...]) -> Iterator[Array]:
        yield x
        if self._middle is not None:
            yield from (x + share * (self._middle - x) * ~self._form.integer for share in shares)

    @cached_property
    def _middle(self) -> Array | None:
        """A point well inside all domains, if there is one."""
        if not (len(self._form.domain) or self._form.domain_cones):
            return None
        for feasible in (True, False):  # the constraints may leave no room
            program = interior_program(self._form, self._base, feasible=feasible)
            answer = self._solver.solve_auxiliary(program, self._deadline)
            if answer.solution is not None and answer.value < -10 * self._form.tolerance:
                return answer.solution.x
        return None
