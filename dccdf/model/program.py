"""The nouns that the models, the engines and the driver share."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import Surrogate

Array = NDArray[Any]

#: A point is feasible when each constraint is met to this share of the size of its own terms.
#: It sits above what first-order solvers deliver and below what a user would notice.
FEASIBLE = 1e-7


@dataclass(frozen=True)
class Term:
    """One penalty term, Σ weightsⱼ F(tⱼ), over magnitudes t that depend on the point."""

    penalty: Penalty
    weights: Array
    #: A guess from the data at how large the magnitudes are, which errs on the small side.
    size: float
    #: The term's coefficient in each nonconvex constraint; None for a term of the objective.
    load: Array | None = None


@dataclass(frozen=True)
class Point:
    """Values of the variables, with all that the driver needs to know about them."""

    x: Array
    #: Each term's magnitudes, with rounding noise set to zero.
    magnitudes: tuple[Array, ...]
    #: The objective, without its penalty terms.
    loss: float
    #: The largest relative violation of a convex constraint.
    violation: float
    #: The left sides of the nonconvex constraints g(x) ≤ 0, without their penalty terms.
    sides: Array = field(default_factory=lambda: np.zeros(0))
    #: The size of the terms of each of those sides, which their violations are relative to.
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether it is on the boundary of the domain of an atom that is linearised.
    on_edge: bool = False
    #: What found the point, and whether it vouches for it.
    solver: str | None = None
    accurate: bool = True


@dataclass(frozen=True)
class Majorant:
    """One convex subproblem: each penalty term and concave part, replaced by a bound."""

    #: One for each term, with the term's weights included.
    surrogates: tuple[Surrogate, ...]
    #: Where the bounds touch. Without it, concave parts and nonconvex constraints are left out.
    anchor: Point | None = None
    #: Each term's value at the anchor.
    values: tuple[float, ...] = ()
    #: The relative price of violating the nonconvex constraints; infinity forbids it.
    price: float = 0.0
    #: Whether the answer only leads to another subproblem, so that a rough one will do.
    rough: bool = False
    #: When to give up, by `time.time`, which workers on other machines share.
    deadline: float = np.inf


class Program(Protocol):
    """Something to minimise: a loss plus penalty terms, under constraints."""

    #: Whether there are concave parts besides the penalties.
    linearised: bool
    #: -1 if the caller maximises the negative of this objective, and else 1.
    sign: int
    #: How large the side of each nonconvex constraint is, going by the data.
    side_sizes: Array
    #: Where x holds square matrices: the index of each entry's mirror image, which is else its own.
    mirror: Array | None

    @property
    def terms(self) -> tuple[Term, ...]: ...

    @property
    def loss_size(self) -> float:
        """How large the loss is, going by the data; 0 if it is constant."""

    @property
    def spread(self) -> Array:
        """How large each entry of x is, going by the data."""

    def point(self, x: Array, noise: float = 0.0) -> Point:
        """Evaluate the program at x, whose entries are exact up to the relative `noise`."""


def peak(values: Any) -> float:
    """Return the largest magnitude among the values, or 0 if there are none."""
    return float(np.abs(values).max(initial=0.0))
