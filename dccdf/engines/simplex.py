"""The engines for sparse quadratic programs. Each keeps one solver alive, and changes its costs."""

from abc import abstractmethod

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from dccdf.engines import quadratic
from dccdf.engines.base import (
    INTERIOR_NOISE,
    VERTEX_NOISE,
    Cost,
    Engine,
    Settings,
    SolverError,
    first_obstacle,
)
from dccdf.engines.conic.solvers import interior_point_cost, seconds_left, settings_of
from dccdf.linalg.affine import selection
from dccdf.numerics import FEASIBLE, Array, norm_inf
from dccdf.problem.form import Form, Scaling
from dccdf.problem.scaling import objective_scale
from dccdf.problem.subproblem import Majorant, Solution

#: With more equalities or columns than this, a cold simplex solve can take minutes.
SIMPLEX_ROWS, SIMPLEX_COLUMNS = 600, 10_000
#: The limit on pivots is MAX_PIVOTS·(rows + columns). A solve that passes it is cycling.
MAX_PIVOTS = 10


class _Parametric(Engine):
    """Holds the rows Av = b and then Av ≤ b, for the program's v followed by its residuals."""

    noise = INTERIOR_NOISE

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        return quadratic.refusal(form, settings) or first_obstacle((form.ball, "a noise ball"))

    def __init__(self, form: Form, settings: Settings) -> None:
        self._program = program = quadratic.QuadraticProgram(form)
        fit, rows = program.fit, program.bound_rows(program.lower, program.upper)
        # A dense fit would fill its Gram matrix, so its residuals get columns of their own.
        size = norm_inf(fit.reach(np.ones(program.size))) or 1.0
        blocks = [[fit.matrix / size, -sp.eye_array(len(fit))]]
        blocks += [[part.matrix, None] for part in (program.equalities, rows)]
        self._A = sp.block_array([[sp.csr_array(M), rest] for M, rest in blocks], format="csr")
        self._b = -np.concatenate([fit.offset / size, program.equalities.offset, rows.offset])
        self._zero = len(fit) + len(program.equalities)
        self._q = np.pad(program.q, (0, len(fit)))
        self._curvature = np.repeat([0.0, size**2], [program.size, len(fit)])

    def solve(self, majorant: Majorant) -> Solution:
        program, (centre, unit) = self._program, self._program.form.scaling
        around = Scaling(centre if majorant.anchor is None else majorant.anchor.x, unit)
        divisor = objective_scale(program.form, around, majorant)
        weights = program.weights(majorant)[program.penalised]
        v, y = self._minimise(weights, divisor, seconds_left(majorant.deadline))
        duals = y[len(program.fit) : self._zero], y[self._zero :]
        return program.solution(majorant, v[: program.size], self.name, self.noise, lambda: duals)

    @abstractmethod
    def _minimise(self, weights: Array, divisor: float, seconds: float) -> tuple[Array, Array]:
        """Return v and the rows' multipliers. The objective is about `divisor` in size."""


class Simplex(_Parametric):
    """HiGHS, for linear programs. A penalised column is split into its two signs."""

    name, noise = cp.HIGHS, VERTEX_NOISE

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        if reason := _Parametric.refusal(form, settings):
            return reason
        shape = quadratic.shape_of(form)
        is_large = len(form.equalities) > SIMPLEX_ROWS or shape.columns > SIMPLEX_COLUMNS
        return first_obstacle((shape.fit, "a quadratic loss"), (is_large, "so large a program"))

    @staticmethod
    def cost(form: Form) -> Cost:
        seconds, memory = interior_point_cost(form, filling=10.0)  # a basis has fewer columns
        return Cost(seconds / 2, memory)

    def __init__(self, form: Form, settings: Settings) -> None:
        super().__init__(form, settings)
        split = self._program.penalised
        matrix = sp.hstack([self._A, -self._A[:, split]], format="csr")
        lower = np.zeros(matrix.shape[1])
        lower[np.setdiff1d(np.arange(self._q.size), split)] = -np.inf
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("simplex_iteration_limit", MAX_PIVOTS * sum(matrix.shape))
        for side in ("primal", "dual"):
            highs.setOptionValue(f"{side}_feasibility_tolerance", FEASIBLE / 100)
        highs.addVars(lower.size, lower, np.full(lower.size, np.inf))
        entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        floor = np.where(np.arange(self._b.size) < self._zero, self._b, -np.inf)
        highs.addRows(self._b.size, floor, self._b, *entries)

    def _minimise(self, weights: Array, divisor: float, seconds: float) -> tuple[Array, Array]:
        q, split, highs = self._q, self._program.penalised, self._highs
        cost = np.concatenate([q + np.bincount(split, weights, q.size), weights - q[split]])
        highs.changeColsCost(cost.size, np.arange(cost.size), cost / divisor)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(highs.modelStatusToString(highs.getModelStatus()))
        answer = highs.getSolution()
        v, negative = np.split(np.array(answer.col_value), [q.size])
        v[split] -= negative
        return v, -divisor * np.array(answer.row_dual)


class InteriorPoint(_Parametric):
    """Clarabel, for any quadratic program."""

    name, cost = cp.CLARABEL, staticmethod(interior_point_cost)

    def __init__(self, form: Form, settings: Settings) -> None:
        super().__init__(form, settings)
        # A new column t ≥ |v| carries each weight.
        count = self._program.penalised.size
        pick, cover = selection(self._program.penalised, self._q.size), -sp.eye_array(count)
        self._data = (
            sp.diags_array(np.pad(self._curvature, (0, count))).tocsc(),
            sp.block_array([[self._A, None], [pick, cover], [-pick, cover]], format="csc"),
            np.pad(self._b, (0, 2 * count)),
        )
        self._solver: clarabel.DefaultSolver | None = None

    def _minimise(self, weights: Array, divisor: float, seconds: float) -> tuple[Array, Array]:
        (P, A, b), q = self._data, np.concatenate([self._q, weights]) / divisor
        if self._solver is not None and seconds == np.inf and self._solver.is_data_update_allowed():
            self._solver.update(P=P / divisor, q=q)
        else:
            settings = clarabel.DefaultSettings()
            options = settings_of(self.name) | {"verbose": False, "time_limit": seconds}
            for name, value in options.items():
                setattr(settings, name, value)
            cones = [clarabel.ZeroConeT(self._zero), clarabel.NonnegativeConeT(b.size - self._zero)]
            self._solver = clarabel.DefaultSolver(P / divisor, q, A, b, cones, settings)
        answer = self._solver.solve()
        if answer.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            self._solver = None
            raise SolverError(str(answer.status))
        return np.array(answer.x), divisor * np.array(answer.z)
