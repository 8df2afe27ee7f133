"""The convex functions of which a subproblem is made. Every engine but CVXPY's works on these."""

from dccdf.functions.base import ConvexFunction, QuadraticForm
from dccdf.functions.calculus import Part, Scaled, Separable
from dccdf.functions.indicators import Ball, Box, Ellipsoids, L1Balls, Nonpositive, Zero
from dccdf.functions.likelihoods import Exponential, Logistic, Poisson
from dccdf.functions.losses import Hinge, Huber, SumOfSquares
from dccdf.functions.norms import Absolute, Radial
from dccdf.functions.singular_values import NuclearNorm

__all__ = [
    "Absolute",
    "Ball",
    "Box",
    "ConvexFunction",
    "Ellipsoids",
    "Exponential",
    "Hinge",
    "Huber",
    "L1Balls",
    "Logistic",
    "Nonpositive",
    "NuclearNorm",
    "Part",
    "Poisson",
    "QuadraticForm",
    "Radial",
    "Scaled",
    "Separable",
    "SumOfSquares",
    "Zero",
]
