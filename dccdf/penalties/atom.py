"""Penalties as CVXPY expressions."""

from typing import Any

import numpy as np

from dccdf.cvxpy_api import OpaqueAtom, leaf_value
from dccdf.expressions import Evaluation, nodes
from dccdf.numerics import Array, dense
from dccdf.tolerances import ROUNDING


class _Penalised(OpaqueAtom):
    """A penalty of an expression. What is within the `rounding` of that counts as zero."""

    def __init__(self, *args: Any, penalty: Any) -> None:
        self.penalty = penalty
        super().__init__(*args)

    def get_data(self) -> list[Any]:
        return [self.penalty]

    def __getstate__(self) -> dict[str, Any]:
        return {"penalty": self.penalty, "id": self.id, "_label": self.label}

    def evaluate(self) -> Any:
        if any(not node.args and leaf_value(node) is None for node in nodes([self])):
            return None
        return Evaluation().value(self)[()]


class PenaltyAtom(_Penalised):
    """The expression Σ weightsⱼ F(|xⱼ|), with ``args == [x, weights]``."""

    def __init__(self, x: Any, weights: Any, penalty: Any) -> None:
        super().__init__(x, 1.0 if weights is None else weights, penalty=penalty)

    def __reduce__(self) -> tuple[Any, ...]:
        return _any_penalty(), tuple(self.args), self.__getstate__()

    def numeric(self, values: list[Any], rounding: Any = 0.0) -> np.float64:
        t, weights = np.abs(dense(values[0])), dense(values[1])
        is_zero = (t <= rounding) & (t < np.inf) & (self.penalty._first_slope > 0)
        return np.sum(weights * self.penalty.cdf(np.where(is_zero, 0.0, t)))

    def name(self) -> str:
        x, weights = self.args
        if not weights.parameters() and np.all(dense(weights.value) == 1):
            return f"{self.penalty!r}({x.name()})"
        return f"{self.penalty!r}({x.name()}, weights={weights.name()})"


class SpectralAtom(_Penalised):
    """The expression Σ F(σᵢ(X)), with ``args == [X]``."""

    def __init__(self, X: Any, penalty: Any) -> None:
        super().__init__(X, penalty=penalty)

    def __reduce__(self) -> tuple[Any, ...]:
        return _any_penalty().spectral, tuple(self.args), self.__getstate__()

    def validate_arguments(self) -> None:
        if self.args[0].ndim != 2:
            raise ValueError(f"spectral needs a matrix, but X has shape {self.args[0].shape}")
        if not self.penalty.is_concave:
            raise ValueError(f"spectral needs a concave penalty, and {self.penalty!r} is not")

    def numeric(self, values: list[Any], rounding: Any = 0.0) -> np.float64:
        return np.sum(self.penalty.cdf(singular_values(dense(values[0]), rounding)))

    def name(self) -> str:
        return f"{self.penalty!r}.spectral({self.args[0].name()})"


def _any_penalty() -> Any:
    """Return the penalty whose public call remakes a pickled atom, before its state is restored.

    The atom's own penalty may rest on an object that is still being loaded.
    """
    from dccdf.penalties import L1  # it imports this module

    return L1()


def singular_values(X: Array, rounding: Any) -> Array:
    """Return them, with zeros by `numpy.linalg.matrix_rank`'s rule and for what cancelled in X."""
    if not np.isfinite(X).all():
        return np.full(min(X.shape), np.nan)
    singular = np.linalg.svd(X, compute_uv=False)
    cancelled = np.linalg.norm(np.maximum(rounding - ROUNDING * abs(X), 0))
    noise = singular.max(initial=0) * max(X.shape) * np.finfo(float).eps + cancelled
    return np.where(singular > noise, singular, 0.0)
