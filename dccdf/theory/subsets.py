"""Enumerate sets of columns, and the kernel vectors that they carry."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dccdf.penalties.checks import Array
from dccdf.theory.kernel import Kernel

#: The limit on small singular value decompositions, which then take several seconds.
MAX_SUBSETS = 200_000
#: The limit on their operations, which is the tighter one for larger decompositions.
MAX_OPERATIONS = 10**9
#: Matrices are decomposed in batches of about BATCH entries, to bound the memory.
BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Circuits:
    """Every kernel vector of minimal support, up to its length; some appear more than once.

    They are the vertices of {v ∈ Ker A : ‖v‖₁ ≤ 1}, so a convex function is largest at one of them.
    Row k is nonzero only on ``supports[k]``, where it is ``values[k]`` to within ``errors[k]``.
    """

    N: int
    supports: NDArray[np.intp]
    values: Array
    errors: Array

    def vector(self, k: Any) -> Array:
        """Return row k in full."""
        v = np.zeros(self.N)
        v[self.supports[k]] = self.values[k]
        return v


def subset_excess(kernel: Kernel, size: int) -> str | None:
    """Return why the sets of `size` columns are too many, or None if they can be enumerated."""
    limit = max(1, min(MAX_SUBSETS, MAX_OPERATIONS // ((kernel.rank + 1) * size**2)))
    if math.comb(kernel.N, size) <= limit:
        return None
    return f"there are C({kernel.N}, {size}) sets of columns, and the limit is {limit:,}"


def find_circuits(kernel: Kernel) -> Circuits:
    """Return the circuits. Each is the only kernel vector on some rank + 1 columns of full rank."""
    parts = []
    for supports, blocks in _blocks(kernel, kernel.rank + 1):
        _, singular, right = np.linalg.svd(blocks)
        gaps = singular.min(axis=1, initial=kernel.rank_tol / kernel.rounding)
        parts.append((supports, right[:, -1].copy(), gaps))
    supports, values, gaps = (np.concatenate(part) for part in zip(*parts, strict=True))
    # If A barely has its rank, no set may have it. One stays, so that its error forbids a proof.
    full = (gaps > kernel.rank_tol) | (gaps == gaps.max())
    supports = supports[full]
    units = kernel.units[supports]
    # Wedin's theorem: a null vector turns by at most the perturbation over the gap.
    values, errors = values[full] / units, kernel.rank_tol / gaps[full, None] / units
    largest = np.abs(values).max(axis=1, keepdims=True)
    return Circuits(kernel.N, supports, values / largest, errors / largest)


def sparse_vector(kernel: Kernel, size: int) -> Array | None:
    """Return a kernel vector with at most `size` ≤ rank nonzeros, or None if there is none."""
    for supports, blocks in _blocks(kernel, size):
        least = np.linalg.svd(blocks, compute_uv=False)[:, -1]
        if least.min() <= kernel.rank_tol:
            u, k = np.zeros(kernel.N), least.argmin()
            u[supports[k]] = np.linalg.svd(blocks[k])[2][-1]
            return u / kernel.units
    return None


def _blocks(kernel: Kernel, size: int) -> Iterator[tuple[NDArray[np.intp], Array]]:
    subsets = itertools.combinations(range(kernel.N), size)
    count = 1 + BATCH // ((kernel.rank + 1) * size)
    while batch := list(itertools.islice(subsets, count)):
        supports = np.array(batch)
        yield supports, kernel.independent[:, supports].transpose(1, 0, 2)
