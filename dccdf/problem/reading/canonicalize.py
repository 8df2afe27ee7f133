"""Rewrite a model's trees so that the reader meets fewer kinds of node.

Parameters become constants, and what hides variables or constraints brings them into the open.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import is_linear, nodes, rebuilt, rewrite
from dccdf.numerics import dense, flat

#: The matrix of a cumulative sum may have the square of its entries. With more, it is a recurrence.
LONG_SUM = 300
#: A sum that is broadcast, as the mean is in x − mean(x), is written out in every row. It gets a
#: variable of its own if that saves more coefficients than this.
MAX_COPIED = 1e6
_BROADCASTING = (api.Promote, api.broadcast_to, api.AddExpression, cp.multiply, api.Elementwise)


class Canonicalizer:
    """Rewrites expressions, and collects the variables and constraints that this takes.

    `values` overrides Parameters and `variables` replaces variables, by `id`. With `guess`, a
    Parameter that is unset gets a value of its sign.
    """

    def __init__(
        self, values: dict[int, Any], variables: dict[int, Any], *, guess: bool = False
    ) -> None:
        self.constraints: list[cp.Constraint] = []
        #: Each new variable, with the caller's expression that it stands for, if any.
        self.variables: list[tuple[cp.Variable, Any]] = []
        #: The ids of the atoms that stand for an optimisation, and so have no tangent.
        self.implicit: set[int] = set()
        self._values, self._guess = values, guess
        self._done = dict(variables)
        #: About how many coefficients an entry of each rewritten node has, by its `id`.
        self._widths: dict[int, float] = {}
        self._roots: list[Any] = []  # an id is only unique while its object lives

    def __call__(self, root: Any) -> Any:
        self._roots.append(root)
        return rewrite(root, self._done, self._rule)

    def originals(self, roots: list[Any]) -> dict[int, Any]:
        """Return the nodes of some rewritten trees, by the `id` of what each has become."""
        found = {id(node): node for node in nodes(roots)}
        originals: dict[int, Any] = {}
        for key, new in self._done.items():  # children first, so x stands for x and not for x¹
            if key in found:
                originals.setdefault(id(new), found[key])
        return originals

    def _rule(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, api.Atom):
            pairs = zip(arguments, node.args, strict=True)
            arguments = [self._shared(node, argument, stated) for argument, stated in pairs]
        new = self._rewritten(node, arguments)
        if is_linear(new) and not new.is_constant():
            widths = [self._widths.get(id(a), 1.0) for a in new.args if not a.is_constant()]
            self._widths[id(new)] = _terms_per_entry(new) * max(widths)
        return new

    def _shared(self, node: Any, argument: Any, stated: Any) -> Any:
        """Return an argument, or a variable for it if the node repeats long sums many times."""
        width = self._widths.get(id(argument), 1.0)
        if width == 1 or not _repeats(node, argument) or not argument.is_affine():
            return argument
        if (width - 1) * (node.size - argument.size) <= MAX_COPIED:
            return argument
        shared = self._variable(argument.shape, stated, complex=argument.is_complex())
        self.constraints.append(shared == argument)
        if argument.is_nonneg() or argument.is_nonpos():
            return (api.nonneg_wrap if argument.is_nonneg() else api.nonpos_wrap)(shared)
        return shared

    def _rewritten(self, node: Any, arguments: list[Any]) -> Any:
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
        if isinstance(node, cp.cumsum) and _is_long_sum(node, arguments[0]):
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
            # What is left of it is 0, but no constant, so that its place in the tree is checked.
            arguments = [api.nonneg_wrap(0 * self._variable(()))]
        # Of a scalar, these are the identity. They give the node its curvature, and an `id`.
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
        else:  # Xor, by the count's parity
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


def _is_long_sum(node: Any, steps: cp.Expression) -> bool:
    return node.size > LONG_SUM and steps.is_affine() and not steps.is_constant()


def _repeats(node: Any, argument: Any) -> bool:
    """Return whether a node broadcasts an argument. CVXPY does so by an outer product too."""
    is_outer = type(node) is api.MulExpression and node.args[0].shape[-1:] == (1,)
    return node.size > argument.size and (is_outer or isinstance(node, _BROADCASTING))


def _terms_per_entry(node: Any) -> float:
    """Return how many entries of its argument a linear atom adds up in each of its own."""
    if isinstance(node, api.Sum | api.Trace):
        return node.args[0].size / max(node.size, 1)
    if type(node) is api.MulExpression and node.args[0].ndim:
        return node.args[0].shape[-1]
    return 1.0
