"""By how much values miss a CVXPY constraint. CVXPY solves a problem for some of these."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints
from scipy.special import roots_legendre

from dccdf.numerics import Array, norm_inf

#: The steps of bisection on the logarithm of a distance, which find it to a few percent.
_BISECTIONS = 10


def cone_violation(constraint: cp.Constraint, values: list[Array]) -> Array:
    """Return the violation of each entry or cone, given the arguments' values. It may be NaN."""
    with np.errstate(all="ignore"):
        return np.maximum(_excess(constraint, *values), 0.0)


def _excess(constraint: Any, x: Array, *rest: Array) -> Array:
    if isinstance(constraint, constraints.Equality | constraints.Zero):
        return abs(x - sum(rest))
    if isinstance(constraint, constraints.Inequality | constraints.NonPos):
        return (x - sum(rest)).real
    if isinstance(constraint, constraints.NonNeg):
        return -x
    if isinstance(constraint, cp.FiniteSet):
        return abs(x[..., None] - rest[0]).min(axis=-1)
    if isinstance(constraint, cp.SOC):
        return np.linalg.norm(np.atleast_1d(rest[0]), axis=constraint.axis) - x
    if isinstance(constraint, constraints.PSD):
        return -_eigenvalues(x)[..., 0]
    # The others are met once every argument has moved inwards by some distance: find the least.
    if _holds(constraint, 0.0, x, *rest):
        return np.zeros(())
    high = 4 * max(map(norm_inf, (x, *rest)))
    low = high * np.finfo(float).eps
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (low, middle) if _holds(constraint, middle, x, *rest) else (middle, high)
    return np.array(high)


def _holds(constraint: Any, t: float, x: Array, y: Array, z: Any = None) -> Any:
    if isinstance(constraint, cp.PowConeND):
        return np.all(np.prod((x + t) ** constraint.alpha.value, constraint.axis) >= abs(y) - t)
    if isinstance(constraint, cp.PowCone3D):
        alpha = constraint.alpha.value
        return np.all((x + t) ** alpha * (y + t) ** (1 - alpha) >= abs(z) - t)
    if isinstance(constraint, cp.ExpCone):
        limit = np.where(y + t == 0, np.where(x <= t, 0, np.inf), np.inf)
        return np.all(np.where(y + t > 0, (y + t) * np.exp((x - t) / (y + t)), limit) <= z + t)
    if isinstance(constraint, cp.RelEntrConeQuad):
        return np.all(-(x + t) * _logarithm(constraint, (y + t) / (x + t)) <= z + t)
    shift = t * np.eye(len(x))
    try:  # the operator relative entropy
        root = np.linalg.cholesky(x + shift)
        ratios, basis = np.linalg.eigh(
            np.linalg.solve(root, np.linalg.solve(root, y + shift).conj().T)
        )
    except np.linalg.LinAlgError:
        return False
    basis = root @ basis
    return _eigenvalues(z + shift + basis * _logarithm(constraint, ratios) @ basis.conj().T)[0] >= 0


def _logarithm(constraint: Any, x: Array) -> Array:
    """Return the quadrature of the logarithm by which these cones are defined."""
    places, weights = roots_legendre(constraint.m)
    root = (x ** (0.5**constraint.k) - 1)[..., None]
    return 2**constraint.k * (root / ((places + 1) / 2 * root + 1)) @ weights / 2


def _eigenvalues(X: Array) -> Array:
    if not np.isfinite(X).all():
        return np.full(X.shape[:-1], np.nan)
    return np.linalg.eigvalsh((X + X.conj().swapaxes(-1, -2)) / 2)
