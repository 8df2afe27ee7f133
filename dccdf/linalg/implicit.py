"""Matrices that hold operators, which are known only by their products."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.numerics import Array


class Chain(NamedTuple):
    """The product of a matrix, an operator, and a matrix that may be implicit too."""

    left: Any
    operator: LinearOperator
    right: Any


class Implicit(LinearOperator):
    """An explicit matrix plus chains. The rows that no chain reaches stay explicit."""

    def __init__(self, explicit: Any, chains: Iterable[Chain]) -> None:
        self.explicit, self.chains = explicit, tuple(chains)
        types = (part.dtype for chain in self.chains for part in chain)
        super().__init__(np.result_type(explicit.dtype, *types), explicit.shape)

    @classmethod
    def of(cls, operator: LinearOperator) -> "Implicit":
        if isinstance(operator, cls):
            return operator
        left, right = (sp.eye_array(count, format="csr") for count in operator.shape)
        return cls(sp.csr_array(operator.shape), [Chain(left, operator, right)])

    def with_rows(self, change: Callable[[Any], Any]) -> Any:
        """Return the matrix under a change of its rows, as an explicit one if it can be."""
        chains = [chain._replace(left=change(chain.left)) for chain in self.chains]
        explicit, chains = change(self.explicit), [chain for chain in chains if chain.left.size]
        if not chains:
            return explicit
        matrix = Implicit(explicit, chains)
        is_row = explicit.shape[0] == 1 and matrix.dtype.kind != "c"
        return matrix.rmatvec(np.ones(1))[None] if is_row else matrix

    def __getitem__(self, rows: Any) -> Any:
        return self.with_rows(lambda M: M[rows])

    @property
    def real(self) -> Any:
        """The real part, given that the operators are real."""
        return self.with_rows(lambda M: M.real)

    def __abs__(self) -> "Implicit":
        """An operator's entries are taken to be all alike, and to add up as random ones do."""
        chains = (Chain(abs(L), _alike(operator), abs(R)) for L, operator, R in self.chains)
        return Implicit(abs(self.explicit), chains)

    @cached_property
    def owners(self) -> Array:
        """For each row, the last chain that reaches it, or -1."""
        owners = np.full(self.shape[0], -1)
        for index, (left, *_) in enumerate(self.chains):
            owners[abs(left) @ np.ones(left.shape[1]) > 0] = index
        return owners

    def __matmul__(self, x: Any) -> Any:
        is_vector = isinstance(x, np.ndarray) and x.shape == self.shape[1:]
        return self._matvec(x) if is_vector else super().__matmul__(x)

    def _matvec(self, x: Array) -> Array:
        x = x.ravel()
        first, *rest = (left @ operator.matvec(right @ x) for left, operator, right in self.chains)
        total = sum(rest, first)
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

        chains = (Chain(*map(adjoint, chain[::-1])) for chain in self.chains)
        return Implicit(adjoint(self.explicit), chains)


def typical_entry(operator: LinearOperator) -> float:
    """Return about the root mean square of an operator's entries."""
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    return float(np.linalg.norm(operator @ probe) / np.sqrt(np.prod(operator.shape, dtype=float)))


def _alike(operator: LinearOperator) -> LinearOperator:
    (m, n), typical = operator.shape, typical_entry(operator)
    return LinearOperator(
        (m, n),
        lambda x: np.full(m, typical * np.linalg.norm(x)),
        lambda y: np.full(n, typical * np.linalg.norm(y)),
        dtype=float,
    )
