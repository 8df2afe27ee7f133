"""Take a private copy of a CVXPY problem, and check its data.

The copy has its own variables, and constants in place of Parameters. So a solve cannot disturb
the caller's model, and several can run on it at once.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from dccdf.errors import DCError
from dccdf.model.trees import entries, flat, nodes, rebuilt, rewrite, spread_to, twin
from dccdf.penalties.atom import PenaltyAtom, SpectralAtom
from dccdf.penalties.checks import dense

#: These hold variables or constraints outside their arguments.
_OPAQUE = ("perspective", "indicator", "SuppFuncAtom", "PartialProblem")


class Copy(NamedTuple):
    """A problem's parts, with the objective turned into one to minimise."""

    variables: list[cp.Variable]
    objective: cp.Expression
    constraints: list[cp.Constraint]
    #: -1 if the problem maximises.
    sign: int


def copy_of(problem: cp.Problem, *, guess_parameters: bool = False) -> Copy:
    """Copy a problem. With `guess_parameters`, an unset Parameter takes a value of its sign."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    for root in (problem.objective, *problem.constraints):
        for node in nodes(root):
            if type(node).__name__ in _OPAQUE:
                raise DCError(
                    f"{type(node).__name__} hides a problem of its own, which dccdf cannot read. "
                    "State its variables and constraints in the problem itself."
                )
    leaves: dict[int, Any] = {
        id(parameter): _constant(parameter, guess_parameters) for parameter in problem.parameters()
    }
    variables = [_twin(variable, guess_parameters) for variable in problem.variables()]
    twins = {old.id: new for old, new in zip(problem.variables(), variables, strict=True)}

    def copy(node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.Variable):
            return twins[node.id]
        node = rebuilt(node, arguments)
        if isinstance(node, PenaltyAtom | SpectralAtom) and node.is_constant():
            return cp.Constant(node.value)
        if any(id(item) in leaves for item in node.get_data() or ()):  # as in huber(x, M)
            return type(node)(*node.args, *(leaves.get(id(item), item) for item in node.get_data()))
        return node

    objective = rewrite(problem.objective.expr, leaves, copy)
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    constraints = [_plain(rewrite(constraint, leaves, copy)) for constraint in problem.constraints]
    return Copy(variables, objective if sign > 0 else -objective, constraints, sign)


def finite(problem: Copy) -> Copy:
    """Drop the bounds that are infinite, and refuse all other data that is not finite."""
    _check_finite(problem.objective, "the objective")
    constraints = []
    for index, constraint in enumerate(problem.constraints):
        for bounded in _without_infinite_bounds(constraint):
            _check_finite(bounded, f"constraint {index}")
            constraints.append(bounded)
    return problem._replace(constraints=constraints)


def _constant(parameter: cp.Parameter, guess: bool) -> cp.Constant:
    if parameter.value is not None:
        return cp.Constant(parameter.value)
    if guess:
        return cp.Constant(parameter.project(np.ones(parameter.shape) - 2 * parameter.is_nonpos()))
    raise ValueError(f"The Parameter {parameter.name()} has no value. Set its .value first.")


def _twin(variable: cp.Variable, guess: bool) -> cp.Variable:
    if any(getattr(end, "value", end) is None for end in variable.bounds or ()):
        if not guess:
            raise ValueError(f"A Parameter in the bounds of {variable.name()} has no value.")
        return cp.Variable(variable.shape, name=variable.name())
    return twin(variable)


def _plain(constraint: cp.Constraint) -> cp.Constraint:
    """Write CVXPY's one-sided constraints with == and <=."""
    if isinstance(constraint, Zero):
        return Equality(constraint.expr, cp.Constant(0))
    if isinstance(constraint, NonPos):
        return Inequality(constraint.expr, cp.Constant(0))
    if isinstance(constraint, NonNeg):
        return Inequality(cp.Constant(0), constraint.expr)
    return constraint


def _without_infinite_bounds(constraint: cp.Constraint) -> list[cp.Constraint]:
    if not isinstance(constraint, Inequality):
        return [constraint]
    for side, sign in ((0, -1), (1, 1)):
        bound, other = constraint.args[side], constraint.args[1 - side]
        if bound.is_constant() and (entries(bound) == sign * np.inf).any():
            ends = np.broadcast_to(dense(bound.value), constraint.shape).ravel(order="F")
            kept = np.flatnonzero(ends != sign * np.inf)
            bounded = flat(spread_to(other, constraint.shape))
            return [sign * bounded[kept] <= sign * ends[kept]] if kept.size else []
    return [constraint]


def _check_finite(root: Any, place: str) -> None:
    for node in nodes(root):
        if isinstance(node, cp.Constant):
            values = node.value.data if sp.issparse(node.value) else node.value
            if not np.isfinite(values).all():
                fault = "NaN" if np.isnan(values).any() else "an infinite value"
                raise ValueError(
                    f"Data must be finite, but a constant or Parameter of shape {node.shape} "
                    f"in {place} holds {fault}."
                )
