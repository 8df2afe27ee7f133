"""Write what the reader made of a model in the caller's own variables and Parameters again."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.expressions import rebuilt, rewrite
from dccdf.linalg.affine import MIN_DENSE_FILL, Affine, Matrix
from dccdf.problem.model import Model


class Writer:
    """Turns canonical trees, and affine maps of x, into expressions with no added variable."""

    def __init__(self, model: Model) -> None:
        self._layout, canonical = model.layout, model.canonical
        self._originals = canonical.originals([model.problem.objective, *model.problem.constraints])
        self._frozen = {key: self._originals[key] for key in canonical.implicit}
        self._frozen |= {
            id(v): meaning for v, meaning in canonical.variables if meaning is not None
        }
        self._restored = dict(self._frozen)
        self._roots: list[Any] = []  # an id is only unique while its object lives

    def frozen(self, root: Any) -> Any:
        """Return a canonical tree with its Parameters still at their values."""
        self._roots.append(root)
        return rewrite(root, self._frozen)

    def restored(self, root: Any) -> Any:
        """Return a canonical tree as the caller wrote it, as far as that keeps its curvature."""
        self._roots.append(root)
        return rewrite(root, self._restored, self._restore)

    def affine(self, rows: Affine) -> list[cp.Expression]:
        """Return the terms of an affine map of x: one for each variable in it, and the constant."""
        layout, matrix, terms = self._layout, sp.csc_array(rows.matrix), []
        for index, variable in enumerate(layout.variables):
            block = matrix[:, layout.starts[index] : layout.starts[index + 1]]
            if not block.count_nonzero():
                continue
            entries = flattened(self.frozen(variable))
            if (embedding := layout.embeddings[index]) is not None:
                # A free entry may stand for several, as in a symmetric matrix: take their mean.
                block = block @ sp.diags_array(1 / abs(embedding).sum(axis=0)) @ embedding.T
            if variable.is_complex():
                parts = [(block.real, cp.real(entries)), (block.imag, cp.imag(entries))]
                terms += [applied(M, part) for M, part in parts if M.count_nonzero()]
            else:
                terms.append(applied(block, entries))
        if rows.offset.any() or not terms:
            terms.append(cp.Constant(rows.offset.squeeze()))
        return terms

    def _restore(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, cp.Constraint):
            return rebuilt(node, arguments)
        original = self._originals.get(id(node))
        if original is not None and _keeps_curvature(original, node):
            return original
        if _keeps_curvature(new := rebuilt(node, arguments), node):
            return new
        # The curvature rests on a sign that only the value of a Parameter shows.
        pairs = zip(arguments, node.args, strict=True)
        return rebuilt(node, [a if a.sign == old.sign else self.frozen(old) for a, old in pairs])


def _keeps_curvature(new: Any, old: Any) -> bool:
    return bool(new.is_convex() >= old.is_convex() and new.is_concave() >= old.is_concave())


def flattened(expression: Any) -> cp.Expression:
    """Return the entries in column order. A scalar stays one."""
    return expression if expression.ndim <= 1 else cp.vec(expression, order="F")


def added(terms: Sequence[Any]) -> cp.Expression:
    """Return the sum, without the leading 0 that `sum` would print."""
    return reduce(add, terms)


def applied(matrix: Matrix, entries: Any) -> cp.Expression:
    """Return matrix @ entries, in the form that prints most plainly. One row gives a scalar."""
    M = sp.csr_array(matrix, copy=True)
    M.eliminate_zeros()
    if entries.ndim == 0:
        return multiplied(M.toarray(), entries)
    if M.shape[0] == 1:
        if M.nnz == 1:
            return multiplied(M.data, entries[int(M.indices[0])])
        is_sparse = 0 < M.nnz < MIN_DENSE_FILL * entries.size
        return M.data @ entries[M.indices] if is_sparse else M.toarray()[0] @ entries
    if (np.diff(M.indptr) == 1).all():
        is_whole = np.array_equal(M.indices, np.arange(entries.size))
        return multiplied(M.data, entries if is_whole else entries[M.indices])
    return (M if M.nnz < MIN_DENSE_FILL * np.prod(M.shape) else M.toarray()) @ entries


def multiplied(factors: Any, entries: Any) -> cp.Expression:
    """Return the product entry by entry, and leave out factors that are all 1."""
    if np.size(factors) == entries.size and (factors == 1).all():
        return entries
    return cp.multiply(np.squeeze(factors), entries)
