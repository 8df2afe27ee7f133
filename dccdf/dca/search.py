"""A whole solve: the first run, then guesses and restarts until one is certified."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dccdf.dca.options import Options
from dccdf.dca.result import Status
from dccdf.dca.routes import SAME, follow, from_guess, from_l1, from_random, from_start
from dccdf.dca.run import Certify, Outcome, Run
from dccdf.engines.protocol import Engine
from dccdf.model.program import Array
from dccdf.penalties.surrogates import check_kind
from dccdf.tasks import run_tasks, workers

#: After one of these, another run cannot help.
FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass(frozen=True)
class Search:
    """What is to be searched. It is sent to workers, so all of it can be pickled."""

    #: Makes a new engine. Each restart has its own, so that no result depends on their order.
    make_engine: Callable[[], Engine]
    certify: Certify | None = None
    #: Guesses a start: its best one for None, which is tried even without restarts.
    guess: Callable[[np.random.Generator | None], Array] | None = None


def search(what: Search, engine: Engine, options: Options, start: Array | None = None) -> Outcome:
    """Return the best outcome of all the runs, with the count of their subproblems."""
    for term in engine.program.terms:
        check_kind(term.penalty, options.surrogate)
    deadline = time.time() + (np.inf if options.time_limit is None else options.time_limit)
    run = Run(engine, options, deadline=deadline, certify=what.certify)
    best = follow(run, from_l1 if start is None else partial(from_start, x=start))
    if best.status in FINAL or best.certified:
        return best
    guessing = what.guess is not None and start is None and options.continuation in (None, True)
    indices = range(0 if guessing and best.status == Status.CONVERGED else 1, options.restarts + 1)
    if not indices:
        return best
    around = 0 * engine.program.spread if best.best is None else best.best.point.x
    try:
        _restart(what, options, deadline, around, indices, best)
    except BaseException as error:  # Ctrl-C while waiting for workers
        best.status, best.message, best.error = Status.INTERRUPTED, repr(error), error
    return best


def _restart(
    what: Search,
    options: Options,
    deadline: float,
    around: Array,
    indices: Sequence[int],
    best: Outcome,
) -> None:
    """Merge each further run into `best`, in order."""
    n_jobs = options.n_jobs if options.restarts else 1
    shared = replace(options, callback=None) if workers(n_jobs) > 1 else options
    task = partial(_attempt, what, shared, deadline, around)
    progress = "restarts" if options.verbose and options.restarts else None
    with closing(run_tasks(task, indices, n_jobs, progress)) as outcomes:
        for index, outcome in zip(indices, outcomes, strict=True):
            if isinstance(outcome, Exception):
                outcome = Outcome(Status.INTERRUPTED, repr(outcome), error=outcome)
            _merge(best, outcome)
            if outcome.status == Status.TIME_LIMIT or outcome.cancelled:
                best.status, best.message, best.error = (
                    outcome.status,
                    outcome.message,
                    outcome.error,
                )
                break
            if outcome.status in (Status.SOLVER_ERROR, Status.INTERRUPTED):
                best.failures.append(f"restart {index}: {outcome.message}")
            if best.certified:
                break


def _attempt(what: Search, options: Options, deadline: float, around: Array, index: int) -> Outcome:
    if time.time() > deadline:
        return Outcome(Status.TIME_LIMIT, f"time_limit={options.time_limit} s passed.")
    run = Run(what.make_engine(), options, deadline=deadline, certify=what.certify, index=index + 1)
    if what.guess is not None and index % 2 == 0:
        guess = what.guess
        return follow(run, lambda run: from_guess(run, guess(run.rng if index else None)))
    return follow(run, partial(from_random, around=around, index=index))


def _merge(best: Outcome, new: Outcome) -> None:
    """Keep the lower point, with the status of the run that found it."""
    best.n_iter += new.n_iter
    if new.best is None or new.status in (Status.SOLVER_ERROR, Status.INTERRUPTED):
        return
    settles = new.status == Status.CONVERGED and best.status != Status.CONVERGED
    if new.best.beats(best.best, -SAME if settles else SAME):
        best.status, best.message, best.best = new.status, new.message, new.best
        best.history, best.solver = new.history, new.solver
        best.certified, best.exact = new.certified, new.exact
