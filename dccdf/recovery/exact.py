"""Recognise a sparse exact fit.

For a generic A, a solution of Az = y with clearly fewer nonzeros than A's rank is almost surely
the signal that was measured. That is evidence, and no proof.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dccdf.model.fit import Fit
from dccdf.model.program import FEASIBLE, Array, Point, Program, peak
from dccdf.recovery.linear import least_squares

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
#: What one iterative solve is asked for. The rounds refine it.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class ExactFit:
    """Finds the sparse solution of Az = y that a point is near, if there is one."""

    fit: Fit
    rank: int
    precision: float

    def __call__(self, program: Program, point: Point) -> Point | None:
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
        A = self.fit.A
        if self.fit.is_operator:
            return bool(support.size <= SPARSE * self.rank)
        if self.rank == A.shape[1]:  # there is only one solution
            return True
        if support.size > SPARSE * self.rank:
            return False
        # Rows that these columns do not reach are met for free, and are no evidence.
        part = A[:, support]
        reached = np.count_nonzero(np.diff(part.indptr) if sp.issparse(A) else part.any(axis=1))
        return bool(support.size <= SPARSE * reached)
