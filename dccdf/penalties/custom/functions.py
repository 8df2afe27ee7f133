"""Turn what users pass as a CDF or a density into one kind of function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from dccdf.penalties.checks import Array
from dccdf.penalties.custom.faults import GUARD, SLACK, ZERO, changed_error, nan_error

# Points at the scale 1, and points so near 0 that a table or a bounded domain holds them too.
_TRIALS = np.outer([1.0, 2.0**-60], np.linspace(0.25, 1.75, 7))


class Vectorised:
    """A user's function of one number, applied to arrays of any shape.

    Once it has been told to `remember` some points, each call checks that their values stand.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        if not callable(function):
            symbolic = hasattr(function, "free_symbols")
            raise TypeError(
                f"{name} must be a function or a SciPy distribution, not {function!r}"
                + (". Make it a function with sympy.lambdify(t, expression)" if symbolic else "")
            )
        self.function, self.name = function, name
        self.takes_arrays = any(_takes_array(function, trial) for trial in _TRIALS)
        self.witnesses = self.remembered = np.empty(0)

    def __call__(self, t: Array) -> Array:
        """Return the function's values. Its exceptions pass through, and NaN is an error."""
        try:
            # The witnesses share the call, which for an array function makes them nearly free.
            values = self._values(np.concatenate([self.witnesses, t.ravel()]))
        except Exception:
            # A change may be the cause, if it has moved the end of the function's domain.
            if not np.isnan(now := self.probe(self.witnesses)).all():
                check_unchanged(self.name, self.witnesses, self.remembered, now)
            raise
        now, values = values[: self.witnesses.size], values[self.witnesses.size :].reshape(t.shape)
        check_unchanged(self.name, self.witnesses, self.remembered, now)
        if np.isnan(values).any():
            raise nan_error(self.name, t[np.isnan(values)].min())
        return values

    def remember(self, t: Array) -> None:
        """Keep the values at t, as witnesses of what the function means now."""
        values = self.probe(t)
        self.witnesses, self.remembered = t[np.isfinite(values)], values[np.isfinite(values)]

    def probe(self, t: Array) -> Array:
        """Return its values at points that may be outside its domain, with NaN where they are."""
        if self.takes_arrays and t.size:
            with suppress(Exception):
                return self._values(t.flatten()).reshape(t.shape)
        values, results = np.full(t.size, np.nan), {}
        for index, point in enumerate(t.flat):
            # Code leaves its domain in many ways. `refuse_at` reports those that matter.
            with suppress(Exception):
                results[index] = self.function(point)
        values[list(results)] = self._real(list(results.values()), len(results))
        return values.reshape(t.shape)

    def refuse_at(self, t: float, remark: str = GUARD) -> NoReturn:
        """Raise an error, with its cause, for a point at which the function has no value."""
        try:
            self._values(np.array([t]))
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"{self.name} raises {error!r} at t = {t:.6g}{remark}") from error
        raise nan_error(self.name, t, remark)

    def _values(self, t: Array) -> Array:
        """Return the values at a vector of points, which a function may overwrite."""
        if self.takes_arrays and t.size:
            return self._real(self.function(t), t.size)
        return self._real([self.function(x) for x in t], t.size)

    def _real(self, results: Any, size: int) -> Array:
        """Return a function's results as floats, with NaN for those that are not real."""
        try:
            values = np.asarray(results).reshape(size)
            if values.dtype.kind not in "biufc":
                # The numbers of mpmath, SymPy, `fractions` and `decimal` all convert themselves.
                values = np.array([complex(+value) for value in values])
        except (TypeError, ValueError) as error:
            raise TypeError(f"{self.name} must return one real number for each t") from error
        if values.dtype.kind == "c":
            return np.where(np.abs(values.imag) <= ZERO * np.abs(values), values.real, np.nan)
        return values.astype(float, copy=False)


def check_unchanged(name: str, t: Array, then: Array, now: Array) -> None:
    """Raise ValueError unless a function has the values at t that it had."""
    # The last digits of a value may depend on what else is in the array.
    same = np.abs(now - then) <= SLACK * np.abs(then)
    if not same.all():
        at = same.argmin()
        raise changed_error(name, t[at], then[at], now[at])


def _takes_array(function: Callable[..., Any], trial: Array) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.shape(function(trial.copy())) == trial.shape
    except Exception:
        # Scalar code fails on an array in many ways. A real fault recurs on the next call.
        return False
