"""Least squares with a dense matrix, a sparse one or an operator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from dccdf.linalg.affine import Matrix, scaled, times
from dccdf.numerics import Array, dense, norm_inf

#: A matrix is factorised if that takes no more than about a second: rows × columns × the fewer.
AFFORDABLE = 1e10
#: Up to this many operations, a sparse matrix is quicker made dense.
TINY = 1e6
#: A singular value counts towards the rank above this share of the largest.
SIGNIFICANT = 1e-6
#: On rows of length 1, this ridge damps only what rounding has made of dependent ones.
RIDGE = 1e-13
REFINEMENTS, ITERATIONS = 3, 100
#: A(iv) and iA(v) differ by less than this share even in single precision, if A is complex-linear.
NONLINEAR = 1e-5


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
        if self.is_operator:
            return self.A.H
        return self.A.conj().T if np.iscomplexobj(self.A) else self.A.T

    @cached_property
    def norm(self) -> float:
        """‖y‖, or 1 if that is 0."""
        return float(np.linalg.norm(self.y)) or 1.0

    @cached_property
    def lengths(self) -> Array:
        """The length of each column, or of a typical one for an operator."""
        if not self.is_operator:
            return lengths(self.A, axis=0)
        probe = np.random.default_rng(0).standard_normal(self.A.shape[1])
        return np.full(probe.size, np.linalg.norm(self.A @ probe) / np.linalg.norm(probe) or 1.0)

    @cached_property
    def rank(self) -> int:
        """The numerical rank, or the most that it can be where A cannot be factorised."""
        if not self.can_factorise():
            return int(min(self.A.shape))
        return self._pivots(self.A if self.A.shape[0] <= self.A.shape[1] else self.A.T).size

    def independent(self) -> "System":
        """Return it without the rows that the others span, unless its columns are independent."""
        if (
            not self.can_factorise()
            or self.rank in self.A.shape
            or self.y.size**3 > AFFORDABLE * 10
        ):
            return self
        rows = np.sort(self._pivots(self.A))
        return System(self.A[rows], self.y[rows])

    @staticmethod
    def _pivots(rows: Matrix) -> Array:
        gram = dense(rows @ rows.conj().T)
        pivoted_cholesky = la.get_lapack_funcs("pstrf", (gram,))
        _, order, rank, _ = pivoted_cholesky(gram, tol=SIGNIFICANT**2 * gram.diagonal().real.max())
        return order[:rank] - 1

    def equilibrated(self) -> tuple["System", Array]:
        """Return the system with rows of length 1, and what each was multiplied by."""
        if self.is_operator:
            return self, np.ones(self.y.size)
        factors = 1 / lengths(self.A, axis=1)
        return System(scaled(self.A, factors), factors * self.y), factors

    def compressed(self) -> "System":
        """Return rows with the same squared error up to a constant, no more than the columns."""
        if self.A.shape[0] <= (n := self.A.shape[1]):
            return self
        triangle = la.qr(np.column_stack([self.A, self.y]), mode="r")[0]
        return System(triangle[:n, :n].copy(), triangle[:n, n].copy())

    def can_factorise(self, columns: int | None = None) -> bool:
        """Return whether A, or that many of its columns, suits dense linear algebra."""
        m, n = self.A.shape[0], self.A.shape[1] if columns is None else columns
        return not self.is_operator and float(m) * n * min(m, n) <= AFFORDABLE

    def columns(self, kept: Array) -> Array | None:
        """Return some columns of an operator, or None if it has none, as a conjugation has not."""
        count = self.A.shape[1]
        if np.iscomplexobj(self.y):
            image, turned = (self.A @ (phase * np.cos(np.arange(count))) for phase in (1 + 0j, 1j))
            if norm_inf(turned - 1j * image) > NONLINEAR * norm_inf(image):
                return None
        unit_vectors = ((np.arange(count) == j).astype(self.y.dtype) for j in kept)
        return np.transpose([self.A @ e for e in unit_vectors])

    def residual(self, z: Array) -> Array:
        """Return y − Az."""
        return self.y - times(self.A, z)

    def fit(self, support: Array, target: Array, tolerance: float) -> Array:
        """Return the z on the support with Az nearest the target; iteratively, to the tolerance."""
        A, z = self.A, np.zeros(self.A.shape[1], dtype=target.dtype)
        if not support.size:
            return z
        if self.can_factorise(support.size):
            columns = dense(A[:, support]) / self.lengths[support]
            cutoff = np.finfo(float).eps * max(columns.shape)
            found = la.lstsq(columns, target, cutoff, lapack_driver="gelsy", check_finite=False)
            z[support] = found[0]
            return z / self.lengths

        def forward(part: Array) -> Array:
            z[support] = part
            return A @ z

        shape = (A.shape[0], support.size)
        within = LinearOperator(
            shape, forward, lambda r: (self.adjoint @ r)[support], dtype=z.dtype
        )
        z[support] = lsmr(within, target, atol=tolerance, btol=tolerance, maxiter=500)[0]
        return z


def lengths(matrix: Matrix, axis: int) -> Array:
    """Return the length of each column (axis 0) or row (axis 1), with the largest in place of 0."""
    if sp.issparse(matrix):
        norms = sp.linalg.norm(matrix, axis=axis)
    else:
        real = abs(matrix) if np.iscomplexobj(matrix) else matrix
        norms = np.sqrt(np.einsum(real, [0, 1], real, [0, 1], [1 - axis]))
    return np.where(norms > 0, norms, norm_inf(norms) or 1.0)


def least_norm(M: Matrix, target: Array, *, thorough: bool = True) -> Array:
    """Return the shortest d with M·d nearest the target, for rows no longer than about 1.

    A large sparse matrix is factorised only if iteration is too slow, and that is `thorough`.
    """
    m, n = M.shape
    work, is_operator = float(m) * n * min(m, n), isinstance(M, LinearOperator)
    if not is_operator and work <= (TINY if sp.issparse(M) or not thorough else AFFORDABLE):
        cutoff = np.sqrt(RIDGE) / 1e3
        return la.lstsq(dense(M), target, cutoff, lapack_driver="gelsy", check_finite=False)[0]
    d, reason = lsmr(M, target, atol=1e-12, btol=1e-12, conlim=0, maxiter=ITERATIONS)[:2]
    if reason == 7 and thorough and sp.issparse(M):
        blocks: Any = [[sp.eye_array(n), M.T], [M, -RIDGE * sp.eye_array(m)]]
        solve = splu(sp.block_array(blocks, format="csc")).solve
        for _ in range(REFINEMENTS):
            d += solve(np.concatenate([np.zeros(n), target - M @ d]))[:n]
    return d
