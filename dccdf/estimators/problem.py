"""One linear model to fit: a mean loss plus alpha·J(coef), handed to the engines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.regularization_path import RegularizationPath
from dccdf.algorithms.reporting import failure_message, report, result_of
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import Outcome
from dccdf.estimators.losses import Loss, Squared
from dccdf.estimators.sample import Design, Sample
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.problem.model import Model
from dccdf.recovery.ebic import chosen_entries, size_cost
from dccdf.recovery.problem import Constraints, checked_constraints

#: The length of an automatic grid: neighbours differ by a quarter in the size that gets in.
N_ALPHAS = 30


class Fitted(NamedTuple):
    """The model at one alpha."""

    alpha: float
    coef: Array
    intercept: float
    n_iter: int
    #: Why the solve fell short, or "" if it did not.
    failure: str


@dataclass(frozen=True, eq=False)
class Problem:
    """Checked parts of a fit. It is sent to workers, so all of it can be pickled."""

    sample: Sample
    loss: Loss
    penalty: Penalty
    weights: Array
    constraints: Constraints | None
    intercept: bool
    options: Options
    #: Whether J measures each coefficient in units of its feature's size.
    standardise: bool = False

    def at(self, alpha: float) -> Fitted:
        """Return the fit at one alpha."""
        return self._fitted(alpha, multistart(self._model.weighted(alpha), self.options))

    def grid(self, count: int = N_ALPHAS, min_ratio: float | None = None) -> Array:
        """Return alphas that fall from where the sparsest fit begins to change."""
        return self._path().grid(count, min_ratio)

    def along(self, alphas: Array) -> Iterator[Fitted]:
        """Yield the fit at each alpha, begun at the one before."""
        outcomes = self._path().along(alphas, "alphas" if self.options.verbose else None)
        for alpha, outcome in zip(alphas, outcomes, strict=True):
            yield self._fitted(alpha, outcome)

    def by_ebic(self) -> Fitted:
        """Return the fit with the lowest extended BIC along a path."""
        sample, fits, scores = self.sample, [], []
        rows = max(sample.count - self.intercept, 1)
        for fit in self.along(self.grid()):
            prediction = sample.X @ fit.coef + fit.intercept
            deviance = sample.count * self.loss.deviance(sample, prediction)
            effects = abs(fit.coef) * self.design.scales * self.design.sizes
            chosen = chosen_entries(self.penalty, effects, self._standard_error(prediction))
            cost = size_cost(rows, chosen)
            fits.append(fit)
            scores.append(deviance + cost)
            if 2 * chosen.sum() > rows or cost + self.loss.least_deviance > min(scores):
                break  # the rest of the path is saturated, or too dear to win
        best = fits[int(np.argmin(scores))]
        stopped = next((fit.failure for fit in fits if fit.failure), "")
        return best._replace(n_iter=sum(fit.n_iter for fit in fits), failure=stopped)

    @cached_property
    def design(self) -> Design:
        """Centring alone takes care of the squared loss's intercept."""
        return Design(
            self.sample,
            intercept=self.intercept,
            column=not isinstance(self.loss, Squared),
            scale=self.standardise,
        )

    @cached_property
    def _centre(self) -> float:
        return self.loss.centre(self.sample) if self.intercept else 0.0

    @cached_property
    def _model(self) -> Model:
        A, sample, alpha = self.design.A, self.sample, cp.Parameter(nonneg=True)
        z = cp.Variable(A.shape[1], name="coef")
        loss = sample.shares @ self.loss.expression(sample.y - self._centre, A @ z)
        penalty = self.penalty(z, np.pad(self.weights, (0, z.size - self.weights.size)))
        problem = cp.Problem(cp.Minimize(alpha * penalty + loss), self._constraints(z))
        return Model(problem, tolerance=self.options.tolerance, parameters=((alpha, 1.0),))

    def _constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.constraints is None:
            return []
        scales = self.design.scales
        coef = z if z.size == scales.size else z[: scales.size]
        coef = coef if (scales == 1).all() else cp.multiply(1 / scales, coef)
        return checked_constraints(self.constraints, coef)

    def _path(self) -> RegularizationPath:
        sizes = np.where(self.design.sizes, self.design.sizes, self.design.size)
        curvatures = self.loss.curvature(self.sample) * sizes**2
        return RegularizationPath(self._model, replace(self.options, verbose=False), curvatures)

    def _standard_error(self, prediction: Array) -> float:
        """Return about how large an effect on the prediction arises by chance."""
        loss = self.sample.shares @ self.loss(self.sample.y, prediction)
        return float(np.sqrt(2 * loss / self.loss.curvature(self.sample) / self.sample.count))

    def _fitted(self, alpha: float, outcome: Outcome) -> Fitted:
        if outcome.error is not None and outcome.best is None:
            raise outcome.error
        if outcome.status == Status.INFEASIBLE:
            raise ValueError("The constraints are infeasible: no coefficients meet them.")
        if outcome.best is None:
            raise RuntimeError(f"No fit was found at alpha={alpha:.6g}. {outcome.message}")
        coef, intercept = self.design.coefficients(self._model.values(outcome.best.point.x)[0])
        if outcome.error is not None:
            result = result_of(outcome, self._model.weighted(alpha))
            report(outcome, replace(result, x=coef, support=np.flatnonzero(coef)))
        failure = failure_message(outcome) and f"at alpha={alpha:.6g}, {failure_message(outcome)}"
        return Fitted(float(alpha), coef, intercept + self._centre, outcome.n_iter, failure)
