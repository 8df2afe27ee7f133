"""Matrices of the form E + Σₖ Lₖ·Aₖ·Rₖ, where each Aₖ is an operator known only by its products.

A model may index, scale, add and stack the results of matrix-free operators, such as an FFT. SciPy
would hide all that inside one more `LinearOperator`. Here the explicit matrices E, Lₖ and Rₖ absorb
it, so that a row which involves no operator, such as a bound, can still be read entry by entry.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.numerics import Array


class Chain(NamedTuple):
    """The product left·operator·right. Where operators are composed, `right` is `Implicit` too."""

    left: Any
    operator: LinearOperator
    right: Any


class Implicit(LinearOperator):
    """The sum of an `explicit` matrix, dense or sparse, and one or more `chains`."""

    def __init__(self, explicit: Any, chains: Iterable[Chain]) -> None:
        self.explicit = explicit
        self.chains = tuple(chains)
        dtypes = (factor.dtype for chain in self.chains for factor in chain)
        super().__init__(np.result_type(explicit.dtype, *dtypes), explicit.shape)

    @classmethod
    def of(cls, operator: LinearOperator) -> "Implicit":
        """Return an operator A as 0 + I·A·I, unless it is `Implicit` already."""
        if isinstance(operator, cls):
            return operator
        left, right = (sp.eye_array(count, format="csr") for count in operator.shape)
        return cls(sp.csr_array(operator.shape), [Chain(left, operator, right)])

    def with_rows(self, change: Callable[[Any], Any]) -> Any:
        """Return T·self, given the function M ↦ T·M for explicit M.

        The result is explicit if it involves no operator, or if it is a single real row.
        """
        chains = [chain._replace(left=change(chain.left)) for chain in self.chains]
        chains = [chain for chain in chains if chain.left.size]
        explicit = change(self.explicit)
        if not chains:
            return explicit
        matrix = Implicit(explicit, chains)
        if matrix.shape[0] == 1 and matrix.dtype.kind != "c":
            return matrix.rmatvec(np.ones(1))[None]
        return matrix

    def __getitem__(self, rows: Any) -> Any:
        return self.with_rows(lambda M: M[rows])

    @property
    def real(self) -> Any:
        """The real part, given that the operators and the right factors are real."""
        return self.with_rows(lambda M: M.real)

    def __abs__(self) -> "Implicit":
        """Return |E| + Σ |L|·Ã·|R|, where Ã estimates the size of the operator's products."""
        chains = (Chain(abs(L), _size_estimator(A), abs(R)) for L, A, R in self.chains)
        return Implicit(abs(self.explicit), chains)

    @cached_property
    def owners(self) -> Array:
        """For each row, the index of the last chain that adds to it, or -1 if none does."""
        indices = np.full(self.shape[0], -1)
        for index, chain in enumerate(self.chains):
            indices[abs(chain.left) @ np.ones(chain.left.shape[1]) > 0] = index
        return indices

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, np.ndarray) and x.shape == self.shape[1:]:
            return self._matvec(x)  # without SciPy's checks, which are slow for an inner loop
        return super().__matmul__(x)

    def _matvec(self, x: Array) -> Array:
        x = x.ravel()
        images = [left @ operator.matvec(right @ x) for left, operator, right in self.chains]
        total = sum(images[1:], start=images[0])
        return total + self.explicit @ x if self.explicit.size else total

    def _rmatvec(self, y: Array) -> Array:
        return self._conjugate_transpose._matvec(y)

    def _adjoint(self) -> "Implicit":
        return self._conjugate_transpose

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if self.dtype.kind == "c" else self._conjugate_transpose

    @cached_property
    def _conjugate_transpose(self) -> "Implicit":
        def adjoint(M: Any) -> Any:
            if isinstance(M, LinearOperator):
                return M.H
            return M.conj().T if M.dtype.kind == "c" else M.T

        chains = (Chain(adjoint(R), adjoint(A), adjoint(L)) for L, A, R in self.chains)
        return Implicit(adjoint(self.explicit), chains)


def _size_estimator(operator: LinearOperator) -> LinearOperator:
    """Return x ↦ σ·‖x‖ in every row, where σ is the root mean square of the operator's entries.

    That is the typical size of (Ax)ᵢ if A's entries are ±σ at random. The map is not linear.
    For a standard normal g, E‖Ag‖² = m·n·σ², so one product estimates σ.
    """
    m, n = operator.shape
    probe = np.random.default_rng(0).standard_normal(n)
    rms_entry = float(np.linalg.norm(operator @ probe) / np.sqrt(float(m) * n))
    return LinearOperator(
        (m, n),
        matvec=lambda x: np.full(m, rms_entry * np.linalg.norm(x)),
        rmatvec=lambda y: np.full(n, rms_entry * np.linalg.norm(y)),
        dtype=float,
    )
