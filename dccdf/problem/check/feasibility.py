"""Whether a point meets the constraints as the caller wrote them, in the caller's units.

A constraint may be violated by `tolerance` times the size of its terms. For those, each entry is
capped at |centre| + REACH·unit, so the allowance rests on the data and does not grow with the
point. Else a constant or a penalty, which stays bounded, would vanish beside a large x.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.cones import cone_violation
from dccdf.expressions import Evaluation, brief
from dccdf.numerics import ROUNDING, Array, norm_inf, rounding_of
from dccdf.problem.composite import spectrum_of
from dccdf.problem.form import REACH
from dccdf.problem.model import Model

#: Where terms vanish, they are taken to have this size, in the caller's units.
FLOOR = 1e-2
#: A penalty is lost among a constraint's other terms if their rounding is this share of it.
LOST = 1e-2
#: The random steps that measure a nonconvex constraint's sensitivity.
SAMPLES = 6
#: The factor by which the largest of them may fall short of the worst case, besides √size.
SHORTFALL = 6.0


class Feasibility:
    """Measures the violations of one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._form = model, model.form

    def violations(self, at: Evaluation) -> Iterator[tuple[Any, list[Any], Array]]:
        """Yield each condition, with the expressions that set its tolerance, and its violation."""
        for condition in self._model.conditions:
            values = [at.value(argument) for argument in condition.args]
            yield condition, condition.args, cone_violation(condition, values)
        for variable in self._model.variables:
            for name, distance in _attribute_distances(variable, at.value(variable)):
                yield f"{variable.name()}'s attribute {name}", [], abs(distance)

    def fault(self, x: Array, at: Evaluation) -> str:
        """Return what x violates by more than is allowed, or "". `at` has the values there."""
        near = None
        for stated, arguments, violation in self.violations(at):
            excess = np.where(violation < np.inf, violation - FLOOR * self._form.tolerance, np.nan)
            if (excess <= 0).all():
                continue
            near = near or self._near_the_data(x)
            if not (excess <= self._allowed(stated, arguments, x, at, near)).all():
                return f"{brief(stated)} is violated by {norm_inf(violation):.1e}"
        return self._big_m_fault(x) if self._form.integer.any() else ""

    def doubt(self, x: Array) -> str:
        """Return why a constraint that x seems to meet cannot be judged there, or ""."""
        form = self._form
        if not len(form.dc_constraints):
            return ""
        parts = (t.coefficients * t(x) for t in form.terms if t.coefficients is not None)
        penalties = sum(parts, np.zeros(len(form.dc_constraints)))
        rounding = ROUNDING * form.dc_constraints.variation(x, abs(x))
        is_lost = (penalties > 0) & (rounding > LOST * penalties)
        if (is_lost & (form.rows("dc_constraints", x) > -rounding)).any():
            return "the point is so large that a constraint's penalty is lost in rounding"
        return ""

    def _allowed(
        self, stated: Any, arguments: list[Any], x: Array, at: Evaluation, near: Evaluation
    ) -> Array:
        by_entry = isinstance(stated, cp.constraints.Inequality | cp.constraints.Equality)

        def error(values: Evaluation, share: float) -> Any:
            errors = (np.nan_to_num(values.error(a, share), posinf=0.0) for a in arguments)
            return sum(errors if by_entry else map(norm_inf, errors))

        allowed = error(near, self._form.tolerance)
        if by_entry and not stated.is_dcp():
            allowed = np.fmin(allowed, self._sensitivity(stated, x, at))
        return allowed + error(at, rounding_of(self._form.precision))

    def _near_the_data(self, x: Array) -> Evaluation:
        """Return the values at which the terms of the constraints are measured."""
        model, form = self._model, self._form
        values = model.values(self._clipped(x))
        # A first-order engine, or a singular value, resolves no entry finer than a typical one.
        if form.is_large or any(map(spectrum_of, form.atoms)):
            units = model.values(form.scaling.unit)
            values = [abs(value) + abs(unit) for value, unit in zip(values, units, strict=True)]
        return model.evaluation(values)

    def _clipped(self, x: Array) -> Array:
        centre, unit = self._form.scaling
        radius = abs(centre) + REACH * unit
        return np.clip(x, -radius, radius)

    def _sensitivity(self, stated: Any, x: Array, at: Evaluation) -> Array:
        """Estimate how far a constraint moves with the variables' errors. Its terms may cancel."""
        model, rng = self._model, np.random.default_rng(0)
        error = self._form.tolerance * (abs(x) + self._form.scaling.unit)
        points = (x + error * rng.standard_normal(x.size) for _ in range(SAMPLES))
        moved = (model.evaluation(model.values(point)) for point in points)
        changes = [abs(near.value(stated.expr) - at.value(stated.expr)) for near in moved]
        return SHORTFALL * np.sqrt(x.size) * np.max(changes, axis=0)

    def _big_m_fault(self, x: Array) -> str:
        """Whole entries are exact, so in x ≤ M − M·b at b = 1 the size of M is no excuse."""
        form, whole = self._form, self._form.integer
        sizes = form.sizes(x, (abs(self._clipped(x)) + form.scaling.unit) * ~whole, x * whole)
        rounding = rounding_of(form.precision) * form.sizes(x, abs(x), 0 * x)
        excesses = form.excesses(x)
        if (excesses <= form.tolerance * (sizes + FLOOR) + rounding).all():
            return ""
        return f"at these integers a constraint is violated by {norm_inf(excesses):.1e}"


def _attribute_distances(variable: cp.Variable, value: Array) -> Iterator[tuple[str, Array]]:
    """Yield how far a value is from each attribute that `Variable.domain` leaves out."""
    for name in (
        name for name, given in variable.attributes.items() if given is not None and given
    ):
        if name in ("integer", "boolean"):
            nearest = value.round().clip(*((0, 1) if name == "boolean" else (-np.inf, np.inf)))
            yield name, (value - nearest)[api.pattern(variable, name)]
        elif name in ("symmetric", "hermitian", "PSD", "NSD"):
            yield name, value - (value if name == "symmetric" else value.conj()).swapaxes(-1, -2)
        elif name == "diag":
            yield name, value * (1 - np.eye(value.shape[-1]))
        elif name == "sparsity":
            yield name, value[~api.pattern(variable, name)]
        elif name == "imag":
            yield name, value.real
