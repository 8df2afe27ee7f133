"""Decide when a descent of the DCA ends.

The *step* is the relative move of one iteration: see `relative_step`. The *merit* is the objective
plus τ times the violations of the nonconvex constraints, and the *gain* is its fall in one step,
which is judged against `objective_size`. A descent has converged when one of these holds:

1. step ≤ tol, and gain ≤ tol^1.5 · size.
2. `MAX_STALLS` steps in a row have neither lowered the merit nor become shorter.
3. The model is *large*, so that accurate subproblems are costly, and it is either convex or the
   gain is within its feasibility tolerance.

A descent is *interrupted*, short of convergence, at its limit on steps, or when its *excess*, the
largest relative violation of a nonconvex constraint, shows τ to be too low.
"""

from dataclasses import dataclass

import numpy as np

from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Assessment
from dccdf.numerics import norm_inf, positive
from dccdf.problem.form import Form, Point
from dccdf.problem.scaling import local
from dccdf.problem.subproblem import Solution
from dccdf.tolerances import FEASIBLE, NEGLIGIBLE_VIOLATION, ROUGH_TOL

#: A step stalls if it brings no new low, and its length is at least CONTRACTION · the last one's.
CONTRACTION = 0.8
#: The stalls in a row that end a descent. It then moves along a flat direction or in the noise.
MAX_STALLS = 3


@dataclass(frozen=True)
class StoppingRule:
    """How far a descent goes."""

    #: The relative step at which it has converged.
    tol: float
    max_steps: float = np.inf
    #: An objective that another descent has reached. While above that, `ROUGH_TOL` will do.
    incumbent: float = np.inf
    #: Whether to give up when a violation is larger than the step, for then tau is too low.
    watches_tau: bool = True

    def interrupts(self, end: Assessment, step: float, count: int) -> bool:
        """Return whether to stop short of convergence, after `count` steps."""
        is_violated = self.watches_tau and end.excess > max(step, end.point.tolerance)
        return count >= self.max_steps or is_violated


class ConvergenceTest:
    """Follows one descent."""

    def __init__(self, rule: StoppingRule, form: Form, start: Assessment, tau: float) -> None:
        self._rule, self._form, self._tau = rule, form, tau
        self._merit = self._lowest = start.merit(form, tau)
        self._step = np.inf
        self._stalls = 0

    def is_solved(self, end: Assessment) -> bool:
        """Return whether the point is feasible, in a problem that asks for no more."""
        return not self._form.has_objective and end.violation <= NEGLIGIBLE_VIOLATION

    def has_converged(self, end: Assessment, step: float, solution: Solution) -> bool:
        """Take note of a step, and return whether the descent has converged with it."""
        form, rule = self._form, self._rule
        tol = max(rule.tol, ROUGH_TOL) if end.objective > rule.incumbent else rule.tol
        merit, size = end.merit(form, self._tau), objective_size(form, end)
        gain, is_contracting = self._merit - merit, step < CONTRACTION * self._step

        # Near a smooth minimum, a relative step of tol gains about tol² of the objective.
        is_new_low = merit < self._lowest - tol**2 * size
        self._stalls = 0 if is_new_low or is_contracting else self._stalls + 1
        # Beside one huge entry every other's step looks short, but the objective still falls. The
        # threshold tol^1.5 lies midway, in logarithm, between that tol² and a first-order gain tol.
        is_falling = self._merit < np.inf and gain > tol**1.5 * size
        self._merit, self._lowest, self._step = merit, min(self._lowest, merit), step
        if (step <= tol and not is_falling) or self._stalls >= MAX_STALLS:
            return True
        if not form.is_large:
            return False
        # Accuracy is costly, so a gain within the tolerance is enough. But if solves are precise
        # and steps are shrinking, a few more will reach a step of a tenth of the tolerance.
        is_worth_finishing = solution.is_precise and is_contracting and step > form.tolerance / 10
        size = form.informative_size(end.point, end.objective - end.point.loss)
        is_level = not size or gain <= form.tolerance * size
        # A large model has no concave part but its penalties'. If all are ℓ1, it is convex.
        return not form.bends or (is_level and not is_worth_finishing)


def objective_size(form: Form, at: Assessment) -> float:
    """Return |loss| + |penalties|, with a floor, because an infimum of 0 may never be reached."""
    loss = at.point.loss
    return abs(loss) + abs(at.objective - loss) + FEASIBLE * min(form.loss_size, 1.0)


def relative_step(run: Run, old: Point, new: Point) -> float:
    """Return the largest relative move of what the majorant depends on.

    That is each penalty's magnitudes, and x itself if a concave part is linearised.
    """
    form = run.form
    moves = [
        norm_inf(after - before) / max(norm_inf(after), norm_inf(before), FEASIBLE * term.size)
        for term, before, after in zip(form.terms, old.magnitudes, new.magnitudes, strict=True)
    ]
    if form.linearised or run.options.surrogate == "dc" or not moves:
        unit = local(form, form.scaling, new.x).unit
        moves.append(norm_inf((new.x - old.x) / unit))
        for _, atom in form.objective.concave + form.dc_constraints.concave:
            v, reach = atom.inputs(new.x), atom.inputs.reach(unit)
            moves.append(norm_inf((v - atom.inputs(old.x)) / positive(atom.limited(v, reach))))
    return max(moves)
