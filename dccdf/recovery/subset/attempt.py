"""One run: a few starts, each rounded to a support and walked from."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dccdf.dca.result import Status
from dccdf.dca.routes import SAME
from dccdf.dca.run import HaltError, Run
from dccdf.dca.stage import Assessment
from dccdf.model.fit import Fit
from dccdf.model.program import FEASIBLE, Array, Point, Program
from dccdf.recovery.exact import VISIBLE, ExactFit
from dccdf.recovery.linear import equilibrated, rank
from dccdf.recovery.subset.design import Design
from dccdf.recovery.subset.refit import Refit
from dccdf.recovery.subset.region import Region, constraint_model
from dccdf.recovery.subset.starts import Starts
from dccdf.recovery.subset.walk import Walk
from dccdf.recovery.task import Task

#: The first price of a nonzero, as a share of the loss at z = 0 over K. It is low, so that the ℓ1
#: solution has entries to choose from.
FIRST_PRICE = 1e-2
#: Continuation is run this often, and the price moves by this factor towards K nonzeros.
ROUNDS, FACTOR = 3, 4.0
#: While no support is feasible it is run up to this often, at a price that is this many times the
#: loss at z = 0, so that only sparsity counts.
FEASIBILITY_ROUNDS, PROHIBITIVE = 5, 100.0


class Attempt:
    """Minimises the fit's error over `count` nonzeros. The run keeps the best point."""

    def __init__(self, fit: Fit, guide: Task, count: int, run: Run) -> None:
        self._fit, self._count, self._run = fit, count, run
        self._free, self._precision = fit.weights == 0, guide.system.precision
        model = None if guide.constraints is None else constraint_model(fit, guide.constraints)
        #: Judges the constraints.
        self.program: Program = fit if model is None else model
        self._design = Design(fit, count + self._free.sum(), self.program.spread[0].real)
        self._region = Region(model, self._design.units)
        refit = Refit(self._design, self._region, run.options, guide.engine)
        self._walk = Walk(self._design, self._region, refit, count, self._free)
        self._starts = Starts(guide, run, self._count_subproblem)

    def search(self, start: Array | None, *, random: bool) -> None:
        """Walk from the caller's start, or from the driver's."""
        continuation = self._run.options.continuation
        if start is not None:
            self._walk_from(start)
        if not self._is_feasible and not random:
            self._walk_from(self._starts.convex(self._first_price))
        if (forced := np.count_nonzero(self._region.forced & ~self._free)) > self._count:
            self._give_up(f"their bounds keep {forced} entries from zero. Raise n_nonzero.")
        if random or (start is None if continuation is None else continuation):
            self._follow_path(random)
        for _ in range(FEASIBILITY_ROUNDS):
            if self._is_feasible:
                return
            price = PROHIBITIVE * self._design.norm**2
            self._walk_from(self._starts.narrowed(price, random=True))
        if not self._is_feasible:
            self._give_up("one may still exist. Raise n_nonzero, or try restarts= or start=.")

    def exact(self, point: Point) -> Point | None:
        """Return the sparse exact fit that the point is near, if it is within the count."""
        if point.loss > VISIBLE * self._fit.norm or point.violation > FEASIBLE:
            return None
        exact = self._exact_fit(self.program, point)
        if exact is None or self._nonzeros(exact.x) > self._count:
            return None
        return self._assessed(exact.x, point.solver).point

    def _follow_path(self, random: bool) -> None:
        """Begin at the price that the best point's weakest entry is just worth."""
        price, best = self._first_price, self._run.outcome.best
        if best is not None:
            effects = abs(best.point.x[: self._free.size] / self._design.units)[~self._free]
            weakest = effects[effects > 0].min(initial=1.0) * self._design.norm
            price = min(weakest**2, best.objective**2 / self._count) / 2 or price
        for _ in range(ROUNDS):
            if self._run.outcome.certified:
                return
            x = self._starts.narrowed(price, random=random)
            self._walk_from(x)
            price *= FACTOR if self._nonzeros(x) > self._count else 1 / FACTOR

    def _walk_from(self, x: Array) -> None:
        units, run = self._design.units, self._run
        support = self._walk.rounded(x[: units.size] / units)
        run.stage_count += 1
        for low in self._walk.lows(support, run):
            z = np.zeros(units.size, dtype=self._fit.y.dtype)
            z[low.support] = low.u * units[low.support]
            if not self._is_feasible or low.loss < self._lowest * (1 - SAME):
                self._record(self._assessed(np.concatenate([z, low.others]), low.solver))
            if run.outcome.certified:
                return
        run.outcome.certified = self._is_feasible and self._walk.is_optimal
        if not self._is_feasible:  # the nearest miss is kept
            rounded = np.zeros(self.program.spread.size, dtype=self._fit.y.dtype)
            rounded[support], rounded[units.size : x.size] = x[support], x[units.size :]
            miss = self._assessed(rounded, run.outcome.solver)
            (self._record if run.outcome.best is None else run.note)(miss)

    def _record(self, new: Assessment) -> None:
        """Keep a better point. Each counts as an iteration, but for the first."""
        run, outcome = self._run, self._run.outcome
        if self._is_feasible or not outcome.n_iter:
            run.check_iterations()
            outcome.n_iter += 1
        if not self._is_feasible:
            outcome.history = []
        outcome.solver = new.point.solver
        run.report(new)
        outcome.certified = self._is_feasible and (
            new.objective <= self._precision * self._design.norm
            or self.exact(new.point) is not None
        )

    def _count_subproblem(self) -> None:
        run = self._run
        run.outcome.n_iter += 1
        if run.outcome.best is not None:
            run.report(run.outcome.best)

    def _assessed(self, x: Array, solver: str | None) -> Assessment:
        error = float(np.linalg.norm(self._fit.residual(x[: self._free.size])))
        point = replace(self.program.point(x), loss=error, solver=solver)
        return Assessment(point, (), error, np.zeros(0))

    def _give_up(self, reason: str) -> None:
        raise HaltError(
            Status.NO_FEASIBLE_POINT,
            f"No point with at most {self._count} nonzeros was found that meets the constraints: "
            + reason,
        )

    def _nonzeros(self, x: Array) -> int:
        return int(np.count_nonzero(x[: self._free.size][~self._free]))

    @property
    def _is_feasible(self) -> bool:
        best = self._run.outcome.best
        return best is not None and best.violation <= FEASIBLE

    @property
    def _lowest(self) -> float:
        """The best point's loss, in the design's units."""
        assert self._run.outcome.best is not None
        return (self._run.outcome.best.objective / self._design.norm) ** 2 / 2

    @property
    def _first_price(self) -> float:
        return FIRST_PRICE * self._design.norm**2 / 2 / self._count

    @cached_property
    def _exact_fit(self) -> ExactFit:
        A = equilibrated(self._fit.A, rows=True, columns=True)[0]
        return ExactFit(self._fit, rank(A), self._precision)
