"""Solve one trial under one family of penalties, from its widest scale to its narrowest.

Each solve begins where the last one ended, on the same model and the same warm engines. A chain
is one task for a worker, so the answers do not depend on the number of workers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from dccdf.algorithms.multistart import multistart, sized
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.reporting import failure_message
from dccdf.algorithms.result import Result, Status
from dccdf.algorithms.run import engines_for
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import has_pole
from dccdf.recovery.problem import packed, result_with_x
from dccdf.selection.candidates import Candidate
from dccdf.selection.trials import Trial


class Task(NamedTuple):
    """What is left of a chain, without the records of its candidates."""

    trial: Trial
    penalties: list[Penalty]
    start: Array | None
    is_near: bool
    options: Options


@dataclass(eq=False)
class Chain:
    """A family's candidates in one trial. The list may grow."""

    trial: Trial
    candidates: list[Candidate]
    start: Array | None = None
    #: Whether the start is the solution at a scale nearby.
    is_near: bool = False
    done: int = 0

    @property
    def pending(self) -> list[Candidate]:
        return self.candidates[self.done :]

    def task(self, options: Options) -> Task:
        penalties = [candidate.penalty for candidate in self.pending]
        return Task(self.trial, penalties, self.start, self.is_near, options)

    def record(self, answers: list[Array | str]) -> None:
        """Give each pending candidate its answer."""
        for candidate, answer in zip(self.pending, answers, strict=True):
            candidate.record(self.trial, answer)
            if not isinstance(answer, str):
                self.start, self.is_near = answer, True
        self.done = len(self.candidates)


def solve_in_turn(task: Task) -> list[Array | str]:
    """Return the trial's solution under each penalty, or why there is none."""
    trial, penalties, start, is_near, options = task
    if message := trial.problem.infeasibility():
        return [message] * len(penalties)
    problem = trial.problem.consistent()
    first = replace(problem, penalty=penalties[0]).model(options)
    first = sized(first, first.form, options)
    engines = engines_for(first, options)

    answers: list[Array | str] = []
    for penalty in penalties:
        model = replace(problem, penalty=penalty).rescaled(first)
        # A start from a nearby scale needs no continuation, unless the density has a pole.
        needs_continuation = not is_near or has_pole(penalty)
        own = replace(options, continuation=options.narrows and needs_continuation)
        outcome = multistart(model, own, packed(model, start), engines=engines)
        answers.append(answer := answer_of(outcome, result_with_x(outcome, model)))
        if not isinstance(answer, str):
            start, is_near = answer, True
    return answers


def answer_of(outcome: Outcome, result: Result) -> Array | str:
    """Return z if it is good enough to be scored, and else the reason. Raise Ctrl-C again."""
    if outcome.must_reraise and outcome.error is not None:
        raise outcome.error
    if outcome.error is not None:
        return repr(outcome.error)
    is_usable = outcome.status in (Status.CONVERGED, Status.MAX_ITERS, Status.TIME_LIMIT)
    if is_usable and result.x is not None:
        return result.x
    return failure_message(outcome) or f"{outcome.status}: {outcome.message}"
