"""Where the variables' entries stand in x, the real vector that every engine works on.

Symmetry, a sparsity pattern and the like hold by construction: such a variable has only its free
coordinates in x. A complex entry has two, side by side.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.cvxpy_api import pattern
from dccdf.linalg.affine import selection
from dccdf.numerics import Array, flat


class Layout:
    """The map between x and the values of some variables."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        #: For each variable, the matrix from its coordinates to its entries; None for the identity.
        self.embeddings = [_embedding(variable) for variable in variables]
        pairs = zip(variables, self.embeddings, strict=True)
        #: Where each variable's coordinates begin, and where the last one's end.
        self.starts = np.cumsum([0, *(v.size if E is None else E.shape[1] for v, E in pairs)])
        self.size = int(self.starts[-1])
        self.boolean = self._marked("boolean")
        self.integer = self.boolean | self._marked("integer")

    def pack(self, values: Sequence[Any]) -> Array:
        """Return the x nearest to a value for each variable."""
        parts = [np.zeros(0)]
        for value, E in zip(map(flat, values), self.embeddings, strict=True):
            parts.append(value if E is None else E.conj().T @ value / abs(E).sum(axis=0))
        return np.concatenate(parts).real

    def unpack(self, x: Array) -> list[Array]:
        """Return each variable's value, as a new array."""
        parts = zip(self.variables, self.embeddings, np.split(x, self.starts[1:]), strict=False)
        return [(u.copy() if E is None else E @ u).reshape(v.shape, order="F") for v, E, u in parts]

    def _marked(self, attribute: str) -> Array:
        if not any(variable.attributes[attribute] for variable in self.variables):
            return np.zeros(self.size, dtype=bool)
        return self.pack([pattern(variable, attribute) for variable in self.variables]) > 0


def _embedding(variable: cp.Variable) -> sp.csr_array | None:
    has = {name for name, value in variable.attributes.items() if name != "bounds" and value}
    mirrored = has & {"symmetric", "hermitian", "PSD", "NSD"}
    if not (mirrored or has & {"diag", "sparsity"} or variable.is_complex()):
        return None
    place = np.arange(variable.size).reshape(variable.shape, order="F")
    mirror = place.swapaxes(-1, -2) if mirrored or "diag" in has else place
    free = (
        pattern(variable, "sparsity") if "sparsity" in has else (place == mirror) | bool(mirrored)
    )
    # Each entry's real and imaginary part is a coordinate, named by its place, or else is zero.
    sign = np.sign(place - mirror) if mirrored - {"symmetric"} else np.ones(variable.shape)
    owner = 2 * flat(np.minimum(place, mirror))
    real = np.where(flat(free) & ("imag" not in has), owner, -1)
    imaginary = np.where(flat(free & (sign != 0)) & variable.is_complex(), owner + 1, -1)
    used = np.setdiff1d(np.append(real, imaginary), -1)
    real, imaginary = (np.where(n < 0, -1, np.searchsorted(used, n)) for n in (real, imaginary))
    E = selection(real, used.size)
    return E + selection(imaginary, used.size, 1j * flat(sign)) if variable.is_complex() else E
