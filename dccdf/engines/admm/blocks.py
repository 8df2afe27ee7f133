"""A function of an affine map, and the preconditioning of that map."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dccdf.engines.admm.functions import Proximable
from dccdf.engines.admm.stencil import quickened
from dccdf.linalg.affine import Affine, Matrix, product, scaled
from dccdf.numerics import Array, dense, positive, svd
from dccdf.problem.scaling import evened

#: A dense matrix is decomposed if it has no more rows, or columns, than this. Any other map's
#: Gram matrix is, if it has no more rows than that.
MAX_FACTORED, FEW_ROWS = 2_000, 500
#: Singular values this far below the largest are rounding, as are a Gram matrix's eigenvalues.
NULL, FAINT = 1e-13, 1e-10
#: So many products measure an operator's rows, whose squares may differ by this factor by chance.
PROBES, UNLIKE = 12, 8.0
#: Lanczos's method takes so many steps, and then its estimate is raised by this factor.
LANCZOS_STEPS, SAFETY = 20, 1.02


@dataclass(eq=False)
class Block:
    """The rows' dual steps are σ·`weights`, and Kᵀ·weights·K is no more than diag(`bound`)."""

    #: The form's own object, and which of its rows these are.
    key: Any
    own: Any
    rows: Affine
    function: Proximable
    weights: Any = 1.0
    bound: Any = 0.0
    #: Whether the weighted rows have one singular value, but for zeros.
    is_tight: bool = False
    #: What turns multipliers of the rows into those of the form's.
    back: Callable[[Array], Array] = field(default=lambda y: y)

    @cached_property
    def products(self) -> tuple[Any, Any, Array | None]:
        """The matrix and its transpose, in their quickest form, and the offset if there is one."""
        matrix, offset = quickened(self.rows.matrix), self.rows.offset
        return matrix, matrix.T, offset if offset.any() else None

    def balanced(self, group: int, unit: Array, pooled: Callable[[Array], Array]) -> "Block":
        """Give each group of rows the length 1, and bound the columns by their lengths.

        `pooled` evens out the values of columns that have to share a step.
        """
        rows, count = self.rows, len(self.rows)
        used = rows.absolute.adjoint(np.ones(count)) > 0
        unit = unit.copy()
        unit[used] = evened(unit[used])
        unit = pooled(unit**-2) ** -0.5
        squares = _probed(rows, unit) if rows.is_operator else rows.reach(unit) ** 2
        squares = squares.reshape(-1, group).mean(axis=1)
        weights = np.repeat(1 / positive(squares, positive(squares.max())), group)
        if rows.is_operator:
            lengths = pooled(rows.absolute.adjoint(np.sqrt(weights)) ** 2)
        else:
            lengths = pooled(weights @ rows.matrix**2)
        roots = positive(lengths, np.inf) ** -0.5
        largest, is_tight = _largest_eigenvalue(
            lambda v: roots * rows.adjoint(weights * (rows.matrix @ (roots * v))), unit.size
        )
        weights = weights[0] if np.ptp(weights) == 0 else weights
        return replace(self, weights=weights, bound=largest * lengths, is_tight=is_tight)

    def whitened(self, factors: Array, *, is_equality: bool) -> "Block | None":
        """Return orthogonal rows with the length of factors·rows, or None if that does not pay."""
        if self.is_tight or self.rows.picks is not None or not can_whiten(self.rows.matrix):
            return None
        roots = positive(self.bound, np.inf) ** -0.5
        K, offset = scaled(self.rows.matrix, factors), factors * self.rows.offset
        if isinstance(K, np.ndarray):
            left, values, _ = svd(K * roots)
            kept = values > NULL * values[0]
            left, squares = left[:, kept], values[kept] ** 2
            outside = offset - left @ (offset @ left)
            if not is_equality and (length := np.linalg.norm(outside)) > NULL * la.norm(offset):
                left = np.column_stack([left, outside / length])
                squares = np.append(squares, squares[-1])
        else:
            squares, left = np.linalg.eigh(_gram(scaled(K, 1.0, roots)))
            squares = np.maximum(squares, FAINT * squares[-1])
        rows = Affine(_rotated(left, K), offset @ left)
        return replace(self, rows=rows, weights=1 / squares, back=lambda y: factors * (left @ y))


def can_whiten(M: Matrix) -> bool:
    return bool(
        min(M.shape) <= MAX_FACTORED if isinstance(M, np.ndarray) else M.shape[0] <= FEW_ROWS
    )


def _probed(rows: Affine, unit: Array) -> Array:
    """Return the squared lengths of an operator's rows: all alike, unless they clearly differ."""
    probes = np.random.default_rng(0).standard_normal
    squares = np.zeros(len(rows))
    for _ in range(PROBES):
        squares += (rows.matrix @ (unit * probes(unit.size))) ** 2 / PROBES
    low, high = np.quantile(squares[squares >= FAINT * squares.max()], [0.1, 0.9])
    return np.maximum(squares, FAINT * high) if high > UNLIKE * low else rows.reach(unit) ** 2


def _rotated(left: Array, K: Matrix) -> Matrix:
    """Return leftᵀ·K, as two products unless K is dense."""
    return (
        left.T @ K if isinstance(K, np.ndarray) else product(left.T, sp.linalg.aslinearoperator(K))
    )


def _gram(K: Matrix) -> Array:
    if sp.issparse(K):
        return dense(K @ K.T)
    return np.array([K @ K.rmatvec(row) for row in np.eye(K.shape[0])])


def _largest_eigenvalue(times: Callable[[Array], Array], size: int) -> tuple[float, bool]:
    """Return a semidefinite map's, from above, and whether it has no other that is positive."""
    v = times(np.random.default_rng(0).standard_normal(size))
    if not (length := np.linalg.norm(v)):
        return 0.0, True
    last, v, diagonal, beside = 0 * v, v / length, [], [0.0]
    for _ in range(LANCZOS_STEPS):
        diagonal.append(v @ (image := times(v)))
        image -= diagonal[-1] * v + beside[-1] * last
        beside.append(float(np.linalg.norm(image)))
        if is_exact := beside[-1] <= 1e-5 * diagonal[0]:
            break
        last, v = v, image / beside[-1]
    largest = la.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1]
    return (largest + beside[-1] if is_exact else SAFETY * largest), len(diagonal) == 1
