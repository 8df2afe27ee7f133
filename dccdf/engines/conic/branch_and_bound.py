"""Depth-first branch and bound, for a mixed-integer problem that no installed solver takes.

CVXPY's usual solvers take integers only in linear programs. This minimises any convex program in u
over the points at which an affine k(u) is integral, with a continuous solver.

A node has the bounds lower ≤ k ≤ upper, and its relaxation drops integrality. The node is pruned
if the relaxation is infeasible, or no better than the incumbent, the best integral point so far.
Otherwise it is split at the most fractional entry, into kᵢ ≤ ⌊kᵢ*⌋ and kᵢ ≥ ⌈kᵢ*⌉.

Source: Dakin, "A tree-search algorithm for mixed integer programming problems", 1965.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.engines.base import SolverError
from dccdf.engines.conic.program import ConicProgram
from dccdf.numerics import Array, norm_inf
from dccdf.tolerances import BRANCH_AND_BOUND_GAP, INTEGRALITY_TOLERANCE

#: The seconds past the deadline in which a first integral point may still be found, so that a small
#: problem has an answer under any time limit.
FIRST_POINT_SECONDS = 1.0
#: Ends a search that would not end otherwise, as over unbounded integers. It takes some minutes.
MAX_NODES = 100_000


class _Node(NamedTuple):
    """Bounds on k, and the parent's optimal value, which no point within them is below."""

    parent_value: float
    lower: Array
    upper: Array


class BranchAndBound:
    """Minimises a program over the u at which k is integral, under some further constraints."""

    def __init__(
        self, program: ConicProgram, k: cp.Expression, constraints: list[cp.Constraint]
    ) -> None:
        self._u = program.u
        self._k = k
        # The bounds are Parameters, so that all nodes share one compiled problem. An infinite bound
        # becomes 0·k ≤ 1, since a large number in its place would spoil the solver's scaling.
        self._is_bounded = cp.Parameter((2, k.size), value=np.zeros((2, k.size)))
        self._right_sides = cp.Parameter((2, k.size), value=np.ones((2, k.size)))
        bounds = cp.multiply(self._is_bounded, cp.vstack([-k, k])) <= self._right_sides
        self.relaxation = program.problem(*constraints, bounds)

    def search(
        self, solve: Callable[[QuietProblem], str], deadline: float
    ) -> tuple[str, Array | None, float]:
        """Return a status, the best u and its value. `solve` solves a problem and gives its status.

        If the search is cut short, or a relaxation fails, the incumbent comes with `USER_LIMIT`.
        """
        incumbent, incumbent_value = None, np.inf
        failed_status = None
        unbounded = np.full(self._k.size, np.inf)
        nodes = [_Node(-np.inf, -unbounded, unbounded)]
        for _ in range(MAX_NODES):
            extra_seconds = FIRST_POINT_SECONDS if incumbent is None else 0.0
            if not nodes or time.time() > deadline + extra_seconds:
                break
            node = nodes.pop()
            cutoff = incumbent_value - BRANCH_AND_BOUND_GAP
            if node.parent_value >= cutoff:
                continue
            self._set_bounds(node)
            status = solve(self.relaxation)
            if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                continue
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                failed_status = status
                continue
            value = self.relaxation.value
            if value < cutoff:
                k = np.clip(self._k.value, node.lower, node.upper)
                if norm_inf(k - k.round()) <= INTEGRALITY_TOLERANCE:
                    incumbent, incumbent_value = self._u.value, value
                else:
                    nodes += _children(node, k, value)

        if incumbent is not None:
            status = cp.USER_LIMIT if nodes or failed_status else cp.OPTIMAL
            return status, incumbent, incumbent_value
        if nodes:
            raise SolverError("branch and bound did not finish: install SCIP, or another solver")
        return failed_status or cp.INFEASIBLE, None, np.inf

    def _set_bounds(self, node: _Node) -> None:
        right_sides = np.array([-node.lower, node.upper])
        is_bounded = np.isfinite(right_sides)
        self._is_bounded.value = is_bounded.astype(float)
        self._right_sides.value = np.where(is_bounded, right_sides, 1)


def _children(node: _Node, k: Array, value: float) -> list[_Node]:
    """Split a node at k's most fractional entry. The nearer child is last, to be popped first."""
    entry = np.argmax(abs(k - k.round()))
    above = _Node(value, node.lower.copy(), node.upper)
    above.lower[entry] = np.ceil(k[entry])
    below = _Node(value, node.lower, node.upper.copy())
    below.upper[entry] = np.floor(k[entry])
    return [above, below] if k[entry] % 1 < 0.5 else [below, above]
