"""Choose the next anchor. Anderson's extrapolation removes the loop's slow linear tail.

A majorant can be anchored anywhere, and its minimiser is feasible wherever that is. So a guess is
only ever used as an anchor, and the loop drops the step if the objective rises.
"""

import numpy as np
from scipy.linalg.lapack import dgelss

from dccdf.numerics import Array, norm_inf
from dccdf.problem.form import Point, Scaling

#: How many past steps a guess draws on.
MEMORY = 6
#: Steps are left alone while they turn by more than this cosine allows: the iteration is still
#: choosing its support.
ALIGNED = 0.9
#: Guessing begins after three steps if each is over this share of the last, and else after five.
SLOW = 0.5
#: A guess goes no further than this many steps, at first. Each success doubles it.
REACH = 4.0
#: On the edge of a domain a slope may be infinite, as at √0, and would hold the point there for
#: good. So the anchor lags behind by this share of each step, until it is this near. While the
#: point stays as near to where it was, the share is squared at each step.
LAG, ARRIVED = 0.5, 1e-4


class Extrapolation:
    """Watches the map from anchors to minimisers, and guesses its fixed point."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._points: list[Array] = []
        self._steps: list[Array] = []
        self._reach, self._lag, self._last = REACH, LAG, np.inf + scaling.centre

    def next(self, anchor: Point, current: Point, dropped: bool) -> Array | None:
        """Return the next anchor, or None for the current point."""
        x, step = self._scaling.apply(current.x), (current.x - anchor.x) / self._scaling.unit
        is_idle, self._last = norm_inf(x - self._last) <= ARRIVED * norm_inf(x), x
        if current.on_edge and not anchor.on_edge and norm_inf(step) > ARRIVED * norm_inf(x):
            self._lag = self._lag**2 if is_idle else LAG
            return self._scaling.invert(x - self._lag * step)
        if dropped:
            self._points, self._steps, self._reach = [], [], REACH
            return None
        self._points = [*self._points[-MEMORY:], x]
        self._steps = [*self._steps[-MEMORY:], step]
        if self._reach == REACH and not _is_tail(self._steps):
            return None
        size = norm_inf(self._steps) or 1.0  # the squares of diverging steps would overflow
        changes = np.diff(self._steps, axis=0) / size
        gram, pull = changes @ changes.T, changes @ step / size
        move = -dgelss(gram, pull, 1e-12)[1] @ np.diff(self._points, axis=0)
        if move @ step <= 0:  # the fixed point is a saddle behind us: leave it faster
            move = self._reach * step
        length, limit = np.linalg.norm(move), self._reach * np.linalg.norm(step)
        self._reach *= 2
        guess = x + (move * (limit / length) if length > limit else move)
        # An entry that the guess takes through zero would stop there.
        return self._scaling.invert(np.where(guess * x > 0, guess, 0))


def _is_tail(steps: list[Array]) -> bool:
    if len(steps) < 3:
        return False
    old, new = np.linalg.norm(steps[-2]), np.linalg.norm(steps[-1])
    aligned = steps[-2] @ steps[-1] > ALIGNED * old * new
    return bool(aligned and (new > SLOW * old or len(steps) >= 5))
