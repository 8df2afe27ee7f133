"""What ADMM would take on a problem, and whether the problem is beyond the Newton-type engines.

The coefficients are nominal seconds for each call, entry or nonzero, and bytes for each entry.
"""

import numpy as np

from dccdf.engines.admm.preconditioning import can_whiten
from dccdf.engines.base import Cost
from dccdf.functions import Nonpositive, NuclearNorm
from dccdf.linalg.affine import Affine
from dccdf.problem.splitting.blocks import Splitting

#: With this number of unknowns or more, full accuracy may be out of a first-order method's reach.
MANY_UNKNOWNS = 2_000
#: The iterations of a typical subproblem, rough ones included, in a problem like the lasso.
LASSO_ITERATIONS = 120
#: Those in any other problem.
OTHER_ITERATIONS = 250
#: The factor on the iterations for inequalities other than bounds.
CONSTRAINED_FACTOR = 4


def cost(splitting: Splitting) -> Cost:
    """Return the cost of a subproblem."""
    form = splitting.form
    iterations = LASSO_ITERATIONS if _is_like_lasso(splitting) else OTHER_ITERATIONS
    if any(block.rows.picks is None for block in splitting.blocks_of(Nonpositive)):
        iterations *= CONSTRAINED_FACTOR
    vector_entries = form.size + sum(map(len, form.blocks))
    memory = 200.0 * vector_entries + 40.0 * sum(rows.nonzeros for rows in form.blocks)
    return Cost(iterations * iteration_seconds(splitting), memory)


def iteration_seconds(splitting: Splitting) -> float:
    """Return the nominal seconds of one iteration."""
    maps = _maps(splitting)
    vectors = 2e-5 * (1 + len(maps)) + 2e-8 * (splitting.form.size + sum(map(len, maps)))
    spectra = (g.group for g in splitting.functions if isinstance(g, NuclearNorm))
    decompositions = sum(5e-5 + 3e-8 * entries**1.1 for entries in spectra)
    return float(vectors + sum(map(_product_seconds, maps)) + decompositions)


def is_beyond_newton(splitting: Splitting) -> bool:
    """Return whether it has many unknowns, and is no dense lasso, which Newton's method solves."""
    is_dense = all(isinstance(rows.matrix, np.ndarray) for rows in _maps(splitting))
    return splitting.form.size >= MANY_UNKNOWNS and not (is_dense and _is_like_lasso(splitting))


def _maps(splitting: Splitting) -> list[Affine]:
    """Return the blocks' rows, but for those that only pick entries."""
    return [block.rows for block in splitting.blocks if block.rows.picks is None]


def _product_seconds(rows: Affine) -> float:
    """Whitening leaves a dense matrix no more rows than columns, and adds an m × m to others."""
    m, n = rows.matrix.shape
    if isinstance(rows.matrix, np.ndarray):
        return 3e-10 * n * min(m, n)
    whitening = 3e-5 + 6e-10 * m * m if can_whiten(rows.matrix) else 0.0
    return 2e-9 * rows.nonzeros + whitening


def _is_like_lasso(splitting: Splitting) -> bool:
    """Return whether penalties on entries face one kind of data: squares, equalities or a ball."""
    on_maps = [block.function for block in splitting.blocks if block.rows.picks is None]
    return (
        bool(splitting.form.terms)
        and not splitting.cost.any()
        and not any(isinstance(function, NuclearNorm) for function in splitting.functions)
        and all(function.has("isotropic_form") for function in on_maps)
        and len(set(map(type, on_maps))) <= 1
    )
