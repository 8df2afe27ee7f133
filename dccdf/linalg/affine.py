"""Real affine maps x ↦ Mx + b, and the matrix operations that build them.

A problem's linear constraints, and the arguments of its nonlinear functions, are all `Affine` maps
of the vector x of unknowns. M is a dense array, a CSR array, or an `Implicit` matrix, which holds
operators that are known only by their products. The functions here take all three kinds, so that
their callers need not tell them apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.linalg.implicit import Chain, Implicit
from dccdf.numerics import Array, dense

#: An array, a CSR array or a `LinearOperator`. In an `Affine`, an operator is always `Implicit`.
Matrix = Any
#: The first row, the first column and the entries of a block of a larger matrix.
Block = tuple[int, int, Matrix]

#: The density, entries stored / (rows × columns), from which a matrix is kept dense. Dense products
#: are several times quicker per entry than sparse ones.
MIN_DENSE_FILL = 0.25
#: The size of a dense matrix above which M·x is worth a search for the zeros of x. A smaller
#: product takes hardly longer than the search.
MIN_ENTRIES_TO_SKIP_ZEROS = 50_000


@dataclass(frozen=True, eq=False)
class Affine:
    """The map x ↦ matrix·x + offset. Its length is its number of rows."""

    matrix: Matrix
    offset: Array

    def __call__(self, x: Array) -> Array:
        if not self.offset.size:
            return self.offset
        if self.picks is not None:
            columns, coefficients = self.picks
            return coefficients * x[columns] + self.offset
        return times(self.matrix, x) + self.offset

    def __len__(self) -> int:
        return self.offset.size

    def __getitem__(self, rows: Any) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    @property
    def is_operator(self) -> bool:
        return isinstance(self.matrix, LinearOperator)

    @property
    def nonzeros(self) -> int:
        """The number of stored entries, as a measure of the cost of one product."""
        if self.is_operator:  # taken for a fast transform: n·log₂ n, with n up to about 2²⁰
            return 20 * sum(self.matrix.shape)
        return int(self.matrix.size)

    @cached_property
    def picks(self) -> tuple[Array, Array] | None:
        """The arrays j and c if the matrix is sparse and every row i is cᵢ·x[jᵢ] + bᵢ, or None.

        Bounds and most penalties' arguments are such maps, and indexing is quicker than a product.
        """
        M = self.matrix
        if not self.offset.size:
            return np.zeros(0, dtype=int), np.zeros(0)
        if not sp.issparse(M) or M.nnz != len(self) or (np.diff(M.indptr) != 1).any():
            return None
        return M.indices, M.data

    @property
    def singles(self) -> Array:
        """The indices of the singleton rows: those with one nonzero coefficient and no operator."""
        if not len(self):
            return np.zeros(0, dtype=int)
        M = _explicit_part(self.matrix)
        counts = np.diff(M.indptr) if sp.issparse(M) else np.count_nonzero(M, axis=1)
        is_single = (counts == 1) & (M @ np.ones(M.shape[1]) != 0)  # a stored entry may be 0
        if isinstance(self.matrix, Implicit):
            is_single &= self.matrix.owners < 0
        return np.flatnonzero(is_single)

    @cached_property
    def roots(self) -> Array:
        """For a map with `picks`, the value −bᵢ/cᵢ of x[jᵢ] that makes row i zero; 0 if cᵢ = 0."""
        assert self.picks is not None
        _, coefficients = self.picks
        return -self.offset / np.where(coefficients, coefficients, np.inf) + 0.0  # −0.0 becomes 0.0

    @cached_property
    def absolute(self) -> "Affine":
        """The map x ↦ |matrix|·x + |offset|."""
        is_nonnegative = self.picks is not None and (self.picks[1] >= 0).all()
        return Affine(self.matrix if is_nonnegative else abs(self.matrix), abs(self.offset))

    @cached_property
    def parts(self) -> list[Array]:
        """The row indices in nonempty groups: the explicit rows, then those of each operator."""
        if self.is_operator:
            chain_of_row = self.matrix.owners
            return [np.flatnonzero(chain_of_row == chain) for chain in np.unique(chain_of_row)]
        return [np.arange(len(self))] if len(self) else []

    def rescaled(self, factors: Array) -> "Affine":
        """Return the map with each row multiplied by its factor."""
        rows = Affine(scaled(self.matrix, factors), factors * self.offset)
        if self.picks is not None:
            # Fill the cache: computed anew, the roots would differ by rounding, and an x that was
            # set to one map's roots would not be at the other's.
            vars(rows)["roots"] = self.roots
        return rows

    def terms(self, x: Array) -> Array:
        """Return |matrix|·|x| + |offset|, the scale of each row's rounding error at x."""
        return self.absolute(abs(x))

    def reach(self, unit: Array) -> Array:
        """Return √(Σⱼ Mᵢⱼ²·unitⱼ²): how far row i typically moves if each xⱼ moves by ±unitⱼ.

        For an operator it is an estimate.
        """
        if self.picks is not None:
            columns, coefficients = self.picks
            return abs(coefficients) * unit[columns]
        if isinstance(self.matrix, np.ndarray):
            return np.sqrt(np.einsum("ij,ij,j->i", self.matrix, self.matrix, unit**2))
        if self.is_operator:
            return self.absolute.matrix @ unit
        return np.sqrt(self._squared_entries @ unit**2)

    def column_squares(self, weights: Array) -> Array:
        """Return Σᵢ weightsᵢ·Mᵢⱼ² for each column j. An operator's part in that is an estimate."""
        M = self.matrix
        if not isinstance(M, Implicit):
            return weights @ M**2
        chains = Implicit(sp.csr_array(M.shape), M.chains)
        return weights @ M.explicit**2 + (abs(chains).T @ np.sqrt(weights)) ** 2

    @cached_property
    def _squared_entries(self) -> sp.csr_array:
        M = self.matrix
        M.sum_duplicates()  # SciPy will not reorder the indices again, so they can be shared
        return sp.csr_array((M.data**2, M.indices, M.indptr), M.shape)

    def adjoint(self, y: Array) -> Array:
        """Return matrixᵀ·y."""
        if self.picks is not None:
            columns, coefficients = self.picks
            return np.bincount(columns, coefficients * y, self.matrix.shape[1])
        return self._transposed @ y

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T


def times(matrix: Matrix, x: Array) -> Array:
    """Return matrix·x. Of a large dense matrix, a sparse x reads only the columns that it needs."""
    if isinstance(matrix, np.ndarray) and matrix.size > MIN_ENTRIES_TO_SKIP_ZEROS:
        support = np.flatnonzero(x)
        if 8 * support.size < x.size:  # copying a column costs several times as much as using it
            return matrix[:, support] @ x[support]
    return matrix @ x


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return left·right, for any kinds of matrix. An operator is never multiplied out."""
    if isinstance(left, LinearOperator):
        left = Implicit.of(left)
        chains = [chain._replace(right=product(chain.right, right)) for chain in left.chains]
        from_explicit = product(left.explicit, right)
        if isinstance(from_explicit, Implicit):
            return Implicit(from_explicit.explicit, [*chains, *from_explicit.chains])
        return Implicit(from_explicit, chains)
    if not left.size:  # the size of a sparse array is its number of stored entries
        return sp.csr_array((left.shape[0], right.shape[1]))
    if isinstance(right, LinearOperator):
        return Implicit.of(right).with_rows(lambda M: product(left, M))
    if not right.size:
        return sp.csr_array((left.shape[0], right.shape[1]))
    result = left @ right
    return result.tocsr() if sp.issparse(result) else result


def scaled(matrix: Matrix, rows: Any = 1.0, columns: Any = 1.0) -> Matrix:
    """Return diag(rows)·matrix·diag(columns). Either set of factors may be a scalar."""
    m, n = matrix.shape
    rows, columns = rows + np.zeros(m), columns + np.zeros(n)
    if isinstance(matrix, np.ndarray):
        result = matrix * rows[:, None]
        result *= columns
        return result
    if sp.issparse(matrix):
        data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
        # SciPy may sort the indices in place at any time, so they cannot be shared.
        return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), (m, n))
    matrix = Implicit.of(matrix)
    chains = (
        chain._replace(left=scaled(chain.left, rows), right=scaled(chain.right, 1.0, columns))
        for chain in matrix.chains
    )
    return Implicit(scaled(matrix.explicit, rows, columns), chains)


def selection(columns: Array, count: int, coefficients: Any = 1.0) -> sp.csr_array:
    """Return S with (Sx)ᵢ = coefficientsᵢ·x[columnsᵢ], for an x of length `count`.

    A column of -1 gives a row of zeros.
    """
    is_used = columns >= 0
    data = (coefficients + np.zeros(columns.size))[is_used]
    row_starts = np.append(0, np.cumsum(is_used))
    return sp.csr_array((data, columns[is_used], row_starts), (columns.size, count))


@lru_cache(maxsize=16)
def identity(count: int) -> sp.csr_array:
    """Return the sparse identity. It is shared between callers, so it must not be changed."""
    return selection(np.arange(count), count)


def assemble(blocks: Sequence[Block], shape: tuple[int, int]) -> Matrix:
    """Return the matrix of this shape that is made of the blocks. Where they overlap, they add."""
    blocks = [(i, j, M) for i, j, M in blocks if 0 not in M.shape]
    if not blocks:
        return np.zeros(shape) if min(shape) <= 1 else sp.csr_array(shape)
    matrices = [M for _, _, M in blocks]
    if len(matrices) == 1 and matrices[0].shape == shape:
        return matrices[0]
    if any(isinstance(M, Implicit) for M in matrices):
        return _assemble_implicit(blocks, shape)
    dtype = np.result_type(*{M.dtype for M in matrices}, float)
    dense_entries = sum(M.size for M in matrices if not sp.issparse(M))
    if dense_entries >= MIN_DENSE_FILL * shape[0] * shape[1]:
        result = np.zeros(shape, dtype)
        for i, j, M in blocks:
            result[i : i + M.shape[0], j : j + M.shape[1]] += dense(M)
        return result
    triplets = [_triplets(*block) for block in blocks]
    rows, columns, data = map(np.concatenate, zip(*triplets, strict=True))
    joined = sp.csr_array((data, (rows, columns)), shape, dtype)
    joined.eliminate_zeros()
    return joined


def stack(maps: Sequence[Affine], columns: int) -> Affine:
    """Return the maps stacked vertically, for an x of length `columns`."""
    maps = [rows for rows in maps if len(rows)]
    if len(maps) == 1:
        return maps[0]
    starts = np.cumsum([0, *map(len, maps)])
    blocks = [(start, 0, rows.matrix) for start, rows in zip(starts, maps, strict=False)]
    offset = np.concatenate([np.zeros(0), *(rows.offset for rows in maps)])
    return Affine(assemble(blocks, (starts[-1], columns)), offset)


def _assemble_implicit(blocks: Sequence[Block], shape: tuple[int, int]) -> Implicit:
    """Assemble the explicit parts, and pad the two ends of each chain to the whole shape."""
    chains = []
    for i, j, M in blocks:
        if isinstance(M, Implicit):
            for left, operator, right in M.chains:
                padded_left = assemble([(i, 0, left)], (shape[0], left.shape[1]))
                padded_right = assemble([(0, j, right)], (right.shape[0], shape[1]))
                chains.append(Chain(padded_left, operator, padded_right))
    explicit = assemble([(i, j, _explicit_part(M)) for i, j, M in blocks], shape)
    return Implicit(explicit, chains)


def _explicit_part(M: Matrix) -> Matrix:
    return M.explicit if isinstance(M, Implicit) else M


def _triplets(first_row: int, first_column: int, M: Matrix) -> tuple[Array, Array, Array]:
    """Return the row, the column and the value of each entry of a block."""
    if sp.issparse(M):
        rows = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
        return first_row + rows, first_column + M.indices, M.data
    rows, columns = np.nonzero(M)
    return first_row + rows, first_column + columns, M[rows, columns]
