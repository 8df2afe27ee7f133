"""Turn a nonlinear CVXPY atom into one of the form's, however it was spelt."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.expressions import Evaluation
from dccdf.linalg.affine import Affine, product, scaled, selection, stack
from dccdf.linalg.indexing import summation
from dccdf.numerics import dense, flat, positive
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.composite import Composite, Cone
from dccdf.problem.reading.linear import Combination, LinearReader, total

#: Eigenvalues this far below the largest, on a unit diagonal, are rounding.
NULL = 1e-14
#: A sparse quadratic form with more rows than this, and not diagonal, is not factorised.
MAX_FACTORED = 500
#: Groups are padded to one length if that makes no more than this many times the entries.
PADDING = 10
#: These depend on the moduli of a complex first argument alone, and rise with each of them.
_OF_MODULI = (cp.Pnorm, cp.quad_over_lin, cp.huber)
#: Each is zero just where a group of its argument's entries is. The pools need those nonnegative.
_OF_GROUPS, _POOLS = (cp.Pnorm, cp.norm1, cp.norm_inf), (api.Sum, cp.max)


class Recogniser:
    """Makes atoms and cones, with a reader for their affine parts."""

    def __init__(self, read: LinearReader) -> None:
        self._read = read

    def is_affine(self, node: Any) -> bool:
        return not self._read(node).atoms

    def atom(self, node: Any) -> tuple[Atom, float]:
        """Return an atom and a factor, whose product is the node."""
        if isinstance(node, api.QuadForm) and (squares := self._quadratic_form(node)):
            return squares, 1.0 if node.is_convex() else -1.0
        if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():
            divisor = Evaluation().value(node.args[1]).item()
            if divisor > 0 and self.is_affine(node.args[0]):
                return self._norms(node.args[0], node.axis, degree=2), 1 / divisor
        if isinstance(node, api.Power) and node.p.value == 2 and (base := self.norms(node.args[0])):
            return replace(base, degree=2), 1.0
        return self.norms(node) or Composite(*self._detached(node)), 1.0

    def norms(self, node: Any) -> Norms | None:
        """Return |node| if that is an absolute value, a modulus or a length of what is affine."""
        if self.is_affine(node):
            return self._norms(node, ())
        if isinstance(node, cp.abs) and self.is_affine(node.args[0]):
            return self._norms(node.args[0], ())
        if isinstance(node, cp.Pnorm) and node.p == 2 and self.is_affine(node.args[0]):
            return self._norms(node.args[0], node.axis)
        return None

    def magnitudes(self, node: Any) -> Atom:
        """Return the magnitudes of an argument that is affine, or convex and nonnegative."""
        return self.norms(node) or self._gathered(node) or Composite(*self._detached(node))

    def counted(self, node: Any) -> Atom:
        """Return magnitudes that are zero where an argument's are, which is all that `L0` sees."""
        inner, axis = _unwrapped(node), ()
        if isinstance(inner, _OF_GROUPS) or (
            isinstance(inner, _POOLS) and inner.args[0].is_nonneg()
        ):
            inner, axis = _unwrapped(inner.args[0]), inner.axis
        is_same = not self.is_affine(node) and self.is_affine(inner)
        return self._norms(inner, axis) if is_same else self.magnitudes(node)

    def singular_values(self, node: Any) -> SingularValues:
        return SingularValues(self._read.affine([self.real_rows(node)]), node.shape)

    def cone(self, constraint: cp.Constraint) -> Cone:
        stand_ins = [cp.Variable(a.shape, complex=a.is_complex()) for a in constraint.args]
        inputs = self._read.affine([self.real_rows(argument) for argument in constraint.args])
        return Cone(inputs, api.clone(constraint, stand_ins), tuple(stand_ins))

    def real_rows(self, node: Any, shape: tuple[int, ...] | None = None) -> Combination:
        """Return a node's entries, each as two if it is complex."""
        rows = self._read(node, shape)
        return rows.real_pairs() if node.is_complex() else rows

    def _norms(self, node: Any, axis: Any, degree: int = 1) -> Norms:
        rows, group = self._read(node), node.size if axis is None else 1
        if axis is not None and axis != ():
            members = summation(node.shape, axis)
            rows, group = rows[members.indices], node.size // members.shape[0]
        if node.is_complex():
            rows, group = rows.real_pairs(), 2 * group
        return Norms(self._read.affine([rows]), group, degree)

    def _gathered(self, node: Any) -> Norms | None:
        """Return the norms of which a node's entries are multiples. Short groups get zeros."""
        entries = self._read(node)
        parts = [self.norms(atom) for atom, _ in entries.atoms]
        if entries.offset.any() or len(parts) < len(entries.sources) or not all(parts):
            return None
        C = sp.hstack([sp.csr_array(C) for _, C in entries.atoms], format="csr")
        if C.dtype.kind == "c" or (np.diff(C.indptr) != 1).any() or (C.data < 0).any():
            return None
        groups = np.concatenate([np.full(part.size, part.group) for part in parts if part])
        first, own = (np.cumsum(groups) - groups)[C.indices, None], groups[C.indices, None]
        if own.max() > PADDING * own.mean():
            return None
        rows = np.where((within := np.arange(own.max())) < own, first + within, -1)
        T = selection(rows.ravel(), groups.sum(), np.repeat(C.data, within.size))
        inputs = stack([part.inputs for part in parts if part], self._read.layout.size)
        return Norms(Affine(product(T, inputs.matrix), T @ inputs.offset), within.size)

    def _quadratic_form(self, node: Any) -> Norms | None:
        """Return ‖Rx‖², where RᴴR is P or −P."""
        x, matrix = node.args
        if not (matrix.is_constant() and self.is_affine(x)):
            return None
        P = matrix.value * (1 if node.is_convex() else -1)
        scale = np.sqrt(np.maximum(P.diagonal().real, 0))
        if sp.issparse(P) and P.count_nonzero() == np.count_nonzero(scale):
            root = selection(np.arange(x.size), x.size, scale)
        elif sp.issparse(P) and x.size > MAX_FACTORED:
            return None
        else:
            inverse = 1 / positive(scale, np.inf)
            values, vectors = np.linalg.eigh(scaled(dense(P), inverse, inverse))
            kept = values >= NULL * values[-1]
            root = scaled(vectors.conj().T[kept], np.sqrt(values[kept]), scale)
        rows = self._read(x).mapped(root)
        rows = rows.real_pairs() if x.is_complex() or matrix.is_complex() else rows
        return Norms(self._read.affine([rows]), rows.offset.size, 2)

    def _detached(self, root: Any) -> tuple[Any, Any, tuple[cp.Variable, ...]]:
        """Return the inputs, the tree on a stand-in for each affine part, and the stand-ins."""
        rows, stand_ins = [], []

        def detach(node: Any, shape: tuple[int, ...]) -> cp.Expression:
            if node.is_constant():
                same = node.shape == shape
                return node if same else cp.Constant(np.broadcast_to(dense(node.value), shape))
            if self.is_affine(node):
                signs = {"nonneg": bool(node.is_nonneg()), "nonpos": bool(node.is_nonpos())}
                attributes = {"complex": True} if node.is_complex() else signs
                rows.append(self.real_rows(node, shape))
                stand_ins.append(cp.Variable(shape, **attributes))
                return stand_ins[-1]
            # CVXPY's gradients go wrong on arguments that are broadcast.
            spread = isinstance(node, api.Elementwise)
            arguments = [detach(a, node.shape if spread else a.shape) for a in node.args]
            if isinstance(node, _OF_MODULI) and arguments[0].is_complex():
                arguments[0] = cp.abs(arguments[0])
            copy = api.clone(node, arguments)
            return copy if node.shape == shape else cp.multiply(np.ones(shape), copy)

        tree = detach(root, root.shape)
        return self._read.affine(rows), tree, tuple(stand_ins)


def _unwrapped(node: Any) -> Any:
    """Return what is inside any absolute values and positive powers."""
    is_wrapper = isinstance(node, cp.abs) or (isinstance(node, api.Power) and node.p.value > 0)
    return _unwrapped(node.args[0]) if is_wrapper else node


def unfolded(g: Combination, read: LinearReader) -> tuple[Combination, Any]:
    """Return g ≤ 0 as simpler rows, and their origins, if it bounds a maximum or an `abs`."""
    origins = np.arange(g.offset.size)
    if len(g.atoms) != 1 or not isinstance((node := g.atoms[0][0]), cp.abs | cp.max):
        return g, origins
    C, inner = sp.csr_array(g.atoms[0][1]), read(node.args[0])
    if C.dtype.kind == "c" or (np.diff(C.indptr) != 1).any() or (C.data < 0).any():
        return g, origins
    rest = Combination({k: part for k, part in g.sources.items() if k != id(node)}, g.offset)
    if isinstance(node, cp.abs):
        twice = np.tile(origins, 2)
        signs = np.repeat([1.0, -1.0], origins.size)
        rows, within = rest[twice] + inner.mapped(C)[twice].scaled(signs), twice
    elif origins.size == node.size == 1:
        rows, within = unfolded(
            rest[flat(0 * inner.offset.real).astype(int)] + inner.scaled(C.data[0]), read
        )
        within = 0 * within
    else:
        return g, origins
    is_simpler = not rows.atoms or _is_modulus(node.args[0], read)
    return (rows, within) if is_simpler and not node.args[0].is_complex() else (g, origins)


def _is_modulus(node: Any, read: LinearReader) -> bool:
    return isinstance(node, cp.abs) and not read(node.args[0]).atoms


def simplified(g: Combination, read: LinearReader) -> tuple[Combination, list[Any]]:
    """Return a sum in terms that are cheaper to solve with, and the nodes that those replace."""
    parts, replaced, fractions = [], [], defaultdict(list)
    for node, C in g.atoms if g.offset.size == 1 else ():
        if isinstance(node, api.MatrixFrac) and node.args[0].is_constant() and C.sum().real > 0:
            fractions[id(node.args[1])].append((node, C.sum().real))
        elif _is_hidden_hinge(node, read):
            a, b = sorted(node.args, key=lambda argument: argument.is_constant())
            sign = 1 if isinstance(node, cp.maximum) else -1
            # A start leaves out the concave terms. It would keep b, and so favour b over a.
            if (sign * dense(C).real < 0).any() and not b.is_constant():
                continue
            hinge = read(cp.pos(sign * (a - b))).scaled(sign)
            parts.append((read(b, node.shape) + hinge).mapped(C))
            replaced.append(node)
    for pairs in fractions.values():  # Σ c·xᵀP⁻¹x needs one cone, of no more than twice P's side
        P = pairs[0][0].args[1]
        X = np.hstack(
            [np.sqrt(c) * dense(n.args[0].value).reshape(P.shape[0], -1) for n, c in pairs]
        )
        if X.shape[1] > 1 and P.is_affine():
            triangle = np.linalg.qr(X.conj().T)[1]
            parts.append(read(api.MatrixFrac(triangle.conj().T, P)))
            replaced += [node for node, _ in pairs]
    keys = set(map(id, replaced))
    rest = Combination({key: own for key, own in g.sources.items() if key not in keys}, g.offset)
    return total([rest, *parts]) if parts else g, replaced


def _is_hidden_hinge(node: Any, read: LinearReader) -> bool:
    """Return whether it is the lesser or the greater of two affine terms, but for max(e, c)."""
    if not (isinstance(node, cp.maximum | cp.minimum) and len(node.args) == 2):
        return False
    is_hinge = isinstance(node, cp.maximum) and any(a.is_constant() for a in node.args)
    return not (is_hinge or any(read(argument).atoms for argument in node.args))
