"""Judge the first-order engine by CVXPY's path, on the same model.

The maps are operators on one side and matrices on the other. With ℓ1 the optima must agree. With a
nonconvex penalty the two may reach different local minima, so CVXPY's path begins at the engine's
answer, and must not get lower.
"""

import warnings

from scipy.sparse.linalg import aslinearoperator

import dccdf
from tests.models.first_order import model

AGREE = 1e-5  # the relative gap, and the violation, that are allowed
SECONDS = 20  # the time limit of each solve


def verdict(seed, *, convex):
    """Return how the two disagree, or "", and the names of the model's parts."""
    ours, names = model(seed, lambda A: dccdf.Operator(aslinearoperator(A)), convex=convex)
    theirs, _ = model(seed, lambda A: A, convex=convex)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dccdf.ConvergenceWarning)
        result = dccdf.solve(ours, time_limit=SECONDS)
        if result.status != "converged":
            return str(result.status), names
        start = {b: a.value for a, b in zip(ours.variables(), theirs.variables(), strict=True)}
        other = dccdf.solve(
            theirs, solver="CLARABEL", start=None if convex else start, time_limit=SECONDS
        )
    excess = (result.value - other.value) / max(abs(other.value), 1.0)
    if (abs(excess) if convex else excess) > AGREE:
        return f"off by {excess:.0e}", names
    return f"violation {result.violation:.0e}" * (result.violation > AGREE), names
