"""ADMM's step on the data: the point near v that fits y.

All three forms take z = v + Aᴴs, where (AAᴴ + μI)s = y − Av, which leaves the residual μs. So
μ = 0 fits exactly, μ = 1/step is the prox of the squared error, and one μ leaves `noise`.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from dccdf.model.fit import Fit
from dccdf.model.program import Array
from dccdf.penalties.checks import dense

#: Above this many rows and columns a matrix is not factorised, but used as an operator.
MAX_FACTORED = 2_000
#: Singular values this far below the largest are rounding.
NULL = 1e-13
#: The relative error at which AAᴴ counts as a multiple of the identity, and at which μ is found.
EXACT = 1e-10
NEWTON_STEPS = 30


class Gram(Protocol):
    """Solves with AAᴴ + μI, in coordinates of its own choice."""

    #: The squared norm of the part of y that those coordinates leave out.
    unreachable: float
    #: About the largest eigenvalue of AAᴴ.
    largest: float

    def residual(self, v: Array) -> Array: ...
    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array: ...
    def lift(self, s: Array) -> Array: ...


class Projection:
    """The prox of a fit's squared error, or the projection onto its constraint."""

    def __init__(self, fit: Fit) -> None:
        small = min(fit.A.shape) <= MAX_FACTORED
        if sp.issparse(fit.A):  # its factors are dense
            small = np.prod(fit.A.shape, dtype=float) <= MAX_FACTORED**2
        self._gram: Gram = _Factored(fit) if small and not fit.is_operator else _MatrixFree(fit)
        self._noise, self._mu = fit.noise, 0.0

    def __call__(self, v: Array, step: float, tolerance: float) -> Array:
        """Return the point; an iterative solve stops at the relative `tolerance`."""
        gram = self._gram
        residual = gram.residual(v)
        if not self._noise:
            mu = 1 / step if self._noise is None else 0.0
            return v + gram.lift(gram.solve(residual, mu, tolerance))
        radius = np.sqrt(max(self._noise**2 - gram.unreachable, (EXACT * self._noise) ** 2))
        length = np.linalg.norm(residual)
        if length <= radius:
            return v
        # 1/‖μs‖ is concave and nearly linear in 1/μ, so Newton's method needs few steps.
        ceiling = gram.largest * radius / (length - radius)
        mu = self._mu or ceiling
        for _ in range(NEWTON_STEPS):
            s = gram.solve(residual, mu, tolerance)
            left = mu * np.linalg.norm(s)
            if abs(left - radius) <= max(EXACT, tolerance) * radius:
                break
            slope = (
                np.vdot(s, s - mu * gram.solve(s, mu, tolerance, warm=False)).real * mu**3 / left**3
            )
            inverse = 1 / mu + (1 / radius - 1 / left) / slope if slope > 0 else 0.0
            mu = 1 / inverse if inverse > 0 else (ceiling if mu < ceiling else mu / 2)
        self._mu = mu
        return v + gram.lift(s)


class _Factored:
    """One singular value decomposition serves every μ."""

    def __init__(self, fit: Fit) -> None:
        left, values, right = np.linalg.svd(dense(fit.A), full_matrices=False)
        kept = values > NULL * values[0]
        self._A, self._squares = values[kept, None] * right[kept], values[kept] ** 2
        self._adjoint, self._y = self._A.conj().T, left[:, kept].conj().T @ fit.y
        self.unreachable = float(np.linalg.norm(fit.y - left[:, kept] @ self._y)) ** 2
        self.largest = float(values[0]) ** 2

    def residual(self, v: Array) -> Array:
        return self._y - self._A @ v

    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array:
        return residual / (self._squares + mu)

    def lift(self, s: Array) -> Array:
        return self._adjoint @ s


class _MatrixFree:
    """Conjugate gradients from the last answer, or a division if the rows are orthogonal."""

    unreachable = 0.0

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        probe = np.random.default_rng(0).standard_normal(fit.y.size).astype(fit.y.dtype)
        image = fit.A @ self.lift(probe)
        self.largest = float(np.linalg.norm(image) / np.linalg.norm(probe))
        self._is_tight = np.linalg.norm(image - self.largest * probe) < EXACT * np.linalg.norm(
            image
        )
        self._last = 0 * probe

    def residual(self, v: Array) -> Array:
        return self._fit.y - self._fit.A @ v

    def solve(self, residual: Array, mu: float, tolerance: float, warm: bool = True) -> Array:
        if self._is_tight:
            return residual / (self.largest + mu)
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
