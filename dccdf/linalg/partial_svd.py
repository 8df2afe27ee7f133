"""The leading singular triplets of a matrix that changes a little from one call to the next.

Each call takes one step of subspace iteration from the last call's right singular vectors V:

    Q = an orthonormal basis of XV,    X ≈ Q·(QᴴX),

and decomposes the small matrix QᴴX. So the triplets become exact as the matrices settle.

N. Halko, P.-G. Martinsson and J. A. Tropp (2011), Finding structure with randomness.
"""

import numpy as np
import scipy.linalg as la

from dccdf.numerics import Array, svd

#: For r triplets, V has OVERSAMPLING_FACTOR·r + OVERSAMPLING columns. The further ones speed up
#: the convergence, and show when another singular value rises above its threshold.
OVERSAMPLING = 8
OVERSAMPLING_FACTOR = 1.2
#: Once V has more than MAX_FRACTION·min(m, n) columns, a full decomposition is as quick.
MAX_FRACTION = 0.4


class PartialSvd:
    """Follows one sequence of matrices. The first call is a full decomposition."""

    def __init__(self) -> None:
        self._basis: Array | None = None
        #: Whether the last call was a full decomposition.
        self.was_full = True

    def reset(self) -> None:
        """Make the next call a full decomposition."""
        self._basis = None

    def above(self, X: Array, thresholds: Array) -> tuple[Array, Array, Array]:
        """Return U, σ and Vᴴ for the σᵢ that exceed their thresholds, which must not descend."""
        while True:
            left, values, right = self._decomposed(X)
            rank = int(np.count_nonzero(values > thresholds[: values.size]))
            count = int(OVERSAMPLING_FACTOR * rank) + OVERSAMPLING
            self.was_full = self._basis is None
            if self.was_full or rank + OVERSAMPLING / 2 < values.size:
                break
            # Nearly all are above their thresholds, so the subspace may have missed some.
            self._follow(right, count + OVERSAMPLING, min(X.shape))
        self._follow(right, count, min(X.shape))
        return left[:, :rank], values[:rank], right[:rank]

    def _decomposed(self, X: Array) -> tuple[Array, Array, Array]:
        if self._basis is None:
            return svd(X)
        Q = la.qr(X @ self._basis, mode="economic", check_finite=False)[0]
        right, values, left = svd(X.conj().T @ Q)
        return Q @ left.conj().T, values, right.conj().T

    def _follow(self, right: Array, count: int, max_rank: int) -> None:
        """Keep `count` vectors for the next call: the leading ones, and random ones if need be."""
        if count > MAX_FRACTION * max_rank:
            self._basis = None
            return
        shape = max(count - len(right), 0), right.shape[1]
        random = np.random.default_rng(count).standard_normal(shape)
        self._basis = np.vstack([right[:count], random]).conj().T
