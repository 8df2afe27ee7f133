"""Give each block g(Ku + c) the diagonal steps under which the primal-dual iteration converges.

Its rows get the dual steps σ·weights, and u gets the steps 1 / Σ σ·bound over the blocks, where

    Kᵀ·diag(weights)·K ≼ diag(bound).

The nearer that is to an equality, the quicker the iteration. So the weights give the rows one
length, and the bound follows the columns' lengths. If g sees only the length of its argument, the
rows can also be rotated until they are orthogonal. That is *whitening*, after which the condition
number of K no longer matters.

T. Pock and A. Chambolle (2011), Diagonal preconditioning for first order primal-dual algorithms in
convex optimization.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from dccdf.functions import ConvexFunction, Zero
from dccdf.functions.base import PerEntry
from dccdf.linalg.affine import Affine, Matrix, product, scaled
from dccdf.linalg.groups import group_means
from dccdf.numerics import Array, dense, positive, svd
from dccdf.problem.scaling import evened
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.tolerances import LANCZOS_TOL, NULL_EIGENVALUE, NULL_SINGULAR_VALUE

#: A dense matrix is whitened if min(rows, columns) is at most this. Its SVD then takes seconds.
MAX_DENSE_SIDE = 2_000
#: Any other map is whitened if it has at most MAX_GRAM_ROWS rows: every product then needs one
#: more, with a dense matrix of that side.
MAX_GRAM_ROWS = 500
#: The number of random products that measure the lengths of an operator's rows.
PROBES = 12
#: By chance, the top and the bottom deciles of those squared lengths differ by a factor of about
#: three. They are believed if they differ by more than CHANCE_RATIO.
CHANCE_RATIO = 8.0
#: The steps of Lanczos's method. Its estimate of the largest eigenvalue is then at most about 1%
#: too low, and is multiplied by LANCZOS_MARGIN.
LANCZOS_STEPS = 20
LANCZOS_MARGIN = 1.02


@dataclass(frozen=True, eq=False)
class Preconditioned:
    """A block's rows as the iteration uses them."""

    rows: Affine
    weights: PerEntry
    bound: Array
    #: For whitened rows: the function of them, which stands in for the block's own.
    function: ConvexFunction | None = None
    #: What turns multipliers of these rows into those of the block's.
    unwhiten: Callable[[Array], Array] = lambda y: y

    @cached_property
    def transposed(self) -> Matrix:
        return self.rows.matrix.T

    @cached_property
    def has_offset(self) -> bool:
        return bool(self.rows.offset.any())


def precondition(splitting: Splitting, block: Block) -> Preconditioned:
    """Return one of the splitting's blocks with its steps, and whitened if that pays."""
    rows, is_isotropic = block.rows, block.function.has("isotropic_form")
    # Begin from each entry's typical size. Those that are about alike are made equal, so that rows
    # which are orthogonal stay so.
    is_used = rows.absolute.adjoint(np.ones(len(rows))) > 0
    unit = splitting.form.scaling.unit.copy()
    unit[is_used] = evened(unit[is_used])
    unit = splitting.pooled(unit**-2) ** -0.5

    # The weights give each row, or each group of rows that shares a step, the length 1.
    row_squares = _probed(rows, unit) if rows.is_operator else rows.reach(unit) ** 2
    row_squares = group_means(row_squares, 1 if is_isotropic else block.function.group)
    weights = 1 / positive(row_squares, positive(row_squares.max()))
    # The bound is the weighted columns' squared lengths, times the least factor for which ≼ holds.
    column_squares = splitting.pooled(rows.column_squares(weights))
    scales = positive(column_squares, np.inf) ** -0.5
    largest, is_only_one = _largest_eigenvalue(
        lambda v: scales * rows.adjoint(weights * (rows.matrix @ (scales * v))), unit.size
    )
    one_or_each = weights[0] if np.ptp(weights) == 0 else weights
    plain = Preconditioned(rows, one_or_each, largest * column_squares)
    is_white = is_only_one or rows.picks is not None
    if is_isotropic and not is_white and can_whiten(rows.matrix):
        return _whitened(plain, block.function)
    return plain


def can_whiten(K: Matrix) -> bool:
    if isinstance(K, np.ndarray):
        return min(K.shape) <= MAX_DENSE_SIDE
    return bool(K.shape[0] <= MAX_GRAM_ROWS)


def _whitened(plain: Preconditioned, function: ConvexFunction) -> Preconditioned:
    """Return the rows Uᵀ·K with the weights 1/s², where K·diag(bound)^(−½) = U·diag(s)·Vᵀ."""
    factors, isotropic = function.isotropic_form()
    is_equality = isinstance(function, Zero)
    if is_equality:  # any factors leave it the same, and these make the decomposition accurate
        factors = np.sqrt(plain.weights)
    K, offset = scaled(plain.rows.matrix, factors), factors * plain.rows.offset
    scales = positive(plain.bound, np.inf) ** -0.5
    if isinstance(K, np.ndarray):
        U, values, _ = svd(K * scales)
        is_kept = values > NULL_SINGULAR_VALUE * values[0]
        U, squares = U[:, is_kept], values[is_kept] ** 2
        # The offset's part outside the range of K adds to the length, and gets a row of its own.
        outside = offset - U @ (offset @ U)
        if not is_equality and la.norm(outside) > NULL_SINGULAR_VALUE * la.norm(offset):
            U = np.column_stack([U, outside / la.norm(outside)])
            squares = np.append(squares, squares[-1])
        matrix = U.T @ K
    else:
        squares, U = np.linalg.eigh(_gram(scaled(K, 1.0, scales)))
        squares = np.maximum(squares, NULL_EIGENVALUE * squares[-1])
        matrix = product(U.T, aslinearoperator(K))
    return replace(
        plain,
        rows=Affine(matrix, offset @ U),
        weights=1 / squares,
        function=isotropic,
        unwhiten=lambda y: factors * (U @ y),
    )


def _probed(rows: Affine, unit: Array) -> Array:
    """Return the squared lengths of an operator's rows: all alike, unless they clearly differ."""
    rng, squares = np.random.default_rng(0), np.zeros(len(rows))
    for _ in range(PROBES):
        squares += (rows.matrix @ (unit * rng.standard_normal(unit.size))) ** 2 / PROBES
    low, high = np.quantile(squares[squares >= NULL_EIGENVALUE * squares.max()], [0.1, 0.9])
    if high > CHANCE_RATIO * low:
        return np.maximum(squares, NULL_EIGENVALUE * high)
    return rows.reach(unit) ** 2


def _gram(K: Matrix) -> Array:
    """Return KKᵀ."""
    if sp.issparse(K):
        return dense(K @ K.T)
    return np.array([K @ K.rmatvec(row) for row in np.eye(K.shape[0])])


def _largest_eigenvalue(times: Callable[[Array], Array], size: int) -> tuple[float, bool]:
    """Bound a semidefinite map's eigenvalues, and return whether the positive ones are equal.

    Lanczos's method begins in the map's range. So it ends after one step just in that case.
    """
    v = times(np.random.default_rng(0).standard_normal(size))
    if not v.any():
        return 0.0, True
    previous, v = np.zeros(size), v / np.linalg.norm(v)
    diagonal, off_diagonal = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        image = times(v)
        diagonal.append(v @ image)
        image -= diagonal[-1] * v + off_diagonal[-1] * previous
        off_diagonal.append(float(np.linalg.norm(image)))
        is_exact = off_diagonal[-1] <= LANCZOS_TOL * diagonal[0]
        if is_exact:
            break
        previous, v = v, image / off_diagonal[-1]
    largest = la.eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1])[-1]
    return largest + off_diagonal[-1] if is_exact else LANCZOS_MARGIN * largest, len(diagonal) == 1
