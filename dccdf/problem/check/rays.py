"""Build the evidence for "unbounded": feasible points that recede, while the objective falls.

A solver's claim is not enough, since it holds for one subproblem and to the solver's accuracy. A
*ray* here is a few feasible points, not always on a line, whose objective the check then evaluates.
They recede either outwards, or towards an *edge*: the boundary of the domain of a linearised
function, where a logarithm, say, grows without limit.

Distances are measured from each entry's *centre* and in its *unit*, which are its location and
spread as estimated from the data. A row's *reach* is how far it moves if each entry moves one unit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dccdf.linalg.affine import Affine, stack
from dccdf.linalg.least_squares import REFINEMENTS
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.check.restoration import INEQUALITY_FIELDS, restored, shortest_step
from dccdf.problem.form import Form
from dccdf.tolerances import FEASIBLE, RAY_STEP_NOISE, ROUNDING

#: The least ratio of successive slopes against log(distance) that counts as unbounded growth. A
#: logarithm has 1, and a function that converges has less. The 1% allows for inexact points.
MIN_LOG_SLOPE_RATIO = 0.99
#: The distance in units up to which rounding hides no constant and no penalty from the check:
#: there it is RESOLVED_DISTANCE·ROUNDING = 10⁻⁶ units.
RESOLVED_DISTANCE = 1e6
#: The distances of a line's points from its start, in units. Further out, rounding swamps a loss.
LINE_DISTANCES = (0.0, 1e8, 1e11, 1e14)
#: The multiples 10³, …, 10²⁴ of a ray's last step at which the objective must not have risen again,
#: as it would under a tiny quadratic term.
EXTRAPOLATIONS = 1e3 ** np.arange(1, 9)
#: The distances of a ray's points from an edge, in reaches. Any nearer would be lost in rounding.
EDGE_DISTANCES = (1e-5, 1e-8, 1e-11)


class Ray(NamedTuple):
    """Points, with how far each has receded."""

    points: list[Array]
    #: Each one's distance from the centre, or the inverse of its distance from an edge.
    distances: Array
    #: Whether they recede outwards, so that there is more to see beyond them.
    is_outward: bool = False

    def beyond(self) -> Iterator[Array]:
        """Yield points far beyond the last, straight ahead. They need not be feasible."""
        if self.is_outward:
            for factor in EXTRAPOLATIONS:
                yield self.points[-1] + factor * (self.points[-1] - self.points[-2])

    def keeps_rising(self, values: Array, noise: Array | float = 0.0) -> Array:
        """Return whether values rise at least as log(distance) does, over the last three points.

        `values` has a row for each point. The last rise must also exceed `noise`.
        """
        if len(self.points) < 3 or not (np.diff(self.distances[-3:]) > 0).all():
            return np.zeros(values.shape[1:], dtype=bool)
        old_run, new_run = np.diff(np.log(self.distances[-3:]))
        old_rise, new_rise = np.diff(np.where(np.isfinite(values), values, np.nan)[-3:], axis=0)
        keeps_slope = new_rise / new_run >= MIN_LOG_SLOPE_RATIO * old_rise / old_run
        return (old_rise > 0) & (new_rise > noise) & keeps_slope

    def nears_a_constraint(self, form: Form) -> bool:
        """Return whether an inequality keeps rising, so that it binds beyond the last point."""
        last = self.points[-1]
        for name in INEQUALITY_FIELDS:
            rows = getattr(form, name)
            values = np.array([form.rows(name, x) for x in self.points])
            if isinstance(rows, Affine):
                sizes = rows.terms(last)
            else:
                sizes = rows.variation(last, abs(last))
            is_inactive = values[-1] < -FEASIBLE * sizes
            if (is_inactive & self.keeps_rising(values, ROUNDING * sizes)).any():
                return True
        return False


def outwards(form: Form, points: Sequence[Array]) -> Iterator[Ray]:
    """Yield rays from nearly feasible points that lie ever further out.

    The first is a line along their last step, and the second goes through the points themselves.
    Each begins about `RESOLVED_DISTANCE` units out, or nearer, where feasibility can be judged.
    """
    start = _resolved_point(form, points)
    if len(points) > 1 and (base := restored(form, start)) is not None:
        direction = _recession_direction(form, points[-1] - points[-2])
        line = _all_restored(form, [base + distance * direction for distance in LINE_DISTANCES])
        if line is not None:
            yield _outward_ray(form, line)
    curve = _all_restored(form, [start, *points[-3:]])
    if curve is not None:
        yield _outward_ray(form, curve)


def towards_edge(form: Form, x: Array) -> Iterator[Ray]:
    """Yield the ray that approaches, from inside, the edges that x is on, if there is one."""
    unit = form.scaling.unit
    reach = form.edges.reach(unit)
    active = form.active_edges(x)
    edges = form.edges[active]
    points = []
    for distance in EDGE_DISTANCES:
        moved_inwards = Affine(edges.matrix, edges.offset + distance * reach[active])
        rows = stack([form.equalities, moved_inwards], x.size)
        points.append(x + shortest_step(Affine(rows.matrix, rows(x)), unit * ~form.integer))
    is_in_edge = edges.absolute.adjoint(np.ones(active.size)) > 0
    feasible = _all_restored(form, points, frozen=is_in_edge)
    if feasible is not None:
        yield Ray(feasible, 1 / np.array(EDGE_DISTANCES))


def _all_restored(
    form: Form, points: list[Array], frozen: Array | None = None
) -> list[Array] | None:
    """Return the points moved onto the constraints, or None if that fails for any."""
    feasible = []
    for x in points:
        point = restored(form, x, frozen)
        if point is None:
            return None
        feasible.append(point)
    return feasible


def _outward_ray(form: Form, points: list[Array]) -> Ray:
    return Ray(points, np.array([_distance(form, x) for x in points]), is_outward=True)


def _resolved_point(form: Form, points: Sequence[Array]) -> Array:
    """Return the point about `RESOLVED_DISTANCE` units out on the path through the points."""
    last = form.scaling.centre
    for x in points:
        distance = _distance(form, x)
        if distance > RESOLVED_DISTANCE:
            return last + (x - last) * (RESOLVED_DISTANCE / distance)
        last = x
    return last


def _recession_direction(form: Form, step: Array) -> Array:
    """Return a step of one unit, which changes no row that the given step nearly leaves alone.

    Along a line of 10¹⁴ units, even a solver's error in such a row would grow into a violation.
    """
    unit = form.scaling.unit
    in_units = step / unit / positive(norm_inf(step / unit))
    direction = np.where(abs(in_units) > RAY_STEP_NOISE, in_units * unit, 0.0)
    rows = stack(form.blocks, direction.size)
    is_constant = abs(rows.matrix @ direction) <= RAY_STEP_NOISE * rows.reach(abs(direction))
    if is_constant.any():
        K = rows.matrix[np.flatnonzero(is_constant)]
        for _ in range(REFINEMENTS):
            direction = direction + shortest_step(Affine(K, K @ direction), abs(direction))
    return direction


def _distance(form: Form, x: Array) -> float:
    """Return how many units x is from the centre, in its furthest entry."""
    return norm_inf(form.scaling.apply(x))
