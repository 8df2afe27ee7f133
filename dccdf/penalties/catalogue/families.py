"""What the gamma and beta prime families share."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array
from dccdf.penalties.split import ConvexPart

# Below this a series equals its first term to rounding. The incomplete gamma and beta functions
# get a power of t, which underflows long before F does; the first term takes over there.
FIRST_TERM = 1e-30

_LARGEST = float(np.finfo(float).max)


def standardise(t: Array, scale: float) -> Array:
    """Return t/scale, kept finite so that a logarithmic density never meets ∞ − ∞."""
    return np.minimum(t / scale, _LARGEST)


class SpecialCase(Penalty):
    """A member of a wider family, under its own name and parameters."""

    @abstractmethod
    def _generalise(self) -> Penalty:
        """The same F, in the wider family's parameters."""

    @cached_property
    def _general(self) -> Penalty:
        return self._generalise()

    @property
    def is_concave(self) -> bool:
        """Whether F is concave, that is, whether f is non-increasing."""
        return self._general.is_concave

    def _cdf(self, t: Array) -> Array:
        return self._general._cdf(t)

    def _pdf(self, t: Array) -> Array:
        return self._general._pdf(t)

    def _ppf(self, p: Array) -> Array:
        return self._general._ppf(p)

    def _convex_part(self) -> ConvexPart:
        return self._general._convex_part()
