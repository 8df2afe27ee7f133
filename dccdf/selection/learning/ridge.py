"""Ridge regression, min ‖Ad − e‖² + ρ‖d‖², for one A and many e and ρ ≥ 0.

Its solution is d = Aᴴ(AAᴴ + ρI)⁻¹e, which at ρ = 0 is the shortest d that fits. Its *leverage* is
the mean diagonal entry of Aᴴ(AAᴴ + ρI)⁻¹A, which at ρ = 0 is rank / columns.
"""

from typing import Protocol

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import lsmr

from dccdf.linalg.least_squares import MAX_LSMR_ITERATIONS, System
from dccdf.numerics import Array, dense
from dccdf.tolerances import FEASIBLE, SIGNIFICANT_SINGULAR_VALUE


class Ridge(Protocol):
    def solve(self, e: Array, rho: float) -> Array: ...
    def leverage(self, rho: float) -> float: ...


def ridge_for(system: System, rng: np.random.Generator) -> Ridge:
    """Return the solver that suits the system's A."""
    return _Spectral(system) if system.can_factorise() else _Iterative(system, rng)


class _Spectral:
    """By the singular value decomposition A = U·S·Vᴴ, found from the smaller Gram matrix."""

    def __init__(self, system: System) -> None:
        A, adjoint = system.A, system.adjoint
        is_wide = A.shape[0] <= A.shape[1]
        squares, vectors = la.eigh(dense(A @ adjoint if is_wide else adjoint @ A), driver="evd")
        kept = squares > SIGNIFICANT_SINGULAR_VALUE**2 * squares[-1]
        self._squares, vectors = squares[kept], vectors[:, kept]
        self._columns = A.shape[1]
        # d = right · (left · e) / (S² + ρ). The factor S is in whichever has a product with A.
        self._left = (vectors if is_wide else A @ vectors).conj().T
        self._right = adjoint @ vectors if is_wide else vectors

    def solve(self, e: Array, rho: float) -> Array:
        return self._right @ (self._left @ e / (self._squares + rho))

    def leverage(self, rho: float) -> float:
        return float(np.sum(self._squares / (self._squares + rho))) / self._columns


class _Iterative:
    """By LSMR, which needs only products, and one iteration if the rows are orthonormal."""

    def __init__(self, system: System, rng: np.random.Generator) -> None:
        self._A = system.A
        self._signs = rng.choice([-1, 1], system.y.size).astype(system.y.dtype)
        self._leverages: dict[float, float] = {}

    def solve(self, e: Array, rho: float) -> Array:
        return lsmr(self._A, e, np.sqrt(rho), FEASIBLE, FEASIBLE, maxiter=MAX_LSMR_ITERATIONS)[0]

    def leverage(self, rho: float) -> float:
        """Estimate the trace from a vector of random signs, as Hutchinson does."""
        if rho not in self._leverages:
            trace = np.vdot(self._signs, self._A @ self.solve(self._signs, rho)).real
            self._leverages[rho] = float(trace) / self._A.shape[1]
        return self._leverages[rho]
