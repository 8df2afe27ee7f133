"""Brute force for `tests.models.counts`: Clarabel solves each support that could be the best."""

import warnings
from contextlib import suppress
from itertools import combinations

import cvxpy as cp
import numpy as np

import dccdf

#: The optimum counts as reached within this share of it.
REACHED = 1e-5


def brute_force(case):
    e, n = case.counted, case.counted.shape[0]
    off = cp.Parameter((n,) + (1,) * (e.ndim - 1), value=np.zeros((n,) + (1,) * (e.ndim - 1)))
    free = cp.Problem(cp.Minimize(case.loss), case.constraints)
    least, best = free.solve(solver="CLARABEL"), np.inf
    held = [cp.multiply(off, e) == 0, *[e >= case.floor * (1 - off)] * bool(case.floor)]
    problem = cp.Problem(cp.Minimize(case.loss), case.constraints + held)
    most = n if case.limit is None else case.limit
    for size in range(0 if case.cost or case.floor else most, most + 1):
        for support in combinations(range(n), size):
            if least + case.cost * size >= best - 1e-9:
                return best
            off.value = (1.0 - np.isin(range(n), support)).reshape(off.shape)
            with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
                value = problem.solve(solver="CLARABEL") + case.cost * size
                if value < best and max(np.max(c.violation()) for c in problem.constraints) < 1e-6:
                    best = value
    return best


def judged(case, best, **options):
    """Return whether dccdf reached the optimum, and whether it claimed to pass it or failed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dccdf.ConvergenceWarning)
        result = dccdf.solve(case.problem(), **options)
    is_solved, allowed = result.status == "converged", REACHED * max(abs(float(best)), 0.1)
    if best == np.inf:
        return not is_solved, is_solved
    excess = float(result.value - best)
    return is_solved and excess <= allowed, not is_solved or excess < -allowed
