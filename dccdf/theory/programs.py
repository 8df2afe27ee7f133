"""Linear programs over {v ∈ Ker A : ‖v‖₁ ≤ 1}, with bounds that do not rest on the solver."""

import numpy as np
from scipy.optimize import linprog

from dccdf.penalties.checks import Array
from dccdf.theory.kernel import Kernel

# HiGHS's tightest tolerances. They decide how sharp a bound is, and never whether it is valid.
_OPTIONS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}
#: A program costs no less than one with LEAST_ENTRIES entries, for a call has a fixed cost.
LEAST_ENTRIES = 4096


def program_excess(kernel: Kernel, count: int, budget: int) -> str | None:
    """Return why `count` programs have more entries than the budget, or None if they do not."""
    limit = budget // max(kernel.rank * kernel.N, LEAST_ENTRIES)
    if count <= limit:
        return None
    # A count of sign patterns can have hundreds of digits.
    needed = f"{count:,}" if count < 10**12 else "over 10¹²"
    return f"it takes {needed} linear programs, and the limit at this size is {limit:,}"


def maximise(kernel: Kernel, directions: Array) -> tuple[Array, Array]:
    """Maximise cᵀv for each row c. Return the maximisers, and a certificate h for each.

    The certificate is |c − Aᵀy| for the dual solution y, raised by its rounding error. Whatever y
    is, cᵀv = (c − Aᵀy)ᵀv on the kernel, so |cᵀv| ≤ hᵀ|v| ≤ max(h)·‖v‖₁ is proved.
    """
    vectors, duals = np.zeros_like(directions), np.zeros((len(directions), kernel.rank))
    # v is split into its two signs.
    constraints = {
        "A_eq": np.hstack([kernel.basis, -kernel.basis]),
        "b_eq": np.zeros(kernel.rank),
        "A_ub": np.ones((1, 2 * kernel.N)),
        "b_ub": [1.0],
    }
    for k, c in enumerate(directions):
        solution = linprog(np.concatenate([-c, c]), **constraints, options=_OPTIONS)
        if solution.success:
            vectors[k] = np.subtract(*np.split(solution.x, 2))
            duals[k] = -solution.eqlin.marginals
        else:  # least squares still gives a kernel vector and a valid, weaker, certificate
            vectors[k], duals[k] = kernel.project(c), kernel.basis @ c
    y = np.linalg.lstsq(kernel.rows.T, (duals @ kernel.basis).T)[0].T
    error = kernel.rounding * (np.abs(directions) + np.abs(y) @ np.abs(kernel.rows))
    return vectors, np.abs(directions - y @ kernel.rows) + error
