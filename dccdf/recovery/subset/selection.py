"""A whole solve: the first attempt, the restarts, and the result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dccdf.dca.delivery import result_of
from dccdf.dca.options import Options
from dccdf.dca.restarts import restart
from dccdf.dca.result import Result
from dccdf.dca.routes import follow
from dccdf.dca.run import Outcome, Run
from dccdf.model.model import Model
from dccdf.model.program import Array
from dccdf.penalties.surrogates import check_kind
from dccdf.recovery.subset.attempt import Attempt
from dccdf.recovery.subset.starts import guiding_task
from dccdf.recovery.task import Task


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
        deadline = options.deadline()
        run, attempt = self._prepare(deadline, options, 0)
        outcome = follow(run, lambda _: attempt.search(start, random=False))
        portable = replace(self, task=self.task.portable)
        restart(
            partial(portable._attempt, deadline), range(1, options.restarts + 1), options, outcome
        )
        return outcome, self._result(outcome, attempt)

    def _prepare(self, deadline: float, options: Options, index: int) -> tuple[Run, Attempt]:
        guide = guiding_task(self.task, self.task.stated)
        options = options.showing(lambda x: x[: guide.weights.size])
        run = Run(guide.make_engine(), options, deadline=deadline, index=index)
        return run, Attempt(self.task.stated, guide, self.count, run)

    def _attempt(self, deadline: float, options: Options, index: int) -> Outcome:
        run, attempt = self._prepare(deadline, options, index)

        def route(run: Run) -> None:
            run.check_time()
            attempt.search(None, random=True)

        return follow(run, route)

    def _result(self, outcome: Outcome, attempt: Attempt) -> Result:
        if outcome.best is None:
            return result_of(outcome, 1)
        exact = attempt.exact(outcome.best.point) if outcome.error is None else None
        point, program = exact or outcome.best.point, attempt.program
        violation = program.violation(point.x) if isinstance(program, Model) else 0.0
        result = result_of(outcome, 1, lambda: (point.loss, violation))
        z = point.x[: self.task.weights.size]
        return replace(result, x=z, support=np.flatnonzero(z), likely_exact=exact is not None)
