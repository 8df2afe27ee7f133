"""Follow a minimiser along a grid of lam, each solve begun at the one before."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dccdf.algorithms.initialization import from_l1, from_start
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options, check_amount, check_count
from dccdf.algorithms.penalty_ccp import first_tau, penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Outcome, Run
from dccdf.algorithms.stage import Stage, Widened
from dccdf.algorithms.termination import outcome_of
from dccdf.numerics import Array
from dccdf.parallel import with_progress
from dccdf.penalties.surrogates import check_kind, has_pole
from dccdf.problem.form import Point
from dccdf.problem.model import Model

#: An automatic grid ends where an entry needs only this share of the first one's size to get in.
DEPTH = 1e-3
#: The search for the grid's top begins this far above a guess, falls by this factor for at most
#: so many steps, and then bisects, to within 2%.
STRIDE, STRIDES, BISECTIONS = 10.0, 12, 7
#: The solution has left the top of the path once its loss has fallen by this share. The search's
#: solves need be no finer.
MOVED = 1e-2
#: Before each descent the penalty is widened to these multiples of the size at which an entry
#: pays for itself. The last thresholds as ℓ0 does, and the others let in entries that only pay
#: together.
WIDENINGS = (1.6, 0.8, 0.4)


class RegularizationPath:
    """Follows the minimiser of a loss plus lam times one penalty term, on warm engines.

    The model's one parameter is lam, at 1. `curvatures` are the loss's along each penalised entry.
    """

    def __init__(self, model: Model, options: Options, curvatures: Array) -> None:
        self._model, self._options, self._deadline = model, options, options.deadline()
        self._engines = Run(model, options).engines
        # Any other terms are the constraints'.
        self._term = term = next(t for t in model.form.terms if t.coefficients is None)
        check_kind(term.penalty, options.surrogate)
        factors = term.argument.inputs.reach(np.ones(model.form.size))[
            :: len(term.argument.inputs) // term.weights.size
        ]
        self._curvature = float(np.median(curvatures / factors[: curvatures.size] ** 2))

    def grid(self, count: int, min_ratio: float | None = None) -> Array:
        """Return a geometric grid, from where the solution begins to change."""
        check_count(count, "The length of the grid", 1)
        if min_ratio is not None and not 0 < check_amount(min_ratio, "min_ratio") < 1:
            raise ValueError(f"min_ratio must lie between 0 and 1, not {min_ratio}.")
        term, top, ratio = self._term, 1.0, DEPTH
        if term.weights.any():
            top = self._top()
            # An entry of size t gets in at a lam that is proportional to t²/F(t).
            first, last = term.penalty.cdf(self._break_even(top) * np.array([1, DEPTH]))
            ratio = min(DEPTH**2 * first / last, DEPTH) if last else DEPTH
        return np.geomspace(top, top * (min_ratio or ratio), count)

    def along(self, lams: Array, progress: str | None = None) -> Iterator[Outcome]:
        """Yield the outcome at each lam, begun at the point before."""
        point = None
        for lam in with_progress(lams, progress, lams.size):
            outcome = self._solve(lam, point, self._options)
            if self._options.restarts and outcome.status == Status.CONVERGED:
                outcome = self._restarted(lam, outcome)
            point = point if outcome.best is None else outcome.best.point
            yield outcome

    def _solve(self, lam: float, start: Point | None, options: Options) -> Outcome:
        run = Run(self._model.weighted(lam), options, self._deadline, engines=self._engines)
        return outcome_of(run, from_l1 if start is None else partial(self._onwards, lam, start))

    def _onwards(self, lam: float, point: Point, run: Run) -> None:
        """Let in the entries that a steep penalty would hold at zero, and then descend."""
        run.note(run.stated.assess(point))  # so that the end is no worse than this
        run.check_time()
        run.tau = first_tau(run, feasible=True)
        for width in (widths := self._widths(lam)):
            parts = [
                Widened.to(t, width if t.coefficients is None else t.size) for t in run.form.terms
            ]
            stage = Stage(tuple(parts), rough=True, steps=1 if width > widths[-1] else np.inf)
            point = penalty_ccp(run, stage, point).point
        from_start(run, point.x)

    def _widths(self, lam: float) -> list[float]:
        if not (lam and self._term.weights.any()):
            return []
        penalty, size = self._term.penalty, self._break_even(lam)
        widths = [share * size for share in WIDENINGS]
        if has_pole(penalty):
            return widths
        widening = self._options.narrows
        return [width for width in widths if widening and width > penalty.natural_scale]

    def _break_even(self, lam: float) -> float:
        """Return the largest t at which curvature·t²/2 is no more than a typical entry's cost."""
        sizes, lams = self._break_evens
        return float(sizes[np.flatnonzero(lams <= lam).max(initial=0)])

    @cached_property
    def _break_evens(self) -> tuple[Array, Array]:
        term = self._term
        sizes = term.size * np.geomspace(1e-9, 1e6, 700)
        costs = np.median(term.weights[term.weights > 0]) * term.penalty.cdf(sizes)
        with np.errstate(divide="ignore", over="ignore"):
            return sizes, self._curvature * sizes**2 / 2 / costs

    def _restarted(self, lam: float, warm: Outcome) -> Outcome:
        assert warm.best is not None
        left = max(self._deadline - time.time(), 0.0)
        options = replace(self._options, time_limit=left)
        outcome = multistart(self._model.weighted(lam), options, warm.best.point.x)
        outcome.n_iter += warm.n_iter
        return outcome

    def _top(self) -> float:
        """Return about the least lam whose solution is still that of a prohibitive one.

        It is found by solving, because under constraints no formula gives it: on the simplex the
        sparsest point is a vertex, and ℓ1 is constant.
        """
        term = self._term
        cheapest = term.weights[term.weights > 0].min() * (term.penalty.cdf(term.size) or 1.0)
        high = guess = STRIDE * (self._model.form.loss_size or 1.0) / cheapest
        options = replace(self._options, callback=None, tol=max(self._options.tol, MOVED))

        def solved(lam: float, start: Point | None) -> Point | None:
            outcome = self._solve(lam, start, options)
            if outcome.error is not None:
                raise outcome.error
            return None if outcome.best is None else outcome.best.point

        if (sparsest := solved(high, None)) is None:
            return guess

        def grows(point: Point | None) -> bool:
            old, new = (np.count_nonzero(p.magnitudes[0]) for p in (sparsest, point or sparsest))
            return bool(new > old and term.penalty.pdf(0.0) > 0)

        def moves(lam: float) -> bool:
            point = solved(lam, sparsest) or sparsest
            return grows(point) or point.loss < (1 - MOVED) * sparsest.loss

        for _ in range(STRIDES):
            if moves(low := high / STRIDE):
                break
            high = low
        else:
            return guess
        for _ in range(BISECTIONS):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if moves(middle) else (low, middle)
        while high < guess and grows(solved(high, None)):  # a cold start may see further
            high *= 2
        return float(high)
