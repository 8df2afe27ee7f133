"""The tight surrogate, for F that is not concave.

S lies above F and touches it at t0 if S′ ≤ f to the left of t0, and S′ ≥ f to the right. Here S′
is the least value of f on [0, t0], then a ramp through f(t0) that is just steep enough. No ramp
can follow a jump in f, so the nearest jump gets a hinge. Where f is vertical, so that the ramp
would be too steep for a solver, the ramp is capped and the hinge moves to t0 instead.

f is known from a table, which resolves t to a relative SECANT_SPAN. So for t0 that near a pole at
some t > 0, S may dip below F, by at most the mass in between.
"""

from functools import lru_cache

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array
from dccdf.penalties.density_table import MARGIN, SECANT_SPAN, tabulate_density

# Entries are compared with nodes in blocks of BLOCK pairs, which stay in the CPU's cache.
BLOCK = 2**14


class _Majoriser:
    """What the tight surrogates of one penalty have in common."""

    def __init__(self, penalty: Penalty) -> None:
        self.table = table = tabulate_density(penalty)
        self.has_hinge = bool(table.jumps.size or table.slopes().max() > table.cap)
        self.least = np.minimum.accumulate(table.f)
        self.least_since_jump = np.concatenate(
            [np.minimum.accumulate(piece) for piece in np.split(table.f, table.jumps)]
        )
        # The steepest secant from any point ends at a node where f rises.
        ends = np.append(table.rises, True) | np.append(False, table.rises)
        self.t, self.f = table.t[ends], table.f[ends]
        # Over a cell where f is linear the steepest secant is convex in t0, so a chord bounds it.
        self.at_nodes = None
        if not (self.has_hinge or table.has_pole):
            none = np.zeros(table.t.size)
            self.at_nodes = self._steepest(table.t, table.f, none, none)

    def __call__(self, t0: Array) -> tuple[Array, Array, Array, tuple[tuple[Array, Array], ...]]:
        """Return the slope, curvature, knee and hinges of the surrogate at t0."""
        # A sparse point repeats its zeros.
        t0, where = np.unique(t0, return_inverse=True)
        f0 = self.table.density(t0)
        node = np.searchsorted(self.table.t, t0, side="right") - 1
        slope = np.where(node < 0, f0, np.minimum(f0, self.least[node]))
        height, corner = self._nearest_jump(t0, f0, node)
        ramp = f0 - height * (t0 >= corner)

        if self.at_nodes is None:
            curvature = self._steepest(t0, ramp, height, corner)
        else:
            curvature = np.interp(t0, self.table.t, self.at_nodes)
        if self.has_hinge:
            for rows in self._blocks(np.flatnonzero(curvature > self.table.cap)):
                ramp[rows], above = self._capped(t0[rows], f0[rows])
                height[rows], corner[rows] = above - ramp[rows], t0[rows]
                curvature[rows] = self.table.cap

        climb = np.maximum(ramp - slope, 0.0)
        run = np.divide(climb, curvature, out=np.zeros_like(t0), where=curvature > 0)
        slope = np.where(curvature > 0, slope, ramp)
        hinges = ((height[where], corner[where]),) if self.has_hinge else ()
        return slope[where], curvature[where], (t0 - run)[where], hinges

    def _nearest_jump(self, t0: Array, f0: Array, node: np.ndarray) -> tuple[Array, Array]:
        """Return the height and corner of the hinge at the nearest jump, as seen from t0."""
        if not self.table.jumps.size:
            return np.zeros_like(t0), t0.copy()
        jump = self.table.nearest_jump(t0)
        corner, below, above = self.table.t[jump], self.table.f[jump - 1], self.table.f[jump]
        behind = np.minimum(f0, self.least_since_jump[node]) - below
        ahead = above - np.maximum(below, f0)
        return np.maximum(np.where(t0 >= corner, behind, ahead), 0.0), corner

    def _steepest(self, t0: Array, ramp: Array, height: Array, corner: Array) -> Array:
        """Return the slope that a ramp through (t0, ramp) needs, given the hinge."""
        slopes = np.empty_like(t0)
        for rows in self._blocks(np.arange(t0.size)):
            f = self.f
            if self.table.jumps.size:
                f = f - height[rows, None] * (self.t >= corner[rows, None])
            gap, f = self._seen_from(t0[rows], f)
            with np.errstate(over="ignore"):
                slopes[rows] = MARGIN * ((f - ramp[rows, None]) / gap).max(axis=1, initial=0.0)
        return slopes

    def _capped(self, t0: Array, f0: Array) -> tuple[Array, Array]:
        """Return S′ just left and just right of t0, for a ramp of the largest slope allowed."""
        gap, f = self._seen_from(t0, self.f)
        needed = f - self.table.cap * (self.t - t0[:, None])
        left = needed.min(axis=1, where=gap < 0, initial=np.inf)
        right = needed.max(axis=1, where=gap > 0, initial=0.0)
        return np.minimum(left, f0), np.maximum(right, f0)

    def _seen_from(self, t0: Array, f: Array) -> tuple[Array, Array]:
        """Return each node's signed distance from each t0, and the value S′ must respect there."""
        behind = t0[:, None] - self.t
        span = (SECANT_SPAN * t0 + np.finfo(float).tiny)[:, None]
        gap = np.copysign(np.maximum(np.abs(behind), span), -behind)
        if self.table.has_pole:
            # A ramp that reaches this height has lifted S above 1, so it need not follow f further.
            with np.errstate(over="ignore"):
                enough = 2 * (1 - self.table.penalty.cdf(t0))[:, None] / gap
            f = np.where(gap > 0, np.minimum(f, enough), f)
        return gap, f

    def _blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        size = max(1, BLOCK // self.t.size)
        return [rows[start : start + size] for start in range(0, rows.size, size)]


tight_majoriser = lru_cache(maxsize=64)(_Majoriser)
