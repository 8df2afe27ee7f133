"""Correct multipliers until the Lagrangian's gradient in x is 0, and see what that does to a bound.

The Lagrangian's part in x is yᵀ(Kx + c), where the rows of K and the multipliers y come in *dual
blocks*. `duality.py` charges a leftover gradient r = Kᵀy for a move of about the data's size. An
ill-conditioned K lets x move much further, so that a tiny r can hide a large gap, or a feasible
point. *Balanced* multipliers y + δ, with Kᵀδ = −r, need no guess at that distance, and they change
the bound by δᵀ(Kx + c). Here δ is the least such change, relative to each multiplier's own scale.
"""

import numpy as np

from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import REFINEMENTS, least_norm
from dccdf.numerics import Array, positive, rounding_of
from dccdf.problem.check.duality import DualBlock, absolute_adjoint
from dccdf.problem.scaling import evened
from dccdf.tolerances import MULTIPLIER_NOISE

#: The largest |δ|ᵀ|Kx + c|/margin. A proof that needs a larger correction is not the one offered.
MAX_MARGIN_USED = 0.1


def cost_of_balance(blocks: list[DualBlock], x: Array, objective_size: float) -> float:
    """Return by how much balancing the multipliers moves the lower bound."""
    gradient = np.zeros(x.size)
    for block in blocks:
        if block.y.any():
            gradient = gradient + block.rows.adjoint(block.y)
    adjustable = [b for b in blocks if not b.is_data and _scales(b, objective_size).any()]
    if not (adjustable and gradient.any()):
        return 0.0
    rows = stack([block.rows for block in adjustable], x.size)
    scales = np.concatenate([_scales(block, objective_size) for block in adjustable])
    column_sizes = evened(positive(absolute_adjoint(rows, scales)))
    correction = _correction(rows, scales, column_sizes, gradient, thorough=False)
    return float(abs(correction @ rows(x)))


def survives_balance(blocks: list[DualBlock], x: Array, margin: float, precision: float) -> bool:
    """Return whether a proof of infeasibility can be balanced to rounding, and keep its margin.

    It is tried without the multipliers that may be noise, and then with all of them.
    """
    rows = stack([block.rows for block in blocks], x.size)
    values = rows(x)
    given = np.concatenate([block.y for block in blocks])
    is_nonnegative = np.concatenate([np.full(b.y.size, b.is_nonnegative) for b in blocks])
    contributions = abs(given * values)
    denoised = given * (contributions >= MULTIPLIER_NOISE * contributions.max())
    for start in (denoised, given):
        column_sizes = positive(absolute_adjoint(rows, start))
        y = start
        for _ in range(REFINEMENTS):
            y = y + _correction(rows, abs(start), column_sizes, rows.adjoint(y), thorough=True)
        is_balanced = (abs(rows.adjoint(y)) <= rounding_of(precision) * column_sizes).all()
        keeps_signs = (y >= -MULTIPLIER_NOISE * abs(start))[is_nonnegative].all()
        if is_balanced and keeps_signs and abs(y - given) @ abs(values) <= MAX_MARGIN_USED * margin:
            return True
    return False


def _scales(block: DualBlock, objective_size: float) -> Array:
    """Return how large each multiplier is, or could be.

    That of a square which made up the whole objective would be about √(curvature·objective_size).
    """
    of_square = np.sqrt(block.curvature * objective_size)
    return np.maximum(np.maximum(abs(block.y), block.limit), of_square)


def _correction(
    rows: Affine, scales: Array, column_sizes: Array, gradient: Array, *, thorough: bool
) -> Array:
    """Return the δ with Kᵀδ = −gradient for which δ/scales is shortest.

    `column_sizes` equilibrate those equations, and `thorough` is passed to `least_norm`.
    """
    matrix = scaled(rows.matrix, scales, 1 / column_sizes)
    return scales * least_norm(matrix.T, -gradient / column_sizes, thorough=thorough)
