"""Walk, copy and evaluate CVXPY's expression trees."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.model.program import Array
from dccdf.penalties.checks import dense

#: A step of a rewrite: the node and its rewritten arguments give the new node.
Rule = Callable[[Any, list[Any]], Any]


def flat(expression: cp.Expression) -> cp.Expression:
    """Return the entries as a vector, in CVXPY's column order."""
    return expression if expression.ndim == 1 else cp.vec(expression, order="F")


def spread_to(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Return the expression, broadcast to a shape."""
    return expression if expression.shape == shape else cp.multiply(np.ones(shape), expression)


def entries(expression: cp.Expression) -> Array:
    """Return the value of `flat(expression)`: NaN outside its domain, with no warning."""
    with np.errstate(all="ignore"):
        return dense(expression.value).ravel(order="F")


def nodes(root: Any) -> Iterator[Any]:
    """Yield every node of a tree, parents first."""
    yield root
    for argument in root.args:
        yield from nodes(argument)


def affine_parts(expression: cp.Expression) -> Iterator[cp.Expression]:
    """Yield the largest affine sub-expressions that depend on a variable."""
    if not expression.is_affine():
        for argument in expression.args:
            yield from affine_parts(argument)
    elif not expression.is_constant():
        yield expression


def rebuilt(node: Any, arguments: list[Any]) -> Any:
    """Return the node on other arguments, or itself if they are its own."""
    if isinstance(node, cp.Constraint):
        # Always a new one, with a new id: a solve writes its multipliers into a constraint.
        return type(node)(*arguments, *node.get_data()[:-1])
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    return node.copy(arguments)


def rewrite(root: Any, replacements: Mapping[int, Any], rule: Rule = rebuilt) -> Any:
    """Copy a tree from the leaves up; `replacements` maps `id(node)` to what stands for it."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) in replacements:
            return replacements[id(node)]
        if id(node) not in done:
            done[id(node)] = rule(node, [visit(argument) for argument in node.args])
        return done[id(node)]

    return visit(root)


def attributes(variable: cp.Variable) -> dict[str, Any]:
    """Return the attributes that the variable was given, such as `nonneg`."""
    return {k: v for k, v in variable.attributes.items() if v is not False and v is not None}


def twin(variable: cp.Variable, unit: float = 1.0) -> cp.Variable:
    """Return a new variable with the same attributes, that stands for `variable / unit`."""
    given = attributes(variable)
    if "bounds" in given:
        given["bounds"] = [getattr(end, "value", end) / unit for end in variable.bounds]
    return cp.Variable(variable.shape, name=variable.name(), **given)


def is_discrete(variable: cp.Variable) -> bool:
    """Return whether any entry of the variable must be an integer."""
    return (
        variable.attributes["boolean"] is not False or variable.attributes["integer"] is not False
    )
