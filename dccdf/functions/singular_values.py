"""The weighted nuclear norm, whose prox is singular value thresholding.

J.-F. Cai, E. J. Candès and Z. Shen (2010), A singular value thresholding algorithm for matrix
completion.
"""

import numpy as np

from dccdf.functions.base import ConvexFunction, PerEntry
from dccdf.linalg.indexing import as_matrix, as_vector
from dccdf.linalg.partial_svd import PartialSvd
from dccdf.numerics import Array, svd


class NuclearNorm(ConvexFunction):
    """Σ weightsᵢ·σᵢ, over the descending singular values of the matrix whose entries are v.

    It is convex if the weights are equal. If they ascend it is not, but thresholding is still its
    exact prox. The prox finds only the singular values that it keeps, from the last call's
    vectors. So it is exact in the first call, after `decomposition.reset()`, and as v settles.
    """

    description = "singular values"

    def __init__(self, weights: PerEntry, shape: tuple[int, int], size: int) -> None:
        """`size` is that of v, which has two entries for each one of a complex matrix."""
        self.weights = weights + np.zeros(min(shape))
        self.shape, self.group = shape, size
        self.decomposition = PartialSvd()
        #: The singular values of the prox's last result.
        self.last_values = np.zeros(min(shape))

    def reweighted(self, weights: Array) -> "NuclearNorm":
        """Return the norm with other weights, whose prox goes on from this one's vectors."""
        norm = NuclearNorm(weights, self.shape, self.group)
        norm.decomposition = self.decomposition
        return norm

    def value(self, v: Array) -> float:
        return float(self.weights @ svd(as_matrix(v, self.shape))[1])

    def prox(self, v: Array, step: PerEntry) -> Array:
        if not np.isfinite(v.sum()):  # the caller will notice, and LAPACK would raise
            return v
        thresholds = np.max(step) * self.weights
        left, values, right = self.decomposition.above(as_matrix(v, self.shape), thresholds)
        shrunk = values - thresholds[: values.size]
        self.last_values = np.pad(shrunk, (0, self.weights.size - shrunk.size))
        return as_vector((right.T @ (left * shrunk).T).T)  # so that it is made in column order

    def gradient(self, v: Array) -> Array:
        left, _, right = svd(as_matrix(v, self.shape))
        return as_vector(left * self.weights @ right)
