"""Rewrite atoms by their own identities, so that the cones that CVXPY makes have the size 1."""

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

#: The arguments of these have no units.
EXPONENTIAL = (cp.exp, cp.xexp, cp.logistic, cp.log_sum_exp)
#: Rescaling makes a tree three times as deep, and CVXPY compiles by recursion. So a tree is cut
#: into pieces of this many levels.
MAX_DEPTH = 20
#: Homogeneous of degree 1 in all their arguments together.
_DEGREE_ONE = (
    *(cp.abs, cp.Pnorm, cp.normNuc, cp.sigma_max, cp.lambda_max, api.GeoMean, api.SuppFuncAtom),
    *(cp.max, cp.min, cp.maximum, cp.minimum, cp.cummax, cp.sum_largest, cp.rel_entr, cp.kl_div),
)
#: The degree in each argument by itself. An argument that is not listed is left as it is.
_DEGREES = {
    cp.quad_over_lin: (2, -1),
    api.MatrixFrac: (2, -1),
    api.QuadForm: (2,),
    cp.huber: (2,),
    cp.dotsort: (1,),
    cp.tr_inv: (-1,),
}


def degree(atom: Any) -> float | None:
    """Return k if the atom is positively homogeneous of degree k in its first argument, or all."""
    if isinstance(atom, api.Power):
        return float(atom.p.value)
    return 1 if isinstance(atom, _DEGREE_ONE) else _DEGREES.get(type(atom), (None,))[0]


class Balancer:
    """Rescales a tree around a point, given its `values` there and its variables' `sizes`."""

    def __init__(self, values: Evaluation, sizes: dict[int, Array]) -> None:
        self._values, self._sizes = values, sizes

    def size(self, root: Any) -> Array:
        """Return how large each entry of a node is around the point."""
        for node in from_leaves(root, self._sizes):
            with np.errstate(all="ignore"):
                value = positive(abs(self._values.value(node)), 0.0)
                self._sizes[id(node)] = np.maximum(value, positive(self._least(node), 0.0))
        return self._sizes[id(root)]

    def rescaled(self, root: Any, leaves: dict[int, Any], ties: list) -> cp.Expression:
        """Return a tree's function of other leaves, by `id`. Constraints are added to `ties`."""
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
        if node.is_constant() or is_linear(node):
            return rebuilt(node, arguments)
        if isinstance(node, cp.perspective):
            return _perspective(node, arguments, ties)
        if isinstance(node, cp.exp):
            shift = np.log(self.size(node))
            return cp.multiply(self.size(node), cp.exp(arguments[0] - shift))
        s, x = self._scale(node, 0), arguments[0]
        if type(node) is cp.log:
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
        scales, factor = self._scales(node)
        scaled = [cp.multiply(1 / s, a) for s, a in zip(scales, arguments, strict=False)]
        return cp.multiply(factor, api.clone(node, [*scaled, *arguments[len(scaled) :]]))

    def _least(self, node: Any) -> Any:
        """Return a size that holds even where the node's value happens to vanish."""
        if node.is_constant():
            return 0.0
        if is_linear(node):
            return abs(numeric(node, [self.size(argument) for argument in node.args]))
        if isinstance(node, cp.exp):  # small entries matter only if none is large
            return np.exp(np.clip(np.max(self._values.value(node.args[0])), -200.0, 0.0))
        if isinstance(node, api.QuadForm):
            return self.size(node.args[0]).ravel() ** 2 @ abs(node.args[1].value.diagonal())
        if isinstance(node, cp.huber | api.TangentAtom):
            return numeric(node, [self.size(node.args[0])])
        return self._scale(node, 0) if isinstance(node, cp.entr) else self._scales(node)[1]

    def _scales(self, node: Any) -> tuple[list[Any], Any]:
        """Return what to divide the first arguments by, and the factor that makes up for it."""
        if isinstance(node, _DEGREE_ONE):
            varying = [i for i, argument in enumerate(node.args) if not argument.is_constant()]
            s = np.max([self._scale(node, i) for i in varying], axis=0)
            return [s] * len(node.args), s
        degrees = (degree(node),) if isinstance(node, api.Power) else _DEGREES.get(type(node), ())
        scales = [self._scale(node, index) for index in range(len(degrees))]
        return scales, np.prod([s**k for s, k in zip(scales, degrees, strict=True)], axis=0)

    def _scale(self, node: Any, index: int) -> Any:
        size = self.size(node.args[index])
        return positive(size if isinstance(node, api.Elementwise) else norm_inf(size))


def _epigraph(e: cp.Expression, size: Array, ties: list) -> cp.Expression:
    """Return a variable that bounds e, from above if e is convex and else from below."""
    bound = cp.Variable(e.shape, nonneg=bool(e.is_nonneg()), nonpos=bool(e.is_nonpos()))
    scaled = cp.multiply(1 / size, e)
    ties.append(scaled <= bound if e.is_convex() else scaled >= bound)
    return cp.multiply(size, bound)


def _perspective(atom: Any, arguments: list[Any], ties: list) -> cp.Expression:
    """CVXPY takes the perspective only in variables themselves."""
    s, *own = (
        cp.Variable(a.shape, nonneg=a.is_nonneg(), nonpos=bool(a.is_nonpos())) for a in atom.args
    )
    ties += [variable == a for variable, a in zip([s, *own], arguments, strict=True)]
    leaves = dict(zip(map(id, variables_of([atom.f])), own, strict=True))

    def inner(node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.perspective):
            return cp.perspective(rewrite(node.f, leaves, inner), arguments[0])
        return rebuilt(node, arguments)

    return cp.perspective(rewrite(atom.f, leaves, inner), s)
