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
    P, A, b, zero = quadratic.P, quadratic.A, quadratic.b, quadratic.n_equalities
    kept, fit, equalities = (
        np.arange(A.shape[1]),
        Rows.none(A.shape[1]),
        Rows(A[:zero].toarray(), b[:zero]),
    )
    G, h = A[zero:], b[zero:]
    if P.nnz:
        lone = (np.bincount(A.indices, minlength=kept.size) == 1) & (np.diff(P.indptr) == 1)
        lone &= (P.diagonal() > 0) & (quadratic.q == 0) & equalities.M.any(axis=0)
        lone[quadratic.penalised] = False
        rows, columns = np.nonzero(equalities.M[:, lone])
        rows, first = np.unique(rows, return_index=True)
        residuals = np.flatnonzero(lone)[columns[first]]
        factor = np.sqrt(P.diagonal()[residuals]) / equalities.M[rows, residuals]
        kept = np.setdiff1d(kept, residuals)
        M, G, root = equalities.M[:, kept], G[:, kept], _root(P[kept][:, kept])
        fit = Rows(
            np.vstack([factor[:, None] * M[rows], root]),
            np.concatenate([factor * b[rows], np.zeros(len(root))]),
        )
        equalities = Rows(np.delete(M, rows, axis=0), np.delete(equalities.d, rows))
    is_sign = (np.diff(G.indptr) == 1) & (h == 0)
    signs, count = G[is_sign], np.arange(kept.size)
    lasso = Lasso(
        fit,
        equalities,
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
