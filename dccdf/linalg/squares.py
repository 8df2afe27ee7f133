"""A sum of squares whose Gram matrix is read a few rows at a time, as sparse solutions need it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from dccdf.linalg.affine import Affine, stack
from dccdf.numerics import ROUNDING, Array, dense, norm_inf

#: Columns, and their rows of the Gram matrix, are remembered up to this many entries.
MAX_ENTRIES = 1e7
#: Added to the Gram matrix of unit columns, so that dependent ones can be factorised.
RIDGE = 1e-11
#: An operator is known by this many random mixtures of its rows. They give the length of any
#: combination of its columns to about a tenth.
PROBES = 48
ITERATIONS, REFINEMENTS = 500, 2


class Squares:
    """½ Σ ‖block(v)‖² + qᵀv, in the variable u = `lengths`·v, in which each column has length 1."""

    def __init__(self, blocks: Sequence[Affine], q: Array) -> None:
        # Rows of one entry, as a ridge has, only add to the diagonal.
        self._own = stack([block for block in blocks if block.picks is not None], q.size)
        self.rows = stack([block for block in blocks if block.picks is None], q.size)
        columns, factors = self._own.picks or (np.zeros(0, dtype=int), np.zeros(0))
        diagonal, M = np.bincount(columns, factors**2, q.size), self.rows.matrix
        if self.rows.is_operator:
            rng = np.random.default_rng(0)
            probes = (rng.standard_normal(len(self.rows)) for _ in range(PROBES))
            M = np.array([self.rows.adjoint(probe) for probe in probes]) / np.sqrt(PROBES)
        squares = diagonal + (M.power(2).sum(0) if sp.issparse(M) else np.einsum("ij,ij->j", M, M))
        #: Whether each column has any length. One that has none is given the largest.
        self.is_curved = squares > 0
        self.lengths = np.sqrt(np.where(self.is_curved, squares, norm_inf(squares) or 1.0))
        #: Stands for an operator's rows wherever lengths are needed, and else is None.
        self.sketch = M / self.lengths if self.rows.is_operator else None
        self.diagonal, self.q = diagonal / self.lengths**2, q / self.lengths
        self._slope = self.q + self._own.adjoint(self._own.offset) / self.lengths
        #: Minus the gradient at zero.
        self.first_pull = -self._slope - self.rows.adjoint(self.rows.offset) / self.lengths
        #: How many columns can be held at once.
        self.capacity = int(min(q.size, MAX_ENTRIES / (len(self.rows) + q.size)))
        #: With more nonzeros, a product with the rows is quicker than one with the Gram matrix's.
        self._break_even = np.inf if self.rows.is_operator else self.rows.nonzeros / q.size
        self._slots, self._held = np.full(q.size, -1), 0
        self._factor: tuple[bytes | None, Array] = None, np.zeros((0, 0))

    def columns(self, support: Array) -> Array:
        """Return these columns of `rows`, each as a row."""
        return self._store[0][self._places(support)]

    def gram(self, support: Array, among: Array | None = None) -> Array:
        """Return these rows of the Gram matrix, or only some of their entries."""
        places, gram = self._places(support), self._store[1]
        return gram[places] if among is None else gram.take(places[:, None] * self.q.size + among)

    def pull(self, support: Array, u: Array) -> Array:
        """Return minus the gradient, at the point that is u on the support and else zero."""
        if support.size <= min(self.capacity, self._break_even):
            return self.first_pull - u @ self.gram(support)
        v = self._placed(support, u)
        slope = self.rows.adjoint(self.rows(v)) / self.lengths + self._slope
        return -slope - self.diagonal * self.lengths * v

    def exact_pull(self, support: Array, u: Array) -> Array:
        """Return the pull on the support alone, to more digits than the Gram matrix has."""
        columns = self.columns(support)
        slope = columns @ (u @ columns + self.rows.offset) + self._slope[support]
        return -slope - self.diagonal[support] * u

    def value(self, support: Array, u: Array) -> float:
        residual = self._residual(support, u)
        total = residual @ residual / 2 + self.q[support] @ u
        if len(self._own):
            total += (self._own(self._placed(support, u)) ** 2).sum() / 2
        return float(total)

    def minimiser(self, support: Array, *, refined: bool = False) -> Array:
        """Return the least point on a support. Refining wins back the digits lost by squaring."""
        slope = self.first_pull[support]
        if support.size > self.capacity:
            shape = (support.size, support.size)
            gram = LinearOperator(
                shape, lambda u: slope - self.pull(support, u)[support], dtype=float
            )
            return cg(gram, slope, rtol=ROUNDING, maxiter=ITERATIONS)[0]
        root = self.root(support)
        u = la.lapack.dpotrs(root, slope, lower=True)[0]
        for _ in range(REFINEMENTS * refined):
            u += la.lapack.dpotrs(root, self.exact_pull(support, u), lower=True)[0]
        return u

    def root(self, support: Array) -> Array:
        """Return Cholesky's factor of the support's Gram matrix. The latest is remembered."""
        if (key := support.tobytes()) != self._factor[0]:
            gram = self.gram(support, support)
            gram.flat[:: support.size + 1] += RIDGE
            root, failed = la.lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("rounding has made the Gram matrix indefinite")
            self._factor = key, root
        return self._factor[1]

    def _residual(self, support: Array, u: Array) -> Array:
        if support.size > self.capacity:
            return self.rows(self._placed(support, u))
        return u @ self.columns(support) + self.rows.offset

    def _placed(self, support: Array, u: Array) -> Array:
        v = np.zeros(self.q.size)
        v[support] = u / self.lengths[support]
        return v

    def _places(self, support: Array) -> Array:
        """Return where the columns are held. When there is no room, all others are forgotten."""
        if (places := self._slots[support]).min(initial=0) >= 0:
            return places
        new = support[places < 0]
        if self._held + new.size > self.capacity:
            self._slots[:], self._held, new = -1, 0, support
        own, self._held = np.arange(self._held, self._held + new.size), self._held + new.size
        (columns, gram), M = self._store, self.rows.matrix
        if self.rows.is_operator:
            columns[own] = [M @ (np.arange(self.q.size) == j).astype(float) for j in new]
        else:
            columns[own] = dense(self._by_columns[:, new]).T
        columns[own] /= self.lengths[new, None]
        products = (M.T @ columns[own].T).T if not isinstance(M, np.ndarray) else columns[own] @ M
        gram[own], self._slots[new] = products / self.lengths, own
        gram[own, new] += self.diagonal[new]
        return self._slots[support]

    @cached_property
    def _store(self) -> tuple[Array, Array]:
        return np.empty((self.capacity, len(self.rows))), np.empty((self.capacity, self.q.size))

    @cached_property
    def _by_columns(self) -> Array:
        M = self.rows.matrix
        return sp.csc_array(M) if sp.issparse(M) else M
