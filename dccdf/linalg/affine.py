"""Real affine maps, whose matrix is dense, sparse or an operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dccdf.linalg.implicit import Chain, Implicit
from dccdf.numerics import Array, dense

#: An array, a CSR array or a `LinearOperator`, which in a form is `Implicit`.
Matrix = Any
#: Blocks are joined into a dense matrix if the dense ones fill this share of it.
FILLED = 0.25
#: With more entries than this, picking a few columns is quicker than a whole product.
LARGE = 50_000


@dataclass(frozen=True, eq=False)
class Affine:
    """The map x ↦ matrix·x + offset."""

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
        """How many numbers a product reads. An operator is taken for a fast transform."""
        return 20 * sum(self.matrix.shape) if self.is_operator else int(self.matrix.size)

    @cached_property
    def picks(self) -> tuple[Array, Array] | None:
        """Each row's column and coefficient, if each has exactly one."""
        M = self.matrix
        if not self.offset.size:
            return np.zeros(0, dtype=int), np.zeros(0)
        if not sp.issparse(M) or M.nnz != len(self) or (np.diff(M.indptr) != 1).any():
            return None
        return M.indices, M.data

    @property
    def singles(self) -> Array:
        """The rows that have exactly one entry."""
        if not len(self):
            return np.zeros(0, dtype=int)
        M: Any = getattr(self.matrix, "explicit", self.matrix)
        counts = np.diff(M.indptr) if sp.issparse(M) else np.count_nonzero(M, axis=1)
        is_explicit = getattr(self.matrix, "owners", -1) < 0
        return np.flatnonzero((counts == 1) & (M @ np.ones(M.shape[1]) != 0) & is_explicit)

    @cached_property
    def roots(self) -> Array:
        """For rows that pick one entry each, the value of that entry at which each is zero."""
        assert self.picks is not None
        return -self.offset / np.where(self.picks[1], self.picks[1], np.inf) + 0.0

    @cached_property
    def absolute(self) -> "Affine":
        """The map of the absolute values."""
        is_nonnegative = self.picks is not None and (self.picks[1] >= 0).all()
        return Affine(self.matrix if is_nonnegative else abs(self.matrix), abs(self.offset))

    @cached_property
    def parts(self) -> list[Array]:
        """The rows that are explicit, if any are, and then those of each operator."""
        if not self.is_operator:
            return [np.arange(len(self))] * bool(len(self))
        return [np.flatnonzero(self.matrix.owners == k) for k in np.unique(self.matrix.owners)]

    def rescaled(self, factors: Array) -> "Affine":
        """Return each row times its factor. The roots are kept, which rounding would move."""
        rows = Affine(scaled(self.matrix, factors), factors * self.offset)
        if self.picks is not None:
            vars(rows)["roots"] = self.roots
        return rows

    def terms(self, x: Array) -> Array:
        """Return the sum of the absolute values of each row's terms."""
        return self.absolute(abs(x))

    def reach(self, unit: Array) -> Array:
        """Return how far each row typically moves, if each entry of x moves by its unit."""
        if self.picks is not None:
            return abs(self.picks[1]) * unit[self.picks[0]]
        if isinstance(self.matrix, np.ndarray):
            return np.sqrt(np.einsum("ij,ij,j->i", self.matrix, self.matrix, unit**2))
        return self.absolute.matrix @ unit if self.is_operator else np.sqrt(self._squares @ unit**2)

    @cached_property
    def _squares(self) -> sp.csr_array:
        (M := self.matrix).sum_duplicates()  # after which its indices can be shared
        return sp.csr_array((M.data**2, M.indices, M.indptr), M.shape)

    def adjoint(self, y: Array) -> Array:
        """Return matrixᵀ·y."""
        if self.picks is not None:
            return np.bincount(self.picks[0], self.picks[1] * y, self.matrix.shape[1])
        return self._transposed @ y

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T


def times(matrix: Matrix, x: Array) -> Array:
    """Return matrix·x, from few columns where x is sparse."""
    is_large = isinstance(matrix, np.ndarray) and matrix.size > LARGE
    if is_large and 8 * (support := np.flatnonzero(x)).size < x.size:
        return matrix[:, support] @ x[support]
    return matrix @ x


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return left·right, for any kinds of matrix."""
    if isinstance(left, LinearOperator):
        left = Implicit.of(left)
        chains = [chain._replace(right=product(chain.right, right)) for chain in left.chains]
        rest = product(left.explicit, right)
        if isinstance(rest, Implicit):
            return Implicit(rest.explicit, [*chains, *rest.chains])
        return Implicit(rest, chains)
    if not left.size:  # nothing is stored
        return sp.csr_array((left.shape[0], right.shape[1]))
    if isinstance(right, LinearOperator):
        return Implicit.of(right).with_rows(lambda M: product(left, M))
    if not right.size:
        return sp.csr_array((left.shape[0], right.shape[1]))
    result = left @ right
    return result.tocsr() if sp.issparse(result) else result


def scaled(matrix: Matrix, rows: Any = 1.0, columns: Any = 1.0) -> Matrix:
    """Return the matrix with each row and each column multiplied by its factor."""
    m, n = matrix.shape
    rows, columns = rows + np.zeros(m), columns + np.zeros(n)
    if isinstance(matrix, np.ndarray):
        result = matrix * rows[:, None]
        result *= columns
        return result
    if sp.issparse(matrix):
        data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
        # SciPy sorts the indices in place when it likes, so they cannot be shared.
        return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), (m, n))
    matrix = Implicit.of(matrix)
    chains = (
        chain._replace(left=scaled(chain.left, rows), right=scaled(chain.right, 1.0, columns))
        for chain in matrix.chains
    )
    return Implicit(scaled(matrix.explicit, rows, columns), chains)


def selection(columns: Array, count: int, coefficients: Any = 1.0) -> sp.csr_array:
    """Return the matrix that picks these entries of a vector, and gives 0 for the entry -1."""
    used = columns >= 0
    data = (coefficients + np.zeros(columns.size))[used]
    return sp.csr_array((data, columns[used], np.append(0, np.cumsum(used))), (columns.size, count))


@lru_cache(maxsize=16)
def identity(count: int) -> sp.csr_array:
    return selection(np.arange(count), count)


def assemble(blocks: Sequence[tuple[int, int, Matrix]], shape: tuple[int, int]) -> Matrix:
    """Return the sum of blocks, each given with its first row and column."""
    blocks = [block for block in blocks if 0 not in block[2].shape]
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    if not blocks:
        return np.zeros(shape) if min(shape) <= 1 else sp.csr_array(shape)
    dtype = np.result_type(*{M.dtype for *_, M in blocks}, float)
    placed = [(slice(i, i + M.shape[0]), slice(j, j + M.shape[1]), M) for i, j, M in blocks]
    if any(isinstance(M, Implicit) for *_, M in blocks):
        explicit = [(i, j, getattr(M, "explicit", M)) for i, j, M in blocks]
        chains = (
            Chain(
                assemble([(i, 0, left)], (shape[0], left.shape[1])),
                operator,
                assemble([(0, j, right)], (right.shape[0], shape[1])),
            )
            for i, j, M in blocks
            for left, operator, right in getattr(M, "chains", ())
        )
        return Implicit(assemble(explicit, shape), chains)
    if sum(M.size for *_, M in blocks if not sp.issparse(M)) >= FILLED * shape[0] * shape[1]:
        result = np.zeros(shape, dtype)
        for down, across, M in placed:
            result[down, across] += dense(M)
        return result
    i, j, data = map(np.concatenate, zip(*(_triplets(*block) for block in blocks), strict=True))
    joined = sp.csr_array((data, (i, j)), shape, dtype)
    joined.eliminate_zeros()
    return joined


def stack(maps: Sequence[Affine], columns: int) -> Affine:
    """Return the map whose rows are those of the maps in turn."""
    if len(maps := [part for part in maps if len(part)]) == 1:
        return maps[0]
    starts = np.cumsum([0, *map(len, maps)])
    blocks = [(start, 0, part.matrix) for start, part in zip(starts, maps, strict=False)]
    offset = np.concatenate([np.zeros(0), *(part.offset for part in maps)])
    return Affine(assemble(blocks, (starts[-1], columns)), offset)


def _triplets(row: int, column: int, M: Matrix) -> tuple[Array, Array, Array]:
    if sp.issparse(M):
        return row + np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), column + M.indices, M.data
    i, j = np.nonzero(M)
    return row + i, column + j, M[i, j]
