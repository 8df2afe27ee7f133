"""Check and convert the arguments that the theory's functions share."""

import math
import numbers
from typing import Any

import numpy as np

from dccdf.algorithms.options import check_count
from dccdf.penalties.checks import Array, as_numbers

#: A is made dense and factorised several times, which at this size takes about a minute.
MAX_ENTRIES = 2**24


def as_matrix(A: Any) -> Array:
    """Return A as a new, dense, real matrix."""
    if hasattr(A, "matvec"):
        raise TypeError(
            "A must be a matrix, not an operator, since its kernel is needed. "
            "If it is small, pass A @ np.eye(A.shape[1])."
        )
    if (entries := math.prod(getattr(A, "shape", ()))) > MAX_ENTRIES:
        raise ValueError(f"A has {entries:,} entries with its zeros; the limit is {MAX_ENTRIES:,}.")
    A = as_numbers(A, "A")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with rows and columns, not of shape {A.shape}.")
    if A.imag.any():
        raise TypeError(
            "A must be real: these results are about real kernels. If the signal is real, pass "
            "np.vstack([A.real, A.imag]), which takes the same measurements."
        )
    return np.ascontiguousarray(A.real)


def check_sparsity(s: Any, N: int) -> int:
    """Return a number of nonzeros between 1 and N."""
    if check_count(s, "s", 1) > N:
        raise ValueError(f"s must be at most {N}, the number of A's columns, not {s}.")
    return int(s)


def check_norm(q: Any) -> float:
    """Return a q in (1, ∞]."""
    if isinstance(q, bool) or not isinstance(q, numbers.Real):
        raise TypeError(f"q must be a number above 1, or np.inf, not {q!r}.")
    if not float(q) > 1:
        raise ValueError(f"q must be above 1, or np.inf, not {q}.")
    return float(q)


def check_exact(exact: Any) -> bool | None:
    """Return True, False or None."""
    if not isinstance(exact, bool | np.bool_ | None):
        raise TypeError(f"exact must be True, False or None, not {exact!r}.")
    return None if exact is None else bool(exact)
