"""Convex constraints that imply a model's own."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from dccdf import cvxpy_api as api
from dccdf.convexification.bounds import Bounds
from dccdf.convexification.touching_point import TouchingPoint
from dccdf.convexification.writing import Writer, flattened
from dccdf.expressions import is_linear, nodes
from dccdf.numerics import positive
from dccdf.problem.reading.from_cvxpy import holds_by_sign, is_convex


class Restriction:
    """Collects the subproblem's constraints, and the slacks that they have."""

    def __init__(self, anchor: TouchingPoint, writer: Writer, bounds: Bounds) -> None:
        self.constraints: list[cp.Constraint] = []
        self.slacks: list[cp.Variable] = []
        self._anchor, self._writer, self._bounds = anchor, writer, bounds

    def add(self, constraint: cp.Constraint, *, with_slack: bool) -> None:
        """Add one of the caller's constraints, or else convex ones that imply it."""
        if constraint.is_dcp():
            self.constraints.append(constraint)
        else:
            self._restrict(self._anchor.model.canonical(constraint), with_slack=with_slack)

    def add_conditions(self) -> None:
        """Add what the bounds so far rest on: the replaced atoms' domains, and the fixed zeros."""
        seen: set[int] = set()
        while self._bounds.replaced:  # a condition that is not convex replaces further atoms
            for node in nodes([self._bounds.replaced.pop(0)]):
                if id(node) not in seen:
                    seen.add(id(node))
                    for condition in self._domain(node):
                        self._restrict(condition, with_slack=False)
        self.constraints += self._bounds.fixed

    def _domain(self, node: Any) -> list[cp.Constraint]:
        """Return a node's conditions on its arguments, but for those that always hold."""
        if not isinstance(node, api.Atom) or is_linear(node) or node.is_constant():
            return []
        conditions = []
        for condition in api.own_domain(node):
            if isinstance(condition, kinds.Equality):  # that a matrix is symmetric
                holds = node.args[-1].is_hermitian()
            else:
                holds = condition.expr.is_constant() or holds_by_sign(condition, self._bounds.read)
            if not holds:
                conditions.append(condition)
        return conditions

    def _restrict(self, constraint: Any, *, with_slack: bool) -> None:
        """Add convex constraints that imply a canonical one."""
        if not all(argument.size for argument in constraint.args):
            return
        if constraint.is_dcp():
            self.constraints.append(self._writer.restored(constraint))
            return
        if not isinstance(constraint, kinds.NonNeg):
            self._inequality(constraint.expr, 1, with_slack=with_slack)
        if isinstance(constraint, kinds.NonNeg | kinds.Equality | kinds.Zero):
            self._inequality(constraint.expr, -1, with_slack=with_slack)

    def _inequality(self, g: Any, sign: int, *, with_slack: bool) -> None:
        """Add a convex constraint that implies sign·g ≤ 0."""
        rows = self._bounds.read(g).scaled(float(sign))
        can_be_violated = rows.offset.real > -np.inf
        if not can_be_violated.any():
            self._bounds.replaced.append(g)
            return
        if not can_be_violated.all():
            g = flattened(g)[np.flatnonzero(can_be_violated)]
        bound, limit = self._bounds.bound(g, sign), cp.Constant(0.0)
        if with_slack and not is_convex(rows):
            slack = cp.Variable(g.shape, nonneg=True, name=f"slack{len(self.slacks)}")
            slack.value = positive(sign * self._anchor.value(bound), 0.0)
            self.slacks.append(slack)
            limit = slack if sign > 0 else -slack
        self.constraints.append(bound <= limit if sign > 0 else bound >= limit)
