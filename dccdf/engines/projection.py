"""ADMM's step on the data: the point near v that fits y.

All three forms take z = v + Aᵀs, where (AAᵀ + μI)s = y − Av, which leaves the residual μs. So
μ = 0 fits exactly, μ = 1/step is the prox of the squared error, and one μ leaves `noise`.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from dccdf.numerics import Array, dense
from dccdf.problem.least_squares import System

#: Above this many rows and columns a matrix is not factorised, but used as an operator.
MAX_FACTORED = 2_000
#: Singular values this far below the largest are rounding.
NULL = 1e-13
#: The relative error to which μ is found.
EXACT = 1e-10
#: An operator's AAᵀ is formed if it has no more rows than this, and used if its eigenvalues lie
#: within this ratio.
FEW_ROWS, CONDITIONED = 500, 1e-5
NEWTON_STEPS = 30


class Gram(Protocol):
    """Solves with AAᵀ + μI, in coordinates of its own choice."""

    #: The part of y that those coordinates leave out.
    unreachable: Any
    #: About the largest eigenvalue of AAᵀ.
    largest: float

    def residual(self, v: Array) -> Array: ...
    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array: ...
    def lift(self, s: Array) -> Array: ...
    def rows(self, s: Array) -> Array: ...


class Projection:
    """The prox of ½‖Az − y‖² for a `noise` of None, or the projection onto ‖Az − y‖ ≤ noise."""

    def __init__(self, fit: System, noise: float | None, precision: float) -> None:
        free = _MatrixFree(fit, precision)
        self._gram: Gram = _Factored(fit) if can_factorise(fit.A) and not free.is_tight else free
        self._noise, self._mu, self._s = noise, 0.0, np.zeros(0)

    def __call__(self, v: Array, step: float, tolerance: float) -> Array:
        """Return the point; an iterative solve stops at the relative `tolerance`."""
        residual = self._gram.residual(v)
        if self._noise:
            self._s = self._within(self._noise, residual, tolerance)
        else:
            self._mu = 1 / step if self._noise is None else 0.0
            self._s = self._gram.solve(residual, self._mu, tolerance)
        return v + self._gram.lift(self._s)

    def multipliers(self, step: float) -> Array:
        """Return those of the rows Az − y, from the last call."""
        outside = self._gram.unreachable / self._mu if self._mu and self._s.any() else 0.0
        return -(self._gram.rows(self._s) + outside) / step

    def _within(self, noise: float, residual: Array, tolerance: float) -> Array:
        gram, length = self._gram, np.linalg.norm(residual)
        radius = np.sqrt(max(noise**2 - np.sum(gram.unreachable**2), (EXACT * noise) ** 2))
        if length <= radius:
            return 0 * residual
        # 1/‖μs‖ is concave and nearly linear in 1/μ, so Newton's method needs few steps.
        ceiling = gram.largest * radius / (length - radius)
        mu = self._mu or ceiling
        for _ in range(NEWTON_STEPS):
            s = gram.solve(residual, mu, tolerance)
            left = mu * np.linalg.norm(s)
            if abs(left - radius) <= max(EXACT, tolerance) * radius:
                break
            slope = s @ (s - mu * gram.solve(s, mu, tolerance, warm=False)) * mu**3 / left**3
            inverse = 1 / mu + (1 / radius - 1 / left) / slope if slope > 0 else 0.0
            mu = 1 / inverse if inverse > 0 else (ceiling if mu < ceiling else mu / 2)
        self._mu = mu
        return s


def can_factorise(A: Any) -> bool:
    """Return whether a matrix is small enough to decompose. A sparse one's factors are dense."""
    if sp.issparse(A):
        return bool(np.prod(A.shape, dtype=float) <= MAX_FACTORED**2)
    return isinstance(A, np.ndarray) and min(A.shape) <= MAX_FACTORED


class _Factored:
    """One singular value decomposition serves every μ."""

    def __init__(self, fit: System) -> None:
        left, values, right = np.linalg.svd(dense(fit.A), full_matrices=False)
        kept = values > NULL * values[0]
        self._A, self._squares = values[kept, None] * right[kept], values[kept] ** 2
        self._left, self._y = left[:, kept], fit.y @ left[:, kept]
        self.unreachable = (fit.y - self._left @ self._y) * (kept.sum() < fit.y.size)
        self.largest = float(values[0]) ** 2

    def residual(self, v: Array) -> Array:
        return self._y - self._A @ v

    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array:
        return residual / (self._squares + mu)

    def lift(self, s: Array) -> Array:
        return s @ self._A

    def rows(self, s: Array) -> Array:
        return self._left @ s


class _MatrixFree:
    """Conjugate gradients from the last answer, unless the rows are orthogonal or few."""

    unreachable = 0.0

    def __init__(self, fit: System, precision: float) -> None:
        self._fit = fit
        probe = np.random.default_rng(0).standard_normal(fit.y.size)
        image = fit.A @ self.lift(probe)
        self.largest = float(np.linalg.norm(image) / np.linalg.norm(probe))
        error = np.linalg.norm(image - self.largest * probe)
        self.is_tight = error < precision / 10 * np.linalg.norm(image)
        self._last = 0 * probe
        self._eigen = None
        if fit.is_operator and not self.is_tight and probe.size <= FEW_ROWS:
            gram = [fit.A @ self.lift(row) for row in np.eye(probe.size)]
            values, vectors = np.linalg.eigh(gram)
            self._eigen = (values, vectors) if values[0] > CONDITIONED * values[-1] else None

    def residual(self, v: Array) -> Array:
        return self._fit.y - self._fit.A @ v

    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array:
        if self.is_tight:
            return residual / (self.largest + mu)
        if self._eigen is not None:
            values, vectors = self._eigen
            return vectors @ (residual @ vectors / (values + mu))
        A, count = self._fit.A, residual.size
        gram = LinearOperator(
            (count, count), lambda s: A @ self.lift(s) + mu * s, dtype=residual.dtype
        )
        start = self._last if warm else None
        with np.errstate(all="ignore"):
            s, _ = cg(gram, residual, start, rtol=tolerance, maxiter=min(10 * count, 500))
        self._last = s if warm else self._last
        return s

    def lift(self, s: Array) -> Array:
        return self._fit.adjoint @ s

    def rows(self, s: Array) -> Array:
        return s
