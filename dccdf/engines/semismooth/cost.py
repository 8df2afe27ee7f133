"""What a Newton step costs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dccdf.engines.base import Cost
from dccdf.linalg.affine import Matrix
from dccdf.linalg.normal_equations import (
    LONG,
    Banded,
    Dense,
    NormalEquations,
    Tall,
    column_counts,
    without_columns,
)


def cheapest(blocks: list[Matrix], slacks: int, spread: int) -> tuple[type[NormalEquations], Cost]:
    """Return the way for the A that these blocks make, and what one factorisation costs.

    `spread` is the number of long groups.
    """
    m, n = sum(block.shape[0] for block in blocks), blocks[0].shape[1]
    gram = 3e-11 * m * m * (min(n, 3 * m) + slacks)
    costs: dict[Any, Cost] = {Dense: Cost(2e-9 * m * n + gram, 30.0 * m * (m + n))}
    if costs[Dense].seconds > 1e-4:
        counts = np.sum([column_counts(block) for block in blocks], axis=0)
        each = counts.sum() / m if any(sp.issparse(b) and b.nnz for b in blocks) else 0.0
        product = 2e-4 + 1e-8 * m * each**2 if each else m * n * (4e-9 + 3e-11 * n)
        costs[Tall] = Cost(1e-4 + product + 3e-11 * n**3, 40.0 * (counts.sum() + n * n))
        border, width = np.count_nonzero(is_long := counts > LONG) + spread, 1
        if (pairs := float(np.sum(counts[~is_long] ** 2))) < m * m:
            if pairs > counts[~is_long].sum():
                width = _width(
                    sp.vstack([without_columns(b, is_long) for b in blocks], format="csc")
                )
            band = m * (6e-8 + width * (8e-9 + 2.5e-11 * width)) + 2e-9 * pairs
            rim = border * m * (6e-9 + 2e-9 * width + 3e-11 * border) + 3e-11 * border**3
            costs[Banded] = Cost(5e-5 + band + rim, 20.0 * m * (width + 2 * border) + 100 * pairs)
    return min(costs.items(), key=lambda pair: pair[1])


def _width(A: sp.csc_array) -> int:
    """Return about the bandwidth of AAᵀ, once the rows are reordered."""
    graph = sp.block_array([[None, A], [A.T, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places, starts = np.argsort(order[order < A.shape[0]])[A.indices], A.indptr[:-1]
    starts = starts[np.diff(A.indptr) > 0]
    return (
        int((np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)).max()) + 1
    )
