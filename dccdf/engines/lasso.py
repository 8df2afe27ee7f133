"""The constrained, weighted lasso that the active-set method solves, and how to find one."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dccdf.model.compiled import Quadratic
from dccdf.model.program import Array

#: Eigenvalues this far below the largest are rounding.
_NULL = 1e-14


@dataclass(frozen=True)
class Rows:
    """The two sides of M z ≈ d, M z = d or M z ≤ d."""

    M: Array
    d: Array

    @staticmethod
    def none(columns: int) -> "Rows":
        return Rows(np.zeros((0, columns)), np.zeros(0))


@dataclass(frozen=True)
class Lasso:
    """Minimise ½‖Mz − d‖² over `fit`, plus qᵀz + Σ wⱼ|zⱼ|, under the other rows and the signs."""

    fit: Rows
    equalities: Rows
    #: These stay sparse: bounds make as many of them as there are columns.
    inequalities: tuple[sp.csr_array, Array]
    q: Array
    nonnegative: Array
    nonpositive: Array

    @staticmethod
    def unconstrained(fit: Rows, equalities: Rows) -> "Lasso":
        count = fit.M.shape[1]
        free = np.zeros(count, dtype=bool)
        inequalities = (sp.csr_array((0, count)), np.zeros(0))
        return Lasso(fit, equalities, inequalities, np.zeros(count), free, free)


def as_lasso(quadratic: Quadratic) -> tuple[Lasso, Array]:
    """Return the program as a lasso, and the columns that the lasso keeps.

    CVXPY compiles a sum of squares into new variables, each tied to its residual by one equality.
    Those pairs are turned back into rows of the fit.
    """
    P, A, b, zero = quadratic.P, quadratic.A.copy(), quadratic.b, quadratic.n_equalities
    A.eliminate_zeros()
    by_column = A.tocsc()
    lone = (np.diff(by_column.indptr) == 1) & (np.diff(P.indptr) == 1) & (P.diagonal() > 0)
    lone[quadratic.penalised] = False
    candidates = np.flatnonzero(lone & (quadratic.q == 0))
    rows, first = np.unique(by_column.indices[by_column.indptr[candidates]], return_index=True)
    rows, residuals = rows[rows < zero], candidates[first[rows < zero]]
    kept = np.setdiff1d(np.arange(A.shape[1]), residuals)
    factor = np.sqrt(P.diagonal()[residuals]) / by_column.data[by_column.indptr[residuals]]
    if residuals.size:
        A = A[:, kept]

    root = _root(P[kept][:, kept])
    fit = Rows(
        np.vstack([factor[:, None] * A[rows].toarray(), root]),
        np.concatenate([factor * b[rows], np.zeros(len(root))]),
    )
    hard = np.setdiff1d(np.arange(zero), rows)
    G, h = A[zero:], b[zero:]
    is_sign = (np.diff(G.indptr) == 1) & (h == 0)
    signs, count = G[is_sign], np.arange(kept.size)
    lasso = Lasso(
        fit,
        Rows(A[hard].toarray(), b[hard]),
        (G[~is_sign], h[~is_sign]),
        quadratic.q[kept],
        np.isin(count, signs.indices[signs.data < 0]),
        np.isin(count, signs.indices[signs.data > 0]),
    )
    return lasso, kept


def _root(P: sp.csc_array) -> Array:
    """Return an R with RᵀR = P, and no more rows than P's rank."""
    used = np.flatnonzero(P.diagonal())
    values, vectors = np.linalg.eigh(P[used][:, used].toarray())
    positive = values > _NULL * values.max(initial=0.0)
    root = np.zeros((positive.sum(), P.shape[1]))
    root[:, used] = (vectors[:, positive] * np.sqrt(values[positive])).T
    return root
