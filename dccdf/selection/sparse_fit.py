"""Look briefly for a sparse fit that is likely the signal, and so needs no other penalty.

A whole solve under `L0` would find one too. But where there is none it is long, and most signals
that come to `select` are not sparse.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln, xlogy

from dccdf.algorithms.exact_fit import ExactFit
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome, outcome_of
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Run
from dccdf.algorithms.starts import from_guess
from dccdf.numerics import Array
from dccdf.penalties import L0
from dccdf.recovery.problem import Recovery, packed, result_with_x
from dccdf.selection.chains import answer_of

#: The iterations of expectation propagation in a quick search. They suffice for most signals.
GUESS_ITERATIONS = 20
#: The most subproblems of a run under `L0`. It finds a fit in its first, rough ones, or never.
SUBPROBLEMS = 30


class SparseProbe:
    """Three searches for exact data, each dearer than the last, and one for noisy data.

    Each gives a fit that is likely the signal, or None.
    """

    def __init__(self, whole: Recovery, options: Options) -> None:
        self._problem = replace(whole, penalty=L0()).consistent()
        self._options = replace(options, max_iters=min(options.max_iters, SUBPROBLEMS))
        self._model = self._problem.model(options)
        self._exact_fit = fit = ExactFit.of(self._model.form)
        #: Gives the estimate of expectation propagation, where that is affordable.
        self._guess = None
        if fit is not None and fit.can_guess and options.narrows:
            self._guess = partial(fit.guess, self._model.form.scaling.centre, None)

    def near(self, z: Array) -> Array | None:
        """Refit the largest entries of an estimate, half as many as there are rows."""
        kept = np.argsort(-abs(z))[: self._problem.system.y.size // 2]
        return self._refitted(z * np.isin(np.arange(z.size), kept))

    def quick(self) -> Array | None:
        """Refit an early estimate of expectation propagation. Without that, search thoroughly."""
        if self._guess is None:
            return self.thorough
        return self.near(self._model.values(self._guess(GUESS_ITERATIONS))[0])

    @cached_property
    def thorough(self) -> Array | None:
        """The fit that `recover` finds if each of its runs is cut short."""
        outcome = multistart(self._model, self._options)
        fit = self._at_end_of(outcome)
        if fit is not None or outcome.status != Status.MAX_ITERS or self._guess is None:
            return fit
        # After max_iters, `multistart` skips the run from the guess. So it is made here.
        second_run = Run(self._model, self._options, self._options.deadline())
        return self._at_end_of(outcome_of(second_run, partial(from_guess, x=self._guess())))

    def within_noise(self, misfit: float) -> Array | None:
        """The fit under `L0` within the noise, unless chance could explain it.

        Learning has left a prediction error of 1/misfit times the noise. A given support of k
        entries removes that from m rows with a probability of about misfit^(m − k), or its square
        if they are complex. There are C(N, k) supports.
        """
        outcome = multistart(self._model, self._options)
        z = answer_of(outcome, result_with_x(outcome, self._model))
        if isinstance(z, str) or not (outcome.best and outcome.best.is_feasible):
            return None
        k = np.count_nonzero(z)
        spare = self._problem.system.y.size - k
        log_supports = gammaln(z.size + 1) - gammaln(k + 1) - gammaln(z.size - k + 1)
        log_chance = xlogy(spare * (2 if np.iscomplexobj(z) else 1), misfit)
        return z if spare > 0 and log_supports + log_chance < 0 else None

    def _at_end_of(self, outcome: Outcome) -> Array | None:
        end = answer_of(outcome, result_with_x(outcome, self._model))
        return None if isinstance(end, str) else self._refitted(end)

    def _refitted(self, z: Array) -> Array | None:
        model = self._model
        point = model.form.point(packed(model, z))
        found = None if self._exact_fit is None else self._exact_fit.nearest(point)
        if found is None:
            return None
        point, is_likely_exact = found
        return model.values(point.x)[0] if is_likely_exact else None
