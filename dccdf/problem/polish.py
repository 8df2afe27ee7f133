"""Make exact the zeros that a solver has only approached, so that a count can see them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dccdf.linalg.affine import Affine, product, scaled, selection, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import FEASIBLE, ROUNDING, Array, norm_inf, positive, svd
from dccdf.problem.atoms import SingularValues
from dccdf.problem.form import Form, Point

#: If the constraints or the loss object, the candidates within this factor of the largest of those
#: at fault are left alone, up to so many times.
RELEASE, RELEASES = 10.0, 4
#: A constraint's row weighs this much beside a zero's, which has to hold to the last digits.
YIELDING = 1e-3
#: A low rank and the constraints are met by projecting onto each in turn, at most this often.
ALTERNATIONS = 20


class Polisher:
    """Polishes the points of one form."""

    def __init__(self, form: Form) -> None:
        self._form, arguments = form, [term.argument for term in form.terms]
        self._spectra = [atom for atom in arguments if isinstance(atom, SingularValues)]
        inputs = [atom.inputs for atom in arguments if atom not in self._spectra]
        self._combinations = stack([rows for rows in inputs if rows.picks is None], form.size)
        self._linear = len(form.equalities) + len(form.inequalities)
        self._is_bounded = form.bounds.general.size < len(form.inequalities)
        #: What an entry is set to if it is near: a bound, or the zero of a penalty or of its own.
        self._goals = [*form.bounds[:2]] * self._is_bounded
        self._goals.append(np.where(form.scaling.centre == 0, 0.0, np.inf))
        for rows in (atom.inputs for atom in self._spectra):  # a zero there would raise the rank
            self._goals[-1][rows.absolute.adjoint(np.ones(len(rows))) > 0] = np.inf
        for rows in inputs:
            if rows.picks is not None and (rows.offset.any() or form.scaling.centre.any()):
                self._goals.append(np.full(form.size, np.inf))
                self._goals[-1][rows.picks[0]] = rows.roots

    def __call__(self, x: Array, noise: Array) -> Point:
        """Return the point near x with exact zeros and bounds, as far as the constraints allow."""
        form = self._form
        x = np.clip(x, *form.bounds[:2]) if self._is_bounded else x
        raw = form.point(x)
        if not (form.terms or len(form.edges)) or not (raw.is_feasible and noise.any()):
            return raw
        goal = self._goals[0]
        for other in self._goals[1:]:
            goal = np.where(abs(x - other) < abs(x - goal), other, goal)
        # How near each entry and each combination is to its goal, in units of the noise.
        entries = abs(x - goal) / positive(noise, np.finfo(float).tiny / ROUNDING**2)
        is_settled = raw.violation <= ROUNDING / 10 and not ((entries > 0) & (entries <= 1)).any()
        if is_settled and not (len(self._combinations) or self._spectra):
            return raw
        rows = abs(self._combinations(x)) / positive(self._combinations.reach(noise))
        for _ in range(RELEASES):
            fixed, zeros = entries <= 1, self._combinations[np.flatnonzero(rows <= 1)]
            y = self._projected(x, np.where(fixed, goal, x), fixed | form.integer, zeros, noise)
            point = raw if np.array_equal(x, y) else form.point(y)
            if not (blamed := self._objections(raw, point)).any():
                return point
            suspects = (blamed & fixed) * np.clip(entries, ROUNDING, 1)
            touching = np.where(self._combinations.absolute.matrix @ blamed > 0, rows, 0.0)
            touching[rows > 1] = 0.0
            least = max(norm_inf(suspects), norm_inf(touching)) / RELEASE
            if not least:
                break
            entries[suspects > least], rows[touching > least] = np.inf, np.inf
        return raw

    def _projected(self, x: Array, y: Array, fixed: Array, zeros: Affine, noise: Array) -> Array:
        """Move the free entries of y as little as it takes to meet the zeros and active rows."""
        form, (ties, zeros) = self._form, _Ties.among(zeros, fixed)
        y, moves = ties.equalised(y), ties.moves(positive(noise))
        inexact = (abs(zeros(y)) > ROUNDING / 10 * zeros.terms(y)).any()
        tails = self._tails(y, noise)
        if inexact or tails or self._harmed(x, y)[: self._linear].any():
            active = np.flatnonzero(form.inequalities(x) >= -form.inequalities.reach(noise))
            kept = [(form.equalities, YIELDING), (form.inequalities[active], YIELDING)]
            for _ in range(ALTERNATIONS):
                y = _corrected(y, moves, [(zeros, 1.0), *kept, *((rows, 1.0) for rows in tails)])
                if tails and self._harmed(x, y).any():
                    y = _corrected(y, moves, [(zeros, 1.0), *kept])
                if not (tails := tails and self._tails(y, noise)):
                    break
        return ties.equalised(np.clip(y, form.bounds.lower, form.bounds.upper))

    def _tails(self, x: Array, noise: Array) -> list[Affine]:
        """Return the distance from low rank of each matrix that has noise for singular values."""
        tails = []
        for atom in self._spectra:
            v = atom.inputs(x)
            left, singular, right = svd(atom.matrix(v))
            is_noise = singular <= np.linalg.norm(atom.inputs.reach(noise)) / np.sqrt(atom.size)
            if atom.rounded(x)[is_noise].any():
                target = atom.vector(left * (singular * ~is_noise) @ right)
                tails.append(Affine(atom.inputs.matrix, atom.inputs.offset - target))
        return tails

    def _harmed(self, x: Array, y: Array) -> Array:
        """Return which constraints the move from x to y violates, each by its own terms alone."""
        form, linear, before = self._form, self._linear, 2 * self._form.excesses(x)
        least = form.scaling.unit * bool(self._spectra)
        sizes = form.sizes(y, np.maximum(np.maximum(abs(x), abs(y)), least), 0 * x)
        allowed = form.tolerance / 2 * sizes
        if not self._spectra:  # a linear row can be met as it was, or to the data's precision
            allowed[:linear] = np.clip(before, form.precision * sizes, allowed)[:linear]
        if form.is_large:  # its tolerance of a ball's terms may exceed the radius
            radii = np.maximum(
                abs(form.convex.affine.offset) * 10, sizes[linear:] * FEASIBLE / form.tolerance
            )
            allowed[linear:] = np.minimum(allowed[linear:], form.tolerance / 2 * radii)
        allowed[linear:] = np.maximum(allowed, before)[linear:]
        return ~(form.excesses(y) <= allowed)

    def _objections(self, raw: Point, point: Point) -> Array:
        """Return the entries of x that appear in what the polish has made worse."""
        form, harmed = self._form, self._harmed(raw.x, point.x)
        worse = ~(point.dc_values <= np.maximum(raw.dc_values, 0) + form.tolerance * raw.dc_sizes)
        allowed = form.tolerance * max(form.loss_size, abs(raw.loss))
        linear = np.split(harmed, np.cumsum([len(form.equalities), len(form.inequalities)]))
        if linear[2].any() or worse.any() or not point.loss <= raw.loss + allowed:
            return np.ones(form.size, dtype=bool)
        pairs = zip((form.equalities, form.inequalities), linear, strict=False)
        blamed = sum(rows.absolute.adjoint(own + 0.0) for rows, own in pairs if own.any())
        return (blamed + np.zeros(form.size) > 0) | (not point.is_feasible and not harmed.any())


def _corrected(x: Array, moves: sp.csr_array, blocks: list[tuple[Affine, float]]) -> Array:
    """Return x plus the shortest sum of these moves that makes the weighted rows least."""
    rows = stack([rows for rows, _ in blocks], x.size)
    weights = np.concatenate([np.full(len(rows), weight) for rows, weight in blocks])
    factors = weights / positive(rows.reach(moves @ np.ones(moves.shape[1])), np.inf)
    if not factors.any():
        return x
    matrix = scaled(product(rows.matrix, moves), factors)
    return x + moves @ least_norm(matrix, -factors * rows(x))


class _Ties(NamedTuple):
    """The sets of entries whose differences are to be zero, as the regions of an image are."""

    labels: Array
    fixed: Array

    @classmethod
    def among(cls, zeros: Affine, fixed: Array) -> tuple["_Ties", Affine]:
        """Return the ties that some rows state, and the other rows."""
        if not len(zeros):
            return cls(np.arange(fixed.size), fixed), zeros
        M = sp.csr_array(getattr(zeros.matrix, "explicit", zeros.matrix))
        is_tie = (np.diff(M.indptr) == 2) & (M @ np.ones(fixed.size) == 0) & (zeros.offset == 0)
        is_tie &= getattr(zeros.matrix, "owners", -1) < 0
        ends = M[is_tie].indices.reshape(-1, 2).T
        graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (fixed.size, fixed.size))
        labels = connected_components(graph, directed=False)[1]
        return cls(labels, fixed), zeros[np.flatnonzero(~is_tie)]

    def equalised(self, x: Array) -> Array:
        """Give each set's entries the very same number: that of a fixed one, or else their mean."""
        labels, common = self.labels, np.empty(self.labels.max() + 1)
        common[labels] = x
        common += np.bincount(labels, x - common[labels]) / np.bincount(labels)
        common[labels[self.fixed]] = x[self.fixed]
        return common[labels]

    def moves(self, lengths: Array) -> sp.csr_array:
        """Return a column for each set that is free to move, about as long as its entries' own."""
        counts, is_free = np.bincount(self.labels), np.bincount(self.labels, self.fixed) == 0
        each = np.bincount(self.labels, lengths) / counts**1.5
        places = np.where(is_free, np.cumsum(is_free) - 1, -1)
        return selection(places[self.labels], is_free.sum(), each[self.labels])
