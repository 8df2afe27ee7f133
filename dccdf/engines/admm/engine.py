"""How long to iterate: roughly, to full accuracy, or to what the check allows."""

import time
from dataclasses import replace

import numpy as np

from dccdf.engines.admm import capacity
from dccdf.engines.admm.answers import NAME, Answers, proof_by_bounds
from dccdf.engines.admm.iteration import Iteration
from dccdf.engines.admm.splitting import Splitting
from dccdf.engines.base import Engine, InfeasibleError, Settings, SolverError
from dccdf.numerics import norm_inf
from dccdf.problem.check.verdict import GAP
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Solution

#: The most iterations that an answer may take, and a mere step towards one.
ITERATIONS, ROUGH_ITERATIONS = 50_000, 60
#: Such a step ends once the distance is down to this, and to that share of its first.
ROUGH, ROUGH_SHARE = 1e-3, 0.2
#: The distance is measured every so many iterations.
STRIDE = 5
#: A point is reviewed after so many iterations, and again after that share more.
REVIEW, REVIEW_SHARE = 30, 1 / 6
#: What the check allows will do if full accuracy would take so many iterations more, and seconds.
EAGER, EAGER_SECONDS = 500, 2.0
#: A faint part of the solution takes a while to appear. Nothing is slow before so many seconds.
LATENT = 0.3
#: Where the dual error is this many times the primal, the dual steps are too long.
LOPSIDED = 10.0
#: The first step shrinks a typical entry by about this share.
FIRST_STEP = 1 / 3
#: It begins anew at an anchor that is this share of its size from its own point.
ELSEWHERE = 0.3
#: The steps follow the objective's steepness by at most this factor. A pole's is no measure.
STEEPENING = 3.0


class AdmmEngine(Engine):
    """Keeps its point, its multipliers and its steps from one subproblem to the next."""

    name = NAME
    #: It gives up on a subproblem after about so many seconds' worth of iterations.
    allowance = np.inf
    refusal, cost = staticmethod(capacity.refusal), staticmethod(capacity.cost)

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, self._splitting, self._seconds = form, Splitting(form), capacity.seconds(form)
        self._target = form.precision / (1 if form.is_large else 10)
        self._iteration: Iteration | None = None
        self._energy = 0.0

    def solve(self, majorant: Majorant) -> Solution:
        form, anchor = self._form, majorant.anchor
        if proof := proof_by_bounds(form):
            raise InfeasibleError(proof)
        if anchor is not None and self._is_free(majorant):
            return Solution(anchor.x, self.name, 0 * anchor.x, dict)
        self._splitting.reweight(majorant)
        energy, last = _energy(form, majorant) / FIRST_STEP, self._energy
        u = np.zeros(form.size) if anchor is None else anchor.x - form.scaling.centre
        if self._iteration is None or (
            anchor and norm_inf(u - self._iteration.u) > ELSEWHERE * norm_inf(u)
        ):
            self._iteration = Iteration(self._splitting, energy, u)
        else:
            energy = min(energy, STEEPENING * last)
            self._iteration.begin(energy / last)
        self._energy = energy
        with np.errstate(all="ignore"):
            if not majorant.rough:
                return self._accurate(self._iteration, majorant)
            is_narrowing = energy > 1.01 * last and not form.loss_size
            return self._rough(self._iteration, majorant, explores=is_narrowing)

    def _rough(self, iteration: Iteration, majorant: Majorant, *, explores: bool) -> Solution:
        answers = Answers(self._splitting, iteration, majorant)
        first = self._advance(iteration, 1)
        target = np.clip(ROUGH_SHARE * first, self._target, ROUGH)
        for count in range(STRIDE, ROUGH_ITERATIONS + 1, STRIDE):
            distance = self._advance(iteration, STRIDE - (count == STRIDE))
            majorant.watch(answers.x, None)
            is_end = distance <= target or count == ROUGH_ITERATIONS
            if is_end or iteration.is_due(count):
                iteration.restart(explores=explores)
            if is_end or time.time() > majorant.deadline:
                break
        iteration.averages |= distance > first / 2 and not explores  # it may circle slowly
        return answers.estimate(distance)

    def _accurate(self, iteration: Iteration, majorant: Majorant) -> Solution:
        form, answers = self._form, Answers(self._splitting, iteration, majorant)
        distances, next_review = [], REVIEW
        for count in range(STRIDE, ITERATIONS + 1, STRIDE):
            iteration.averages = True  # which alone is sure to converge at a rate
            distances.append(distance := self._advance(iteration, STRIDE))
            majorant.watch(answers.x, np.log(distance) / np.log(self._target))
            if distance <= self._target and self._stands(iteration):
                return answers.solution(self._target)
            if time.time() > majorant.deadline:
                return replace(answers.solution(0.0), is_complete=False)
            if count * self._seconds > self.allowance:
                break
            is_due, is_lopsided = iteration.is_due(count), False
            if count >= next_review or (is_due and count > REVIEW):
                next_review, is_slow = (
                    count + max(REVIEW, int(REVIEW_SHARE * count)),
                    self._is_slow(distances),
                )
                is_near = distance <= GAP * form.tolerance and (is_slow or form.is_large)
                if review := is_near and answers.review(distance, count, if_not_last=not is_slow):
                    if review.primal <= 1 and review.dual <= 1:
                        return replace(review.solution, is_precise=not is_slow)
                    is_lopsided = is_slow and review.dual > LOPSIDED * review.primal
                if is_slow and is_due and (proof := answers.proof_of_infeasibility()):
                    raise InfeasibleError(proof)
            if is_due or is_lopsided:
                iteration.restart(loosen=is_lopsided)
        raise SolverError("it converges slowly", answers.x)

    def _advance(self, iteration: Iteration, count: int) -> float:
        if not np.isfinite(distance := iteration.advance(count)):
            self._iteration = None
            raise SolverError("a value is not finite")
        return distance

    def _stands(self, iteration: Iteration) -> bool:
        """Return whether the point stays where it is under whole singular value decompositions."""
        were_partial = [thresholding.forget() for thresholding in self._splitting.spectra.values()]
        return not any(were_partial) or self._advance(iteration, 1) <= 10 * self._target

    def _is_slow(self, distances: list[float]) -> bool:
        """Return whether full accuracy is far off, at the rate of the latter half of the steps."""
        rate = np.log(distances[len(distances) // 2] / distances[-1]) / (
            STRIDE * len(distances) / 2
        )
        left = self.allowance / self._seconds - STRIDE * len(distances)
        steps = min(max(EAGER, EAGER_SECONDS / self._seconds), left / 2)
        is_early = STRIDE * len(distances) < min(LATENT / self._seconds, left / 2)
        return not (is_early or rate * steps > np.log(distances[-1] / self._target))

    def _is_free(self, majorant: Majorant) -> bool:
        """Return whether the anchor is feasible and costs nothing, so that no point is better."""
        anchor = majorant.anchor
        if anchor is None or self._form.loss_size or not anchor.violation <= anchor.tolerance / 2:
            return False
        pairs = zip(majorant.surrogates, anchor.magnitudes, strict=True)
        return all(S.pull is None and (S(t) == S(0 * t)).all() for S, t in pairs)


def _energy(form: Form, majorant: Majorant) -> float:
    """Return what the penalties would cost at typical magnitudes and their steepest weights."""
    sizes = (np.full(term.weights.size, term.size) for term in form.terms)
    pairs = zip(majorant.surrogates, sizes, strict=True)
    return sum(t.size * norm_inf(S(t) - S(0 * t)) for S, t in pairs) or form.loss_size or 1.0
