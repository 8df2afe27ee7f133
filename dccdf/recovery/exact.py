"""Recognise a sparse exact fit.

For a generic A, a solution of Az = y with clearly fewer nonzeros than A's rank is almost surely
the signal that was measured. That is evidence, and no proof.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from dccdf.model.fit import Fit
from dccdf.model.program import FEASIBLE, Array, Point, Program, peak
from dccdf.penalties.checks import dense
from dccdf.recovery.linear import can_factorise, least_squares

#: "Clearly fewer" is at most this share of the rank. It leaves so many spare equations that no
#: search meets them all by chance.
SPARSE = 0.75
#: A point is near a sparse fit if few enough entries exceed this share of its largest.
VISIBLE = 1e-3
#: The residual of an exact fit in double precision.
ROUNDING = 1e-14
#: Each round adds up to this share of the rank as columns, and must cut the residual to `GAIN`.
ADDED, GAIN, ROUNDS = 0.05, 0.9, 12
#: Added columns fit the data's rounding too. They are real only if they cut it to this share.
DECISIVE = 1e-2
#: An entry is noise unless its effect on y is this many times the residual.
SIGNIFICANT = 10.0
#: A column lies in a span if its projection is short of its length by less than this share.
SPANNED = 1e-12
#: What one iterative solve is asked for. The rounds refine it.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class ExactFit:
    """Finds the sparse solution of Az = y that a point is near, if there is one."""

    fit: Fit
    rank: int
    precision: float

    def __call__(self, program: Program, point: Point) -> Point | None:
        """Return that solution, if it is also the only one on the span of its columns."""
        exact = self.nearest(program, point)
        if exact is None or self._is_ambiguous(np.flatnonzero(exact.x[: self.fit.weights.size])):
            return None
        return exact

    def nearest(self, program: Program, point: Point) -> Point | None:
        """Return that solution, if it also meets the program's constraints."""
        count = self.fit.weights.size
        z = self._refit(point.x[:count])
        if z is None:
            return None
        exact = program.point(np.concatenate([z, point.x[count:]]))
        met = exact.violation <= max(FEASIBLE, self.precision) and (exact.sides <= 0).all()
        return replace(exact, solver=point.solver) if met else None

    def _refit(self, z: Array) -> Array | None:
        fit = self.fit
        effect = abs(z) * fit.lengths
        support = np.flatnonzero(effect > VISIBLE * effect.max())
        if not self._is_sparse(support):
            return None
        z, error = self._on(support, z)
        whole, least = self._completed(support, z, error)
        if error > self.precision * fit.norm or least < DECISIVE * error:
            z, error = whole, least
        if error > self.precision * fit.norm:
            return None
        effect = abs(z) * fit.lengths
        kept = np.flatnonzero(effect > SIGNIFICANT * max(error, ROUNDING * peak(effect)))
        if kept.size < np.count_nonzero(z):
            z, error = self._on(kept, z)
        return z if error <= self.precision * fit.norm else None

    def _completed(self, support: Array, z: Array, error: float) -> tuple[Array, float]:
        """Add the entries that were too small to see, and show in the residual."""
        fit = self.fit
        for _ in range(ROUNDS):
            if error <= ROUNDING * fit.norm:
                break
            scores = abs(fit.adjoint @ fit.residual(z)) / fit.lengths
            best = np.argsort(scores)[-max(int(ADDED * self.rank), 3) :]
            wider = np.union1d(support, best[scores[best] > scores.max() / 10])
            if not self._is_sparse(wider):
                break
            better, smaller = self._on(wider, z)
            if smaller > GAIN * error:
                break
            z, error, support = better, smaller, wider
        return z, error

    def _on(self, support: Array, z: Array) -> tuple[Array, float]:
        """Return the best fit on a support, found as a correction to z, and its residual."""
        kept = np.zeros_like(z)
        kept[support] = z[support]
        residual = self.fit.residual(kept)
        if np.linalg.norm(residual) > ROUNDING * self.fit.norm:
            kept += least_squares(self.fit, support, residual, TOLERANCE)
            residual = self.fit.residual(kept)
        return kept, float(np.linalg.norm(residual))

    def _is_sparse(self, support: Array) -> bool:
        only_one = self.rank == self.fit.A.shape[1] and not self.fit.is_operator
        return bool(only_one or support.size <= SPARSE * self.rank)

    def _is_ambiguous(self, support: Array) -> bool:
        """Return whether another column lies in the span of these.

        A fit that is not the signal spans the signal's own columns. That never happens for a
        generic A, but does for ±1, sparse and block matrices.
        """
        fit, A = self.fit, self.fit.A
        if fit.is_operator or not support.size or self.rank == A.shape[1]:
            return False
        if not can_factorise(A):  # the rows that the columns do not reach are no evidence
            reached = (abs(A[:, support]) @ np.ones(support.size)) > 0
            return bool(support.size > SPARSE * reached.sum())
        basis = la.qr(dense(A[:, support]), mode="economic", check_finite=False)[0]
        inside = np.linalg.norm(basis.conj().T @ A, axis=0) / fit.lengths
        return bool(np.count_nonzero(inside > 1 - SPANNED) > support.size)
