"""The negative log-likelihoods of logistic regression and of Poisson counts.

The prox z of a smooth g solves z + step·g′(z) = v, and so has the derivative 1 / (1 + step·g″(z)).
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, wrightomega, xlogy

from dccdf.functions.base import MAX_NEWTON_STEPS, ConvexFunction, PerEntry
from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array, norm_inf, positive
from dccdf.tolerances import PROX_TOL


class Smooth(ConvexFunction):
    """A sum over the entries, each of which has two derivatives everywhere."""

    @abstractmethod
    def hessian(self, v: Array) -> Array: ...

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        return Jacobian(1 / (1 + step * self.hessian(self.prox(v, step))))


@dataclass(frozen=True, eq=False)
class Exponential(Smooth):
    """Σ weightsⱼ·exp(vⱼ). With a linear term, that is the loss of Poisson regression."""

    weights: Array
    description = "an exponential loss"

    def value(self, v: Array) -> float:
        return float(self.weights @ np.exp(v))

    def prox(self, v: Array, step: PerEntry) -> Array:
        return _exponential_prox(v, step * self.weights)

    def gradient(self, v: Array) -> Array:
        return self.weights * np.exp(v)

    def hessian(self, v: Array) -> Array:
        return self.gradient(v)


@dataclass(frozen=True, eq=False)
class Logistic(Smooth):
    """Σ weightsⱼ·log(1 + exp(vⱼ)), whose derivative is the sigmoid σ times the weight."""

    weights: Array
    description = "a logistic loss"

    def value(self, v: Array) -> float:
        return float(self.weights @ np.logaddexp(0.0, v))

    def prox(self, v: Array, step: PerEntry) -> Array:
        """Solve z + a·σ(z) = v by Newton's method.

        As σ(−z) = 1 − σ(z), the root for v is minus that for a − v, so it may be taken to be
        negative. There σ is convex and above exp(z)/2, and the steps fall to the root from that of
        z + a·exp(z)/2 = v.
        """
        a = step * self.weights
        is_mirrored = v > a / 2
        v = np.where(is_mirrored, a - v, v)
        z = np.minimum(_exponential_prox(v, a / 2), 0.0)
        for _ in range(MAX_NEWTON_STEPS):
            sigmoid = expit(z)
            change = (z + a * sigmoid - v) / (1 + a * sigmoid * (1 - sigmoid))
            z -= change
            if not norm_inf(change / (1 - z)) ** 2 > PROX_TOL:  # the next would be its square
                break
        return np.where(is_mirrored, -z, z)

    def gradient(self, v: Array) -> Array:
        return self.weights * expit(v)

    def hessian(self, v: Array) -> Array:
        return self.gradient(v) * expit(-v)


@dataclass(frozen=True, eq=False)
class Poisson(ConvexFunction):
    """Σ weightsⱼ·vⱼ − countsⱼ·log(vⱼ) for v ≥ 0: the loss of counts whose means are v itself.

    That is the Kullback–Leibler divergence, and with weights of 0 a logarithmic barrier.
    """

    weights: Array
    counts: Array
    description = "a logarithm"

    def value(self, v: Array) -> float:
        return np.inf if (v < 0).any() else float(self.weights @ v - xlogy(self.counts, v).sum())

    def prox(self, v: Array, step: PerEntry) -> Array:
        """Return the positive root of z² − bz − c, in a form that does not cancel."""
        b, c = v - step * self.weights, step * self.counts
        larger = (abs(b) + np.sqrt(b**2 + 4 * c)) / 2
        return np.where(b >= 0, larger, c / positive(larger))

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        squares = self.prox(v, step) ** 2
        return Jacobian(squares / positive(squares + step * self.counts))

    def gradient(self, v: Array) -> Array:
        return self.weights - self.counts / positive(v)


def _exponential_prox(v: Array, a: Array) -> Array:
    """Solve z + a·exp(z) = v. With Wright's function ω, a·exp(z) is ω(v + log a)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        omega = wrightomega(v + np.log(a))
        return np.where(omega > 1, np.log(omega / a), v - omega)  # v − ω cancels if ω is large
