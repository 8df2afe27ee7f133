"""Solve (M·D·Mᵀ + εI)·y = r for one M and ever new D, in three ways that suit different M.

M = [A, −I] is a matrix A, and a column for a *slack* in each of A's last rows. D is a `Jacobian`:
semidefinite, and diagonal but for a term of rank one in each of some *groups* of M's columns.
These are the equations of a semismooth Newton method, where most of D is often zero.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dccdf.linalg.affine import Matrix, scaled, selection
from dccdf.linalg.jacobian import Jacobian
from dccdf.numerics import Array, dense, norm_inf
from dccdf.tolerances import MACHINE_ERROR, WOODBURY_RIDGE

#: A column, or a group of them, is long if it has more than LONG entries. It would add their
#: square to the band.
LONG = 64


class NormalEquations(ABC):
    """Each array in `groups` holds groups of one size, as a row of M's columns for each."""

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        self._A, self._transposed = A, A.T.tocsr() if sp.issparse(A) else A.T
        self._first_slack_row = A.shape[0] - slacks

    def forward(self, v: Array) -> Array:
        """Return Mv."""
        n = self._A.shape[1]
        rows = self._A @ v[:n]
        if v.size > n:
            rows[self._first_slack_row :] -= v[n:]
        return rows

    def adjoint(self, y: Array) -> Array:
        """Return Mᵀy."""
        if y.size == self._first_slack_row:
            return self._transposed @ y
        return np.concatenate([self._transposed @ y, -y[self._first_slack_row :]])

    @abstractmethod
    def factor(self, D: Jacobian, ridge: float) -> bool:
        """Factorise, with ε = ridge, and return whether that succeeded."""

    @abstractmethod
    def solve(self, r: Array) -> Array:
        """Return y, by the last factorisation."""


class Dense(NormalEquations):
    """Cholesky's factor of BᵀB + εI, where B holds the nonzero rows of √D·Mᵀ."""

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        m, n = A.shape
        self._columns = np.zeros((n + slacks, m))  # Mᵀ, so that a column is contiguous
        self._columns[:n] = dense(A).T
        np.fill_diagonal(self._columns[n:, m - slacks :], -1.0)
        super().__init__(A if sp.issparse(A) else self._columns[:n].T, slacks, groups)
        self._is_ungrouped = np.ones(n + slacks, dtype=bool)
        for entries in groups:
            self._is_ungrouped[entries] = False

    def factor(self, D: Jacobian, ridge: float) -> bool:
        roots = np.sqrt(D.diagonal)
        active = np.flatnonzero(roots * self._is_ungrouped)
        B = self._columns.take(active, axis=0)
        B *= roots[active, None]
        H = _gram(B)
        for entries, directions, along in D.radial:
            active = np.flatnonzero(roots[entries[:, 0]])
            e, across = directions[active], roots[entries[active, :1]]
            # The root of the block a·I + (b − a)·eeᵀ is √a·I + (√b − √a)·eeᵀ.
            excess = (np.sqrt(along[active, None]) - across) * e
            root = across[..., None] * np.eye(entries.shape[1]) + excess[..., None] * e[:, None]
            H += _gram((root @ self._columns[entries[active]]).reshape(-1, len(H)))
        diagonal = H.T.reshape(-1)[:: len(H) + 1]  # a view
        diagonal[:] = (1 + MACHINE_ERROR) * diagonal + ridge
        self._factor, failed = lapack.dpotrf(H, lower=True, overwrite_a=True, clean=False)
        return not failed

    def solve(self, r: Array) -> Array:
        return lapack.dpotrs(self._factor, r, lower=True)[0]


class Banded(NormalEquations):
    """For a time series: M·D·Mᵀ + εI = band + U·W·Uᵀ, with the rows reordered to narrow the band.

    The *border* U has the long columns, and the direction of each long group. With band = LLᵀ and
    V = L⁻¹U, Woodbury's identity gives the inverse L⁻ᵀ·(I − V·(W⁻¹ + VᵀV)⁻¹·Vᵀ)·L⁻¹.
    """

    #: The most entries that a column in the band has.
    longest = LONG

    def __init__(self, A: Matrix, slacks: int, groups: list[Array]) -> None:
        super().__init__(A, slacks, groups)
        m, n = A.shape
        counts = np.append(column_counts(A), np.ones(slacks, dtype=int))
        is_long = counts[:n] > self.longest
        self._long_columns = np.flatnonzero(is_long)
        counts[self._long_columns] = LONG + 1  # so that a group with such a column is long
        self._is_long_group = [counts[entries].sum(axis=1) > LONG for entries in groups]
        short_groups = [g[~is_long] for g, is_long in zip(groups, self._is_long_group, strict=True)]
        slack_columns = selection(np.arange(m - slacks, m), m, -1.0)
        columns = sp.vstack([without_columns(A, is_long).T, slack_columns], format="csr")
        self._order, self._width, self._to_band = _band_structure(columns, short_groups)
        self._inverse_order = np.argsort(self._order)
        self._ordered_A = A[self._order].tocsc() if sp.issparse(A) else A[self._order]
        self._ordered_slacks = slack_columns.T.tocsr()[self._order]

    def factor(self, D: Jacobian, ridge: float) -> bool:
        active = self._long_columns[D.diagonal[self._long_columns] > 0]
        band_entries, weights = [D.diagonal], [D.diagonal[active]]
        border = [self._ordered_A[:, active]] if active.size else []
        for (entries, directions, along), is_long in zip(
            D.radial, self._is_long_group, strict=True
        ):
            excess, e = along - D.diagonal[entries[:, 0]], directions[~is_long]
            band_entries.append(((excess[~is_long, None] * e)[..., None] * e[:, None]).ravel())
            bordered = np.flatnonzero(is_long & (excess != 0))
            if bordered.size:
                border.append(self._images(entries[bordered], directions[bordered]))
                weights.append(excess[bordered])
        band = (self._to_band @ np.concatenate(band_entries)).reshape(-1, self._width).T
        band[0] = (1 + MACHINE_ERROR) * band[0] + max(ridge, WOODBURY_RIDGE * norm_inf(weights[0]))
        self._L, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        self._V: Any = None
        if border and not failed:
            if self._width == 1 and sp.issparse(self._ordered_A):
                self._V = scaled(sp.hstack(border, format="csr"), 1 / self._L[0])
            else:
                self._V = self._divided(np.hstack([dense(columns) for columns in border]))
            capacitance = dense(self._V.T @ self._V) + np.diag(1 / np.concatenate(weights))
            *self._capacitance, failed = lapack.dgetrf(capacitance)  # W may be indefinite
        return not failed

    def solve(self, r: Array) -> Array:
        z = self._divided(r[self._order, None])
        if self._V is not None:
            z -= self._V @ lapack.dgetrs(*self._capacitance, self._V.T @ z)[0]
        return self._divided(z, "T")[self._inverse_order, 0]

    def _images(self, entries: Array, directions: Array) -> Matrix:
        """Return M·e for each group's direction e. The groups are all in A, or all of slacks."""
        n, count = self._ordered_A.shape[1], len(entries)
        starts = entries.shape[1] * np.arange(count + 1)
        shape = (n + self._ordered_slacks.shape[1], count)
        E = sp.csc_array((directions.ravel(), entries.ravel(), starts), shape)
        return self._ordered_A @ E[:n] if entries[0, 0] < n else self._ordered_slacks @ E[n:]

    def _divided(self, r: Array, transpose: str = "N") -> Array:
        """Return L⁻¹r, or with "T" L⁻ᵀr."""
        if self._width == 1:
            return r / self._L.T
        return lapack.dtbtrs(self._L, r, uplo="L", trans=transpose)[0]


class Tall(Banded):
    """For many more rows than columns: all of A is the border, so the dense factor is n × n."""

    longest = 0


def _band_structure(columns: sp.csr_array, groups: list[Array]) -> tuple[Array, int, sp.csc_array]:
    """Return the order of the rows, the band's width, and the matrix from D's entries to the band.

    `columns` is Mᵀ. D's entries are its diagonal, and then each group's block of rank one. The
    entry Dᵢⱼ adds Mₐᵢ·Dᵢⱼ·Mᵦⱼ to the band at (a, b).
    """
    count, m = columns.shape
    i = np.concatenate([np.arange(count), *(np.repeat(g, g.shape[1]) for g in groups)])
    j = np.concatenate([np.arange(count), *(np.tile(g, g.shape[1]).ravel() for g in groups)])
    # List each product of a nonzero of column i with one of column j, by their places in the data.
    nonzeros = np.diff(columns.indptr)
    products = nonzeros[i] * nonzeros[j]
    entry = np.repeat(np.arange(i.size), products)
    within_entry = np.arange(entry.size) - (np.cumsum(products) - products)[entry]
    left, right = np.divmod(within_entry, nonzeros[j][entry])
    left, right = left + columns.indptr[i][entry], right + columns.indptr[j][entry]

    a, b = columns.indices[left], columns.indices[right]
    graph = sp.csr_array((np.ones(a.size), (a, b)), (m, m))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    new_row = np.argsort(order)
    a, b = new_row[a], new_row[b]
    width, is_lower = int((a - b).max(initial=0)) + 1, a >= b
    places = (b * width + a - b)[is_lower]  # in LAPACK's storage of a lower band
    values = (columns.data[left] * columns.data[right])[is_lower]
    return order, width, sp.csc_array((values, (places, entry[is_lower])), (m * width, i.size))


def column_counts(A: Matrix) -> Any:
    """Return the number of entries in each column of a dense or a CSR array."""
    if sp.issparse(A):
        return np.bincount(A.indices, minlength=A.shape[1])
    return np.count_nonzero(A, axis=0)


def without_columns(A: Matrix, is_dropped: Array) -> sp.csr_array:
    """Return A with zeros in some columns."""
    kept = np.flatnonzero(~is_dropped)
    return sp.csr_array(A[:, kept]) @ selection(kept, A.shape[1])


def _gram(B: Array) -> Array:
    """Return the lower triangle of BᵀB."""
    return blas.dsyrk(1.0, B.T, lower=True) if len(B) else np.zeros((B.shape[1],) * 2, order="F")
