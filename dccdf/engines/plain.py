"""The general engine: each subproblem is a CVXPY problem."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from dccdf.engines.protocol import InfeasibleError, SolverError, UnboundedError
from dccdf.engines.solvers import answers, noise_of
from dccdf.model.interior import centring_problem, towards
from dccdf.model.model import Model
from dccdf.model.program import FEASIBLE, Array, Majorant, Point
from dccdf.model.subproblem import Subproblem, Subproblems
from dccdf.model.tangent import OutsideDomainError
from dccdf.model.trees import is_discrete, rewrite
from dccdf.penalties.checks import dense

#: A step is halved, up to so many times, while it grows a constraint's terms by more than this.
HALVINGS, OVERSHOOT = 30, 1e6

_NO_BOUND = (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)


class CvxpyEngine:
    """Solves with the named solver, or else with the default ones until one is accurate."""

    def __init__(
        self, model: Model, solver: Any = None, options: Mapping[str, Any] | None = None
    ) -> None:
        self.program = model
        self._subproblems = Subproblems(model)
        self._solver, self._options = solver, options
        self._has_solved = False

    def solve(self, majorant: Majorant) -> Point:
        problem = self._problem(majorant)
        # Slacks keep the feasible set the same, so after one answer it is known not to be empty.
        is_feasible = self._has_solved and majorant.price < np.inf
        seconds = majorant.deadline - time.time() if self._has_solved else np.inf
        doubtful, faults = [], []
        for name, answer in answers(problem, self._solver, self._options, seconds):
            status, point = answer.status, None
            if status in _NO_BOUND and not is_feasible:  # a solver's "unbounded" allows for both
                status = self._feasibility(problem)
            if status == cp.INFEASIBLE and not is_feasible:
                raise InfeasibleError
            if status in _NO_BOUND and not problem.objective.expr.is_nonneg():
                raise UnboundedError
            if status in cp.settings.SOLUTION_PRESENT:
                point = self._point(self._polished(problem, answer), name, majorant.anchor)
            if point is None:
                faults.append(f"{name}: {'no finite point' if status == cp.OPTIMAL else status}")
                continue
            self._has_solved = True
            if status == cp.OPTIMAL and point.violation <= FEASIBLE:
                return point
            doubtful.append(point)
            if majorant.rough and point.violation <= FEASIBLE:
                break
        if not doubtful:
            raise SolverError("; ".join(faults))
        return replace(min(doubtful, key=lambda p: max(p.violation, FEASIBLE)), accurate=False)

    def _feasibility(self, problem: Subproblem) -> str:
        """Return the true status of a problem that is unbounded if it has a point at all."""
        mention = sum(0 * cp.sum(cp.real(v) if v.is_complex() else v) for v in problem.variables())
        _, answer = next(self._ask(Subproblem(cp.Minimize(mention), problem.constraints)))
        return cp.UNBOUNDED if answer.status == cp.OPTIMAL else str(answer.status)

    def _polished(self, problem: Subproblem, answer: Solution) -> Mapping[int, Any]:
        """Round the integers and solve for the rest: a big M magnifies what they were off by."""
        values = dict(answer.primal_vars)
        discrete = [variable for variable in problem.variables() if is_discrete(variable)]
        fixed = {id(v): cp.Constant(v.project(values[v.id])) for v in discrete}
        if any(not np.array_equal(fixed[id(v)].value, values[v.id]) for v in discrete):
            values |= {v.id: fixed[id(v)].value for v in discrete}
            rest = Subproblem(
                cp.Minimize(rewrite(problem.objective.expr, fixed)),
                [rewrite(constraint, fixed) for constraint in problem.constraints],
            )
            if rest.variables() and (again := next(self._ask(rest))[1]).status == cp.OPTIMAL:
                values |= again.primal_vars
        return values

    def _ask(self, problem: Subproblem) -> Iterator[tuple[str, Solution]]:
        return answers(problem, self._solver, self._options)

    def _problem(self, majorant: Majorant) -> Subproblem:
        if majorant.anchor is None:
            return self._subproblems.problem(majorant)
        for x in self._inwards(majorant.anchor.x):
            self.program.assign(x)
            try:
                return self._subproblems.problem(majorant)
            except OutsideDomainError as error:
                atom = str(error)
        raise SolverError(f"no point was found at which {atom} has a tangent")

    def _restore(self, values: Mapping[int, Any]) -> Array:
        """Return the model's x. A variable that the subproblem does not mention is 0."""
        parts = []
        for variable in self._subproblems.variables:
            value = values.get(variable.id, np.zeros(variable.shape))
            value = dense(np.nan if value is None else value) + np.zeros(variable.shape)
            parts.append(value)
        return self._subproblems.restore(parts)

    def _point(self, values: Mapping[int, Any], name: str, anchor: Point | None) -> Point | None:
        """Evaluate an answer, which rounding may have left just outside a domain."""
        answer = self._restore(values)
        if not np.isfinite(answer).all():
            return None
        for x in self._inwards(answer):
            point = self.program.point(x, noise_of(name) if x is answer else 0.0)
            if anchor is not None:
                point = self._reined_in(point, anchor)
            if np.isfinite(point.loss + point.sides.sum() + point.violation):
                return replace(point, solver=name)
        return None

    def _reined_in(self, point: Point, anchor: Point) -> Point:
        """Halve a step that overshoots a steep constraint, such as exp. It still descends."""
        for _ in range(HALVINGS):
            if not (point.sizes > OVERSHOOT * anchor.sizes).any():
                break
            point = self.program.point((point.x + anchor.x) / 2)
        return point

    def _inwards(self, x: Array) -> Iterator[Array]:
        yield x
        for centre in self._centres:
            yield from towards(x, centre)

    @cached_property
    def _centres(self) -> list[Array]:
        """A point well inside the tangents' domains, if there is one."""
        if not any(tangent.domain for _, tangent in self.program.tangents):
            return []
        for _, answer in self._ask(centring_problem(self._subproblems)):
            if answer.status in cp.settings.SOLUTION_PRESENT:
                return [self._restore(answer.primal_vars)]
        return []
