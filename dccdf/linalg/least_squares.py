"""Linear least squares, min ‖Az − y‖, where A is a dense matrix, a sparse one or an operator.

`System` holds the measurements of a sparse recovery problem, and refits them on a support.
`least_norm` finds the smallest correction that satisfies some linear equations. Both use QR with
column pivoting where that is affordable, and otherwise LSMR (Fong and Saunders, "LSMR: An iterative
algorithm for sparse least-squares problems", SIAM J. Sci. Comput., 2011).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from dccdf.linalg.affine import Matrix, scaled, times
from dccdf.numerics import Array, dense, norm_inf
from dccdf.tolerances import (
    COMPLEX_LINEARITY_TOLERANCE,
    LEAST_NORM_RANK_CUTOFF,
    LEAST_NORM_RIDGE,
    ROUNDING,
    SIGNIFICANT_SINGULAR_VALUE,
)

#: The most operations, m·n·min(m, n), to spend on a dense factorisation: about a second's worth.
MAX_FACTORISATION_WORK = 1e10
#: Up to this m·n·min(m, n), a dense factorisation is quicker than LSMR, even of a sparse matrix.
SMALL_FACTORISATION_WORK = 1e6
#: Steps of iterative refinement. Each multiplies the error by the relative error of one solve, so a
#: few are enough.
REFINEMENTS = 3
#: LSMR's iteration limit, which is enough for a well-conditioned matrix of any size.
MAX_LSMR_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class System:
    """The two sides of Az ≈ y, real or complex."""

    A: Matrix
    y: Array

    @property
    def is_operator(self) -> bool:
        return isinstance(self.A, LinearOperator)

    @cached_property
    def adjoint(self) -> Matrix:
        """Aᴴ."""
        if self.is_operator:
            return self.A.H
        return self.A.conj().T if np.iscomplexobj(self.A) else self.A.T

    @cached_property
    def norm(self) -> float:
        """‖y‖, or 1 if that is 0."""
        return float(np.linalg.norm(self.y)) or 1.0

    @cached_property
    def lengths(self) -> Array:
        """The norm of each column, never 0. For an operator, an estimate of the typical norm."""
        if not self.is_operator:
            return lengths(self.A, axis=0)
        probe = np.random.default_rng(0).standard_normal(self.A.shape[1])
        return np.full(probe.size, np.linalg.norm(self.A @ probe) / np.linalg.norm(probe) or 1.0)

    @cached_property
    def rank(self) -> int:
        """The numerical rank of A, or min(m, n) if A cannot be factorised."""
        m, n = self.A.shape
        if not self.can_factorise():
            return int(min(m, n))
        return _independent_rows(self.A if m <= n else self.A.T).size

    def independent(self) -> "System":
        """Return the system without the rows that the others span.

        It is unchanged if A has full column rank, or if the rank is too costly to find.
        """
        if not self.can_factorise() or self.rank in self.A.shape:
            return self
        # Cholesky's method on the m × m Gram matrix takes only a fraction of m³ operations.
        if self.y.size**3 > 10 * MAX_FACTORISATION_WORK:
            return self
        rows = np.sort(_independent_rows(self.A))
        return System(self.A[rows], self.y[rows])

    def equilibrated(self) -> tuple["System", Array]:
        """Return the system with rows of norm 1, and their factors. An operator is unchanged."""
        if self.is_operator:
            return self, np.ones(self.y.size)
        factors = 1 / lengths(self.A, axis=1)
        return System(scaled(self.A, factors), factors * self.y), factors

    def compressed(self) -> "System":
        """Return a system with no more rows than columns, and the same ‖Az − y‖² up to a constant.

        For a tall A = QR, which must be dense, that is Rz ≈ Qᴴy.
        """
        m, n = self.A.shape
        if m <= n:
            return self
        triangle = la.qr(np.column_stack([self.A, self.y]), mode="r")[0]
        return System(triangle[:n, :n].copy(), triangle[:n, n].copy())

    def can_factorise(self, columns: int | None = None) -> bool:
        """Return whether a dense factorisation of A, or of `columns` of them, is affordable."""
        m = self.A.shape[0]
        n = self.A.shape[1] if columns is None else columns
        return not self.is_operator and _factorisation_work(m, n) <= MAX_FACTORISATION_WORK

    def columns(self, kept: Array) -> Array | None:
        """Return the columns `kept` of an operator, as a dense matrix.

        Return None if it is linear only over the reals, as a conjugation is, and so has no columns.
        """
        n = self.A.shape[1]
        if np.iscomplexobj(self.y):
            probe = np.cos(np.arange(n)).astype(complex)  # any vector without a pattern
            image = self.A @ probe
            discrepancy = self.A @ (1j * probe) - 1j * image
            if norm_inf(discrepancy) > COMPLEX_LINEARITY_TOLERANCE * norm_inf(image):
                return None
        unit_vectors = ((np.arange(n) == j).astype(self.y.dtype) for j in kept)
        return np.transpose([self.A @ e for e in unit_vectors])

    def residual(self, z: Array) -> Array:
        """Return y − Az."""
        return self.y - times(self.A, z)

    def fit(self, support: Array, target: Array, tolerance: float) -> Array:
        """Return the z that minimises ‖Az − target‖ and is zero off the support.

        `tolerance` is LSMR's, and matters only if the support's columns cannot be factorised.
        """
        A = self.A
        z = np.zeros(A.shape[1], dtype=target.dtype)
        if not support.size:
            return z
        if self.can_factorise(support.size):
            columns = dense(A[:, support]) / self.lengths[support]
            cutoff = np.finfo(float).eps * max(columns.shape)  # as in NumPy's `matrix_rank`
            z[support] = _solve_by_qr(columns, target, cutoff)
            return z / self.lengths

        def forward(z_on_support: Array) -> Array:
            z[support] = z_on_support
            return A @ z

        def backward(residual: Array) -> Array:
            return (self.adjoint @ residual)[support]

        restricted = LinearOperator((A.shape[0], support.size), forward, backward, dtype=z.dtype)
        # No factorisation takes over from this, so it may run for longer than in `least_norm`.
        limit = 5 * MAX_LSMR_ITERATIONS
        z[support] = lsmr(restricted, target, atol=tolerance, btol=tolerance, maxiter=limit)[0]
        return z


def lengths(matrix: Matrix, axis: int) -> Array:
    """Return the norm of each column (axis 0) or row (axis 1), for use as a divisor.

    A norm of 0 is replaced by the largest norm, or by 1 if all are 0.
    """
    if sp.issparse(matrix):
        norms = sp.linalg.norm(matrix, axis=axis)
    else:
        moduli = abs(matrix) if np.iscomplexobj(matrix) else matrix
        norms = np.sqrt(np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", moduli, moduli))
    return np.where(norms > 0, norms, norm_inf(norms) or 1.0)


def least_norm(M: Matrix, target: Array, *, thorough: bool = True) -> Array:
    """Return the shortest d that minimises ‖Md − target‖. M's rows have norms of at most about 1.

    Unless `thorough`, only a small matrix is factorised, and d may be LSMR's unconverged iterate.
    """
    m, n = M.shape
    if not isinstance(M, LinearOperator):
        prefers_qr = thorough and not sp.issparse(M)
        max_work = MAX_FACTORISATION_WORK if prefers_qr else SMALL_FACTORISATION_WORK
        if _factorisation_work(m, n) <= max_work:
            return _solve_by_qr(dense(M), target, LEAST_NORM_RANK_CUTOFF)
    d, stop_code = lsmr(
        M, target, atol=ROUNDING, btol=ROUNDING, conlim=0, maxiter=MAX_LSMR_ITERATIONS
    )[:2]
    reached_iteration_limit = stop_code == 7
    if reached_iteration_limit and thorough and sp.issparse(M):
        # This augmented system gives the step Mᵀ(MMᵀ + δI)⁻¹·residual, and is as sparse as M.
        blocks: Any = [[sp.eye_array(n), M.T], [M, -LEAST_NORM_RIDGE * sp.eye_array(m)]]
        solve = splu(sp.block_array(blocks, format="csc")).solve
        for _ in range(REFINEMENTS):
            d += solve(np.concatenate([np.zeros(n), target - M @ d]))[:n]
    return d


def _factorisation_work(m: int, n: int) -> float:
    return float(m) * n * min(m, n)


def _solve_by_qr(M: Array, target: Array, rank_cutoff: float) -> Array:
    return la.lstsq(M, target, rank_cutoff, lapack_driver="gelsy", check_finite=False)[0]


def _independent_rows(M: Matrix) -> Array:
    """Return the indices of rows that form a basis of M's row space, by pivoted Cholesky of MMᴴ."""
    gram = dense(M @ M.conj().T)
    pivoted_cholesky = la.get_lapack_funcs("pstrf", (gram,))
    _, pivots, rank, _ = pivoted_cholesky(
        gram, tol=SIGNIFICANT_SINGULAR_VALUE**2 * gram.diagonal().real.max()
    )
    return pivots[:rank] - 1  # LAPACK counts from 1
