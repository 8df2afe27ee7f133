"""One linear model to fit: a mean loss plus alpha·J(coef), handed to the engines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.algorithms.grid import RoughSolution, bottom_of, rough_path, top_of, usual_bottom
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.regularization_path import RegularizationPath
from dccdf.algorithms.reporting import failure_message, report, result_of
from dccdf.algorithms.result import Status
from dccdf.estimators.losses import Loss, Squared
from dccdf.estimators.sample import Design, Sample
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.problem.form import Point
from dccdf.problem.model import Model
from dccdf.recovery.ebic import chosen_entries, size_cost
from dccdf.recovery.problem import Constraints, checked_constraints
from dccdf.tolerances import SAME_OBJECTIVE

#: The length of an automatic grid: neighbours differ by a quarter in the size that gets in.
N_ALPHAS = 30
#: Along a path, a cold solve is made at one alpha in COLD, and at the next while it is lower.
COLD = 4
#: A fold makes one in FOLD_COLD.
FOLD_COLD = 10
#: It makes none if a step takes more nominal seconds than CHEAP.
CHEAP = 1e-3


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
    #: The weight of Σ weights·coef²/2.
    ridge: float = 0.0

    def at(self, alpha: float) -> Fitted:
        """Return the fit at one alpha."""
        return self._fitted(alpha, multistart(self._model.weighted(alpha), self.options))

    def top(self) -> float:
        """Return the alpha at which the sparsest fit begins to change."""
        return top_of(self._path, cold=False)

    def usual_bottom(self, top: float) -> float:
        """Return the end of a grid whose sizes of coefficients span three decades."""
        return usual_bottom(self._path, top)

    def rough_path(self, top: float) -> Iterator[tuple[RoughSolution, Array, float]]:
        """Yield ever denser rough fits, each with its coefficients and intercept."""
        for solution in rough_path(self._path, top, self.rows):
            yield solution, *self._coefficients(solution.point)

    def along(self, alphas: Array, *, rough: bool) -> Iterator[Fitted]:
        """Yield a fold's fit at each alpha, begun at the one before."""
        cold_every = FOLD_COLD * (self._path.cost < CHEAP)
        outcomes = self._path.along(alphas, cold_every=cold_every, rough=rough)
        for alpha, outcome in zip(alphas, outcomes, strict=True):
            yield self._fitted(alpha, outcome)

    def down_to(self, alphas: Array, chosen: int, allowance: float) -> Fitted:
        """Return the fit at the chosen alpha, by way of those before, unless a cold one is lower.

        A cold one may drop features that the folds' warm fits kept, and for which the alpha was
        chosen. While that raises the loss by over the `allowance`, the next alpha is taken.
        """
        limit, steps = np.inf, 0
        for index, rough in enumerate(self._path.along(alphas, cold_every=0, rough=True)):
            fit = self._fitted(alphas[index], rough)
            if index < chosen:
                steps += fit.n_iter
                continue
            if index == chosen:
                limit = self._loss(fit) + allowance
            fit = self._fitted(fit.alpha, self._path.finished(fit.alpha, rough))
            steps += fit.n_iter
            if fit.failure or self._loss(fit) <= limit:
                break
        return fit._replace(n_iter=steps)

    def by_ebic(self) -> Fitted:
        """Return the fit with the lowest extended BIC along a path."""
        alphas, rough, fits, scores = self._grid(), {}, [], []
        path = self._path.along(
            alphas, "alphas" if self.options.verbose else None, cold_every=COLD, rough=True
        )
        for index, outcome in enumerate(path):
            rough[index] = outcome
            fits.append(self._fitted(alphas[index], outcome))
            score, cost, count = self._ebic(fits[-1])
            scores.append(score)
            if 2 * count > self.rows or cost + self.loss.least_deviance > min(scores):
                break  # the rest of the path is saturated, or too dear to win
        while (best := int(np.argmin(scores))) in rough:  # finishing a fit can change its score
            outcome = self._path.finished(alphas[best], rough.pop(best))
            fits[best] = self._fitted(alphas[best], outcome)
            score = self._ebic(fits[best])[0]
            # Neighbouring alphas often share a fit. Rounding must not send the choice round them.
            if not np.isclose(score, scores[best], rtol=SAME_OBJECTIVE, atol=0):
                scores[best] = score
        failure = next((fit.failure for fit in fits if fit.failure), "")
        return fits[best]._replace(n_iter=sum(fit.n_iter for fit in fits), failure=failure)

    @property
    def rows(self) -> float:
        """The number of observations, less one for the intercept."""
        return max(self.sample.count - self.intercept, 1)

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
        if self.ridge and (own := np.flatnonzero(self.weights)).size:
            loss += self.ridge / 2 * self.weights[own] @ cp.square(z[own])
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

    def _grid(self) -> Array:
        """Only a squared loss shows the noise. Outliers inflate others, and separation hides it."""
        top = self.top()
        bottom = usual = self.usual_bottom(top)
        if self.loss.least_deviance == -np.inf:
            bottom = bottom_of(self._path, top, self.rows)
            bottom = bottom if isinstance(self.loss, Squared) else min(bottom, usual)
        count = N_ALPHAS * np.log(top / bottom) / np.log(top / usual)
        return np.geomspace(top, bottom, int(np.clip(count, N_ALPHAS // 3, 3 * N_ALPHAS)))

    def _ebic(self, fit: Fitted) -> tuple[float, float, int]:
        """Return the criterion, its part for the model's size, and that size."""
        sample, prediction = self.sample, self.sample.X @ fit.coef + fit.intercept
        # About how large an effect on the prediction arises by chance.
        noise = np.sqrt(2 * self._loss(fit) / self.loss.curvature(sample) / sample.count)
        effects = abs(fit.coef) * self.design.scales * self.design.sizes
        chosen = chosen_entries(self.penalty, effects, noise)
        cost = size_cost(self.rows, chosen)
        return sample.count * self.loss.deviance(sample, prediction) + cost, cost, chosen.sum()

    def _loss(self, fit: Fitted) -> float:
        sample = self.sample
        return float(sample.shares @ self.loss(sample.y, sample.X @ fit.coef + fit.intercept))

    def _coefficients(self, point: Point) -> tuple[Array, float]:
        coef, intercept = self.design.coefficients(self._model.values(point.x)[0])
        return coef, intercept + self._centre

    @cached_property
    def _path(self) -> RegularizationPath:
        sizes = np.where(self.design.sizes, self.design.sizes, self.design.size)
        curvatures = self.loss.curvature(self.sample) * sizes**2 + self.ridge
        return RegularizationPath(self._model, replace(self.options, verbose=False), curvatures)

    def _fitted(self, alpha: float, outcome: Outcome) -> Fitted:
        if outcome.error is not None and outcome.best is None:
            raise outcome.error
        if outcome.status == Status.INFEASIBLE:
            raise ValueError("The constraints are infeasible: no coefficients meet them.")
        if outcome.best is None:
            raise RuntimeError(f"No fit was found at alpha={alpha:.6g}. {outcome.message}")
        coef, intercept = self._coefficients(outcome.best.point)
        if outcome.error is not None:
            result = result_of(outcome, self._model.weighted(alpha))
            report(outcome, replace(result, x=coef, support=np.flatnonzero(coef)))
        failure = failure_message(outcome) and f"at alpha={alpha:.6g}, {failure_message(outcome)}"
        return Fitted(float(alpha), coef, intercept, outcome.n_iter, failure)
