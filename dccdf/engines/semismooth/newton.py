"""One proximal point step, by a semismooth Newton method on its dual.

    minimise  qᵀv + ½ Σ cⱼvⱼ² + p(v) + Σ (vⱼ − v₀ⱼ)²/(2σⱼ)  subject to  Mv + offset = 0.

For multipliers y, the Lagrangian's minimiser is a prox:

    v(y) = prox of p, with the steps τ = σ/(1 + σc), at  w = τ·(v₀/σ − q − Mᵀy).

So the dual is smooth, and its gradient is the residual Mv(y) + offset. Newton's method solves
(M·D·Mᵀ + εI)·Δy = residual, where D is τ times the prox's Jacobian. Dⱼⱼ is 0 wherever the prox
thresholds vⱼ to zero, so a sparse v makes that system cheap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dccdf.engines.base import SolverError
from dccdf.engines.semismooth.program import Objective
from dccdf.linalg.jacobian import Jacobian
from dccdf.linalg.normal_equations import NormalEquations
from dccdf.numerics import Array, norm_inf
from dccdf.tolerances import INEXACT_STEP_TOL, MACHINE_ERROR, ROUNDING, SEMISMOOTH_RESIDUAL_TOL

#: A proximal step that takes more Newton steps is too long, and is given up.
MAX_NEWTON_STEPS = 30
#: A line search ends where |slope| ≤ FLATNESS·(the slope at its start), Wolfe's condition.
FLATNESS = 0.2
#: Its trials. Lengthening the step fourfold in each, that is enough to show an unbounded dual.
MAX_TRIALS = 30


class Iterate(NamedTuple):
    """Multipliers, and what follows from them."""

    y: Array
    #: q + Mᵀy, the gradient of the Lagrangian's linear part.
    slopes: Array
    w: Array
    v: Array


class Step(NamedTuple):
    """Where a proximal step has ended."""

    end: Iterate
    newton_steps: int
    meets_rows: bool


class DualNewton:
    """Keeps its damping and its last factorisation from one proximal step to the next."""

    def __init__(self, equations: NormalEquations, offset: Array) -> None:
        self.equations, self._offset = equations, offset
        #: ε = damping·min(σ), as in the Levenberg–Marquardt method. It falls after a full step,
        #: and rises after a short one.
        self._damping = 1.0
        #: The D that `equations` was last factorised for.
        self.jacobian: Jacobian | None = None

    def step(
        self,
        objective: Objective,
        start: Array,
        sigma: Array,
        y: Array,
        slopes: Array,
        is_last: Callable[[Iterate], bool],
    ) -> Step:
        """Take the proximal step from `start`, beginning at multipliers y and their slopes.

        A step that `is_last` meets the rows to full accuracy. Any other may end earlier.
        """
        shrinkage = 1 / (1 + sigma * objective.curvature)
        w, tau = (start - sigma * slopes) * shrinkage, sigma * shrinkage
        iterate = Iterate(y, slopes, w, objective.p.prox(w, tau))
        tolerance = SEMISMOOTH_RESIDUAL_TOL * max(norm_inf(start), 1.0)
        for count in range(MAX_NEWTON_STEPS + 1):
            residual = self.equations.forward(iterate.v) + self._offset
            error = norm_inf(residual)
            if not np.isfinite(error):
                raise SolverError("a value is not finite")
            if error <= tolerance or count == MAX_NEWTON_STEPS:
                break
            move = iterate.v - start
            if count and error < norm_inf(move):
                gap = residual @ self.equations.solve(residual)  # Newton's decrement
                if gap <= INEXACT_STEP_TOL * move @ (move / sigma) and not is_last(iterate):
                    break
            self._factorise(objective.p.prox_jacobian(iterate.w, tau).scaled(tau), sigma.min())
            iterate, length = self._line_search(objective, iterate, residual, tau)
            self._damping /= 4 if length >= 1 else np.sqrt(length)
            self._damping = min(max(self._damping, MACHINE_ERROR), 1.0)
        return Step(iterate, count, error <= tolerance)

    def _factorise(self, jacobian: Jacobian, scale: float) -> None:
        """Factorise, with a thousand times the ridge as often as rounding makes that fail."""
        self.jacobian = jacobian
        ridges = (self._damping * scale * 1e3**k for k in range(8))
        if not any(self.equations.factor(jacobian, ridge) for ridge in ridges):
            raise SolverError("Newton's equations are singular")

    def _line_search(
        self, objective: Objective, start: Iterate, residual: Array, tau: Array
    ) -> tuple[Iterate, float]:
        """Go along Newton's direction to about where the dual stops rising. Return the length too.

        The dual's slope falls along the line, and false position finds its root. The slope at the
        end that is kept is halved, so that both ends move.
        """
        dy = self.equations.solve(residual)
        d_slopes, first_slope = self.equations.adjoint(dy), residual @ dy
        dw = tau * d_slopes
        low, slope_at_low, high, slope_at_high = 0.0, first_slope, np.inf, 0.0
        trial = 1.0
        for _ in range(MAX_TRIALS):
            length, w = trial, start.w - trial * dw
            v = objective.p.prox(w, tau)
            slope = first_slope + d_slopes @ (v - start.v)
            steepest = 0.9 if length == 1 else FLATNESS  # the full step is taken more readily
            if -FLATNESS * first_slope <= slope <= steepest * first_slope:
                break
            if slope > 0:
                low, slope_at_low, slope_at_high = length, slope, slope_at_high / 2
            else:
                slope_at_low /= 1 if high == np.inf else 2
                high, slope_at_high = length, slope
            if high == np.inf:
                trial = 4 * low
            else:
                fraction = slope_at_low / (slope_at_low - slope_at_high)
                trial = low + (high - low) * max(fraction, 0.1)
        if length > 1 / ROUNDING:
            raise SolverError("the constraints seem to have no solution")
        return Iterate(start.y + length * dy, start.slopes + length * d_slopes, w, v), length
