"""Whatever was not recognised: a CVXPY expression or a cone, on stand-ins for its affine parts."""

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

#: The exponential of a number that moves further than this changes beyond a solver's range.
EXPONENT = 10.0
#: However steep an atom is, it shortens the reach of its inputs by no more than this factor.
STEEP = 1e8


@dataclass(frozen=True, eq=False)
class Detached:
    """A tree whose variables are stand-ins, which take the `inputs` in turn."""

    inputs: Affine
    tree: Any
    stand_ins: tuple[cp.Variable, ...]

    @cached_property
    def slices(self) -> list[slice]:
        """Each stand-in's inputs."""
        ends = np.cumsum([0, *(s.size * (1 + s.is_complex()) for s in self.stand_ins)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def parents(self) -> list[Any]:
        """The atom of which each stand-in is an argument."""
        found = {id(argument): node for node in nodes([self.tree]) for argument in node.args}
        return [found[id(stand_in)] for stand_in in self.stand_ins]

    def identity(self) -> Array:
        """Return the inputs that make each matrix the identity, and all else zero."""
        v = np.zeros(len(self.inputs))
        for s, own in zip(self.stand_ins, self.slices, strict=True):
            if s.ndim >= 2:
                v[own][:: 1 + s.is_complex()] = flat(
                    np.broadcast_to(np.eye(*s.shape[-2:]), s.shape)
                )
        return v

    def split(self, v: Any) -> dict[int, Any]:
        """Return each stand-in's part of an array or an expression, by its `id`."""
        parts = {}
        for stand_in, parent, own in zip(self.stand_ins, self.parents, self.slices, strict=True):
            part = v[own][::2] + 1j * v[own][1::2] if stand_in.is_complex() else v[own]
            part = part.reshape(stand_in.shape, order="F")
            if isinstance(parent, api.SPECTRAL) and stand_in is parent.args[-1]:
                part = _hermitian_part(part)
            parts[id(stand_in)] = part
        return parts

    def pooled(self, sizes: Array) -> Array:
        """Return for each input the largest size among those that its parent mixes it with."""
        sizes = sizes.copy()
        for parent, own in zip(self.parents, self.slices, strict=True):
            if not (isinstance(parent, api.Elementwise) or is_linear(parent)):
                sizes[own] = norm_inf(sizes[own])
        return sizes

    def balancer(self, v: Array, reach: Array) -> balancing.Balancer:
        """Return what rescales the tree's atoms for inputs near v."""
        sizes = {key: abs(part) for key, part in self.split(np.maximum(abs(v), reach)).items()}
        return balancing.Balancer(Evaluation(self.split(v)), sizes)


class Cone(Detached):
    """A cone constraint."""

    def violation(self, v: Array) -> float:
        values = Evaluation(self.split(v))
        return norm_inf(cone_violation(self.tree, [values.value(a) for a in self.tree.args]))

    def constraint(self, e: cp.Expression, v: Array, reach: Array) -> cp.Constraint:
        """Return the constraint on e, scaled for e near v."""
        scale = norm_inf(np.maximum(abs(v), reach)) or 1.0
        arguments = self.split(e / scale)
        if isinstance(
            self.tree, cp.PowConeND
        ):  # Clarabel panics unless the weights sum to 1 exactly
            axis, alpha = self.tree.axis, self.tree.alpha.value
            ends = np.round(np.cumsum(alpha, axis) / alpha.sum(axis, keepdims=True) * 2**48) / 2**48
            return cp.PowConeND(*arguments.values(), np.diff(ends, axis=axis, prepend=0), axis)
        return rewrite(self.tree, arguments)


class Composite(Detached, Atom):
    """A convex or concave expression."""

    @property
    def size(self) -> int:
        return int(self.tree.size)

    @cached_property
    def degree(self) -> float | None:  # type: ignore[override]
        is_flat = all(parent is self.tree for parent in self.parents)
        return balancing.degree(self.tree) if is_flat else None

    def of_parents(self, kinds: Any) -> Array:
        """Return which inputs are arguments of atoms of these kinds."""
        lengths = [own.stop - own.start for own in self.slices]
        return np.repeat([isinstance(parent, kinds) for parent in self.parents], lengths)

    def value(self, v: Array) -> Array:
        value = flat(Evaluation(self.split(v)).value(self.tree))
        return value if np.isfinite(value).all() or self.is_inside(v) else np.nan * value

    def is_inside(self, v: Array) -> bool:
        values = Evaluation(self.split(v))
        return not any(
            cone_violation(c, [values.value(a) for a in c.args]).any() for c in self._conditions
        )

    def limited(self, v: Array, reach: Array) -> Array:
        limits = np.where(self.of_parents(balancing.EXPONENTIAL), EXPONENT, np.inf)
        for parent, own in zip(self.parents, self.slices, strict=True):
            if type(parent) is cp.log or (isinstance(parent, api.Power) and parent.p.value < 0):
                limits[own] = positive(v[own], np.inf)
        return np.clip(limits, reach / STEEP, reach)

    def magnitude(self, v: Array, reach: Array) -> Array:
        return flat(self.balancer(v, self.limited(v, reach)).size(self.tree))

    def expression(self, e: cp.Expression, v: Array, reach: Array, ties: list) -> cp.Expression:
        leaves, balancer = self.split(e), self.balancer(v, self.limited(v, reach))
        for stand_in in self.stand_ins:  # the rules of DCP need the signs
            if stand_in.is_nonneg() or stand_in.is_nonpos():
                wrap = api.nonneg_wrap if stand_in.is_nonneg() else api.nonpos_wrap
                leaves[id(stand_in)] = wrap(leaves[id(stand_in)])
        scaled = balancer.rescaled(self.tree, leaves, ties)
        return cp.vec(cp.real(scaled) if scaled.is_complex() else scaled, order="F")

    def jacobian(self, v: Array) -> sp.csr_array | None:
        values = Evaluation(self.split(v))

        def chain(node: Any, inner: list[Any]) -> Any:
            if node.is_constant():
                return sp.csr_array((node.size, v.size))
            if any(J is None for J in inner):
                return None
            outer = jacobians(node, [values.value(argument) for argument in node.args])
            pairs = [(outer[i], inner[i]) for i, a in enumerate(node.args) if not a.is_constant()]
            if any(G is None for G, _ in pairs):
                return None
            return sum((G.conj() @ J).real for G, J in pairs)

        try:
            with np.errstate(all="ignore"):
                result = rewrite(self.tree, dict(self._seeds), chain)
        except np.linalg.LinAlgError:
            return None
        return result if result is not None and np.isfinite(result.data).all() else None

    @cached_property
    def _seeds(self) -> dict[int, sp.csr_array]:
        """Each stand-in's Jacobian."""
        seeds = {}
        for stand_in, own in zip(self.stand_ins, self.slices, strict=True):
            rows = selection(np.arange(own.start, own.stop), len(self.inputs))
            seeds[id(stand_in)] = rows[::2] + 1j * rows[1::2] if stand_in.is_complex() else rows
        return seeds

    @cached_property
    def _conditions(self) -> list[cp.Constraint]:
        return domains([self.tree])


def spectrum_of(atom: Atom) -> SingularValues | None:
    """Return the singular values that an atom is, or that it sums as a nuclear norm."""
    if isinstance(atom, Composite) and isinstance(atom.tree, cp.normNuc):
        is_plain = atom.parents[0] is atom.tree
        return SingularValues(atom.inputs, atom.stand_ins[0].shape) if is_plain else None
    return atom if isinstance(atom, SingularValues) else None


def _hermitian_part(X: Any) -> Any:
    if isinstance(X, np.ndarray):
        return (X + X.conj().swapaxes(-1, -2)) / 2
    part = (X + cp.swapaxes(cp.conj(X) if X.is_complex() else X, -1, -2)) / 2
    wrap = api.hermitian_wrap if X.is_complex() else api.symmetric_wrap
    return wrap(part) if X.ndim == 2 else part
