"""Functions of absolute values, and of the lengths of groups: norms, and a penalty's surrogates."""

from dataclasses import dataclass

import numpy as np

from dccdf.functions.base import ConvexFunction, PerEntry, QuadraticForm, steps_of_groups
from dccdf.linalg.groups import group_lengths, per_entry
from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array, clip, positive
from dccdf.penalties.surrogates import TINY, Surrogate


@dataclass(frozen=True, eq=False)
class Absolute(ConvexFunction):
    """The weighted ℓ1 norm Σ weightsⱼ·|vⱼ|, whose prox is soft thresholding."""

    weights: Array
    description = "an ℓ1 norm"

    def value(self, v: Array) -> float:
        return float(self.weights @ abs(v))

    def prox(self, v: Array, step: PerEntry) -> Array:
        thresholds = step * self.weights
        return v - clip(v, -thresholds, thresholds)

    def conjugate_prox(self, v: Array, step: PerEntry) -> Array:
        return clip(v, -self.weights, self.weights)

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return Jacobian(np.where(abs(v) < step * self.weights, 0.0, 1.0))

    def gradient(self, v: Array) -> Array:
        return self.weights * np.sign(v)

    def quadratic_form(self) -> QuadraticForm:
        return QuadraticForm(absolute=self.weights)


@dataclass(frozen=True, eq=False)
class Radial(ConvexFunction):
    """Σ Sₖ(‖vₖ‖) over the groups vₖ, where each Sₖ is convex and does not decrease.

    With a linear S it is the group lasso's norm. The prox keeps the direction of each group, and
    gives its length to the prox of S.
    """

    surrogate: Surrogate
    group: int = 1
    description = "a complex modulus, a Euclidean norm or a penalty that is not concave"

    def value(self, v: Array) -> float:
        return float(self.surrogate(group_lengths(v, self.group)).sum())

    def prox(self, v: Array, step: PerEntry) -> Array:
        lengths = group_lengths(v, self.group) + TINY
        shrunk = self.surrogate.prox(lengths, steps_of_groups(step, self.group))
        return v * per_entry(shrunk / lengths, self.group)

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        lengths, step = group_lengths(v, self.group) + TINY, steps_of_groups(step, self.group)
        shrunk = self.surrogate.prox(lengths, step)
        along = self.surrogate.prox_slope(shrunk, step)
        if self.group == 1:
            return Jacobian(along)
        directions = v.reshape(-1, self.group) / lengths[:, None]
        return Jacobian.of_groups(directions, shrunk / lengths, along)

    def gradient(self, v: Array) -> Array:
        lengths = group_lengths(v, self.group)
        return v * per_entry(self.surrogate.derivative(lengths) / positive(lengths), self.group)


def of_lengths(surrogate: Surrogate, group: int) -> ConvexFunction:
    """Return Σ S(‖vₖ‖), as an ℓ1 norm if it is one."""
    if surrogate.is_linear and group == 1:
        return Absolute(surrogate.slope)
    return Radial(surrogate, group)
