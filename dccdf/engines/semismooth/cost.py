"""What the semismooth engine would take, and the quickest way to solve its Newton equations.

Their matrix is M·D·Mᵀ, where M has m rows, n columns and a column for each slack. There are
three ways to factorise it: as a dense m × m matrix, as a dense n × n one if M is tall, or as a
band with a *border* of the long columns and groups, which would widen the band.

Each cost is a sum of (nominal seconds or bytes) × (a count of calls, entries or operations).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dccdf.engines.base import Cost
from dccdf.engines.semismooth.program import is_tall_fit
from dccdf.functions import Absolute, Hinge, Nonpositive, Radial, Zero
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
from dccdf.numerics import Array
from dccdf.problem.splitting.blocks import Block, Splitting

#: The Newton steps of a warm subproblem whose objective has curvature.
CURVED_STEPS = 5.0
#: Those of one that has only norms and linear parts.
FLAT_STEPS = 20.0
#: The factor on the steps for a ball, or for inequalities other than bounds.
CONSTRAINED_FACTOR = 2.5
#: The factor for norms of many more differences than unknowns, as in an image. Their multipliers
#: are not unique, so the Newton equations are singular.
DEGENERATE_FACTOR = 15.0
#: Below this number of seconds a dense factorisation is not worth comparing with the others.
NEGLIGIBLE_SECONDS = 1e-4
#: The nominal seconds of a multiplication and an addition within a product of dense matrices.
FLOP = 3e-11


def cost(splitting: Splitting) -> Cost:
    """Return the cost of a subproblem."""
    form, blocks = splitting.form, splitting.blocks
    flat = Absolute | Hinge | Radial | Zero | Nonpositive
    is_flat = all(isinstance(function, flat) for function in splitting.functions)
    is_flat = is_flat and all(term.penalty.is_concave for term in form.terms)
    steps = FLAT_STEPS if is_flat else CURVED_STEPS
    if any(b.function.is_indicator and not isinstance(b.function, Zero) for b in blocks):
        steps *= CONSTRAINED_FACTOR
    if sum(len(block.rows) for block in blocks if _is_on_differences(block)) > 1.5 * form.size:
        steps *= DEGENERATE_FACTOR
    seconds, memory = cheapest_equations(splitting)[1]
    vector_entries = form.size + sum(
        len(block.rows) for block in blocks if block.rows.picks is None
    )
    # A step has its calls, its passes over the vectors, and a factorisation.
    return Cost(steps * (1.5e-4 + 5e-8 * vector_entries + seconds), memory + 300.0 * vector_entries)


def cheapest_equations(splitting: Splitting) -> tuple[type[NormalEquations], Cost]:
    """Return how to solve the Newton equations, and what one factorisation costs."""
    n = splitting.form.size
    matrices = [b.rows.matrix[:n] if is_tall_fit(b) else b.rows.matrix for b in splitting.blocks]
    m = sum(matrix.shape[0] for matrix in matrices)
    slacks = m - sum(len(block.rows) for block in splitting.blocks_of(Zero))
    gram = FLOP * m * m * (min(n, 3 * m) + slacks)  # at most about 3m columns are active
    costs: dict[type[NormalEquations], Cost] = {
        Dense: Cost(2e-9 * m * n + gram, 30.0 * m * (m + n))
    }
    if costs[Dense].seconds > NEGLIGIBLE_SECONDS:
        counts = np.sum([column_counts(matrix) for matrix in matrices], axis=0)
        costs[Tall] = _tall_cost(matrices, counts, m)
        if np.sum(counts[counts <= LONG] ** 2, dtype=float) < m * m:  # else no band is narrow
            costs[Banded] = _banded_cost(matrices, counts, m, _long_groups(splitting, matrices))
    return min(costs.items(), key=lambda pair: pair[1])


def _tall_cost(matrices: list[Matrix], counts: Array, m: int) -> Cost:
    """Forming MᵀM, by a sparse or a dense product, and factorising it."""
    n, nonzeros = counts.size, counts.sum()
    if any(sp.issparse(matrix) and matrix.nnz for matrix in matrices):
        gram = 2e-4 + 1e-8 * nonzeros**2.0 / m
    else:
        gram = m * n * (4e-9 + FLOP * n)
    return Cost(1e-4 + gram + FLOP * n**3, 40.0 * (nonzeros + n * n))


def _banded_cost(matrices: list[Matrix], counts: Array, m: int, long_groups: int) -> Cost:
    is_long = counts > LONG
    pairs, width = np.sum(counts[~is_long] ** 2, dtype=float), 1
    if pairs > counts[~is_long].sum():  # so some column joins two rows
        short = [without_columns(matrix, is_long) for matrix in matrices]
        width = _bandwidth(sp.vstack(short, format="csc"))
    border = np.count_nonzero(is_long) + long_groups
    # band = LLᵀ takes m·width² operations. For the border's columns U, V = L⁻¹U takes m·width each,
    # and then VᵀV is formed and factorised.
    in_band = m * (6e-8 + width * (8e-9 + 2.5e-11 * width)) + 2e-9 * pairs
    in_border = border * m * (6e-9 + 2e-9 * width + FLOP * border) + FLOP * border**3
    return Cost(5e-5 + in_band + in_border, 20.0 * m * (width + 2 * border) + 100 * pairs)


def _long_groups(splitting: Splitting, matrices: list[Matrix]) -> int:
    """Return how many groups of M's columns have too many entries for the band."""
    per_column = max(matrix.size for matrix in matrices) / splitting.form.size
    count = 0
    for blocks, entries in ((splitting.direct, per_column), (splitting.blocks, 1)):
        for block in blocks:
            group = block.function.group
            if group > 1 and group * entries > LONG:
                count += len(block.rows) // group
    return count


def _bandwidth(A: sp.csc_array) -> int:
    """Return about the bandwidth of AAᵀ, once the rows are reordered."""
    graph = sp.block_array([[None, A], [A.T, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    new_rows = np.argsort(order[order < A.shape[0]])[A.indices]
    starts = A.indptr[:-1][np.diff(A.indptr) > 0]
    spans = np.maximum.reduceat(new_rows, starts) - np.minimum.reduceat(new_rows, starts)
    return int(spans.max()) + 1


def _is_on_differences(block: Block) -> bool:
    """Return whether it is a norm of rows with two to five entries, as finite differences have."""
    is_norm = isinstance(block.function, Absolute | Radial)
    return is_norm and 1 < block.rows.nonzeros / len(block.rows) <= 5
