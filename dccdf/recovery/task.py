"""A recovery problem, checked and scaled, and ready for the driver."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.dca.delivery import result_of
from dccdf.dca.options import Options
from dccdf.dca.result import Result, Status
from dccdf.dca.run import Outcome
from dccdf.dca.search import Search, search
from dccdf.engines.choice import choose, fit_engine, model_engine
from dccdf.engines.protocol import Engine
from dccdf.inputs import System
from dccdf.model.fit import Constraints, Fit
from dccdf.model.model import Model
from dccdf.model.program import FEASIBLE, Array, Program, peak
from dccdf.model.reading import copy_of
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import bends
from dccdf.recovery import propagation
from dccdf.recovery.exact import ExactFit
from dccdf.recovery.linear import can_factorise, equilibrated, least_squares, rank


@dataclass(frozen=True, eq=False)
class Task:
    """A problem as the caller stated it. The engines solve `fit`, whose variable is z·columns."""

    system: System
    penalty: Penalty
    #: J's weights, with any `lam` multiplied in.
    weights: Array
    #: As in `Fit`: None for the penalised form, and 0 for the exact one.
    noise: float | None
    constraints: Constraints | None
    engine: str
    options: Options

    def solve(self, start: Array | None = None) -> tuple[Outcome, Result]:
        """Search, and return the outcome with the result to deliver."""
        _ = self._engine_name  # a problem that no engine takes is refused before any work
        if self._inconsistency:
            outcome = Outcome(Status.INFEASIBLE, self._inconsistency, warns=True)
            return outcome, result_of(outcome, 1)
        engine = self.make_engine()
        if start is not None:
            others = np.zeros(engine.program.spread.size - start.size)
            start = np.concatenate([start * self._scaled[1], others])
        what = Search(self.portable.make_engine, self._exact, self._guess)
        outcome = search(what, engine, self.options.showing(self.z), start)
        return outcome, self.result(outcome, engine.program)

    @property
    def portable(self) -> "Task":
        """The task without its callback, which a worker could neither be sent nor use."""
        if self.options.callback is None:
            return self
        return replace(self, options=replace(self.options, callback=None))

    def z(self, x: Array) -> Array:
        """Return an engine's point in the caller's units."""
        return x[: self.weights.size] / self._scaled[1]

    def make_engine(self) -> Engine:
        """Return a new engine for `fit`."""
        if self.constraints is None and self._engine_name != "cvxpy":
            return fit_engine(self.fit, self._engine_name)
        constraints = None if self.constraints is None else self._scaled_constraints
        model, options = Model(copy_of(self.fit.problem(constraints))), self.options
        return model_engine(
            model, options.surrogate, options.solver, options.solver_options, self._engine_name
        )

    def result(self, outcome: Outcome, program: Program) -> Result:
        """Return the result in the caller's units, with an exact fit's zeros made exact."""
        if outcome.best is None:
            return result_of(outcome, 1)
        point, likely_exact = outcome.best.point, False
        if self._exact and outcome.error is None:
            exact = outcome.exact or self._exact.nearest(program, point)
            if exact is not None and self._is_as_good(exact.x, point.x):
                point, likely_exact = exact, outcome.exact is not None
            if outcome.status == Status.SOLVER_ERROR and self._rank < min(self.fit.A.shape):
                outcome.message += " A is ill-conditioned: a small noise= would be better posed."
        z = self.z(point.x)
        result = result_of(
            outcome, 1, lambda: (self._value(z), self._violation(z, point.x, program))
        )
        history = result.history
        if point is not outcome.best.point and history:  # the refit belongs to the last step
            history = [*history[:-1], min(history[-1], result.value)]
        return replace(
            result, history=history, x=z, support=np.flatnonzero(z), likely_exact=likely_exact
        )

    @cached_property
    def stated(self) -> Fit:
        """The problem in the caller's units."""
        return Fit(self.system.A, self.system.y, self.penalty, self.weights, self.noise)

    @cached_property
    def fit(self) -> Fit:
        """The scaled problem. Where y is outside A's range by mere rounding, it is moved inside."""
        fit = self._scaled[0]
        if self.noise == 0 and self._unreachable.any():
            return replace(fit, y=fit.y - self._unreachable)
        return fit

    @cached_property
    def _scaled(self) -> tuple[Fit, Array]:
        """Equalities do not depend on their rows' units, nor does ℓ0 on the columns'."""
        A, y, _ = self.system
        A, rows, columns = equilibrated(
            A, rows=self.noise == 0, columns=not self.penalty.natural_scale
        )
        return Fit(A, y / rows, self.penalty, self.weights, self.noise), columns

    @cached_property
    def _engine_name(self) -> str:
        options, constrained = self.options, self.constraints is not None
        return choose(self.stated, self.engine, constrained, options.solver, options.surrogate)

    @cached_property
    def _rank(self) -> int:
        return rank(self._scaled[0].A)

    @cached_property
    def _unreachable(self) -> Array:
        """The part of y that no z fits, or zero where that is not known."""
        fit = self._scaled[0]
        if can_factorise(fit.A) and self._rank == fit.y.size:
            return 0 * fit.y
        residual = fit.residual(least_squares(fit, np.arange(fit.weights.size), fit.y, 1e-12))
        # An iterative solve may only have run out of steps, on a system that it could fit.
        gradient = peak(fit.adjoint @ residual / fit.lengths)
        settled = can_factorise(fit.A) or gradient <= FEASIBLE * np.linalg.norm(residual)
        return residual * settled

    @cached_property
    def _inconsistency(self) -> str:
        """Why no z fits y as closely as asked, or "" if one does."""
        if self.noise is None:
            return ""
        gap = np.linalg.norm(self._unreachable)
        if gap <= self.noise + self.system.precision * self._scaled[0].norm:
            return ""
        fit = self.stated
        z = least_squares(fit, np.arange(fit.weights.size), fit.y, 1e-12)
        least = np.linalg.norm(fit.residual(z))
        return (
            f"No z has ‖Az − y‖ ≤ {self.noise:g}: the least is {least:.6g}. "
            "If y is noisy, pass a noise= above that, or lam=."
        )

    @cached_property
    def _exact(self) -> ExactFit | None:
        return ExactFit(self.fit, self._rank, self.system.precision) if self.noise == 0 else None

    @property
    def _guess(self) -> Any:
        fit, (m, N) = self.fit, self.fit.A.shape
        plain = (
            self.noise == 0 and self.constraints is None and not (fit.is_operator or fit.is_complex)
        )
        # A guess serves to find a sparse fit, which is not what ℓ1 asks for.
        sparse = bends(self.penalty)
        if plain and sparse and fit.y.any() and m < N and m * m * N <= propagation.MAX_WORK:
            return partial(propagation.propagate, fit.A, fit.y)
        return None

    def _scaled_constraints(self, variable: cp.Variable) -> list[cp.Constraint]:
        assert self.constraints is not None
        columns = self._scaled[1]
        z = variable if (columns == 1).all() else cp.multiply(1 / columns, variable)
        return checked_constraints(self.constraints, z)

    def _is_as_good(self, exact: Array, x: Array) -> bool:
        """Return whether an exact fit is the point but for rounding, or has a lower objective."""
        if peak(exact - x) <= 100 * max(FEASIBLE, self.system.precision) * peak(x):
            return True
        return self._value(self.z(exact)) <= self._value(self.z(x))

    def _value(self, z: Array) -> float:
        A, y, _ = self.system
        loss = np.linalg.norm(A @ z - y) ** 2 / 2 if self.noise is None else 0.0
        return float(loss + self.penalty(z, self.weights))

    def _violation(self, z: Array, x: Array, program: Program) -> float:
        A, y, _ = self.system
        violation = 0.0
        if self.noise is not None:
            residual = A @ z - y
            violation = (
                max(np.linalg.norm(residual) - self.noise, 0) if self.noise else peak(residual)
            )
        if isinstance(program, Model):  # its last constraint is the fit's, in other units
            stated = slice(None if self.noise is None else -1)
            violation = max(violation, program.violation(x, stated))
        return float(violation)


def checked_constraints(constraints: Constraints, z: cp.Expression) -> list[cp.Constraint]:
    """Call the user's function, which may return one constraint or several."""
    stated: Any = constraints(z)
    stated = [stated] if isinstance(stated, cp.Constraint) else stated
    if not isinstance(stated, list | tuple) or not all(
        isinstance(c, cp.Constraint) for c in stated
    ):
        raise TypeError(f"constraints must return a list of CVXPY constraints, not {stated!r}.")
    return list(stated)
