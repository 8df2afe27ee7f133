"""A penalty fitted to a sample of magnitudes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array, as_numbers
from dccdf.penalties.custom.sources import check_name, subject


def from_sample(magnitudes: ArrayLike, *, name: str | None = None) -> Penalty:
    """Return the concave penalty that best fits a sample of typical nonzero entries.

    F is the least concave function above the sample's empirical CDF. That is Grenander's
    estimate, the maximum likelihood one among non-increasing densities, and it has nothing to
    tune. It is piecewise linear, and flat beyond the largest magnitude.

    Parameters
    ----------
    magnitudes : array_like
        Of any shape. Signs and phases are dropped, and so are zeros, which cost nothing.
    name : str, optional
        What tables, legends and errors call the penalty.

    Examples
    --------
    >>> J = from_sample([0, 1, -1, 1, 5])
    >>> J.cdf([1, 3, 9])
    array([0.75 , 0.875, 1.   ])
    """
    check_name(name)
    sample = np.abs(as_numbers(magnitudes, subject(name, "magnitudes")))
    points, counts = np.unique(sample[sample > 0], return_counts=True)
    if not points.size:
        raise ValueError(f"{subject(name, 'magnitudes')} must have at least one nonzero entry")
    widths = np.diff(points, prepend=0.0)
    fit = isotonic_regression(counts / widths, weights=widths, increasing=False)
    ends = fit.blocks[1:] - 1
    levels = np.cumsum(counts)[ends] / counts.sum()
    return PiecewiseLinear((0.0, *points[ends].tolist()), (0.0, *levels.tolist()), name)


@dataclass(frozen=True)
class PiecewiseLinear(Penalty):
    """The concave F that joins the points (knots, levels), from (0, 0) to a level of 1."""

    knots: tuple[float, ...]
    levels: tuple[float, ...]
    _name: str | None = None
    is_concave = True

    def __post_init__(self) -> None:
        """The fields come from `from_sample`, which has checked the data."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle names only public functions, so that it still opens after this class has moved.
        # The sample is not kept, so loading makes a stand-in, whose fields are then replaced.
        return from_sample, ([1.0],), self.__getstate__()

    def __repr__(self) -> str:
        pieces = f"{len(self.knots) - 1} pieces up to {self.knots[-1]:.6g}"
        return self._name or f"from_sample(<{pieces}>)"

    @cached_property
    def _slopes(self) -> Array:
        return np.append(np.diff(self.levels) / np.diff(self.knots), 0.0)

    def _cdf(self, t: Array) -> Array:
        return np.asarray(np.interp(t, self.knots, self.levels))

    def _pdf(self, t: Array) -> Array:
        return self._slopes[np.searchsorted(self.knots, t, side="right") - 1]

    def _ppf(self, p: Array) -> Array:
        return np.asarray(np.interp(p, self.levels, self.knots))
