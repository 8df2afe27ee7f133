"""The engine for operators, and for matrices that are large, sparse or complex.

This is ADMM in its Douglas–Rachford form: shrink, fit the data, repeat. Halpern's averaging, with
restarts that rebalance the step, keeps the convergence linear on the ℓ1 problems, where plain
ADMM crawls.
"""

import time
from dataclasses import replace

import numpy as np

from dccdf.engines.projection import Projection
from dccdf.engines.protocol import SolverError
from dccdf.model.fit import Fit
from dccdf.model.program import FEASIBLE, Array, Majorant, Point, peak
from dccdf.penalties.surrogates import Surrogate

#: The relative distance between the sparse and the fitted point at which a solve ends, and the
#: most iterations that it may take: for an answer, and for a mere step towards one.
FINE, ROUGH = (1e-10, 50_000), (1e-3, 60)
#: Restart once the distance has fallen to this share, or the epoch is this share of the solve.
PROGRESS, LONG = 0.2, 0.3
#: The first step shrinks a typical entry by this share of the largest.
FIRST_STEP = 0.1


class AdmmEngine:
    """Keeps its primal and dual points from one subproblem to the next."""

    def __init__(self, fit: Fit) -> None:
        self.program = fit
        self._project = Projection(fit)
        self._z = np.zeros(fit.weights.size, dtype=fit.y.dtype)
        # The dual point and the step are kept relative to the surrogate's steepness.
        self._dual = 0 * self._z
        self._reach = FIRST_STEP * float(fit.spread[0])

    def solve(self, majorant: Majorant) -> Point:
        fit, surrogate = self.program, majorant.surrogates[0]
        if _is_free(fit, surrogate, majorant.anchor):
            assert majorant.anchor is not None
            return replace(majorant.anchor, solver="admm", accurate=True)
        tolerance, limit = ROUGH if majorant.rough else FINE
        size = np.full(self._z.size, self._reach)
        steepness = peak(surrogate(size) - surrogate(0 * size)) / self._reach
        steepness = steepness or fit.loss_size / self._reach or 1.0
        step, z, dual = self._reach / steepness, self._z, self._dual * steepness
        origin = v = z + step * dual
        epoch, first, distance = 0, np.inf, 1.0
        for count in range(1, limit + 1):
            z = _shrink(surrogate, v, step)
            move = self._project(2 * z - v, step, max(min(distance, 1.0), tolerance) / 100) - z
            distance = float(np.linalg.norm(move) / max(np.linalg.norm(z), fit.spread[0]))
            if not distance > tolerance or time.time() > majorant.deadline:
                break
            epoch += 1
            first = distance if epoch == 1 else first
            if epoch > 1 and (distance <= PROGRESS * first or epoch >= max(LONG * count, 10)):
                last_z, last_dual = _split(surrogate, origin, step)
                z, dual = _split(surrogate, v + move, step)
                step = _rebalanced(step, z - last_z, dual - last_dual)
                origin = v = z + step * dual
                epoch = 0
            else:
                v = (origin + epoch * (v + 2 * move)) / (epoch + 1)
        if not np.isfinite(distance):
            raise SolverError("ADMM met a value that is not finite")
        self._z, dual = _split(surrogate, v, step)
        self._dual = dual / steepness
        point = fit.point(self._z, 0.0 if majorant.rough else 10 * tolerance)
        return replace(point, solver="admm", accurate=distance <= FEASIBLE)


def _is_free(fit: Fit, surrogate: Surrogate, point: Point | None) -> bool:
    """Return whether the point is feasible and costs nothing, so that none is better."""
    if point is None or fit.noise is None or point.violation > FEASIBLE / 10:
        return False
    return bool((surrogate(abs(point.x)) == surrogate(np.zeros(point.x.size))).all())


def _shrink(surrogate: Surrogate, v: Array, step: float) -> Array:
    return np.sign(v) * surrogate.prox(abs(v), step)


def _split(surrogate: Surrogate, v: Array, step: float) -> tuple[Array, Array]:
    """Return the primal and the dual point that v = z + step·dual stands for."""
    z = _shrink(surrogate, v, step)
    return z, (v - z) / step


def _rebalanced(step: float, primal_move: Array, dual_move: Array) -> float:
    """Move the step, by at most a factor of ten, towards that at which both move equally far."""
    primal, dual = np.linalg.norm(primal_move), step * np.linalg.norm(dual_move)
    return step * float(np.clip(np.sqrt(primal / dual), 0.1, 10)) if primal and dual else step
