"""Check and convert what users hand to a penalty."""

import math
import numbers
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dccdf.errors import DCError
from dccdf.expressions import brief

Array = NDArray[np.float64]
EPS = float(np.finfo(float).eps)


def as_parameter(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return a penalty's parameter as a finite, positive Python float."""
    if isinstance(value, cp.Expression):
        raise TypeError(
            f"{name} must be a number, not a CVXPY expression; "
            "a Parameter may multiply the penalty or be its weights"
        )
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        sign = "nonnegative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, not {number}")
    return number


def dense(values: Any) -> NDArray[Any]:
    """Return sparse or dense values as an array, unchecked."""
    return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


def as_numbers(values: Any, name: str) -> NDArray[Any]:
    """Return a new, dense, finite array of float64 or complex128."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them or drop them")
    array = dense(values)
    if array.dtype == object:
        if any(isinstance(entry, cp.Expression) for entry in array.flat):
            raise TypeError(f"{name} holds CVXPY expressions; join them with cvxpy.hstack")
        if all(isinstance(entry, numbers.Number) for entry in array.flat):
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers only, with none missing; it has {array.dtype}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries")
    return array


def as_floats(values: Any, method: str) -> Array:
    """Return the argument of a penalty's method as an array of floats, which may be infinite."""
    entries = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(entry, cp.Expression) for entry in entries):
        raise TypeError(
            f"J.{method} was given CVXPY expressions where it takes numbers. In a model, write "
            "J(z) for the sum of F(|z|), or G, H = J.dc_parts(cp.abs(z)) for each entry's "
            f"F = G - H, with z one expression. For numbers, write J.{method}(t.value)"
        )
    return np.asarray(values, dtype=float)


def check_magnitude(t: cp.Expression) -> None:
    """Refuse an expression of which G and H would not be convex."""
    if t.is_complex():
        fault, hint = "is complex", "Write cp.abs(t) for its moduli"
    elif not t.is_convex():
        fault = "is concave" if t.is_concave() else "is not convex by the rules of DCP"
        hint = "Bound it by a new variable, t <= u with u = cp.Variable(t.shape, nonneg=True)"
        hint += ", and write J.dc_parts(u)"
    elif not t.is_nonneg():
        fault = "may be negative"
        hint = "Write cp.abs(t) if it is affine, or cp.pos(t), or declare it with nonneg=True"
    else:
        return
    raise DCError(
        f"dc_parts needs a t that is convex and nonnegative, but {brief(t)} {fault}. {hint}"
    )


def as_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    """Return weights that broadcast to ``shape``: a constant expression, or a new array."""
    if isinstance(weights, cp.Expression):
        if weights.variables():
            raise ValueError(f"weights must be constant, but {weights} has variables")
        if weights.is_complex():
            raise TypeError("weights must be real")
        if weights.parameters():
            _check_broadcast(weights.shape, shape)
            return weights
        weights = weights.value
    array = as_numbers(weights, "weights")
    if np.iscomplexobj(array):
        raise TypeError("weights must be real")
    if (array < 0).any():
        raise ValueError(f"weights must be nonnegative, but one is {array.min()}")
    _check_broadcast(array.shape, shape)
    return array


def check_labels(x: Any, weights: Any) -> None:
    """Refuse pandas objects whose labels disagree: pairing by position would be a guess."""
    if hasattr(x, "axes") and hasattr(weights, "axes"):
        pairs = zip(reversed(x.axes), reversed(weights.axes), strict=False)
        if not all(ours.equals(theirs) for ours, theirs in pairs):
            raise ValueError("the pandas indexes of x and weights disagree; align them first")


def _check_broadcast(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    pairs = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"weights of shape {given} do not broadcast to the shape {shape} of x")
