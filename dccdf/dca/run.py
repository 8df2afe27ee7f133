"""One run's accounts: its engine, its limits and the best point that it has seen."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dccdf.dca.options import Options
from dccdf.dca.result import Iterate, Status
from dccdf.dca.stage import Assessment, Stage
from dccdf.engines.protocol import Engine
from dccdf.model.program import Array, Majorant, Point, Program, Term, peak

#: Turns a point into an exact fit that is almost surely the best one, if it is near such a fit.
Certify = Callable[[Program, Point], Point | None]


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
    #: Whether no further search can beat the point.
    certified: bool = False
    #: The exact fit near the final point, if that is what certifies it.
    exact: Point | None = None
    #: The exception behind `Status.INTERRUPTED`.
    error: BaseException | None = None
    #: Whether that is the caller's wish to stop, by Ctrl-C or from the callback, and no failure.
    cancelled: bool = False
    #: Whether the message has advice that is worth a warning, whatever the status.
    warns: bool = False
    #: What went wrong in the restarts that failed.
    failures: list[str] = field(default_factory=list)


class Run:
    """What the stages of one run share."""

    def __init__(
        self,
        engine: Engine,
        options: Options,
        *,
        terms: tuple[Term, ...] | None = None,
        deadline: float = np.inf,
        certify: Certify | None = None,
        index: int = 0,
    ) -> None:
        self.engine, self.program, self.options = engine, engine.program, options
        #: The program's own, unless the caller has changed their weights.
        self.terms = self.program.terms if terms is None else terms
        self.stated = Stage.stated(self.terms)
        self.deadline, self._certify = deadline, certify
        self.outcome = Outcome()
        self.stage_count = 0
        #: What a relative violation of 1 in one nonconvex constraint costs.
        self.price = 0.0
        #: Whether the engine vouched for its latest answer.
        self.accurate = True
        self._index = index
        self._prints = options.verbose and index == 0  # restarts show a progress bar instead
        self._rng: np.random.Generator | None = None

    @property
    def rng(self) -> np.random.Generator:
        """This run's random numbers, which depend on the seed and its index alone."""
        self._rng = self._rng or np.random.default_rng([self.options.seed, self._index])
        return self._rng

    @property
    def objective_size(self) -> float:
        """The loss's size, plus what a large entry costs in each of the objective's terms."""
        return self.program.loss_size + sum(peak(t.weights) for t in self.terms if t.load is None)

    def certify(self, point: Point) -> Point | None:
        """Return the certified fit near the point, if there is one."""
        return None if self._certify is None else self._certify(self.program, point)

    def begin_stage(self) -> None:
        self.stage_count += 1
        self.outcome.history = []

    def solve(self, majorant: Majorant) -> Point:
        """Solve one subproblem, unless a limit is reached. The first is always solved."""
        outcome = self.outcome
        self.check_iterations()
        if outcome.n_iter:
            self.check_time()
        point = self.engine.solve(replace(majorant, deadline=self.deadline))
        outcome.n_iter += 1
        outcome.solver, self.accurate = point.solver, point.accurate
        return point

    def check_iterations(self) -> None:
        if self.outcome.n_iter >= self.options.max_iters:
            raise HaltError(Status.MAX_ITERS, f"max_iters={self.options.max_iters} was reached.")

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise HaltError(Status.TIME_LIMIT, f"time_limit={self.options.time_limit} s passed.")

    def note(self, stated: Assessment) -> None:
        """Keep the point if it is the best so far."""
        if stated.beats(self.outcome.best):
            self.outcome.best = stated

    def report(self, stated: Assessment) -> None:
        """Record the point that a step led to, and show it to the caller."""
        self.note(stated)
        outcome = self.outcome
        outcome.history.append(self.program.sign * stated.objective)
        if self.options.callback is None and not self._prints:
            return
        x = stated.point.x.copy()
        iterate = Iterate(
            outcome.n_iter,
            self.stage_count,
            self.program.sign * stated.objective,
            stated.violation,
            x,
        )
        if self._prints:
            _print_row(iterate, outcome.solver)
        if self.options.callback is not None:
            outcome.cancelled = True  # unless it returns
            self.options.callback(iterate)
            outcome.cancelled = False

    def jittered(self, x: Array, share: float) -> Point:
        """Return a random point near x, off by about this share of its size."""
        noise = self.rng.standard_normal((2, x.size))
        noise = noise[0] + 1j * noise[1] if np.iscomplexobj(x) else noise[0]
        spread, mirror = self.program.spread, self.program.mirror
        if mirror is not None:  # atoms such as log_det take only symmetric matrices
            upper = mirror < np.arange(x.size)
            noise = np.where(upper, noise[mirror].conj(), noise)
        return self.program.point(x + share * max(peak(x / spread), 1.0) * spread * noise)


def _print_row(at: Iterate, solver: str | None) -> None:
    if at.n_iter == 1:
        print(f"{'iter':>5} {'stage':>5} {'objective':>15} {'violation':>10}  solver")
    print(f"{at.n_iter:5} {at.stage:5} {at.value:15.8g} {at.violation:10.1e}  {solver}", flush=True)
