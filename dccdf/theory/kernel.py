"""The kernel of a matrix, whatever the units of its rows and columns."""

import numpy as np
import scipy.linalg

from dccdf.penalties.checks import EPS, Array

#: A factorisation is exact for a matrix within this much of the given one, relative to its norm
#: and per row or column. It is eight times what `numpy.linalg.matrix_rank` allows.
ROUNDING = 8 * EPS
#: Entries below NEGLIGIBLE·(the largest) may be a solver's error, so they are tried as zeros.
NEGLIGIBLE = 1e-8


class Kernel:
    """Ker A. Columns that are dependent to rounding count as dependent.

    Attributes
    ----------
    balanced : ndarray
        A with its rows and columns scaled to about 1. The factors are powers of 2, so no digit
        changes. Ranks are judged on this matrix.
    units : ndarray
        The column factors: v is in Ker A when ``units * v`` is in the kernel of `balanced`.
    independent : ndarray
        As many rows of `balanced` as its rank.
    rows : ndarray
        The same rows in A's column units. Their kernel contains Ker A, so what is proved of it
        holds for A even if the rank is misjudged.
    basis : ndarray
        Orthonormal rows with the span of `rows`.
    rounding, rank_tol : float
        The relative error of a factorisation, and the singular value that counts as 0.
    """

    def __init__(self, A: Array) -> None:
        self.N = A.shape[1]
        A = A / _power_of_two(np.abs(A).max(axis=1))[:, None]
        self.units = _power_of_two(np.abs(A).max(axis=0))
        self.balanced = A / self.units
        singular = scipy.linalg.svdvals(self.balanced)
        self.rounding = ROUNDING * max(A.shape)
        self.rank_tol = self.rounding * max(singular[0], 1.0)
        self.rank = int(np.sum(singular > self.rank_tol))
        self.dimension = self.N - self.rank
        chosen = scipy.linalg.qr(self.balanced.T, mode="r", pivoting=True)[1][: self.rank]
        self.independent, self.rows = self.balanced[chosen], A[chosen]
        self.basis = np.linalg.qr(self.rows.T)[0].T

    def project(self, vectors: Array) -> Array:
        """Return the nearest kernel vector to each row."""
        return vectors - vectors @ self.basis.T @ self.basis

    def short_vector(self) -> Array:
        """Return a kernel vector with at most rank + 1 nonzeros."""
        size = self.rank + 1
        u = np.linalg.svd(self.independent[:, :size])[2][-1]
        return np.pad(u, (0, self.N - size)) / self.units

    def snap(self, v: Array) -> Array | None:
        """Return a vector near v that is in the kernel to rounding, or None if there is none.

        Its largest magnitude is 1, and it has exact zeros where it can.
        """
        u = self.units * v
        size = np.abs(u)
        for support in (size > NEGLIGIBLE * size.max(), size > 0, size >= 0):
            _, singular, right = np.linalg.svd(self.balanced[:, support], full_matrices=False)
            span = right[singular > self.rank_tol]
            snapped = np.zeros(self.N)
            snapped[support] = u[support] - span.T @ (span @ u[support])
            # If most of the vector is projected away, the rest is rounding error.
            if np.linalg.norm(snapped) > np.linalg.norm(u) / 2:
                snapped /= self.units
                return snapped / np.abs(snapped).max()
        return None


def _power_of_two(sizes: Array) -> Array:
    return np.ldexp(0.5, np.frexp(sizes)[1])
