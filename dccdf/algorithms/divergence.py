"""Notice that the objective may be unbounded below, and have that verified.

The evidence is a *ray*: a series of feasible points, not always on a line, along which the
objective keeps falling. This module only proposes rays. `Check.proves_unbounded` judges each on the
caller's own expressions. They come from

- the *incumbents*, a run's best points so far, when they grow through several orders of magnitude;
- an *engine*, a solver of the convex subproblems, when it finds one of them unbounded;
- the line from the data's centre through a point at which a solver has failed;
- the approach to an *edge*, the boundary of a linearised function's domain, as x → 0 for log x.

Distances are in scaled coordinates, (x − centre) / unit. `stated` is a point with the values of the
caller's objective and constraints.
"""

from collections.abc import Iterable

import numpy as np

from dccdf.algorithms.stage import Assessment
from dccdf.engines.base import UnboundedError
from dccdf.engines.fallbacks import Fallbacks
from dccdf.numerics import Array, norm_inf
from dccdf.problem.check.rays import RESOLVED_DISTANCE, Ray, outwards, towards_edge
from dccdf.problem.check.verdict import Check
from dccdf.problem.form import Form, Point
from dccdf.tolerances import RAY_STEP_NOISE

#: The k-th milestone is the first incumbent with a scaled entry beyond MILESTONE_RATIO^k.
MILESTONE_RATIO = 1e4
#: The number of milestones that make a ray.
MILESTONES = 5


class Divergence:
    """Each method returns whether the objective has been shown to be unbounded."""

    def __init__(self, form: Form, check: Check, engines: Fallbacks) -> None:
        self._form, self._check, self._engines = form, check, engines
        self._milestones: list[Array] = []
        self._has_tried_edge = False

    def of_iterate(self, stated: Assessment, *, is_incumbent: bool) -> bool:
        """Follow the incumbents outwards, and the first iterate that is on a domain's edge."""
        x = stated.point.x
        if stated.objective == -np.inf and self._proves([Ray([x], np.ones(1))]):
            return True
        next_milestone = MILESTONE_RATIO ** (len(self._milestones) + 1)
        if is_incumbent and norm_inf(self._form.scaling.apply(x)) > next_milestone:
            self._milestones.append(x)
            is_long = len(self._milestones) >= MILESTONES
            if is_long and self._proves(outwards(self._form, self._milestones)):
                return True
        if stated.point.on_edge and not self._has_tried_edge:
            self._has_tried_edge = True
            return self._at_edge(stated.point)
        return False

    def of_subproblem(self, error: UnboundedError) -> bool:
        """Test the rays that an engine has found, as they are and with exact zeros."""
        form, noise = self._form, RAY_STEP_NOISE * RESOLVED_DISTANCE * self._form.scaling.unit
        for points in error.rays:
            if self._proves(outwards(form, points)):
                return True
            if form.terms:
                sparse = [self._engines.with_zeros(x, noise) for x in points]
                if self._proves(outwards(form, sparse)):
                    return True
        return False

    def through(self, point: Point) -> bool:
        """Test the rays through a point that a solver may have left far out along one."""
        offset = point.x - self._form.scaling.centre
        points = [point.x + MILESTONE_RATIO**power * offset for power in range(MILESTONES)]
        return self._proves(outwards(self._form, points)) or self._at_edge(point)

    def _at_edge(self, point: Point) -> bool:
        """At the edge of a domain, a nonconvex constraint may lose its hold on the objective."""
        is_in_doubt = point.on_edge and len(self._form.dc_constraints) > 0
        return is_in_doubt and self._proves(
            filter(self._loss_falls, towards_edge(self._form, point.x))
        )

    def _loss_falls(self, ray: Ray) -> bool:
        """A penalty is never negative, so its drop where an entry reaches zero shows nothing."""
        losses = np.array([self._form.objective(x)[0] for x in ray.points])
        return bool(not np.isfinite(losses[-1]) or ray.keeps_rising(-losses))

    def _proves(self, rays: Iterable[Ray]) -> bool:
        return any(map(self._check.proves_unbounded, rays))
