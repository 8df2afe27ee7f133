"""Make further runs, here or on workers, and keep the best, until one is certified."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from dccdf.dca.options import Options
from dccdf.dca.result import Status
from dccdf.dca.routes import SAME
from dccdf.dca.run import Outcome
from dccdf.tasks import run_tasks, workers

#: After one of these, another run cannot help.
_FINAL = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT, Status.INTERRUPTED)
_FAILED = (Status.SOLVER_ERROR, Status.INTERRUPTED)


def restart(
    attempt: Callable[[Options, int], Outcome],
    indices: Sequence[int],
    options: Options,
    best: Outcome,
) -> None:
    """Merge the run of each index into `best`, in order, so that `n_jobs` changes nothing."""
    if best.status in _FINAL or best.certified or not indices:
        return
    n_jobs = options.n_jobs if options.restarts else 1
    task = partial(attempt, replace(options, callback=None) if workers(n_jobs) > 1 else options)
    progress = "restarts" if options.verbose and options.restarts else None
    try:
        with closing(run_tasks(task, indices, n_jobs, progress)) as outcomes:
            for index, new in zip(indices, outcomes, strict=True):
                if isinstance(new, Exception):
                    new = Outcome(Status.INTERRUPTED, repr(new))
                _merge(best, new)
                if new.status in (Status.TIME_LIMIT, Status.UNBOUNDED) or new.cancelled:
                    best.status, best.message, best.error = new.status, new.message, new.error
                    best.best = None if new.status == Status.UNBOUNDED else best.best
                    return
                if new.status in _FAILED:
                    best.failures.append(f"restart {index}: {new.message}")
                if best.certified:
                    return
    except KeyboardInterrupt as error:  # while waiting for workers
        best.status, best.message, best.error = Status.INTERRUPTED, repr(error), error


def _merge(best: Outcome, new: Outcome) -> None:
    """Keep the lower point, with the status of the run that found it."""
    best.n_iter += new.n_iter
    if new.best is None or new.status in _FAILED:
        return
    settles = new.status == Status.CONVERGED and best.status != Status.CONVERGED
    if new.best.beats(best.best, -SAME if settles or new.certified else SAME):
        best.status, best.message, best.best = new.status, new.message, new.best
        best.history, best.solver = new.history, new.solver
        best.certified, best.exact = new.certified, new.exact
