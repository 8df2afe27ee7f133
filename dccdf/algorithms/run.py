"""A *run*: one attempt at a model, from a start to an end, and all that its descents share.

Every subproblem goes through `Run.solve`, and every iterate through `Run.report` or `Run.offer`. So
the limits, the trace and the test for unboundedness are applied here, for all the algorithms. A run
that cannot go on raises `HaltError`. Its parts are:

| attribute | what it is |
|---|---|
| `model`, `form` | the caller's problem, and the standard form that was read from it |
| `stated` | the caller's own objective, as opposed to the widened ones of continuation |
| `engines` | the solvers of convex subproblems, each taking over when the one before fails |
| `check` | verifies claims of optimality, infeasibility or unboundedness in the caller's terms |
| `monitor` | keeps the trace and the *incumbent*, the best point so far, and calls the callback |
| `divergence` | watches the points for signs that the objective is unbounded |
| `exact_fit` | finds sparse solutions of Az = y, if only penalties are minimised under that |

An argument called `stated` is a point with the values of the caller's objective and constraints.
"""

import copy
import time
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dccdf.algorithms.divergence import Divergence
from dccdf.algorithms.exact_fit import ExactFit
from dccdf.algorithms.monitor import Monitor
from dccdf.algorithms.options import Options
from dccdf.algorithms.progress import Progress
from dccdf.algorithms.result import Status
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.engines.base import UnboundedError
from dccdf.engines.fallbacks import Fallbacks
from dccdf.numerics import Array, norm_inf
from dccdf.problem.check.verdict import Check
from dccdf.problem.form import Point
from dccdf.problem.model import Model
from dccdf.problem.subproblem import Majorant, Solution

#: The name of a run that descends straight from its start.
STRAIGHT = "dca"


class HaltError(Exception):
    """The run ends here, with this status."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


class Run:
    """Solves one model's subproblems within the limits, and reports them under a `name`.

    `engines` may be warm from a run under other weights, and `stated` may stand in for the model's
    own objective. The random numbers are those of `rng`, or else of the options' seed.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        deadline: float = np.inf,
        *,
        name: str = STRAIGHT,
        engines: Fallbacks | None = None,
        stated: Stage | None = None,
        rng: np.random.Generator | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.model, self.form, self.name = model, model.form, name
        self.options, self.deadline = options, deadline
        self.engines = engines or engines_for(model, options)
        self.stated = stated or Stage.stated(self.form, heuristics=options.heuristics)
        self.rng = rng or random_stream(options, 0)
        self.check = Check(model)
        self.monitor = Monitor(options, model.sign, progress or Progress(options.verbose))
        self.divergence = Divergence(self.form, self.check, self.engines)
        self._exact_fit = cache(partial(ExactFit.of, self.form))

    def named(self, name: str) -> "Run":
        """Return a run under another name, which shares all else with this one."""
        run = copy.copy(self)
        run.name = name
        return run

    def with_engines(self, engines: Fallbacks) -> "Run":
        """Return a run with other engines, which shares all else with this one."""
        run = copy.copy(self)
        run.engines, run.divergence = engines, Divergence(self.form, self.check, engines)
        return run

    @property
    def exact_fit(self) -> ExactFit | None:
        return self._exact_fit()

    def solve(self, majorant: Majorant) -> tuple[Point, Solution]:
        """Solve one subproblem, unless a limit is reached. The first is always begun."""
        self.check_iterations()
        if self.monitor.trace:
            self.check_time()
        majorant = replace(majorant, deadline=self.deadline, watch=self.monitor.watch)
        try:
            point, solution = self.engines.solve(majorant, self.check.proves_infeasible)
        except UnboundedError as error:
            halt_if_unbounded(self.divergence.of_subproblem(error))
            raise
        self.monitor.count(self.name, point.solver)
        return point, solution

    def check_iterations(self) -> None:
        if len(self.monitor.trace) >= self.options.max_iters:
            raise HaltError(Status.MAX_ITERS, f"max_iters={self.options.max_iters} was reached.")

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise HaltError(Status.TIME_LIMIT, f"time_limit={self.options.time_limit} s passed.")

    def offer(self, stated: Assessment) -> None:
        """Keep the point if it is the best so far, and halt if the points diverge."""
        is_incumbent = self.monitor.offer(self.name, stated)
        halt_if_unbounded(self.divergence.of_iterate(stated, is_incumbent=is_incumbent))

    def report(self, stated: Assessment) -> None:
        """Record the point that the last subproblem led to, and show it to the caller."""
        self.monitor.describe(stated)
        self.offer(stated)
        self.monitor.show(stated)

    def polished(self, stated: Assessment) -> Assessment:
        """Return the assessment of the point with its zeros made exact."""
        point = self.engines.polished(stated.point)
        return stated if point is stated.point else self.stated.assess(point)

    def perturbed(self, x: Array, size: float) -> Point:
        """Return x plus normal noise, whose deviation is `size` times x's largest scaled entry."""
        u = self.form.scaling.apply(x)
        u += size * max(norm_inf(u), 1.0) * self.rng.standard_normal(x.size)
        return self.form.point(self.form.scaling.invert(u))


def engines_for(model: Model, options: Options) -> Fallbacks:
    """Return new engines, which print their fallbacks under `verbose`."""
    log = partial(print, flush=True) if options.verbose else lambda message: None
    return Fallbacks(model.form, options.settings, log)


def random_stream(options: Options, index: int) -> np.random.Generator:
    """Return random numbers that depend on the seed and the index alone."""
    return np.random.default_rng([options.seed, index])


def halt_if_unbounded(is_unbounded: bool) -> None:
    if is_unbounded:
        raise HaltError(Status.UNBOUNDED, "The objective is unbounded.")
