"""A table of a density that is not monotone: where it rises, jumps up, or has a pole."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np

from dccdf.penalties.checks import Array

# A cell is halved until a straight line fits f this well. That takes a few hundred nodes, and
# leaves an error in the slope of f which MARGIN covers.
FIT = 2e-4
MARGIN = 1.05
# A cell that holds less of F's rise than this cannot move F by more than rounding does.
NEGLIGIBLE_MASS = 1e-13
# Where f falls and holds so little mass, its shape is immaterial. This spares tails and poles at 0.
SMALL_MASS = 1e-6
# A cell this narrow, relative to t, which still does not fit holds a jump or a pole. A density
# found by differences cannot place a jump much better.
SHARP = 1e-9
# Secants of f are taken over at least this much of t, so that errors in f do not swamp them.
SECANT_SPAN = 1e-7
# A relative rise in f smaller than this may be the error of a density found by differences.
LEAST_RISE = 1e-8
# Curvature is capped at this multiple of the squared typical density. Solvers still reach full
# accuracy there, and the cap binds only very near a point where f is vertical.
MODERATE = 1e4
# The cap is raised to cover every rise that holds this much mass, such as a narrow mode's.
VISIBLE_MASS = 1e-4
# A bound on work and memory, for densities that are rough everywhere.
MAX_CELLS = 2048

_TAIL = np.geomspace(NEGLIGIBLE_MASS, 1e-2, 23)[:-1]
_LEVELS = np.concatenate([_TAIL, np.linspace(0, 1, 65)[1:-1], 1 - _TAIL])


class Distribution(Protocol):
    """The part of a `Penalty` that a table is made from."""

    def cdf(self, t: Any) -> Any: ...
    def pdf(self, t: Any) -> Any: ...
    def ppf(self, p: Any) -> Any: ...
    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class DensityTable:
    """The density f at nodes t, between which it is nearly linear or falling.

    ``jumps`` indexes the node at each upward jump; the node before it holds the left limit.
    Around a pole at t > 0, f is infinite. ``cap`` is the largest curvature to give a solver.
    """

    penalty: Distribution
    t: Array
    f: Array
    jumps: np.ndarray
    cap: float

    @cached_property
    def has_pole(self) -> bool:
        """Whether f has a pole at some t > 0."""
        return bool(np.isinf(self.f).any())

    @property
    def rises(self) -> np.ndarray:
        """Whether f rises over each cell."""
        return (self.f[1:] > self.f[:-1] * (1 + LEAST_RISE)) | np.isinf(self.f[1:])

    def slopes(self, power: float = 1.0) -> Array:
        """Return each cell's slope of f against t^power, or 0 at a jump or a fall."""
        span = np.maximum(np.diff(self.t**power), power * SECANT_SPAN * self.t[1:] ** power)
        with np.errstate(all="ignore"):
            slopes = np.where(self.rises, np.fmax(np.diff(self.f) / span, 0.0), 0.0)
        slopes[self.jumps - 1] = 0.0
        return slopes

    def density(self, t: Array) -> Array:
        """Return f(t), made finite, and on the same side of each jump as the table is."""
        density = self.penalty.pdf(t)
        if self.has_pole:
            density = np.where(np.isinf(density), self.f[np.isfinite(self.f)].max(), density)
        if self.jumps.size:
            jump = self.nearest_jump(t)
            side = np.where(t < self.t[jump], jump - 1, jump)
            density = np.where(np.abs(t - self.t[jump]) <= SHARP * t, self.f[side], density)
        return density

    def nearest_jump(self, t: Array) -> np.ndarray:
        """Return the index of the node at the upward jump nearest to each t."""
        corners = self.t[self.jumps]
        return self.jumps[np.searchsorted((corners[:-1] + corners[1:]) / 2, t)]


@lru_cache(maxsize=64)
def tabulate_density(penalty: Distribution) -> DensityTable:
    """Tabulate the penalty's density."""
    quantiles = penalty.ppf(_LEVELS)
    octiles = quantiles[np.isin(_LEVELS, np.linspace(1 / 16, 15 / 16, 8))]
    typical = 1 / (8 * np.median(np.diff(octiles)))
    with np.errstate(all="ignore"):
        t, sharp = _refine(penalty, quantiles, typical)
        t, f, jumps = _resolve(penalty, t, sharp, typical)
    draft = DensityTable(penalty, t, f, jumps, cap=MODERATE * typical**2)
    if draft.has_pole:
        return draft
    slopes = draft.slopes()
    steepest = np.argsort(-slopes)
    visible = np.cumsum(np.diff(penalty.cdf(t))[steepest]) > VISIBLE_MASS
    return replace(draft, cap=max(draft.cap, 2 * slopes[steepest[visible.argmax()]]))


def _refine(penalty: Distribution, t: Array, typical: float) -> tuple[Array, Array]:
    """Halve cells, starting from nodes t. Return the nodes, and the points that never fit."""
    t = t[np.isfinite(2 * t)]
    t = np.unique(np.concatenate([[0.0], t, [2 * t.max()]]))
    points = np.stack([t, penalty.pdf(t), penalty.cdf(t)])
    points = points[:, np.isfinite(points[1]) | (t > 0)]
    nodes, sharp = [points[0]], []
    left, right = points[:, :-1], points[:, 1:]
    while 0 < left.shape[1] <= MAX_CELLS:
        t = (left[0] + right[0]) / 2
        middle = np.stack([t, penalty.pdf(t), penalty.cdf(t)])
        nodes.append(t)
        width, mass = right[0] - left[0], right[2] - left[2]
        top = np.maximum(np.maximum(left[1], right[1]), middle[1])
        # The floor keeps a density that vanishes from being followed to ever finer detail.
        allowed = FIT * (top + 0.01 / (t + 1 / typical))
        straight = np.abs(left[1] - 2 * middle[1] + right[1]) <= 2 * allowed
        # Mass that Simpson's rule misses is a mode between the nodes.
        simpson = width * (left[1] + 4 * middle[1] + right[1]) / 6
        explained = np.abs(simpson - mass) <= allowed * width + NEGLIGIBLE_MASS
        falling = (left[1] >= middle[1]) & (middle[1] >= right[1]) & (mass < SMALL_MASS)
        negligible = np.maximum(top * width, mass) < NEGLIGIBLE_MASS
        unfit = ~((straight & explained & np.isfinite(top)) | falling | negligible)
        narrow = width <= SHARP * t + np.finfo(float).tiny
        sharp.append(t[unfit & narrow])
        split = unfit & ~narrow
        left = np.hstack([left[:, split], middle[:, split]])
        right = np.hstack([middle[:, split], right[:, split]])
    return np.unique(np.concatenate(nodes)), np.sort(np.concatenate(sharp))


def _resolve(
    penalty: Distribution, t: Array, sharp: Array, typical: float
) -> tuple[Array, Array, np.ndarray]:
    """Put one cell round each cluster of sharp points, and tell jumps from poles."""
    f, corners = penalty.pdf(t), []
    clusters = np.split(sharp, np.flatnonzero(np.diff(sharp) > SECANT_SPAN * sharp[1:]) + 1)
    for cluster in filter(len, clusters):
        ends = cluster[[0, -1]] * (1 - SHARP, 1 + SHARP)
        limits, (mass,), (width,) = penalty.pdf(ends), np.diff(penalty.cdf(ends)), np.diff(ends)
        start, stop = np.searchsorted(t, ends[0]), np.searchsorted(t, ends[1], side="right")
        if mass > MARGIN * width * max(*limits, typical) + NEGLIGIBLE_MASS:
            limits = np.full(2, np.inf)
        elif limits[1] > limits[0] * (1 + FIT):
            # F's two tangents cross at the jump, which places it to rounding.
            corner = np.clip(ends[1] - (mass - limits[0] * width) / (limits[1] - limits[0]), *ends)
            ends = np.array([np.nextafter(corner, 0), corner])
            corners.append(corner)
        t = np.concatenate([t[:start], ends, t[stop:]])
        f = np.concatenate([f[:start], limits, f[stop:]])
    return t, f, np.searchsorted(t, corners)
