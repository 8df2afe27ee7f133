"""The three problems of sparse recovery, given by A and y alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.model.program import Array, Point, Term, peak
from dccdf.penalties import Penalty

#: Gives the constraints on a CVXPY expression that stands for z.
Constraints = Callable[[Any], list[cp.Constraint]]


@dataclass(eq=False)
class Fit:
    """Minimise ½‖y − Az‖² + J(z) if `noise` is None, and else J(z) with ‖Az − y‖ ≤ noise."""

    #: An array, a sparse array or a `LinearOperator`.
    A: Any
    y: Array
    penalty: Penalty
    #: J's weights, with any `lam` multiplied in.
    weights: Array
    noise: float | None

    linearised = False
    sign = 1
    mirror: Array | None = field(default=None, init=False)
    side_sizes = np.zeros(0)

    @property
    def is_operator(self) -> bool:
        return isinstance(self.A, LinearOperator)

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.y)

    @cached_property
    def adjoint(self) -> Any:
        if self.is_operator:
            return self.A.H
        return self.A.conj().T if np.iscomplexobj(self.A) else self.A.T

    @cached_property
    def norm(self) -> float:
        """‖y‖, or 1 if that is 0."""
        return float(np.linalg.norm(self.y)) or 1.0

    @cached_property
    def loss_size(self) -> float:
        return self.norm**2 / 2 if self.noise is None else 0.0

    @cached_property
    def spread(self) -> Array:
        """The largest entry of the best multiple of Aᵀy."""
        direction = self.adjoint @ (self.y / self.norm)
        image = np.linalg.norm(self.A @ direction)
        size = (
            self.norm * peak(direction) * (np.linalg.norm(direction) / image) ** 2 if image else 1
        )
        return np.full(self.weights.size, float(size))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.penalty, self.weights, float(self.spread[0])),)

    def residual(self, z: Array) -> Array:
        """Return y − Az."""
        if isinstance(self.A, np.ndarray) and 8 * (support := np.flatnonzero(z)).size < z.size:
            return self.y - self.A[:, support] @ z[support]
        return self.y - self.A @ z

    def point(self, x: Array, noise: float = 0.0) -> Point:
        """Evaluate the fit at x, whose entries are exact up to the relative `noise`."""
        t = abs(x)
        if noise:
            effect = t * self.lengths
            real = effect > noise * max(effect.max(), self.norm)
            x, t = x * real + 0.0, t * real
        error = float(np.linalg.norm(self.residual(x)))
        if self.noise is None:
            return Point(x, (t,), error**2 / 2, 0.0)
        return Point(x, (t,), 0.0, max(error - self.noise, 0.0) / self.norm)

    @cached_property
    def lengths(self) -> Array:
        """The length of each column, or of a typical one for an operator."""
        if self.is_operator:
            return np.full(self.weights.size, self.norm / self.spread[0])
        return lengths(self.A, axis=0)

    def problem(self, constraints: Constraints | None = None) -> cp.Problem:
        """State the fit in CVXPY, with one variable."""
        z = cp.Variable(self.weights.size, name="z", complex=self.is_complex)
        objective, residual = self.penalty(z, self.weights), self.A @ z - self.y
        stated = [] if constraints is None else constraints(z)
        if self.noise is None:
            return cp.Problem(cp.Minimize(cp.sum_squares(residual) / 2 + objective), stated)
        fits = cp.norm(residual) <= self.noise if self.noise else residual == 0
        return cp.Problem(cp.Minimize(objective), [*stated, fits])


def lengths(matrix: Any, axis: int) -> Array:
    """Return the length of each column (axis 0) or row (axis 1), with the largest in place of 0."""
    if sp.issparse(matrix):
        norms = sp.linalg.norm(matrix, axis=axis)
    else:
        real = abs(matrix) if np.iscomplexobj(matrix) else matrix
        norms = np.sqrt(np.einsum(real, [0, 1], real, [0, 1], [1 - axis]))
    return np.where(norms > 0, norms, peak(norms) or 1.0)
