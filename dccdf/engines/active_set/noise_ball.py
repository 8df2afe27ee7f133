"""Basis pursuit denoising, by a search over the lasso's λ.

    minimise  Σ wⱼ|vⱼ|  subject to  ‖fit(v)‖ ≤ radius

has the solution of the lasso ½‖fit(v)‖² + λ·Σ wⱼ|vⱼ|, at the λ where its residual is the radius.
The squared residual rises with λ, and is linear in λ² while the support stays the same. So the
secant method in λ² is exact at the end, and bisection of log λ guards the way there.

E. van den Berg and M. P. Friedlander (2008), Probing the Pareto frontier for basis pursuit
solutions, studies that curve.
"""

from collections.abc import Callable

import numpy as np

from dccdf.engines.base import SolverError
from dccdf.linalg.affine import Affine
from dccdf.linalg.least_squares import lengths
from dccdf.numerics import Array, norm_inf
from dccdf.tolerances import PRECISION

#: A trial's λ is within a factor of MAX_JUMP of the last, so that its active set is a warm start.
MAX_JUMP = 100
#: Bisection alone would bring λ to `PRECISION` in about 40 trials.
MAX_TRIALS = 100


class NoiseBall:
    """Begins each search at the last one's λ.

    λ is measured as a *level*: a level of 1 is about where the lasso's solution becomes zero.
    """

    def __init__(self, fit: Affine, radius: float) -> None:
        self._fit, self._radius = fit, radius
        self._level = 0.1

    def solve(self, lasso: Callable[[Array], Array], weights: Array) -> tuple[Array, float]:
        """Return the minimiser and its λ, given what solves the lasso for any weights.

        The residual may fall short of the radius by `PRECISION` of it, and never exceeds it.
        """
        fit, radius = self._fit, self._radius
        # About the λ at which the solution becomes zero:
        scale = max(float(np.linalg.norm(fit.offset)), radius)
        scale /= norm_inf(weights / lengths(fit.matrix, axis=0)) or 1.0
        level, last_level, last_residual = self._level, 0.0, 0.0
        low, high = 0.0, np.inf  # the residual is within the radius at `low`, and not at `high`
        for _ in range(MAX_TRIALS):
            v = lasso(level * scale * weights)
            residual = float(np.linalg.norm(fit(v)))
            low, high = (level, high) if residual <= radius else (low, level)
            is_bracketed = low >= high * (1 - PRECISION)
            if residual <= radius:
                if not weights @ abs(v):  # nothing is cheaper, so the ball has no multiplier
                    return v, np.inf
                is_saturated = level >= 1 / PRECISION  # a larger λ would change nothing
                if residual >= radius * (1 - PRECISION) or is_bracketed or is_saturated:
                    self._level = min(level, 1.0)
                    return v, level * scale
            guess = self._secant(last_level, last_residual, level, residual)
            if not max(low, level / MAX_JUMP) < guess < min(high, level * MAX_JUMP):
                guess = _bisected(low, high)
            last_level, last_residual = level, residual
            level = low if is_bracketed else guess
        raise SolverError("no λ gave the residual asked for")

    def _secant(self, level_0: float, residual_0: float, level: float, residual: float) -> float:
        """Return the level at which a line in the squares meets the radius, or 0 if none does."""
        target, rise = self._radius * (1 - PRECISION / 2), residual**2 - residual_0**2
        if not rise:
            return 0.0
        square = level**2 + (target**2 - residual**2) * (level**2 - level_0**2) / rise
        return float(np.sqrt(max(square, 0.0)))


def _bisected(low: float, high: float) -> float:
    """Return the geometric mean, or a step beyond the one end that is known."""
    if high == np.inf:
        return low * MAX_JUMP
    return float(np.sqrt(low * high)) if low else high / 10
