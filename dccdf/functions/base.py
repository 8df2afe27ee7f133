"""What a convex function g of a real vector v offers to the engines.

Every function has a value and a proximal operator, which is all that ADMM needs:

    prox(v, step) = argmin  g(z) + Σ (zⱼ − vⱼ)² / (2·stepⱼ).

The other methods are optional. An engine takes a problem only if its functions have the methods
that the engine calls.

N. Parikh and S. Boyd (2014), Proximal algorithms.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array

#: One number for all the entries, or an array with one for each.
PerEntry = Any
#: A scalar equation inside a prox takes far fewer Newton steps. The limit stops a loop on NaN.
MAX_NEWTON_STEPS = 100


class QuadraticForm(NamedTuple):
    """A function as a quadratic program holds it, with one more unknown hⱼ for each entry:

        g(v) = min over h of  Σ ½·curvature·(v − corner − h)² + absolute·|h| + linear·h.

    Without a curvature h is v − corner, and without an absolute value h is 0.
    """

    curvature: Array | None = None
    absolute: Array | None = None
    linear: PerEntry = 0.0
    corner: PerEntry = 0.0


class ConvexFunction(ABC):
    """A closed convex function, known up to a constant."""

    #: What an error message calls it.
    description: ClassVar[str]
    #: Whether it stands for a constraint, and so is 0 on a set and infinite elsewhere.
    is_indicator: ClassVar[bool] = False
    #: How many consecutive entries it treats together. Those must share a step.
    group: int = 1

    def has(self, method: str) -> bool:
        """Return whether it has the optional method of this name."""
        return getattr(type(self), method) is not getattr(ConvexFunction, method)

    @abstractmethod
    def value(self, v: Array) -> float:
        """Return g(v), which is infinite outside the domain."""

    @abstractmethod
    def prox(self, v: Array, step: PerEntry) -> Array:
        """Return the proximal operator's value."""

    def conjugate_prox(self, v: Array, step: PerEntry) -> Array:
        """Return the prox of the conjugate function g*, by Moreau's identity."""
        return v - step * self.prox(v / step, 1 / step)

    def prox_jacobian(self, v: Array, step: PerEntry) -> Jacobian:
        """Return the prox's derivative in v, or at a kink that of either side."""
        raise NotImplementedError

    def gradient(self, v: Array) -> Array:
        """Return the gradient, or at a kink a subgradient."""
        raise NotImplementedError

    def hessian(self, v: Array) -> Array:
        """Return the second derivative in each entry. Only a smooth function has one."""
        raise NotImplementedError

    def quadratic_form(self) -> QuadraticForm:
        """Return the function as a part of a quadratic program."""
        raise NotImplementedError

    def isotropic_form(self) -> tuple[PerEntry, "ConvexFunction"]:
        """Return factors and a function h with g(v) = h(factors·v), where h sees only a length.

        So h does not change if its argument is rotated, or changes its size. The proxes of g and h
        take a different step for each entry, whatever their `group`.
        """
        raise NotImplementedError


def steps_at(step: PerEntry, entries: slice | Array) -> PerEntry:
    """Return the steps of some entries."""
    return step[entries] if getattr(step, "ndim", 0) else step


def steps_of_groups(step: PerEntry, group: int) -> PerEntry:
    """Return the step that the entries of each group share."""
    return steps_at(step, slice(None, None, group))
