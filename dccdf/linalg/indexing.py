"""Index an array whose entries are kept as a vector, in CVXPY's column order."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import selection
from dccdf.numerics import Array, flat


def places(shape: tuple[int, ...]) -> Array:
    """Return each entry's place in column order."""
    return np.arange(int(np.prod(shape))).reshape(shape, order="F")


def summation(shape: tuple[int, ...], axis: Any, weights: Any = 1.0) -> sp.csr_array:
    """Return the matrix that sums an array, times weights, along some axes or else all."""
    kept = np.array(shape, dtype=int)
    kept[slice(None) if axis is None else np.atleast_1d(axis)] = 1
    owners = flat(np.broadcast_to(places(tuple(kept)), shape))
    return selection(owners, int(kept.prod()), flat(weights)).T.tocsr()
