"""The engine for dense quadratic programs, each of which it solves as a weighted lasso:

    minimise  ½‖fit(v)‖² + qᵀv + Σ wⱼ|vⱼ|  subject to linear constraints.

An active-set method keeps its support from one subproblem to the next, and so needs only a few
steps when the weights change. Its zeros are exact. `dual` takes any such program. `primal` takes
those whose only constraints are signs, and is the quicker while the support is small.

A noise ball ‖fit(v)‖ ≤ radius may stand in place of the loss. `noise_ball` turns that into lassos.
"""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from dccdf.engines import quadratic
from dccdf.engines.active_set.dual import MAX_ENTRIES, MAX_ROWS, DualActiveSet, Lasso
from dccdf.engines.active_set.noise_ball import NoiseBall
from dccdf.engines.active_set.primal import PrimalActiveSet
from dccdf.engines.base import Cost, Settings, SolverError, Specialist
from dccdf.engines.quadratic import Duals, QuadraticProgram
from dccdf.functions import Absolute, Ball, Nonpositive, Zero
from dccdf.linalg.least_squares import System
from dccdf.linalg.squares import Squares
from dccdf.numerics import Array, dense
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.subproblem import Majorant, Solution
from dccdf.tolerances import VERTEX_NOISE

#: With fewer rows or columns, the dual method's compiled code is quicker than the primal's NumPy.
PRIMAL_MIN_SIZE = 150
#: The primal method factorises a matrix of the support's size, and the dual one of the rows'. So
#: the primal is the quicker while rows ≥ PRIMAL_ROWS_PER_NONZERO × nonzeros.
PRIMAL_ROWS_PER_NONZERO = 3
#: With a ridge the dual has a row for each entry. The primal then takes supports up to this size,
#: beyond which another engine is quicker.
PRIMAL_MAX_SUPPORT = 600


class ActiveSetEngine(Specialist):
    """Keeps its active set from one subproblem to the next."""

    name = "active_set"

    @staticmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        if reason := quadratic.refusal(splitting, settings):
            return reason
        # The search for a ball's λ scales the weights w, so they have to be the whole objective.
        others = [
            g for g in splitting.functions if not isinstance(g, Absolute | Zero | Nonpositive)
        ]
        if splitting.blocks_of(Ball) and (len(others) > 1 or splitting.cost.any()):
            return "a loss beside constraints that are not linear, or two such constraints"
        rows, columns, entries = _dual_dimensions(splitting)
        if rows > MAX_ROWS or entries > MAX_ENTRIES:
            limit = f"its limit is {MAX_ROWS} rows and {MAX_ENTRIES:.0e} entries"
            return f"{rows} rows and {columns} columns: {limit}"
        return ""

    @staticmethod
    def cost(splitting: Splitting) -> Cost:
        rows, columns, entries = _dual_dimensions(splitting)
        # A fit takes one solve of the dual, and constraints alone take several.
        has_fit = quadratic.shape_of(splitting).fit or splitting.ridge[0].any()
        seconds = (5e-11 if has_fit else 2e-10) * rows**2 * columns
        return Cost(1e-4 + seconds, 40.0 * entries)

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting
        self._program = program = QuadraticProgram(splitting)
        self._primal = self._ball = None
        if max_support := _primal_max_support(splitting):
            squares = Squares(program.squares, program.q)
            may_fall, may_rise = program.lower < 0, program.upper > 0
            self._primal = PrimalActiveSet(squares, may_fall, may_rise, max_support)
        for function in splitting.functions:
            if isinstance(function, Ball):
                self._ball = NoiseBall(program.fit, function.radius)

    def solve(self, majorant: Majorant) -> Solution:
        subproblem = self._splitting.at(majorant)
        weights = self._program.weights(subproblem)
        answer = partial(self._program.solution, subproblem, solver=self.name, noise=VERTEX_NOISE)
        if self._primal is not None:
            try:
                return answer(self._primal.solve(weights), lambda: Duals(np.zeros(0), np.zeros(0)))
            except SolverError:
                if self._splitting.ridge[0].any():  # the dual would be too large
                    raise
                self._primal = None

        lasso = partial(self._dual.solve, majorant)
        v, lam = (lasso(weights), 1.0) if self._ball is None else self._ball.solve(lasso, weights)
        multipliers = self._dual.multipliers()

        def duals() -> Duals:
            """Return the lasso's, divided by λ: its objective is λ times the subproblem's."""
            equalities, inequalities = multipliers()
            of_ball: Array | None = None if self._ball is None else self._program.fit(v) / lam
            return Duals(equalities / lam, inequalities / lam, of_ball)

        return answer(v, duals)

    @cached_property
    def _dual(self) -> DualActiveSet:
        program, lower, upper = self._program, self._program.lower, self._program.upper
        # The dual keeps a sign by leaving out one side of a constraint. Other bounds are rows.
        rows = program.bound_rows(np.where(lower, lower, -np.inf), np.where(upper, upper, np.inf))
        lasso = Lasso(
            fit=System(dense(program.fit.matrix), -program.fit.offset),
            equalities=System(dense(program.equalities.matrix), -program.equalities.offset),
            inequalities=System(
                sp.csr_array(rows.matrix) if len(rows) else rows.matrix, -rows.offset
            ),
            q=program.q,
            nonnegative=lower == 0,
            nonpositive=upper == 0,
        )
        return DualActiveSet(lasso)


def _primal_max_support(splitting: Splitting) -> int:
    """Return the largest support for which the primal method is the quicker, or 0 if none is."""
    shape, form = quadratic.shape_of(splitting), splitting.form
    is_constrained = shape.equalities or shape.inequalities or splitting.blocks_of(Ball)
    if is_constrained or shape.columns > form.size or not (shape.fit and form.terms):
        return 0
    if any(
        (np.isfinite(bound) & (bound != 0)).any() for bound in (splitting.lower, splitting.upper)
    ):
        return 0
    if splitting.ridge[0].any():
        return PRIMAL_MAX_SUPPORT
    is_small = min(shape.fit, form.size) < PRIMAL_MIN_SIZE
    return 0 if is_small else shape.fit // PRIMAL_ROWS_PER_NONZERO


def _dual_dimensions(splitting: Splitting) -> tuple[int, int, float]:
    """Return the lasso's rows that the dual is likely to hold, its columns, and its entries."""
    fit, equalities, inequalities, columns = quadratic.shape_of(splitting)
    ridge = int(np.count_nonzero(splitting.ridge[0]))
    if ridge and not _primal_max_support(splitting):
        fit += ridge
    if not splitting.cost.any():  # inequalities then join only once they are violated
        inequalities = min(inequalities, 2 * columns)
    rows = min(fit, columns) + equalities + inequalities  # a tall fit is compressed by QR
    return rows, columns, float(fit + equalities + inequalities) * columns
