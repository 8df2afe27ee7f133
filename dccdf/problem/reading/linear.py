"""Read an expression as a linear combination of variables and of nonlinear atoms."""

from collections.abc import Sequence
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
from dccdf.linalg.indexing import places, summation
from dccdf.numerics import ROUNDING, Array, flat
from dccdf.problem.reading.variables import Layout


@dataclass(frozen=True, eq=False)
class Combination:
    """offset + Σ matrix·source, entry by entry in column order.

    A source is a variable's coordinates or a nonlinear atom's entries, and is real.
    """

    #: The node and its matrix, by the node's `id`. A matrix of None is the identity.
    sources: dict[int, tuple[Any, Matrix]]
    offset: Array

    def __neg__(self) -> "Combination":
        return self.scaled(-1.0)

    def __add__(self, other: "Combination") -> "Combination":
        return total([self, other])

    def __getitem__(self, rows: Array) -> "Combination":
        return self.mapped(selection(rows, self.offset.size))

    @cached_property
    def atoms(self) -> list[tuple[Any, Matrix]]:
        """The nonlinear atoms, with their matrices."""
        return [(node, self.matrix(key)) for key, (node, _) in self.sources.items() if node.args]

    def matrix(self, key: int) -> Matrix:
        return identity(self.offset.size) if (M := self.sources[key][1]) is None else M

    def mapped(self, T: Matrix) -> "Combination":
        """Return T·self."""
        sources = {k: (n, T if M is None else product(T, M)) for k, (n, M) in self.sources.items()}
        return Combination(sources, T @ self.offset if self.offset.any() else np.zeros(T.shape[0]))

    def scaled(self, factors: Any) -> "Combination":
        """Return the entries times their factors."""
        return self._each(lambda M: scaled(M, factors), factors * self.offset)

    def real_pairs(self) -> "Combination":
        """Return each entry's real and imaginary part, side by side."""
        return self._each(real_pairs, self.offset.astype(complex).view(float))

    def _each(self, change: Any, offset: Array) -> "Combination":
        sources = {key: (node, change(self.matrix(key))) for key, (node, _) in self.sources.items()}
        return Combination(sources, offset)


def total(parts: Sequence[Combination], *, stacked: bool = False) -> Combination:
    """Return the sum of combinations, or else their entries in turn."""
    starts = np.cumsum([0, *(part.offset.size * stacked for part in parts)])
    offset = np.concatenate([p.offset for p in parts]) if stacked else sum(p.offset for p in parts)
    found: dict[int, list[tuple[int, Combination]]] = {}
    for start, part in zip(starts, parts, strict=False):
        for key in part.sources:
            found.setdefault(key, []).append((start, part))
    sources = {}
    for key, uses in found.items():
        node, matrix = uses[0][1].sources[key]
        if stacked or len(uses) > 1:
            blocks = [(start, 0, part.matrix(key)) for start, part in uses]
            matrix = assemble(blocks, (np.size(offset), blocks[0][2].shape[1]))
        sources[key] = node, matrix
    return Combination(sources, np.asarray(offset))


class LinearReader:
    """Reads expressions over a layout's variables. `known` has the nodes read so far, by `id`."""

    def __init__(self, layout: Layout, known: dict[int, tuple[Any, Combination]]) -> None:
        self.layout, self.known = layout, known
        self._constants = Evaluation()
        self._starts = dict(zip(map(id, layout.variables), layout.starts, strict=False))
        for variable, E in zip(layout.variables, layout.embeddings, strict=True):
            own = Combination({id(variable): (variable, E)}, np.zeros(variable.size))
            known[id(variable)] = variable, own

    def __call__(self, node: Any, shape: tuple[int, ...] | None = None) -> Combination:
        """Return the node's combination, broadcast to a shape if one is given."""
        if id(node) not in self.known:
            self.known[id(node)] = node, self._read(node)
        own = self.known[id(node)][1]
        if shape is None or node.size == np.prod(shape):
            return own
        rows = flat(np.broadcast_to(places(node.shape), shape))
        return own[rows] if own.sources else Combination({}, own.offset[rows])

    def affine(self, parts: Sequence[Combination]) -> Affine:
        """Return the variables' share of real combinations, stacked, as a map of x."""
        blocks, row = [], 0
        for part in parts:
            for key in (key for key in part.sources if key in self._starts):
                M = part.matrix(key)
                blocks.append((row, self._starts[key], M.real if M.dtype.kind == "c" else M))
            row += part.offset.size
        offset = np.concatenate([np.zeros(0), *(part.offset.real for part in parts)])
        return Affine(assemble(blocks, (row, self.layout.size)), offset)

    def _read(self, node: Any) -> Combination:
        if node.is_constant():
            return Combination({}, flat(self._constants.value(node)) + 0.0)
        if not is_linear(node):
            return Combination({id(node): (node, None)}, np.zeros(node.size))
        if isinstance(node, api.AddExpression):
            return total([self(argument, node.shape) for argument in node.args])
        if isinstance(node, api.REARRANGEMENTS):
            ends = np.cumsum([1, *(argument.size for argument in node.args)])
            labels = [first + places(a.shape) for first, a in zip(ends, node.args, strict=False)]
            parts = [self(argument) for argument in node.args]
            joined = total(parts, stacked=True) if len(parts) > 1 else parts[0]
            return joined[flat(numeric(node, labels)).astype(int) - 1]
        varying = next(argument for argument in node.args if not argument.is_constant())
        if isinstance(node, cp.multiply | api.DivExpression):
            factors = next(self(a, node.shape).offset for a in node.args if a is not varying)
            is_division = isinstance(node, api.DivExpression)
            with np.errstate(divide="ignore"):
                return self(varying, node.shape).scaled(1 / factors if is_division else factors)
        inner = self(varying)
        if isinstance(node, api.Wrap):
            return inner
        if isinstance(node, api.NegExpression):
            return -inner
        if isinstance(node, cp.real | cp.imag | cp.conj):
            parts_of = {cp.real: [[1, 0]], cp.imag: [[0, 1]], cp.conj: [[1, -1j]]}[type(node)]
            return inner.real_pairs().mapped(_kron(node.size, np.array(parts_of), 1))
        if isinstance(node, api.OperatorProduct):
            operator = node.operator
            argument = inner.real_pairs() if operator.takes_complex else inner
            image = argument.mapped(Implicit.of(operator.real_form()))
            if not operator.gives_complex:
                return image
            return image.mapped(_kron(node.size, np.array([[1, 1j]]), 1))
        return inner.mapped(self._matrix(node, varying))

    def _matrix(self, node: Any, varying: Any) -> Matrix:
        """Return the atom's matrix, as a function of its one argument that varies."""
        if isinstance(node, api.Sum):
            return summation(varying.shape, node.axis)
        if isinstance(node, api.Trace):
            diagonals = np.broadcast_to(np.eye(*varying.shape[-2:]), varying.shape)
            return _kron(1, summation(varying.shape, (-2, -1), diagonals), 1)
        if isinstance(node, cp.cumsum):
            return _cumulative_sum(varying.shape, node.axis)
        left, right = node.args
        if type(node) is api.MulExpression and {left.ndim, right.ndim} <= {1, 2}:
            if varying is right:
                return _kron(right.size // left.shape[-1], self._factor(left, (1, -1)), 1)
            return _kron(1, self._factor(right, (-1, 1)).T, left.size // right.shape[0])
        outputs, *sides = (part.ravel() for part in np.broadcast_arrays(*_product_terms(node)))
        constant = right if varying is left else left
        columns, factors = sides if varying is left else sides[::-1]
        coefficients = flat(self._constants.value(constant))[factors]
        matrix = sp.csr_array((coefficients, (outputs, columns)), (node.size, varying.size))
        matrix.eliminate_zeros()
        return matrix

    def _factor(self, constant: Any, vector_shape: tuple[int, int]) -> Matrix:
        value = self._constants.value(constant) if constant.args else constant.value
        return value.reshape(vector_shape) if constant.ndim == 1 else value


def _cumulative_sum(shape: tuple[int, ...], axis: int | None) -> Matrix:
    """Return the matrix of `cumsum`. Without an axis, that takes the entries row by row."""
    if axis is None:
        order = places(shape).ravel()
        return product(np.tri(order.size), selection(order, order.size))
    axis %= len(shape)
    return _kron(prod(shape[axis + 1 :]), np.tri(shape[axis]), prod(shape[:axis]))


def _product_terms(node: Any) -> tuple[Array, Array, Array]:
    """Return places k, i and j, which broadcast, such that node[k] sums left[i]·right[j]."""
    left, right = (places(argument.shape) for argument in node.args)
    if isinstance(node, cp.convolve | cp.conv):
        left, right = left.reshape(-1, 1), right.reshape(1, -1)
        return left + right, left, right
    if isinstance(node, cp.kron):
        (m, n), (p, q) = left.shape, right.shape
        return places(node.shape).reshape(m, p, n, q), left[:, None, :, None], right[:, None]
    if not (left.ndim and right.ndim):
        return places(node.shape), left, right
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    outputs = places(node.shape).reshape(*batch, left.shape[-2], 1, right.shape[-1])
    return outputs, left[..., None], right[..., None, :, :]


def _kron(before: int, M: Matrix, after: int) -> Matrix:
    """Return I ⊗ M ⊗ I, for identities of these sizes."""
    if before == after == 1 and not sp.issparse(M) and np.count_nonzero(M) > len(M):
        return M
    M = sp.csr_array(M, copy=True)
    M = M if before == 1 else sp.kron(sp.eye_array(before), M, format="csr")
    M = M if after == 1 else sp.kron(M, sp.eye_array(after), format="csr")
    M.sum_duplicates()
    M.eliminate_zeros()
    return M


def real_pairs(M: Matrix) -> Matrix:
    """Return the matrix of each row's real and imaginary part in turn, for a real argument."""
    m, n = M.shape
    if isinstance(M, Implicit):
        return M.with_rows(real_pairs)
    if not sp.issparse(M):
        pairs = np.stack([M.real, M.imag], axis=1).reshape(2 * m, n)
    else:
        pairs = assemble([(0, 0, M.real), (m, 0, M.imag)], (2 * m, n))[places((m, 2)).ravel()]
    # An imaginary part that is only rounding would count as much as any row, once it is scaled.
    sizes = (abs(pairs) @ np.ones(n)).reshape(m, 2)
    is_noise = (sizes > 0) & (sizes < ROUNDING * sizes[:, ::-1])
    return scaled(pairs, ~is_noise.ravel()) if is_noise.any() else pairs
