"""The record of the steps taken, from which a solve that is cut short still has a result."""

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.algorithms.progress import Progress
from dccdf.algorithms.result import Iterate, Step
from dccdf.algorithms.stage import Assessment
from dccdf.numerics import Array


class Monitor:
    """Keeps the trace and the incumbent, and shows each step to the caller.

    `sign` is −1 if the caller maximises. A descent only ever adds to the record.
    """

    def __init__(self, options: Options, sign: int, progress: Progress) -> None:
        self._callback, self._sign, self.progress = options.callback, sign, progress
        self.trace: list[Step] = []
        #: What solved each of those steps.
        self.solvers: list[str | None] = []
        self.stage = 0
        #: The stated objective after each step of this stage, as a quantity to minimise.
        self.history: list[float] = []
        #: The best point so far, and the name of the run that found it.
        self.incumbent: Assessment | None = None
        self.incumbent_run: str | None = None
        #: An iterative engine's latest x.
        self.latest: Array | None = None
        self.is_in_callback = False

    def begin_stage(self) -> None:
        self.stage += 1
        self.history = []

    def count(self, run: str, solver: str | None) -> None:
        """Add a step to the trace. Its numbers come later, if the caller's CDF does not raise."""
        self.trace.append(Step(run, self.stage, np.nan, np.nan))
        self.solvers.append(solver)

    def describe(self, stated: Assessment) -> None:
        """Give the last step its numbers, and print it."""
        value, violation = float(self._sign * stated.objective), float(stated.violation)
        self.trace[-1] = self.trace[-1]._replace(value=value, violation=violation)
        self.progress.step(self.trace[-1], self.solvers[-1])

    def offer(self, run: str, stated: Assessment) -> bool:
        """Make a point the incumbent if it is better, and return whether it is."""
        if is_better := stated.beats(self.incumbent):
            self.incumbent, self.incumbent_run = stated, run
        return is_better

    def show(self, stated: Assessment) -> None:
        """Add a point to the history, and pass it to the callback."""
        self.history.append(stated.objective)
        if self._callback is None:
            return
        value, x = self._sign * stated.objective, stated.point.x.copy()
        self.is_in_callback = True  # which stays so if it raises
        self._callback(Iterate(len(self.trace), self.stage, value, stated.violation, x))
        self.is_in_callback = False

    def watch(self, x: Array, done: float | None) -> None:
        """Take note of an iterative engine's point, and of how much of its work is done."""
        self.latest = x
        if done is not None:
            self.progress.advance(f"subproblem {len(self.trace) + 1}", done)
