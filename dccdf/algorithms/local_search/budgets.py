"""Solve a model with budgets or floors, by a search over supports from Lagrangian starts.

A *count* is an ℓ0 penalty, a *budget* is a constraint count(x) ≤ k, and a *floor* says that an
entry is 0 or at least some size. The DCA hardly changes the support under those. So each budget is
moved into the objective with a *price*, its Lagrange multiplier, and the floors are left out:

    minimise  objective(x) + Σ price·count(x).

That *relaxed* model suits the quick *engines*, the solvers of convex subproblems. Its solutions are
only starts. Each is rounded to a *state*, which says which *switches* (counted or floored entries)
are nonzero. A *walk*, a tabu search among states, goes on from there under the true budgets and
floors. The starts are, in this order:

1. the caller's point, if there is one;
2. the ℓ1 solution, if no state is feasible yet, and branch and bound if its rounding is not either;
3. the ends of continuation (the DCA on ever narrower penalties) at `PRICE_ROUNDS` prices, each of
   which moves the count towards k;
4. random starts at a prohibitive price, while no state is feasible.

A restart leaves out step 2, and has random weights in step 3. If no state is feasible in the end,
the run halts. But with floors alone, with other nonconvex parts, or if no start was found, it first
treats the budgets and floors as ordinary nonconvex constraints, by penalty CCP.
"""

from dataclasses import replace

import numpy as np

from dccdf.algorithms.continuation import Start, narrow
from dccdf.algorithms.local_search.mixed_integer import feasible_point
from dccdf.algorithms.local_search.search import SupportSearch
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import penalty_ccp
from dccdf.algorithms.result import Iterate, Status
from dccdf.algorithms.run import HaltError, Run, engines_for
from dccdf.algorithms.starts import from_l1, from_random, from_start, random_start, relaxed_start
from dccdf.algorithms.widths import weakened
from dccdf.engines.base import InfeasibleError, SolverError, UnboundedError
from dccdf.engines.fallbacks import Fallbacks
from dccdf.numerics import Array, positive
from dccdf.penalties import Penalty
from dccdf.problem.form import Point
from dccdf.problem.subproblem import Accuracy
from dccdf.problem.switches import Switches

#: The first price of a budget count(x) ≤ k, in units of the objective's scale / k.
FIRST_PRICE = 0.1
#: The number of prices at which continuation is run.
PRICE_ROUNDS = 3
#: The largest factor by which a price moves from one round to the next.
PRICE_FACTOR = 4.0
#: About how many steps a continuation takes.
CONTINUATION_STEPS = 30
#: The most seconds that a continuation may take, by estimate, once a walk has settled.
CHEAP_SECONDS = 0.25
#: The most random starts that are tried while no state is feasible.
FEASIBILITY_ROUNDS = 5
#: The price in such random starts, in the units of `FIRST_PRICE`. Only sparsity counts there.
PROHIBITIVE_PRICE = 100.0

#: A penalty to stand for the one count in the starts, and a factor for each of its magnitudes.
Guide = tuple[Penalty, Array]


class PricedSearch:
    """Solves for a run, whose engines are those of the relaxed model."""

    def __init__(self, run: Run, switches: Switches, guide: Guide | None = None) -> None:
        self._run, self._switches, self._guide = run, switches, guide
        self._search = SupportSearch(run, switches)
        # The run's engines were chosen for ℓ0, and may take only a concave F. For a guide that is
        # not concave this is None, and the first start makes engines of its own.
        self._engines: Fallbacks | None = None if guide and not guide[0].is_concave else run.engines
        #: How many subproblems the latest start took.
        self._steps = 0

    def solve(self, start: Array | None, *, random: bool) -> Outcome:
        """Begin at the caller's point, at the ℓ1 solution, or under random weights."""
        switches, search = self._switches, self._search
        form, continuation = switches.relaxed.form, self._run.options.continuation
        # At these prices, all that a budget holds costs as much as the objective.
        prices = switches.objective_scale / positive(switches.budget_limits)
        if start is not None:
            search.walk_from(form.point(start))
        if search.best is None and not random:
            self._search_from_l1(FIRST_PRICE * prices)
        if random or (start is None if continuation is None else continuation):
            weakest = search.weakest() / positive(switches.budget_weights.max(axis=1))
            self._search_along_prices(positive(weakest, FIRST_PRICE * prices), random=random)
        for _ in range(FEASIBILITY_ROUNDS if prices.size else 0):
            if search.best is None:
                self._walk_from(self._start(PROHIBITIVE_PRICE * prices, random=True))
        if search.best is not None:
            return search.conclude()
        # If only the budgets are nonconvex, penalty CCP would just repeat the starts made here.
        has_only_budgets = switches.is_convex_at_state and not len(form.dc_constraints)
        if self._steps and prices.size and has_only_budgets:
            raise HaltError(
                Status.NO_FEASIBLE_POINT,
                "No point was found that meets the budgets and floors, though one may exist. "
                f"Try {self._run.options.wider_searches}.",
            )
        return self._without_search(start, random=random)

    def _search_from_l1(self, prices: Array) -> None:
        point = self._start(prices, narrowed=False)
        if point is not None:
            self._search.branch(point)
        if point is None or not self._search.try_rounding(point):
            self._search_from_branch_and_bound()
        self._walk_from(point)

    def _search_from_branch_and_bound(self) -> None:
        try:
            x = feasible_point(self._switches, self._run.deadline)
        except InfeasibleError:
            message = "Under the linear constraints, no point meets the budgets and floors."
            raise HaltError(Status.INFEASIBLE, message) from None
        if x is not None:
            self._search.walk_from(self._switches.relaxed.form.point(x))

    def _search_along_prices(self, prices: Array, *, random: bool) -> None:
        """Raise the price of each budget that the DCA's point breaks, and lower the others.

        A price that changes direction goes back by half of its last step. Otherwise it takes a
        whole one.
        """
        switches, search = self._switches, self._search
        is_dear = CONTINUATION_STEPS * self._run.engines.cost > CHEAP_SECONDS and not random
        exponents = np.zeros(prices.size)
        for _ in range(PRICE_ROUNDS if prices.size else 1):
            if search.is_final or (is_dear and search.walk and search.walk.is_settled):
                return
            if (point := self._start(prices, random=random)) is None:
                continue
            self._walk_from(point)
            sizes = np.bincount(switches.owners, abs(switches.values(point)))
            directions = np.where(switches.budget_slack(sizes) < 0, 1.0, -1.0)
            exponents = np.where(exponents * directions < 0, -exponents / 2, directions)
            prices = prices * PRICE_FACTOR**exponents

    def _walk_from(self, point: Point | None) -> None:
        if point is not None and not self._search.is_final:
            self._search.walk_from(point, self._steps * self._run.engines.cost)

    def _start(self, prices: Array, *, narrowed: bool = True, random: bool = False) -> Point | None:
        """Return the DCA's point at these prices, if there is one."""
        trace = self._run.monitor.trace
        before = len(trace)
        try:
            point = self._dca_point(prices, narrowed=narrowed, random=random)
        except InfeasibleError:
            raise
        except (SolverError, UnboundedError):
            self._run.check_time()
            return None
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            return None
        self._steps = len(trace) - before
        return point

    def _dca_point(self, prices: Array, *, narrowed: bool, random: bool) -> Point:
        switches = self._switches
        costs = switches.costs + prices @ switches.budget_weights
        run = self._relaxed_run(costs)
        if random:
            return random_start(run, run.form.scaling.centre).point
        start = relaxed_start(run, Accuracy.ROUGH)
        if run.form.linearised:  # the concave parts choose a basin before any price holds them back
            free = self._relaxed_run(np.zeros_like(costs))
            stage = replace(free.stated, accuracy=Accuracy.ROUGH)
            descent = penalty_ccp(free, stage, start.point, start.tau)
            start = Start(descent.end.point, descent.tau)
        if not narrowed:
            return start.point
        point, widths = weakened(run, start.point)
        return narrow(run, Start(point, start.tau), widths).point

    def _relaxed_run(self, costs: Array) -> Run:
        """Return a run on the relaxed model, in which a switch of typical size has its cost."""
        outer, relaxed = self._run, self._switches.relaxed
        terms = list(relaxed.form.terms)
        for index, weights in enumerate(self._switches.by_term(costs)):
            penalty, factors = self._guide or (terms[index].penalty, 1.0)
            weights = weights * factors / (penalty.cdf(terms[index].size) or 1.0)
            terms[index] = replace(terms[index], penalty=penalty, weights=weights)

        def count_as_outer_step(at: Iterate) -> None:
            outer.check_iterations()
            outer.monitor.count(outer.name, run.monitor.solvers[-1])
            outer.monitor.describe(outer.stated.assess(outer.form.point(at.x)))
            # The callback is shown no point of the relaxation.
            if outer.monitor.incumbent is not None:
                outer.monitor.show(outer.monitor.incumbent)

        if outer.monitor.trace:
            outer.check_time()
        run = Run(
            relaxed.changed(terms=tuple(terms)),
            replace(outer.options, callback=count_as_outer_step, verbose=False),
            outer.deadline,
            engines=self._engines,
            rng=outer.rng,
        )
        self._engines = run.engines
        outer.monitor.stage += 1
        return run

    def _without_search(self, start: Array | None, *, random: bool) -> Outcome:
        """Treat the budgets and floors as any other nonconvex constraints."""
        if self._run.form.has_operators:
            raise SolverError("no start was found for the search over supports")
        run = self._run.with_engines(engines_for(self._run.model, self._run.options))
        if random:
            return from_random(run, run.form.scaling.centre)
        return from_l1(run) if start is None else from_start(run, start)
