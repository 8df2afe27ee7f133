"""The weighted lasso, by DAQP's active-set method on its dual.

With every kind of row stacked as (M, d), the dual is

    minimise ½‖u‖² − (d/λ)ᵀu   subject to   |Mᵀu − q/λ| ≤ w/λ,

and z is λ times its multipliers, so zeros are exact. New weights change only the bounds, and the
active set carries over. A constraint's row has no ½u² of its own, and gets ½(u − u₀)² around the
last answer: repeating that is the method of multipliers, which ends in a few rounds. The rows of
inequalities, where u ≤ 0, join only once they are violated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dccdf.engines.base import SolverError
from dccdf.engines.conic.solvers import seconds_left
from dccdf.linalg.least_squares import System, lengths
from dccdf.numerics import Array, dense, norm_inf

#: The λ, for data of size 1, that DAQP is fastest from. Much smaller, and a cold start cycles.
MODERATE = 3e-3
#: The smallest λ at which the dual's bounds are still well above the rounding of its cost.
SMALLEST = 1e-8
#: A constraint's row is this much longer than the fit's, so that a round gains about six digits.
STIFFNESS = 1e3
#: The residual at which constraints are met, for data of size 1. After so many rounds a larger one
#: is accepted: an ill-conditioned matrix amplifies rounding, and makes the rounds crawl.
MET, PATIENCE, ACCEPTED = 1e-12, 6, 2e-8
#: How far an answer may miss its optimality conditions, and the share of it that is rounding.
OPTIMAL, RESOLVED = 1e-7, 1e-14
#: DAQP takes bounds closer than 1e-11 for an equality, and never lets go of it again.
NARROWEST = 1e-10
#: Whitening amplifies no direction, and so no rounding in y, by more than 1/√RIDGE.
RIDGE = 1e-8
ROUNDS = 60
#: DAQP scans every column at every step. With more than this many for each row, it is given only
#: those that have mattered so far.
WIDE = 8
#: DAQP's work grows as the cube of the number of rows, and it holds the matrix three times.
MAX_ROWS, MAX_ENTRIES = 2_000, 2e7
#: With this many inequalities for each column they are nearly parallel, which a simplex suits.
CROWDED = 5
_FREE = 1e30


class Lasso(NamedTuple):
    """Minimise ½‖Mz − d‖² over `fit`, plus qᵀz + Σ wⱼ|zⱼ|, under the other rows and the signs."""

    fit: System
    equalities: System
    #: Gz ≤ h. These stay sparse: bounds make as many of them as there are columns.
    inequalities: tuple[sp.csr_array, Array]
    q: Array
    nonnegative: Array
    nonpositive: Array


class DualActiveSet:
    """Solves one `Lasso` for any weights."""

    def __init__(self, lasso: Lasso) -> None:
        self._lasso = lasso
        fit, equalities = lasso.fit.compressed(), lasso.equalities
        if not (fit.y.size or equalities.y.size or lasso.inequalities[1].size):
            fit = System(np.zeros((1, lasso.q.size)), np.zeros(1))  # DAQP needs an unknown
        self._n_fit = len(fit.y)
        # Scale the columns to length 1, and then the targets.
        self._lengths = lengths((fit if self._n_fit else equalities).A, axis=0)
        M = equalities.A / self._lengths
        self._widths = lengths(M, axis=1)
        self._equalities = System(M / self._widths[:, None], equalities.y / self._widths)
        equalities, self._factor = _whitened(self._equalities)
        G, h = lasso.inequalities
        G = G.multiply(1 / self._lengths).tocsr() if h.size else G
        self._G, self._norms = G, lengths(G, axis=1) if h.size else h
        targets = [la.norm(fit.y), la.norm(equalities.y), norm_inf(np.minimum(h / self._norms, 0))]
        self._unit = max(targets) or norm_inf(lasso.q / self._lengths) or 1.0
        self._h = h / self._norms / self._unit
        self._stiffness = STIFFNESS if self._n_fit else 1.0
        self._M = np.vstack([fit.A, self._stiffness * equalities.A])
        self._M[: self._n_fit] /= self._lengths
        self._d = np.concatenate([fit.y, self._stiffness * equalities.y]) / self._unit
        self._n_two_sided = len(self._d)
        self._q = lasso.q / self._lengths / self._unit
        self._u = np.zeros(len(self._d))
        self._joined = np.zeros(0, dtype=int)
        #: What the objective was last divided by.
        self._divisor = 1.0
        self._multipliers = np.zeros(lasso.q.size)
        self._working = np.full(lasso.q.size, lasso.q.size <= WIDE * max(len(self._d), 30))
        self._daqp: daqp.Model | None = None
        #: When to give up, by `time.time`.
        self.deadline = np.inf
        if self._q.any():  # without them the lasso may be unbounded
            self._join(np.arange(h.size))
        elif not len(self._d):
            self._join(self._most_violated(-self._h))

    def solve(self, weights: Array) -> Array:
        """Return the minimiser, or raise `SolverError`."""
        try:
            return self._solve(weights / self._lengths / self._unit) * self._unit / self._lengths
        except SolverError:
            self._daqp, self._u, self._multipliers = None, 0 * self._u, 0 * self._multipliers
            raise

    def duals(self) -> Callable[[], tuple[Array, Array]]:
        """Return what gives the last solve's multipliers of the equalities and the inequalities."""
        return partial(self._duals, self._u * (-self._stiffness * self._divisor * self._unit))

    def _duals(self, y: Array) -> tuple[Array, Array]:
        equalities, inequalities = y[self._n_fit : self._n_two_sided], np.zeros(self._h.size)
        if equalities.size:
            equalities = la.solve_triangular(
                self._factor, equalities, "T", lower=True, check_finite=False
            )
        joined = self._joined[: y.size - self._n_two_sided]
        inequalities[joined] = y[self._n_two_sided :] / self._norms[joined]
        return equalities / self._widths, inequalities

    def _solve(self, w: Array) -> Array:
        largest = max(norm_inf(w), norm_inf(self._q))
        if self._n_fit:
            lam = self._divisor = min(max(largest, SMALLEST), 1.0)
            w, q = w / lam, self._q / lam
            easier = MODERATE if self._daqp is None else 0.0
            while easier > 10 * lam:
                self._round(w, q, easier)
                easier /= 10
        else:  # the objective's scale is ours to choose
            self._divisor = largest or 1.0
            lam, w, q = MODERATE, w / self._divisor, self._q / self._divisor
        for count in range(ROUNDS):
            before = self._u
            z = self._round(w, q, lam)
            unmet = lam * norm_inf((self._u - before)[self._n_fit :]) / self._stiffness
            excess = self._G @ z / self._norms - self._h if self._h.size else self._h
            excess[self._joined] = 0.0
            if excess.max(initial=0.0) > MET:
                if self._joined.size > max(CROWDED * z.size, MAX_ROWS / 10):
                    raise SolverError("too many inequalities are nearly active")
                rows = self._most_violated(excess)
                self._join(rows[excess[rows] > MET])
            elif unmet <= MET or (count >= PATIENCE and self._is_met(z)):
                return np.where(abs(z) > RESOLVED * norm_inf(z), z, 0.0)
            elif count and not self._n_fit:
                lam = max(lam / 10, SMALLEST)
        raise SolverError("the method of multipliers did not meet the constraints")

    def _round(self, w: Array, q: Array, lam: float) -> Array:
        """Solve the dual once, around the last u, and return z."""
        w, lasso = np.maximum(w, NARROWEST), self._lasso
        upper = np.where(lasso.nonpositive, _FREE, q + w)
        lower = np.where(lasso.nonnegative, -_FREE, q - w)
        cost = -self._d / lam
        cost[self._n_fit :] -= self._u[self._n_fit :]
        tolerance = OPTIMAL / 1e3 + 1e-15 * norm_inf(cost)
        rows, working = len(cost), self._working
        if working.any():
            self._on_working_set(cost, upper, lower, tolerance)
        else:
            self._u = -cost
        while not working.all():
            pull = self._u @ self._M
            excess = np.where(working, -np.inf, np.maximum(pull - upper, lower - pull))
            if working.any() and excess.max() <= tolerance:
                break
            # Columns near their bounds come along, to save later set-ups.
            count = min(rows, working.size)
            working[np.argpartition(excess, -count)[-count:]] = True
            self._daqp = None
            self._on_working_set(cost, upper, lower, tolerance)
        return lam * self._multipliers

    def _on_working_set(self, cost: Array, upper: Array, lower: Array, tolerance: float) -> None:
        """Let DAQP find u and the multipliers, under the bounds of the working columns."""
        rows, columns = len(cost), np.flatnonzero(self._working)
        upper, lower = upper[columns], lower[columns]
        simple = rows if rows > self._n_two_sided else 0
        if simple:
            upper = np.concatenate([_FREE * (np.arange(rows) < self._n_two_sided), upper])
            lower = np.concatenate([np.full(rows, -_FREE), lower])
        if self._daqp is None:
            self._daqp = daqp.Model()
            start = np.concatenate([np.zeros(simple), self._multipliers[columns]])
            matrix = np.ascontiguousarray(self._M.T[columns])
            flag, _ = self._daqp.setup(np.eye(rows), cost, matrix, upper, lower, dual_start=start)
        else:
            flag = self._daqp.update(f=cost, bupper=upper, blower=lower)
        if flag >= 0:
            seconds = seconds_left(self.deadline) if self.deadline < np.inf else 0.0
            limits = {"iter_limit": 200 * rows, "time_limit": seconds}
            self._daqp.settings = {"primal_tol": tolerance, **limits}
            u, _, flag, info = self._daqp.solve()
        if flag < 0:
            raise SolverError(f"DAQP ended with flag {flag}")
        self._u, self._multipliers[columns] = np.array(u), info["lam"][simple:]

    def _most_violated(self, excess: Array) -> Array:
        """Return as many rows as could be active together."""
        return np.argsort(-excess)[: self._q.size]

    def _join(self, rows: Array) -> None:
        count = len(self._d) + rows.size
        if not 0 < count <= MAX_ROWS or count * self._q.size > MAX_ENTRIES:
            raise SolverError("too many inequalities are active")
        stretch = self._stiffness / self._norms[rows, None]
        self._M = np.vstack([self._M, stretch * dense(self._G[rows])])
        self._d = np.concatenate([self._d, self._stiffness * self._h[rows]])
        self._u = np.concatenate([self._u, np.zeros(rows.size)])
        self._joined = np.append(self._joined, rows)
        self._daqp = None

    def _is_met(self, z: Array) -> bool:
        """Return whether z meets the constraints, and those with a multiplier are active."""
        rows, first = self._equalities, self._n_two_sided
        error = la.norm(rows.A @ z - rows.y / self._unit)
        slack = (self._d[first:] - self._M[first:] @ z) / self._stiffness
        gaps = np.where(self._u[first:] < -OPTIMAL, slack, np.minimum(slack, 0))
        size = max(la.norm(rows.y) / self._unit, float(self._n_fit > 0 or not rows.y.any()))
        return bool(error <= ACCEPTED * size and norm_inf(gaps) <= ACCEPTED * max(1.0, norm_inf(z)))


def _whitened(rows: System) -> tuple[System, Array]:
    """Return nearly orthonormal rows, which tames coherent matrices, and the factor divided out."""
    if len(rows.y) < 2:
        return rows, np.eye(len(rows.y))
    factor = np.linalg.cholesky(rows.A @ rows.A.T + RIDGE * np.eye(len(rows.y)))
    both = la.blas.dtrsm(1.0, factor.T, np.column_stack([rows.A, rows.y]).T, side=1).T
    return System(both[:, :-1], both[:, -1]), factor
