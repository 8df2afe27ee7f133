"""Turn a nonlinear CVXPY node into an `Atom`: a function of an affine map of x, its *inputs*.

The quick solvers work on `Norms`: the Euclidean norms, or their squares, of groups of consecutive
inputs. CVXPY has many spellings for those, such as abs(e), norm(E, axis=1), square(norm(e)),
sum_squares(e) and quad_form(e, P), and all become the same atom here. Any other node becomes a
`Composite`, which keeps its CVXPY tree. Inputs are real: a complex entry is two, side by side.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.expressions import Evaluation
from dccdf.linalg.affine import Affine, product, scaled, selection, stack
from dccdf.linalg.indexing import summation
from dccdf.numerics import dense, positive
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.composite import Composite, Cone
from dccdf.problem.reading.linear import Combination, LinearReader
from dccdf.problem.reading.reformulation import is_nonnegative_selection
from dccdf.tolerances import MACHINE_ERROR

#: The largest side of a sparse, non-diagonal matrix in a quadratic form that is factorised. The
#: factor is dense, so a larger matrix is left to CVXPY.
MAX_SPARSE_QUAD_FORM_SIDE = 500
#: The largest (longest group) / (mean group) at which groups are padded with zeros to one length.
#: Padding multiplies the number of inputs by that ratio.
MAX_PADDING_RATIO = 10

#: These depend on the moduli of a complex first argument alone, and rise with each of them.
_FUNCTIONS_OF_MODULI = (cp.Pnorm, cp.quad_over_lin, cp.huber)
#: The `axis` of a reduction that combines nothing, so that each entry is a group of its own.
_ENTRYWISE = ()


class Recogniser:
    """Makes atoms and cones from CVXPY nodes, with a reader for their affine arguments."""

    def __init__(self, read: LinearReader) -> None:
        self._read = read

    def is_affine(self, node: Any) -> bool:
        return not self._read(node).atoms

    def atom(self, node: Any) -> tuple[Atom, float]:
        """Return an atom and a factor, whose product is the node."""
        if isinstance(node, api.QuadForm):
            squares = self._quadratic_form(node)
            if squares is not None:
                return squares, 1.0 if node.is_convex() else -1.0
        if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():  # `sum_squares` too
            divisor = Evaluation().value(node.args[1]).item()
            if divisor > 0 and self.is_affine(node.args[0]):
                return self._norms_along(node.args[0], node.axis, degree=2), 1 / divisor
        if isinstance(node, api.Power) and node.p.value == 2:
            base = self._as_norms(node.args[0])
            if base is not None:
                return replace(base, degree=2), 1.0
        return self._as_norms(node) or self._composite(node), 1.0

    def magnitudes(self, node: Any) -> Atom:
        """Return |node|, for a penalty's argument: affine, or else convex and nonnegative."""
        return self._as_norms(node) or self._as_padded_norms(node) or self._composite(node)

    def counted(self, node: Any) -> Atom:
        """Return an atom that is zero in the same entries as a node, which is all that ℓ0 sees.

        So any norm or positive power of affine entries can be replaced by their Euclidean norm.
        """
        inner, axis = _inside_abs_and_powers(node), _ENTRYWISE
        if _is_zero_only_with_its_group(inner):
            inner, axis = _inside_abs_and_powers(inner.args[0]), inner.axis
        if not self.is_affine(node) and self.is_affine(inner):
            return self._norms_along(inner, axis)
        return self.magnitudes(node)

    def singular_values(self, node: Any) -> SingularValues:
        """Return the singular values of an affine matrix."""
        return SingularValues(self._read.affine([self.real_rows(node)]), node.shape)

    def cone(self, constraint: cp.Constraint) -> Cone:
        """Return a cone constraint whose arguments are affine."""
        stand_ins = [cp.Variable(a.shape, complex=a.is_complex()) for a in constraint.args]
        inputs = self._read.affine([self.real_rows(argument) for argument in constraint.args])
        return Cone(inputs, api.clone(constraint, stand_ins), tuple(stand_ins))

    def real_rows(self, node: Any, shape: tuple[int, ...] | None = None) -> Combination:
        """Return a node's entries, broadcast to `shape`, each as two rows if it is complex."""
        rows = self._read(node, shape)
        return rows.real_pairs() if node.is_complex() else rows

    def _as_norms(self, node: Any) -> Norms | None:
        """Return |node| if the node is e, |e| or ‖e‖₂ for an affine e, and else None."""
        if self.is_affine(node):
            return self._norms_along(node, _ENTRYWISE)
        if isinstance(node, cp.abs) and self.is_affine(node.args[0]):
            return self._norms_along(node.args[0], _ENTRYWISE)
        if isinstance(node, cp.Pnorm) and node.p == 2 and self.is_affine(node.args[0]):
            return self._norms_along(node.args[0], node.axis)
        return None

    def _norms_along(self, node: Any, axis: Any, degree: int = 1) -> Norms:
        """Return the Euclidean norms of an affine node along an axis, or along all for None."""
        rows = self._read(node)
        if axis is None:
            group_size = node.size
        elif axis == _ENTRYWISE:
            group_size = 1
        else:
            membership = summation(node.shape, axis)  # a row for each group
            rows = rows[membership.indices]
            group_size = node.size // membership.shape[0]
        if node.is_complex():
            rows = rows.real_pairs()
            group_size *= 2
        return Norms(self._read.affine([rows]), group_size, degree)

    def _as_padded_norms(self, node: Any) -> Norms | None:
        """Return the node as one `Norms` if each entry is a multiple of a norm, and else None.

        An example is hstack([2 * norm(x[:2]), norm(x[2:])]). The factors move into the inputs, and
        the shorter groups are padded with zeros.
        """
        entries = self._read(node)
        candidates = [self._as_norms(atom) for atom, _ in entries.atoms]
        norms = [atom for atom in candidates if atom is not None]
        if entries.offset.any() or len(norms) < len(entries.sources):
            return None
        C = sp.hstack([sp.csr_array(C) for _, C in entries.atoms], format="csr")
        if not is_nonnegative_selection(C):
            return None

        # Entry i is C.data[i] times the norm of group C.indices[i], among all the atoms' groups.
        all_sizes = np.concatenate([np.full(atom.size, atom.group) for atom in norms])
        all_starts = np.cumsum(all_sizes) - all_sizes
        sizes, starts = all_sizes[C.indices, None], all_starts[C.indices, None]
        padded_size = int(sizes.max())
        if padded_size > MAX_PADDING_RATIO * sizes.mean():
            return None
        positions = np.arange(padded_size)
        rows = np.where(positions < sizes, starts + positions, -1)
        T = selection(rows.ravel(), all_sizes.sum(), np.repeat(C.data, padded_size))
        inputs = stack([atom.inputs for atom in norms], self._read.layout.size)
        return Norms(Affine(product(T, inputs.matrix), T @ inputs.offset), padded_size)

    def _quadratic_form(self, node: Any) -> Norms | None:
        """Return ±xᴴPx as ‖Rx‖², where RᴴR is whichever of P and −P is semidefinite.

        Return None unless x is affine and P is a constant that is cheap to factorise.
        """
        x, matrix = node.args
        if not (matrix.is_constant() and self.is_affine(x)):
            return None
        P = matrix.value * (1 if node.is_convex() else -1)
        scale = np.sqrt(np.maximum(P.diagonal().real, 0))
        if sp.issparse(P) and P.count_nonzero() == np.count_nonzero(scale):  # P is diagonal
            R = selection(np.arange(x.size), x.size, scale)
        elif sp.issparse(P) and x.size > MAX_SPARSE_QUAD_FORM_SIDE:
            return None
        else:  # on a unit diagonal, the rank does not depend on the scales of x's entries
            inverse_scale = 1 / positive(scale, np.inf)
            eigenvalues, vectors = np.linalg.eigh(scaled(dense(P), inverse_scale, inverse_scale))
            kept = eigenvalues >= MACHINE_ERROR * eigenvalues[-1]
            R = scaled(vectors.conj().T[kept], np.sqrt(eigenvalues[kept]), scale)
        rows = self._read(x).mapped(R)
        if x.is_complex() or matrix.is_complex():
            rows = rows.real_pairs()
        return Norms(self._read.affine([rows]), group=rows.offset.size, degree=2)

    def _composite(self, root: Any) -> Composite:
        """Return a copy of the tree with a new variable, a stand-in, for each affine subtree."""
        input_rows, stand_ins = [], []

        def copied(node: Any, shape: tuple[int, ...]) -> cp.Expression:
            """Return the node's copy, broadcast to `shape`."""
            if node.is_constant():
                if node.shape == shape:
                    return node
                return cp.Constant(np.broadcast_to(dense(node.value), shape))
            if self.is_affine(node):
                input_rows.append(self.real_rows(node, shape))
                stand_ins.append(_stand_in(node, shape))
                return stand_ins[-1]
            # CVXPY's gradients go wrong on arguments that it broadcasts, so that is done here.
            is_elementwise = isinstance(node, api.Elementwise)
            arguments = [copied(a, node.shape if is_elementwise else a.shape) for a in node.args]
            if isinstance(node, _FUNCTIONS_OF_MODULI) and arguments[0].is_complex():
                arguments[0] = cp.abs(arguments[0])  # their gradients take only real arguments
            copy = api.clone(node, arguments)
            return copy if node.shape == shape else cp.multiply(np.ones(shape), copy)

        tree = copied(root, root.shape)
        return Composite(self._read.affine(input_rows), tree, tuple(stand_ins))


def _stand_in(node: Any, shape: tuple[int, ...]) -> cp.Variable:
    """Return a variable with the node's sign, on which the curvature of its parent may depend."""
    if node.is_complex():
        return cp.Variable(shape, complex=True)
    return cp.Variable(shape, nonneg=bool(node.is_nonneg()), nonpos=bool(node.is_nonpos()))


def _inside_abs_and_powers(node: Any) -> Any:
    """Return what is inside any absolute values and positive powers, which keep zeros as zeros."""
    while isinstance(node, cp.abs) or (isinstance(node, api.Power) and node.p.value > 0):
        node = node.args[0]
    return node


def _is_zero_only_with_its_group(node: Any) -> bool:
    """Return whether a node reduces groups of entries, to zero exactly where a group is zero."""
    if isinstance(node, cp.Pnorm):  # `norm1` and `norm_inf` have become a sum and a max of |e|
        return True
    return isinstance(node, api.Sum | cp.max) and node.args[0].is_nonneg()
