"""What an engine is: it says what it accepts and what that would cost, and solves subproblems."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dccdf.numerics import Array
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Solution

#: No engine or solver that we choose gets a problem that is estimated to need more bytes.
MEMORY_LIMIT = 6e9
#: An interior-point or first-order solver leaves zeros this large, relative to the solution.
INTERIOR_NOISE = 1e-8
#: A simplex or active-set solver leaves only the rounding of its linear algebra.
VERTEX_NOISE = 1e-11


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
    """A rough estimate for a typical subproblem."""

    seconds: float
    memory: float


class Engine(ABC):
    """Minimises the majorants of one form."""

    #: What messages call it, and `engine=` too if it is one that can be asked for.
    name: str

    @staticmethod
    @abstractmethod
    def refusal(form: Form, settings: Settings) -> str:
        """Return what it cannot take in this problem, or "" if it takes it."""

    @staticmethod
    @abstractmethod
    def cost(form: Form) -> Cost: ...

    @abstractmethod
    def __init__(self, form: Form, settings: Settings) -> None: ...

    @abstractmethod
    def solve(self, majorant: Majorant) -> Solution:
        """Return the minimiser, or raise one of this module's errors."""


def ranked(
    engines: Iterable[type[Engine]], form: Form, settings: Settings
) -> tuple[list[type[Engine]], dict[str, str]]:
    """Return the engines that take a problem, the quickest first, and why the others do not."""
    costs, refusals = {}, {}
    for engine in engines:
        if not (reason := engine.refusal(form, settings)):
            seconds, memory = engine.cost(form)
            if not (reason := too_large(memory)):
                costs[engine] = seconds
                continue
        refusals[engine.name] = reason
    return sorted(costs, key=costs.__getitem__), refusals


def too_large(memory: float) -> str:
    """Return why so many bytes are too many, or "". Half of what the process can get is, too."""
    limit = MEMORY_LIMIT
    with suppress(ImportError):  # Windows has no such module
        import resource

        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limit = min(limit, *(cap / 2 for cap in caps if cap > 0))
    if memory <= limit:
        return ""
    return f"a problem that needs about {memory / 1e9:.2g} GB: the limit is {limit / 1e9:.2g} GB"


def first_obstacle(*obstacles: tuple[Any, str]) -> str:
    """Return the first reason whose condition holds, or ""."""
    return next((reason for applies, reason in obstacles if applies), "")


def general_obstacle(form: Form, settings: Settings) -> str:
    """Return what only CVXPY takes, if the problem has any of it."""
    return first_obstacle(
        (settings.solver is not None, "a named solver, which is one of CVXPY's"),
        (len(form.dc_constraints) or form.linearised, "concave terms or nonconvex constraints"),
        (form.integer.any(), "integer variables"),
        (form.cones or (len(form.convex) and not form.ball), "constraints that are not linear"),
    )
