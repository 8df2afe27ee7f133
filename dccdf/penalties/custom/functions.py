"""Turn what users pass as a CDF or a density into one kind of function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dccdf.penalties.checks import Array

_DISCRETE = {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}


class Vectorised:
    """A user's function of one number, applied to arrays of any shape."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function or a SciPy distribution, not {function!r}")
        self.function, self.name = function, name
        trial = np.linspace(0.25, 1.75, 7)
        try:
            with np.errstate(all="ignore"):
                self.takes_arrays = np.shape(function(trial)) == trial.shape
        except Exception:
            # Scalar code fails on an array in many ways. A real fault recurs on the next call.
            self.takes_arrays = False

    def __call__(self, t: Array) -> Array:
        """Return the function's values. Its exceptions pass through, and NaN is an error."""
        values = self._apply(t, self.function)
        if np.isnan(values).any():
            raise nan_error(self.name, t[np.isnan(values)].min())
        return values

    def probe(self, t: Array) -> Array:
        """Return its values at points that may be far out of range, with NaN for an overflow."""
        return self._apply(t, self.function if self.takes_arrays else self._forgiving)

    def check_defined(self, t: Array) -> None:
        """Raise ValueError, with the cause, at the first point where the function has no value."""
        for point in t:
            try:
                self(np.array([point]))
            except (OverflowError, ZeroDivisionError) as error:
                raise ValueError(f"{self.name} raises {error!r} at t = {point:.6g}") from error

    def _forgiving(self, t: float) -> Any:
        try:
            return self.function(t)
        except (OverflowError, ZeroDivisionError):
            return np.nan

    def _apply(self, t: Array, function: Callable[..., Any]) -> Array:
        # A copy, in case the function works in place.
        flat = t.flatten()
        if not flat.size:
            return np.empty(t.shape)
        values = np.asarray(function(flat) if self.takes_arrays else [function(x) for x in flat])
        if values.dtype.kind not in "biuf" or values.size != flat.size:
            raise TypeError(f"{self.name} must return one real number for each t")
        return values.astype(float, copy=False).reshape(t.shape)


def nan_error(name: str, t: float) -> ValueError:
    """Return the error for a function that has no value at t."""
    return ValueError(f"{name} returns NaN at t = {t:.6g}")


def is_distribution(source: Any) -> bool:
    """Whether source is a distribution object. Raise if it is one that gives no penalty."""
    if not hasattr(source, "cdf"):
        return False
    if isinstance(source, type) or getattr(source, "numargs", 0) > 0:
        name = getattr(source, "name", None) or source.__name__
        raise TypeError(f"{name} is a family of distributions; call it with its parameters first")
    # By name, since SciPy does not export all of these classes.
    if _DISCRETE.intersection(base.__name__ for base in type(source).__mro__):
        median = source.median()
        raise ValueError(
            f"the distribution is discrete: its CDF jumps at t = {median}, and has no slope "
            "elsewhere to steer a solver. Use a continuous one"
        )
    with np.errstate(all="ignore"):
        if np.size(source.cdf(1.0)) != 1:
            raise ValueError("the distribution has array parameters; a penalty needs scalar ones")
    return True


def describe(source: Any) -> str:
    """Return a short text for a function or a distribution, as near to its source as possible."""
    if hasattr(source, "dist") and hasattr(source, "kwds"):
        arguments = [*map(str, source.args), *(f"{k}={v}" for k, v in source.kwds.items())]
        return f"{source.dist.name}({', '.join(arguments)})"
    if hasattr(getattr(source, "__self__", None), "cdf"):
        return f"{describe(source.__self__)}.{source.__name__}"
    name = getattr(source, "__name__", None) or getattr(source, "name", None)
    return name if isinstance(name, str) else " ".join(repr(source).split())
