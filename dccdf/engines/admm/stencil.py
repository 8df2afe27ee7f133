"""Multiply by differences, slices and transposes as shifted views of a vector, with no indices."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Matrix
from dccdf.linalg.implicit import Implicit
from dccdf.numerics import Array

#: With fewer rows, a sparse product is as quick.
LEAST_ROWS = 10_000
#: A row has at most so many entries, and at most so many kinds of row take turns.
WIDEST, PERIOD = 5, 3


class Grid(NamedTuple):
    """The entries start + Σ stepsₖ·iₖ of a vector, for all the indices i of a shape."""

    start: int
    shape: tuple[int, ...]
    steps: tuple[int, ...]

    @classmethod
    def of(cls, entries: Array) -> "Grid | None":
        """Return the grid of these entries, if they are distinct and form one."""
        corners = entries.astype(np.int64)
        shape: list[int] = []
        steps: list[int] = []
        while corners.size > 1:
            gaps = np.diff(corners)
            length = int(np.argmax(gaps != gaps[0])) + 1 if np.ptp(gaps) else corners.size
            if corners.size % length or (np.diff(corners.reshape(-1, length)) != gaps[0]).any():
                return None
            corners, shape, steps = corners[::length], [length, *shape], [int(gaps[0]), *steps]
        is_distinct = np.bincount(entries).max() == 1
        return cls(int(entries[0]), tuple(shape), tuple(steps)) if is_distinct else None

    def view(self, x: Array) -> Array:
        strides = [step * x.itemsize for step in self.steps]
        return np.ndarray(self.shape, x.dtype, x, self.start * x.itemsize, strides)


@dataclass(frozen=True)
class Stencil:
    """A real matrix that adds multiples of grids of its argument to grids of its result."""

    shape: tuple[int, ...]
    parts: tuple[tuple[Grid, float, Grid], ...]
    dtype = np.dtype(float)

    @property
    def T(self) -> "Stencil":
        return Stencil(self.shape[::-1], tuple(part[::-1] for part in self.parts))

    def __matmul__(self, x: Array) -> Array:
        x, y = np.ascontiguousarray(x), np.zeros(self.shape[0])
        for rows, factor, columns in self.parts:
            target, source = rows.view(y), columns.view(x)
            add = np.add if factor > 0 else np.subtract
            add(target, source if abs(factor) == 1 else abs(factor) * source, out=target)
        return y


def quickened(M: Matrix) -> Any:
    """Return what multiplies as the matrix and its transpose do, by stencils where it has them."""
    if isinstance(M, Implicit):
        return Implicit(M.explicit, (c._replace(right=quickened(c.right)) for c in M.chains))
    count = M.shape[0]
    if not sp.issparse(M) or count < LEAST_ROWS or not 0 < (width := M.nnz // count) <= WIDEST:
        return M
    if np.ptp(np.diff(M.indptr)):
        return M
    for period in (period for period in range(1, PERIOD + 1) if count % period == 0):
        columns, factors = (part.reshape(-1, period * width).T for part in (M.indices, M.data))
        grids = [None if np.ptp(f) else Grid.of(c) for c, f in zip(columns, factors, strict=True)]
        parts = tuple(
            (_rows(k // width, period, grid.shape), float(factors[k, 0]), grid)
            for k, grid in enumerate(grids)
            if grid
        )
        if len(parts) == len(grids):
            return Stencil(M.shape, parts)
    return M


def _rows(first: int, period: int, shape: tuple[int, ...]) -> Grid:
    """Return the grid of every so many rows, in a shape."""
    return Grid(
        first, shape, tuple(period * int(np.prod(shape[k + 1 :])) for k in range(len(shape)))
    )
