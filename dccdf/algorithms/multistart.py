"""A whole solve: make several runs from different starts, and keep the best outcome.

A *run* goes from a start to a verified stationary point, or to a failure. They come in this order:

1. The first run, from the caller's start, or else from the solution with ℓ1 for each penalty.
2. A run from a *guess*, the posterior mean of z by expectation propagation. This is for models that
   minimise penalties subject to Az = y, if the caller gave no start.
3. The search over supports around the best point, if the model has a *count*, an ℓ0 penalty.
4. The `restarts`, each from a random point, or every second one from a random guess where there can
   be one. Each is followed by its own search over supports.

Steps 2 and 3 are heuristics. They are skipped once an outcome is *final*, so that nothing better is
expected. That is so at an *exact fit*, a solution of Az = y so sparse that it is almost surely the
signal. It ends the restarts too, except as `FEW_EQUATIONS` says.

A *budget* is a constraint count ≤ k, and a *floor* says that an entry is 0 or at least some size.
The DCA hardly changes the support under those. So with heuristics, one `PricedSearch` takes the
place of steps 1 to 3, and another that of each restart. It works on *switches*, the entries that
are zero or not, and its solvers get the *relaxed* model, which has no budgets or floors.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from dccdf.algorithms.local_search.budgets import Guide, PricedSearch
from dccdf.algorithms.local_search.search import improve
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome, merged, outcome_of
from dccdf.algorithms.progress import Progress
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Run, engines_for, random_stream
from dccdf.algorithms.starts import from_guess, from_l1, from_random, from_start
from dccdf.engines.choice import is_large
from dccdf.engines.fallbacks import Fallbacks
from dccdf.numerics import Array
from dccdf.parallel import run_tasks, workers
from dccdf.penalties.surrogates import check_kind
from dccdf.problem.form import Form
from dccdf.problem.model import Model
from dccdf.problem.switches import Switches, is_count
from dccdf.tolerances import LARGE_TOL_FACTOR, LOOSEST_TOLERANCE

#: The largest rank of A at which restarts go on after a sparse exact fit. A denser solution may
#: cost less, by any penalty but a count, but at a higher rank they hardly ever find one.
FEW_EQUATIONS = 16

#: Makes the restart of some index, from 1 on.
Restart = Callable[[Options, int], Outcome]


def multistart(
    model: Model,
    options: Options,
    start: Array | None = None,
    guide: Guide | None = None,
    *,
    seeks_signal: bool = False,
    deadline: float | None = None,
    progress: Progress | None = None,
    engines: Fallbacks | None = None,
) -> Outcome:
    """Return the best outcome of all the runs, with the steps of them all.

    For a caller who `seeks_signal`, a sparse exact fit always ends the restarts. The `deadline`
    and the `progress` are by default those of the options. The first run may be given `engines`
    that are warm from a like model.
    """
    for term in model.form.terms:
        check_kind(term.penalty, options.surrogate)
    deadline = options.deadline() if deadline is None else deadline
    progress = progress or Progress(options.verbose)
    may_have_budgets = options.heuristics and len(model.form.dc_constraints)
    switches = Switches.of(model) if may_have_budgets else None
    if switches and switches.are_constrained:
        search = partial(_search_under_budgets, model, deadline, guide)
        first = search(options, 0, start, switches, progress)
        return _with_restarts(first, search, options, progress, until_final=True)

    model = sized(model, model.form, options)
    run = Run(model, options, deadline, engines=engines, progress=progress)
    best = outcome_of(run, from_l1 if start is None else partial(from_start, x=start))
    around = model.form.scaling.centre if best.best is None else best.best.point.x
    if options.heuristics:
        best = best if start is not None else _with_guess(run, best, around)
        best = _with_search(run, best, "search")
    stops_at_fit = options.heuristics and (seeks_signal or not _may_beat_exact_fit(run))
    restart = partial(_restart, model, deadline, around)
    return _with_restarts(best, restart, options, progress, until_final=stops_at_fit)


def _may_beat_exact_fit(run: Run) -> bool:
    """Return whether a restart may find a lower objective than that of a sparse exact fit."""
    if not run.options.restarts or all(map(is_count, run.form.terms)):
        return False
    return run.exact_fit is not None and run.exact_fit.sparse.system.rank <= FEW_EQUATIONS


def _with_guess(first: Run, best: Outcome, around: Array) -> Outcome:
    """Add a run from the estimate of expectation propagation, unless the fit is exact already."""
    options = first.options
    if not options.narrows or best.status != Status.CONVERGED or best.is_final:
        return best
    if not ((fit := first.exact_fit) and fit.can_guess):
        return best

    def work(run: Run) -> Outcome:
        run.check_time()
        return from_guess(run, fit.guess(around, None))

    rng, progress = random_stream(options, 1), first.monitor.progress
    run = Run(first.model, options, first.deadline, name="guess", rng=rng, progress=progress)
    return merged(best, outcome_of(run, work), "the start from a guess")


def _with_search(first: Run, best: Outcome, name: str) -> Outcome:
    """Add a search over supports around a point that has converged, if the model has counts."""
    if best.status != Status.CONVERGED or best.is_final or not any(map(is_count, first.form.terms)):
        return best

    def work(run: Run) -> Outcome:
        assert best.best is not None
        switches = Switches.of(run.model)
        effort = best.n_iter * run.engines.cost
        return improve(run, switches, best.best, effort) if switches else Outcome()

    run = Run(
        first.model,
        first.options,
        first.deadline,
        name=name,
        engines=first.engines,
        rng=first.rng,
        progress=first.monitor.progress,
    )
    new = outcome_of(run, work)
    if new.status != Status.CONVERGED and not new.ends_solve:  # `best` has passed the check
        new = Outcome(trace=new.trace, solvers=new.solvers)
    new = replace(new, must_reraise=new.status == Status.INTERRUPTED)
    return merged(replace(best, is_final=new.is_final), new, "the search over supports")


def _with_restarts(
    best: Outcome, restart: Restart, options: Options, progress: Progress, *, until_final: bool
) -> Outcome:
    """Merge each restart in turn, so that `n_jobs` changes no result, and print its steps.

    The callback stays in this process, so it does not see restarts that are made in parallel.
    """

    def is_over() -> bool:
        return best.ends_solve or (until_final and best.is_final)

    if is_over() or not options.restarts:
        return best
    indices = range(1, options.restarts + 1)
    is_parallel = workers(options.n_jobs) > 1
    task = partial(restart, replace(options, callback=None) if is_parallel else options)
    outcomes = run_tasks(task, indices, options.n_jobs, "restarts" if options.verbose else None)
    try:
        with closing(outcomes):
            for index, new in zip(indices, outcomes, strict=True):
                if isinstance(new, Exception):
                    new = Outcome(Status.INTERRUPTED, repr(new))
                for step, solver in zip(new.trace, new.solvers, strict=True):
                    progress.step(step, solver)
                best = merged(best, new, f"restart {index}")
                if is_over():
                    break
    except KeyboardInterrupt as error:  # while waiting for workers
        return replace(best, status=Status.INTERRUPTED, message=repr(error), error=error)
    return best


def _restart(model: Model, deadline: float, around: Array, options: Options, index: int) -> Outcome:
    """Each restart has engines of its own, so that no result depends on their order."""

    def work(run: Run) -> Outcome:
        run.check_time()
        fit = run.exact_fit if options.heuristics and index % 2 == 0 else None
        if fit and fit.can_guess:
            return from_guess(run, fit.guess(around, run.rng))
        return from_random(run, around)

    name, rng = f"restart {index}", random_stream(options, index + 1)
    run = Run(model, options, deadline, name=name, rng=rng, progress=Progress(is_on=False))
    outcome = outcome_of(run, work)
    return _with_search(run, outcome, f"search after {name}") if options.heuristics else outcome


def _search_under_budgets(
    model: Model,
    deadline: float,
    guide: Guide | None,
    options: Options,
    index: int,
    start: Array | None = None,
    switches: Switches | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Make one run on a model with budgets or floors. A worker finds the switches anew."""
    switches = switches or Switches.of(model)
    assert switches is not None
    relaxed = sized(switches.relaxed, switches.relaxed.form, options)

    def work(run: Run) -> Outcome:
        if index:
            run.check_time()
        search = PricedSearch(run, replace(switches, relaxed=relaxed), guide)
        return search.solve(start, random=index > 0)

    run = Run(
        sized(model, relaxed.form, options),
        options,
        deadline,
        name=f"restart {index}" if index else "search",
        engines=engines_for(relaxed, options),
        rng=random_stream(options, index),
        progress=progress or Progress(is_on=False),
    )
    return outcome_of(run, work)


def sized(model: Model, solved: Form, options: Options) -> Model:
    """Return the model, with a looser tolerance if the form that the engines get is large."""
    if not is_large(solved, options.settings):
        return model
    tolerance = max(model.form.tolerance, min(LARGE_TOL_FACTOR * options.tol, LOOSEST_TOLERANCE))
    return model.changed(is_large=True, tolerance=tolerance)
