"""The engine for models with linear constraints: compile once, and keep one solver alive."""

from dataclasses import replace
from typing import Protocol

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from dccdf.engines.dual import DualActiveSet
from dccdf.engines.lasso import as_lasso
from dccdf.engines.protocol import SolverError
from dccdf.engines.solvers import INTERIOR_NOISE, VERTEX_NOISE, is_near_miss, settings_of
from dccdf.model.compiled import Compiled, Quadratic
from dccdf.model.program import FEASIBLE, Array, Majorant, Point


class Backend(Protocol):
    """A solver that holds a `Quadratic`."""

    name: str
    noise: float

    def solve(self, weights: Array, divisor: float) -> Array:
        """Return the minimiser under these weights. The objective is about `divisor` in size."""


class WarmEngine:
    """Passes each subproblem's weights to a backend."""

    def __init__(self, compiled: Compiled, backend: Backend) -> None:
        self.program = compiled.model
        self._compiled, self._backend = compiled, backend

    def solve(self, majorant: Majorant) -> Point:
        compiled, backend = self._compiled, self._backend
        v = backend.solve(compiled.weights(majorant), compiled.objective_size(majorant))
        point = self.program.point(compiled.x(v), backend.noise)
        if not (point.violation <= FEASIBLE and np.isfinite(point.loss)):
            raise SolverError(f"{backend.name} violated a constraint")
        return replace(point, solver=backend.name)


class ActiveSet:
    """For dense data."""

    name, noise = "active_set", VERTEX_NOISE

    def __init__(self, quadratic: Quadratic) -> None:
        lasso, self._columns = as_lasso(quadratic)
        self._solver = DualActiveSet(lasso)

    def solve(self, weights: Array, divisor: float) -> Array:
        v = np.zeros(weights.size)
        v[self._columns] = self._solver.solve(weights[self._columns])
        return v


class Simplex:
    """HiGHS, for sparse linear programs. A penalised column is split into its two signs."""

    name, noise = cp.HIGHS, VERTEX_NOISE

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, split = quadratic, quadratic.penalised
        matrix = sp.hstack([quadratic.A, -quadratic.A[:, split]], format="csr")
        lower = np.zeros(matrix.shape[1])
        lower[np.setdiff1d(np.arange(quadratic.q.size), split)] = -np.inf
        floor = np.where(np.arange(quadratic.b.size) < quadratic.n_equalities, quadratic.b, -np.inf)
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        for side in ("primal", "dual"):
            highs.setOptionValue(f"{side}_feasibility_tolerance", FEASIBLE / 100)
        highs.addVars(lower.size, lower, np.full(lower.size, np.inf))
        highs.addRows(
            floor.size, floor, quadratic.b, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )

    def solve(self, weights: Array, divisor: float) -> Array:
        q, split, highs = self._quadratic.q, self._quadratic.penalised, self._highs
        cost = np.concatenate([q + weights, (weights - q)[split]]) / divisor
        highs.changeColsCost(cost.size, np.arange(cost.size), cost)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"HiGHS: {highs.getModelStatus()}")
        v, negative = np.split(np.array(highs.getSolution().col_value), [q.size])
        v[split] -= negative
        return v


class InteriorPoint:
    """Clarabel, for sparse quadratic programs. A new column t ≥ |v| carries each weight."""

    name, noise = cp.CLARABEL, INTERIOR_NOISE

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, count = quadratic, quadratic.penalised.size
        pick = sp.eye_array(quadratic.q.size, format="csr")[quadratic.penalised]
        cover = -sp.eye_array(count)
        self._P = sp.block_diag([sp.triu(quadratic.P), sp.csc_array((count, count))], format="csc")
        self._A = sp.block_array([[quadratic.A, None], [pick, cover], [-pick, cover]], format="csc")
        self._b = np.concatenate([quadratic.b, np.zeros(2 * count)])
        self._solver: clarabel.DefaultSolver | None = None

    def solve(self, weights: Array, divisor: float) -> Array:
        quadratic = self._quadratic
        P = self._P / divisor
        q = np.concatenate([quadratic.q, weights[quadratic.penalised]]) / divisor
        if self._solver is not None and self._solver.is_data_update_allowed():
            self._solver.update(P=P, q=q)
        else:
            settings = clarabel.DefaultSettings()
            for name, value in (settings_of(self.name) | {"verbose": False}).items():
                setattr(settings, name, value)
            zero = quadratic.n_equalities
            cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(self._b.size - zero)]
            self._solver = clarabel.DefaultSolver(P, q, self._A, self._b, cones, settings)
        solution = self._solver.solve()
        if solution.status != clarabel.SolverStatus.Solved and not is_near_miss(
            self.name, solution
        ):
            self._solver = None
            raise SolverError(f"Clarabel: {solution.status}")
        return np.array(solution.x[: quadratic.q.size])
