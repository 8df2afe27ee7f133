"""Rewrite a model's trees so that the reader meets fewer kinds of node.

Parameters become constants, and what hides variables or constraints brings them into the open.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import rebuilt, rewrite
from dccdf.numerics import dense, flat

#: The matrix of a cumulative sum grows as the square of its length. A longer one is a recurrence.
LONG_SUM = 300


class Canonicalizer:
    """Rewrites expressions, and collects the variables and constraints that this takes.

    `values` overrides Parameters and `variables` replaces variables, by `id`. With `guess`, a
    Parameter that is unset gets a value of its sign.
    """

    def __init__(
        self, values: dict[int, Any], variables: dict[int, Any], *, guess: bool = False
    ) -> None:
        self.constraints: list[cp.Constraint] = []
        #: Each new variable, with the expression that it stands for, if any.
        self.variables: list[tuple[cp.Variable, Any]] = []
        #: The ids of the atoms that stand for an optimisation, and so have no tangent.
        self.implicit: set[int] = set()
        self._values, self._guess = values, guess
        self._done = dict(variables)
        self._roots: list[Any] = []  # an id is only unique while its object lives

    def __call__(self, root: Any) -> Any:
        self._roots.append(root)
        return rewrite(root, self._done, self._rule)

    def _rule(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.Parameter):
            return self._constant(node)
        if isinstance(node, cp.Problem):  # that of a partial optimisation
            self.constraints += arguments[1:]
            return arguments[0]
        if isinstance(node, api.indicator | api.PartialProblem):
            return self._implicit(node, arguments)
        if isinstance(node, cp.FiniteSet):
            entries, members = cp.vec(arguments[0], order="F"), flat(arguments[1].value)
            choice = self._variable((entries.size, members.size), boolean=True)
            self.constraints += [entries == choice @ members, cp.sum(choice, axis=1) == 1]
            return None
        if isinstance(node, api.LogicExpression):
            return self._logical(node, arguments)
        if isinstance(node, cp.cumsum) and node.size > LONG_SUM and arguments[0].is_affine():
            return self._recurrence(node, arguments[0])
        if isinstance(node, cp.norm1 | cp.norm_inf):
            reduce = cp.sum if isinstance(node, cp.norm1) else cp.max
            return reduce(cp.abs(arguments[0]), axis=node.axis, keepdims=node.keepdims)
        if isinstance(node, api.Power) and (node.p.parameters() or node.p.value == 1):
            p = float(self(node.p).value)
            return arguments[0] if p == 1 else type(node)(arguments[0], p, node.max_denom)
        if isinstance(node, cp.huber) and node.M.parameters():
            return cp.huber(arguments[0], self(node.M).value)
        if isinstance(node, cp.perspective):
            recession = None if node.f_recession is None else self(node.f_recession)
            return api.clone(node, arguments, f=self(node.f), f_recession=recession)
        return rebuilt(node, arguments)

    def _constant(self, parameter: cp.Parameter) -> cp.Expression:
        value = self._values.get(id(parameter), api.leaf_value(parameter))
        if value is None and not self._guess:
            raise ValueError(
                f"The Parameter {parameter.name()} has no value. Set its .value first."
            )
        if value is None:
            value = dense(parameter.project(np.ones(parameter.shape) - 2 * parameter.is_nonpos()))
        if parameter.is_psd() or parameter.is_nsd():  # which rounding may hide in the value
            return cp.psd_wrap(value) if parameter.is_psd() else -cp.psd_wrap(-value)
        return cp.Constant(value)

    def _implicit(self, node: Any, arguments: list[Any]) -> cp.Expression:
        """On the convex side, an inner minimisation merges with the outer one."""
        if isinstance(node, api.indicator):
            self.constraints += arguments
            arguments = [api.nonneg_wrap(0 * self._variable(()))]
        atom = cp.max(arguments[0]) if node.is_convex() else cp.min(arguments[0])
        self.implicit.add(id(atom))
        return atom

    def _logical(self, node: Any, arguments: list[Any]) -> cp.Expression:
        if isinstance(node, cp.logic.Not):
            return api.nonneg_wrap(1 - arguments[0])
        truth, count = self._variable(node.shape, node, boolean=True), sum(arguments)
        if isinstance(node, cp.logic.And):
            self.constraints += [truth >= count - len(arguments) + 1]
            self.constraints += [truth <= argument for argument in arguments]
        elif isinstance(node, cp.logic.Or):
            self.constraints += [truth <= count, *(truth >= argument for argument in arguments)]
        else:
            self.constraints += [count == truth + 2 * self._variable(node.shape, integer=True)]
        return truth

    def _recurrence(self, node: Any, steps: cp.Expression) -> cp.Expression:
        sums, axis = self._variable(node.shape, node, complex=node.is_complex()), node.axis or 0
        steps = cp.reshape(steps, node.shape, order="C")
        first, rest = ((*[slice(None)] * (axis % node.ndim), s) for s in (0, slice(1, None)))
        self.constraints.append(sums[first] == steps[first])
        if node.shape[axis] > 1:
            self.constraints.append(cp.diff(sums, axis=axis % node.ndim) == steps[rest])
        return api.nonneg_wrap(sums) if node.is_nonneg() else sums

    def _variable(self, shape: Any, meaning: Any = None, **attributes: bool) -> cp.Variable:
        self.variables.append((cp.Variable(shape, **attributes), meaning))
        return self.variables[-1][0]
