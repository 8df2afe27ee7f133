"""One run's accounts: its engines, its limits and the best point that it has seen."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dccdf.algorithms.exact_fit import ExactFit
from dccdf.algorithms.options import Options
from dccdf.algorithms.progress import Progress
from dccdf.algorithms.result import Iterate, Status
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.engines.base import UnboundedError
from dccdf.engines.choice import Fallbacks
from dccdf.numerics import Array, norm_inf
from dccdf.problem.check import Check
from dccdf.problem.form import Point
from dccdf.problem.model import Model
from dccdf.problem.rays import RESOLVED, STILL, Ray, outwards, towards_edge
from dccdf.problem.subproblem import Majorant, Solution

#: Iterates that grow by this factor so many times in a row are tested for divergence.
GROWTH, GROWTHS = 1e4, 5


class HaltError(Exception):
    """The run ends here, with this status."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


@dataclass
class Outcome:
    """Where a run stands, or how it ended."""

    status: Status = Status.CONVERGED
    message: str = ""
    best: Assessment | None = None
    history: list[float] = field(default_factory=list)
    n_iter: int = 0
    solver: str | None = None
    #: The dual values of the caller's constraints at a point that converged, by their places.
    duals: dict[int, list[Array]] = field(default_factory=dict)
    #: Whether further search is pointless, as it is at a sparse exact fit.
    is_final: bool = False
    likely_exact: bool = False
    #: The exception behind `Status.INTERRUPTED`.
    error: BaseException | None = None
    #: Whether that is the caller's wish to stop, by Ctrl-C or from the callback, and no failure.
    cancelled: bool = False
    #: Whether the message has advice that is worth a warning, whatever the status.
    warns: bool = False
    #: What went wrong in the restarts that failed.
    failures: list[str] = field(default_factory=list)


class Run:
    """What the stages of one run share. `engines` may be warm from a run under other weights."""

    def __init__(
        self,
        model: Model,
        options: Options,
        deadline: float = np.inf,
        index: int = 0,
        engines: Fallbacks | None = None,
    ) -> None:
        self.model, self.form, self.options, self.deadline = model, model.form, options, deadline
        self.progress = Progress(options.verbose and index == 0)  # restarts have a bar of their own
        self.engines = engines or Fallbacks(self.form, options.settings, self.log)
        self.check, self.stated, self.outcome = Check(model), Stage.stated(self.form), Outcome()
        #: The latest subproblem and its solution.
        self.last: tuple[Majorant, Solution] | None = None
        self.stage_count = 0
        #: What a relative violation of 1 in one nonconvex constraint costs.
        self.tau = 0.0
        self._index = index
        self._milestones: list[Array] = []
        self._has_tried_edge = False
        #: An iterative engine's latest point, if there is one.
        self._latest: list[Array] = []

    @cached_property
    def rng(self) -> np.random.Generator:
        """This run's random numbers, which depend on the seed and its index alone."""
        return np.random.default_rng([self.options.seed, self._index])

    @cached_property
    def exact_fit(self) -> ExactFit | None:
        return ExactFit.of(self.form)

    def begin_stage(self) -> None:
        self.stage_count += 1
        self.outcome.history = []

    def solve(self, majorant: Majorant) -> Point:
        """Solve one subproblem, unless a limit is reached. The first is always begun."""
        self.check_iterations()
        if self.outcome.n_iter:
            self.check_time()
        majorant = replace(majorant, deadline=self.deadline, watch=self._watch)
        try:
            point, solution = self.engines.solve(majorant, self.check.proves_infeasible)
        except UnboundedError as error:
            self.halt_if_proved(error)
            raise
        self.outcome.n_iter += 1
        self.outcome.solver, self.last = point.solver, (majorant, solution)
        return point

    def check_iterations(self) -> None:
        if self.outcome.n_iter >= self.options.max_iters:
            raise HaltError(Status.MAX_ITERS, f"max_iters={self.options.max_iters} was reached.")

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise HaltError(Status.TIME_LIMIT, f"time_limit={self.options.time_limit} s passed.")

    def note(self, stated: Assessment) -> None:
        """Keep the point if it is the best so far, and see whether the best ones diverge."""
        x = stated.point.x
        if stated.objective == -np.inf:
            self._halt_if_unbounded([Ray([x], np.ones(1))])
        if stated.beats(self.outcome.best):
            self.outcome.best = stated
            if norm_inf(self.form.scaling.apply(x)) > GROWTH ** (len(self._milestones) + 1):
                self._milestones.append(x)
                if len(self._milestones) >= GROWTHS:
                    self._halt_if_unbounded(outwards(self.form, self._milestones))
        if stated.point.on_edge and not self._has_tried_edge:
            self._has_tried_edge = True
            self._halt_at_edge(stated.point)

    def report(self, stated: Assessment) -> None:
        """Record the point that a step led to, and show it to the caller."""
        self.note(stated)
        outcome, value = self.outcome, self.model.sign * stated.objective
        outcome.history.append(value)
        self.progress.step(
            outcome.n_iter, self.stage_count, value, stated.violation, outcome.solver
        )
        if self.options.callback is not None:
            x = stated.point.x.copy()
            outcome.cancelled = True  # unless it returns
            self.options.callback(
                Iterate(outcome.n_iter, self.stage_count, value, stated.violation, x)
            )
            outcome.cancelled = False

    def salvage(self) -> None:
        """Keep the best of the points at which engines stopped, unless a better one is in hand."""
        best = self.outcome.best and self.polished(self.outcome.best)
        for x in [*self.engines.abandoned, *self._latest]:
            new = self.stated.assess(self.form.point(x))
            if new.violation < np.inf and (new.beats(best) or not (best and best.is_feasible)):
                best, self.outcome.n_iter = new, self.outcome.n_iter or 1
        self.outcome.best = best

    def polished(self, stated: Assessment) -> Assessment:
        """Return an assessment of a point that is no mere draft."""
        point = self.engines.polished(stated.point)
        return stated if point is stated.point else self.stated.assess(point)

    def perturbed(self, x: Array, share: float) -> Point:
        """Return a random point near x, off by about this share of its size."""
        u = self.form.scaling.apply(x)
        u += share * max(norm_inf(u), 1.0) * self.rng.standard_normal(x.size)
        return self.form.point(self.form.scaling.invert(u))

    def halt_if_proved(self, error: UnboundedError) -> None:
        """Test the rays that an engine has found, as they are and with exact zeros."""
        for points in error.rays:
            self._halt_if_unbounded(outwards(self.form, points))
            if self.form.terms:
                noise = STILL * RESOLVED * self.form.scaling.unit
                sparse = [self.engines.with_zeros(x, noise) for x in points]
                self._halt_if_unbounded(outwards(self.form, sparse))

    def halt_if_receding(self) -> None:
        """Test the rays through the best point, which a solver may have left far out along one."""
        if self.outcome.best is not None:
            centre, x = self.form.scaling.centre, self.outcome.best.point.x
            points = [x + GROWTH**power * (x - centre) for power in range(GROWTHS)]
            self._halt_if_unbounded(outwards(self.form, points))
            self._halt_at_edge(self.outcome.best.point)

    def _halt_at_edge(self, point: Point) -> None:
        """At the edge of a domain, a nonconvex constraint may lose its hold on the objective."""
        if point.on_edge and len(self.form.dc_constraints):
            self._halt_if_unbounded(towards_edge(self.form, point.x))

    def _watch(self, x: Array, share: float | None) -> None:
        self._latest = [x]
        if share is not None:
            self.progress.advance(f"subproblem {self.outcome.n_iter + 1}", share)

    def _halt_if_unbounded(self, rays: Iterable[Ray]) -> None:
        if any(map(self.check.proves_unbounded, rays)):
            raise HaltError(Status.UNBOUNDED, "The objective is unbounded.")

    def log(self, message: str) -> None:
        if self.options.verbose:
            print(message, flush=True)
