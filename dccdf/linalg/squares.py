"""A convex quadratic ½‖Mv + b‖² + qᵀv, to be minimised over many small supports.

Active-set methods and local search visit points with few nonzeros. On a support S, the minimiser
and the whole gradient need only the rows S of the Gram matrix MᵀM. So those rows are computed when
they are first asked for, and cached; the whole matrix is never formed.

The columns of M are normalised: the methods work in u = lengths·v, where `lengths` are the column
norms. A point is given as a `support`, which is an array of indices, and the values u on it. The
*pull* is the negative gradient with respect to u.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from dccdf.linalg.affine import Affine, Matrix, stack
from dccdf.numerics import Array, dense, norm_inf
from dccdf.tolerances import GRAM_RIDGE, ROUNDING

#: The most numbers to cache, columns and Gram rows together: 80 MB.
MAX_CACHED_ENTRIES = 1e7
#: The number k of rows in an operator's Gaussian sketch. The sketch gives any ‖Mv‖ with a relative
#: error of about 1/√(2k), which is a tenth.
SKETCH_ROWS = 48
#: The iteration limit of conjugate gradients, which bounds the cost of an ill-conditioned support.
MAX_CG_ITERATIONS = 500
#: Steps of iterative refinement. The Gram matrix G = MᵀM is factorised with δ = `GRAM_RIDGE` added
#: to its diagonal. Each step multiplies the error along an eigenvector of G, with the eigenvalue λ,
#: by about δ/λ. So two are enough unless the columns are nearly dependent.
REFINEMENT_STEPS = 2


class Squares:
    """The function ½ Σ ‖block(v)‖² + qᵀv, in the variable u = `lengths`·v."""

    def __init__(self, blocks: Sequence[Affine], q: Array) -> None:
        n = q.size
        # Blocks with one entry in each row, as a ridge has, only add to the Gram matrix's diagonal.
        self._separable = stack([block for block in blocks if block.picks is not None], n)
        #: The other blocks, stacked.
        self.rows = stack([block for block in blocks if block.picks is None], n)

        assert self._separable.picks is not None
        columns, coefficients = self._separable.picks
        diagonal = np.bincount(columns, coefficients**2, n)
        M = _gaussian_sketch(self.rows) if self.rows.is_operator else self.rows.matrix
        from_rows = M.power(2).sum(0) if sp.issparse(M) else np.einsum("ij,ij->j", M, M)
        squared_norms = diagonal + from_rows
        #: Whether each column is nonzero.
        self.is_curved = squared_norms > 0
        #: The norm of each column. A column of zeros is given the largest.
        self.lengths = np.sqrt(
            np.where(self.is_curved, squared_norms, norm_inf(squared_norms) or 1.0)
        )
        #: If `rows` is an operator, a small matrix with ‖sketch·u‖ ≈ ‖rows.matrix·v‖; else None.
        self.sketch = M / self.lengths if self.rows.is_operator else None
        #: What the separable blocks add to the diagonal of the Gram matrix, in u.
        self.diagonal = diagonal / self.lengths**2
        #: The linear term, in u.
        self.q = q / self.lengths

        # The gradient at zero of all but `rows`.
        self._linear_term = self.q + self._separable.adjoint(self._separable.offset) / self.lengths
        #: The pull at zero.
        self.first_pull = -self._linear_term - self.rows.adjoint(self.rows.offset) / self.lengths

        #: How many columns the cache holds. `columns`, `gram` and `root` take no larger support.
        self.capacity = int(min(n, MAX_CACHED_ENTRIES / (len(self.rows) + n)))
        # Above this support size, the Gram rows have more entries to read than `rows` itself.
        self._break_even_size = np.inf if self.rows.is_operator else self.rows.nonzeros / n
        self._slot_of_column = np.full(n, -1)  # -1 for a column that is not cached
        self._used_slots = 0
        self._factorised_support: bytes | None = None
        self._cholesky_factor = np.zeros((0, 0))

    def columns(self, support: Array) -> Array:
        """Return the support's normalised columns of `rows`, each as a row."""
        return self._cached_columns[self._slots(support)]

    def gram(self, support: Array, among: Array | None = None) -> Array:
        """Return the support's rows of the Gram matrix, or only their columns `among`."""
        slots = self._slots(support)
        if among is None:
            return self._cached_gram[slots]
        return self._cached_gram.take(slots[:, None] * self.q.size + among)

    def pull(self, support: Array, u: Array) -> Array:
        """Return the negative gradient in all coordinates."""
        if support.size <= min(self.capacity, self._break_even_size):
            return self.first_pull - u @ self.gram(support)
        v = self._full_v(support, u)
        gradient = self.rows.adjoint(self.rows(v)) / self.lengths + self._linear_term
        return -gradient - self.diagonal * self.lengths * v

    def exact_pull(self, support: Array, u: Array) -> Array:
        """Return the negative gradient on the support alone.

        It comes from the residual, and so has more correct digits than the Gram matrix gives.
        """
        columns = self.columns(support)
        gradient = columns @ (u @ columns + self.rows.offset) + self._linear_term[support]
        return -gradient - self.diagonal[support] * u

    def value(self, support: Array, u: Array) -> float:
        if support.size > self.capacity:
            residual = self.rows(self._full_v(support, u))
        else:
            residual = u @ self.columns(support) + self.rows.offset
        total = residual @ residual / 2 + self.q[support] @ u
        if len(self._separable):
            total += (self._separable(self._full_v(support, u)) ** 2).sum() / 2
        return float(total)

    def minimiser(self, support: Array, *, refined: bool = False) -> Array:
        """Return the u that minimises the function on a support, by the normal equations.

        Those square the condition number. If `refined`, iterative refinement wins back the digits
        that this and the ridge cost. A support too large to cache takes conjugate gradients.
        """
        right_side = self.first_pull[support]
        if support.size > self.capacity:

            def times_gram(u: Array) -> Array:
                return right_side - self.pull(support, u)[support]

            gram = LinearOperator((support.size, support.size), times_gram, dtype=float)
            return cg(gram, right_side, rtol=ROUNDING, maxiter=MAX_CG_ITERATIONS)[0]
        factor = self.root(support)
        u = la.lapack.dpotrs(factor, right_side, lower=True)[0]
        if refined:
            for _ in range(REFINEMENT_STEPS):
                u += la.lapack.dpotrs(factor, self.exact_pull(support, u), lower=True)[0]
        return u

    def root(self, support: Array) -> Array:
        """Return the lower Cholesky factor of G + `GRAM_RIDGE`·I on a support, and cache it."""
        key = support.tobytes()
        if key != self._factorised_support:
            gram = self.gram(support, support)
            gram.flat[:: support.size + 1] += GRAM_RIDGE
            # The transpose is in Fortran order, which LAPACK can overwrite without a copy.
            factor, failed = la.lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("rounding has made the Gram matrix indefinite")
            self._factorised_support, self._cholesky_factor = key, factor
        return self._cholesky_factor

    def _full_v(self, support: Array, u: Array) -> Array:
        v = np.zeros(self.q.size)
        v[support] = u / self.lengths[support]
        return v

    def _slots(self, support: Array) -> Array:
        """Return where the support's columns are in the cache, after adding those that are not."""
        slots = self._slot_of_column[support]
        if slots.min(initial=0) >= 0:
            return slots
        missing = support[slots < 0]
        if self._used_slots + missing.size > self.capacity:  # empty the cache, and start again
            self._slot_of_column[:] = -1
            self._used_slots = 0
            missing = support
        self._add_to_cache(missing)
        return self._slot_of_column[support]

    def _add_to_cache(self, indices: Array) -> None:
        """Compute these columns and their rows of the Gram matrix, into the next free slots."""
        slots = np.arange(self._used_slots, self._used_slots + indices.size)
        self._used_slots += indices.size
        M, columns, gram = self.rows.matrix, self._cached_columns, self._cached_gram
        if self.rows.is_operator:
            columns[slots] = [M @ (np.arange(self.q.size) == j).astype(float) for j in indices]
        else:
            columns[slots] = dense(self._matrix_by_columns[:, indices]).T
        columns[slots] /= self.lengths[indices, None]
        products = columns[slots] @ M if isinstance(M, np.ndarray) else (M.T @ columns[slots].T).T
        gram[slots] = products / self.lengths
        gram[slots, indices] += self.diagonal[indices]
        self._slot_of_column[indices] = slots

    @cached_property
    def _cached_columns(self) -> Array:
        return np.empty((self.capacity, len(self.rows)))

    @cached_property
    def _cached_gram(self) -> Array:
        return np.empty((self.capacity, self.q.size))

    @cached_property
    def _matrix_by_columns(self) -> Array:
        M = self.rows.matrix
        return sp.csc_array(M) if sp.issparse(M) else M


def _gaussian_sketch(rows: Affine) -> Matrix:
    """Return Ω·matrix / √k, where Ω has k = `SKETCH_ROWS` standard normal rows."""
    rng = np.random.default_rng(0)
    probes = (rng.standard_normal(len(rows)) for _ in range(SKETCH_ROWS))
    return np.array([rows.adjoint(probe) for probe in probes]) / np.sqrt(SKETCH_ROWS)
