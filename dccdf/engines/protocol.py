"""What the driver asks of an engine."""

from collections.abc import Callable
from typing import Protocol

from dccdf.model.program import Majorant, Point, Program


class SolverError(Exception):
    """The engine found no answer that it can vouch for."""


class InfeasibleError(Exception):
    """The subproblem is proved to have no feasible point."""


class UnboundedError(Exception):
    """The subproblem is proved to be unbounded below."""


class Engine(Protocol):
    """Minimises the majorants of one program."""

    @property
    def program(self) -> Program: ...

    def solve(self, majorant: Majorant) -> Point:
        """Return the minimiser, or raise one of this module's errors."""


class WithFallback:
    """A fast engine, and a general one for the subproblems that it fails on."""

    #: After this many failures in a row, the fast engine is only a delay.
    PATIENCE = 3

    def __init__(self, fast: Engine, general: Callable[[], Engine]) -> None:
        self.program = fast.program
        self._fast, self._make_general = fast, general
        self._general: Engine | None = None
        self._failures = 0

    def solve(self, majorant: Majorant) -> Point:
        if self._failures < self.PATIENCE:
            try:
                point = self._fast.solve(majorant)
            except Exception:  # whatever went wrong, the general engine has the last word
                self._failures += 1
            else:
                self._failures = 0
                return point
        self._general = self._general or self._make_general()
        return self._general.solve(majorant)
