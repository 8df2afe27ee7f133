"""Judge whether a point meets the constraints as the caller wrote them, in the caller's units.

The caller's own CVXPY expressions are evaluated, so that no error in reading them into the standard
form can make a point look feasible. A constraint may be violated by

    tolerance·(the size of its summands + ABSOLUTE_SIZE_FLOOR) + their rounding.

For that size, each entry of x is capped at |centre| + UNIT_UNCERTAINTY·unit, where the *centre* and
the *unit* are its location and spread as estimated from the data. So the allowance does not grow
with the point. Else a constant or a penalty, which stays bounded, would vanish beside a large x.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.cones import cone_violation
from dccdf.expressions import Evaluation, brief
from dccdf.numerics import Array, norm_inf, rounding_of
from dccdf.problem.composite import spectrum_of
from dccdf.problem.form import ABSOLUTE_SIZE_FLOOR, UNIT_UNCERTAINTY
from dccdf.problem.model import Model
from dccdf.tolerances import MAX_PENALTY_ROUNDING, ROUNDING

#: The random steps that measure a nonconvex constraint's sensitivity. Each evaluates the model.
SENSITIVITY_SAMPLES = 6
#: A safety factor on the largest change that those steps show, which may be small by chance.
SENSITIVITY_MARGIN = 6.0


class Feasibility:
    """Measures the violations of one model. Below, `at` evaluates its expressions at x."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._form = model.form

    def violations(self, at: Evaluation) -> Iterator[tuple[Any, list[Any], Array]]:
        """Yield each condition, with the expressions that set its tolerance, and its violation."""
        for condition in self._model.conditions:
            values = [at.value(argument) for argument in condition.args]
            yield condition, condition.args, cone_violation(condition, values)
        for variable in self._model.variables:
            for name, distance in _attribute_distances(variable, at.value(variable)):
                yield f"{variable.name()}'s attribute {name}", [], abs(distance)

    def fault(self, x: Array, at: Evaluation) -> str:
        """Return what x violates by more than is allowed, or ""."""
        near_data = None  # seldom needed, and so computed on demand
        floor = ABSOLUTE_SIZE_FLOOR * self._form.tolerance
        for stated, arguments, violation in self.violations(at):
            # An infinite violation becomes NaN, which not even an infinite allowance covers.
            excess = np.where(violation < np.inf, violation - floor, np.nan)
            if (excess <= 0).all():
                continue
            if near_data is None:
                near_data = self._near_the_data(x)
            if not (excess <= self._allowed(stated, arguments, x, at, near_data)).all():
                return f"{brief(stated)} is violated by {norm_inf(violation):.1e}"
        return self._big_m_fault(x) if self._form.integer.any() else ""

    def doubt(self, x: Array) -> str:
        """Return why a constraint that x seems to meet cannot be judged there, or ""."""
        form = self._form
        if not len(form.dc_constraints):
            return ""
        penalties = np.zeros(len(form.dc_constraints))
        for term in form.terms:
            if term.coefficients is not None:
                penalties += term.coefficients * term(x)
        rounding = ROUNDING * form.dc_constraints.variation(x, abs(x))
        is_lost = (penalties > 0) & (rounding > MAX_PENALTY_ROUNDING * penalties)
        may_be_active = form.rows("dc_constraints", x) > -rounding
        if (is_lost & may_be_active).any():
            return "the point is so large that a constraint's penalty is lost in rounding"
        return ""

    def _allowed(
        self, stated: Any, arguments: list[Any], x: Array, at: Evaluation, near_data: Evaluation
    ) -> Array:
        """Return a condition's allowed violation: by entry, or for a cone as one number."""
        by_entry = isinstance(stated, cp.constraints.Inequality | cp.constraints.Equality)

        def propagated(values: Evaluation, relative_error: float) -> Any:
            """Return how far the arguments move if each of their leaves has a relative error."""
            errors = (np.nan_to_num(values.error(a, relative_error), posinf=0.0) for a in arguments)
            return sum(errors if by_entry else map(norm_inf, errors))

        allowed = propagated(near_data, self._form.tolerance)
        if by_entry and not stated.is_dcp():  # its summands may cancel, and so overstate its size
            allowed = np.fmin(allowed, self._sensitivity(stated, x, at))
        return allowed + propagated(at, rounding_of(self._form.precision))

    def _near_the_data(self, x: Array) -> Evaluation:
        """Return the values at which the summands of the constraints are measured."""
        model, form = self._model, self._form
        values = model.values(self._clipped(x))
        # A first-order engine, or a singular value, resolves no entry finer than a typical one.
        if form.is_large or any(map(spectrum_of, form.atoms)):
            units = model.values(form.scaling.unit)
            values = [abs(value) + abs(unit) for value, unit in zip(values, units, strict=True)]
        return model.evaluation(values)

    def _clipped(self, x: Array) -> Array:
        centre, unit = self._form.scaling
        radius = abs(centre) + UNIT_UNCERTAINTY * unit
        return np.clip(x, -radius, radius)

    def _sensitivity(self, stated: Any, x: Array, at: Evaluation) -> Array:
        """Estimate the most that a constraint moves if each entry of x is off by the tolerance."""
        model = self._model
        rng = np.random.default_rng(0)
        error = self._form.tolerance * (abs(x) + self._form.scaling.unit)
        changes = []
        for _ in range(SENSITIVITY_SAMPLES):
            moved = model.evaluation(model.values(x + error * rng.standard_normal(x.size)))
            changes.append(abs(moved.value(stated.expr) - at.value(stated.expr)))
        # A random step shows the 2-norm of gradient·error. The worst case is its 1-norm, which is
        # at most √n times as large.
        return SENSITIVITY_MARGIN * np.sqrt(x.size) * np.max(changes, axis=0)

    def _big_m_fault(self, x: Array) -> str:
        """Judge the constraints again, with the integers taken for exact constants.

        In x ≤ M − M·b at b = 1, the size of M then excuses no violation.
        """
        form, is_integer = self._form, self._form.integer
        continuous_sizes = (abs(self._clipped(x)) + form.scaling.unit) * ~is_integer
        sizes = form.sizes(x, continuous_sizes, origin=x * is_integer)
        rounding = rounding_of(form.precision) * form.sizes(x, abs(x), origin=0 * x)
        excesses = form.excesses(x)
        if (excesses <= form.tolerance * (sizes + ABSOLUTE_SIZE_FLOOR) + rounding).all():
            return ""
        return f"at these integers a constraint is violated by {norm_inf(excesses):.1e}"


def _attribute_distances(variable: cp.Variable, value: Array) -> Iterator[tuple[str, Array]]:
    """Yield how far a value is from each attribute that `Variable.domain` leaves out."""
    for name, setting in variable.attributes.items():
        if not setting:
            continue
        if name == "integer":
            yield name, (value - value.round())[api.pattern(variable, name)]
        elif name == "boolean":
            yield name, (value - value.round().clip(0, 1))[api.pattern(variable, name)]
        elif name == "symmetric":
            yield name, value - value.swapaxes(-1, -2)
        elif name in ("hermitian", "PSD", "NSD"):
            yield name, value - value.conj().swapaxes(-1, -2)
        elif name == "diag":
            yield name, value * (1 - np.eye(value.shape[-1]))
        elif name == "sparsity":
            yield name, value[~api.pattern(variable, name)]
        elif name == "imag":
            yield name, value.real
