"""The proved optima of OR-Library's portfolios, and a solve that checks its portfolio."""

import warnings

import cvxpy as cp
import numpy as np

import dccdf
from examples.portfolio import markowitz

#: The floor, and for each market the least mean return and 10⁴ times the least variance of at most
#: ten assets. CPLEX proved these to a gap of 1e-5.
OPTIMA = {
    0.01: (
        (0.005, 7.327244),
        (0.004, 1.736780),
        (0.004, 2.415240),
        (0.004, 1.909027),
        (0.001, 3.271849),
    ),
    0.08: (
        (0.004, 6.788796),
        (0.003, 1.577016),
        (0.005, 3.053102),
        (0.005, 2.589533),
        (0.002, 3.909591),
    ),
}
SPELLINGS = {
    "minimum": lambda w, floor: cp.minimum(w, floor - w) <= 0,
    "square": lambda w, floor: cp.square(w) >= floor * w,
}


def variance(means, covariance, target, count, floor, spelling="square", **options):
    """Return 10⁴ times the variance, once the portfolio has been checked, or else infinity."""
    w, risk, constraints = markowitz(means, covariance, target)
    constraints += [dccdf.L0()(w) <= count, SPELLINGS[spelling](w, floor)]
    with warnings.catch_warnings(action="ignore", category=dccdf.ConvergenceWarning):
        if dccdf.solve(cp.Problem(cp.Minimize(risk), constraints), **options).status != "converged":
            return np.inf
    held = w.value[w.value != 0]
    is_feasible = held.size <= count and held.min() >= floor - 1e-9 and abs(held.sum() - 1) <= 1e-9
    assert is_feasible
    assert means @ w.value >= target - 1e-9
    return 1e4 * w.value @ covariance @ w.value
