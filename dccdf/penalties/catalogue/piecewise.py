"""Penalties that are flat beyond some point, so that large entries are not shrunk at all."""

from dataclasses import dataclass, field

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array


@dataclass(frozen=True)
class L0(Penalty):
    """The number of nonzeros: F(t) = 1 for t > 0, from the Dirac distribution.

    Examples
    --------
    >>> L0()([0, 1e-9, -3])
    2.0
    """

    is_concave = True

    def _cdf(self, t: Array) -> Array:
        return np.sign(t)

    def _pdf(self, t: Array) -> Array:
        return np.where(t > 0, 0.0, np.inf)

    def _ppf(self, p: Array) -> Array:
        return np.zeros_like(p)


@dataclass(frozen=True)
class CappedL1(Penalty):
    """F(t) = min(t/scale, 1), from the uniform distribution on [0, scale].

    Examples
    --------
    >>> CappedL1(2)([1, -7])
    1.5
    """

    scale: float = 1.0
    is_concave = True

    def _cdf(self, t: Array) -> Array:
        return np.minimum(t / self.scale, 1.0)

    def _pdf(self, t: Array) -> Array:
        return np.where(t < self.scale, 1 / self.scale, 0.0)

    def _ppf(self, p: Array) -> Array:
        return self.scale * p


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation, scaled to rise from 0 to 1.

    The density is constant on [0, lam], then falls linearly to 0 at gamma·lam, with gamma > 1.

    Examples
    --------
    >>> J = SCAD(lam=1, gamma=3)
    >>> J.classic_weight * J([0.5, 10])
    2.5
    """

    lam: float
    gamma: float = 3.7
    is_concave = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gamma <= 1:
            raise ValueError(f"SCAD's gamma must exceed 1, not {self.gamma}")

    @property
    def classic_weight(self) -> float:
        """The factor lam²(gamma + 1)/2 that gives the textbook SCAD."""
        return self.lam**2 * (self.gamma + 1) / 2

    def _cdf(self, t: Array) -> Array:
        u, gamma = np.minimum(t / self.lam, self.gamma), self.gamma
        return np.where(u <= 1, 2 * u / (gamma + 1), 1 - (gamma - u) ** 2 / (gamma**2 - 1))

    def _pdf(self, t: Array) -> Array:
        fall = np.maximum(self.gamma - t / self.lam, 0.0) / (self.gamma - 1)
        return 2 / (self.lam * (self.gamma + 1)) * np.minimum(fall, 1.0)

    def _ppf(self, p: Array) -> Array:
        linear = p * (self.gamma + 1) / 2
        curved = self.gamma - np.sqrt((1 - p) * (self.gamma**2 - 1))
        return self.lam * np.where(linear <= 1, linear, curved)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty, scaled to rise to 1: F(t) = 1 − (1 − t/(gamma·lam))₊².

    Examples
    --------
    >>> J = MCP(lam=1, gamma=2)
    >>> J.classic_weight * J([1, 10])
    1.75
    """

    lam: float
    gamma: float = 3.0
    is_concave = True

    @property
    def classic_weight(self) -> float:
        """The factor lam²·gamma/2 that gives the textbook MCP."""
        return self.lam**2 * self.gamma / 2

    def _cdf(self, t: Array) -> Array:
        u = np.minimum(t / (self.lam * self.gamma), 1.0)
        return u * (2 - u)

    def _pdf(self, t: Array) -> Array:
        end = self.lam * self.gamma
        return 2 / end * np.maximum(1 - t / end, 0.0)

    def _ppf(self, p: Array) -> Array:
        return self.lam * self.gamma * p / (1 + np.sqrt(1 - p))


@dataclass(frozen=True)
class UQuadratic(Penalty):
    """The density 12 (t − (a + b)/2)² / (b − a)³ on [a, b], with 0 ≤ a < b. Not concave.

    Examples
    --------
    >>> UQuadratic(1, 3)([0.5, 2, 4])
    1.5
    """

    a: float = field(metadata={"allow_zero": True})
    b: float
    is_concave = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b <= self.a:
            raise ValueError(f"UQuadratic needs a < b, not a = {self.a} and b = {self.b}")

    def _cdf(self, t: Array) -> Array:
        u = np.clip((t - self.a) / (self.b - self.a), 0.0, 1.0)
        return u * (3 + u * (4 * u - 6))

    def _pdf(self, t: Array) -> Array:
        width = self.b - self.a
        inside = (t >= self.a) & (t < self.b)
        return np.where(inside, 3 / width * (2 * (t - self.a) / width - 1) ** 2, 0.0)

    def _ppf(self, p: Array) -> Array:
        root = np.cbrt(2 * p - 1)
        # This is (1 + root)/2, without its cancellation at small p.
        return self.a + (self.b - self.a) * p / (1 - root + root**2)
