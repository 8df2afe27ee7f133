"""Correct multipliers until the Lagrangian has no slope in x, and see what that costs.

`duality` charges a slope r for a move of about the data's size. An ill-conditioned K lets x move
much further, so that a tiny r can hide a large gap, or a feasible point. Multipliers y + δ with
Kᵀδ = −r need no guess at that distance, and they change the bound by δᵀ(Kx + c). Here δ is the
least such change, measured against each multiplier's own scale.
"""

import numpy as np

from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import REFINEMENTS, least_norm
from dccdf.numerics import Array, positive, rounding_of
from dccdf.problem.check.duality import Force, column_terms
from dccdf.problem.scaling import evened

#: A row whose share in a proof of infeasibility is below this may hold only the solver's noise.
NOISE = 1e-6
#: The correction may use up this share of the proof's margin.
SPARE = 0.1


def cost_of_balance(forces: list[Force], x: Array, size: float) -> float:
    """Return by how much balancing moves the bound on an objective of this size."""
    slope = sum(force.rows.adjoint(force.y) for force in forces if force.y.any()) + 0 * x
    free = [force for force in forces if not force.is_given and _scales(force, size).any()]
    if not (free and slope.any()):
        return 0.0
    rows = stack([force.rows for force in free], x.size)
    scales = np.concatenate([_scales(force, size) for force in free])
    terms = evened(positive(column_terms(rows, scales)))
    return float(abs(_correction(rows, scales, terms, slope, thorough=False) @ rows(x)))


def survives_balance(forces: list[Force], x: Array, margin: float, precision: float) -> bool:
    """Return whether a proof of infeasibility can be balanced to rounding, and keep its margin."""
    rows = stack([force.rows for force in forces], x.size)
    given, values = np.concatenate([force.y for force in forces]), rows(x)
    is_signed = np.concatenate([np.full(force.y.size, force.is_signed) for force in forces])
    shares = abs(given * values)
    for kept in (given * (shares >= NOISE * shares.max()), given):
        y, terms = kept, positive(column_terms(rows, kept))
        for _ in range(REFINEMENTS):
            y = y + _correction(rows, abs(kept), terms, rows.adjoint(y), thorough=True)
        is_balanced = (abs(rows.adjoint(y)) <= rounding_of(precision) * terms).all()
        keeps_signs = (y >= -NOISE * abs(kept))[is_signed].all()
        if is_balanced and keeps_signs and abs(y - given) @ abs(values) <= SPARE * margin:
            return True
    return False


def _scales(force: Force, size: float) -> Array:
    """A square that was worth the whole objective would have the multiplier √(curvature·size)."""
    return np.maximum(np.maximum(abs(force.y), force.limit), np.sqrt(force.curvature * size))


def _correction(
    rows: Affine, scales: Array, terms: Array, slope: Array, *, thorough: bool
) -> Array:
    """Return the δ with Kᵀδ = −slope for which δ/scales is shortest. `terms` scale K's columns."""
    matrix = scaled(rows.matrix, scales, 1 / terms)
    return scales * least_norm(matrix.T, -slope / terms, thorough=thorough)
