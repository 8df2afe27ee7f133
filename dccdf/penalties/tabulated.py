"""A penalty whose density is given by a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array, as_numbers
from dccdf.penalties.custom.sources import check_name


@dataclass(frozen=True, init=False, repr=False)
class Tabulated(Penalty):
    """The penalty whose density joins the points (knots, density) by lines, and is 0 beyond.

    A CDF that `select` learns is one of these.

    Parameters
    ----------
    knots : array_like
        Magnitudes that rise from 0.
    density : array_like
        The density at each, up to a factor.
    name : str, optional
        What tables, legends and errors call the penalty.

    Examples
    --------
    >>> J = Tabulated([0, 1, 3], [4, 4, 0])
    >>> J.cdf([1, 2, 3]), J.is_concave
    (array([0.5  , 0.875, 1.   ]), True)
    """

    knots: tuple[float, ...]
    density: tuple[float, ...]
    name: str | None

    def __init__(self, knots: ArrayLike, density: ArrayLike, *, name: str | None = None) -> None:
        check_name(name)
        t, f = as_numbers(knots, "knots"), as_numbers(density, "density")
        if np.iscomplexobj(t) or np.iscomplexobj(f):
            raise TypeError("knots and density must be real")
        if t.ndim != 1 or t.size < 2 or f.shape != t.shape:
            raise ValueError(
                "knots and density must be lists of one length, of at least 2, "
                f"but their shapes are {t.shape} and {f.shape}"
            )
        if t[0] != 0 or (np.diff(t) <= 0).any():
            raise ValueError("knots must begin at 0, and each must be larger than the last")
        if f.min() < 0 or not f.any():
            raise ValueError("density must be nonnegative, and positive somewhere")
        vars(self).update(knots=tuple(t.tolist()), density=tuple(f.tolist()), name=name)

    def __repr__(self) -> str:
        return self.name or f"Tabulated(<{len(self.knots)} knots up to {self.knots[-1]:.6g}>)"

    @cached_property
    def is_concave(self) -> bool:
        return bool((np.diff(self.density) <= 0).all())

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The knots, with f and F at each."""
        t, f = np.array(self.knots), np.array(self.density)
        mass = np.append(0.0, np.cumsum(np.diff(t) * (f[:-1] + f[1:]) / 2))
        return t, f / mass[-1], mass / mass[-1]

    def _cdf(self, t: Array) -> Array:
        knots, f, F = self._table
        t = np.minimum(t, knots[-1])
        cell = np.searchsorted(knots, t, side="right") - 1
        return F[cell] + (t - knots[cell]) * (f[cell] + np.interp(t, knots, f)) / 2

    def _pdf(self, t: Array) -> Array:
        knots, f, _ = self._table
        return np.where(t < knots[-1], np.interp(t, knots, f), 0.0)

    def _ppf(self, p: Array) -> Array:
        # Where f is linear in t, f² is linear in F. The 0-quantile is where the mass begins.
        knots, f, F = self._table
        cell = np.searchsorted(F, np.maximum(p, np.finfo(float).tiny)) - 1
        mass = p - F[cell]
        share = mass / (F[cell + 1] - F[cell])
        density = np.hypot(np.sqrt(1 - share) * f[cell], np.sqrt(share) * f[cell + 1])
        return knots[cell] + np.where(mass > 0, 2 * mass / (f[cell] + density), 0.0)
