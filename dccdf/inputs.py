"""Convert data as people have it into float64 or complex128, once, at the entry points."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.numerics import PRECISION, Array, norm_inf
from dccdf.penalties.checks import as_numbers
from dccdf.problem.least_squares import System

#: A true adjoint passes the dot test to this error, even in single precision.
ADJOINT_ERROR = 1e-3
#: Beyond this size, or its inverse, the products of squares that the engines form overflow.
EXTREME = 1e40


def as_system(A: Any, y: Any) -> tuple[System, float]:
    """Check A and y against each other, and return copies, with their relative rounding error.

    y is made complex if A is.
    """
    check_labels(A, "index", y, "A's rows and y")
    precision = max(_precision(A), _precision(y))
    A, y = _as_linear_map(A), as_numbers(y, "y")
    if isinstance(A, LinearOperator):
        precision = max(precision, _nonlinearity(A))
    if sum(length > 1 for length in y.shape) > 1:
        raise ValueError(f"y must be one vector, but has the shape {y.shape}. Pass each in turn.")
    if y.size != A.shape[0]:
        hint = " A looks transposed: pass A.T." if y.size == A.shape[1] else ""
        raise ValueError(
            f"A has the shape {A.shape}, so y needs {A.shape[0]} entries, not {y.size}.{hint}"
        )
    for name, size in (("A", _typical_size(A)), ("y", norm_inf(y))):
        if size and not 1 / EXTREME < size < EXTREME:
            raise ValueError(
                f"{name}'s entries reach {size:.0e}, which overflows here. Rescale it."
            )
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


def _typical_size(A: Any) -> float:
    if isinstance(A, LinearOperator):
        return norm_inf(A @ np.cos(np.arange(A.shape[1])))
    return norm_inf(A.data if sp.issparse(A) else A)


def _nonlinearity(A: LinearOperator) -> float:
    """Return 30 times an operator's own rounding, which its declared type need not tell."""
    u, v = np.random.default_rng(0).standard_normal((2, A.shape[1]))
    error = np.linalg.norm((image := A @ (u + v)) - A @ u - A @ v) / (np.linalg.norm(image) or 1.0)
    if error > ADJOINT_ERROR:
        raise ValueError("The operator A is not linear.")
    return 30 * float(error)


def _precision(data: Any) -> float:
    """Return 30 times the rounding of the data's type."""
    types: Any = np.atleast_1d(getattr(data, "dtypes", getattr(data, "dtype", np.dtype(float))))
    types = [getattr(t, "numpy_dtype", t) for t in types]  # pandas has nullable types of its own
    inexact = [t for t in types if isinstance(t, np.dtype) and t.kind in "fc"]
    return max([PRECISION, *(30 * float(np.finfo(t).eps) for t in set(inexact))])


def _as_linear_map(A: Any) -> Any:
    if hasattr(A, "matvec"):
        return _as_operator(A)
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


def _as_operator(A: Any) -> LinearOperator:
    """Wrap a SciPy or PyLops operator, once it has shown an adjoint that matches."""
    rng = np.random.default_rng(0)
    u, v = (rng.standard_normal(count) for count in A.shape)
    try:
        images = np.ravel(A.matvec(v)), np.ravel(A.rmatvec(u))
    except (NotImplementedError, AttributeError):
        raise TypeError("The operator A has no adjoint. Give it an rmatvec.") from None
    if not all(np.isfinite(image).all() for image in images):
        raise ValueError("The operator A returns NaN or infinite values.")
    dtype = np.result_type(float, *images)

    def apply(method: Any) -> Any:
        if dtype.kind == "c":
            return lambda x: np.ravel(method(x.astype(complex, copy=False))).astype(
                complex, copy=False
            )
        return lambda x: (
            np.ravel(method(x.real)) + 1j * np.ravel(method(x.imag)).astype(float)
            if np.iscomplexobj(x)
            else np.ravel(method(x)).astype(float, copy=False)
        )

    operator = LinearOperator(A.shape, apply(A.matvec), apply(A.rmatvec), dtype=dtype)
    if dtype.kind == "c":  # real probes would take a transpose for the adjoint
        u, v = (probe + 1j * rng.standard_normal(probe.size) for probe in (u, v))
    # A real operator such as a real FFT pairs with its adjoint in the real part alone.
    forward, backward = operator.matvec(v), operator.rmatvec(u)
    mismatch = abs((np.vdot(u, forward) - np.vdot(backward, v)).real)
    if mismatch > ADJOINT_ERROR * np.linalg.norm(forward):
        raise ValueError(
            "The operator A's rmatvec is not the adjoint of its matvec: the conjugate transpose."
        )
    return operator
