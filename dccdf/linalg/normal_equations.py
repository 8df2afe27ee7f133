"""Solve (M D Mᵀ + εI) y = r for one M and ever new D, in whichever way is quickest for M.

M is a matrix A, and beside it a slack's column −e for each of A's last rows.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dccdf.linalg.affine import Matrix, scaled, selection
from dccdf.numerics import Array, dense, norm_inf

#: A column, or a group of them, with more entries than this stays out of the band.
LONG = 64
#: The diagonal is raised by this factor, which covers the rounding of a singular matrix.
LIFT = 1 + 1e-14
#: Beside a border the band's diagonal is at least this share of it, or the identity has no digits.
WOODBURY = 1e-11


class Jacobian(NamedTuple):
    """D is diagonal, but for its value along one direction in each group of entries."""

    diagonal: Array
    #: For each array of groups: their unit directions, and the values along them.
    radial: list[tuple[Array, Array]]

    def times(self, groups: list[Array], v: Array) -> Array:
        product = self.diagonal * v
        for own, (u, along) in zip(groups, self.radial, strict=True):
            extra = (along - self.diagonal[own[:, 0]]) * np.einsum("ij,ij->i", u, v[own])
            product[own] += extra[:, None] * u
        return product


class NormalEquations(ABC):
    """Each array of `groups` has a row of M's columns for each group."""

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        self._A, self._adjoint, self._groups = A, A.T.tocsr() if sp.issparse(A) else A.T, groups
        self._first = A.shape[0] - slacks

    def forward(self, v: Array) -> Array:
        """Return Mv."""
        rows = self._A @ v[: (n := self._A.shape[1])]
        if v.size > n:
            rows[self._first :] -= v[n:]
        return rows

    def adjoint(self, y: Array) -> Array:
        """Return Mᵀy."""
        own = self._adjoint @ y
        return np.concatenate([own, -y[self._first :]]) if y.size > self._first else own

    @abstractmethod
    def factor(self, D: Jacobian, ridge: float) -> bool:
        """Factorise, and return whether that succeeded."""

    @abstractmethod
    def solve(self, r: Array) -> Array: ...


class Dense(NormalEquations):
    """Cholesky's factor of the Gram matrix of those columns at which D is not zero."""

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        m, n = A.shape
        self._columns = np.zeros((n + slacks, m))
        self._columns[:n] = dense(A).T
        np.fill_diagonal(self._columns[n:, m - slacks :], -1.0)
        super().__init__(A if sp.issparse(A) else self._columns[:n].T, slacks, groups)
        self._alone = np.ones(n + slacks, dtype=bool)
        for own in groups:
            self._alone[own] = False

    def factor(self, D: Jacobian, ridge: float) -> bool:
        roots = np.sqrt(D.diagonal)
        B = self._columns.take(active := np.flatnonzero(roots * self._alone), axis=0)
        B *= roots[active, None]
        H = _gram(B)
        for own, (u, along) in zip(self._groups, D.radial, strict=True):
            active = np.flatnonzero(across := roots[own[:, 0]])
            u, across = u[active], across[active, None]
            radial = (np.sqrt(along[active, None]) - across) * u
            root = across[..., None] * np.eye(own.shape[1]) + radial[..., None] * u[:, None]
            H += _gram((root @ self._columns[own[active]]).reshape(-1, len(H)))
        diagonal = H.T.reshape(-1)[:: len(H) + 1]
        diagonal[:] = LIFT * diagonal + ridge
        self._factor, info = lapack.dpotrf(H, lower=True, overwrite_a=True, clean=False)
        return not info

    def solve(self, r: Array) -> Array:
        return lapack.dpotrs(self._factor, r, lower=True)[0]


class Banded(NormalEquations):
    """A band, with the rows reordered, and by Woodbury's identity a border of long columns.

    That suits a time series.
    """

    longest = LONG

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        super().__init__(A, slacks, groups)
        (m, n), counts = A.shape, np.append(column_counts(A), np.ones(slacks, dtype=int))
        self._long = np.flatnonzero(is_long := counts[:n] > self.longest)
        counts[self._long] = LONG
        self._spread = [counts[own].sum(axis=1) > LONG for own in groups]
        short = [own[~spread] for own, spread in zip(groups, self._spread, strict=True)]
        ends = selection(np.arange(m - slacks, m), m, -1.0)
        T = sp.vstack([without_columns(A, is_long).T, ends], format="csr")
        # The pairs of columns that D can join, and then the pairs of their entries.
        i = np.concatenate([np.arange(n + slacks), *(np.repeat(g, g.shape[1]) for g in short)])
        j = np.concatenate([i[: n + slacks], *(np.tile(g, g.shape[1]).ravel() for g in short)])
        each = (counts := np.diff(T.indptr))[i] * counts[j]
        pair = np.repeat(np.arange(i.size), each)
        a, b = np.divmod(np.arange(pair.size) - (np.cumsum(each) - each)[pair], counts[j][pair])
        a, b = a + T.indptr[i][pair], b + T.indptr[j][pair]
        graph = sp.csr_array((np.ones(a.size), (T.indices[a], T.indices[b])), (m, m))
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._place = np.argsort(self._order)
        rows, columns = self._place[T.indices[a]], self._place[T.indices[b]]
        self._width, low = int((rows - columns).max(initial=0)) + 1, rows >= columns
        places = (columns * self._width + rows - columns)[low], pair[low]
        #: The band is this times D's entries.
        self._map = sp.csc_array(((T.data[a] * T.data[b])[low], places), (m * self._width, i.size))
        self._border, self._slacks = A[self._order], ends.T.tocsr()[self._order]
        if sp.issparse(A):
            self._border = self._border.tocsc()

    def factor(self, D: Jacobian, ridge: float) -> bool:
        active, n = self._long[D.diagonal[self._long] > 0], self._border.shape[1]
        entries, weights = [D.diagonal], [D.diagonal[active]]
        rim = [self._border[:, active]] if active.size else []
        for own, spread, (u, along) in zip(self._groups, self._spread, D.radial, strict=True):
            extra, short = along - D.diagonal[own[:, 0]], u[~spread]
            entries.append(((extra[~spread, None] * short)[..., None] * short[:, None]).ravel())
            if (bent := np.flatnonzero(spread & (extra != 0))).size:
                starts = own.shape[1] * np.arange(bent.size + 1)
                U = sp.csc_array(
                    (u[bent].ravel(), own[bent].ravel(), starts), (len(D.diagonal), bent.size)
                )
                rim.append(self._border @ U[:n] if own[0, 0] < n else self._slacks @ U[n:])
                weights.append(extra[bent])
        H = (self._map @ np.concatenate(entries)).reshape(-1, self._width).T
        H[0] = LIFT * H[0] + max(ridge, WOODBURY * norm_inf(weights[0]))
        self._factor, info = lapack.dpbtrf(H, lower=True, overwrite_ab=True)
        self._rim: Any = None
        if rim and not info:
            if self._width == 1 and sp.issparse(self._border):
                self._rim = scaled(sp.hstack(rim, format="csr"), 1 / self._factor[0])
            else:
                self._rim = self._divided(np.hstack([dense(part) for part in rim]))
            inner = dense(self._rim.T @ self._rim) + np.diag(1 / np.concatenate(weights))
            *self._inner, info = lapack.dgetrf(inner)
        return not info

    def solve(self, r: Array) -> Array:
        z = self._divided(r[self._order, None])
        if self._rim is not None:
            z -= self._rim @ lapack.dgetrs(*self._inner, self._rim.T @ z)[0]
        return self._divided(z, "T")[self._place, 0]

    def _divided(self, r: Array, transposed: str = "N") -> Array:
        """Return the solution with the band's factor, or with its transpose."""
        if self._width == 1:
            return r / self._factor.T
        return lapack.dtbtrs(self._factor, r, uplo="L", trans=transposed)[0]


class Tall(Banded):
    """All of A's columns are the border, so that the factor has their size."""

    longest = 0


def column_counts(A: Matrix) -> Any:
    """Return the number of entries in each column."""
    if sp.issparse(A):
        return np.bincount(A.indices, minlength=A.shape[1])
    return np.count_nonzero(A, axis=0)


def without_columns(A: Matrix, columns: Array) -> sp.csr_array:
    """Return A with zeros in these columns."""
    kept = np.flatnonzero(~columns)
    return sp.csr_array(A[:, kept]) @ selection(kept, A.shape[1])


def _gram(B: Array) -> Array:
    return blas.dsyrk(1.0, B.T, lower=True) if len(B) else np.zeros((B.shape[1],) * 2, order="F")
