"""Convert data as people have it into float64 or complex128, once, at the entry points."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.least_squares import System
from dccdf.numerics import EXTREME, Array, norm_inf, precision_of
from dccdf.penalties.checks import as_numbers
from dccdf.probing import ProbedOperator


def as_system(A: Any, y: Any) -> tuple[System, float]:
    """Check A and y against each other, and return copies, with their relative rounding error.

    The y returned is complex exactly when the unknown z of Az = y is.
    """
    check_labels(A, "index", y, "A's rows and y")
    precision = max(precision_of(A), precision_of(y))
    A = ProbedOperator(A, "The operator A") if hasattr(A, "matvec") else _as_matrix(A)
    y = as_numbers(y, "y")
    if sum(length > 1 for length in y.shape) > 1:
        raise ValueError(f"y must be one vector, but has the shape {y.shape}. Pass each in turn.")
    if y.size != A.shape[0]:
        hint = " A looks transposed: pass A.T." if y.size == A.shape[1] else ""
        raise ValueError(
            f"A has the shape {A.shape}, so y needs {A.shape[0]} entries, not {y.size}.{hint}"
        )
    for name, size in (("A", _largest_magnitude(A)), ("y", norm_inf(y))):
        if size and not 1 / EXTREME < size < EXTREME:
            raise ValueError(
                f"{name}'s entries reach {size:.0e}, which overflows here. Rescale it."
            )
    if isinstance(A, ProbedOperator):
        return _operator_system(A, y.ravel()), max(precision, A.precision)
    return System(A, y.ravel().astype(np.result_type(A.dtype, y.dtype))), precision


def as_shape(values: Any, shape: tuple[int, ...], name: str, *, real: bool = True) -> Array:
    """Return the values in this shape, from which theirs may differ only by axes of length 1."""
    array = as_numbers(values, name)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}.")
    if real and np.iscomplexobj(array):
        raise TypeError(f"{name} must be real.")
    return array.reshape(shape).astype(float if real else complex)


def check_labels(table: Any, axis: str, vector: Any, names: str) -> None:
    """Refuse pandas objects whose labels disagree: to pair them by position would be a guess."""
    if hasattr(table, "columns") and hasattr(vector, "axes"):
        labels = getattr(table, axis)
        if not any(labels.equals(own) for own in vector.axes) and len(labels) in vector.shape:
            raise ValueError(
                f"The pandas indexes of {names} disagree. Align them with .reindex, "
                "or pass .to_numpy() to pair them by position."
            )


def _largest_magnitude(A: Any) -> float:
    if isinstance(A, ProbedOperator):
        return norm_inf(A.matvec(np.cos(np.arange(A.shape[1]))))
    return norm_inf(A.data if sp.issparse(A) else A)


def _operator_system(A: ProbedOperator, y: Array) -> System:
    """z is complex if Aᴴy is. Complex measurements of a real z count as two real ones each."""
    on_real = A.on(complex_vectors=False)
    y = y.astype(complex) if on_real.gives_complex else y
    if np.iscomplexobj(A.rmatvec(y)):
        return System(A.on(complex_vectors=True), y.astype(complex))
    if on_real.gives_complex:
        return System(on_real.real_form(), y.view(float))
    if y.imag.any():
        raise ValueError("The operator A returns only real values, and y is complex.")
    return System(on_real, y.real)


def _as_matrix(A: Any) -> Any:
    if sp.issparse(A) and A.ndim == 2:
        A = sp.csr_array(A, copy=True)
        A = sp.csr_array((as_numbers(A.data, "A"), A.indices, A.indptr), A.shape)
        A.sum_duplicates()
    else:
        A = np.ascontiguousarray(as_numbers(A, "A"))
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(
            f"A must be a matrix with a row for each measurement, not of shape {A.shape}."
        )
    return A
