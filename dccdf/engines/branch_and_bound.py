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


def branch_and_bound(
    program: ConicProgram,
    k: cp.Expression,
    extra: list[cp.Constraint],
    ask: Callable[[QuietProblem], str],
    deadline: float,
) -> tuple[str, Array | None, float]:
    """Return a status, the best u at which k is whole, and its value. `ask` solves a relaxation."""
    # A side that has no bound yet is switched off: a solver dislikes large numbers in its place.
    switches, ends = cp.Parameter((2, k.size)), cp.Parameter((2, k.size))
    problem = program.problem(*extra, cp.multiply(switches, cp.vstack([-k, k])) <= ends)
    best, lowest, pending = None, np.inf, [(-np.inf, np.full((2, k.size), np.inf))]
    for _ in range(MAX_NODES):
        if not pending:
            return cp.INFEASIBLE if best is None else cp.OPTIMAL, best, lowest
        if time.time() > deadline and lowest < np.inf:
            return cp.USER_LIMIT, best, lowest
        floor, box = pending.pop()
        if floor >= lowest - FEASIBLE:
            continue
        switches.value, ends.value = np.isfinite(box) + 0.0, np.where(np.isfinite(box), box, 1)
        if (status := ask(problem)) in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            continue
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return status, None, np.nan
        value, values = problem.value, np.clip(k.value, -box[0], box[1])
        entry = np.argmax(errors := abs(values - values.round()))
        if value < lowest - FEASIBLE and errors[entry] <= WHOLE:
            best, lowest = program.u.value, value
        elif value < lowest - FEASIBLE:
            above, below = box.copy(), box.copy()
            above[0, entry], below[1, entry] = -np.ceil(values[entry]), np.floor(values[entry])
            children = [(value, above), (value, below)]
            pending += children if values[entry] % 1 < 0.5 else children[::-1]
        if time.time() > deadline + 1:
            break
    raise SolverError("branch and bound did not finish: install SCIP, or another integer solver")
