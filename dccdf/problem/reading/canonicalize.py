"""Rewrite CVXPY expression trees into equivalent ones with fewer kinds of node.

This is the first step in reading a problem. The caller's trees are never changed. In the copies:

- Parameters are constants.
- ‖e‖₁ and ‖e‖∞ are the sum and the maximum of |e|.
- Indicators, partial optimisations, finite sets and logical atoms, which hide constraints or
  variables, are replaced by explicit ones.
- A long cumulative sum, or a long sum that is broadcast, is an auxiliary variable with equality
  constraints, because its matrix would be dense.

CVXPY's own canonicalisation cannot be used, since it takes only convex problems.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import is_linear, nodes, rebuilt, rewrite
from dccdf.numerics import dense, flat

#: The most entries n of a cumulative sum that is read as a matrix, with its n²/2 coefficients. A
#: longer one is a recurrence, with n auxiliary variables and about 3n coefficients.
MAX_CUMSUM_AS_MATRIX = 300
#: The most coefficients that broadcasting may duplicate, as x − mean(x) repeats the mean's n in
#: each of n rows. Fewer are cheap to store, and spare the solver an auxiliary equality.
MAX_DUPLICATED_COEFFICIENTS = 1e6
_BROADCASTING = (api.Promote, api.broadcast_to, api.AddExpression, cp.multiply, api.Elementwise)


class Canonicalizer:
    """Rewrites trees when it is called, and collects the variables and constraints that it adds.

    `values` overrides the values of Parameters, and `variables` replaces variables, both by `id`.
    With `guess`, a Parameter that is unset gets a value of its sign, and raises no error.
    """

    def __init__(
        self, values: dict[int, Any], variables: dict[int, Any], *, guess: bool = False
    ) -> None:
        #: The constraints that the rewritten trees need.
        self.constraints: list[cp.Constraint] = []
        #: Each auxiliary variable, with the caller's expression that it stands for, or None.
        self.variables: list[tuple[cp.Variable, Any]] = []
        #: The ids of the nodes that stand for an indicator or a partial optimisation. They have no
        #: tangent, so they must not be linearised.
        self.implicit: set[int] = set()
        self._parameter_values = values
        self._guesses_parameters = guess
        #: What each node has become, by its `id`.
        self._rewritten = dict(variables)
        #: About how many coefficients one entry of a rewritten linear node has, by the node's `id`.
        self._row_nonzeros: dict[int, float] = {}
        self._roots: list[Any] = []  # an id is only unique while its object lives

    def __call__(self, root: Any) -> Any:
        """Return the rewritten tree, or None for a constraint that `constraints` has replaced."""
        self._roots.append(root)
        return rewrite(root, self._rewritten, self._visit)

    def originals(self, roots: list[Any]) -> dict[int, Any]:
        """Return the nodes of some of the caller's trees, by the `id` of what each has become."""
        stated = {id(node): node for node in nodes(roots)}
        originals: dict[int, Any] = {}
        # Children come first, so where x and x¹ have both become x, the original is x.
        for key, new in self._rewritten.items():
            if key in stated:
                originals.setdefault(id(new), stated[key])
        return originals

    def _visit(self, node: Any, arguments: list[Any]) -> Any:
        """Return what a node becomes, given its rewritten arguments, and estimate its density."""
        if isinstance(node, api.Atom):
            arguments = [
                self._as_variable(argument, stated)
                if self._is_costly_to_broadcast(argument, node)
                else argument
                for argument, stated in zip(arguments, node.args, strict=True)
            ]
        new = self._replacement(node, arguments)
        if is_linear(new) and not new.is_constant():
            nonzeros = [self._row_nonzeros.get(id(a), 1.0) for a in new.args if not a.is_constant()]
            self._row_nonzeros[id(new)] = _summands_per_entry(new) * max(nonzeros)
        return new

    def _is_costly_to_broadcast(self, argument: Any, node: Any) -> bool:
        nonzeros = self._row_nonzeros.get(id(argument), 1.0)
        if nonzeros == 1 or not _broadcasts(node, argument) or not argument.is_affine():
            return False
        return (nonzeros - 1) * (node.size - argument.size) > MAX_DUPLICATED_COEFFICIENTS

    def _as_variable(self, argument: Any, stated: Any) -> cp.Expression:
        """Return an auxiliary variable that equals an affine argument, and has its sign."""
        variable = self._new_variable(argument.shape, stated, complex=argument.is_complex())
        self.constraints.append(variable == argument)
        if argument.is_nonneg():
            return api.nonneg_wrap(variable)
        if argument.is_nonpos():
            return api.nonpos_wrap(variable)
        return variable

    def _replacement(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.Parameter):
            return self._parameter_as_constant(node)
        if isinstance(node, cp.Problem):  # that of a partial optimisation
            objective, *constraints = arguments
            self.constraints += constraints
            return objective
        if isinstance(node, api.PartialProblem):
            return self._implicit_function(node, arguments[0])
        if isinstance(node, api.indicator):
            self.constraints += arguments
            # What is left is 0. It must not be a constant, or its curvature would go unchecked.
            return self._implicit_function(node, api.nonneg_wrap(0 * self._new_variable(())))
        if isinstance(node, cp.FiniteSet):  # each entry chooses exactly one member
            entries, members = cp.vec(arguments[0], order="F"), flat(arguments[1].value)
            choice = self._new_variable((entries.size, members.size), boolean=True)
            self.constraints += [entries == choice @ members, cp.sum(choice, axis=1) == 1]
            return None
        if isinstance(node, api.LogicExpression):
            return self._truth_value(node, arguments)
        if isinstance(node, cp.cumsum) and _is_long_affine_cumsum(node, arguments[0]):
            return self._cumsum_by_recurrence(node, arguments[0])
        if isinstance(node, cp.norm1 | cp.norm_inf):
            reduce = cp.sum if isinstance(node, cp.norm1) else cp.max
            return reduce(cp.abs(arguments[0]), axis=node.axis, keepdims=node.keepdims)
        # The next three hold expressions outside their arguments, where `rewrite` does not look.
        if isinstance(node, api.Power) and (node.p.parameters() or node.p.value == 1):
            p = float(self(node.p).value)
            return arguments[0] if p == 1 else type(node)(arguments[0], p, node.max_denom)
        if isinstance(node, cp.huber) and node.M.parameters():
            return cp.huber(arguments[0], self(node.M).value)
        if isinstance(node, cp.perspective):
            recession = None if node.f_recession is None else self(node.f_recession)
            return api.clone(node, arguments, f=self(node.f), f_recession=recession)
        return rebuilt(node, arguments)

    def _parameter_as_constant(self, parameter: cp.Parameter) -> cp.Expression:
        value = self._parameter_values.get(id(parameter), api.leaf_value(parameter))
        if value is None:
            if not self._guesses_parameters:
                raise ValueError(
                    f"The Parameter {parameter.name()} has no value. Set its .value first."
                )
            sign = -1.0 if parameter.is_nonpos() else 1.0
            value = dense(parameter.project(sign * np.ones(parameter.shape)))
        # Keep the declared definiteness, which rounding may hide in the value.
        if parameter.is_psd():
            return cp.psd_wrap(value)
        if parameter.is_nsd():
            return -cp.psd_wrap(-value)
        return cp.Constant(value)

    def _implicit_function(self, node: Any, objective: cp.Expression) -> cp.Expression:
        """Return the objective of an inner optimisation, marked as `implicit`.

        Where it is used convexly, the inner optimisation merges with the outer one.
        """
        # Of a scalar, max and min are the identity. They give it a curvature, and its own `id`.
        marked = cp.max(objective) if node.is_convex() else cp.min(objective)
        self.implicit.add(id(marked))
        return marked

    def _truth_value(self, node: Any, arguments: list[Any]) -> cp.Expression:
        """Return the 0 or 1 of a logical atom, by the usual linear constraints on a Boolean."""
        if isinstance(node, cp.logic.Not):
            return api.nonneg_wrap(1 - arguments[0])
        truth = self._new_variable(node.shape, node, boolean=True)
        n_true = sum(arguments)
        if isinstance(node, cp.logic.And):
            self.constraints.append(truth >= n_true - len(arguments) + 1)
            self.constraints += [truth <= argument for argument in arguments]
        elif isinstance(node, cp.logic.Or):
            self.constraints.append(truth <= n_true)
            self.constraints += [truth >= argument for argument in arguments]
        else:  # Xor is the parity
            n_pairs = self._new_variable(node.shape, integer=True)
            self.constraints.append(n_true == truth + 2 * n_pairs)
        return truth

    def _cumsum_by_recurrence(self, node: Any, steps: cp.Expression) -> cp.Expression:
        """Return a variable s with s₀ = steps₀ and sₖ − sₖ₋₁ = stepsₖ along the node's axis."""
        sums = self._new_variable(node.shape, node, complex=node.is_complex())
        steps = cp.reshape(steps, node.shape, order="C")  # without an axis, it goes row by row
        axis = (node.axis or 0) % node.ndim
        leading_axes = (slice(None),) * axis
        first, later = (*leading_axes, 0), (*leading_axes, slice(1, None))
        self.constraints.append(sums[first] == steps[first])
        if node.shape[axis] > 1:
            self.constraints.append(cp.diff(sums, axis=axis) == steps[later])
        return api.nonneg_wrap(sums) if node.is_nonneg() else sums

    def _new_variable(self, shape: Any, stands_for: Any = None, **attributes: bool) -> cp.Variable:
        variable = cp.Variable(shape, **attributes)
        self.variables.append((variable, stands_for))
        return variable


def _is_long_affine_cumsum(node: Any, steps: cp.Expression) -> bool:
    return node.size > MAX_CUMSUM_AS_MATRIX and steps.is_affine() and not steps.is_constant()


def _broadcasts(node: Any, argument: Any) -> bool:
    """Return whether a node broadcasts an argument. CVXPY does so by an outer product too."""
    is_outer = type(node) is api.MulExpression and node.args[0].shape[-1:] == (1,)
    return node.size > argument.size and (is_outer or isinstance(node, _BROADCASTING))


def _summands_per_entry(node: Any) -> float:
    """Return how many entries of its argument a linear atom adds up in each entry of its result."""
    if isinstance(node, api.Sum | api.Trace):
        return node.args[0].size / max(node.size, 1)
    if type(node) is api.MulExpression and node.args[0].ndim:
        return node.args[0].shape[-1]
    return 1.0
