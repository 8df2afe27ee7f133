"""Rewrite a CVXPY expression as an equal one whose nonlinear functions have arguments of size 1.

CVXPY turns each nonlinear function, or *atom*, into cones with auxiliary variables. Scaling x does
not scale those, and a conic solver loses accuracy where they are far from 1. So, for an argument e
of size s near the current point, each atom is rewritten by an identity:

    f(e)   = sᵏ·f(e/s)             for f positively homogeneous of degree k,
    exp(e) = m·exp(e − log m)      for m the size of exp(e),
    log(e) = log(e/s) + log s,

and likewise for log1p, entr, log_det and huber. An atom with no such identity is left as it is.

`ties` collects the constraints that tie any new variable to the expression that it stands for.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import (
    Evaluation,
    from_leaves,
    is_linear,
    numeric,
    rebuilt,
    rewrite,
    variables_of,
)
from dccdf.numerics import Array, norm_inf, positive

#: The atoms that exponentiate their arguments, which therefore have no units.
EXPONENTIAL = (cp.exp, cp.xexp, cp.logistic, cp.log_sum_exp)
#: The depth at which a subtree is replaced by an epigraph variable. Rescaling makes a tree three
#: times as deep, and CVXPY compiles by recursion, which must stay within Python's limit.
MAX_DEPTH = 20
#: The atoms that are positively homogeneous of degree 1 in all their arguments together.
_DEGREE_ONE = (
    cp.abs,
    cp.Pnorm,
    cp.normNuc,
    cp.sigma_max,
    cp.lambda_max,
    api.GeoMean,
    api.SuppFuncAtom,
    cp.max,
    cp.min,
    cp.maximum,
    cp.minimum,
    cp.cummax,
    cp.sum_largest,
    cp.rel_entr,
    cp.kl_div,
)
#: Other atoms' degree of homogeneity in each leading argument. Further arguments are not scaled.
_DEGREES = {
    cp.quad_over_lin: (2, -1),
    api.MatrixFrac: (2, -1),
    api.QuadForm: (2,),
    # Only near 0, where it is x². Its rewriting is exact, because it scales the threshold M too.
    cp.huber: (2,),
    cp.dotsort: (1,),
    cp.tr_inv: (-1,),
}


def degree(atom: Any) -> float | None:
    """Return k if the atom is positively homogeneous of degree k in its first argument, or all.

    `huber` is given the 2 that it has near 0.
    """
    if isinstance(atom, _DEGREE_ONE):
        return 1
    degrees = _degrees_by_argument(atom)
    return degrees[0] if degrees else None


def _degrees_by_argument(atom: Any) -> tuple[float, ...]:
    """Return the degree in each leading argument, or () if it is not homogeneous in each alone."""
    if isinstance(atom, api.Power):
        return (float(atom.p.value),)
    return _DEGREES.get(type(atom), ())


class Balancer:
    """Rescales an expression tree around a point.

    `values` evaluates nodes at that point, and `sizes` has each variable's size there, by its `id`.
    """

    def __init__(self, values: Evaluation, sizes: dict[int, Array]) -> None:
        self._values = values
        self._sizes = sizes

    def size(self, root: Any) -> Array:
        """Return how large each entry of a node is around the point."""
        for node in from_leaves(root, self._sizes):
            with np.errstate(all="ignore"):
                at_point = positive(abs(self._values.value(node)), 0.0)
                nearby = positive(self._size_from_arguments(node), 0.0)
                self._sizes[id(node)] = np.maximum(at_point, nearby)
        return self._sizes[id(root)]

    def rescaled(self, root: Any, leaves: dict[int, Any], ties: list) -> cp.Expression:
        """Return the rescaled tree, with each variable replaced by `leaves[id(variable)]`."""
        depths: dict[int, int] = {}

        def rule(node: Any, arguments: list[Any]) -> cp.Expression:
            scaled = self._rescaled_node(node, arguments, ties)
            depth = 1 + max((depths.get(id(argument), 0) for argument in node.args), default=0)
            if depth >= MAX_DEPTH and not node.is_affine():
                return _epigraph(scaled, positive(self.size(node)), ties)
            depths[id(node)] = depth
            return scaled

        return rewrite(root, leaves, rule)

    def _rescaled_node(self, node: Any, arguments: list[Any], ties: list) -> cp.Expression:
        """Return one node of new `arguments`, rewritten by its identity."""
        if node.is_constant() or is_linear(node):
            return rebuilt(node, arguments)
        if isinstance(node, cp.perspective):
            return _perspective(node, arguments, ties)
        if isinstance(node, cp.exp):
            shift = np.log(self.size(node))
            return cp.multiply(self.size(node), cp.exp(arguments[0] - shift))
        x = arguments[0]
        s = self._argument_size(node, 0)
        if type(node) is cp.log:  # not its subclass log1p
            return cp.log(cp.multiply(1 / s, x)) + np.log(s)
        if isinstance(node, cp.log1p):
            return cp.log(cp.multiply(1 / (1 + s), 1 + x)) + np.log1p(s)
        if isinstance(node, cp.entr):
            return cp.multiply(s, cp.entr(cp.multiply(1 / s, x))) - cp.multiply(np.log(s), x)
        if isinstance(node, cp.log_det):
            return api.clone(node, [x / s]) + x.shape[-1] * np.log(s)
        if isinstance(node, cp.huber):
            s = np.max(s)
            return s**2 * cp.huber(x / s, node.M.value / s)
        divisors, factor = self._homogeneous_scaling(node)
        scaled = [cp.multiply(1 / s, a) for s, a in zip(divisors, arguments, strict=False)]
        return cp.multiply(factor, api.clone(node, [*scaled, *arguments[len(scaled) :]]))

    def _size_from_arguments(self, node: Any) -> Any:
        """Return a size that holds even where the node's value happens to vanish."""
        if node.is_constant():
            return 0.0
        if is_linear(node):
            return abs(numeric(node, [self.size(argument) for argument in node.args]))
        if isinstance(node, cp.exp):
            # Entries below 1 matter only beside the largest. exp(−200) squared does not underflow.
            largest_exponent = np.max(self._values.value(node.args[0]))
            return np.exp(np.clip(largest_exponent, -200.0, 0.0))
        if isinstance(node, api.QuadForm):
            return self.size(node.args[0]).ravel() ** 2 @ abs(node.args[1].value.diagonal())
        if isinstance(node, cp.huber | api.TangentAtom):
            return numeric(node, [self.size(node.args[0])])
        if isinstance(node, cp.entr):
            return self._argument_size(node, 0)
        _, factor = self._homogeneous_scaling(node)
        return factor

    def _homogeneous_scaling(self, node: Any) -> tuple[list[Any], Any]:
        """Return divisors sᵢ of the leading arguments, and c with f(e₁, …) = c·f(e₁/s₁, …).

        An atom that is not homogeneous gets no divisors, and c = 1.
        """
        if isinstance(node, _DEGREE_ONE):
            varying = [i for i, argument in enumerate(node.args) if not argument.is_constant()]
            s = np.max([self._argument_size(node, i) for i in varying], axis=0)
            return [s] * len(node.args), s
        degrees = _degrees_by_argument(node)
        divisors = [self._argument_size(node, index) for index in range(len(degrees))]
        return divisors, np.prod([s**k for s, k in zip(divisors, degrees, strict=True)], axis=0)

    def _argument_size(self, node: Any, index: int) -> Any:
        """Return an argument's size: by entry for an elementwise atom, and else the largest."""
        size = self.size(node.args[index])
        return positive(size if isinstance(node, api.Elementwise) else norm_inf(size))


def _epigraph(e: cp.Expression, size: Array, ties: list) -> cp.Expression:
    """Return a variable that bounds e, from above if e is convex and else from below."""
    bound = cp.Variable(e.shape, nonneg=bool(e.is_nonneg()), nonpos=bool(e.is_nonpos()))
    scaled = cp.multiply(1 / size, e)
    ties.append(scaled <= bound if e.is_convex() else scaled >= bound)
    return cp.multiply(size, bound)


def _perspective(atom: Any, arguments: list[Any], ties: list) -> cp.Expression:
    """Return the perspective s·f(x/s) of `arguments`, which are s and then the variables of f.

    CVXPY accepts only variables there, so each argument is tied to a new one.
    """
    variables = [
        cp.Variable(a.shape, nonneg=a.is_nonneg(), nonpos=bool(a.is_nonpos())) for a in atom.args
    ]
    ties.extend(variable == a for variable, a in zip(variables, arguments, strict=True))
    s, *new_variables = variables
    leaves = dict(zip(map(id, variables_of([atom.f])), new_variables, strict=True))

    def substitute(node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.perspective):  # its f is no argument, so `rewrite` does not enter it
            return cp.perspective(rewrite(node.f, leaves, substitute), arguments[0])
        return rebuilt(node, arguments)

    return cp.perspective(rewrite(atom.f, leaves, substitute), s)
