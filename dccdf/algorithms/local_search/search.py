"""One run: a few starts, each rounded to a support and walked from."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dccdf.algorithms.exact_fit import VISIBLE, SparseSystem
from dccdf.algorithms.local_search.design import Design
from dccdf.algorithms.local_search.refit import Refit
from dccdf.algorithms.local_search.region import Region
from dccdf.algorithms.local_search.starts import Starts
from dccdf.algorithms.local_search.tabu_search import TabuSearch
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run
from dccdf.algorithms.stage import Assessment
from dccdf.algorithms.termination import SAME
from dccdf.numerics import Array
from dccdf.problem.affine import scaled
from dccdf.problem.least_squares import System

#: The first cost of a nonzero, as a share of the loss at z = 0 over K. It is low, so that the ℓ1
#: solution has entries to choose from.
FIRST_COST = 1e-2
#: Continuation is run this often, and the cost moves by this factor towards K nonzeros.
ROUNDS, FACTOR = 3, 4.0
#: While no support is feasible it is run up to this often, at a cost that is this many times the
#: loss at z = 0, so that only sparsity counts.
FEASIBILITY_ROUNDS, PROHIBITIVE = 5, 100.0


class LocalSearch:
    """Minimises the fit's error over `count` nonzeros. The run keeps the best point.

    The run's model has the constraints, and a penalised fit whose solutions are the starts.
    """

    def __init__(self, fit: System, count: int, run: Run) -> None:
        self._fit, self._count, self._run = fit, count, run
        self._free, form = run.form.terms[0].weights == 0, run.form
        self._design = Design(fit, count + self._free.sum(), form.scaling.unit[0])
        self._region = Region(form, self._design.units, is_complex=np.iscomplexobj(fit.y))
        refit = Refit(self._design, self._region, run.options.settings)
        self._walk = TabuSearch(self._design, self._region, refit, count, self._free)
        self._starts = Starts(run, self._count_subproblem)

    def search(self, start: Array | None, *, random: bool) -> None:
        """Walk from the caller's start, or from the driver's."""
        continuation = self._run.options.continuation
        if start is not None:
            self._walk_from(start)
        if not self._is_feasible and not random:
            self._walk_from(self._starts.convex(self._first_cost))
        if (forced := np.count_nonzero(self._region.forced & ~self._free)) > self._count:
            self._give_up(f"their bounds keep {forced} entries from zero. Raise n_nonzero.")
        if random or (start is None if continuation is None else continuation):
            self._follow_path(random)
        for _ in range(FEASIBILITY_ROUNDS):
            if self._is_feasible:
                return
            cost = PROHIBITIVE * self._design.norm**2
            self._walk_from(self._starts.narrowed(cost, random=True))
        if not self._is_feasible:
            self._give_up("one may still exist. Raise n_nonzero, or try restarts= or start=.")

    def exact(self, at: Assessment) -> Assessment | None:
        """Return the sparse exact fit that a point is near, if it is within the count."""
        if at.objective > VISIBLE * self._fit.norm or not at.is_feasible:
            return None
        z = self._sparse.refit(self._z(at.point.x) * self._fit.lengths)
        if z is None or not self._sparse.is_unique(z):
            return None
        exact = self._assessed(z / self._fit.lengths, at.point.x, at.point.solver)
        return exact if exact.is_feasible and self._nonzeros(exact.point.x) <= self._count else None

    def _follow_path(self, random: bool) -> None:
        """Begin at the cost that the best point's weakest entry is just worth."""
        cost, best = self._first_cost, self._run.outcome.best
        if best is not None:
            effects = abs(self._z(best.point.x) / self._design.units)[~self._free]
            weakest = effects[effects > 0].min(initial=1.0) * self._design.norm
            cost = min(weakest**2, best.objective**2 / self._count) / 2 or cost
        for _ in range(ROUNDS):
            if self._run.outcome.is_final:
                return
            x = self._starts.narrowed(cost, random=random)
            self._walk_from(x)
            cost *= FACTOR if self._nonzeros(x) > self._count else 1 / FACTOR

    def _walk_from(self, x: Array) -> None:
        units, run = self._design.units, self._run
        support = self._walk.rounded(self._z(x) / units)
        run.stage_count += 1
        for low in self._walk.lows(support, run):
            z = np.zeros(units.size, dtype=self._fit.y.dtype)
            z[low.support] = low.u * units[low.support]
            if not self._is_feasible or low.loss < self._lowest * (1 - SAME):
                self._record(self._assessed(z, low.others, low.solver))
            if run.outcome.is_final:
                return
        run.outcome.is_final = self._is_feasible and self._walk.is_optimal
        if not self._is_feasible:  # the nearest miss is kept
            rounded = np.where(np.isin(np.arange(units.size), support), self._z(x), 0)
            miss = self._assessed(rounded, x, run.outcome.solver)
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
        outcome.is_final = self._is_feasible and (
            new.objective <= run.form.precision * self._design.norm or self.exact(new) is not None
        )

    def _count_subproblem(self) -> None:
        run = self._run
        run.outcome.n_iter += 1
        if run.outcome.best is not None:
            run.report(run.outcome.best)

    def _assessed(self, z: Array, others: Array, solver: str | None) -> Assessment:
        """Evaluate z, with the constraints' other variables at the last of `others`."""
        form, own = self._run.form, z.view(float)
        x = np.concatenate([own, others[others.size + own.size - form.size :]])
        error = float(np.linalg.norm(self._fit.residual(z)))
        return Assessment(replace(form.point(x), loss=error, solver=solver), (), error, np.zeros(0))

    def _z(self, x: Array) -> Array:
        return x[: self._free.size * (1 + np.iscomplexobj(self._fit.y))].view(self._fit.y.dtype)

    def _give_up(self, reason: str) -> None:
        raise HaltError(
            Status.NO_FEASIBLE_POINT,
            f"No point with at most {self._count} nonzeros was found that meets the constraints: "
            + reason,
        )

    def _nonzeros(self, x: Array) -> int:
        return int(np.count_nonzero(self._z(x)[~self._free]))

    @property
    def _is_feasible(self) -> bool:
        best = self._run.outcome.best
        return best is not None and best.is_feasible

    @property
    def _lowest(self) -> float:
        """The best point's loss, in the design's units."""
        assert self._run.outcome.best is not None
        return (self._run.outcome.best.objective / self._design.norm) ** 2 / 2

    @property
    def _first_cost(self) -> float:
        return FIRST_COST * self._design.norm**2 / 2 / self._count

    @cached_property
    def _sparse(self) -> SparseSystem:
        fit = System(scaled(self._fit.A, 1.0, 1 / self._fit.lengths), self._fit.y).equilibrated()[0]
        return SparseSystem(fit, np.arange(self._free.size), self._run.form.precision)
