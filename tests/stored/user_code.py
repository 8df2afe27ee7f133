"""What a user might define and pickle. The stored files name this module, so it must not move."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dccdf


def saturating(t):
    return t / (1 + t)


def saturating_slope(t):
    return 1 / (1 + t) ** 2


def logistic(t):
    """A CDF on the whole line, for single numbers only."""
    return 1 / (1 + math.exp(-t))


def nonnegative(z):
    return [z >= 0]


def gives_up(A, y):
    raise RuntimeError("No answer.")


@dataclass(frozen=True)
class Tanh(dccdf.Penalty):
    scale: float = 1.0
    is_concave = True

    def _cdf(self, t):
        return np.tanh(t / self.scale)

    def _pdf(self, t):
        return (1 - np.tanh(t / self.scale) ** 2) / self.scale

    def _ppf(self, p):
        return self.scale * np.arctanh(p)


class Owner:
    """It holds a penalty of its own method, which cannot be called until all of it is loaded."""

    def __init__(self, scale):
        self.scale = scale
        self.penalty = dccdf.from_cdf(self.cdf)
        self.rank = self.penalty.spectral(cp.Constant(np.diag([1.0, 2.0])))

    def cdf(self, t):
        return np.tanh(t / self.scale)
