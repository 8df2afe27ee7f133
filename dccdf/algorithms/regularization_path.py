"""Follow a minimiser of loss(x) + lam·Σ wⱼF(tⱼ) along falling values of lam. The tⱼ are magnitudes.

A *warm* solve begins at the solution for the lam before. It can be trapped: a wrong support that
fits fairly well keeps out the right one. So *cold* solves, which ignore the path, are made beside
it, and the path goes on from the lower point. A *rough* solve has a loose tolerance, and its answer
is not verified.

An entry of size t lowers the loss by about ½·curvature·t², and costs lam·w·F(t). It *breaks even*,
or just pays for itself, at

    lam = ½·curvature·t² / (w·F(t)),    with the median curvature and weight.

A steep F holds a zero at zero even where a larger entry would pay. So a warm solve first takes a
few *stages*, descents with F stretched to a *width* (the t at which it flattens) near the
break-even size. It then descends on the *stated* objective, with the caller's F.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dccdf.algorithms.continuation import Start
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome, merged, outcome_of
from dccdf.algorithms.penalty_ccp import first_tau, penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Run, engines_for
from dccdf.algorithms.stage import Stage, Widened
from dccdf.algorithms.starts import from_start, relaxed_start
from dccdf.numerics import Array
from dccdf.parallel import with_progress
from dccdf.penalties.surrogates import check_kind, has_pole
from dccdf.problem.form import Point
from dccdf.problem.model import Model
from dccdf.problem.subproblem import Accuracy
from dccdf.tolerances import ROUGH_PATH_TOL

#: The widths of a warm solve's stages, over the break-even size. A widened ℓ0 is flat beyond 2.5
#: widths, so at 0.4 it is flat from the break-even size on, and admits about the entries that ℓ0
#: would. The wider stages let in entries that only pay together.
WIDENINGS = (1.6, 0.8, 0.4)
#: The `WIDENINGS` of a rough solve, which takes one step at each.
ROUGH_WIDENINGS = (1.0, 0.4)
#: The sizes, in multiples of the term's own, among which a break-even size is looked up.
_SIZES = np.geomspace(1e-12, 1e6, 840)


class RegularizationPath:
    """Follows the minimiser of a loss plus lam times one penalty term, on warm engines.

    The model's one parameter is lam, at 1. `curvatures` are the loss's along each penalised entry.
    """

    def __init__(self, model: Model, options: Options, curvatures: Array) -> None:
        self.model, self._options, self._deadline = model, options, options.deadline()
        self._engines = engines_for(model, options)
        #: About how many seconds a step takes.
        self.cost = self._engines.cost
        # Any other terms are the constraints'.
        self.term = term = next(t for t in model.form.terms if t.coefficients is None)
        check_kind(term.penalty, options.surrogate)
        group = len(term.argument.inputs) // term.weights.size
        factors = term.argument.inputs.reach(np.ones(model.form.size))[::group]
        #: The loss's typical curvature along a magnitude.
        self.curvature = float(np.median(curvatures / factors[: curvatures.size] ** 2))

    def along(
        self, lams: Array, progress: str | None = None, *, cold_every: int = 1, rough: bool = False
    ) -> Iterator[Outcome]:
        """Yield the outcome at each lam. Every `cold_every`-th, unless that is 0, is no worse than
        a cold solve.

        A `rough` one has a looser tolerance, and is not checked. Without heuristics, each is a cold
        solve and nothing else.
        """
        point, has_cold_won, options = None, False, self._options
        if rough and self.model.form.bends:
            options = replace(options, tol=max(options.tol, ROUGH_PATH_TOL))
        for index, lam in enumerate(with_progress(lams, progress, lams.size), 1):
            if not options.heuristics or (point is None and not rough):
                outcome = self.cold(lam)
            else:
                outcome = self._warm(lam, point, options, rough=rough)
                if has_cold_won or (cold_every and index % cold_every == 0) or options.restarts:
                    warm, outcome = outcome, self._challenged(lam, outcome)
                    has_cold_won = outcome.best is not warm.best
            point = point if outcome.best is None else outcome.best.point
            yield outcome

    def cold(self, lam: float) -> Outcome:
        """Solve as if there were no path."""
        return multistart(self.model.weighted(lam), self._options, deadline=self._deadline)

    def probe(self, lam: float, start: Point | None) -> Outcome:
        """Solve just well enough to see which entries are in, and unseen by the caller."""
        tol = max(self._options.tol, ROUGH_PATH_TOL)
        options = replace(self._options, callback=None, tol=tol, heuristics=True)
        return self._warm(lam, start, options, rough=True)

    def finished(self, lam: float, rough: Outcome) -> Outcome:
        """Return the checked outcome from a rough one, or that of a cold solve if it is lower."""
        if rough.best is None or rough.status != Status.CONVERGED or not self._options.heuristics:
            return rough
        outcome = outcome_of(
            self._run(lam, self._options), partial(from_start, x=rough.best.point.x)
        )
        trace, solvers = rough.trace + outcome.trace, rough.solvers + outcome.solvers
        return self._challenged(lam, replace(outcome, trace=trace, solvers=solvers))

    def size_at(self, lam: float) -> float:
        """Return the largest t at which curvature·t²/2 is no more than a typical entry's cost."""
        sizes, lams = self._break_evens
        return float(sizes[np.flatnonzero(lams <= lam).max(initial=0)])

    def lam_at(self, size: float) -> float:
        """Return the lam at which a typical entry of this size just pays for itself."""
        return float(self._break_even_lams(np.array(size)))

    def _challenged(self, lam: float, warm: Outcome) -> Outcome:
        """Return the outcome, with a cold solve's point if that is lower."""
        form = self.model.form
        is_convex = not (form.bends or len(form.dc_constraints))
        if is_convex or warm.status not in (Status.CONVERGED, Status.NO_FEASIBLE_POINT):
            return warm
        cold = self.cold(lam)
        must_reraise = cold.must_reraise or cold.status == Status.INTERRUPTED
        return merged(
            warm, replace(cold, is_final=False, must_reraise=must_reraise), "the cold solve"
        )

    def _run(self, lam: float, options: Options) -> Run:
        model = self.model.weighted(lam)
        return Run(model, options, self._deadline, name="warm start", engines=self._engines)

    def _warm(self, lam: float, point: Point | None, options: Options, *, rough: bool) -> Outcome:
        def work(run: Run) -> Outcome:
            start = self._widened(run, lam, _first_start(run, point), rough=rough)
            return _descended_roughly(run, start) if rough else from_start(run, start.point.x)

        return outcome_of(self._run(lam, options), work)

    def _widened(self, run: Run, lam: float, start: Start, *, rough: bool) -> Start:
        """Let in the entries that a steep penalty would hold at zero."""
        widths = self._widths(lam, ROUGH_WIDENINGS if rough else WIDENINGS)
        for width in widths:
            parts = tuple(
                Widened.to(t, width if t.coefficients is None else t.size) for t in run.form.terms
            )
            stage = Stage(parts, Accuracy.ROUGH, steps=1 if rough or width > widths[-1] else np.inf)
            descent = penalty_ccp(run, stage, start.point, start.tau)
            start = Start(descent.end.point, descent.tau)
        return start

    def _widths(self, lam: float, multiples: tuple[float, ...]) -> list[float]:
        if not (lam and self.term.weights.any()):
            return []
        penalty, size = self.term.penalty, self.size_at(lam)
        widths = [multiple * size for multiple in multiples]
        if has_pole(penalty):
            return widths
        return [w for w in widths if self._options.narrows and w > penalty.natural_scale]

    def _break_even_lams(self, sizes: Array) -> Array:
        weight = np.median(self.term.weights[self.term.weights > 0])
        with np.errstate(divide="ignore", over="ignore"):
            return self.curvature * sizes**2 / 2 / (weight * self.term.penalty.cdf(sizes))

    @cached_property
    def _break_evens(self) -> tuple[Array, Array]:
        sizes = self.term.size * _SIZES
        return sizes, self._break_even_lams(sizes)


def _first_start(run: Run, previous: Point | None) -> Start:
    """Return the start at the previous lam's point, or else at the ℓ1 solution."""
    if previous is None:
        return relaxed_start(run, Accuracy.ROUGH)
    run.offer(run.stated.assess(previous))  # so that the end is no worse than this
    run.check_time()
    return Start(previous, first_tau(run, feasible=True))


def _descended_roughly(run: Run, start: Start) -> Outcome:
    """Descend on the stated objective, and return the best point seen, unchecked."""
    point = run.engines.polished(start.point) if run.form.has_poles else start.point
    descent = penalty_ccp(run, run.stated, point, start.tau)
    best = run.polished(run.monitor.incumbent or descent.end)
    return Outcome(best=best, run=run.name, history=descent.history)
