"""Turn ADMM's iterate into an answer, and judge one that is short of full accuracy.

A first-order method may need far too long for nine digits. So an iterate is also measured as the
final *check* will measure it, and is returned once it would pass. That asks for

    relative violation ≤ tolerance,    gap ≤ GAP_PER_TOLERANCE · tolerance · (the objective's size).

`dual_bound` gives the gap's parts, for the Lagrangian L of the iterate's multipliers:
gap = |multipliers · constraints' values| + (how far L can still descend) − rounding.

The *polish* that follows sets to zero whatever is below an answer's `noise`. A penalty with a
*pole*, an infinite slope at 0, needs such exact zeros. A `unit` is an entry's typical size.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dccdf.engines.admm.iteration import Iteration
from dccdf.engines.base import solution_at
from dccdf.functions import NuclearNorm
from dccdf.linalg.groups import per_entry
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.check.duality import dual_bound
from dccdf.problem.form import Form, Point
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.splitting.multipliers import constraint_multipliers
from dccdf.problem.subproblem import Accuracy, Majorant, Solution
from dccdf.tolerances import GAP_PER_TOLERANCE, INFEASIBILITY_RADIUS

NAME = "admm"
#: An entry's error is about ERROR_PER_RESIDUAL times the iteration's residual.
ERROR_PER_RESIDUAL = 15.0
#: An answer may use CHECK_MARGIN times the violation and the gap that the check allows. The polish
#: needs the rest.
CHECK_MARGIN = 0.5
#: Where accuracy is cheap, more is asked. After k iterations, that margin is multiplied by
#: clip(k/PATIENCE, 0.1, 1).
PATIENCE = 1000


class Answers:
    """Reads answers off an iteration, for one subproblem."""

    def __init__(self, subproblem: Splitting, iteration: Iteration, majorant: Majorant) -> None:
        self._subproblem, self._iteration, self._majorant = subproblem, iteration, majorant
        self._form = subproblem.form

    @property
    def x(self) -> Array:
        return self._form.scaling.centre + self._iteration.u

    def solution(self, residual: float) -> Solution:
        """Return the iterate, with the error that a residual implies."""
        duals = partial(self._unwhitened, self._iteration.duals)
        errors = ERROR_PER_RESIDUAL * residual * self._form.scaling.unit
        return solution_at(self._subproblem, self._iteration.u.copy(), NAME, errors, duals)

    def estimate(self, residual: float) -> Solution:
        """Return a point on the way, with each penalty's magnitudes as its prox leaves them."""
        solution, inputs = self.solution(residual), self._thresholded_inputs()
        magnitudes = []
        for atom in (term.argument for term in self._form.terms):
            function = self._subproblem.function_of[atom]
            if isinstance(function, NuclearNorm):
                magnitudes.append(function.last_values)
            else:
                v = inputs[atom] if atom in inputs else atom.inputs(solution.x)
                magnitudes.append(atom.value(v))
        # The noise is that of a typical entry, and not of the largest.
        unit = self._form.scaling.unit
        typical = max(np.sqrt(np.mean((self._iteration.u / unit) ** 2)), 1.0)
        noise = ERROR_PER_RESIDUAL * residual * typical * unit
        return replace(solution, noise=noise, is_complete=False, magnitudes=tuple(magnitudes))

    def if_acceptable(self, residual: float, count: int) -> Solution | None:
        """Return the iterate if it would pass the check, after `count` iterations."""
        return self._if_acceptable(self._form.point(self.x), residual, count)

    def if_acceptable_and_not_last(self, residual: float, count: int) -> Solution | None:
        """Return it only if it also gains enough on the anchor for DCA to take another step."""
        form, majorant, anchor = self._form, self._majorant, self._majorant.anchor
        if anchor is None or form.has_poles or majorant.accuracy is Accuracy.FULL:
            return None
        point = form.point(self.x)
        if anchor.is_feasible:
            gain = majorant.objective(form.terms, anchor) - majorant.objective(form.terms, point)
            if gain <= form.tolerance * self._objective_size(point):
                return None
        return self._if_acceptable(point, residual, count)

    def proof_of_infeasibility(self) -> Solution | None:
        """Return multipliers y that show the constraints to have no solution, if there are any yet.

        Where no point is feasible, ADMM's multipliers drift for ever along such a y. By Farkas's
        lemma it is a proof if y · (the constraints' values) is positive, and no x can lower that.
        """
        form, x = self._form, self.x
        drifts = self._unwhitened(self._iteration.drifts)
        multipliers = constraint_multipliers(self._subproblem, self._iteration.u, drifts)
        inputs = {}  # where each ball's multipliers are a subgradient: 0, or for squares y/2μ
        for C, atom in form.convex.convex:
            prices = per_entry(C.T @ multipliers[form.convex], len(atom.inputs) // atom.size)
            inputs[atom] = (atom.degree == 2) * multipliers[atom] / positive(2 * prices)
        bound = dual_bound(form, x, multipliers, None, inputs)
        if not bound.constraints > INFEASIBILITY_RADIUS * bound.descent + bound.rounding:
            return None
        return Solution(x, NAME, 0 * x, lambda: multipliers, inputs=inputs)

    def _if_acceptable(self, point: Point, residual: float, count: int) -> Solution | None:
        form, solution, unit = self._form, self.solution(residual), self._form.scaling.unit
        inputs, noise = {}, 0.0
        if form.has_poles:  # the polish will make the zeros exact, if they are near enough
            inputs = self._thresholded_inputs()
            noise = norm_inf(solution.noise / unit) / ERROR_PER_RESIDUAL
            for atom, v in inputs.items():
                misses = (atom.inputs(point.x) - v) / positive(atom.inputs.reach(unit))
                noise = max(noise, 2 * norm_inf(misses))
        violation = max(point.violation, noise)
        if form.is_large:  # its loose tolerance, relative to the data, may exceed a ball's radius
            levels = positive(-form.convex.affine.offset, np.inf)
            violation = max(
                violation,
                norm_inf(np.maximum(form.convex(point.x), 0) / levels) / GAP_PER_TOLERANCE,
            )
        margin = CHECK_MARGIN * np.clip(count / PATIENCE, 0.1, 1.0)
        if not (violation <= margin * form.tolerance and np.isfinite(point.loss)):
            return None

        bound = dual_bound(form, point.x, solution.multipliers(), self._majorant, inputs)
        gap = abs(bound.constraints) + bound.descent - bound.rounding
        allowed = GAP_PER_TOLERANCE * form.tolerance * self._objective_size(point)
        # The unbalanced part of the gap is the multipliers' error, which does not harm x.
        if not (gap <= CHECK_MARGIN * allowed and gap - bound.unbalanced <= margin * allowed):
            return None
        return replace(solution, noise=noise * unit)

    def _objective_size(self, point: Point) -> float:
        pairs = zip(self._form.terms, (self._majorant.anchor or point).magnitudes, strict=True)
        penalties = sum(term.weights @ term.penalty.cdf(t) for term, t in pairs)
        return self._form.informative_size(point, penalties)

    def _thresholded_inputs(self) -> dict[Any, Array]:
        """Return the inputs of each penalty on a linear map, as its prox leaves them."""
        iteration, inputs = self._iteration, {}
        arguments = {term.argument for term in self._form.terms}
        for block, y, sigma in zip(
            self._subproblem.blocks, iteration.duals, iteration.dual_steps, strict=True
        ):
            if block.source in arguments and not isinstance(block.function, NuclearNorm):
                v = block.rows(iteration.u) + y / sigma
                inputs[block.source] = block.function.prox(v, 1 / sigma)
        return inputs

    def _unwhitened(self, duals: list[Array]) -> list[Array]:
        return [block.unwhiten(y) for block, y in zip(self._iteration.blocks, duals, strict=True)]


def proof_by_bounds(form: Form) -> Solution | None:
    """Return a proof of infeasibility if an entry's bounds cross, which no prox could show."""
    bounds, (centre, unit) = form.bounds, form.scaling
    crossings = (bounds.lower - bounds.upper) / unit
    entry = np.argmax(crossings)
    if not crossings[entry] > form.tolerance:
        return None
    y = np.zeros(len(form.inequalities))
    y[bounds.rows[:, entry]] = 1 / abs(bounds.coefficients[:, entry])
    return Solution(centre, NAME, 0 * unit, lambda: {form.inequalities: y})
