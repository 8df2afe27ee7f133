"""Look briefly for an exactly sparse solution of Az = y, which no other penalty could improve on.

A whole solve under `L0` would find one too. But where there is none it is long, and most signals
that come to `select` are not exactly sparse.
"""

from dataclasses import replace
from functools import cached_property

from dccdf.algorithms.exact_fit import ExactFit
from dccdf.algorithms.options import Options
from dccdf.numerics import Array
from dccdf.penalties import L0
from dccdf.recovery.problem import Recovery, packed
from dccdf.selection.chains import solve_once

#: The iterations of expectation propagation. It finds most signals in fewer, or never.
GUESS_ITERATIONS = 30
#: The subproblems of one continuation. A fit is found among its first, rough ones, or never.
SUBPROBLEMS = 50


class SparseProbe:
    """Each method returns a fit that is likely exact, or None."""

    def __init__(self, whole: Recovery, options: Options) -> None:
        self._problem = replace(whole, penalty=L0()).consistent()
        self._options = replace(options, max_iters=min(options.max_iters, SUBPROBLEMS))
        self._model = self._problem.model(options)
        self._fit = ExactFit.of(self._model.form)

    def near(self, z: Array) -> Array | None:
        """Refit the large entries of z."""
        x = packed(self._model, z)
        assert x is not None
        return self._refitted(x)

    def quick(self) -> Array | None:
        """Refit the estimate of expectation propagation, where that is affordable."""
        if self._fit is None or not self._fit.can_guess:
            return self.thorough()
        centre = self._model.form.scaling.centre
        return self._refitted(self._fit.guess(centre, None, GUESS_ITERATIONS))

    def thorough(self) -> Array | None:
        """Refit the end of a solve under `L0` that is cut short."""
        return None if isinstance(self._end, str) else self.near(self._end)

    @cached_property
    def _end(self) -> Array | str:
        return solve_once(self._problem, self._options)

    def _refitted(self, x: Array) -> Array | None:
        found = self._fit and self._fit.nearest(self._model.form.point(x))
        if not found:
            return None
        point, is_likely_exact = found
        return self._model.values(point.x)[0] if is_likely_exact else None
