"""The engine for smooth losses that are not quadratic, such as the logistic: proximal Newton.

To minimise g(Ku + c) + h(u), where g is smooth and h is all else, replace g by its second-order
expansion at uₖ, which is a sum of squares, and let the active-set engine solve that:

    u⁺ = argmin  g′(v)ᵀK(u − uₖ) + ½ Σ g″ⱼ(v)·(K(u − uₖ))ⱼ² + h(u),    v = Kuₖ + c.

Then backtrack from u⁺ towards uₖ until the objective falls. So h has to fit a quadratic
program. Where it does not, the semismooth engine and ADMM use the prox of g itself.

J. D. Lee, Y. Sun and M. A. Saunders (2014), Proximal Newton-type methods for minimizing composite
functions.
"""

import time
from dataclasses import replace

import numpy as np

from dccdf.engines.active_set.engine import ActiveSetEngine
from dccdf.engines.base import Cost, Settings, SolverError, Specialist
from dccdf.functions import SumOfSquares
from dccdf.linalg.affine import Affine
from dccdf.numerics import Array, positive
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.problem.subproblem import Majorant, Solution
from dccdf.tolerances import NEWTON_DECREMENT_TOL, ROUGH_NEWTON_DECREMENT_TOL

#: g″ ≥ MIN_CURVATURE·|g′|. Else a row that is far on the wrong side would get a target g′/g″ so
#: large that the quadratic program could not resolve the other rows.
MIN_CURVATURE = 1e-3
#: A larger slope or curvature would overflow in the quadratic program.
MAX_SLOPE = 1e100
#: The Newton steps of a warm subproblem, for its cost.
TYPICAL_STEPS = 3
#: Far from its minimum, an exponential loss gains only a factor of e in a step.
MAX_STEPS = 100
#: The step lengths that the line search tries, down to where rounding hides any gain.
STEP_LENGTHS = 0.5 ** np.arange(40)


class ProximalNewtonEngine(Specialist):
    """Solves each subproblem from its anchor."""

    name = "newton"

    @staticmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        if not any(map(_is_expanded, splitting.blocks)):
            return "a model with no smooth loss besides squares"
        return ActiveSetEngine.refusal(_model_at_centre(splitting), settings)

    @staticmethod
    def cost(splitting: Splitting) -> Cost:
        seconds, memory = ActiveSetEngine.cost(_model_at_centre(splitting))
        return Cost(TYPICAL_STEPS * seconds, memory)

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting

    def solve(self, majorant: Majorant) -> Solution:
        splitting, form = self._splitting, self._splitting.form
        centre = form.scaling.centre

        def objective(x: Array) -> float:
            return majorant.objective(form.terms, form.point(x))

        start = majorant.anchor or form.point(centre)
        x, value = start.x, objective(start.x) if start.is_feasible else np.inf
        tol = ROUGH_NEWTON_DECREMENT_TOL if majorant.rough else NEWTON_DECREMENT_TOL
        for _ in range(MAX_STEPS):
            model = _quadratic_model(splitting, x - centre)
            solution = ActiveSetEngine(model).solve(majorant)
            step = solution.x - x
            decrement, size = _decrement(splitting, model, step)
            if decrement <= tol * size:
                return solution
            for length in STEP_LENGTHS:  # Armijo's rule
                new_value = objective(x + length * step)
                if np.isfinite(new_value) and new_value <= value - length * decrement / 4:
                    x, value = x + length * step, new_value
                    break
            else:
                break
            if time.time() > majorant.deadline:
                break
        raise SolverError("Newton's method did not settle", x)


def _is_expanded(block: Block) -> bool:
    return block.function.has("hessian") and not block.function.has("quadratic_form")


def _model_at_centre(splitting: Splitting) -> Splitting:
    return _quadratic_model(splitting, np.zeros(splitting.form.size))


def _quadratic_model(splitting: Splitting, u: Array) -> Splitting:
    """Return the splitting with each smooth loss replaced by its expansion at u."""
    blocks = (_expansion(block, u) if _is_expanded(block) else block for block in splitting.blocks)
    return replace(splitting, blocks=tuple(blocks))


def _expansion(block: Block, u: Array) -> Block:
    """Return ½ Σ g″·(rows − v + g′/g″)², which has the slope and the curvature of g at v."""
    v = block.rows(u)
    with np.errstate(over="ignore"):
        slope = np.clip(block.function.gradient(v), -MAX_SLOPE, MAX_SLOPE)
        curvature = np.clip(block.function.hessian(v), MIN_CURVATURE * abs(slope), MAX_SLOPE)
    rows = Affine(block.rows.matrix, block.rows.offset - v + slope / positive(curvature))
    return replace(block, function=SumOfSquares(curvature), rows=rows)


def _decrement(splitting: Splitting, model: Splitting, step: Array) -> tuple[float, float]:
    """Return the squared Newton decrement Σ g″·(K·step)², and a size to compare it with.

    The size is the sum of the curvatures g″, and of those at 0, which do not vanish when every
    row is far on the right side.
    """
    decrement = size = 0.0
    for block, squares in zip(splitting.blocks, model.blocks, strict=True):
        if squares is not block:
            change = block.rows.matrix @ step
            curvature = squares.function.hessian(change)
            decrement += curvature @ change**2
            size += curvature.sum() + block.function.hessian(0 * change).sum()
    return decrement, size
