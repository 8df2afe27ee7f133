"""Indices and sums for an array X that is stored as vec(X), in column-major order as in CVXPY."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import selection
from dccdf.numerics import Array, flat


def flat_indices(shape: tuple[int, ...]) -> Array:
    """Return the array of this shape that holds each entry's index in vec(X)."""
    return np.arange(int(np.prod(shape))).reshape(shape, order="F")


def summation(shape: tuple[int, ...], axis: Any, weights: Any = 1.0) -> sp.csr_array:
    """Return S with S·vec(X) = vec(sum(weights * X, axis)), for an X of this shape.

    As in NumPy, `axis` is one axis, a tuple of them, or None for all.
    """
    summed_shape = np.array(shape, dtype=int)
    summed_shape[slice(None) if axis is None else np.atleast_1d(axis)] = 1
    row_of_entry = flat(np.broadcast_to(flat_indices(tuple(summed_shape)), shape))
    return selection(row_of_entry, int(summed_shape.prod()), flat(weights)).T.tocsr()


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
