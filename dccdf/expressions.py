"""Walk, rewrite and evaluate CVXPY's expression trees, and leave their variables alone."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.numerics import Array, absolute_product, dense
from dccdf.tolerances import ROUNDING

#: perspective(f, s) is evaluated at no smaller s, which stands for its limit at 0.
_NEAR_ZERO = 1e-12
#: These would sort a NaN out of sight.
_SORTING = (cp.sum_largest, cp.dotsort, cp.lambda_max)


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield each node of some trees once, parents first and from left to right."""
    seen, stack = set(), list(roots)[::-1]
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            yield node
            stack += reversed(_children(node))


def from_leaves(root: Any, done: Container[int]) -> Iterator[Any]:
    """Yield a tree's nodes, children first, without recursion: a tree may be hundreds deep.

    A node whose `id` is in `done` is left out with all below it. The caller adds each one it gets.
    """
    stack = [(root, False)]
    while stack:
        node, is_expanded = stack.pop()
        if is_expanded:
            yield node
        elif id(node) not in done:
            stack.append((node, True))
            stack += [(child, False) for child in reversed(_children(node))]


def _children(node: Any) -> list[Any]:
    return [node.objective.expr, *node.constraints] if isinstance(node, cp.Problem) else node.args


def variables_of(roots: Iterable[Any]) -> list[cp.Variable]:
    """Return the variables in CVXPY's order. Its ids are not unique across processes."""
    return [node for node in nodes(roots) if isinstance(node, cp.Variable)]


def domains(roots: Iterable[Any]) -> list[cp.Constraint]:
    """Return the conditions that the atoms of some trees put on their arguments."""
    atoms = (node for node in nodes(roots) if isinstance(node, api.Atom))
    return [c for a in atoms if not (is_linear(a) or a.is_constant()) for c in api.own_domain(a)]


def brief(stated: Any) -> str:
    """Return an expression or a constraint as one short line."""
    text = " ".join(str(stated).split())
    return text if len(text) <= 80 else f"{text[:38]} … {text[-38:]}"


def rebuilt(node: Any, arguments: list[Any]) -> Any:
    """Return the node on other arguments, or itself if they are its own."""
    same = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if same else api.clone(node, arguments)


def rewrite(root: Any, done: dict[int, Any], rule: Callable[..., Any] = rebuilt) -> Any:
    """Copy a tree from the leaves up. `done` maps `id(node)` to what stands for it, and grows."""
    for node in from_leaves(root, done):
        done[id(node)] = rule(node, [done[id(child)] for child in _children(node)])
    return done[id(root)]


def is_linear(node: Any) -> bool:
    """Return whether the atom is a linear function of those of its arguments that vary."""
    return isinstance(node, api.AffAtom) and node.is_atom_affine()


class Evaluation:
    """The values of expressions, given those of their leaves by `id`, or else the leaves' own."""

    def __init__(self, leaves: Mapping[int, Any] | None = None) -> None:
        self._values = dict(leaves or {})
        self._errors: dict[float, dict[int, Any]] = {}
        self._alive: list[Any] = []  # an id is only unique while its object lives

    def value(self, node: Any) -> Array:
        """Return a node's value, with no warning if that is not finite."""
        with np.errstate(all="ignore"):
            return dense(self._value(node))

    def error(self, node: Any, share: float) -> Array:
        """Return about how far a node's value moves if each leaf is off by a share of itself."""
        with np.errstate(all="ignore"):
            return dense(self._error(node, share))

    def _value(self, root: Any) -> Any:
        if id(root) not in self._values:
            for node in from_leaves(root, self._values):
                self._alive.append(node)
                has_value = isinstance(node, cp.Expression)  # an inner constraint has none
                self._values[id(node)] = self._compute(node) if has_value else None
        return self._values[id(root)]

    def _compute(self, node: Any) -> Any:
        # Whoever evaluates an indicator also sees to its constraints.
        if 0 in node.shape or isinstance(node, api.indicator):
            return np.zeros(node.shape)
        if not node.args:
            return api.leaf_value(node)
        if isinstance(node, api.PartialProblem):  # its own variables are among the leaves
            return self._value(node.args[0].objective.expr)
        values = [self._value(argument) for argument in node.args]
        if isinstance(node, api.OpaqueAtom):
            rounding = self.error(argument := node.args[0], ROUNDING)
            if not argument.is_affine():  # beside a pole, all errors are as large as the value
                rounding = np.minimum(rounding, self.error(argument, np.sqrt(ROUNDING)) / 2)
            return np.asarray(node.numeric(values, rounding))
        return numeric(node, values)

    def _error(self, root: Any, share: float) -> Any:
        errors = self._errors.setdefault(share, {})
        for node in from_leaves(root, errors):
            # The error of a constant is left until it is asked for: that of a matrix never is.
            if node is root or (isinstance(node, cp.Expression) and not node.is_constant()):
                errors[id(node)] = self._propagate(node, share)
        return errors[id(root)]

    def _propagate(self, node: Any, share: float) -> Any:
        value = self._value(node)
        hides = isinstance(node, api.indicator | api.PartialProblem | api.OpaqueAtom)
        if hides or not node.args or node.is_constant():
            return share * abs(value)
        if isinstance(node, api.OperatorProduct):
            errors = self._error(node.args[0], share)
            return absolute_product(lambda v: node.numeric([v]), errors)
        if isinstance(node, cp.real | cp.imag):
            is_exact = all(isinstance(n, api.REARRANGEMENTS) for n in nodes(node.args) if n.args)
            return share * abs(value) if is_exact else self._error(node.args[0], share)
        if is_linear(node):
            is_product = isinstance(node, api.PRODUCTS)
            errors = [
                abs(self._value(a)) if is_product and a.is_constant() else self._error(a, share)
                for a in node.args
            ]
            return abs(numeric(node, errors))
        pairs = [(self.value(a), self.error(a, share) * (not a.is_constant())) for a in node.args]
        error = share * abs(value)
        for move in (np.add, np.subtract, lambda v, e: v + np.sign(v) * e):
            change = abs(numeric(node, [move(v, e) for v, e in pairs]) - value)
            error = np.maximum(error, np.where(np.isfinite(change), change, 0))
        return error


def numeric(atom: Any, values: list[Any]) -> Array:
    """Return an atom's value in its own shape, which is NaN where it has none."""
    if not isinstance(atom, api.MulExpression | api.QuadForm) or atom.ndim > 2:
        values = [dense(value) for value in values]
    if isinstance(atom, _SORTING) and np.isnan(values[0]).any():
        return np.full(atom.shape, np.nan)
    if isinstance(atom, cp.perspective):
        return _perspective(atom, values).reshape(atom.shape)
    if isinstance(atom, api.SuppFuncAtom):
        return np.array(api.clone(atom, [cp.Constant(values[0])]).value, dtype=float)
    if isinstance(atom, api.SPECTRAL):
        values[-1] = (values[-1] + values[-1].conj().swapaxes(-1, -2)) / 2
    try:
        result = atom.numeric([v if sp.issparse(v) else np.asarray(v) for v in values])
    except np.linalg.LinAlgError:
        return np.full(atom.shape, np.nan)
    result = dense(result) if isinstance(atom, api.AffAtom) else dense(result).real
    if result.shape == atom.shape:
        return result
    fits = result.size == atom.size
    return result.reshape(atom.shape, order="F") if fits else np.broadcast_to(result, atom.shape)


def _perspective(atom: Any, values: list[Array]) -> Array:
    s, f = values[0].item(), atom.f
    if s <= _NEAR_ZERO and atom.f_recession is not None:
        s, f = 1.0, atom.f_recession
    s = max(s, _NEAR_ZERO)
    inner = {id(v): x / s for v, x in zip(variables_of([atom.f]), values[1:], strict=True)}
    return np.asarray(s * Evaluation(inner).value(f))
