"""The generalised gamma family: densities t^(d − 1)·exp(−t^p), with light tails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dccdf.penalties.base import Penalty
from dccdf.penalties.catalogue.families import FIRST_TERM, SpecialCase, standardise
from dccdf.penalties.checks import Array
from dccdf.penalties.split import ConvexPart


@dataclass(frozen=True)
class Exponential(Penalty):
    """F(t) = 1 − exp(−t/scale), known as ETP.

    Examples
    --------
    >>> round(Exponential(4)([10, 1, 0]), 4)
    1.1391
    """

    scale: float = 1.0
    is_concave = True

    def _cdf(self, t: Array) -> Array:
        return -np.expm1(t / -self.scale)

    def _pdf(self, t: Array) -> Array:
        return np.exp(t / -self.scale) / self.scale

    def _ppf(self, p: Array) -> Array:
        return -self.scale * np.log1p(-p)


@dataclass(frozen=True)
class Weibull(Penalty):
    """F(t) = 1 − exp(−(t/scale)^shape), known as WBP. Concave for shape ≤ 1.

    Examples
    --------
    >>> round(Weibull(shape=0.5, scale=1)([0, 4]), 4)
    0.8647
    """

    shape: float
    scale: float = 1.0

    @property
    def is_concave(self) -> bool:
        """Whether shape ≤ 1."""
        return self.shape <= 1

    def _cdf(self, t: Array) -> Array:
        return -np.expm1(-((t / self.scale) ** self.shape))

    def _pdf(self, t: Array) -> Array:
        u, k = standardise(t, self.scale), self.shape
        return k / self.scale * np.exp(special.xlogy(k - 1, u) - u**k)

    def _ppf(self, p: Array) -> Array:
        return self.scale * (-np.log1p(-p)) ** (1 / self.shape)

    def _convex_part(self) -> ConvexPart:
        with np.errstate(all="ignore"):
            gain = float(np.power(self.scale, -self.shape))
        if self.is_concave or not 0 < gain < math.inf:
            return super()._convex_part()
        return ConvexPart(gain=gain, power=self.shape)


@dataclass(frozen=True)
class Rayleigh(SpecialCase):
    """F(t) = 1 − exp(−t²/(2 scale²)). Not concave.

    Examples
    --------
    >>> round(Rayleigh(1)([0, 2]), 4)
    0.8647
    """

    scale: float = 1.0

    def _generalise(self) -> Penalty:
        return Weibull(2, math.sqrt(2) * self.scale)


@dataclass(frozen=True)
class FoldedNormal(Penalty):
    """F(t) = erf(t/(√2 scale)), known as ERF.

    Examples
    --------
    >>> round(FoldedNormal(1)([1.96]), 3)
    0.95
    """

    scale: float = 1.0
    is_concave = True

    def _cdf(self, t: Array) -> Array:
        return special.erf(t / (math.sqrt(2) * self.scale))

    def _pdf(self, t: Array) -> Array:
        return math.sqrt(2 / math.pi) / self.scale * np.exp(-0.5 * (t / self.scale) ** 2)

    def _ppf(self, p: Array) -> Array:
        return math.sqrt(2) * self.scale * special.erfinv(p)


@dataclass(frozen=True)
class GeneralizedGamma(Penalty):
    """The density p·u^(d − 1)·exp(−u^p) / (scale·Γ(d/p)), with u = t/scale. Concave for d ≤ 1.

    Examples
    --------
    >>> round(GeneralizedGamma(d=2, p=1)([1]), 4)
    0.2642
    """

    d: float
    p: float
    scale: float = 1.0

    @property
    def is_concave(self) -> bool:
        """Whether d ≤ 1."""
        return self.d <= 1

    def _cdf(self, t: Array) -> Array:
        u, a = t / self.scale, self.d / self.p
        z = u**self.p
        first = np.exp(self.d * np.log(u) - math.lgamma(a + 1))
        return np.where(z < FIRST_TERM, first, special.gammainc(a, z))

    def _pdf(self, t: Array) -> Array:
        u = standardise(t, self.scale)
        log = special.xlogy(self.d - 1, u) - u**self.p - math.lgamma(self.d / self.p)
        return self.p / self.scale * np.exp(log)

    def _ppf(self, p: Array) -> Array:
        a = self.d / self.p
        z = special.gammaincinv(a, p)
        first = np.exp((np.log(p) + math.lgamma(a + 1)) / self.d)
        return self.scale * np.where(z < FIRST_TERM, first, z ** (1 / self.p))


@dataclass(frozen=True)
class GERF(SpecialCase):
    """The generalised error function: a density proportional to exp(−(t/scale)^p).

    Examples
    --------
    >>> round(GERF(p=2)([1]), 4)
    0.8427
    """

    p: float
    scale: float = 1.0

    def _generalise(self) -> Penalty:
        return GeneralizedGamma(1, self.p, self.scale)


@dataclass(frozen=True)
class Chi(SpecialCase):
    """A density proportional to u^(df − 1)·exp(−u²/2), with u = t/scale. Concave for df ≤ 1.

    Examples
    --------
    >>> round(Chi(df=2)([2]), 4)
    0.8647
    """

    df: float
    scale: float = 1.0

    def _generalise(self) -> Penalty:
        return GeneralizedGamma(self.df, 2, math.sqrt(2) * self.scale)


@dataclass(frozen=True)
class ChiSquared(SpecialCase):
    """A density proportional to u^(df/2 − 1)·exp(−u/2), with u = t/scale. Concave for df ≤ 2.

    Examples
    --------
    >>> round(ChiSquared(df=2)([2]), 4)
    0.6321
    """

    df: float
    scale: float = 1.0

    def _generalise(self) -> Penalty:
        return GeneralizedGamma(self.df / 2, 1, 2 * self.scale)
