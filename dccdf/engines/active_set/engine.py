"""The engine for dense quadratic programs, and for those with a noise ball in place of a loss."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dccdf.engines import quadratic
from dccdf.engines.active_set.dual import MAX_ENTRIES, MAX_ROWS, DualActiveSet, Lasso
from dccdf.engines.active_set.primal import PrimalActiveSet
from dccdf.engines.base import VERTEX_NOISE, Cost, Engine, Settings, SolverError, first_obstacle
from dccdf.linalg.least_squares import System, lengths
from dccdf.linalg.squares import Squares
from dccdf.numerics import Array, dense, norm_inf
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Solution

#: The residual may fall short of a ball's radius by this share of it, and never exceeds it.
NEARLY = 1e-9
#: With weights this far above those that would zero their columns, a larger λ changes nothing.
PROHIBITIVE = 1e9
SEARCHES = 100
#: From so many rows on, the primal method is the quicker while it has this many for each nonzero.
#: With a ridge, it is up to so many nonzeros.
MANY_ROWS, SPARSE, WITH_RIDGE = 150, 3, 600


class ActiveSetEngine(Engine):
    """Solves each subproblem as a weighted lasso."""

    name = "active_set"

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        if reason := quadratic.refusal(form, settings):
            return reason
        rows, columns, entries = _dimensions(form)
        return first_obstacle(
            (form.ball and form.loss_size, "a loss beside constraints that are not linear"),
            (
                rows > MAX_ROWS or entries > MAX_ENTRIES,
                f"{rows} rows and {columns} columns: its limit is {MAX_ROWS} rows and "
                f"{MAX_ENTRIES:.0e} entries",
            ),
        )

    @staticmethod
    def cost(form: Form) -> Cost:
        rows, columns, entries = _dimensions(form)
        # A fit is met in one round, and leaves few columns active.
        each = 5e-11 if quadratic.shape_of(form).fit else 2e-10
        return Cost(1e-4 + each * rows**2 * columns, 40.0 * entries)

    def __init__(self, form: Form, settings: Settings) -> None:
        self._program = program = quadratic.QuadraticProgram(form)
        self._level, self._primal = 0.1, None
        if limit := _primal_limit(form):
            squares = Squares(program.squares, program.q)
            self._primal = PrimalActiveSet(squares, program.lower < 0, program.upper > 0, limit)

    def solve(self, majorant: Majorant) -> Solution:
        program, weights = self._program, self._program.weights(majorant)
        if self._primal is not None:
            try:
                v = self._primal.solve(weights)
                return program.solution(majorant, v, self.name, VERTEX_NOISE, lambda: [v[:0]] * 2)
            except SolverError:
                if _ridge(program.form):  # the dual would have a row for each entry
                    raise
                self._primal = None
        self._solver.deadline = majorant.deadline
        if ball := program.form.ball:
            v, lam = self._within(ball[1], weights)
        else:
            v, lam = self._solver.solve(weights), 1.0
        duals, force = self._solver.duals(), program.fit(v) / lam if ball else None
        return program.solution(
            majorant, v, self.name, VERTEX_NOISE, lambda: [y / lam for y in duals()], force
        )

    @cached_property
    def _solver(self) -> DualActiveSet:
        program, lower, upper = self._program, self._program.lower, self._program.upper
        G = program.bound_rows(np.where(lower, lower, -np.inf), np.where(upper, upper, np.inf))
        fit, equalities = (
            System(dense(r.matrix), -r.offset) for r in (program.fit, program.equalities)
        )
        inequalities = sp.csr_array(G.matrix) if len(G) else G.matrix, -G.offset
        return DualActiveSet(
            Lasso(fit, equalities, inequalities, program.q, lower == 0, upper == 0)
        )

    def _within(self, radius: float, weights: Array) -> tuple[Array, float]:
        """Return the lasso's solution at the λ where its residual is `radius`, and that λ.

        The squared residual rises with λ, and is linear in λ² while the support stays the same.
        So a secant step is exact at the end, and bisection guards the way there.
        """
        fit = self._program.fit
        scale = max(float(np.linalg.norm(fit.offset)), radius)
        scale /= norm_inf(weights / lengths(fit.matrix, axis=0)) or 1.0
        target, low, high = (radius * (1 - NEARLY / 2)) ** 2, 0.0, np.inf
        level, last = self._level, (0.0, 0.0)
        for _ in range(SEARCHES):
            v = self._solver.solve(level * scale * weights)
            error = float(np.linalg.norm(fit(v)))
            low, high = (level, high) if error <= radius else (low, level)
            if error <= radius and not weights @ abs(v):  # nothing is cheaper
                return v, np.inf
            if error <= radius and (
                radius * (1 - NEARLY) <= error or low >= min(PROHIBITIVE, high * (1 - NEARLY))
            ):
                self._level = min(low, 1.0)
                return v, level * scale
            rise = error**2 - last[1]
            square = level**2 + (target - error**2) * (level**2 - last[0]) / rise if rise else -1.0
            last, guess = (level**2, error**2), np.sqrt(max(square, 0.0))
            if not max(low, level / 100) < guess < min(high, level * 100):
                guess = (
                    np.sqrt(low * high) if low and high < np.inf else level * (100 if low else 0.1)
                )
            level = low if low >= high * (1 - NEARLY) else guess
        raise SolverError("no λ gave the residual asked for")


def _ridge(form: Form) -> int:
    """Return how many of the loss's rows have one entry."""
    return sum(len(a.inputs) for _, a in form.objective.convex if a.inputs.picks is not None)


def _primal_limit(form: Form) -> int:
    """Return up to how many nonzeros the primal method is the quicker; 0 unless it is a lasso."""
    shape, ridge, centre = quadratic.shape_of(form), _ridge(form), form.scaling.centre
    rows = shape.fit - ridge
    if (
        rows <= 0
        or shape.equalities
        or shape.inequalities
        or form.ball
        or shape.columns > form.size
    ):
        return 0
    if not form.terms or any((np.isfinite(b) & (b != centre)).any() for b in form.bounds[:2]):
        return 0
    return WITH_RIDGE if ridge else (min(rows, form.size) >= MANY_ROWS) * rows // SPARSE


def _dimensions(form: Form) -> tuple[int, int, float]:
    """Return the dual's unknowns, with a tall fit compressed, its bounds and the dense entries."""
    fit, equalities, inequalities, columns, _ = quadratic.shape_of(form)
    fit -= _ridge(form) if _primal_limit(form) else 0
    if not form.objective.affine.reach(form.scaling.unit).any():  # they join only if violated
        inequalities = min(inequalities, 2 * columns)
    rows = min(fit, columns) + equalities + inequalities
    return rows, columns, float(fit + equalities + inequalities) * columns
