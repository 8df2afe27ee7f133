"""What passes between the algorithms and an engine: a convex subproblem, and its solution.

DCA replaces each penalty Σ F(tⱼ) by a convex *surrogate* Σ Sⱼ(tⱼ) of its magnitudes t, and each
concave part by its tangent. Both lie above what they replace, and touch it at the *anchor*, the
last iterate. The result is a *majorant* of the objective.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from dccdf.numerics import Array, svd
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, SingularValues
from dccdf.problem.form import Point, Term

#: The multipliers of a form's rows, by the form's own object. For `equalities`, `inequalities`,
#: `convex` and `dc_constraints` they are the usual ones. For an atom or a cone they belong to its
#: inputs: a subgradient, times the atom's weight in the Lagrangian. What is absent is zero.
Multipliers = dict[Any, Array]


class Accuracy(Enum):
    """How well an iterative engine has to solve a subproblem."""

    #: The answer only leads to another stage.
    ROUGH = auto()
    #: The error may be a small share of the step, so that only the last subproblem is exact.
    ADAPTIVE = auto()
    #: Every subproblem is solved as if it were the last.
    FULL = auto()


@dataclass(frozen=True)
class Majorant:
    """One convex subproblem: each penalty term and concave part, replaced by a bound."""

    #: One for each term, with the term's weights included.
    surrogates: tuple[Surrogate, ...]
    #: Where the bounds touch. Without it, concave parts and nonconvex constraints are left out.
    anchor: Point | None = None
    #: Each surrogate's value at the anchor, with its constant.
    values: tuple[float, ...] = ()
    #: What a relative violation of 1 in a nonconvex constraint costs.
    tau: float = 0.0
    accuracy: Accuracy = Accuracy.ADAPTIVE
    #: For some terms of constraints, a price in the objective on each magnitude that must stay 0.
    zero_prices: Mapping[Term, Array] = field(default_factory=dict)
    #: When to give up, by `time.time`, which workers on other machines share.
    deadline: float = np.inf
    #: The nominal seconds of work after which an engine leaves the subproblem to the next one.
    budget: float = np.inf
    #: An iterative engine calls it with its latest x, and its progress from 0 to 1, if known.
    watch: Callable[[Array, float | None], None] = lambda x, share: None

    @property
    def rough(self) -> bool:
        return self.accuracy is Accuracy.ROUGH

    def objective(self, terms: tuple[Term, ...], point: Point) -> float:
        """Return the loss plus the objective's surrogates, which is known up to a constant."""
        parts = zip(terms, self.surrogates, point.magnitudes, strict=True)
        return point.loss + sum(S(t).sum() for term, S, t in parts if term.coefficients is None)


@dataclass(frozen=True, eq=False)
class Solution:
    """An engine's answer. The check verifies the last one, by its multipliers."""

    x: Array
    solver: str
    #: For each entry, the error below which it is not resolved.
    noise: Array
    #: Only the last subproblem's are needed, so they are computed on demand.
    multipliers: Callable[[], Multipliers]
    #: False if the engine stopped early, so that x may be neither feasible nor optimal yet.
    is_complete: bool = True
    #: Where the solver put an atom's inputs, if it was allowed to move them from their value at x.
    inputs: dict[Any, Array] = field(default_factory=dict)
    #: Each penalty's magnitudes with exact zeros, if the engine has them. x only comes near those.
    #: With `is_complete` false, they mark an estimate for a rough subproblem.
    magnitudes: tuple[Array, ...] | None = None
    #: False if full accuracy was beyond the engine's reach, and it settled for what is allowed.
    is_precise: bool = True


def convexified(term: Term, surrogate: Surrogate, anchor: Point | None) -> tuple[Surrogate, Any]:
    """Return `convexified_at` for a term, at the anchor if there is one."""
    v = None if anchor is None else term.argument.inputs(anchor.x)
    return convexified_at(term.argument, surrogate, v)


def convexified_at(argument: Atom, surrogate: Surrogate, v: Array | None) -> tuple[Surrogate, Any]:
    """Return S and p, such that Σ S(t(v)) − p·v is a convex majorant in the argument's inputs v.

    A surrogate is convex in the magnitudes t, but in two cases not in v. What it subtracts is then
    replaced by its tangent p·v. With nothing to subtract, p is None.

    - A "dc" surrogate subtracts pull·t.
    - Σ wᵢσᵢ over singular values is the nuclear norm times max w, less Σ (max w − wᵢ)·σᵢ.
    """
    pull = surrogate.pull
    if isinstance(argument, SingularValues):
        slopes = surrogate.slope - (0 if pull is None else pull)
        nuclear = Surrogate(np.full(slopes.size, slopes.max()))
        if v is None:
            return nuclear, np.zeros(len(argument.inputs))
        left, _, right = svd(argument.matrix(v))
        return nuclear, argument.vector(left * (slopes.max() - slopes) @ right)
    if pull is None or v is None:
        return surrogate, None
    jacobian = argument.jacobian(v)
    return replace(surrogate, pull=None), 0 * v if jacobian is None else jacobian.T @ pull
