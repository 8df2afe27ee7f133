"""One linear model to fit: a mean loss plus alpha·J(coef), handed to the engines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.dca.delivery import deliver, result_of
from dccdf.dca.options import Options
from dccdf.dca.result import Status
from dccdf.dca.run import Outcome
from dccdf.dca.search import Search, search
from dccdf.engines.choice import model_engine
from dccdf.engines.protocol import Engine
from dccdf.estimators.losses import Logistic, Loss, Squared
from dccdf.estimators.newton import LogisticFit, NewtonEngine
from dccdf.estimators.sample import Design, Sample, scaled_rows
from dccdf.inputs import PRECISION, System
from dccdf.model.fit import Constraints
from dccdf.model.model import Model
from dccdf.model.program import Array, Term
from dccdf.model.reading import copy_of
from dccdf.penalties import Penalty
from dccdf.recovery.ebic import chosen_entries, size_price
from dccdf.recovery.task import Task, checked_constraints
from dccdf.recovery.tracer import Tracer, fit_engine_at, shortfall

#: The length of an automatic grid: neighbours differ by a quarter in the size that gets in.
N_ALPHAS = 30


class Fitted(NamedTuple):
    """The model at one alpha."""

    alpha: float
    coef: Array
    intercept: float
    n_iter: int
    #: Why the solve fell short, or "" if it did not.
    shortfall: str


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
        make_engine = partial(self.engine_at, alpha)
        engine = make_engine()
        return self._fitted(alpha, search(Search(make_engine), engine, self.options), engine)

    def grid(self, count: int = N_ALPHAS, min_ratio: float | None = None) -> Array:
        """Return alphas that fall from where the sparsest fit begins to change."""
        return self._tracer().grid(count, min_ratio)

    def along(self, alphas: Array) -> Iterator[Fitted]:
        """Yield the fit at each alpha, begun at the one before."""
        tracer = self._tracer()
        outcomes = tracer.along(alphas, "alphas" if self.options.verbose else None)
        for alpha, outcome in zip(alphas, outcomes, strict=True):
            yield self._fitted(alpha, outcome, tracer.engine)

    def by_ebic(self) -> Fitted:
        """Return the fit with the lowest extended BIC along a path."""
        sample, fits, scores = self.sample, [], []
        rows = max(sample.count - self.intercept, 1)
        for fit in self.along(self.grid()):
            prediction = sample.X @ fit.coef + fit.intercept
            deviance = sample.count * self.loss.deviance(sample, prediction)
            effects = abs(fit.coef) * self.design.scales * self.design.sizes
            chosen = chosen_entries(self.penalty, effects, self._standard_error(prediction))
            price = size_price(rows, chosen)
            fits.append(fit)
            scores.append(deviance + price)
            if 2 * chosen.sum() > rows or price + self.loss.least_deviance > min(scores):
                break  # the rest of the path is saturated, or too dear to win
        best = fits[int(np.argmin(scores))]
        stopped = next((fit.shortfall for fit in fits if fit.shortfall), "")
        return best._replace(n_iter=sum(fit.n_iter for fit in fits), shortfall=stopped)

    def engine_at(self, alpha: float) -> Engine:
        """Return a new engine for the problem at one alpha."""
        if isinstance(self.loss, Squared):
            return fit_engine_at(self._task, alpha)
        A, weights, options = self.design.A, alpha * self._weights, self.options
        plain = self.constraints is None and options.solver is None and options.surrogate != "dc"
        if isinstance(self.loss, Logistic) and self.penalty.is_concave and plain:
            term = Term(self.penalty, weights, 1 / self.design.size)
            return NewtonEngine(LogisticFit(A, self.sample, (term,)))
        z = cp.Variable(weights.size, name="coef")
        loss = self.sample.shares @ self.loss.expression(self.sample.y - self._centre, A @ z)
        problem = cp.Problem(cp.Minimize(loss + self.penalty(z, weights)), self._constraints(z))
        model = Model(copy_of(problem))
        return model_engine(model, options.surrogate, options.solver, options.solver_options)

    @cached_property
    def design(self) -> Design:
        """Centring alone takes care of the squared loss's intercept. ℓ0 has no units."""
        return Design(
            self.sample,
            intercept=self.intercept,
            column=not isinstance(self.loss, Squared),
            scale=self.standardise or not self.penalty.natural_scale,
        )

    @cached_property
    def _centre(self) -> float:
        return self.loss.centre(self.sample) if self.intercept else 0.0

    @cached_property
    def _weights(self) -> Array:
        return np.pad(self.weights, (0, self.design.A.shape[1] - self.weights.size))

    @cached_property
    def _task(self) -> Task:
        roots = np.sqrt(self.sample.shares)
        y = roots * (self.sample.y - self._centre)
        system = System(scaled_rows(self.design.A, roots), y, PRECISION)
        constraints = self.constraints and self._constraints
        return Task(system, self.penalty, self._weights, None, constraints, "auto", self.options)

    def _constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.constraints is None:
            return []
        scales = self.design.scales
        coef = z if z.size == scales.size else z[: scales.size]
        coef = coef if (scales == 1).all() else cp.multiply(1 / scales, coef)
        return checked_constraints(self.constraints, coef)

    def _tracer(self) -> Tracer:
        curvature = self.loss.curvature(self.sample) * self.design.size**2
        return Tracer(self.engine_at, replace(self.options, verbose=False), curvature)

    def _standard_error(self, prediction: Array) -> float:
        """Return about how large an effect on the prediction arises by chance."""
        loss = self.sample.shares @ self.loss(self.sample.y, prediction)
        return float(np.sqrt(2 * loss / self.loss.curvature(self.sample) / self.sample.count))

    def _fitted(self, alpha: float, outcome: Outcome, engine: Engine) -> Fitted:
        if outcome.error is not None and outcome.best is None:
            raise outcome.error
        if outcome.status == Status.INFEASIBLE:
            raise ValueError("The constraints are infeasible: no coefficients meet them.")
        if outcome.best is None:
            raise RuntimeError(f"No fit was found at alpha={alpha:.6g}. {outcome.message}")
        z = outcome.best.point.x[: self._weights.size]
        if isinstance(self.loss, Squared):
            z = np.asarray(self._task.result(outcome, engine.program).x)
        coef, intercept = self.design.coefficients(z)
        if outcome.error is not None:
            value = (outcome.best.objective, outcome.best.violation)
            result = result_of(outcome, 1, lambda: value)
            deliver(outcome, replace(result, x=coef, support=np.flatnonzero(coef)))
        fault = shortfall(outcome) and f"at alpha={alpha:.6g}, {shortfall(outcome)}"
        return Fitted(float(alpha), coef, intercept + self._centre, outcome.n_iter, fault)
