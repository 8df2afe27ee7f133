"""Solve a model with budgets or floors: search from DCA's points at a few prices for the budgets.

Floors are left out of those starts, and so is everything that would keep them from the quick
engines. The search puts both back.
"""

from dataclasses import replace

import numpy as np

from dccdf.algorithms.continuation import first_widths, narrow
from dccdf.algorithms.initialization import (
    from_l1,
    from_random,
    from_relaxation,
    from_start,
    random_point,
)
from dccdf.algorithms.local_search.mixed_integer import feasible_point
from dccdf.algorithms.local_search.search import SupportSearch
from dccdf.algorithms.penalty_ccp import penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run
from dccdf.engines.base import InfeasibleError, SolverError, UnboundedError
from dccdf.engines.choice import Fallbacks
from dccdf.numerics import Array, positive
from dccdf.penalties import Penalty
from dccdf.problem.form import Point
from dccdf.problem.switches import Switches

#: At first, all that a budget holds costs this share of the objective.
FIRST_PRICE = 0.1
#: Continuation is run this often, and each price moves by up to this factor to meet its budget.
ROUNDS, FACTOR = 3, 4.0
#: It takes about so many steps. Beyond so many seconds, it is left out once a walk has settled.
STAGES, CHEAP = 30, 0.25
#: While no state is feasible it is run up to this often, at a price that is this many times the
#: objective, so that only sparsity counts.
FEASIBILITY_ROUNDS, PROHIBITIVE = 5, 100.0

#: A penalty to stand for the one count in the starts, and a factor for each of its magnitudes.
Guide = tuple[Penalty, Array]


class PricedSearch:
    """Solves for a run, whose engines are those of the relaxed model."""

    def __init__(self, run: Run, switches: Switches, guide: Guide | None = None) -> None:
        self._run, self._switches, self._guide = run, switches, guide
        self._search = SupportSearch(run, switches)
        # Engines are chosen by whether the penalties are concave.
        self._engines: Fallbacks | None = None if guide and not guide[0].is_concave else run.engines
        #: How many subproblems the latest start took.
        self._steps = 0

    def solve(self, start: Array | None, *, random: bool) -> None:
        """Begin at the caller's point, at the ℓ1 solution, or under random weights."""
        run, switches, search = self._run, self._switches, self._search
        form, continuation = switches.relaxed.form, run.options.continuation
        prices = switches.worth / positive(switches.limits)
        if start is not None:
            search.walk_from(form.point(start))
        if search.best is None and not random:
            point = self._start(FIRST_PRICE * prices, narrowed=False)
            if point is not None:
                search.branch(point)
            if point is None or not search.is_feasible_near(point):
                self._search_by_bounds()
            self._search_from(point)
        if random or (start is None if continuation is None else continuation):
            weakest = search.weakest() / positive(switches.loads.max(axis=1))
            self._follow(positive(weakest, FIRST_PRICE * prices), random=random)
        for _ in range(FEASIBILITY_ROUNDS * bool(prices.size)):
            if search.best is None:
                self._search_from(self._start(PROHIBITIVE * prices, random=True))
        if search.best is not None:
            return search.conclude()
        if self._steps and prices.size and switches.leave_convex and not len(form.dc_constraints):
            raise HaltError(
                Status.NO_FEASIBLE_POINT,
                "No point was found that meets the budgets and floors, though one may exist. "
                "Try restarts= or start=.",
            )
        return self._without_search(start, random=random)

    def _follow(self, prices: Array, *, random: bool) -> None:
        """Raise the price of each budget that DCA's point breaks, and lower the others."""
        run, switches, walk = self._run, self._switches, self._search.walk
        is_dear, powers = STAGES * run.engines.cost > CHEAP and not random, np.zeros(prices.size)
        for _ in range(ROUNDS if prices.size else 1):
            if run.outcome.is_final or (is_dear and walk and walk.is_settled):
                return
            if (point := self._search_from(self._start(prices, random=random))) is not None:
                sizes = np.bincount(switches.owners, abs(switches.values(point)))
                signs = np.where(switches.spare(sizes) < 0, 1.0, -1.0)
                powers = np.where(powers * signs < 0, -powers / 2, signs)
                prices = prices * FACTOR**powers

    def _search_from(self, point: Point | None) -> Point | None:
        run = self._run
        if point is not None and not run.outcome.is_final:
            self._search.walk_from(point, self._steps * run.engines.cost)
        return point

    def _start(self, prices: Array, *, narrowed: bool = True, random: bool = False) -> Point | None:
        """Return DCA's point at these prices, if there is one."""
        run, before = self._run, self._run.outcome.n_iter
        try:
            point = self._point(prices, narrowed=narrowed, random=random)
        except InfeasibleError:
            raise
        except (SolverError, UnboundedError):
            run.check_time()
            return None
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            return None
        self._steps = run.outcome.n_iter - before
        return point

    def _point(self, prices: Array, *, narrowed: bool, random: bool) -> Point:
        switches = self._switches
        run = self._inner(switches.costs + prices @ switches.loads)
        if random:
            return random_point(run, run.form.scaling.centre, 1.0)
        point, run.tau = from_relaxation(run, rough=True)
        if run.form.linearised:  # the concave parts choose a basin before any price holds them back
            free = self._inner(0 * switches.costs)
            free.tau = run.tau
            point = penalty_ccp(free, replace(free.stated, rough=True), point).point
            run.outcome.n_iter, run.tau = free.outcome.n_iter, free.tau
        return narrow(run, *first_widths(run, point, ease=True)) if narrowed else point

    def _inner(self, prices: Array) -> Run:
        """Return a run on the relaxed model, in which a switch of typical size has its price."""
        outer, relaxed = self._run, self._switches.relaxed
        terms = list(relaxed.form.terms)
        for index, weights in enumerate(self._switches.spread(prices)):
            penalty, factors = self._guide or (terms[index].penalty, 1.0)
            weights = weights * factors / (penalty.cdf(terms[index].size) or 1.0)
            terms[index] = replace(terms[index], penalty=penalty, weights=weights)

        def count(_: object) -> None:
            outer.outcome.n_iter, outer.outcome.solver = (
                outer.outcome.n_iter + 1,
                run.outcome.solver,
            )
            if outer.outcome.best is not None:
                outer.report(outer.outcome.best)

        options = replace(outer.options, callback=count, verbose=False)
        run = Run(relaxed.changed(terms=tuple(terms)), options, outer.deadline, 0, self._engines)
        run.outcome.n_iter, run.rng, self._engines = outer.outcome.n_iter, outer.rng, run.engines
        outer.stage_count += 1
        return run

    def _search_by_bounds(self) -> None:
        try:
            x = feasible_point(self._switches, self._run.deadline)
        except InfeasibleError:
            message = "Under the linear constraints, no point meets the budgets and floors."
            raise HaltError(Status.INFEASIBLE, message) from None
        if x is not None:
            self._search.walk_from(self._switches.relaxed.form.point(x))

    def _without_search(self, start: Array | None, *, random: bool) -> None:
        """Treat the budgets and floors as any other nonconvex constraints."""
        run = self._run
        if run.form.has_operators:
            raise SolverError("no start was found for the search over supports")
        run.engines = Fallbacks(run.form, run.options.settings, run.log)
        if random:
            return from_random(run, run.form.scaling.centre, 1)
        return from_l1(run) if start is None else from_start(run, start)
