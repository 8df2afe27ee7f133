"""Constraints, as functions that are 0 on a convex set and infinite elsewhere.

The prox of such an indicator is the projection onto the set, in the metric of the steps.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from dccdf.functions.base import MAX_NEWTON_STEPS, ConvexFunction, PerEntry, steps_of_groups
from dccdf.linalg.groups import group_lengths, per_entry
from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array, clip, norm_inf, positive
from dccdf.penalties.surrogates import TINY
from dccdf.tolerances import PROX_TOL


class Indicator(ConvexFunction):
    is_indicator = True

    @abstractmethod
    def contains(self, v: Array) -> bool:
        """Return whether v is in the set, with no allowance for rounding."""

    def value(self, v: Array) -> float:
        return 0.0 if self.contains(v) else np.inf


class Zero(Indicator):
    """The equalities v = 0."""

    description = "an equality"

    def contains(self, v: Array) -> bool:
        return not v.any()

    def prox(self, v: Array, step: PerEntry) -> Array:
        return np.zeros(v.size)

    def conjugate_prox(self, v: Array, step: PerEntry) -> Array:
        return v

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return Jacobian(np.zeros(v.size))

    def isotropic_form(self) -> tuple[PerEntry, ConvexFunction]:
        return 1.0, self


@dataclass(frozen=True, eq=False)
class Box(Indicator):
    """The bounds lower ≤ v ≤ upper, which may be infinite."""

    lower: PerEntry
    upper: PerEntry
    description = "a bound"

    def contains(self, v: Array) -> bool:
        return bool(((self.lower <= v) & (v <= self.upper)).all())

    def prox(self, v: Array, step: PerEntry) -> Array:
        return clip(v, self.lower, self.upper)

    def conjugate_prox(self, v: Array, step: PerEntry) -> Array:
        return v - clip(v, step * self.lower, step * self.upper)  # exactly 0 within the bounds

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return Jacobian(np.where((self.lower < v) & (v < self.upper), 1.0, 0.0))


class Nonpositive(Box):
    """The inequalities v ≤ 0."""

    description = "an inequality"

    def __init__(self) -> None:
        super().__init__(-np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class _Budgets(Indicator):
    """Several constraints Σ weightsⱼ·tⱼ ≤ level, on magnitudes t of which each is in one sum."""

    weights: PerEntry
    #: For each magnitude, the index of its sum.
    owners: PerEntry
    levels: Array

    def _sums(self, t: Array) -> Array:
        return np.bincount(self.owners, self.weights * t, self.levels.size)


class Ellipsoids(_Budgets):
    """Constraints Σ weightsⱼ·vⱼ² ≤ level, with positive levels."""

    description = "bounds on several sums of squares"

    def contains(self, v: Array) -> bool:
        return bool((self._sums(v**2) <= self.levels).all())

    def prox(self, v: Array, step: PerEntry) -> Array:
        """Return zⱼ = vⱼ / (1 + μ·stepⱼ·weightsⱼ), with each sum's least μ ≥ 0 that fits.

        Newton's method finds μ from 1/√sum = 1/√level, as in a trust region. The left side is
        concave in μ, so that no step overshoots, and with equal steps it is linear.
        """
        rates, multipliers = step * self.weights, np.zeros(self.levels.size)
        for _ in range(MAX_NEWTON_STEPS):
            divisors = 1 + rates * multipliers[self.owners]
            z = v / divisors
            sums = self._sums(z**2)
            excess = np.maximum(np.sqrt(sums / self.levels) - 1, 0.0)
            if not excess.max() > PROX_TOL:
                break
            multipliers += sums * excess / positive(self._sums(rates * z**2 / divisors))
        return z


class Ball(Ellipsoids):
    """The constraint ‖v‖ ≤ radius, on a vector of a given size."""

    description = "a noise ball"

    def __init__(self, radius: float, size: int) -> None:
        super().__init__(1.0, 0, np.array([radius**2]))
        self.radius, self.group = radius, size

    def _sums(self, t: Array) -> Array:
        return t.sum(keepdims=True)

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        length = group_lengths(v, v.size) + TINY
        across, along = np.minimum(self.radius / length, 1.0), (length < self.radius) + 0.0
        return Jacobian.of_groups(v[None] / length, across, along)

    def isotropic_form(self) -> tuple[PerEntry, ConvexFunction]:
        return 1.0, self


@dataclass(frozen=True, eq=False)
class L1Balls(_Budgets):
    """Constraints Σ weightsₖ·‖vₖ‖ ≤ level over groups vₖ. A sum may be of one group alone."""

    group: int = 1
    description = "a bound on a sum of norms, or on several norms"

    def contains(self, v: Array) -> bool:
        return bool((self._sums(group_lengths(v, self.group)) <= self.levels).all())

    def prox(self, v: Array, step: PerEntry) -> Array:
        """Shorten each group by μ·step·weight, with each sum's least μ ≥ 0 that fits.

        A sum is convex and piecewise linear in μ, so Newton's method reaches it from below.
        """
        lengths = group_lengths(v, self.group) + TINY
        rates = steps_of_groups(step, self.group) * self.weights
        multipliers = np.zeros(self.levels.size)
        for _ in range(MAX_NEWTON_STEPS):
            shrunk = np.maximum(lengths - rates * multipliers[self.owners], 0.0)
            excess = np.maximum(self._sums(shrunk) - self.levels, 0.0)
            changes = excess / positive(self._sums(rates * (shrunk > 0)), np.inf)
            multipliers += changes
            if norm_inf(changes / positive(multipliers)) <= PROX_TOL:
                break
        return v * per_entry(shrunk / lengths, self.group)
