"""Solvers that hold a compiled quadratic program, and solve it again under new weights."""

from typing import Protocol

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import osqp
import scipy.sparse as sp

from dccdf.engines.dual import DualActiveSet
from dccdf.engines.lasso import as_lasso
from dccdf.engines.protocol import SolverError
from dccdf.engines.solvers import INTERIOR_NOISE, VERTEX_NOISE, is_near_miss, settings_of
from dccdf.model.compiled import Quadratic
from dccdf.model.program import FEASIBLE, Array, peak

#: Beyond about this many steps of OSQP, an interior-point solve would have been faster.
SPLITTING_STEPS = 600


class Backend(Protocol):
    """A solver that holds a `Quadratic`."""

    name: str
    noise: float

    def solve(self, weights: Array, divisor: float) -> Array:
        """Return the minimiser under these weights. The objective is about `divisor` in size."""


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
        floor = _floor(quadratic.b, quadratic.n_equalities)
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


class Splitting:
    """OSQP, for sparse quadratic programs. It factorises once, and is fast if well conditioned."""

    name, noise = cp.OSQP, INTERIOR_NOISE

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, self._divisor = quadratic, peak(quadratic.P.data)
        P, A, b = _epigraph(quadratic)
        P, A = (
            sp.csc_matrix((M.data, M.indices.astype(np.int32), M.indptr.astype(np.int32)), M.shape)
            for M in (P / self._divisor, A)
        )
        settings = settings_of(self.name, {"max_iter": SPLITTING_STEPS, "verbose": False})
        self._solver = osqp.OSQP()
        self._solver.setup(
            P, np.ones(A.shape[1]), A, _floor(b, quadratic.n_equalities), b, **settings
        )

    def solve(self, weights: Array, divisor: float) -> Array:
        self._solver.update(q=_cost(self._quadratic, weights) / self._divisor)
        solution = self._solver.solve(raise_error=False)
        if solution.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt  # OSQP catches the signal itself
        if solution.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
            raise SolverError(f"OSQP: {solution.info.status}")
        return np.array(solution.x[: weights.size])


class InteriorPoint:
    """Clarabel, for any sparse quadratic program."""

    name, noise = cp.CLARABEL, INTERIOR_NOISE

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic
        self._P, self._A, self._b = _epigraph(quadratic)
        self._solver: clarabel.DefaultSolver | None = None

    def solve(self, weights: Array, divisor: float) -> Array:
        P, q = self._P / divisor, _cost(self._quadratic, weights) / divisor
        if self._solver is not None and self._solver.is_data_update_allowed():
            self._solver.update(P=P, q=q)
        else:
            settings = clarabel.DefaultSettings()
            for name, value in settings_of(self.name, {"verbose": False}).items():
                setattr(settings, name, value)
            zero = self._quadratic.n_equalities
            cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(self._b.size - zero)]
            self._solver = clarabel.DefaultSolver(P, q, self._A, self._b, cones, settings)
        solution = self._solver.solve()
        solved = solution.status == clarabel.SolverStatus.Solved
        if not (solved or is_near_miss(self.name, solution)):
            self._solver = None
            raise SolverError(f"Clarabel: {solution.status}")
        return np.array(solution.x[: weights.size])


def _epigraph(quadratic: Quadratic) -> tuple[sp.csc_array, sp.csc_array, Array]:
    """Return P's upper triangle, A and b, with a new column t ≥ |v| to carry each weight."""
    count = quadratic.penalised.size
    pick, cover = (
        sp.eye_array(quadratic.q.size, format="csr")[quadratic.penalised],
        -sp.eye_array(count),
    )
    return (
        sp.block_diag([sp.triu(quadratic.P), sp.csc_array((count, count))], format="csc"),
        sp.block_array([[quadratic.A, None], [pick, cover], [-pick, cover]], format="csc"),
        np.concatenate([quadratic.b, np.zeros(2 * count)]),
    )


def _cost(quadratic: Quadratic, weights: Array) -> Array:
    return np.concatenate([quadratic.q, weights[quadratic.penalised]])


def _floor(b: Array, n_equalities: int) -> Array:
    """Return the rows' lower bounds."""
    return np.where(np.arange(b.size) < n_equalities, b, -np.inf)
