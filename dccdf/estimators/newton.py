"""The engine for the logistic loss: Newton's method, in which each step is a weighted lasso.

It takes a fraction of an exponential-cone solver's time, and its zeros are exact.
"""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from dccdf.engines.choice import choose, fit_engine
from dccdf.estimators.losses import Logistic
from dccdf.estimators.sample import Sample, scaled_rows
from dccdf.model.fit import Fit
from dccdf.model.program import Array, Majorant, Point, Term
from dccdf.penalties import L1

#: A step that promises less than this is the last, as the next would promise about its square:
#: for an answer, and for a mere step towards one. The loss has no units.
FINE, ROUGH = 1e-11, 1e-4
#: A row's curvature is at least this share of its slope. Else a row that is far on the wrong side
#: would get a target too large for the lasso to resolve the others.
LEAST_CURVATURE = 1e-3
STEPS, HALVINGS = 100, 40


@dataclass(eq=False)
class LogisticFit:
    """Minimise the mean logistic loss of Az, plus one term with a concave penalty."""

    A: Any
    sample: Sample
    terms: tuple[Term, ...]

    linearised = False
    sign = 1
    mirror: Array | None = field(default=None, init=False)
    side_sizes = np.zeros(0)
    loss_size = float(np.log(2))

    @cached_property
    def spread(self) -> Array:
        return np.full(self.A.shape[1], self.terms[0].size)

    def point(self, x: Array, noise: float = 0.0) -> Point:
        loss = self.sample.shares @ Logistic()(self.sample.y, self.A @ x)
        return Point(x, (abs(x),), float(loss), 0.0)


class NewtonEngine:
    """Solves each subproblem from its anchor."""

    def __init__(self, program: LogisticFit) -> None:
        self.program = program

    def solve(self, majorant: Majorant) -> Point:
        program, slopes = self.program, majorant.surrogates[0].slope
        point = majorant.anchor or program.point(0 * program.spread)
        for _ in range(STEPS):
            fit = self._quadratic_model(point.x, slopes)
            engine = fit_engine(fit, choose(fit, "auto", False, None, "auto"))
            goal = engine.solve(replace(majorant, anchor=None))
            step = goal.x - point.x
            promise = np.linalg.norm(fit.A @ step) ** 2
            if promise <= (ROUGH if majorant.rough else FINE):
                return replace(program.point(goal.x), solver=goal.solver, accurate=goal.accurate)
            before = point.loss + slopes @ abs(point.x)
            for share in 0.5 ** np.arange(HALVINGS):
                trial = program.point(point.x + share * step)
                if trial.loss + slopes @ abs(trial.x) <= before - share * promise / 4:
                    point = trial
                    break
            else:
                break
            if time.time() > majorant.deadline:
                break
        return replace(point, solver=goal.solver, accurate=False)

    def _quadratic_model(self, x: Array, slopes: Array) -> Fit:
        """Return the lasso whose loss has the logistic one's slope and curvature at x."""
        A, sample = self.program.A, self.program.sample
        margin = sample.y * (A @ x)
        wrong, right = expit(-margin), np.maximum(expit(margin), LEAST_CURVATURE)
        factors = np.sqrt(sample.shares * wrong * right)
        target = factors * sample.y * (margin + 1 / right)
        return Fit(scaled_rows(A, factors), target, L1(), slopes, None)
