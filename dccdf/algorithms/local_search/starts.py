"""Points to round to a support, from the driver's continuation on the penalised problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dccdf.algorithms.continuation import first_widths, l1_start, narrow
from dccdf.algorithms.initialization import ONE_STAGE
from dccdf.algorithms.run import Run
from dccdf.numerics import Array


class Starts:
    """Solves a run's model at any cost for a nonzero. `count` is called after each subproblem."""

    def __init__(self, run: Run, count: Callable[[], None]) -> None:
        self._run, self._count = run, count

    def convex(self, cost: float) -> Array:
        """Return the ℓ1 solution."""
        return l1_start(self._inner(cost), [1.0], rough=True).x

    def narrowed(self, cost: float, *, random: bool) -> Array:
        """Return where continuation ends, from the ℓ1 solution under equal or random weights."""
        run = self._inner(cost)
        factors = np.exp(random * self._run.rng.standard_normal(run.form.terms[0].weights.size))
        point, widths = first_widths(run, l1_start(run, [factors], rough=True), ease=True)
        # A wide penalty is nearly ℓ1, and would forget the random start.
        return narrow(run, point, [ONE_STAGE * width if random else width for width in widths]).x

    def _inner(self, cost: float) -> Run:
        """Return a run in which an entry of typical size and weight has this cost."""
        outer, (term,) = self._run, self._run.form.terms
        weights = term.weights[term.weights > 0]
        typical = weights.mean() * term.penalty.cdf(term.size) if weights.size else 0.0
        model = outer.model.weighted(cost / (typical or 1.0))

        def count(_: object) -> None:
            outer.outcome.solver = run.outcome.solver
            self._count()

        options = replace(outer.options, callback=count, verbose=False)
        run = Run(model, options, outer.deadline, engines=outer.engines)
        run.outcome.n_iter = outer.outcome.n_iter
        outer.stage_count += 1
        return run
