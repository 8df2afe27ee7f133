"""Brute force for `tests.models.few_variables`: every support, on a grid that zooms in."""

import warnings
from itertools import product

import numpy as np
from scipy.linalg import null_space

import dccdf

#: A converged point may violate a constraint by this much, in units of 1.
VIOLATION = 1e-5
#: The global optimum counts as reached within this much.
REACHED = 1e-3


def brute_force(case):
    best = case.objective(case.inside[None])[0]
    for support in map(np.flatnonzero, product([0, 1], repeat=case.n)):
        base, A = np.zeros(case.n), case.A[:, support]
        base[support] = np.linalg.lstsq(A, case.y)[0]
        if not np.allclose(case.A @ base, case.y, atol=1e-9):
            continue
        kernel = null_space(A).T if A.size else np.eye(support.size)
        basis = np.zeros((len(kernel), case.n))
        basis[:, support] = kernel
        ticks = np.linspace(-1, 1, 2001 if len(basis) == 1 else 121)
        axes = np.meshgrid(*[ticks] * len(basis))
        offsets = np.reshape(axes, (len(basis), -1)).T @ basis if axes else 0 * base[None]
        for radius in 8 / 6.0 ** np.arange(6 if axes else 1):
            Z = base + radius * offsets
            values = np.where(case.excess(Z) <= 1e-12, case.objective(Z), np.inf)
            base, best = Z[values.argmin()], min(best, values.min())
    return best


def check(case, best, **options):
    """Solve a case, and return its status, its faults, and whether it reached the optimum."""
    z, problem = case.problem()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", dccdf.ConvergenceWarning)
            result = dccdf.solve(problem, **options)
    except Exception as error:
        return "crash", [f"crash: {error!r}"], False
    if z.value is None:
        proved = result.status in ("infeasible", "unbounded")
        return result.status, [f"false claim: {result.status}"] * proved, False
    Z = z.value[None] / case.unit
    violation = max(case.excess(Z)[0], abs(case.A @ Z[0] - case.y).max(initial=0))
    value, faults = case.objective(Z)[0], []
    if result.status == "converged" and violation > VIOLATION:
        faults.append(f"violated constraint: {violation:.1e}")
    if not np.isclose(result.value / case.worth, value, rtol=1e-7, atol=1e-9):
        faults.append(f"wrong value: {result.value / case.worth} for {value}")
    return result.status, faults, violation <= VIOLATION and value <= best + REACHED
