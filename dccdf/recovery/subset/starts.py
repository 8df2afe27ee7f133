"""Points to round to a support, from the driver's continuation on the penalised problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dccdf.dca.continuation import first_widths, l1_start, narrow
from dccdf.dca.routes import ONE_STAGE
from dccdf.dca.run import Run
from dccdf.inputs import System
from dccdf.model.fit import Fit
from dccdf.model.program import Array, Point, peak
from dccdf.recovery.task import Task


def guiding_task(task: Task, fit: Fit) -> Task:
    """Return the task whose solutions are the starts.

    No engine takes an operator beside constraints. There the data is replaced by its back
    projection, which the constraints can be applied to.
    """
    if not fit.is_operator or task.constraints is None:
        return task
    direction, length = fit.adjoint @ fit.y, fit.lengths[0]
    y = length * direction * fit.spread / (peak(direction) or 1.0)
    A = length * sp.eye_array(y.size, format="csr")
    return replace(task, system=System(A, y, task.system.precision))


class Starts:
    """Solves a task at any price for a nonzero, within the limits of a run.

    `count` is called after each subproblem.
    """

    def __init__(self, task: Task, run: Run, count: Callable[[], None]) -> None:
        self._task, self._run, self._count = task, run, count

    def convex(self, price: float) -> Array:
        """Return the ℓ1 solution."""
        run = self._priced(price)
        return self._stated(l1_start(run, [1.0], rough=True))

    def narrowed(self, price: float, *, random: bool) -> Array:
        """Return where continuation ends, from the ℓ1 solution under equal or random weights."""
        run = self._priced(price)
        factors = np.exp(random * self._run.rng.standard_normal(self._task.weights.size))
        point, widths = first_widths(run, l1_start(run, [factors], rough=True), ease=True)
        # A wide penalty is nearly ℓ1, and would forget the random start.
        widths = [ONE_STAGE * width if random else width for width in widths]
        return self._stated(narrow(run, point, widths))

    def _priced(self, price: float) -> Run:
        """Return a run in which an entry of typical size and weight costs the price."""
        outer, (term,) = self._run, self._run.program.terms
        weights = term.weights[term.weights > 0]
        typical = weights.mean() * term.penalty.cdf(term.size) if weights.size else 0.0
        term = replace(term, weights=term.weights * price / (typical or 1.0))
        options = replace(outer.options, callback=lambda _: self._count(), verbose=False)
        run = Run(outer.engine, options, terms=(term,), deadline=outer.deadline)
        run.outcome.n_iter = outer.outcome.n_iter
        outer.stage_count += 1
        return run

    def _stated(self, point: Point) -> Array:
        """Return z in the caller's units, and after it the constraints' other variables."""
        self._run.outcome.solver = point.solver
        z = self._task.z(point.x)
        return np.concatenate([z, point.x[z.size :]])
