"""Turn the iteration's point into an answer, and judge one that is short of full accuracy."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dccdf.engines.admm.iteration import Iteration
from dccdf.engines.admm.splitting import Splitting
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.check.duality import dual_bound
from dccdf.problem.check.verdict import FAR, GAP
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Accuracy, Majorant, Solution

NAME = "admm"
#: An entry's error is about this many times the distance of one step.
ERROR = 15.0
#: At first an answer may use only this share of what the check allows a violation or a primal
#: gap. The share grows with the steps taken, and is the most after so many.
LEAST, MOST, PATIENCE = 0.05, 0.5, 1000


class Review(NamedTuple):
    """An answer, with its errors as multiples of what is allowed."""

    solution: Solution
    primal: float
    dual: float


class Answers:
    """Reads them off an iteration, for one subproblem."""

    def __init__(self, splitting: Splitting, iteration: Iteration, majorant: Majorant) -> None:
        self._splitting, self._iteration, self._majorant = splitting, iteration, majorant
        self._form = splitting.form

    @property
    def x(self) -> Array:
        return self._form.scaling.centre + self._iteration.u

    def solution(self, distance: float) -> Solution:
        """Return the point, whose last step had this length."""
        x, scaling = self.x, self._form.scaling
        multipliers = partial(self._splitting.multipliers, x, self._iteration.duals, self._majorant)
        noise = ERROR * distance * max(norm_inf(scaling.apply(x)), 1.0)
        return Solution(x, NAME, noise * scaling.unit, multipliers)

    def estimate(self, distance: float) -> Solution:
        """Return a point on the way, with the magnitudes that the proxes leave."""
        solution, inputs, spectra = self.solution(distance), self._inputs(), self._splitting.spectra
        magnitudes = tuple(
            spectra[a].values
            if a in spectra
            else a.value(inputs[a] if a in inputs else a.inputs(solution.x))
            for a in (term.argument for term in self._form.terms)
        )
        scaling = self._form.scaling  # the error of a typical entry, and not of the largest
        typical = max(np.sqrt(np.mean(scaling.apply(solution.x) ** 2)), 1.0)
        noise = ERROR * distance * typical * scaling.unit
        return replace(solution, noise=noise, is_complete=False, magnitudes=magnitudes)

    def review(self, distance: float, count: int, *, if_not_last: bool) -> Review | None:
        """Judge the point as the check would. With `if_not_last`, only if a step will follow."""
        form, majorant, solution = self._form, self._majorant, self.solution(distance)
        has_poles, anchor = form.has_poles, majorant.anchor
        if if_not_last and (has_poles or anchor is None or majorant.accuracy is Accuracy.FULL):
            return None
        point = form.point(
            x := self._splitting.restored(solution.x) if form.is_large else solution.x
        )
        pairs = zip(form.terms, (anchor or point).magnitudes, strict=True)
        size = abs(point.loss) + sum(term.weights @ term.penalty.cdf(t) for term, t in pairs)
        if if_not_last and anchor is not None and anchor.is_feasible:
            gain = majorant.objective(form.terms, anchor) - majorant.objective(form.terms, point)
            if gain <= form.tolerance * size:
                return None
        inputs, noise, unit = {}, 0.0, form.scaling.unit
        if has_poles:  # the polish will make the zeros exact, if they are near enough
            inputs = self._inputs()
            misses = ((a.inputs(x) - z) / positive(a.inputs.reach(unit)) for a, z in inputs.items())
            noise = max(
                [norm_inf(solution.noise / unit) / ERROR, *(2 * norm_inf(e) for e in misses)]
            )
        radii = positive(-form.convex.affine.offset, np.inf)  # which are far less than the data
        beyond = norm_inf(np.maximum(form.convex(x), 0) / radii) / GAP * form.is_large
        bound = dual_bound(form, x, solution.multipliers(), majorant, inputs)
        gap = max(abs(bound.constraints) + bound.descent - bound.rounding, 0.0)
        allowed, share = GAP * form.tolerance * size, np.clip(MOST * count / PATIENCE, LEAST, MOST)
        errors = (
            max(point.violation, noise, beyond) / form.tolerance,
            (gap - bound.unbalanced) / allowed / 1.5,
        )
        solution = replace(solution, x=x, noise=noise * unit)
        return Review(solution, np.nanmax(errors) / share, gap and gap / allowed / 0.8)

    def proof_of_infeasibility(self) -> Solution | None:
        """Where no point is feasible, the multipliers drift for ever along such a proof."""
        x, drifts = self.x, self._iteration.drifts
        multipliers = self._splitting.multipliers(x, drifts, None)
        inputs = {}  # where each ball's multipliers are a subgradient
        for C, atom in self._form.convex.convex:
            prices = np.repeat(C.T @ multipliers[self._form.convex], len(atom.inputs) // atom.size)
            inputs[atom] = (atom.degree == 2) * multipliers[atom] / positive(2 * prices)
        bound = dual_bound(self._form, x, multipliers, None, inputs)
        if not bound.constraints > FAR * bound.descent + bound.rounding:
            return None
        return Solution(x, NAME, 0 * x, lambda: multipliers, inputs=inputs)

    def _inputs(self) -> dict[Any, Array]:
        """Return those of each penalty on a linear map as its prox leaves them, with true zeros."""
        step, spectra = self._iteration, self._splitting.spectra
        arguments = {term.argument for term in self._form.terms} - spectra.keys()
        return {
            block.key: block.function.prox(block.rows(step.u) + y / sigma, 1 / sigma)
            for block, y, sigma in zip(
                self._splitting.blocks, step.duals, step.dual_steps, strict=True
            )
            if block.key in arguments
        }


def proof_by_bounds(form: Form) -> Solution | None:
    """Return a proof of infeasibility if an entry's bounds cross, which no prox could show."""
    bounds, (centre, unit) = form.bounds, form.scaling
    entry = np.argmax(crossings := (bounds.lower - bounds.upper) / unit)
    if not crossings[entry] > form.tolerance:
        return None
    y = np.zeros(len(form.inequalities))
    y[bounds.rows[:, entry]] = 1 / abs(bounds.coefficients[:, entry])
    return Solution(centre, NAME, 0 * unit, lambda: {form.inequalities: y})
