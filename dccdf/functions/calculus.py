"""Make new convex functions from others: by scaling the argument, and by adding them up.

An engine builds these from a splitting's functions, and gives their groups equal steps itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dccdf.functions.base import ConvexFunction, PerEntry, steps_at
from dccdf.linalg.jacobian import Jacobian, RadialBlocks
from dccdf.numerics import Array


@dataclass(frozen=True, eq=False)
class Scaled(ConvexFunction):
    """g(factors·v), for nonzero factors that are equal within each of g's groups."""

    function: ConvexFunction
    factors: Array
    description = "a scaled function"

    def value(self, v: Array) -> float:
        return self.function.value(self.factors * v)

    def prox(self, v: Array, step: PerEntry) -> Array:
        return self.function.prox(self.factors * v, self.factors**2 * step) / self.factors

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return self.function.prox_jacobian(self.factors * v, self.factors**2 * step)

    def gradient(self, v: Array) -> Array:
        return self.factors * self.function.gradient(self.factors * v)

    def has(self, method: str) -> bool:
        return super().has(method) and self.function.has(method)


class Part(NamedTuple):
    """A function of some of a vector's entries."""

    entries: slice | Array
    function: ConvexFunction


@dataclass(frozen=True, eq=False)
class Separable(ConvexFunction):
    """A sum of parts, whose proxes are applied in turn.

    That gives the sum's prox if no two parts share an entry. It also does if an entry is in an ℓ1
    norm, then in another function of its absolute value, and then between bounds, in that order.

    Y. Yu (2013), On decomposing the proximal map.
    """

    parts: tuple[Part, ...]
    description = "a sum of functions"

    def value(self, v: Array) -> float:
        return sum(function.value(v[entries]) for entries, function in self.parts)

    def prox(self, v: Array, step: PerEntry) -> Array:
        z = v.copy()
        for entries, function in self.parts:
            z[entries] = function.prox(z[entries], steps_at(step, entries))
        return z

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        z, diagonal, radial = v.copy(), np.ones(v.size), []
        for index, (entries, function) in enumerate(self.parts):
            steps = steps_at(step, entries)
            jacobian = function.prox_jacobian(z[entries], steps)
            diagonal[entries] *= jacobian.diagonal
            for within, directions, along in jacobian.radial:
                radial.append(RadialBlocks(np.arange(v.size)[entries][within], directions, along))
            if index + 1 < len(self.parts):
                z[entries] = function.prox(z[entries], steps)
        return Jacobian(diagonal, tuple(radial))

    def gradient(self, v: Array) -> Array:
        gradient = np.zeros(v.size)
        for entries, function in self.parts:
            gradient[entries] += function.gradient(v[entries])
        return gradient

    def has(self, method: str) -> bool:
        return super().has(method) and all(part.function.has(method) for part in self.parts)
