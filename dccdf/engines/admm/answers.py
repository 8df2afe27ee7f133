"""Turn ADMM's iterate into an answer, and judge one that is short of full accuracy.

A first-order method may need far too long for nine digits. So an iterate is also measured as the
check will measure it, by its violations and its duality gap, and is returned once it would pass.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import lsmr

from dccdf.engines.admm.iteration import Iteration
from dccdf.functions import NuclearNorm, SumOfSquares, Zero
from dccdf.linalg.affine import scaled
from dccdf.linalg.groups import per_entry
from dccdf.numerics import ROUNDING, Array, norm_inf, positive
from dccdf.problem.check.duality import dual_bound
from dccdf.problem.check.verdict import FAR, GAP
from dccdf.problem.form import Form, Point
from dccdf.problem.scaling import evened
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.splitting.multipliers import constraint_multipliers, form_multipliers
from dccdf.problem.subproblem import Accuracy, Majorant, Solution

NAME = "admm"
#: An entry's error is about ERROR_PER_RESIDUAL times the iteration's residual.
ERROR_PER_RESIDUAL = 15.0
#: After k iterations, an answer may use min(k/PATIENCE, 1)·MAX_SHARE of the violation and the
#: primal gap that the check allows, and from the start a tenth of that. The polish needs the rest.
MAX_SHARE = 0.5
PATIENCE = 1000
#: The iterations of LSMR that bring a point onto the equalities. Orthogonal rows need only a few.
RESTORING_ITERATIONS = 10


class Review(NamedTuple):
    """An answer, with its errors as multiples of what is allowed."""

    solution: Solution
    primal_error: float
    dual_error: float


class Answers:
    """Reads them off an iteration, for one subproblem."""

    def __init__(self, subproblem: Splitting, iteration: Iteration, majorant: Majorant) -> None:
        self._subproblem, self._iteration, self._majorant = subproblem, iteration, majorant
        self._form = subproblem.form

    @property
    def x(self) -> Array:
        return self._form.scaling.centre + self._iteration.u

    def solution(self, residual: float) -> Solution:
        """Return the iterate, with the error that a residual implies."""
        u, unit = self._iteration.u.copy(), self._form.scaling.unit
        multipliers = partial(self._multipliers, u, self._iteration.duals)
        noise = ERROR_PER_RESIDUAL * residual * max(norm_inf(u / unit), 1.0)
        return Solution(self.x, NAME, noise * unit, multipliers)

    def estimate(self, residual: float) -> Solution:
        """Return a point on the way, with each penalty's magnitudes as its prox leaves them."""
        solution, inputs = self.solution(residual), self._thresholded_inputs()
        blocks = self._subproblem.direct + self._subproblem.blocks
        functions = {block.source: block.function for block in blocks}
        magnitudes = []
        for atom in (term.argument for term in self._form.terms):
            function = functions[atom]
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

    def review(self, residual: float, count: int) -> Review:
        """Judge the iterate as the check would, after `count` iterations."""
        form = self._form
        return self._review(form.point(self._restored()), residual, count)

    def review_if_not_last(self, residual: float, count: int) -> Review | None:
        """Judge the iterate if it gains enough on the anchor for DCA to take another step."""
        form, majorant, anchor = self._form, self._majorant, self._majorant.anchor
        if anchor is None or form.has_poles or majorant.accuracy is Accuracy.FULL:
            return None
        point = form.point(self._restored())
        if anchor.is_feasible:
            gain = majorant.objective(form.terms, anchor) - majorant.objective(form.terms, point)
            if gain <= form.tolerance * self._objective_size(point):
                return None
        return self._review(point, residual, count)

    def proof_of_infeasibility(self) -> Solution | None:
        """Return one, if found. Where no point is feasible, the multipliers drift along it."""
        form, x = self._form, self.x
        drifts = self._unwhitened(self._iteration.drifts)
        multipliers = constraint_multipliers(self._subproblem, self._iteration.u, drifts)
        inputs = {}  # where each ball's multipliers are a subgradient: 0, or for squares y/2μ
        for C, atom in form.convex.convex:
            prices = per_entry(C.T @ multipliers[form.convex], len(atom.inputs) // atom.size)
            inputs[atom] = (atom.degree == 2) * multipliers[atom] / positive(2 * prices)
        bound = dual_bound(form, x, multipliers, None, inputs)
        if not bound.constraints > FAR * bound.descent + bound.rounding:
            return None
        return Solution(x, NAME, 0 * x, lambda: multipliers, inputs=inputs)

    def _review(self, point: Point, residual: float, count: int) -> Review:
        form, solution, unit = self._form, self.solution(residual), self._form.scaling.unit
        inputs, noise = {}, 0.0
        if form.has_poles:  # the polish will make the zeros exact, if they are near enough
            inputs = self._thresholded_inputs()
            noise = norm_inf(solution.noise / unit) / ERROR_PER_RESIDUAL
            for atom, v in inputs.items():
                misses = (atom.inputs(point.x) - v) / positive(atom.inputs.reach(unit))
                noise = max(noise, 2 * norm_inf(misses))
        violation = max(point.violation, noise)
        if form.is_large:  # its tolerance, taken of a ball's terms, might exceed the radius
            levels = positive(-form.convex.affine.offset, np.inf)
            violation = max(violation, norm_inf(np.maximum(form.convex(point.x), 0) / levels) / GAP)

        bound = dual_bound(form, point.x, solution.multipliers(), self._majorant, inputs)
        gap = max(abs(bound.constraints) + bound.descent - bound.rounding, 0.0)
        allowed_gap = GAP * form.tolerance * self._objective_size(point)
        share = MAX_SHARE * np.clip(count / PATIENCE, 0.1, 1.0)
        primal_errors = violation / form.tolerance, (gap - bound.unbalanced) / (1.5 * allowed_gap)
        return Review(
            replace(solution, x=point.x, noise=noise * unit),
            primal_error=np.nanmax(primal_errors) / share,
            dual_error=gap and gap / (0.8 * allowed_gap),
        )

    def _objective_size(self, point: Point) -> float:
        pairs = zip(self._form.terms, (self._majorant.anchor or point).magnitudes, strict=True)
        return abs(point.loss) + sum(term.weights @ term.penalty.cdf(t) for term, t in pairs)

    def _restored(self) -> Array:
        """Return x, in a large problem moved onto the equalities. Zeros and bounds are kept."""
        form, subproblem, u = self._form, self._subproblem, self._iteration.u
        has_low_rank = any(isinstance(block.function, NuclearNorm) for block in subproblem.direct)
        if not (form.is_large and subproblem.blocks_of(Zero)) or has_low_rank:
            return self.x
        is_held = (u <= subproblem.lower) | (u >= subproblem.upper)
        for block in subproblem.direct:
            if not isinstance(block.function, SumOfSquares):
                is_held[block.picks[0]] |= u[block.picks[0]] == 0
        unit, rows = evened(form.scaling.unit) * ~is_held, form.equalities
        factors = 1 / positive(rows.reach(unit), np.inf)
        matrix, target = scaled(rows.matrix, factors, unit), -factors * rows(self.x)
        move = lsmr(matrix, target, atol=ROUNDING, btol=ROUNDING, maxiter=RESTORING_ITERATIONS)[0]
        return form.bounds.clip(self.x + unit * move)

    def _thresholded_inputs(self) -> dict[Any, Array]:
        """Return those of each penalty on a linear map as its prox leaves them, with true zeros."""
        iteration, inputs = self._iteration, {}
        arguments = {term.argument for term in self._form.terms}
        for block, y, sigma in zip(
            self._subproblem.blocks, iteration.duals, iteration.dual_steps, strict=True
        ):
            if block.source in arguments and not isinstance(block.function, NuclearNorm):
                v = block.rows(iteration.u) + y / sigma
                inputs[block.source] = block.function.prox(v, 1 / sigma)
        return inputs

    def _multipliers(self, u: Array, duals: list[Array]) -> dict[Any, Array]:
        return form_multipliers(self._subproblem, u, self._unwhitened(duals))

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
