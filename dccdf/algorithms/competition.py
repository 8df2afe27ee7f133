"""Descend on the caller's objective from several starts, and put the lowest end to the check.

No one start is always best for a local method. A *route* is a function that finds a start, by
continuation for example. `compete` runs the DCA on the *stated* objective, the caller's, from

1. each route's start, until one is a likely *exact fit*: a sparse solution of the equalities Az = y
   that is almost surely the signal;
2. the best point seen on the way, the *incumbent*, if that is lower than every end;
3. points on the *edges* that meet at the best end, if that is at a corner of a domain. An edge is a
   linear boundary of the domain of a linearised function, as a = 0 is for geo_mean(a, b);
4. the exact fit nearest to the best end, if that is another point and a lower one.

Steps 2 to 4 are heuristics. `conclude` then verifies feasibility and the duality gap, which is *the
check*. A `Run` holds the model, the solvers and the limits that all these descents share.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dccdf.algorithms.conclusion import conclude, is_near
from dccdf.algorithms.continuation import Start, settled
from dccdf.algorithms.dca import Descent
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import first_tau, penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run
from dccdf.linalg.affine import scaled
from dccdf.linalg.least_squares import least_norm
from dccdf.problem.form import Point
from dccdf.tolerances import SAME_OBJECTIVE

#: The most edges that are tried at a corner of a domain.
MAX_EDGES = 3
#: How far along an edge such a descent begins, in units.
ALONG_EDGE = 0.1

#: Finds a start. It is called only if its descent is needed.
Route = Callable[[Run], Start]


def compete(run: Run, routes: Mapping[str, Route]) -> Outcome:
    """Follow each route under its name, until one ends at a sparse exact fit."""
    contest = _Contest(run)
    for name, route in routes.items():
        start = contest.enter(name, route)
        if contest.best is not None and start is not None and start.is_exact_fit:
            break
    if run.options.heuristics:
        _revisit(run, contest)
    best = contest.winner()
    fit = run.exact_fit and run.exact_fit.nearest(best.end.point)
    # `fit` is (point, is likely exact). `conclude` only moves an end to a fit that is near it, so a
    # distant one needs a descent of its own, which gives the multipliers for the check.
    is_elsewhere = fit and run.options.heuristics and not is_near(run, fit[0], best.end.point)
    if fit and is_elsewhere and run.stated.assess(fit[0]).beats(best.end, SAME_OBJECTIVE):
        contest.enter_point(best.run, fit[0], best.tau)
    return conclude(run, contest.winner(), fit or None)


class _Contest:
    """Keeps the lowest of some descents. One that finds no feasible point only drops out."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.best: Descent | None = None
        self._failure: HaltError | None = None
        self._starts: list[Point] = []

    def enter(self, name: str, route: Route) -> Start | None:
        """Descend from a route's start, and return that."""
        run = self._run.named(name)
        try:
            start = route(run)
            if not any(start.point is earlier for earlier in self._starts):
                self._starts.append(start.point)
                self._descend(run, start)
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            self._failure = halt
            return None
        return start

    def enter_point(self, name: str, point: Point, tau: float) -> None:
        self.enter(name, lambda _: Start(point, tau))

    def winner(self) -> Descent:
        if self.best is None:
            assert self._failure is not None
            raise self._failure
        return self.best

    def _descend(self, run: Run, start: Start) -> None:
        if run.options.heuristics and not run.form.has_poles:
            start = settled(run, run.stated, start)
        best = None if self.best is None else self.best.end
        incumbent = best.objective if best is not None and best.is_feasible else np.inf
        descent = penalty_ccp(run, run.stated, start.point, start.tau, incumbent)
        if descent.end.beats(best, SAME_OBJECTIVE):
            self.best = descent


def _revisit(run: Run, contest: _Contest) -> None:
    """Descend from a point on the way that was lower than every end, and from a corner's edges."""
    seen, best = run.monitor.incumbent, None if contest.best is None else contest.best.end
    if seen is not None and seen.is_feasible and seen.beats(best, 10 * run.form.tolerance):
        name = run.monitor.incumbent_run or run.name
        # A copy, because the contest skips a point that has been a start already.
        contest.enter_point(name, replace(seen.point), first_tau(run, feasible=True))
    winner = contest.winner()
    for point in _along_edges(run, winner.end.point):
        contest.enter_point(winner.run, point, contest.winner().tau)


def _along_edges(run: Run, point: Point) -> Iterator[Point]:
    """Yield points beside a corner of a domain, each still on one of its edges.

    geo_mean(a, b) is 0 along either edge, but at the corner every tangent is steep along both.
    """
    form, unit = run.form, run.form.scaling.unit
    concave = form.objective.concave + form.dc_constraints.concave
    has_corners = any(atom.size < len(atom.inputs) for _, atom in concave)  # several inputs each
    if not (point.on_edge and has_corners):
        return
    reach = form.edges.reach(unit)
    active = form.active_edges(point.x)
    if active.size < 2:
        return
    rows = scaled(form.edges[active].matrix, 1 / reach[active], unit)
    for kept in active[:MAX_EDGES]:
        yield form.point(point.x - unit * least_norm(rows, ALONG_EDGE * (active != kept)))
