"""The evidence for "unbounded": feasible points that recede, while the objective falls.

They recede from the data, or towards the edge of a domain, where a logarithm grows without limit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dccdf.linalg.affine import Affine, stack
from dccdf.linalg.least_squares import REFINEMENTS
from dccdf.numerics import FEASIBLE, ROUNDING, Array, norm_inf, positive
from dccdf.problem.check.restoration import restored, shortest_step
from dccdf.problem.form import Form

#: Each stretch of the way must gain this share of the last one's gain, for each factor of distance.
STEADY = 0.99
#: Within this many units of the centre, rounding hides no constant and no penalty from the check.
RESOLVED = 1e6
#: How many units further the points of a line lie. Beyond the last, rounding would swamp a loss.
LENGTHS = (0.0, 1e8, 1e11, 1e14)
#: The multiples of a ray's last stretch at which its objective is looked at once more.
HORIZONS = 1e3 ** np.arange(1, 9)
#: A change below this share of a step is taken for the solver's noise.
STILL = 1e-5
#: The distances from an edge, as shares of a unit. Rounding would blur any nearer.
EDGE_DISTANCES = (1e-5, 1e-8, 1e-11)


class Ray(NamedTuple):
    """Points, with how far each has receded."""

    points: list[Array]
    distances: Array
    #: Whether they recede outwards, so that there is more to see beyond them.
    is_outward: bool = False

    def beyond(self) -> Iterator[Array]:
        """Yield points far beyond the last, straight ahead. They need not be feasible."""
        for factor in HORIZONS if self.is_outward else ():
            yield self.points[-1] + factor * (self.points[-1] - self.points[-2])

    def keeps_rising(self, values: Array, noise: Array | float = 0.0) -> Array:
        """Return whether the points' values rise at least as the distance's logarithm does."""
        if len(self.points) < 3 or not (np.diff(self.distances[-3:]) > 0).all():
            return np.zeros(values.shape[1:], dtype=bool)
        first, second = np.diff(np.log(self.distances[-3:]))
        old, new = np.diff(np.where(np.isfinite(values), values, np.nan)[-3:], axis=0)
        return (old > 0) & (new > noise) & (new / second >= STEADY * old / first)

    def nears_a_constraint(self, form: Form) -> bool:
        """Return whether an inequality keeps rising, so that it binds beyond the last point."""
        last = self.points[-1]
        for name in ("inequalities", "convex", "dc_constraints"):
            rows = getattr(form, name)
            values = np.array([form.rows(name, x) for x in self.points])
            terms = (
                rows.terms(last) if isinstance(rows, Affine) else rows.variation(last, abs(last))
            )
            has_room = values[-1] < -FEASIBLE * terms
            if (has_room & self.keeps_rising(values, ROUNDING * terms)).any():
                return True
        return False


def outwards(form: Form, points: Sequence[Array]) -> Iterator[Ray]:
    """Yield rays from nearly feasible points that lie ever further out: a line, and their curve.

    Each begins about `RESOLVED` units out, or nearer.
    """
    start = _resolved_point(form, points)
    if len(points) > 1 and (base := restored(form, start)) is not None:
        direction = _recession_direction(form, points[-1] - points[-2])
        yield from _ray(form, [base + length * direction for length in LENGTHS])
    yield from _ray(form, [start, *points[-3:]])


def towards_edge(form: Form, x: Array) -> Iterator[Ray]:
    """Yield the ray that ends on the edges that x is on, of the linearised atoms' domains."""
    unit = form.scaling.unit
    reach = form.edges.reach(unit)
    active = np.flatnonzero((form.edges(x) >= -FEASIBLE * reach) & (reach > 0))
    edges, points = form.edges[active], []
    for share in EDGE_DISTANCES:
        inside = Affine(edges.matrix, edges.offset + share * reach[active])
        rows = stack([form.equalities, inside], x.size)
        points.append(x + shortest_step(Affine(rows.matrix, rows(x)), unit * ~form.integer))
    is_placed = edges.absolute.adjoint(np.ones(active.size)) > 0
    for ray in _ray(form, points, is_placed):
        yield ray._replace(distances=1 / np.array(EDGE_DISTANCES), is_outward=False)


def _ray(form: Form, points: list[Array], frozen: Array | bool = False) -> Iterator[Ray]:
    """Yield the ray through the points, if each can be made to meet the constraints."""
    feasible = []
    for x in points:
        if (point := restored(form, x, frozen)) is None:
            return
        feasible.append(point)
    yield Ray(feasible, np.array([_distance(form, x) for x in feasible]), is_outward=True)


def _resolved_point(form: Form, points: Sequence[Array]) -> Array:
    """Return where the path from the centre through the points is about `RESOLVED` units out."""
    last = form.scaling.centre
    for x in points:
        if (distance := _distance(form, x)) > RESOLVED:
            return last + (x - last) * (RESOLVED / distance)
        last = x
    return last


def _recession_direction(form: Form, step: Array) -> Array:
    """Return a step of one unit, which changes no row that the given step nearly leaves alone."""
    step = step / form.scaling.unit / positive(norm_inf(step / form.scaling.unit))
    step = np.where(abs(step) > STILL, step * form.scaling.unit, 0.0)
    rows = stack(form.blocks, step.size)
    changes = Affine(rows.matrix, rows.matrix @ step)
    still = changes[np.flatnonzero(abs(changes.offset) <= STILL * rows.reach(abs(step)))]
    for _ in range(REFINEMENTS if len(still) else 0):
        step = step + shortest_step(Affine(still.matrix, still.matrix @ step), abs(step))
    return step


def _distance(form: Form, x: Array) -> float:
    return norm_inf(form.scaling.apply(x))
