"""Penalties as CVXPY expressions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from cvxpy.atoms.atom import Atom

from dccdf.penalties.checks import dense

if TYPE_CHECKING:
    from dccdf.penalties.base import Penalty


class _NonconvexAtom(Atom):
    """A nonnegative scalar of unknown curvature, which CVXPY carries but cannot solve."""

    _allow_complex = True

    def __init__(self, *args: Any, penalty: Penalty) -> None:
        self.penalty = penalty
        super().__init__(*args)

    def get_data(self) -> list[Penalty]:
        return [self.penalty]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        # Penalties are majorised, never linearised, and most have no gradient at a sparse point.
        return [None] * len(values)


class PenaltyAtom(_NonconvexAtom):
    """The expression Σ weightsⱼ F(|xⱼ|), with ``args == [x, weights]``."""

    def __init__(self, x: Any, weights: Any, penalty: Penalty) -> None:
        super().__init__(x, 1.0 if weights is None else weights, penalty=penalty)

    def numeric(self, values: list[Any]) -> np.float64:
        x, weights = map(dense, values)
        return np.sum(weights * self.penalty.cdf(np.abs(x)))

    def name(self) -> str:
        x, weights = self.args
        if not weights.parameters() and np.all(dense(weights.value) == 1):
            return f"{self.penalty!r}({x.name()})"
        return f"{self.penalty!r}({x.name()}, weights={weights.name()})"


class SpectralAtom(_NonconvexAtom):
    """The expression Σ F(σᵢ(X)), with ``args == [X]``."""

    def __init__(self, X: Any, penalty: Penalty) -> None:
        super().__init__(X, penalty=penalty)

    def validate_arguments(self) -> None:
        if self.args[0].ndim != 2:
            raise ValueError(f"spectral needs a matrix, but X has shape {self.args[0].shape}")
        if not self.penalty.is_concave:
            raise ValueError(f"spectral needs a concave penalty, and {self.penalty!r} is not")

    def numeric(self, values: list[Any]) -> np.float64:
        X = dense(values[0])
        singular = np.linalg.svd(X, compute_uv=False)
        # The rule of numpy.linalg.matrix_rank: L0 must not count the SVD's rounding errors.
        noise = singular.max(initial=0) * max(X.shape) * np.finfo(float).eps
        return np.sum(self.penalty.cdf(singular[singular > noise]))

    def name(self) -> str:
        return f"{self.penalty!r}.spectral({self.args[0].name()})"
