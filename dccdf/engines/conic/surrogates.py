"""Write a penalty's surrogate in CVXPY, with coefficients that can be Parameters.

A *surrogate* is a convex upper bound on a penalty, as a function of the magnitudes t ≥ 0:

    S(t) = slope·t + (curvature/2)·(t − knee)₊² + Σ height·(t − corner)₊ + gain·t^power.

CVXPY compiles a problem only once if it is DPP (disciplined parametrised programming), in which no
Parameter multiplies an expression that has another. So each factor is moved inside its function:

    S(t) = slope·t + (a·t − b)₊² + Σ (a·t − b)₊ + (a·t)^power,

with other a and b in each summand. They are called its "factor" and its "offset" below.
"""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from dccdf.numerics import Array, norm_inf
from dccdf.penalties.surrogates import Surrogate
from dccdf.tolerances import MACHINE_ERROR

#: The coefficients that multiply t. As t is convex in x, CVXPY must know that they are nonnegative.
NONNEGATIVE_COEFFICIENTS = ("slope", "square factor", "hinge factor", "power factor")

#: A coefficient's name, which is paired with a hinge's index or with the exponent where it has one.
#: The names and the shapes of the coefficients thus determine the expression.
Name = str | tuple[str, float]


def surrogate_coefficients(S: Surrogate, typical_t: Array) -> dict[Name, Array]:
    """Return the coefficients of S, for magnitudes of about the size `typical_t`."""

    def significant(values: Array, degree: int) -> Array:
        effects = values * typical_t**degree
        threshold = MACHINE_ERROR * norm_inf(effects)
        return np.where(effects >= threshold, values, 0.0)

    coefficients: dict[Name, Array] = {"slope": significant(S.slope, degree=1)}
    if S.curvature is not None and S.knee is not None:
        factor = np.sqrt(significant(S.curvature, degree=2) / 2)
        coefficients["square factor"] = factor
        coefficients["square offset"] = factor * S.knee
    for index, (height, corner) in enumerate(S.hinges):
        coefficients["hinge factor", index] = height
        coefficients["hinge offset", index] = height * corner
    if S.gain is not None:
        coefficients["power factor", float(S.power)] = S.gain ** (1 / S.power)
    return coefficients


def surrogate_expression(
    t: cp.Expression, coefficients: Mapping[Name, cp.Expression]
) -> cp.Expression:
    """Return Σⱼ Sⱼ(tⱼ), plus the coefficient "constant" if there is one."""
    total = cp.sum(cp.multiply(coefficients["slope"], t)) + coefficients.get("constant", 0)
    for name, factor in coefficients.items():
        match name:
            case "square factor":
                offset = coefficients["square offset"]
                total += cp.sum_squares(cp.pos(cp.multiply(factor, t) - offset))
            case ("hinge factor", index):
                offset = coefficients["hinge offset", index]
                total += cp.sum(cp.pos(cp.multiply(factor, t) - offset))
            case ("power factor", power):
                total += cp.sum(cp.power(cp.multiply(factor, t), power))
    return total
