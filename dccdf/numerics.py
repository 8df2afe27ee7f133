"""The array type, small helpers on arrays, and the precision of data."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

from dccdf.tolerances import FEASIBLE, PRECISION, ROUNDING, ROUNDING_GROWTH

Array = NDArray[Any]

#: Beyond this size, or its inverse, the products of squares that the engines form overflow.
EXTREME = 1e40
#: How many products measure an operator's terms. With a probability of about 1e-5, all eight fall
#: below a third of the Euclidean length of a row's terms.
SIGN_PROBES = 8


def norm_inf(values: Any) -> float:
    """Return the largest magnitude among the values, or 0 if there are none."""
    return float(np.maximum.reduce(np.abs(values), None, initial=0.0))


def dense(values: Any) -> Array:
    """Return sparse or dense values as an array, unchecked."""
    if type(values) is np.ndarray:
        return values
    return values.toarray() if sp.issparse(values) else np.asarray(values)


def flat(values: Any) -> Array:
    """Return the entries as a vector, in CVXPY's column order."""
    return dense(values).ravel(order="F")


def clip(values: Array, lower: Any, upper: Any) -> Array:
    """Return what `np.clip` does, in a third of its time on a short vector."""
    clipped = np.maximum(values, lower)
    return np.minimum(clipped, upper, out=clipped)


def padded(values: Array, size: int, fill: float = 0.0) -> Array:
    """Return the values, followed by `fill` up to this size."""
    result = np.full(size, fill)
    result[: values.size] = values
    return result


def svd(X: Array) -> tuple[Array, Array, Array]:
    """Return the thin decomposition. LAPACK's quicker driver can fail where the rank is low."""
    try:
        return np.linalg.svd(X, full_matrices=False)
    except np.linalg.LinAlgError:
        return la.svd(X, full_matrices=False, lapack_driver="gesvd")


def positive(sizes: Any, default: Any = 1.0) -> Array:
    """Replace the sizes that say nothing: zero, infinity and NaN."""
    return np.where((sizes > 0) & (sizes < np.inf), sizes, default)


def absolute_product(multiply: Callable[[Array], Array], v: Array) -> Array:
    """Return a lower bound on |A|·|v|, for an A that is known only by its products.

    Under any signs s, |A(s∘v)| ≤ |A|·|v|. So this assumes nothing about A's entries.
    """
    rng = np.random.default_rng(0)
    images = (multiply(rng.choice([-1.0, 1.0], v.size) * abs(v)) for _ in range(SIGN_PROBES))
    return reduce(np.maximum, map(np.abs, images))


def precision_of(data: Any) -> float:
    """Return the relative error of an array, a table or an operator, going by its type."""
    types: Any = np.atleast_1d(getattr(data, "dtypes", getattr(data, "dtype", np.dtype(float))))
    types = [getattr(t, "numpy_dtype", t) for t in types]  # pandas has nullable types of its own
    inexact = {t for t in types if isinstance(t, np.dtype) and t.kind in "fc"}
    return max([PRECISION, *(ROUNDING_GROWTH * float(np.finfo(t).eps) for t in inexact)])


def rounding_of(precision: float) -> float:
    """Return the share of its terms below which a sum is zero, for data of this precision.

    That is `ROUNDING` in double precision. Only an error beyond `FEASIBLE` adds to it.
    """
    return max(ROUNDING, precision - FEASIBLE)
