"""Integer variables where no solver for them takes the problem: branch and bound, depth first."""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.engines.base import SolverError
from dccdf.engines.conic_program import ConicProgram
from dccdf.numerics import FEASIBLE, Array

#: A value this near an integer is one.
WHOLE = 1e-6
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
        """Return a status, the best u and its value. `ask` solves the relaxation."""
        k = self._k
        best, lowest, pending = None, np.inf, [(-np.inf, np.full((2, k.size), np.inf))]
        for _ in range(MAX_NODES):
            if not pending:
                return cp.INFEASIBLE if best is None else cp.OPTIMAL, best, lowest
            if time.time() > deadline and lowest < np.inf:
                return cp.USER_LIMIT, best, lowest
            floor, box = pending.pop()
            if floor >= lowest - FEASIBLE:
                continue
            self._switches.value = np.isfinite(box) + 0.0
            self._ends.value = np.where(np.isfinite(box), box, 1)
            if (status := ask(self.relaxation)) in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                continue
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return status, None, np.nan
            value, values = self.relaxation.value, np.clip(k.value, -box[0], box[1])
            entry = np.argmax(errors := abs(values - values.round()))
            if value < lowest - FEASIBLE and errors[entry] <= WHOLE:
                best, lowest = self._u.value, value
            elif value < lowest - FEASIBLE:
                above, below = box.copy(), box.copy()
                above[0, entry], below[1, entry] = -np.ceil(values[entry]), np.floor(values[entry])
                children = [(value, above), (value, below)]
                pending += children if values[entry] % 1 < 0.5 else children[::-1]
            if time.time() > deadline + 1:
                break
        raise SolverError(
            "branch and bound did not finish: install SCIP, or another integer solver"
        )
