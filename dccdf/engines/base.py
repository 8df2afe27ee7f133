"""What an engine is, and how it fails.

An engine minimises the *majorants* of one problem: the convex subproblems of DCA, one after the
other. Before it is made, it says whether it takes the problem, and what a subproblem would cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dccdf.functions import ConvexFunction
from dccdf.numerics import Array, norm_inf
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.splitting.multipliers import form_multipliers
from dccdf.problem.subproblem import Majorant, Solution

#: Why an engine that factorises its matrices refuses an operator.
OPERATOR_REFUSAL = "an operator, which it would have to make dense (pass a matrix)"


class SolverError(Exception):
    """The engine found no answer. `x` is where it got to, if anywhere."""

    def __init__(self, reason: str, x: Array | None = None) -> None:
        super().__init__(reason)
        self.x = x


class InfeasibleError(SolverError):
    """The convex constraints seem to have no solution. A search over integers has no `proof`."""

    def __init__(self, proof: Solution | None = None) -> None:
        super().__init__("infeasible", None if proof is None else proof.x)
        self.proof = proof


class UnboundedError(Exception):
    """The subproblem's objective keeps falling along each of these rays.

    A ray is a sequence of points that lie ever further out.
    """

    def __init__(self, *rays: Sequence[Array]) -> None:
        super().__init__(*rays)
        self.rays = rays


class Settings(NamedTuple):
    """The caller's options that bear on the engines. `solve` documents them."""

    engine: str = "auto"
    surrogate: str = "auto"
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None


class Cost(NamedTuple):
    """What a typical subproblem takes, estimated from the problem's sizes.

    The seconds are nominal, for one core. No clock is read, so a choice that rests on them is the
    same on every machine.
    """

    seconds: float
    #: In bytes.
    memory: float


class Engine(ABC):
    """Minimises the majorants of one form."""

    #: What messages call it, and `engine=` too if it is one that can be asked for.
    name: str
    #: Whether its answers may be too loose for the check while DCA's steps are long.
    solves_loosely = False

    @abstractmethod
    def solve(self, majorant: Majorant) -> Solution:
        """Return the minimiser, or raise one of this module's errors."""


class Specialist(Engine):
    """An engine that works on the splitting f(u) + Σ gᵢ(Kᵢu + cᵢ) of a form."""

    @staticmethod
    @abstractmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        """Return what it cannot take in this problem, or "" if it takes it."""

    @staticmethod
    @abstractmethod
    def cost(splitting: Splitting) -> Cost: ...

    @abstractmethod
    def __init__(self, splitting: Splitting) -> None: ...


def lacking(method: str, functions: Sequence[ConvexFunction]) -> str:
    """Return the refusal of the first function that lacks a method, or "" if all have it."""
    for function in functions:
        if not function.has(method):
            return f"{function.description}, which has no {method}"
    return ""


def solution_at(
    subproblem: Splitting,
    u: Array,
    solver: str,
    errors: Array,
    duals: Callable[[], Sequence[Array | None]],
    magnitudes: tuple[Array, ...] | None = None,
) -> Solution:
    """Return the answer u in the form's terms. `duals` computes the blocks' multipliers.

    `errors` has each entry's error if u is of its typical size. They grow with a larger u.
    """
    centre, unit = subproblem.form.scaling
    return Solution(
        centre + u,
        solver,
        noise=errors * max(norm_inf(u / unit), 1.0),
        multipliers=lambda: form_multipliers(subproblem, u, duals()),
        magnitudes=magnitudes,
    )


def yield_if_over_budget(majorant: Majorant, seconds: float, x: Array | None = None) -> None:
    """Leave a subproblem to the next engine, if the nominal seconds spent exceed its budget."""
    if seconds > majorant.budget:
        raise SolverError("it converges slowly", x)
