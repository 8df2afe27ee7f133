"""Lay a problem's variables out in x, the one real vector that every solver here works on.

Each variable has a slice u of x, its *coordinates*, and vec(variable) = E·u for a sparse matrix E,
its *embedding*. For a plain real variable, E is the identity. A symmetric, Hermitian, diagonal or
sparse variable has coordinates for its free entries alone, so that its structure needs no
constraints. A complex entry has two coordinates, side by side.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.cvxpy_api import pattern
from dccdf.linalg.affine import selection
from dccdf.linalg.indexing import flat_indices
from dccdf.numerics import Array, flat


class Layout:
    """The map between x and the values of some variables."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        #: Each variable's embedding, or None for the identity.
        self.embeddings = [_embedding(variable) for variable in variables]
        counts = [
            variable.size if E is None else E.shape[1]
            for variable, E in zip(variables, self.embeddings, strict=True)
        ]
        #: Where each variable's coordinates begin, and where the last one's end.
        self.starts = np.cumsum([0, *counts])
        self.size = int(self.starts[-1])
        #: Whether each coordinate is 0 or 1.
        self.boolean = self._mask("boolean")
        #: Whether each coordinate is an integer, as the Boolean ones are too.
        self.integer = self.boolean | self._mask("integer")

    def pack(self, values: Sequence[Any]) -> Array:
        """Return the x that is nearest, in least squares, to a value for each variable."""
        coordinates = [np.zeros(0)]
        for value, E in zip(map(flat, values), self.embeddings, strict=True):
            # A coordinate is the mean of the entries that it stands for.
            coordinates.append(value if E is None else E.conj().T @ value / abs(E).sum(axis=0))
        return np.concatenate(coordinates).real

    def unpack(self, x: Array) -> list[Array]:
        """Return each variable's value, as a new array."""
        coordinates = np.split(x, self.starts[1:])
        values = []
        for variable, E, u in zip(self.variables, self.embeddings, coordinates, strict=False):
            entries = u.copy() if E is None else E @ u
            values.append(entries.reshape(variable.shape, order="F"))
        return values

    def _mask(self, attribute: str) -> Array:
        """Return whether each coordinate has this attribute of CVXPY's variables."""
        if not any(variable.attributes[attribute] for variable in self.variables):
            return np.zeros(self.size, dtype=bool)
        return self.pack([pattern(variable, attribute) for variable in self.variables]) > 0


def _embedding(variable: cp.Variable) -> sp.csr_array | None:
    """Return E with vec(variable) = E·coordinates, or None if that is the identity."""
    attributes = {name for name, value in variable.attributes.items() if name != "bounds" and value}
    is_hermitian = not attributes.isdisjoint({"hermitian", "PSD", "NSD"})
    is_mirrored = is_hermitian or "symmetric" in attributes
    if not (is_mirrored or attributes & {"diag", "sparsity"} or variable.is_complex()):
        return None

    index = flat_indices(variable.shape)
    mirror_index = index.swapaxes(-1, -2) if is_mirrored or "diag" in attributes else index
    if "sparsity" in attributes:
        can_be_nonzero = pattern(variable, "sparsity")
    elif is_mirrored:
        can_be_nonzero = np.ones(variable.shape, dtype=bool)
    else:  # the diagonal of a diagonal matrix, and every entry of any other variable
        can_be_nonzero = index == mirror_index
    # The imaginary part of a Hermitian matrix is antisymmetric, and so zero on the diagonal.
    imaginary_sign = np.sign(index - mirror_index) if is_hermitian else np.ones(variable.shape)
    has_real_part = flat(can_be_nonzero) & ("imag" not in attributes)
    has_imaginary_part = flat(can_be_nonzero & (imaginary_sign != 0)) & variable.is_complex()

    # Label the real part of entry k as 2k, and its imaginary part as 2k + 1. An entry shares the
    # labels of its mirror image. The coordinates are the labels in use, in their order.
    real_label = 2 * flat(np.minimum(index, mirror_index))
    imaginary_label = real_label + 1
    labels = np.union1d(real_label[has_real_part], imaginary_label[has_imaginary_part])
    real_column = np.where(has_real_part, np.searchsorted(labels, real_label), -1)
    E = selection(real_column, labels.size)
    if not variable.is_complex():
        return E
    imaginary_column = np.where(has_imaginary_part, np.searchsorted(labels, imaginary_label), -1)
    return E + selection(imaginary_column, labels.size, 1j * flat(imaginary_sign))
