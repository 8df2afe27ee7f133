"""The point at which the bounds touch, which a solver may have left a little inexact."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.expressions import brief
from dccdf.numerics import Array, norm_inf
from dccdf.problem import rules
from dccdf.problem.atoms import Atom, SingularValues
from dccdf.problem.composite import Composite
from dccdf.problem.model import Model
from dccdf.start import read_start
from dccdf.tolerances import EDGE_TOLERANCE, FEASIBLE


class TouchingPoint:
    """A point x of a model, and its atoms there. Each `node` names an atom in messages."""

    def __init__(self, model: Model, at: Any) -> None:
        if at is None:
            _check_values(model)
        x = read_start(model, "current" if at is None else at, warm_start=False, name="at")
        assert x is not None
        self.model, self.x = model, x

    def inputs(self, atom: Atom, node: Any) -> Array:
        """Return an atom's inputs, moved onto the edge of its domain if they are just outside."""
        v = atom.inputs(self.x)
        if not isinstance(atom, Composite):
            return v
        is_small = abs(v) <= EDGE_TOLERANCE * self._reach(atom)
        signs = _signs(atom)
        v = np.where(is_small & (signs * v < 0), 0.0, v)
        if not atom.is_inside(v):
            v = np.where(is_small & (v < 0), 0.0, v)
        if (signs * v < 0).any() or not atom.is_inside(v):
            raise ValueError(
                f"The point is outside the domain of {brief(node)}. Give the variables values "
                "inside it, by their .value or by at={variable: array}. If a solver left them "
                "there, keep them off the edge with a constraint such as x >= 1e-6."
            )
        if not np.isfinite(atom.value(v)).all():
            _refuse_edge(node, "finite value")
        return v

    def jacobian(self, atom: Atom, v: Array, node: Any) -> sp.csr_array:
        """Return an atom's Jacobian at the inputs v."""
        try:
            jacobian = atom.jacobian(v)
        except NotImplementedError:
            hint = "CVXPY has no gradient for it: restate it with other atoms."
            rules.refuse(node, "has to be linearised", hint)
        if jacobian is None:
            _refuse_edge(node, "tangent")
        return jacobian

    def zeros(self, atom: Atom, node: Any) -> Array:
        """Return which entries would be zero if the inputs moved by a solver's error."""
        v = self.inputs(atom, node)
        errors = FEASIBLE * self._reach(atom)
        if (abs(v) > errors).any():  # then the point shows a size too, and the data's is a guess
            errors = np.minimum(errors, FEASIBLE * norm_inf(v))
        if isinstance(atom, SingularValues):
            return atom.value(v) <= np.linalg.norm(errors)
        shrunk = v - np.clip(v, -errors, errors)
        return (atom.value(v) == 0) | (atom.value(shrunk) == 0)

    def value(self, expression: Any) -> Array:
        """Return the value of an expression in the caller's variables."""
        return self.model.evaluation(self.model.values(self.x)).value(expression)

    def _reach(self, atom: Atom) -> Array:
        return atom.inputs.reach(self.model.form.scaling.unit)


def _check_values(model: Model) -> None:
    held = {id(variable) for alias, variable in model.aliases if api.leaf_value(alias) is not None}
    for variable in model.nonconvex_variables():
        if id(variable) not in held:
            name = variable.name()
            raise ValueError(
                f"The variable {name} has no value, and a nonconvex term needs one to be bounded "
                f"at. Set {name}.value, or pass at={{{name}: array}}. A subproblem that was "
                "infeasible or unbounded leaves no values; tau= relaxes nonconvex constraints."
            )


def _signs(atom: Composite) -> Array:
    """Return the sign that each input is declared to have, or 0. Its curvature may rest on that."""
    signs = np.zeros(len(atom.inputs))
    for stand_in, own in zip(atom.stand_ins, atom.slices, strict=True):
        signs[own] = int(stand_in.is_nonneg()) - int(stand_in.is_nonpos())
    return signs


def _refuse_edge(node: Any, missing: str) -> NoReturn:
    raise ValueError(
        f"{brief(node)} has no {missing} at the point, as happens on the edge of a domain. "
        "Give the variables values strictly inside it, and keep them there with a constraint "
        "such as x >= 1e-6, or call dccdf.solve(problem)."
    )
