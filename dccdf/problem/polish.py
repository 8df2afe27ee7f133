"""Make exact the zeros that a solver has only approached.

A solver returns 10⁻⁹ where the minimiser has 0. `L0` would count that entry, and a penalty that is
infinitely steep at 0 would give it a wrong weight. The solver's *noise* is its estimate of each
entry's error, and what is zero within the noise is made zero exactly:

1. Each entry within its noise of a *target*, which is a bound or a penalty's zero, is set to it.
2. The other entries take a least-norm step that zeroes the small *combinations*, and keeps the
   active linear constraints. A combination is a penalised affine row of several entries, such as
   a difference in total variation. Small singular values are removed by alternating projections.
3. If that harms a constraint or the loss (the objective without penalties), the largest of the
   values that were zeroed there are taken to be real, and the polish is tried again without them.

If no attempt succeeds, the solver's point is returned, within its bounds.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dccdf.linalg.affine import Affine, product, scaled, selection, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import Array, norm_inf, positive, svd
from dccdf.problem.atoms import SingularValues
from dccdf.problem.form import Form, Point
from dccdf.tolerances import FEASIBLE, POLISHED_RESIDUAL, ROUNDING

#: The attempts at a polish. Each failure lowers the threshold for a zero by `RELEASE_RATIO`, so the
#: last one allows for a noise that was overestimated a thousandfold.
MAX_ATTEMPTS = 4
#: After a failure, a suspect value above (largest suspect)/RELEASE_RATIO is no longer made zero.
RELEASE_RATIO = 10.0
#: A constraint's weight in the least-squares step, where a zero's is 1. A constraint has a
#: tolerance, whereas a zero must hold to the last digits.
CONSTRAINT_WEIGHT = 1e-3
#: The most alternating projections onto low rank and the constraints. Each costs an SVD.
MAX_ALTERNATIONS = 20


class Polisher:
    """Polishes the points of one problem in standard form."""

    def __init__(self, form: Form) -> None:
        self._form = form
        arguments = [term.argument for term in form.terms]
        #: The penalties' arguments that are singular values.
        self._spectra = [atom for atom in arguments if isinstance(atom, SingularValues)]
        penalised = [atom.inputs for atom in arguments if atom not in self._spectra]
        self._combinations = stack([rows for rows in penalised if rows.picks is None], form.size)
        self._n_linear = len(form.equalities) + len(form.inequalities)
        self._is_bounded = form.bounds.general.size < len(form.inequalities)
        self._targets = self._list_targets(penalised)

    def __call__(self, x: Array, noise: Array) -> Point:
        """Return the point near x with exact zeros and bounds, as far as the constraints allow."""
        form = self._form
        if self._is_bounded:
            x = form.bounds.clip(x)
        raw = form.point(x)
        needs_exact_values = form.terms or len(form.edges)
        if not (needs_exact_values and raw.is_feasible and noise.any()):
            return raw

        # Distances are in units of the noise, so those up to 1 are to be made 0.
        target = self._nearest_target(x)
        least_noise = np.finfo(float).tiny / ROUNDING**2  # stands for 0, and causes no overflow
        entry_distances = abs(x - target) / positive(noise, least_noise)
        would_move = ((entry_distances > 0) & (entry_distances <= 1)).any()
        is_exact = raw.violation <= POLISHED_RESIDUAL and not would_move
        if is_exact and not (len(self._combinations) or self._spectra):
            return raw
        row_distances = abs(self._combinations(x)) / positive(self._combinations.reach(noise))

        for _ in range(MAX_ATTEMPTS):
            is_snapped = entry_distances <= 1
            snapped = np.where(is_snapped, target, x)
            zero_rows = self._combinations[np.flatnonzero(row_distances <= 1)]
            y = self._projected(x, snapped, is_snapped | form.integer, zero_rows, noise)
            point = raw if np.array_equal(x, y) else form.point(y)
            is_blamed = self._blamed_entries(raw, point)
            if not is_blamed.any():
                return point

            # The suspects are the zeroed values that involve a blamed entry. An entry that was on
            # its target already is one too, though the least, since holding it there may harm.
            suspect_entries = (is_blamed & is_snapped) * np.clip(entry_distances, ROUNDING, 1)
            has_blamed_entry = self._combinations.absolute.matrix @ is_blamed > 0
            suspect_rows = np.where(has_blamed_entry, row_distances, 0.0)
            suspect_rows[row_distances > 1] = 0.0
            threshold = max(norm_inf(suspect_entries), norm_inf(suspect_rows)) / RELEASE_RATIO
            if not threshold:
                break
            entry_distances[suspect_entries > threshold] = np.inf
            row_distances[suspect_rows > threshold] = np.inf
        return raw

    def _list_targets(self, penalised: list[Affine]) -> list[Array]:
        """Return arrays of the values that entries may be set to. Infinity stands for none."""
        form = self._form
        targets = [form.bounds.lower, form.bounds.upper] if self._is_bounded else []
        zeros = np.where(form.scaling.centre == 0, 0.0, np.inf)
        for atom in self._spectra:  # to zero one entry of a matrix would raise its rank
            is_in_matrix = atom.inputs.absolute.adjoint(np.ones(len(atom.inputs))) > 0
            zeros[is_in_matrix] = np.inf
        targets.append(zeros)
        for rows in penalised:
            if rows.picks is not None and (rows.offset.any() or form.scaling.centre.any()):
                columns, _ = rows.picks
                roots = np.full(form.size, np.inf)
                roots[columns] = rows.roots
                targets.append(roots)
        return targets

    def _nearest_target(self, x: Array) -> Array:
        nearest = self._targets[0]
        for target in self._targets[1:]:
            nearest = np.where(abs(x - target) < abs(x - nearest), target, nearest)
        return nearest

    def _projected(
        self, x: Array, snapped: Array, is_fixed: Array, zero_rows: Affine, noise: Array
    ) -> Array:
        """Move the free entries of `snapped` until the zero rows, and those active at x, are 0."""
        form = self._form
        groups, zero_rows = _EqualGroups.split_from(zero_rows, is_fixed)
        y = groups.equalised(snapped)
        has_inexact_zero = (abs(zero_rows(y)) > POLISHED_RESIDUAL * zero_rows.terms(y)).any()
        rank_residuals = self._rank_residuals(y, noise)
        if has_inexact_zero or rank_residuals or self._is_harmed(x, y)[: self._n_linear].any():
            directions = groups.directions(positive(noise))
            active = np.flatnonzero(form.inequalities(x) >= -form.inequalities.reach(noise))
            linear = [
                (zero_rows, 1.0),
                (form.equalities, CONSTRAINT_WEIGHT),
                (form.inequalities[active], CONSTRAINT_WEIGHT),
            ]
            for _ in range(MAX_ALTERNATIONS):
                y = _corrected(y, directions, linear + [(rows, 1.0) for rows in rank_residuals])
                if not rank_residuals:
                    break
                if self._is_harmed(x, y).any():
                    y = _corrected(y, directions, linear)
                rank_residuals = self._rank_residuals(y, noise)
                if not rank_residuals:
                    break
        return groups.equalised(form.bounds.clip(y))

    def _rank_residuals(self, x: Array, noise: Array) -> list[Affine]:
        """Return the map X − (X's truncated SVD at x), for each X with singular values of noise."""
        residuals = []
        for atom in self._spectra:
            left, singular, right = svd(atom.matrix(atom.inputs(x)))
            # A matrix of errors E has singular values whose root mean square is ‖E‖_F/√size.
            is_noise = singular <= np.linalg.norm(atom.inputs.reach(noise)) / np.sqrt(atom.size)
            if atom.rounded(x)[is_noise].any():
                truncated = atom.vector(left * (singular * ~is_noise) @ right)
                residuals.append(Affine(atom.inputs.matrix, atom.inputs.offset - truncated))
        return residuals

    def _is_harmed(self, x: Array, y: Array) -> Array:
        """Return which convex constraints the move from x to y violates, ordered as `excesses`.

        The polish may use half the tolerance, relative to each constraint's summands at x and y.
        A nonlinear constraint may also be violated by twice what it was at x.
        """
        form = self._form
        linear, nonlinear = slice(self._n_linear), slice(self._n_linear, None)
        doubled = 2 * form.excesses(x)
        entry_sizes = np.maximum(abs(x), abs(y))
        if self._spectra:  # an SVD resolves no entry more finely than a typical one
            entry_sizes = np.maximum(entry_sizes, form.scaling.unit)
        sizes = form.sizes(y, entry_sizes, origin=0 * x)
        allowed = form.tolerance / 2 * sizes
        if not self._spectra:  # a linear row can be met about as it was, or to the data's precision
            allowed[linear] = np.clip(doubled, form.precision * sizes, allowed)[linear]
        if form.is_large:
            # Its tolerance is loose, and tolerance·size may exceed the r of ‖Ax − b‖ ≤ r. So the
            # size is cut to 10·r, though never to less than what the usual tolerance would allow.
            # A form with cones is never large, so the nonlinear rows are those of `form.convex`.
            radii = abs(form.convex.affine.offset)
            cut_sizes = np.maximum(10 * radii, sizes[nonlinear] * FEASIBLE / form.tolerance)
            allowed[nonlinear] = np.minimum(allowed[nonlinear], form.tolerance / 2 * cut_sizes)
        allowed[nonlinear] = np.maximum(allowed, doubled)[nonlinear]
        return ~(form.excesses(y) <= allowed)  # NaN counts as harm

    def _blamed_entries(self, raw: Point, polished: Point) -> Array:
        """Return the entries in the linear rows that the polish harmed, or all for other harm."""
        form = self._form
        is_harmed = self._is_harmed(raw.x, polished.x)
        dc_limits = np.maximum(raw.dc_values, 0) + form.tolerance * raw.dc_sizes
        loss_limit = raw.loss + form.tolerance * max(form.loss_size, abs(raw.loss))
        if (
            is_harmed[self._n_linear :].any()
            or not (polished.dc_values <= dc_limits).all()
            or not polished.loss <= loss_limit
            or not (polished.is_feasible or is_harmed.any())
        ):
            return np.ones(form.size, dtype=bool)
        is_blamed = np.zeros(form.size, dtype=bool)
        by_block = np.split(is_harmed[: self._n_linear], [len(form.equalities)])
        for rows, harmed in zip((form.equalities, form.inequalities), by_block, strict=True):
            if harmed.any():
                is_blamed |= rows.absolute.adjoint(harmed.astype(float)) > 0
        return is_blamed


def _corrected(x: Array, directions: sp.csr_array, blocks: list[tuple[Affine, float]]) -> Array:
    """Return x + directions·d, for the shortest d that minimises the rows' weighted squares.

    `blocks` holds rows with their weight. Each row is first divided by how far it can be moved.
    """
    rows = stack([rows for rows, _ in blocks], x.size)
    weights = np.concatenate([np.full(len(rows), weight) for rows, weight in blocks])
    step_sizes = directions @ np.ones(directions.shape[1])
    factors = weights / positive(rows.reach(step_sizes), np.inf)
    if not factors.any():
        return x
    matrix = scaled(product(rows.matrix, directions), factors)
    return x + directions @ least_norm(matrix, -factors * rows(x))


class _EqualGroups(NamedTuple):
    """A partition of x into groups of equal entries, such as the flat regions of an image.

    To give a group one value zeroes its differences exactly, which least squares would not.
    """

    #: The group of each entry.
    labels: Array
    #: Which entries must keep their values.
    is_fixed: Array

    @classmethod
    def split_from(cls, zero_rows: Affine, is_fixed: Array) -> tuple["_EqualGroups", Affine]:
        """Return the groups that the rows a·(xᵢ − xⱼ) connect, and the rows of any other shape."""
        n = is_fixed.size
        if not len(zero_rows):
            return cls(np.arange(n), is_fixed), zero_rows
        matrix = zero_rows.matrix
        M = sp.csr_array(matrix.explicit if zero_rows.is_operator else matrix)
        is_difference = (np.diff(M.indptr) == 2) & (M @ np.ones(n) == 0) & (zero_rows.offset == 0)
        if zero_rows.is_operator:
            is_difference &= matrix.owners < 0  # no operator adds to the row
        i, j = M[is_difference].indices.reshape(-1, 2).T
        graph = sp.csr_array((np.ones(i.size), (i, j)), (n, n))
        _, labels = connected_components(graph, directed=False)
        return cls(labels, is_fixed), zero_rows[np.flatnonzero(~is_difference)]

    def equalised(self, x: Array) -> Array:
        """Give each group's entries one value: that of a fixed entry, or else their mean."""
        labels = self.labels
        # The mean is taken relative to one member, so that it is exact if all are equal already.
        values = np.empty(labels.max() + 1)
        values[labels] = x
        values += np.bincount(labels, x - values[labels]) / np.bincount(labels)
        values[labels[self.is_fixed]] = x[self.is_fixed]
        return values[labels]

    def directions(self, noise: Array) -> sp.csr_array:
        """Return a column that moves each group with no fixed entry, of norm its mean noise."""
        counts = np.bincount(self.labels)
        is_free = np.bincount(self.labels, self.is_fixed) == 0
        heights = np.bincount(self.labels, noise) / counts**1.5  # the mean, over √count
        columns = np.where(is_free, np.cumsum(is_free) - 1, -1)
        return selection(columns[self.labels], is_free.sum(), heights[self.labels])
