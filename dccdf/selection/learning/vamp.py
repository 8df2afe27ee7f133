"""Learn the penalty that suits y = Az + noise, by vector approximate message passing (VAMP).

VAMP passes two estimates of z back and forth. The first, p, has errors of variance v. With the
noise's variance σ², and the `ridge` step d and leverage δ at ρ = σ²/v for the residual y − Ap,

    r = p + d/δ

is z plus noise of variance v·(1/δ − 1). If A is random that noise is normal, so a `shrinkage` can
be learnt from r. With its value x at r, and its mean derivative α there, the next estimate is

    p = (x − α·r) / (1 − α).

With σ = 0, a fixed shrinkage and α = δ, this is the Peaceman–Rachford method. Its fixed points are
stationary for the shrinkage's penalty under Az = y, so a solve from there is short.

S. Rangan, P. Schniter and A. Fletcher (2019), Vector approximate message passing.
"""

from typing import NamedTuple

import numpy as np

from dccdf.linalg.least_squares import System
from dccdf.numerics import Array
from dccdf.selection.learning.ridge import Ridge, ridge_for
from dccdf.selection.learning.shrinkage import Shrinkage
from dccdf.tolerances import FEASIBLE

#: VAMP's theory is for large matrices. With fewer rows, it stalls on some signals that ℓ1 recovers.
FEW_ROWS = 128
#: An iteration moves p by RELAXATION times the step above, which damps oscillation.
RELAXATION = 0.9
#: The most iterations with a shrinkage that is still being learnt, and then with a fixed one.
LEARNING_STEPS, SETTLING_STEPS = 60, 200
#: Learning ends once the root mean square of x's move is below LEARNT·(the deviation of r's noise).
LEARNT = 1e-2
#: VAMP has diverged if that deviation passes DIVERGED·(the least that it has been).
DIVERGED = 10.0


class LearningError(Exception):
    """No penalty could be learnt, for the reason given."""


class Learnt(NamedTuple):
    """A shrinkage, and the estimate of z that goes with it."""

    shrinkage: Shrinkage
    z: Array


def learn(
    system: System, noise: float, groups: Array, tol: float, rng: np.random.Generator
) -> Learnt:
    """Learn a shrinkage for each group, given that ‖Az − y‖ ≤ noise. Or raise `LearningError`.

    Without noise, the estimate is then refined towards a stationary point of their penalty, until a
    solve with the tolerance `tol` would end at its first step.
    """
    if np.linalg.norm(system.y) <= noise:
        raise LearningError("z = 0 fits the measurements, and leaves nothing to learn from")
    ridge = ridge_for(system, rng)
    shrinkage, p, rho = _pass_messages(system, ridge, noise, groups)
    if not noise:
        p = _fixed_point(system, ridge, shrinkage, p, tol / 10)
    return Learnt(shrinkage, p + ridge.solve(system.residual(p), rho))


def _pass_messages(
    system: System, ridge: Ridge, noise: float, groups: Array
) -> tuple[Shrinkage, Array, float]:
    """Run VAMP, and fit the shrinkage anew at each iteration. Return it with the last p and ρ."""
    p = x = np.zeros(groups.size, system.y.dtype)
    noise_variance = noise**2 / system.y.size
    variance = system.norm**2 / np.sum(system.lengths**2)
    least_deviation = np.inf
    for _ in range(LEARNING_STEPS):
        rho = noise_variance / variance
        step, leverage = ridge.solve(system.residual(p), rho), ridge.leverage(rho)
        if not 0 < leverage < 1:
            raise LearningError("the measurements determine z, and leave nothing to learn")
        # The step's expected square is δ·v. Measuring v so is steadier than predicting it.
        variance = _rms(step) ** 2 / leverage
        r, deviation = p + step / leverage, np.sqrt(variance * (1 / leverage - 1))
        least_deviation = min(least_deviation, deviation)
        if not 0 < deviation <= DIVERGED * least_deviation:
            raise LearningError("learning a CDF diverged, as it does on structured matrices")

        shrinkage, last_x = Shrinkage.fitted(r, deviation, groups), x
        x, derivative = shrinkage(r)
        p = _relaxed(p, r, x, derivative)
        if _rms(x - last_x) <= LEARNT * deviation or deviation <= FEASIBLE * _rms(x):
            break
    return shrinkage, p, rho


def _fixed_point(system: System, ridge: Ridge, shrinkage: Shrinkage, p: Array, tol: float) -> Array:
    """Run the Peaceman–Rachford method, and return the p that came nearest to a fixed point."""
    leverage = ridge.leverage(0.0)
    best, least_gap = p, np.inf
    for _ in range(SETTLING_STEPS):
        step = ridge.solve(system.residual(p), 0.0)
        r = p + step / leverage
        x, _ = shrinkage(r)
        gap = _rms(x - (p + step))
        if gap < least_gap:
            best, least_gap = p, gap
        if gap <= tol * _rms(x) or gap > DIVERGED * least_gap:
            break
        p = _relaxed(p, r, x, leverage)
    return best


def _relaxed(p: Array, r: Array, x: Array, derivative: float) -> Array:
    """Return the next p."""
    return p + RELAXATION * ((x - derivative * r) / (1 - derivative) - p)


def _rms(values: Array) -> float:
    return float(np.linalg.norm(values) / np.sqrt(values.size))
