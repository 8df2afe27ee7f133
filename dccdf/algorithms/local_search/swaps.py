"""Score every exchange of one switch for another, in closed form.

The problem is to minimise a quadratic in u, with the Hessian G, over the supports next to S.
At the current point, let p be minus the gradient, and K the inverse of G's block on S. Dropping
column i and adding column j, with the rest of S refitted, is a rank-two update:

    aᵢ  = uᵢ / √Kᵢᵢ
    bᵢⱼ = (K G[S, j])ᵢ / √Kᵢᵢ
    sⱼ  = Gⱼⱼ − G[j, S] K G[S, j]                  (the Schur complement)
    change(i, j) = ½ aᵢ² + pᵢ uᵢ − ½ (pⱼ + aᵢ bᵢⱼ)² / (sⱼ + bᵢⱼ²).

The last term is the gain of a Newton step in uⱼ. Under bounds or floors, that step is clipped.

The quadratic is the Lagrangian, plus a quadratic penalty on the equalities. For a squared loss,
weak duality makes the score a lower bound on the true change, and without constraints it is that
change. For groups and for any other loss it is an estimate.

Source: H. Hazimeh and R. Mazumder (2020), Fast best subset selection: coordinate descent and local
combinatorial optimization algorithms, for the search by swaps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from dccdf.algorithms.local_search.candidate import QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.linalg.affine import Affine
from dccdf.linalg.squares import Squares
from dccdf.numerics import Array, positive
from dccdf.problem.switches import Switches
from dccdf.tolerances import GRAM_RIDGE

#: The length of an equality's row in its penalty, beside columns of length 1. Any length gives a
#: true bound. This one makes it tight, and keeps the Gram matrix's rounding below `GRAM_RIDGE`.
EQUALITY_ROW_LENGTH = 100.0


def with_equality_penalty(
    squares: Squares, blocks: Sequence[Affine], equalities: Affine
) -> Squares:
    """Return `squares`, which was made from `blocks`, plus the equalities' squared residuals."""
    if not len(equalities):
        return squares
    factors = EQUALITY_ROW_LENGTH / positive(equalities.reach(1 / squares.lengths))
    linear_term = squares.q * squares.lengths  # `q` is held in u, and is given in v
    return Squares([*blocks, equalities.rescaled(factors)], linear_term)


class SwapTable(NamedTuple):
    """The change of the loss under each move."""

    #: The switch that each row drops. One more row, the last, drops none.
    leaving: Array
    #: Column j adds switch j. One more column, the last, adds none.
    changes: Array
    #: Whether the entering switch would take a negative value. It is None if there are no floors.
    enters_negative: Array | None


class Swaps:
    """Scores the moves that drop at most one switch, and add at most one."""

    def __init__(self, switches: Switches, coordinates: Coordinates) -> None:
        self._owners = coordinates.owners
        self._n_switch_rows = switches.owners.size
        self._has_groups = switches.owners.size > switches.count
        self._has_floors = switches.floors.any()
        self._is_bounded = self._has_floors or np.isfinite(switches.bounds).any()

        owners = switches.owners
        self._column_group_starts = _group_starts(owners)

        lower, upper = switches.bounds
        floor_below, floor_above = switches.floors[:, owners]
        allows_negative_state, allows_positive_state = switches.sides[:, owners]
        has_no_floor = floor_below + floor_above == 0
        self._may_be_negative = allows_negative_state | (has_no_floor & (lower < 0))
        self._may_be_positive = allows_positive_state & (upper > 0)
        #: The least and the greatest value of each entering coordinate, on each side of zero.
        self._negative_range = np.array([lower, np.minimum(-floor_below, upper)])
        self._positive_range = np.array([np.maximum(floor_above, lower), upper])

    def table(self, model: QuadraticModel) -> SwapTable:
        """Return change(i, j) for all moves. Over a group, the terms of its columns are summed."""
        support, hessian = model.support, model.hessian
        inverse_factor = _inverse_cholesky_factor(hessian, support)
        u, p = _point_on_support(model, inverse_factor)
        columns = slice(self._n_switch_rows)  # the coordinates j, which exclude the free ones
        projections = inverse_factor @ hessian.gram(support)[:, columns]
        schur = self._schur_complements(model, inverse_factor, projections)

        # Free coordinates come last in the support, and are never dropped.
        n_droppable = np.searchsorted(support, self._n_switch_rows)
        droppable = support[:n_droppable]
        u = u[:n_droppable]
        leaving = self._owners[droppable]
        starts = _group_starts(leaving) if self._has_groups else None
        directions, a = _orthonormalised(inverse_factor[:, :n_droppable], u, starts)

        # The terms that depend on i, with a last row of zeros for dropping nothing.
        a = np.append(a, 0.0)
        b = np.zeros((n_droppable + 1, self._n_switch_rows))
        np.matmul(directions.T, projections, out=b[:n_droppable])
        drop_changes = a**2 / 2 + np.append(p[droppable] * u, 0.0)
        slopes = b * a[:, None]
        curvatures = np.square(b, out=b)
        if starts is not None:
            leaving = leaving[starts]
            row_starts = np.append(starts, n_droppable)
            drop_changes = np.add.reduceat(drop_changes, row_starts)
            slopes = np.add.reduceat(slopes, row_starts)
            curvatures = np.add.reduceat(curvatures, row_starts)

        slopes += p[columns]
        curvatures += np.maximum(schur, GRAM_RIDGE)
        gains, enters_negative = self._gains(slopes, curvatures, hessian.lengths[columns])
        if self._has_groups:
            gains = np.add.reduceat(gains, self._column_group_starts, axis=1)
            if enters_negative is not None:
                enters_negative = enters_negative[:, self._column_group_starts]

        changes = np.empty((leaving.size + 1, gains.shape[1] + 1))
        np.subtract(drop_changes[:, None], gains, out=changes[:, :-1])
        changes[:, -1] = drop_changes
        return SwapTable(leaving, changes, enters_negative)

    def _schur_complements(
        self, model: QuadraticModel, inverse_factor: Array, projections: Array
    ) -> Array:
        """Return sⱼ, the squared distance of each entering column from the span of the support."""
        hessian, columns = model.hessian, slice(self._n_switch_rows)
        if hessian.sketch is None:  # Gⱼⱼ is 1, or 0 for a column of zeros
            return hessian.is_curved[columns] - np.einsum("ij,ij->j", projections, projections)
        # An operator's Gⱼⱼ is only an estimate, so measure the residual in its random sketch.
        coefficients = inverse_factor.T @ projections
        residuals = hessian.sketch[:, columns] - hessian.sketch[:, model.support] @ coefficients
        return np.einsum("ij,ij->j", residuals, residuals) + hessian.diagonal[columns]

    def _gains(
        self, slopes: Array, curvatures: Array, lengths: Array
    ) -> tuple[Array, Array | None]:
        """Return the maximum of slope·t − ½ curvature·t² over each entering coordinate's range.

        With floors, also return whether that t is negative. `slopes` may be overwritten.
        """
        if not self._is_bounded:
            gains = np.square(slopes, out=slopes)
            gains /= curvatures
            gains *= 0.5
            return gains, None
        steps = slopes / curvatures
        is_negative = self._may_be_negative & ((steps < 0) | ~self._may_be_positive)
        negative_low, negative_high = self._negative_range * lengths
        positive_low, positive_high = self._positive_range * lengths
        with np.errstate(invalid="ignore"):
            steps = np.where(
                is_negative,
                np.clip(steps, negative_low, negative_high),
                np.clip(steps, positive_low, positive_high),
            )
        steps[:, ~(self._may_be_negative | self._may_be_positive)] = 0.0
        gains = steps * (slopes - curvatures * steps / 2)
        if not self._has_groups:
            gains[steps == 0] = -np.inf  # an entry that would stay at zero is not worth adding
        return gains, is_negative if self._has_floors else None


def _group_starts(owners: Array) -> Array:
    """Return the index at which each run of equal owners begins."""
    return np.flatnonzero(np.diff(owners, prepend=-1))


def _inverse_cholesky_factor(hessian: Squares, support: Array) -> Array:
    """Return L⁻¹, where LLᵀ is G's block on the support. So K = L⁻ᵀL⁻¹."""
    if not support.size:
        return np.eye(0)
    return la.lapack.dtrtri(hessian.root(support), lower=True)[0]


def _point_on_support(model: QuadraticModel, inverse_factor: Array) -> tuple[Array, Array]:
    """Return u on the support and p everywhere, in units in which G's columns have length 1.

    Any nonzeros off the support are set to zero, and a Newton step on the support makes up for it.
    """
    support, hessian = model.support, model.hessian
    u = model.v * hessian.lengths[support]
    p = model.negative_gradient / hessian.lengths
    if not 0 < model.off_support.size <= hessian.capacity:
        return u, p
    removed = model.off_support_values * hessian.lengths[model.off_support]
    p_after_removal = p + removed @ hessian.gram(model.off_support)
    step = inverse_factor.T @ (inverse_factor @ (p_after_removal - p)[support])
    return u + step, p_after_removal - step @ hessian.gram(support)


def _orthonormalised(columns: Array, u: Array, starts: Array | None) -> tuple[Array, Array]:
    """Return the columns of L⁻¹, made orthonormal within each switch, and a, which is u to match.

    Column i has the length √Kᵢᵢ. For a group, the R of a QR factorisation takes that length's
    place. `starts` has the first column of each group, or is None if there are no groups.
    """
    if starts is None:
        norms = np.sqrt(np.einsum("ij,ij->j", columns, columns))
        return columns / norms, u / norms
    directions = columns.copy()
    a = u.copy()
    for start, stop in zip(starts, np.append(starts[1:], u.size), strict=False):
        Q, R = np.linalg.qr(directions[:, start:stop])
        directions[:, start:stop] = Q
        a[start:stop] = np.linalg.solve(R.T, a[start:stop])
    return directions, a
