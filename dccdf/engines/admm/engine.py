"""The first-order engine for f(u) + Σ gᵢ(Kᵢu + cᵢ). It needs only each prox, and products with Kᵢ.

`iteration` has the method, linearised ADMM. This module decides how long it runs on a subproblem:

- A *rough* one only leads to the next stage of continuation. It gets a few dozen iterations, and
  the answer is an estimate.
- Any other is iterated until the residual reaches the data's precision. If that is too far off, or
  DCA will take another step anyway, the engine settles for a point that would pass the *check*,
  the test of feasibility and of the duality gap that every final answer has to pass.

The *anchor* is DCA's last iterate, at which the subproblem touches the objective.
"""

import time
from dataclasses import replace

import numpy as np

from dccdf.engines.admm.answers import NAME, Answers, proof_by_bounds
from dccdf.engines.admm.cost import cost, iteration_seconds
from dccdf.engines.admm.iteration import Iteration
from dccdf.engines.admm.preconditioning import precondition
from dccdf.engines.base import (
    Cost,
    InfeasibleError,
    Settings,
    SolverError,
    Specialist,
    yield_if_over_budget,
)
from dccdf.functions import NuclearNorm
from dccdf.numerics import norm_inf
from dccdf.problem.form import Form, Point
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.subproblem import Majorant, Solution
from dccdf.tolerances import GAP_PER_TOLERANCE, ROUGH_RESIDUAL_TOL

#: The limit on a subproblem's iterations, where no other engine sets a budget.
MAX_ITERATIONS = 50_000
#: That on a rough one's. The next stage goes on from wherever it ends.
MAX_ROUGH_ITERATIONS = 60
#: A rough subproblem ends at the residual min(`ROUGH_RESIDUAL_TOL`, ROUGH_DECAY × its first).
ROUGH_DECAY = 0.2
#: The iterations between two measurements of the residual, each of which costs about half of one.
STRIDE = 5
#: A *review* tests the gap and looks for a proof of infeasibility, which costs tens of iterations.
#: After iteration k, the next comes max(REVIEW_INTERVAL, k/6) later.
REVIEW_INTERVAL = 30
#: Full accuracy is too far off if it needs over AFFORDABLE_ITERATIONS more, and they would take
#: over AFFORDABLE_SECONDS.
AFFORDABLE_ITERATIONS = 500
AFFORDABLE_SECONDS = 2.0
#: The first steps are such that thresholding shrinks a typical entry by FIRST_SHRINKAGE of itself.
FIRST_SHRINKAGE = 1 / 3


class AdmmEngine(Specialist):
    """Keeps its point, its multipliers and its steps from one subproblem to the next."""

    name = NAME

    @staticmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        return ""  # every function has a prox

    @staticmethod
    def cost(splitting: Splitting) -> Cost:
        return cost(splitting)

    def __init__(self, splitting: Splitting) -> None:
        self._splitting, self._form = splitting, splitting.form
        self._blocks = [precondition(splitting, block) for block in splitting.blocks]
        self._seconds = iteration_seconds(splitting)
        #: The residual that counts as full accuracy.
        self._target = self._form.precision / (1 if self._form.is_large else 10)
        self._iteration: Iteration | None = None
        #: The size of the last subproblem's penalties, which the step sizes follow.
        self._scale = 0.0

    def solve(self, majorant: Majorant) -> Solution:
        form, anchor = self._form, majorant.anchor
        if proof := proof_by_bounds(form):
            raise InfeasibleError(proof)
        if anchor is not None and _is_optimal(anchor, form, majorant):
            return Solution(anchor.x, self.name, 0 * anchor.x, multipliers=dict)  # all are zero
        subproblem = self._splitting.at(majorant)
        iteration = self._begin(subproblem, majorant)
        answers = Answers(subproblem, iteration, majorant)
        with np.errstate(all="ignore"):
            if majorant.rough:
                return self._solve_roughly(iteration, answers, majorant)
            return self._solve_accurately(iteration, answers, majorant)

    def _begin(self, subproblem: Splitting, majorant: Majorant) -> Iteration:
        """Return the iteration, set to a subproblem. The first begins at its anchor."""
        form, anchor, iteration = self._form, majorant.anchor, self._iteration
        scale = _penalty_size(form, majorant) / FIRST_SHRINKAGE
        if iteration is None:
            u = np.zeros(form.size) if anchor is None else anchor.x - form.scaling.centre
            iteration = Iteration(subproblem, self._blocks, scale, u)
        else:
            iteration.begin(subproblem, scale / self._scale)
        self._iteration, self._scale = iteration, scale
        return iteration

    def _solve_roughly(
        self, iteration: Iteration, answers: Answers, majorant: Majorant
    ) -> Solution:
        first = self._advance(iteration, 1)  # which counts towards the first stride
        target = np.clip(ROUGH_DECAY * first, self._target, ROUGH_RESIDUAL_TOL)
        for count in range(STRIDE, MAX_ROUGH_ITERATIONS + 1, STRIDE):
            residual = self._advance(iteration, STRIDE if count > STRIDE else STRIDE - 1)
            majorant.watch(answers.x, None)
            is_last = residual <= target or count == MAX_ROUGH_ITERATIONS
            if is_last or iteration.is_restart_due(count):
                iteration.restart()
            if is_last or time.time() > majorant.deadline:
                break
        return answers.estimate(residual)

    def _solve_accurately(
        self, iteration: Iteration, answers: Answers, majorant: Majorant
    ) -> Solution:
        form, residuals, next_review = self._form, [], REVIEW_INTERVAL
        for count in range(STRIDE, MAX_ITERATIONS + 1, STRIDE):
            iteration.is_averaging = True  # which alone is sure to converge at a rate
            residual = self._advance(iteration, STRIDE)
            residuals.append(residual)
            majorant.watch(answers.x, min(max(np.log(residual) / np.log(self._target), 0.0), 1.0))
            if residual <= self._target and self._holds_under_full_svd(iteration):
                return answers.solution(self._target)
            if time.time() > majorant.deadline:  # with no error given, the point is not polished
                return replace(answers.solution(0.0), is_complete=False)
            yield_if_over_budget(majorant, count * self._seconds, answers.x)

            is_due = iteration.is_restart_due(count)
            if count >= next_review or (is_due and count > REVIEW_INTERVAL):
                next_review = count + max(REVIEW_INTERVAL, count // 6)
                is_slow, answer = self._is_slow(residuals, majorant.budget), None
                is_near = residual <= GAP_PER_TOLERANCE * form.tolerance
                if is_near and is_slow:
                    answer = answers.if_acceptable(residual, count)
                elif is_near and form.is_large:
                    answer = answers.if_acceptable_and_not_last(residual, count)
                if answer is not None:
                    return replace(answer, is_precise=not is_slow)
                if is_slow and is_due and (proof := answers.proof_of_infeasibility()):
                    raise InfeasibleError(proof)
            if is_due:
                iteration.restart()
        raise SolverError("it converges slowly", answers.x)

    def _advance(self, iteration: Iteration, count: int) -> float:
        residual = iteration.advance(count)
        if not np.isfinite(residual):
            self._iteration = None
            raise SolverError("a value is not finite")
        return residual

    def _holds_under_full_svd(self, iteration: Iteration) -> bool:
        """Return whether the point stays where it is, once no singular value can be missed."""
        norms = [g for g in self._splitting.functions if isinstance(g, NuclearNorm)]
        if all(norm.decomposition.was_full for norm in norms):
            return True
        for norm in norms:
            norm.decomposition.reset()
        return self._advance(iteration, 1) <= 10 * self._target

    def _is_slow(self, residuals: list[float], budget: float) -> bool:
        """Return whether full accuracy is too far off, at the rate of the steps' latter half."""
        count = STRIDE * len(residuals)
        spare = (budget / self._seconds - count) / 2  # the other half is for settling
        rate = np.log(residuals[len(residuals) // 2] / residuals[-1]) / (count / 2)
        affordable = min(max(AFFORDABLE_ITERATIONS, AFFORDABLE_SECONDS / self._seconds), spare)
        return not rate * affordable > np.log(residuals[-1] / self._target)


def _is_optimal(anchor: Point, form: Form, majorant: Majorant) -> bool:
    """Return whether the anchor is feasible and costs nothing, so that no point is better."""
    if form.loss_size or not anchor.violation <= anchor.tolerance / 2:
        return False
    pairs = zip(majorant.surrogates, anchor.magnitudes, strict=True)
    return all(S.pull is None and (S(t) == S(0 * t)).all() for S, t in pairs)


def _penalty_size(form: Form, majorant: Majorant) -> float:
    """Return what the penalties would cost at typical magnitudes and their steepest weights."""
    total = 0.0
    for term, S in zip(form.terms, majorant.surrogates, strict=True):
        t = np.full(term.weights.size, term.size)
        total += t.size * norm_inf(S(t) - S(0 * t))
    return total or form.loss_size or 1.0
