"""The general engine: each subproblem is a CVXPY problem."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.engines.protocol import InfeasibleError, SolverError, UnboundedError
from dccdf.engines.solvers import answers, noise_of
from dccdf.model.interior import centring_problem, towards
from dccdf.model.model import Model
from dccdf.model.program import FEASIBLE, Array, Majorant, Point
from dccdf.model.subproblem import Subproblems
from dccdf.model.tangent import OutsideDomainError
from dccdf.model.trees import dense, is_discrete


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
        # Slacks keep the feasible set the same, so after one answer infeasibility is a mistake.
        may_be_infeasible = not self._has_solved or majorant.price == np.inf
        doubtful, faults = [], []
        for name, answer in answers(problem, self._solver, self._options):
            status, values = answer.status, answer.primal_vars
            if status == cp.INFEASIBLE and may_be_infeasible:
                raise InfeasibleError
            if status == cp.UNBOUNDED:
                raise UnboundedError
            point = self._point(values, name) if status in cp.settings.SOLUTION_PRESENT else None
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

    def _problem(self, majorant: Majorant) -> cp.Problem:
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
            parts.append(variable.project(value) if is_discrete(variable) else value)
        return self._subproblems.restore(parts)

    def _point(self, values: Mapping[int, Any], name: str) -> Point | None:
        """Evaluate an answer, which rounding may have left just outside a domain."""
        answer = self._restore(values)
        if np.isfinite(answer).all():
            for x in self._inwards(answer):
                point = self.program.point(x, noise_of(name) if x is answer else 0.0)
                if np.isfinite(point.loss + point.sides.sum() + point.violation):
                    return replace(point, solver=name)
        return None

    def _inwards(self, x: Array) -> Iterator[Array]:
        yield x
        for centre in self._centres:
            yield from towards(x, centre)

    @cached_property
    def _centres(self) -> list[Array]:
        """A point well inside the tangents' domains, if there is one."""
        if not any(tangent.domain for _, tangent in self.program.tangents):
            return []
        for _, answer in answers(centring_problem(self._subproblems), self._solver, self._options):
            if answer.status in cp.settings.SOLUTION_PRESENT:
                return [self._restore(answer.primal_vars)]
        return []
