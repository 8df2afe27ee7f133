"""The losses that a quadratic program can hold: squares, Huber's loss and the hinge."""

from dataclasses import dataclass

import numpy as np

from dccdf.functions.base import ConvexFunction, PerEntry, QuadraticForm
from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array, clip


@dataclass(frozen=True, eq=False)
class SumOfSquares(ConvexFunction):
    """½ Σ curvatureⱼ·vⱼ²."""

    curvature: PerEntry
    description = "a sum of squares"

    def value(self, v: Array) -> float:
        return float(v @ self.gradient(v) / 2)

    def prox(self, v: Array, step: PerEntry) -> Array:
        return v / (1 + step * self.curvature)

    def conjugate_prox(self, v: Array, step: PerEntry) -> Array:
        return v * (self.curvature / (self.curvature + step))

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return Jacobian(1 / (1 + step * self.hessian(v)))

    def gradient(self, v: Array) -> Array:
        return self.curvature * v

    def hessian(self, v: Array) -> Array:
        return self.curvature + np.zeros(v.size)

    def quadratic_form(self) -> QuadraticForm:
        return QuadraticForm(curvature=self.curvature)

    def isotropic_form(self) -> tuple[PerEntry, ConvexFunction]:
        return np.sqrt(self.curvature), SumOfSquares(1.0)


@dataclass(frozen=True, eq=False)
class Huber(ConvexFunction):
    """Σ curvatureⱼ·h(vⱼ), where h(t) is t²/2 while |t| ≤ knee, and goes on along its tangents."""

    curvature: Array
    knee: float
    description = "a Huber loss"

    def value(self, v: Array) -> float:
        within = clip(v, -self.knee, self.knee)
        return float(self.curvature @ (within * (v - within / 2)))

    def prox(self, v: Array, step: PerEntry) -> Array:
        return v - step * self.gradient(v / (1 + step * self.curvature))

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        divisors = 1 + step * self.curvature
        return Jacobian(np.where(abs(v) < self.knee * divisors, 1 / divisors, 1.0))

    def gradient(self, v: Array) -> Array:
        return self.curvature * clip(v, -self.knee, self.knee)

    def quadratic_form(self) -> QuadraticForm:
        return QuadraticForm(self.curvature, absolute=self.knee * self.curvature)


@dataclass(frozen=True, eq=False)
class Hinge(ConvexFunction):
    """Σ weightsⱼ·max(vⱼ − cornerⱼ, 0)."""

    weights: Array
    corner: Array
    description = "a hinge loss"

    def value(self, v: Array) -> float:
        return float(self.weights @ np.maximum(v - self.corner, 0.0))

    def prox(self, v: Array, step: PerEntry) -> Array:
        return v - clip(v - self.corner, 0.0, step * self.weights)

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        excess = v - self.corner
        return Jacobian(np.where((excess > 0) & (excess < step * self.weights), 0.0, 1.0))

    def gradient(self, v: Array) -> Array:
        return self.weights * (v > self.corner)

    def quadratic_form(self) -> QuadraticForm:
        half = self.weights / 2  # max(h, 0) = (|h| + h) / 2
        return QuadraticForm(absolute=half, linear=half, corner=self.corner)
