"""Read a CVXPY expression e as a linear combination, vec(e) = offset + Σₖ Mₖ·sourceₖ.

A *source* is a variable, or an *atom*: a nonlinear node of the tree, such as |Ax − b|, which is not
looked into here. So e is affine exactly if it has no atoms. Otherwise the signs in an atom's matrix
tell, entry by entry, whether it adds a convex or a concave term, and that is the DC decomposition.

vec is column-major, as in CVXPY. A variable enters by its real coordinates in the vector x of all
unknowns (see `variables`), and atoms are real. The matrices and the offset may be complex.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.expressions import Evaluation, is_linear, numeric
from dccdf.linalg.affine import Affine, Matrix, assemble, identity, product, scaled, selection
from dccdf.linalg.implicit import Implicit
from dccdf.linalg.indexing import flat_indices, summation
from dccdf.numerics import Array, flat
from dccdf.problem.reading.variables import Layout
from dccdf.tolerances import ROUNDING

#: Each of these atoms of z, as its coefficients on (Re z, Im z).
_ON_REAL_PAIRS = {cp.real: (1, 0), cp.imag: (0, 1), cp.conj: (1, -1j)}


@dataclass(frozen=True, eq=False)
class Combination:
    """The vector offset + Σ matrix·source."""

    #: Each source's node and matrix, by the node's `id`. A matrix of None is the identity.
    sources: dict[int, tuple[Any, Matrix]]
    offset: Array

    def __neg__(self) -> "Combination":
        return self.scaled(-1.0)

    def __add__(self, other: "Combination") -> "Combination":
        return total([self, other])

    def __getitem__(self, rows: Array) -> "Combination":
        """Return the entries at these indices. An index of -1 gives 0."""
        return self.mapped(selection(rows, self.offset.size))

    @cached_property
    def atoms(self) -> list[tuple[Any, Matrix]]:
        """The sources that are not variables, with their matrices."""
        return [(node, self.matrix(key)) for key, (node, _) in self.sources.items() if node.args]

    def matrix(self, key: int) -> Matrix:
        """Return the matrix of the source whose `id` is `key`."""
        _, M = self.sources[key]
        return identity(self.offset.size) if M is None else M

    def without(self, dropped: Sequence[Any]) -> "Combination":
        """Return the combination without the terms of these nodes."""
        keys = set(map(id, dropped))
        sources = {key: source for key, source in self.sources.items() if key not in keys}
        return Combination(sources, self.offset)

    def mapped(self, T: Matrix) -> "Combination":
        """Return T·self."""
        sources = {
            key: (node, T if M is None else product(T, M))
            for key, (node, M) in self.sources.items()
        }
        return Combination(sources, T @ self.offset if self.offset.any() else np.zeros(T.shape[0]))

    def scaled(self, factors: Any) -> "Combination":
        """Return the entries times their factors."""
        return self._with_matrices(lambda M: scaled(M, factors), factors * self.offset)

    def real_pairs(self) -> "Combination":
        """Return the real vector with each entry's real and imaginary part side by side."""
        return self._with_matrices(_real_pairs, self.offset.astype(complex).view(float))

    def _with_matrices(self, change: Callable[[Matrix], Matrix], offset: Array) -> "Combination":
        sources = {key: (node, change(self.matrix(key))) for key, (node, _) in self.sources.items()}
        return Combination(sources, offset)


def total(parts: Sequence[Combination], *, stacked: bool = False) -> Combination:
    """Return the sum of combinations of one length, or if `stacked`, their concatenation."""
    offsets = [g.offset for g in parts]
    if stacked:
        offset = np.concatenate(offsets)
        first_rows = np.cumsum([0, *map(len, offsets[:-1])]).tolist()
    else:
        offset = np.asarray(sum(offsets))
        first_rows = [0] * len(parts)
    uses_of_source: dict[int, list[tuple[int, Combination]]] = {}
    for first_row, g in zip(first_rows, parts, strict=True):
        for key in g.sources:
            uses_of_source.setdefault(key, []).append((first_row, g))
    sources = {}
    for key, uses in uses_of_source.items():
        _, first_user = uses[0]
        node, matrix = first_user.sources[key]
        if stacked or len(uses) > 1:
            blocks = [(first_row, 0, g.matrix(key)) for first_row, g in uses]
            matrix = assemble(blocks, (offset.size, first_user.matrix(key).shape[1]))
        sources[key] = node, matrix
    return Combination(sources, offset)


class LinearReader:
    """Reads expressions in a layout's variables, when it is called.

    `known` is the cache, and grows. It holds each node that was read and its combination, by `id`.
    """

    def __init__(self, layout: Layout, known: dict[int, tuple[Any, Combination]]) -> None:
        self.layout = layout
        self.known = known
        self._constants = Evaluation()
        self._first_columns = dict(zip(map(id, layout.variables), layout.starts, strict=False))
        for variable, E in zip(layout.variables, layout.embeddings, strict=True):
            entries = Combination({id(variable): (variable, E)}, np.zeros(variable.size))
            known[id(variable)] = variable, entries

    def __call__(self, node: Any, shape: tuple[int, ...] | None = None) -> Combination:
        """Return the node's combination, broadcast to a shape if one is given."""
        if id(node) not in self.known:
            self.known[id(node)] = node, self._read(node)
        _, g = self.known[id(node)]
        if shape is None or node.size == np.prod(shape):
            return g
        rows = flat(np.broadcast_to(flat_indices(node.shape), shape))
        return g[rows] if g.sources else Combination({}, g.offset[rows])

    def affine(self, parts: Sequence[Combination]) -> Affine:
        """Return real combinations as one affine map of x, stacked, and without their atoms."""
        blocks, row = [], 0
        for g in parts:
            for key in g.sources:
                if key in self._first_columns:
                    M = g.matrix(key)
                    real = M.real if M.dtype.kind == "c" else M
                    blocks.append((row, self._first_columns[key], real))
            row += g.offset.size
        offset = np.concatenate([np.zeros(0), *(g.offset.real for g in parts)])
        return Affine(assemble(blocks, (row, self.layout.size)), offset)

    def _read(self, node: Any) -> Combination:
        if node.is_constant():
            return Combination({}, flat(self._constants.value(node)) + 0.0)  # as floats
        if not is_linear(node):
            return Combination({id(node): (node, None)}, np.zeros(node.size))
        if isinstance(node, api.AddExpression):
            return total([self(argument, node.shape) for argument in node.args])
        if isinstance(node, api.REARRANGEMENTS):
            return _rearranged(node, [self(argument) for argument in node.args])

        # In each of the other linear atoms, just one argument varies.
        varying = next(argument for argument in node.args if not argument.is_constant())
        if isinstance(node, cp.multiply | api.DivExpression):
            constant = next(argument for argument in node.args if argument is not varying)
            factors = self(constant, node.shape).offset
            with np.errstate(divide="ignore"):
                if isinstance(node, api.DivExpression):
                    factors = 1 / factors
                return self(varying, node.shape).scaled(factors)
        inner = self(varying)
        if isinstance(node, api.Wrap):
            return inner
        if isinstance(node, api.NegExpression):
            return -inner
        if isinstance(node, cp.real | cp.imag | cp.conj):
            return _pairs_combined(inner.real_pairs(), _ON_REAL_PAIRS[type(node)])
        if isinstance(node, api.OperatorProduct):
            return _operator_applied(node.operator, inner)
        return inner.mapped(self._matrix(node, varying))

    def _matrix(self, node: Any, varying: Any) -> Matrix:
        """Return M with vec(node) = M·vec(varying), for a sum or a product with a constant."""
        if isinstance(node, api.Sum):
            return summation(varying.shape, node.axis)
        if isinstance(node, api.Trace):
            on_diagonal = np.broadcast_to(np.eye(*varying.shape[-2:]), varying.shape)
            matrix = summation(varying.shape, (-2, -1), on_diagonal)
            matrix.eliminate_zeros()
            return matrix
        if isinstance(node, cp.cumsum):
            return _cumulative_sum(varying.shape, node.axis)

        left, right = node.args
        if type(node) is api.MulExpression and {left.ndim, right.ndim} <= {1, 2}:
            if varying is right:  # vec(AX) = (I ⊗ A)·vec(X)
                A = self._constant_matrix(left, vector_shape=(1, -1))
                return _kron(right.size // left.shape[-1], A, 1)
            B = self._constant_matrix(right, vector_shape=(-1, 1))  # vec(XB) = (Bᵀ ⊗ I)·vec(X)
            return _kron(1, B.T, left.size // right.shape[0])

        rows, in_left, in_right = map(np.ravel, np.broadcast_arrays(*_product_indices(node)))
        if varying is left:
            columns, coefficients = in_left, flat(self._constants.value(right))[in_right]
        else:
            columns, coefficients = in_right, flat(self._constants.value(left))[in_left]
        matrix = sp.csr_array((coefficients, (rows, columns)), (node.size, varying.size))
        matrix.eliminate_zeros()
        return matrix

    def _constant_matrix(self, constant: Any, vector_shape: tuple[int, int]) -> Matrix:
        """Return a constant's value with two axes. A sparse leaf stays sparse."""
        value = self._constants.value(constant) if constant.args else constant.value
        return value.reshape(vector_shape) if constant.ndim == 1 else value


def _rearranged(node: Any, arguments: list[Combination]) -> Combination:
    """Return the combination of an atom that only indexes, stacks or reshapes its arguments.

    The atom is evaluated on arrays that number the arguments' entries, which shows where each one
    goes. The numbers begin at 1, because atoms such as `diag` fill in zeros.
    """
    firsts = np.cumsum([1, *(argument.size for argument in node.args)])
    numbers = [first + flat_indices(a.shape) for first, a in zip(firsts, node.args, strict=False)]
    entries = total(arguments, stacked=True) if len(arguments) > 1 else arguments[0]
    return entries[flat(numeric(node, numbers)).astype(int) - 1]


def _operator_applied(operator: Any, argument: Combination) -> Combination:
    """Return operator·argument, through real pairs: the operator may be only real-linear."""
    if operator.takes_complex:
        argument = argument.real_pairs()
    image = argument.mapped(Implicit.of(operator.real_form()))
    return _pairs_combined(image, (1, 1j)) if operator.gives_complex else image


def _pairs_combined(pairs: Combination, coefficients: tuple[complex, complex]) -> Combination:
    """Return c₀·a + c₁·b, for each pair (a, b) of consecutive entries."""
    return pairs.mapped(_kron(pairs.offset.size // 2, np.array([coefficients]), 1))


def _cumulative_sum(shape: tuple[int, ...], axis: int | None) -> Matrix:
    """Return the matrix of `cumsum`. Without an axis, that takes the entries row by row."""
    if axis is None:
        order = flat_indices(shape).ravel()
        return product(np.tri(order.size), selection(order, order.size))
    axis %= len(shape)
    return _kron(prod(shape[axis + 1 :]), np.tri(shape[axis]), prod(shape[:axis]))


def _product_indices(node: Any) -> tuple[Array, Array, Array]:
    """Return index arrays k, i and j such that vec(node)[k] sums vec(left)[i]·vec(right)[j].

    They broadcast against each other, to one element for each scalar product.
    """
    left, right = (flat_indices(argument.shape) for argument in node.args)
    if isinstance(node, cp.convolve | cp.conv):
        left, right = left.reshape(-1, 1), right.reshape(1, -1)
        return left + right, left, right
    result = flat_indices(node.shape)
    if isinstance(node, cp.kron):
        (m, n), (p, q) = left.shape, right.shape
        return result.reshape(m, p, n, q), left[:, None, :, None], right[:, None]
    if not (left.ndim and right.ndim):  # one factor is a scalar
        return result, left, right
    # A batch of matrix products. The axes are (batch…, row, inner index, column).
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = result.reshape(*batch, left.shape[-2], 1, right.shape[-1])
    return result, left[..., None], right[..., None, :, :]


def _kron(before: int, M: Matrix, after: int) -> Matrix:
    """Return I ⊗ M ⊗ I, for identities of these sizes.

    The result is sparse, unless it is a dense M itself with more nonzeros than rows.
    """
    if before == after == 1 and not sp.issparse(M) and np.count_nonzero(M) > len(M):
        return M
    M = sp.csr_array(M, copy=True)
    if before != 1:
        M = sp.kron(sp.eye_array(before), M, format="csr")
    if after != 1:
        M = sp.kron(M, sp.eye_array(after), format="csr")
    M.sum_duplicates()
    M.eliminate_zeros()
    return M


def _real_pairs(M: Matrix) -> Matrix:
    """Return the real matrix whose rows 2i and 2i + 1 are the real and imaginary part of row i."""
    if isinstance(M, Implicit):
        return M.with_rows(_real_pairs)
    m, n = M.shape
    if sp.issparse(M):
        stacked = assemble([(0, 0, M.real), (m, 0, M.imag)], (2 * m, n))
        pairs = stacked[flat_indices((m, 2)).ravel()]
    else:
        pairs = np.stack([M.real, M.imag], axis=1).reshape(2 * m, n)
    # Zero a row that is only rounding beside its partner. Rows are normalised later, and it would
    # then count as much as any other.
    norms = (abs(pairs) @ np.ones(n)).reshape(m, 2)
    is_noise = (norms > 0) & (norms < ROUNDING * norms[:, ::-1])
    return scaled(pairs, ~is_noise.ravel()) if is_noise.any() else pairs
