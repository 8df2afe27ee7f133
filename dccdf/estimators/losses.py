"""The losses, each a function of y and the linear prediction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.algorithms.options import check_amount
from dccdf.estimators.sample import Sample
from dccdf.numerics import Array
from dccdf.tolerances import FEASIBLE

#: To choose a robust fit, residuals are clipped at this multiple of this quantile of their sizes:
#: 3.5 standard deviations of normal noise. Otherwise outliers would hide every gain.
CLIP, BULK = 3.0, 0.75


class Loss(ABC):
    """What a fit needs to know of its loss."""

    #: No fit has a lower deviance.
    least_deviance = -np.inf

    @abstractmethod
    def __call__(self, y: Array, prediction: Any) -> Array:
        """Return each row's loss."""

    @abstractmethod
    def deviance(self, sample: Sample, prediction: Array) -> float:
        """Return −2 times the mean log-likelihood, up to a constant."""

    @abstractmethod
    def centre(self, sample: Sample) -> float:
        """Return the part of the intercept that can be taken out of y beforehand."""

    @abstractmethod
    def curvature(self, sample: Sample) -> float:
        """Return a typical second derivative."""

    @abstractmethod
    def expression(self, y: Array, prediction: cp.Expression) -> cp.Expression:
        """Return each row's loss in CVXPY."""

    def spread(self, sample: Sample) -> float:
        """Return the typical distance of y from its centre, or 1 if it is constant."""
        distances = abs(sample.y - self.centre(sample))
        return sample.quantile(distances, BULK) or float(distances.max()) or 1.0


class Squared(Loss):
    """r²/2, for the residual r."""

    def __call__(self, y: Array, prediction: Any) -> Array:
        return (y - prediction) ** 2 / 2

    def expression(self, y: Array, prediction: cp.Expression) -> cp.Expression:
        return cp.square(prediction - y) / 2

    def deviance(self, sample: Sample, prediction: Array) -> float:
        floor = (FEASIBLE * self.spread(sample)) ** 2
        return float(np.log(np.maximum(sample.shares @ self(sample.y, prediction), floor)))

    def centre(self, sample: Sample) -> float:
        return float(sample.mean(sample.y))

    def curvature(self, sample: Sample) -> float:
        return 1.0


class Robust(Loss):
    """A loss that grows only linearly with a large residual."""

    def deviance(self, sample: Sample, prediction: Array) -> float:
        residual = sample.y - prediction
        limit = CLIP * sample.quantile(abs(residual), BULK)
        size = sample.shares @ self._size(np.clip(residual, -limit, limit))
        return 2 * float(np.log(np.maximum(size, FEASIBLE * self.spread(sample))))

    def centre(self, sample: Sample) -> float:
        return sample.quantile(sample.y, 0.5)

    def _size(self, residual: Array) -> Array:
        return abs(residual)


@dataclass(frozen=True)
class Huber(Robust):
    """r²/2 for |r| ≤ delta, and delta·(|r| − delta/2) beyond."""

    delta: float

    def __call__(self, y: Array, prediction: Any) -> Array:
        inner = np.minimum(distance := abs(y - prediction), self.delta)
        return inner * (distance - inner / 2)

    def expression(self, y: Array, prediction: cp.Expression) -> cp.Expression:
        return cp.huber(y - prediction, self.delta) / 2

    def curvature(self, sample: Sample) -> float:
        return min(self.delta / self.spread(sample), 1.0)


@dataclass(frozen=True)
class Quantile(Robust):
    """max(level·r, (level − 1)·r), the pinball loss."""

    level: float

    def __call__(self, y: Array, prediction: Any) -> Array:
        return self._size(y - prediction)

    def expression(self, y: Array, prediction: cp.Expression) -> cp.Expression:
        return cp.abs(y - prediction) / 2 + (self.level - 0.5) * (y - prediction)

    def curvature(self, sample: Sample) -> float:
        """On average it is the density of y at the quantile."""
        return min(self.level, 1 - self.level) / self.spread(sample)

    def _size(self, residual: Array) -> Array:
        return np.maximum(self.level * residual, (self.level - 1) * residual)


class Logistic(Loss):
    """log(1 + exp(−y·prediction)), for y = ±1."""

    least_deviance = 0.0

    def __call__(self, y: Array, prediction: Any) -> Array:
        return np.logaddexp(0, -y * prediction)

    def expression(self, y: Array, prediction: cp.Expression) -> cp.Expression:
        return cp.logistic(cp.multiply(-y, prediction))

    def deviance(self, sample: Sample, prediction: Array) -> float:
        return 2 * float(sample.shares @ self(sample.y, prediction))

    def centre(self, sample: Sample) -> float:
        return 0.0

    def curvature(self, sample: Sample) -> float:
        return 0.25


def regression_loss(name: Any, delta: Any, quantile: Any) -> Loss:
    """Return the loss that a regressor's parameters name."""
    if not check_amount(delta, "delta"):
        raise ValueError("delta must be positive.")
    if not 0 < check_amount(quantile, "quantile") < 1:
        raise ValueError(f"quantile must lie between 0 and 1, not {quantile}.")
    losses = {"squared": Squared(), "huber": Huber(delta), "quantile": Quantile(quantile)}
    if not isinstance(name, str) or name not in losses:
        raise ValueError(f"loss must be one of {tuple(losses)}, not {name!r}.")
    return losses[name]
