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


def as_matrix(v: Array, shape: tuple[int, int]) -> Array:
    """Return a real vector as a matrix, which is complex if the vector is twice as long."""
    is_complex = v.size > np.prod(shape)
    return (v[::2] + 1j * v[1::2] if is_complex else v).reshape(shape, order="F")


def as_vector(X: Array) -> Array:
    """Return a matrix as a real vector, with each real part followed by its imaginary part."""
    return np.ascontiguousarray(flat(X)).view(float)


def as_slice(indices: Array) -> slice | Array:
    """Return consecutive indices as a slice, which NumPy reads without a copy."""
    is_consecutive = indices.size and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if is_consecutive else indices
