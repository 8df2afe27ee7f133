"""The weighted lasso under linear constraints, by DAQP's active-set method on its dual.

    minimise  ½‖Az − y‖² + qᵀz + Σ wⱼ|zⱼ|  subject to  Ez = e,  Gz ≤ h,  and some signs.

Without E and G, and with w and q divided by some λ, the dual is

    minimise  ½‖u‖² − (y/λ)ᵀu  subject to  |Aᵀu − q| ≤ w,

and z is λ times its multipliers, so zeros are exact. New weights change only the bounds, and the
active set carries over.

The rows of E and G are stacked below A's, as one M with the targets d. Their entries of u have no
½u² of their own, and get ½(u − u₀)² around the last answer u₀. Repeating that is the method of
multipliers, which ends in a few *rounds*. The rows of G, for which u ≤ 0, join M only once they are
violated. Of a wide M, DAQP sees only a working set of columns.

D. Arnström, A. Bemporad and D. Axehill (2022), A dual active-set solver for embedded quadratic
programming using recursive LDLᵀ updates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg as la

from dccdf.engines.base import SolverError, yield_if_over_budget
from dccdf.engines.resources import seconds_left
from dccdf.linalg.least_squares import System, lengths
from dccdf.numerics import Array, dense, norm_inf
from dccdf.problem.subproblem import Majorant
from dccdf.tolerances import (
    DAQP_TOL,
    MACHINE_ERROR,
    ROUNDING,
    STALLED_ROUNDS_TOL,
    WHITENING_RIDGE,
)

#: The λ, for data of size 1, from which DAQP is quickest. From a much smaller one it cycles.
COLD_LAMBDA = 3e-3
#: The smallest λ at which the dual's bounds are still well above the rounding of its cost y/λ.
MIN_LAMBDA = 1e-8
#: Beside a fit, the constraints' rows have the length STIFFNESS. A round then divides their
#: residual by about STIFFNESS².
STIFFNESS = 1e3
#: After EXACT_ROUNDS the residual need only be `STALLED_ROUNDS_TOL`: an ill-conditioned matrix
#: amplifies rounding, and makes the rounds crawl.
EXACT_ROUNDS = 6
#: Rounds also bring in inequalities, so there can be many more than the residual needs.
MAX_ROUNDS = 60
#: DAQP scans every column at every step. So it gets a working set if columns > WIDE × rows.
WIDE = 8
#: DAQP's work grows as the cube of the number of rows.
MAX_ROWS = 2_000
#: It holds the dense matrix three times.
MAX_ENTRIES = 2e7
#: What DAQP takes for no bound.
_INFINITY = 1e30


class Lasso(NamedTuple):
    """The problem's data, but for the weights."""

    fit: System
    equalities: System
    #: These stay sparse: bounds make as many of them as there are columns.
    inequalities: System
    q: Array
    nonnegative: Array
    nonpositive: Array


class DualActiveSet:
    """Solves one `Lasso` for any weights. Inside, columns and targets have the length 1."""

    def __init__(self, lasso: Lasso) -> None:
        self._lasso, size = lasso, lasso.q.size
        fit, equalities = lasso.fit.compressed(), lasso.equalities
        G, h = lasso.inequalities.A, lasso.inequalities.y
        if not (fit.y.size or equalities.y.size or h.size):
            fit = System(np.zeros((1, size)), np.zeros(1))  # DAQP needs an unknown
        self._fit_rows = fit.y.size
        self._column_lengths = lengths((fit if self._fit_rows else equalities).A, axis=0)

        E = equalities.A / self._column_lengths
        self._E_lengths = lengths(E, axis=1)
        self._equalities = System(E / self._E_lengths[:, None], equalities.y / self._E_lengths)
        equalities, self._whitening = _whitened(self._equalities)
        self._G = G.multiply(1 / self._column_lengths).tocsr() if h.size else G
        self._G_lengths = lengths(self._G, axis=1) if h.size else h
        h = h / self._G_lengths
        #: The size of z times its column's length, going by the targets.
        self._unit = max(la.norm(fit.y), la.norm(equalities.y), norm_inf(np.minimum(h, 0)))
        self._unit = self._unit or norm_inf(lasso.q / self._column_lengths) or 1.0
        self._h = h / self._unit
        self._q = lasso.q / self._column_lengths / self._unit

        self._stiffness = STIFFNESS if self._fit_rows else 1.0
        self._M = np.vstack([fit.A, self._stiffness * equalities.A])
        self._M[: self._fit_rows] /= self._column_lengths
        self._d = np.concatenate([fit.y, self._stiffness * equalities.y]) / self._unit
        #: The rows of M from here on are inequalities: those of G that have `_joined`.
        self._first_inequality = self._d.size
        self._joined = np.zeros(0, dtype=int)

        self._u = np.zeros(self._d.size)
        #: The multipliers of the dual's bounds, which are z/λ.
        self._bound_multipliers = np.zeros(size)
        #: What w and q were last divided by.
        self._divisor = 1.0
        self._is_working = np.full(size, size <= WIDE * max(self._d.size, 30))
        self._daqp: daqp.Model | None = None
        self._deadline = np.inf
        #: The nominal seconds spent with inequalities in M, since the last answer. The engine's
        #: cost leaves them out, so they count against its budget. They mount up where many rows are
        #: nearly parallel, which suits a simplex method.
        self._unforeseen_seconds = 0.0
        if self._q.any():  # without its inequalities the lasso may be unbounded
            self._join(np.arange(h.size))
        elif not self._d.size:
            self._join(self._most_violated(-self._h))

    def solve(self, majorant: Majorant, weights: Array) -> Array:
        """Return the minimiser within the majorant's limits, or raise `SolverError`."""
        self._deadline = majorant.deadline
        try:
            z = self._method_of_multipliers(weights / self._column_lengths / self._unit, majorant)
        except SolverError:
            self._daqp = None
            self._u, self._bound_multipliers = 0 * self._u, 0 * self._bound_multipliers
            raise
        self._unforeseen_seconds = 0.0
        return z * self._unit / self._column_lengths

    def multipliers(self) -> Callable[[], tuple[Array, Array]]:
        """Return what computes the last solve's multipliers of the rows of E, and of G."""
        return partial(self._unscaled, self._u * (-self._stiffness * self._divisor * self._unit))

    def _unscaled(self, y: Array) -> tuple[Array, Array]:
        of_E, of_joined = y[self._fit_rows : self._first_inequality], y[self._first_inequality :]
        if of_E.size:
            of_E = la.solve_triangular(self._whitening, of_E, "T", lower=True, check_finite=False)
        of_G, joined = np.zeros(self._h.size), self._joined[: of_joined.size]
        of_G[joined] = of_joined / self._G_lengths[joined]
        return of_E / self._E_lengths, of_G

    def _method_of_multipliers(self, w: Array, majorant: Majorant) -> Array:
        largest = max(norm_inf(w), norm_inf(self._q))
        if self._fit_rows:  # the largest weight is the lasso's λ
            lam = self._divisor = min(max(largest, MIN_LAMBDA), 1.0)
        else:  # the objective's scale is free, so λ only sets the length of a round's step
            lam, self._divisor = COLD_LAMBDA, largest or 1.0
        w, q = w / self._divisor, self._q / self._divisor
        larger_lam = COLD_LAMBDA if self._daqp is None else 0.0
        while larger_lam > 10 * lam:  # a cold start goes down to a small λ by decades
            self._round(w, q, larger_lam)
            larger_lam /= 10

        for count in range(MAX_ROUNDS):
            yield_if_over_budget(majorant, self._unforeseen_seconds)
            before = self._u
            z = self._round(w, q, lam)
            residual = lam * norm_inf((self._u - before)[self._fit_rows :]) / self._stiffness
            excess = self._G @ z / self._G_lengths - self._h if self._h.size else self._h
            excess[self._joined] = 0.0
            if excess.max(initial=0.0) > ROUNDING:
                rows = self._most_violated(excess)
                self._join(rows[excess[rows] > ROUNDING])
            elif residual <= ROUNDING or (count >= EXACT_ROUNDS and self._is_nearly_met(z)):
                return np.where(abs(z) > MACHINE_ERROR * norm_inf(z), z, 0.0)
            elif count and not self._fit_rows:
                lam = max(lam / 10, MIN_LAMBDA)
        raise SolverError("the method of multipliers did not meet the constraints")

    def _round(self, w: Array, q: Array, lam: float) -> Array:
        """Solve the dual once, around the last u, and return z."""
        w = np.maximum(w, DAQP_TOL)  # DAQP would take closer bounds for a lasting equality
        upper = np.where(self._lasso.nonpositive, _INFINITY, q + w)
        lower = np.where(self._lasso.nonnegative, -_INFINITY, q - w)
        cost = -self._d / lam
        cost[self._fit_rows :] -= self._u[self._fit_rows :]
        tolerance = DAQP_TOL + 1e-15 * norm_inf(cost)  # plus the rounding of u
        is_working = self._is_working
        if is_working.any():
            self._solve_on_working_set(cost, lower, upper, tolerance)
        else:
            self._u = -cost
        while not is_working.all():
            correlations = self._u @ self._M
            excess = np.maximum(correlations - upper, lower - correlations)
            excess[is_working] = -np.inf
            if is_working.any() and excess.max() <= tolerance:
                break
            # Columns that are only near their bounds come along, to save later set-ups.
            count = min(cost.size, is_working.size)
            is_working[np.argpartition(excess, -count)[-count:]] = True
            self._daqp = None
            self._solve_on_working_set(cost, lower, upper, tolerance)
        return lam * self._bound_multipliers

    def _solve_on_working_set(
        self, cost: Array, lower: Array, upper: Array, tolerance: float
    ) -> None:
        """Let DAQP find u and the multipliers, under the bounds of the working columns."""
        rows, columns = cost.size, np.flatnonzero(self._is_working)
        lower, upper = lower[columns], upper[columns]
        # DAQP takes bounds on u itself ahead of the others, either for all of u or for none.
        bounds_on_u = rows if self._joined.size else 0
        if bounds_on_u:
            ceilings = np.where(np.arange(rows) < self._first_inequality, _INFINITY, 0.0)
            lower = np.concatenate([np.full(rows, -_INFINITY), lower])
            upper = np.concatenate([ceilings, upper])
        if self._daqp is None:
            self._daqp = daqp.Model()
            start = np.concatenate([np.zeros(bounds_on_u), self._bound_multipliers[columns]])
            matrix = np.ascontiguousarray(self._M.T[columns])
            flag, _ = self._daqp.setup(np.eye(rows), cost, matrix, upper, lower, dual_start=start)
        else:
            flag = self._daqp.update(f=cost, bupper=upper, blower=lower)
        if flag >= 0:
            self._daqp.settings = {
                "primal_tol": tolerance,
                "iter_limit": 200 * rows,  # beyond which it is cycling
                "time_limit": seconds_left(self._deadline) if self._deadline < np.inf else 0.0,
            }
            u, _, flag, info = self._daqp.solve()
            if self._joined.size:
                self._unforeseen_seconds += 2e-10 * info["iterations"] * rows * upper.size
        if flag < 0:
            raise SolverError(f"DAQP ended with flag {flag}")
        self._u, self._bound_multipliers[columns] = np.array(u), info["lam"][bounds_on_u:]

    def _most_violated(self, excess: Array) -> Array:
        """Return as many rows of G as could be active together."""
        return np.argsort(-excess)[: self._q.size]

    def _join(self, rows: Array) -> None:
        """Add these rows of G to M."""
        count = self._d.size + rows.size
        if not 0 < count <= MAX_ROWS or count * self._q.size > MAX_ENTRIES:
            raise SolverError("too many inequalities are active")
        factors = self._stiffness / self._G_lengths[rows, None]
        self._M = np.vstack([self._M, factors * dense(self._G[rows])])
        self._d = np.concatenate([self._d, self._stiffness * self._h[rows]])
        self._u = np.concatenate([self._u, np.zeros(rows.size)])
        self._joined = np.append(self._joined, rows)
        self._daqp = None

    def _is_nearly_met(self, z: Array) -> bool:
        """Return whether z nearly meets the constraints, and those with a multiplier are active."""
        E, e = self._equalities.A, self._equalities.y / self._unit
        size = la.norm(e) if e.any() and not self._fit_rows else max(la.norm(e), 1.0)
        if not la.norm(E @ z - e) <= STALLED_ROUNDS_TOL * size:
            return False
        first = self._first_inequality
        slack = (self._d[first:] - self._M[first:] @ z) / self._stiffness
        has_multiplier = self._u[first:] < -1e3 * DAQP_TOL
        errors = np.where(has_multiplier, slack, np.minimum(slack, 0))
        return norm_inf(errors) <= STALLED_ROUNDS_TOL * max(1.0, norm_inf(z))


def _whitened(rows: System) -> tuple[System, Array]:
    """Return the equalities L⁻¹E, whose rows are nearly orthonormal, and L, where LLᵀ ≈ EEᵀ.

    They have the same solutions, and the method of multipliers no longer feels E's condition.
    """
    if rows.y.size < 2:
        return rows, np.eye(rows.y.size)
    factor = np.linalg.cholesky(rows.A @ rows.A.T + WHITENING_RIDGE * np.eye(rows.y.size))
    both = la.blas.dtrsm(1.0, factor.T, np.column_stack([rows.A, rows.y]).T, side=1).T
    return System(both[:, :-1], both[:, -1]), factor
