"""A recovery problem from arrays: its checked parts, and the CVXPY model that it is short for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import cvxpy as cp
import numpy as np

from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options, check_amount
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.reporting import result_of
from dccdf.algorithms.result import Result, Status
from dccdf.inputs import as_shape, as_system, check_labels
from dccdf.linalg.least_squares import System
from dccdf.numerics import Array, absolute_product, rounding_of
from dccdf.operators import Operator
from dccdf.penalties import L0, Penalty
from dccdf.penalties.checks import as_weights
from dccdf.problem.model import Model
from dccdf.tolerances import ROUNDING

#: Gives the constraints on a CVXPY expression that stands for z.
Constraints = Callable[[Any], list[cp.Constraint]]


@dataclass(frozen=True, eq=False)
class Recovery:
    """Minimise ½‖y − Az‖² + J(z) if `noise` is None, and else J(z) with ‖Az − y‖ ≤ noise."""

    system: System
    #: The relative rounding error of the data as it came.
    precision: float
    penalty: Penalty
    #: J's weights, with any `lam` multiplied in.
    weights: Array
    constraints: Constraints | None
    noise: float | None = None
    #: Penalties that take the place of `penalty`, each with the indices of its entries.
    by_group: tuple[tuple[Penalty, Array], ...] = ()

    @classmethod
    def of(cls, A: Any, y: Any, penalty: Any, weights: Any, constraints: Any) -> "Recovery":
        """Check the caller's arguments."""
        system, precision = as_system(A, y)
        weights = checked_weights(A, weights, system.A.shape[1])
        return cls(
            system, precision, checked_penalty(penalty), weights, checked_function(constraints)
        )

    def posed(self, lam: Any, noise: Any) -> "Recovery":
        """Return the problem with a loss if `lam` is given, and else with a bound on the noise."""
        if lam is not None:
            return replace(self, weights=self.weights * check_amount(lam, "lam"))
        return replace(self, noise=check_amount(0.0 if noise is None else noise, "noise"))

    def sides(self, z: cp.Variable | None = None) -> tuple[cp.Variable, cp.Expression, Array]:
        """Return z, by default a new variable, with Az, and y, which is real if both can be."""
        A, y = self.system.A, self.system.y
        if z is None:
            z = cp.Variable(self.weights.size, name="z", complex=np.iscomplexobj(y))
        image = (Operator(A) if self.system.is_operator else A) @ z
        return z, image, y if image.is_complex() or y.imag.any() else y.real

    def model(self, options: Options, *, parametric: bool = False) -> Model:
        """Return the model, whose first variable is z. A parameter may multiply the penalty."""
        z, image, y = self.sides()
        lam = cp.Parameter(nonneg=True) if parametric else None
        fits = []
        if self.noise is not None:
            fits = [cp.norm(image - y) <= self.noise if self.noise else image == y]
        problem = cp.Problem(
            self._objective(z, image, y, lam), fits + checked_constraints(self.constraints, z)
        )
        parameters = () if lam is None else ((lam, 1.0),)
        return Model(problem, self.precision, options.tolerance, parameters)

    def rescaled(self, model: Model) -> Model:
        """Return the model, given the one for the same penalty at another scale."""
        return model.with_penalty(self.penalty, self._objective(*self.sides(model.variables[0])))

    def _objective(
        self, z: cp.Variable, image: cp.Expression, y: Array, lam: cp.Parameter | None = None
    ) -> cp.Minimize:
        if self.by_group:
            total = sum(J(z[entries], self.weights[entries]) for J, entries in self.by_group)
        else:
            total = self.penalty(z, self.weights)
        if lam is not None:
            total = lam * total
        if self.noise is None:
            total = total + cp.sum_squares(image - y) / 2
        return cp.Minimize(total)

    def consistent(self) -> "Recovery":
        """Return it without y's part outside the range of A, which `infeasibility` has excused."""
        system, outside = self.system, self._unreachable
        if self.noise == 0 and np.linalg.norm(outside) > ROUNDING * system.norm:
            return replace(self, system=System(system.A, system.y - outside))
        return self

    def solve(self, options: Options, start: Array | None) -> tuple[Outcome, Result]:
        """Return the outcome, with the result to report."""
        system, stated = self.system, self.model(options)
        if message := self.infeasibility():
            outcome = Outcome(Status.INFEASIBLE, message, warns=True)
            return outcome, result_of(outcome, stated)
        consistent = self.consistent()
        model = stated if consistent is self else consistent.model(options)
        shown = options.showing(lambda x: model.values(x)[0])
        outcome = multistart(model, shown, packed(model, start), seeks_signal=True)
        is_exact = self.noise == 0 and outcome.status == Status.SOLVER_ERROR
        if is_exact and system.equilibrated()[0].rank < min(system.A.shape):
            advice = " A is ill-conditioned: a small noise= would be better posed."
            outcome = replace(outcome, message=outcome.message + advice)
        return outcome, result_with_x(outcome, stated)

    def infeasibility(self) -> str:
        """Return why no z fits y as closely as asked, or "" if that is not known."""
        least = np.linalg.norm(self._unreachable)
        if self.noise is None or least <= self.noise + self.precision * self.system.norm:
            return ""
        return (
            f"No z has ‖Az − y‖ ≤ {self.noise:g}: the least is {least:.6g}. "
            "If y is noisy, pass a noise= above that, or lam=."
        )

    @cached_property
    def _unreachable(self) -> Array:
        """The part of y that no z fits, or zero where that is not needed or not known."""
        system, every = self.system, np.arange(self.weights.size)
        if self.noise is None:
            return 0 * system.y
        balanced, factors = system.equilibrated()
        if system.can_factorise() and balanced.rank == system.y.size:
            return 0 * system.y
        if not self.noise:  # equalities do not depend on their rows' units
            residual = balanced.residual(balanced.fit(every, balanced.y, 1e-12))
            if np.linalg.norm(residual) <= self.precision * balanced.norm:
                return residual / factors
        residual = system.residual(system.fit(every, system.y, 1e-12))
        if system.can_factorise():
            return residual
        # An iterative solve may only have run out of steps, on a system that it could fit.
        residual = residual - system.A @ system.fit(every, residual, ROUNDING / 100)
        terms = absolute_product(system.adjoint.dot, residual)
        is_least = abs(system.adjoint @ residual) <= rounding_of(self.precision) * terms
        return residual * is_least.all()


@overload
def packed(model: Model, z: Array) -> Array: ...
@overload
def packed(model: Model, z: None) -> None: ...
def packed(model: Model, z: Array | None) -> Array | None:
    """Return the model's x for a value of its first variable, or None for None."""
    return None if z is None else model.pack({id(model.variables[0]): z})


def result_with_x(outcome: Outcome, model: Model) -> Result:
    """Return the result, with the model's first variable as its x."""
    result = result_of(outcome, model)
    if outcome.best is None:
        return result
    z = model.values(outcome.best.point.x)[0]
    return replace(result, x=z, support=np.flatnonzero(z))


def checked_penalty(penalty: Any) -> Penalty:
    """Return the penalty, or `L0` for None."""
    if isinstance(penalty, Mapping):
        raise TypeError(
            "penalty must be one Penalty, not a dict. For a penalty on each group, pass `solve` a "
            "model with the objective sum(J(z[labels == label]) for label, J in penalty.items())."
        )
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must be a Penalty, such as dccdf.MCP(1) or from_cdf(F), not {penalty!r}."
        )
    return L0() if penalty is None else penalty


def checked_weights(A: Any, weights: Any, count: int) -> Array:
    """Return a nonnegative weight for each column of the caller's A."""
    if weights is None:
        return np.ones(count)
    check_labels(A, "columns", weights, "A's columns and weights")
    weights = as_shape(weights, (count,) if np.ndim(weights) else (), "weights")
    return as_weights(weights, (count,)) + np.zeros(count)


def checked_function(constraints: Any) -> Constraints | None:
    """Return the function that gives the constraints, or None."""
    if not (constraints is None or callable(constraints)):
        raise TypeError("constraints must be a function of the variable: lambda z: [z >= 0].")
    return constraints


def checked_constraints(constraints: Constraints | None, z: cp.Expression) -> list[cp.Constraint]:
    """Call the user's function, if any, which may return one constraint or several."""
    stated: Any = [] if constraints is None else constraints(z)
    stated = [stated] if isinstance(stated, cp.Constraint) else stated
    if not isinstance(stated, list | tuple) or not all(
        isinstance(c, cp.Constraint) for c in stated
    ):
        raise TypeError(f"constraints must return a list of CVXPY constraints, not {stated!r}.")
    return list(stated)
