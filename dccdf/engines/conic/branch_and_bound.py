"""Integer variables where no solver for them takes the problem: branch and bound, depth first."""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.engines.base import SolverError
from dccdf.engines.conic.program import ConicProgram
from dccdf.numerics import Array, norm_inf

#: A value this near an integer is one.
WHOLE = 1e-6
#: The least gain for which a node is worth solving. The objective is scaled to the size 1.
GAP = 1e-7
#: The seconds past the deadline in which a first integer point may still be found.
FIRST_POINT_GRACE = 1.0
MAX_NODES = 100_000


class BranchAndBound:
    """Searches for the best u of a program at which k is whole, under some extra constraints."""

    def __init__(self, program: ConicProgram, k: cp.Expression, extra: list[cp.Constraint]) -> None:
        self._u, self._k = program.u, k
        # A side that has no bound yet is switched off: a solver dislikes large numbers there.
        self._switches = cp.Parameter((2, k.size), value=np.zeros((2, k.size)))
        self._ends = cp.Parameter((2, k.size), value=np.ones((2, k.size)))
        box = cp.multiply(self._switches, cp.vstack([-k, k])) <= self._ends
        self.relaxation = program.problem(*extra, box)

    def search(
        self, ask: Callable[[QuietProblem], str], deadline: float
    ) -> tuple[str, Array | None, float]:
        """Return a status, the best u and its value. `ask` solves the relaxation.

        A search that is cut short, or that skips a node, returns its best with `USER_LIMIT`.
        """
        best, lowest, failure = None, np.inf, None
        # A node is its parent's value, and a box whose rows are −lower and upper.
        nodes = [(-np.inf, np.full((2, self._k.size), np.inf))]
        for _ in range(MAX_NODES):
            if not nodes or time.time() > deadline + (FIRST_POINT_GRACE if best is None else 0):
                break
            parent_value, box = nodes.pop()
            if parent_value >= lowest - GAP:
                continue
            self._switches.value = np.isfinite(box) + 0.0
            self._ends.value = np.where(np.isfinite(box), box, 1)
            status = ask(self.relaxation)
            if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                continue
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                failure = status
            elif (value := self.relaxation.value) < lowest - GAP:
                k = np.clip(self._k.value, -box[0], box[1])
                if norm_inf(k - k.round()) <= WHOLE:
                    best, lowest = self._u.value, value
                else:
                    nodes += [(value, child) for child in _children(box, k)]
        if best is not None:
            return cp.USER_LIMIT if nodes or failure else cp.OPTIMAL, best, lowest
        if nodes:
            raise SolverError("branch and bound did not finish: install SCIP, or another solver")
        return failure or cp.INFEASIBLE, None, np.inf


def _children(box: Array, k: Array) -> list[Array]:
    """Split the box at the most fractional entry. The nearer half comes last, to be tried first."""
    entry = np.argmax(abs(k - k.round()))
    above, below = box.copy(), box.copy()
    above[0, entry], below[1, entry] = -np.ceil(k[entry]), np.floor(k[entry])
    return [above, below] if k[entry] % 1 < 0.5 else [below, above]
