"""Nonlinear expressions and cone constraints that are kept as CVXPY trees.

The solvers see a problem as affine maps of one real vector x, and *atoms*: convex or concave
functions of such maps. Norms and singular values have atoms of their own. Any other expression
becomes a `Composite`, and a cone constraint becomes a `Cone`.

In both, each largest affine subexpression is replaced by a new CVXPY variable, its *stand-in*. The
affine subexpressions, stacked, are the `inputs`. So log_sum_exp(Ax + b) is held as the tree
log_sum_exp(s) and the inputs x ↦ Ax + b. The inputs are real: a complex entry is two, side by side.

Throughout, v is a value of the inputs, e is a CVXPY expression for them, and `reach` is how far
each input typically moves. `Atom` documents the methods that `Composite` overrides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.cones import cone_violation
from dccdf.expressions import Evaluation, domains, is_linear, nodes, rewrite
from dccdf.linalg.affine import Affine, selection
from dccdf.numerics import Array, flat, norm_inf, positive
from dccdf.problem import balancing
from dccdf.problem.atoms import Atom, SingularValues
from dccdf.problem.derivatives import jacobians

#: The largest reach of an exponential's argument. It changes the value by e¹⁰ ≈ 2·10⁴, and much
#: more would be beyond the range that a solver resolves.
MAX_EXPONENT_REACH = 10.0
#: The largest reach / limited reach. Without it, the scale of a logarithm's argument would vanish
#: as that argument nears 0.
MAX_REACH_REDUCTION = 1e8


@dataclass(frozen=True, eq=False)
class StandInTree:
    """A CVXPY expression or constraint on stand-ins, which take consecutive slices of `inputs`."""

    inputs: Affine
    tree: Any
    stand_ins: tuple[cp.Variable, ...]

    @cached_property
    def slices(self) -> list[slice]:
        """Each stand-in's slice of the inputs."""
        slices, start = [], 0
        for stand_in in self.stand_ins:
            count = 2 * stand_in.size if stand_in.is_complex() else stand_in.size
            slices.append(slice(start, start + count))
            start += count
        return slices

    @cached_property
    def parents(self) -> list[Any]:
        """For each stand-in, the node of the tree that has it as an argument."""
        parent_of = {id(argument): node for node in nodes([self.tree]) for argument in node.args}
        return [parent_of[id(stand_in)] for stand_in in self.stand_ins]

    def identity(self) -> Array:
        """Return the v that makes each matrix stand-in the identity, and the others zero."""
        v = np.zeros(len(self.inputs))
        for stand_in, span in zip(self.stand_ins, self.slices, strict=True):
            if stand_in.ndim >= 2:
                real_parts = v[span][::2] if stand_in.is_complex() else v[span]
                real_parts[:] = flat(np.broadcast_to(np.eye(*stand_in.shape[-2:]), stand_in.shape))
        return v

    def split(self, v: Any) -> dict[int, Any]:
        """Return each stand-in's value in its own shape, by its `id`. v may be an expression."""
        values = {}
        for stand_in, parent, span in zip(self.stand_ins, self.parents, self.slices, strict=True):
            value = v[span][::2] + 1j * v[span][1::2] if stand_in.is_complex() else v[span]
            value = value.reshape(stand_in.shape, order="F")
            if isinstance(parent, api.SPECTRAL) and stand_in is parent.args[-1]:
                value = _hermitian_part(value)
            values[id(stand_in)] = value
        return values

    def pooled(self, sizes: Array) -> Array:
        """Return the inputs' sizes, with one size, the largest, for each stand-in.

        The entries keep their separate sizes if the parent is elementwise or linear.
        """
        sizes = sizes.copy()
        for parent, span in zip(self.parents, self.slices, strict=True):
            if not (isinstance(parent, api.Elementwise) or is_linear(parent)):
                sizes[span] = norm_inf(sizes[span])
        return sizes


class Cone(StandInTree):
    """A cone constraint on affine arguments: second-order, exponential, power or semidefinite."""

    def violation(self, v: Array) -> float:
        return norm_inf(_violation(self.tree, Evaluation(self.split(v))))

    def constraint(self, e: cp.Expression, v: Array, reach: Array) -> cp.Constraint:
        """Return the constraint on e, divided by a scalar so that it has size 1 near v."""
        scale = norm_inf(np.maximum(abs(v), reach)) or 1.0
        arguments = self.split(e / scale)
        if isinstance(self.tree, cp.PowConeND):
            weights = _summing_to_one(self.tree.alpha.value, self.tree.axis)
            return cp.PowConeND(*arguments.values(), weights, self.tree.axis)
        return rewrite(self.tree, arguments)


class Composite(StandInTree, Atom):
    """An expression that is convex or concave by the rules of DCP."""

    @property
    def size(self) -> int:
        return int(self.tree.size)

    @cached_property
    def degree(self) -> float | None:  # type: ignore[override]
        is_single_atom = all(parent is self.tree for parent in self.parents)
        return balancing.degree(self.tree) if is_single_atom else None

    def of_parents(self, kinds: Any) -> Array:
        """Return whether each input is an argument of a CVXPY atom of one of these classes."""
        counts = [span.stop - span.start for span in self.slices]
        return np.repeat([isinstance(parent, kinds) for parent in self.parents], counts)

    def value(self, v: Array) -> Array:
        """Return the entries. If one is not finite and v is outside the domain, all are NaN."""
        value = flat(Evaluation(self.split(v)).value(self.tree))
        if np.isfinite(value).all() or self.is_inside(v):
            return value
        return np.nan * value

    def is_inside(self, v: Array) -> bool:
        values = Evaluation(self.split(v))
        return not any(_violation(condition, values).any() for condition in self._domain)

    def limited(self, v: Array, reach: Array) -> Array:
        """Return the reach, cut short for exponentials, and to the distance from a pole at 0."""
        limits = np.where(self.of_parents(balancing.EXPONENTIAL), MAX_EXPONENT_REACH, np.inf)
        for parent, span in zip(self.parents, self.slices, strict=True):
            is_negative_power = isinstance(parent, api.Power) and parent.p.value < 0
            if is_negative_power or type(parent) is cp.log:  # and not its subclass `log1p`
                limits[span] = positive(v[span], np.inf)
        return np.clip(limits, reach / MAX_REACH_REDUCTION, reach)

    def magnitude(self, v: Array, reach: Array) -> Array:
        return flat(self._balancer(v, reach).size(self.tree))

    def expression(self, e: cp.Expression, v: Array, reach: Array, ties: list) -> cp.Expression:
        leaves = self.split(e)
        for stand_in in self.stand_ins:  # the rules of DCP need the signs
            if stand_in.is_nonneg():
                leaves[id(stand_in)] = api.nonneg_wrap(leaves[id(stand_in)])
            elif stand_in.is_nonpos():
                leaves[id(stand_in)] = api.nonpos_wrap(leaves[id(stand_in)])
        scaled = self._balancer(v, reach).rescaled(self.tree, leaves, ties)
        return cp.vec(cp.real(scaled) if scaled.is_complex() else scaled, order="F")

    def jacobian(self, v: Array) -> sp.csr_array | None:
        """Return the Jacobian in v, by forward-mode differentiation, or None if there is none."""
        values = Evaluation(self.split(v))

        def chain_rule(node: Any, inner: list[Any]) -> Any:
            """Return a node's Jacobian in v, given those of its arguments."""
            if node.is_constant():
                return sp.csr_array((node.size, v.size))
            if any(J is None for J in inner):
                return None
            outer = jacobians(node, [values.value(argument) for argument in node.args])
            varying = [i for i, argument in enumerate(node.args) if not argument.is_constant()]
            if any(outer[i] is None for i in varying):
                return None
            return sum((outer[i].conj() @ inner[i]).real for i in varying)

        try:
            with np.errstate(all="ignore"):
                result = rewrite(self.tree, dict(self._stand_in_jacobians), chain_rule)
        except np.linalg.LinAlgError:
            return None
        return result if result is not None and np.isfinite(result.data).all() else None

    def _balancer(self, v: Array, reach: Array) -> balancing.Balancer:
        """Return the object that rescales the tree's nodes to size 1, for inputs near v."""
        input_sizes = np.maximum(abs(v), self.limited(v, reach))
        sizes = {key: abs(size) for key, size in self.split(input_sizes).items()}
        return balancing.Balancer(Evaluation(self.split(v)), sizes)

    @cached_property
    def _stand_in_jacobians(self) -> dict[int, sp.csr_array]:
        """Each stand-in's Jacobian in v, by its `id`."""
        by_id = {}
        for stand_in, span in zip(self.stand_ins, self.slices, strict=True):
            rows = selection(np.arange(span.start, span.stop), len(self.inputs))
            by_id[id(stand_in)] = rows[::2] + 1j * rows[1::2] if stand_in.is_complex() else rows
        return by_id

    @cached_property
    def _domain(self) -> list[cp.Constraint]:
        return domains([self.tree])


def spectrum_of(atom: Atom) -> SingularValues | None:
    """Return the singular values that an atom is, or that it sums as a nuclear norm; else None."""
    if isinstance(atom, SingularValues):
        return atom
    if isinstance(atom, Composite) and isinstance(atom.tree, cp.normNuc):
        has_affine_argument = atom.parents[0] is atom.tree
        if has_affine_argument:
            return SingularValues(atom.inputs, atom.stand_ins[0].shape)
    return None


def _violation(constraint: cp.Constraint, values: Evaluation) -> Array:
    return cone_violation(constraint, [values.value(argument) for argument in constraint.args])


def _summing_to_one(weights: Array, axis: int) -> Array:
    """Return a power cone's weights, rounded to sum to exactly 1. Otherwise Clarabel panics."""
    grid = 2**48  # multiples of 2⁻⁴⁸ add up without rounding
    partial_sums = np.cumsum(weights, axis) / weights.sum(axis, keepdims=True)
    return np.diff(np.round(partial_sums * grid) / grid, axis=axis, prepend=0)


def _hermitian_part(X: Any) -> Any:
    """Return (X + Xᴴ)/2, of an array or an expression. CVXPY is told that a matrix is Hermitian."""
    if isinstance(X, np.ndarray):
        return (X + X.conj().swapaxes(-1, -2)) / 2
    hermitian = (X + cp.swapaxes(cp.conj(X) if X.is_complex() else X, -1, -2)) / 2
    wrap = api.hermitian_wrap if X.is_complex() else api.symmetric_wrap
    return wrap(hermitian) if X.ndim == 2 else hermitian
