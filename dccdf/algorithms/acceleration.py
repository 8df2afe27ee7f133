"""Anderson acceleration, which removes the DCA's slow linear tail.

The DCA is a fixed-point iteration x ↦ T(x). From the last few residuals rᵢ = T(xᵢ) − xᵢ, find the γ
that minimises ‖rₖ − Σ γᵢ(rᵢ₊₁ − rᵢ)‖, and take as the next anchor

    T(xₖ) − Σ γᵢ(T(xᵢ₊₁) − T(xᵢ)).

A majorant can be anchored anywhere, and its minimiser is feasible wherever that is. So the
extrapolated point is only ever an anchor, and a step from it is rejected if the objective rises.

The *anchor* is the point at which a step's convex upper bound, the *majorant*, touches the
objective, and T(x) minimises the majorant at x. An *edge* is the boundary of the domain of a
linearised function, as 0 is for √x. There the anchor is held back instead: see `EDGE_LAG`. All
vectors are in scaled coordinates, (x − centre) / unit.

H. Walker and P. Ni (2011), Anderson acceleration for fixed-point iterations.
"""

import numpy as np
from scipy.linalg.lapack import dgelss

from dccdf.algorithms.dca import AnchorRule, Descent
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.numerics import Array, norm_inf
from dccdf.problem.form import Form, Point, Scaling
from dccdf.tolerances import ROUNDING

#: The number of past residuals that an extrapolation draws on.
MEMORY = 6
#: The least cosine between two residuals. At a smaller one, the support is still being chosen.
MIN_COSINE = 0.9
#: Extrapolation begins after three steps if ‖rₖ‖/‖rₖ₋₁‖ > SLOW_RATE, and else after five. So where
#: the plain DCA is quick anyway, a callback sees its first five iterates.
SLOW_RATE = 0.5
#: The longest first extrapolation, in residuals. Each one that succeeds doubles it.
FIRST_RADIUS = 4.0
#: On the edge of a domain a slope may be infinite, as at √0, and would hold the point there for
#: good. So the anchor is T(x) − lag·(T(x) − x). The lag begins at EDGE_LAG, and is squared after
#: each step in which T(x) has not moved.
EDGE_LAG = 0.5
#: On an edge, T(x) has not moved if its change is at most EDGE_STILL·‖T(x)‖∞.
EDGE_STILL = 1e-4


def extrapolation(form: Form, stage: Stage) -> AnchorRule:
    """Return a rule that extrapolates the anchors of one descent."""
    anderson = Anderson(form.scaling)

    def next_anchor(anchor: Assessment, descent: Descent) -> Assessment:
        x = anderson.next_anchor(anchor.point, descent.end.point, descent.was_rejected)
        new = descent.end if x is None else stage.assess(form.point(x))
        is_outside_domain = new.violation == np.inf
        return descent.end if is_outside_domain else new

    return next_anchor


class Anderson:
    """Remembers the images T(x) and the residuals, in scaled coordinates."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._images: list[Array] = []
        self._residuals: list[Array] = []
        self._radius = FIRST_RADIUS
        self._lag = EDGE_LAG
        self._last = np.full(scaling.centre.size, np.inf)

    def next_anchor(self, anchor: Point, end: Point, was_rejected: bool) -> Array | None:
        """Return the next anchor after a step from `anchor`, or None for the step's `end`."""
        image, residual = self._scaling.apply(end.x), (end.x - anchor.x) / self._scaling.unit
        least_move = EDGE_STILL * norm_inf(image)
        is_still = norm_inf(image - self._last) <= least_move
        self._last = image
        if end.on_edge and not anchor.on_edge and norm_inf(residual) > least_move:
            self._lag = self._lag**2 if is_still else EDGE_LAG
            return self._scaling.invert(image - self._lag * residual)
        if was_rejected:
            self._images, self._residuals, self._radius = [], [], FIRST_RADIUS
            return None
        self._images = [*self._images[-MEMORY:], image]
        self._residuals = [*self._residuals[-MEMORY:], residual]
        if self._radius == FIRST_RADIUS and not _is_linear_tail(self._residuals):
            return None
        extrapolated = image + self._move(residual)
        # An entry that would cross the scaling's centre, which is usually 0, stops there.
        return self._scaling.invert(np.where(extrapolated * image > 0, extrapolated, 0))

    def _move(self, residual: Array) -> Array:
        size = norm_inf(self._residuals) or 1.0  # the squares of diverging ones would overflow
        changes = np.diff(self._residuals, axis=0) / size
        gamma = dgelss(changes @ changes.T, changes @ residual / size, ROUNDING)[1]
        move = -gamma @ np.diff(self._images, axis=0)
        if move @ residual <= 0:  # the fixed point is a saddle behind us: leave it faster
            move = self._radius * residual
        length, limit = np.linalg.norm(move), self._radius * np.linalg.norm(residual)
        self._radius *= 2
        return move * (limit / length) if length > limit else move


def _is_linear_tail(residuals: list[Array]) -> bool:
    if len(residuals) < 3:
        return False
    old, new = np.linalg.norm(residuals[-2]), np.linalg.norm(residuals[-1])
    is_aligned = residuals[-2] @ residuals[-1] > MIN_COSINE * old * new
    return bool(is_aligned and (new > SLOW_RATE * old or len(residuals) >= 5))
