"""The engine for a dense, real A and a concave penalty."""

from dataclasses import replace

import numpy as np

from dccdf.engines.dual import DualActiveSet
from dccdf.engines.lasso import Lasso, Rows
from dccdf.engines.protocol import SolverError
from dccdf.engines.solvers import VERTEX_NOISE
from dccdf.model.fit import Fit
from dccdf.model.program import FEASIBLE, Array, Majorant, Point, peak
from dccdf.penalties.checks import dense

#: The residual may fall short of `noise` by this share of it, and never exceeds it.
NEARLY = 1e-9
#: With weights this far above those that would zero their columns, a larger λ changes nothing.
PROHIBITIVE = 1e9
SEARCHES = 100


class ActiveSetEngine:
    """Solves each of a fit's three forms as a weighted lasso."""

    def __init__(self, fit: Fit) -> None:
        self.program = fit
        rows, none = Rows(dense(fit.A), fit.y), Rows.none(fit.weights.size)
        lasso = Lasso.unconstrained(*((none, rows) if fit.noise == 0 else (rows, none)))
        self._solver = DualActiveSet(lasso)
        self._level = 0.1

    def solve(self, majorant: Majorant) -> Point:
        fit, weights = self.program, majorant.surrogates[0].slope
        z = self._within(fit.noise, weights) if fit.noise else self._solver.solve(weights)
        point = fit.point(z, VERTEX_NOISE)
        if not point.violation <= FEASIBLE:
            raise SolverError("the active-set method left a residual")
        return replace(point, solver="active_set")

    def _within(self, noise: float, weights: Array) -> Array:
        """Find the λ at which the lasso's residual is `noise`.

        The squared residual rises with λ, and is linear in λ² while the support stays the same.
        So a secant step is exact at the end, and bisection guards the way there.
        """
        fit = self.program
        if noise >= np.linalg.norm(fit.y):
            return np.zeros(weights.size)
        weights = weights * fit.norm / (peak(weights / fit.lengths) or 1.0)
        target, low, high = (noise * (1 - NEARLY / 2)) ** 2, 0.0, np.inf
        level, last, best = self._level, (0.0, 0.0), None
        for _ in range(SEARCHES):
            z = self._solver.solve(level * weights)
            error = float(np.linalg.norm(fit.residual(z)))
            if error <= noise:
                low, best = level, z
            else:
                high = level
            if best is not None and (
                noise * (1 - NEARLY) <= error <= noise
                or low >= min(PROHIBITIVE, high * (1 - NEARLY))
            ):
                self._level = min(low, 1.0)
                return best
            rise = error**2 - last[1]
            square = level**2 + (target - error**2) * (level**2 - last[0]) / rise if rise else -1.0
            last, guess = (level**2, error**2), np.sqrt(max(square, 0.0))
            if not max(low, level / 100) < guess < min(high, level * 100):
                guess = (
                    np.sqrt(low * high) if low and high < np.inf else level * (100 if low else 0.1)
                )
            level = guess
        raise SolverError("no λ gave the residual asked for")
