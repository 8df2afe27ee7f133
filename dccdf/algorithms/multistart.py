"""A whole solve: the first run, then guesses and restarts, here or on workers."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from dccdf.algorithms.initialization import from_guess, from_l1, from_random, from_start
from dccdf.algorithms.local_search.budgets import Guide, PricedSearch
from dccdf.algorithms.local_search.search import improve
from dccdf.algorithms.options import Options
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Outcome, Run
from dccdf.algorithms.termination import SAME, outcome_of
from dccdf.engines.choice import is_large
from dccdf.numerics import Array
from dccdf.parallel import run_tasks, workers
from dccdf.penalties.surrogates import check_kind
from dccdf.problem.form import Form
from dccdf.problem.model import Model
from dccdf.problem.switches import Switches, is_count

#: After one of these, another run cannot help.
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT, Status.INTERRUPTED)
_FAILED = (Status.SOLVER_ERROR, Status.INTERRUPTED)
#: A large model's tolerance is this many times `tol`, and at most that.
LOOSER, LOOSEST = 1e3, 1e-4


def multistart(
    model: Model,
    options: Options,
    start: Array | None = None,
    guide: Guide | None = None,
    *,
    seeks_signal: bool = False,
) -> Outcome:
    """Return the best outcome of all the runs, with the count of their subproblems.

    A sparse exact fit is the signal, but it need not minimise a penalty other than a count. So it
    ends the restarts only under counts, or for a caller who `seeks_signal`.
    """
    for term in model.form.terms:
        check_kind(term.penalty, options.surrogate)
    deadline = options.deadline()
    switches = Switches.of(model) if len(model.form.dc_constraints) else None
    if switches and switches.are_constrained:
        best = _searched(model, deadline, guide, options, 0, start, switches)
        _restart(partial(_searched, model, deadline, guide), options, best, until_final=True)
        return best
    model = _sized(model, model.form, options)
    run = Run(model, options, deadline)
    best = outcome_of(run, from_l1 if start is None else partial(from_start, x=start))
    around = model.form.scaling.centre if best.best is None else best.best.point.x
    attempt = partial(_attempt, model, deadline, around)
    guessing = start is None and options.narrows and best.status == Status.CONVERGED
    if guessing and not best.is_final and run.exact_fit and run.exact_fit.can_guess:
        merge(best, attempt(options, 0), "the start from a guess")
    search_supports(run)
    is_decisive = seeks_signal or all(map(is_count, model.form.terms))
    _restart(attempt, options, best, until_final=is_decisive)
    return best


def search_supports(run: Run) -> None:
    """Search around the point at which a run has converged, if its model has counts."""
    best = run.outcome
    if best.status != Status.CONVERGED or best.is_final or not any(map(is_count, run.form.terms)):
        return

    def work(search: Run) -> None:
        assert best.best is not None
        search.rng = run.rng
        if switches := Switches.of(run.model):
            improve(search, switches, best.best, best.n_iter * run.engines.cost)

    new = outcome_of(Run(run.model, run.options, run.deadline, 1, run.engines), work)
    if new.status not in (Status.CONVERGED, *_FINAL):  # the run's own answer has passed the check
        new = Outcome(n_iter=new.n_iter)
    best.is_final, new.cancelled = new.is_final, new.status == Status.INTERRUPTED
    merge(best, new, "the search over supports")


def _restart(
    attempt: Callable[[Options, int], Outcome],
    options: Options,
    best: Outcome,
    *,
    until_final: bool,
) -> None:
    """Merge each restart into `best`, in order, so that `n_jobs` changes nothing."""
    if best.status in _FINAL or (until_final and best.is_final) or not options.restarts:
        return
    indices, n_jobs = range(1, options.restarts + 1), options.n_jobs
    task = partial(attempt, replace(options, callback=None) if workers(n_jobs) > 1 else options)
    try:
        with closing(
            run_tasks(task, indices, n_jobs, "restarts" if options.verbose else None)
        ) as outcomes:
            for index, new in zip(indices, outcomes, strict=True):
                if isinstance(new, Exception):
                    new = Outcome(Status.INTERRUPTED, repr(new))
                if merge(best, new, f"restart {index}") or (until_final and best.is_final):
                    return
    except KeyboardInterrupt as error:  # while waiting for workers
        best.status, best.message, best.error = Status.INTERRUPTED, repr(error), error


def _attempt(model: Model, deadline: float, around: Array, options: Options, index: int) -> Outcome:
    """Each run has engines of its own, so that no result depends on their order."""

    def work(run: Run) -> None:
        run.check_time()
        if index % 2 == 0 and run.exact_fit and run.exact_fit.can_guess:
            from_guess(run, run.exact_fit.guess(around, run.rng if index else None))
        else:
            from_random(run, around, index)

    outcome = outcome_of(run := Run(model, options, deadline, index + 1), work)
    if index:
        search_supports(run)
    return outcome


def _searched(
    model: Model,
    deadline: float,
    guide: Guide | None,
    options: Options,
    index: int,
    start: Array | None = None,
    switches: Switches | None = None,
) -> Outcome:
    """Make one run on a model with budgets or floors. A worker finds the switches anew."""
    switches = switches or Switches.of(model)
    assert switches is not None
    model, relaxed = (
        _sized(own, switches.relaxed.form, options) for own in (model, switches.relaxed)
    )
    engines = Run(relaxed, options).engines

    def work(run: Run) -> None:
        if index:
            run.check_time()
        PricedSearch(run, replace(switches, relaxed=relaxed), guide).solve(start, random=index > 0)

    return outcome_of(Run(model, options, deadline, index, engines), work)


def _sized(model: Model, solved: Form, options: Options) -> Model:
    """Return the model, with a looser tolerance if the form that the engines get is large."""
    if not is_large(solved, options.settings):
        return model
    tolerance = max(model.form.tolerance, min(LOOSER * options.tol, LOOSEST))
    return model.changed(is_large=True, tolerance=tolerance)


def merge(best: Outcome, new: Outcome, name: str) -> bool:
    """Keep the lower point, with the status of the run that found it. Return whether to stop."""
    best.n_iter += new.n_iter
    if new.best is not None and new.best is not best.best and new.status not in _FAILED:
        settles = new.status == Status.CONVERGED and best.status != Status.CONVERGED
        if new.best.beats(best.best, -SAME if settles or new.is_final else SAME):
            vars(best).update(vars(replace(new, n_iter=best.n_iter, failures=best.failures)))
    if stops := new.status in (Status.TIME_LIMIT, Status.UNBOUNDED) or new.cancelled:
        best.status, best.message, best.error = new.status, new.message, new.error
        best.best = None if new.status == Status.UNBOUNDED else best.best
        best.cancelled = new.cancelled
    elif new.status in _FAILED:
        best.failures.append(f"{name}: {new.message}")
    return stops
