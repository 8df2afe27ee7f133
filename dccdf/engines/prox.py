"""A separable convex function, with its prox and the prox's derivative."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dccdf.linalg.normal_equations import Jacobian
from dccdf.numerics import Array
from dccdf.penalties.surrogates import TINY


@dataclass(frozen=True)
class Ball:
    """The indicator of lengths up to a radius. Its methods are those of a `Surrogate`."""

    radius: Array

    def prox(self, r: Array, step: Array) -> Array:
        return np.minimum(r, self.radius)

    def prox_slope(self, t: Array, step: Array) -> Array:
        return (t < self.radius) + 0.0


@dataclass(frozen=True)
class Huber:
    """curvature·t²/2 up to the knee, and then its tangent."""

    curvature: Array
    knee: Array

    def prox(self, r: Array, step: Array) -> Array:
        return np.maximum(r / (1 + step * self.curvature), r - step * self.curvature * self.knee)

    def prox_slope(self, t: Array, step: Array) -> Array:
        return 1 / (1 + step * self.curvature * (t < self.knee))


class Piece(NamedTuple):
    """A function of the length of each `group` of these entries in turn."""

    columns: slice | Array
    group: int
    function: Any


@dataclass(frozen=True, eq=False)
class Separable:
    """qᵀv + ½ Σ curvatureⱼ vⱼ² + Σ pieces(v), within bounds. No two pieces share an entry.

    The entries of a group have no bounds, and share a curvature and a step.
    """

    q: Array
    curvature: Array
    bounds: tuple[Array, Array] | None
    #: The pieces that change from one subproblem to the next, and the others.
    surrogates: tuple[Piece, ...] = ()
    losses: tuple[Piece, ...] = ()

    @cached_property
    def groups(self) -> list[Array]:
        """For each piece that has groups, a row of columns for each."""
        pieces = (piece for piece in self.surrogates + self.losses if piece.group > 1)
        return [np.arange(self.q.size)[own].reshape(-1, group) for own, group, _ in pieces]

    def prox(self, w: Array, steps: Array) -> Array:
        """Return the prox of the pieces and the bounds alone."""
        v = w.copy()
        for own, group, function in self.surrogates + self.losses:
            if group == 1:
                v[own] = np.copysign(function.prox(abs(part := w[own]), steps[own]), part)
            else:
                r = _lengths(part := w[own].reshape(-1, group))
                v[own] = (part * (function.prox(r, steps[own][::group]) / r)[:, None]).ravel()
        return np.minimum(np.maximum(v, self.bounds[0]), self.bounds[1]) if self.bounds else v

    def jacobian(self, w: Array, v: Array, steps: Array) -> Jacobian:
        """Return the steps times the derivative of that prox at w, where its value is v."""
        diagonal, radial = steps.copy(), []
        if self.bounds:
            diagonal *= (self.bounds[0] < v) & (v < self.bounds[1])
        for own, group, function in self.surrogates + self.losses:
            if group == 1:
                diagonal[own] *= function.prox_slope(abs(v[own]), steps[own])
            else:
                part, step = w[own].reshape(-1, group), steps[own][::group]
                t = function.prox(r := _lengths(part), step)
                diagonal[own] *= np.repeat(t / r, group)
                radial.append((part / r[:, None], step * function.prox_slope(t, step)))
        return Jacobian(diagonal, radial)

    def gradient(self, v: Array, elsewhere: Array) -> Array:
        """Return the gradient in the surrogates' entries, beside given values for the others."""
        gradient = elsewhere.copy()
        for own, group, function in self.surrogates:
            t = _lengths(part := v[own].reshape(-1, group))
            slopes = (part * (function.derivative(t) / t)[:, None]).ravel()
            gradient[own] = self.q[own] + self.curvature[own] * v[own] + slopes
        return gradient


def _lengths(groups: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", groups, groups)) + TINY
