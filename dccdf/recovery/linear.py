"""Linear algebra that serves a matrix, dense or sparse, and an operator alike."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr

from dccdf.model.fit import Fit, lengths
from dccdf.model.program import Array
from dccdf.penalties.checks import dense

#: A matrix is factorised if that takes no more than about a second: rows × columns × the fewer.
AFFORDABLE = 1e10
#: A singular value counts towards the rank above this share of the largest.
SIGNIFICANT = 1e-6
#: Scaling rows and columns in turn this often leaves little of their units.
SWEEPS = 3


def can_factorise(A: Any, columns: int | None = None) -> bool:
    """Return whether A, or that many of its columns, is small enough for dense linear algebra."""
    m, n = A.shape[0], A.shape[1] if columns is None else columns
    return not isinstance(A, LinearOperator) and float(m) * n * min(m, n) <= AFFORDABLE


def rank(A: Any) -> int:
    """Return the numerical rank, or the most that it can be where A cannot be factorised."""
    if not can_factorise(A):
        return int(min(A.shape))
    wide = A if A.shape[0] <= A.shape[1] else A.T
    gram = dense(wide @ wide.conj().T)
    pivoted_cholesky = la.get_lapack_funcs("pstrf", (gram,))
    return int(pivoted_cholesky(gram, tol=SIGNIFICANT**2 * gram.diagonal().real.max())[2])


def least_squares(fit: Fit, support: Array, target: Array, tolerance: float) -> Array:
    """Return the z on the support with Az nearest the target; iteratively, to the tolerance."""
    A, z = fit.A, np.zeros(fit.A.shape[1], dtype=target.dtype)
    if not support.size:
        return z
    if can_factorise(A, support.size):
        columns = dense(A[:, support]) / fit.lengths[support]
        cutoff = np.finfo(float).eps * max(columns.shape)
        z[support] = la.lstsq(columns, target, cutoff, lapack_driver="gelsy", check_finite=False)[0]
        return z / fit.lengths

    def forward(part: Array) -> Array:
        z[support] = part
        return A @ z

    shape = (A.shape[0], support.size)
    restricted = LinearOperator(shape, forward, lambda r: (fit.adjoint @ r)[support], dtype=z.dtype)
    z[support] = lsmr(restricted, target, atol=tolerance, btol=tolerance, maxiter=500)[0]
    return z


def equilibrated(A: Any, *, rows: bool, columns: bool) -> tuple[Any, Array, Array]:
    """Return A with rows or columns of length 1, and what each row and column was divided by."""
    by_row, by_column = np.ones(A.shape[0]), np.ones(A.shape[1])
    for _ in range(0 if isinstance(A, LinearOperator) else SWEEPS if rows and columns else 1):
        if rows:
            factors = lengths(A, axis=1)
            A, by_row = _divided(A, factors[:, None]), by_row * factors
        if columns:
            factors = lengths(A, axis=0)
            A, by_column = _divided(A, factors[None, :]), by_column * factors
    return A, by_row, by_column


def _divided(A: Any, factors: Array) -> Any:
    return sp.csr_array(A.multiply(1 / factors)) if sp.issparse(A) else A / factors
