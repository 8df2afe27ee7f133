"""`path`: solutions along a grid of lam, and the choice among them."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from dccdf.dca.delivery import deliver
from dccdf.dca.options import Options, check_amount, check_count
from dccdf.dca.pricing import opening_price, settle
from dccdf.dca.result import Result, Status
from dccdf.dca.routes import follow, from_l1, from_start
from dccdf.dca.run import Outcome, Run
from dccdf.dca.search import Search, search
from dccdf.dca.stage import Stage, Widened, has_pole
from dccdf.engines.protocol import Engine
from dccdf.errors import ConvergenceWarning
from dccdf.inputs import as_shape, as_system
from dccdf.model.fit import Constraints, Fit
from dccdf.model.program import FEASIBLE, Array, Point, Term
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import check_kind
from dccdf.recovery.entry import checked_function, checked_penalty, checked_weights
from dccdf.recovery.task import Task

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

_OWN_OPTIONS = ("penalty", "lams", "n_lams", "min_ratio", "constraints", "weights", "engine")


@dataclass(frozen=True, eq=False)
class Path:
    """The solutions that `path` found.

    Attributes
    ----------
    lams : ndarray of shape (n_lams,)
        Decreasing for an automatic grid, and else in the order given.
    coefs : ndarray of shape (n_lams, N)
        The solution at each lam. A row is NaN where there is none.
    results : tuple of Result
        What `recover` would report at each lam.
    ebic : ndarray of shape (n_lams,)
        The extended BIC of each solution. It is infinite where there is none, or where the
        solution has as many nonzeros as A has rows.
    """

    lams: Array
    coefs: Array = field(repr=False)
    results: tuple[Result, ...] = field(repr=False)
    ebic: Array = field(repr=False)

    @property
    def best_index(self) -> int:
        """Where the extended BIC is lowest. Among equals, that of the largest lam."""
        return int(np.lexsort((-self.lams, self.ebic))[0])

    @property
    def best(self) -> Result:
        """The result with the lowest extended BIC."""
        return self.results[self.best_index]

    @property
    def best_lam(self) -> float:
        """The lam with the lowest extended BIC."""
        return float(self.lams[self.best_index])


def path(
    A: Any,
    y: Any,
    penalty: Penalty | None = None,
    lams: Any = None,
    *,
    n_lams: int = 50,
    min_ratio: float | None = None,
    constraints: Constraints | None = None,
    weights: Any = None,
    engine: str = "auto",
    **options: Any,
) -> Path:
    """Minimise ½‖y − Az‖² + lam·J(z) for each lam of a grid, from the largest down.

    Each solve starts from the one before, and ends at a stationary point. The best of them has
    the lowest extended BIC, which for k nonzeros is

        m·log(‖y − Az‖²/m) + k·(log m + 2·log N).

    As k nears m, columns that only fit noise would gain more than that. So the j-th nonzero is
    charged what the best of them gains, 2·log N·m/(m − j), wherever this is more.

    Parameters
    ----------
    A, y, penalty, constraints, weights, engine
        As for `recover`.
    lams : array_like, optional
        The grid, in any order. By default it is geometric, and begins just above the lam at which
        the sparsest solution first changes.
    n_lams : int
        The length of an automatic grid.
    min_ratio : float, optional
        Its last lam over its first. The default runs from 1e-3 for `L1` to 1e-6 for `L0`.
    **options
        The other options of `solve`. `time_limit` is for the whole path, and `max_iters` and
        `restarts` are for each lam. `verbose` shows a progress bar. ``continuation=True`` narrows
        the penalty anew at each lam, which is slower and more thorough.

    Returns
    -------
    Path

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> A, x = rng.normal(size=(40, 100)), np.zeros(100)
    >>> x[[3, 17, 40]] = 1, -2, 3
    >>> path(A, A @ x + 0.1 * rng.normal(size=40)).best.support
    array([ 3, 17, 40])
    """
    checked, system = Options.of(options, _OWN_OPTIONS), as_system(A, y)
    count = system.A.shape[1]
    weights, constraints = checked_weights(A, weights, count), checked_function(constraints)
    quiet = replace(checked, callback=None, verbose=False)
    task = Task(system, checked_penalty(penalty), weights, None, constraints, engine, quiet)
    tracer = Tracer(
        partial(fit_engine_at, task),
        replace(checked, callback=_in_callers_units(task, checked.callback), verbose=False),
        float(np.median(task.fit.lengths)) ** 2,
    )
    lams = tracer.grid(n_lams, min_ratio) if lams is None else checked_grid(lams, "lams")

    order, results, faults = np.argsort(-lams, kind="stable"), {}, []
    outcomes = tracer.along(lams[order], "path" if checked.verbose else None)
    for index, outcome in zip(order, outcomes, strict=True):
        result = task.result(outcome, tracer.engine.program)
        if outcome.best is not None:
            result = replace(result, value=outcome.best.objective)
        results[index] = result if outcome.error is None else deliver(outcome, result)
        if fault := shortfall(outcome):
            faults.append(f"at lam={lams[index]:.6g}, {fault}")
    ordered = tuple(results[index] for index in range(lams.size))
    if faults:
        message = f"{len(faults)} of {lams.size} solves fell short. First, {faults[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    fit = Fit(system.A, system.y, task.penalty, weights, None)
    coefs = np.array([np.full(count, np.nan) if r.x is None else r.x for r in ordered])
    return Path(lams, coefs, ordered, np.array([_ebic(fit, result.x) for result in ordered]))


def checked_grid(values: Any, name: str) -> Array:
    """Return one or more nonnegative numbers as a vector."""
    grid = as_shape(values, (np.size(values),), name)
    if not grid.size or grid.min() < 0:
        raise ValueError(f"{name} must hold one or more nonnegative numbers.")
    return grid


def fit_engine_at(task: Task, lam: float) -> Engine:
    """Return an engine for the task with its penalty multiplied by lam."""
    return (task if lam == 1 else replace(task, weights=lam * task.weights)).make_engine()


def size_price(rows: float, chosen: Array) -> float:
    """Return what the extended BIC adds to the deviance of a model with the `chosen` columns."""
    spare, choice = rows - np.arange(1, chosen.sum() + 1), 2 * np.log(chosen.size)
    if (spare <= 0).any():
        return np.inf
    return float(np.maximum(np.log(rows) + choice, choice * rows / spare).sum())


def chosen_entries(penalty: Penalty, effects: Array, noise: float) -> Array:
    """Return which entries are in use. Where f(0) = 0 none is zero, so they must exceed noise."""
    return effects > (noise if penalty.pdf(0.0) == 0 else 0.0)


def shortfall(outcome: Outcome) -> str:
    """Return what the caller should be warned of, or "" if there is nothing."""
    if outcome.status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
        return "".join(outcome.failures[:1])
    return f"{outcome.status}: {outcome.message}"


def _ebic(fit: Fit, z: Array | None) -> float:
    if z is None:
        return np.inf
    m = fit.y.size
    noise = max(np.linalg.norm(fit.residual(z)), FEASIBLE * fit.norm) / np.sqrt(m)
    chosen = chosen_entries(fit.penalty, abs(z) * fit.lengths, noise)
    return 2 * m * np.log(noise) + size_price(m, chosen)


def _in_callers_units(task: Task, callback: Any) -> Any:
    return callback and (lambda iterate: callback(replace(iterate, x=task._z(iterate.x))))


class Tracer:
    """Follows the minimiser of a loss plus lam times one penalty term, on one engine.

    `engine_at(lam)` makes an engine, and `curvature` is the loss's along a typical entry.
    """

    def __init__(
        self, engine_at: Callable[[float], Engine], options: Options, curvature: float
    ) -> None:
        self.engine = engine_at(1.0)
        self._engine_at, self._options, self._curvature = engine_at, options, curvature
        # Any other terms are the constraints'. A model drops a penalty whose weights are all 0.
        self._term = next((t for t in self.engine.program.terms if t.load is None), None)
        if self._term is not None:
            check_kind(self._term.penalty, options.surrogate)
        limit = np.inf if options.time_limit is None else options.time_limit
        self._deadline = time.time() + limit

    def grid(self, count: int, min_ratio: float | None = None) -> Array:
        """Return a geometric grid, from where the solution begins to change."""
        check_count(count, "The length of the grid", 1)
        if min_ratio is not None and not 0 < check_amount(min_ratio, "min_ratio") < 1:
            raise ValueError(f"min_ratio must lie between 0 and 1, not {min_ratio}.")
        term, top, ratio = self._term, 1.0, DEPTH
        if term is not None and term.weights.any():
            top = self._top(term)
            # An entry of size t gets in at a lam that is proportional to t²/F(t).
            first, last = term.penalty.cdf(self._break_even(top) * np.array([1, DEPTH]))
            ratio = min(DEPTH**2 * first / last, DEPTH) if last else DEPTH
        return np.geomspace(top, top * (min_ratio or ratio), count)

    def along(self, lams: Array, progress: str | None = None) -> Iterator[Outcome]:
        """Yield the outcome at each lam, begun at the point before."""
        point = None
        for lam in lams if progress is None else tqdm(lams, progress):
            outcome = self._solve(lam, point, self._options)
            if self._options.restarts and outcome.status == Status.CONVERGED:
                outcome = self._restarted(lam, outcome)
            point = point if outcome.best is None else outcome.best.point
            yield outcome

    def _solve(self, lam: float, start: Point | None, options: Options) -> Outcome:
        terms = tuple(
            replace(term, weights=lam * term.weights) if term.load is None else term
            for term in self.engine.program.terms
        )
        run = Run(self.engine, options, terms=terms, deadline=self._deadline)
        return follow(run, from_l1 if start is None else partial(self._onwards, lam, start))

    def _onwards(self, lam: float, point: Point, run: Run) -> None:
        """Let in the entries that a steep penalty would hold at zero, and then descend."""
        run.note(run.stated.assess(point))  # so that the end is no worse than this
        run.check_time()
        run.price = opening_price(run, feasible=True)
        for width in self._widths(lam):
            parts = [Widened.to(t, width if t.load is None else t.size) for t in run.terms]
            point = settle(run, Stage(tuple(parts), rough=True), point).point
        from_start(run, point.x)

    def _widths(self, lam: float) -> list[float]:
        if self._term is None or not (lam and self._term.weights.any()):
            return []
        penalty, size = self._term.penalty, self._break_even(lam)
        widths = [share * size for share in WIDENINGS]
        if has_pole(penalty):
            return widths
        widening = self._options.continuation in (None, True)
        return [width for width in widths if widening and width > penalty.natural_scale]

    def _break_even(self, lam: float) -> float:
        """Return the largest t at which curvature·t²/2 is no more than a typical entry's cost."""
        sizes, lams = self._break_evens
        return float(sizes[np.flatnonzero(lams <= lam).max(initial=0)])

    @cached_property
    def _break_evens(self) -> tuple[Array, Array]:
        assert self._term is not None
        term = self._term
        sizes = term.size * np.geomspace(1e-9, 1e6, 700)
        costs = np.median(term.weights[term.weights > 0]) * term.penalty.cdf(sizes)
        with np.errstate(divide="ignore", over="ignore"):
            return sizes, self._curvature * sizes**2 / 2 / costs

    def _restarted(self, lam: float, warm: Outcome) -> Outcome:
        assert warm.best is not None
        left = max(self._deadline - time.time(), 0.0)
        make_engine = partial(self._engine_at, lam)
        options = replace(self._options, time_limit=left)
        outcome = search(Search(make_engine), make_engine(), options, warm.best.point.x)
        outcome.n_iter += warm.n_iter
        return outcome

    def _top(self, term: Term) -> float:
        """Return about the least lam whose solution is still that of a prohibitive one.

        It is found by solving, because under constraints no formula gives it: on the simplex the
        sparsest point is a vertex, and ℓ1 is constant.
        """
        cheapest = term.weights[term.weights > 0].min() * (term.penalty.cdf(term.size) or 1.0)
        high = guess = STRIDE * (self.engine.program.loss_size or 1.0) / cheapest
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
