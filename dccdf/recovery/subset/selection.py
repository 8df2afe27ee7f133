"""A whole solve: the first attempt, the restarts, and the result."""

import time
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dccdf.dca.delivery import result_of
from dccdf.dca.result import Iterate, Result, Status
from dccdf.dca.routes import SAME, follow
from dccdf.dca.run import Outcome, Run
from dccdf.dca.search import FINAL
from dccdf.model.fit import Fit
from dccdf.model.model import Model
from dccdf.model.program import Array
from dccdf.penalties.surrogates import check_kind
from dccdf.recovery.subset.attempt import Attempt
from dccdf.recovery.subset.starts import guiding_task
from dccdf.recovery.task import Task
from dccdf.tasks import run_tasks, workers


@dataclass(frozen=True, eq=False)
class Selection:
    """Minimise ‖y − Az‖ under a task's constraints, with at most `count` weighted nonzeros."""

    #: In the penalised form. Its penalty only guides the starts.
    task: Task
    count: int

    def solve(self, start: Array | None = None) -> tuple[Outcome, Result]:
        """Search, and return the outcome with the result to deliver."""
        options = self.task.options
        check_kind(self.task.penalty, options.surrogate)
        deadline = time.time() + (np.inf if options.time_limit is None else options.time_limit)
        run, attempt = self._prepare(deadline, 0)
        outcome = follow(run, lambda _: attempt.search(start, random=False))
        if options.restarts and not (outcome.status in FINAL or outcome.certified):
            try:
                self._restart(deadline, outcome)
            except BaseException as error:  # Ctrl-C while waiting for workers
                outcome.status, outcome.message = Status.INTERRUPTED, repr(error)
                outcome.error = error
        return outcome, self._result(outcome, attempt)

    @cached_property
    def _fit(self) -> Fit:
        A, y, _ = self.task.system
        return Fit(A, y, self.task.penalty, self.task.weights, None)

    def _prepare(self, deadline: float, index: int) -> tuple[Run, Attempt]:
        guide, options = guiding_task(self.task, self._fit), self.task.options
        if (callback := options.callback) is not None:

            def show(iterate: Iterate) -> None:
                callback(replace(iterate, x=iterate.x[: guide.weights.size]))

            options = replace(options, callback=show)
        run = Run(guide.make_engine(), options, deadline=deadline, index=index)
        return run, Attempt(self._fit, guide, self.count, run)

    def _attempt(self, deadline: float, index: int) -> Outcome:
        run, attempt = self._prepare(deadline, index)

        def route(run: Run) -> None:
            run.check_time()
            attempt.search(None, random=True)

        return follow(run, route)

    def _restart(self, deadline: float, best: Outcome) -> None:
        """Merge each further attempt into `best`, in order."""
        options, portable = self.task.options, self
        if workers(options.n_jobs) > 1:
            portable = replace(
                self, task=replace(self.task, options=replace(options, callback=None))
            )
        indices, progress = range(1, options.restarts + 1), "restarts" if options.verbose else None
        attempts = run_tasks(
            partial(portable._attempt, deadline), indices, options.n_jobs, progress
        )
        with closing(attempts):
            for index, new in zip(indices, attempts, strict=True):
                if isinstance(new, Exception):
                    new = Outcome(Status.INTERRUPTED, repr(new))
                best.n_iter += new.n_iter
                failed = new.status in (Status.SOLVER_ERROR, Status.INTERRUPTED)
                if new.best is not None and not failed and new.best.beats(best.best, SAME):
                    best.best, best.history = new.best, new.history
                    best.status, best.message = new.status, new.message
                if new.status == Status.TIME_LIMIT or new.cancelled:
                    best.status, best.message, best.error = new.status, new.message, new.error
                    return
                if failed:
                    best.failures.append(f"restart {index}: {new.message}")
                if new.certified:
                    return

    def _result(self, outcome: Outcome, attempt: Attempt) -> Result:
        if outcome.best is None:
            return result_of(outcome, 1, lambda: (np.inf, np.inf))
        exact = attempt.exact(outcome.best.point) if outcome.error is None else None
        point, program = exact or outcome.best.point, attempt.program
        violation = program.violation(point.x) if isinstance(program, Model) else 0.0
        result = result_of(outcome, 1, lambda: (point.loss, violation))
        z = point.x[: self.task.weights.size]
        return replace(result, x=z, support=np.flatnonzero(z), likely_exact=exact is not None)
