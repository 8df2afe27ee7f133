"""The search over supports: improve on the DCA's point by changing which entries are nonzero.

Under a *count*, an ℓ0 penalty, the DCA keeps zeros at zero, and so stops at whatever support it
has. The same holds under a *budget*, count ≤ k, and a *floor*, which says that an entry is 0 or at
least some size. A *switch* is an entry or a group that these make either zero (off) or not (on),
and a *state* says which are on. At a fixed state, counts are constants and floors are bounds. A
*refit* solves that easier model, and gives a `Candidate`. The search is for

    the state whose refit has the least objective.

From a point of the *relaxed* model, which has no budgets or floors, `SupportSearch`

1. rounds the point to a state, and refits that;
2. *walks* from there: a tabu search that drops, adds or swaps one switch at a time;
3. reports each new best point to the run, as one step;
4. stops when its `Patience` has passed with no new best, or when the best is *final*: a bound shows
   that no state is better.

A small linear model gets branch and bound too. `improve` is the entry point for a count in the
objective, and `budgets.py` drives the search under budgets and floors.

A walk needs *coordinates*, variables in which each switch is a set of entries. A refit is made by
direct *quadratic* algebra for least squares, and else by the *engines*, the general convex solvers.
A *vertex* of Az = y has about as many nonzeros as A's rank, and *generic* means that A is dense.

H. Hazimeh and R. Mazumder (2020), Fast best subset selection, for the swaps; F. Glover (1989), Tabu
search, part I.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dccdf.algorithms.competition import compete
from dccdf.algorithms.continuation import Start
from dccdf.algorithms.local_search import coordinates
from dccdf.algorithms.local_search.candidate import Candidate
from dccdf.algorithms.local_search.mixed_integer import lowest_point
from dccdf.algorithms.local_search.refit import Refit
from dccdf.algorithms.local_search.tabu_search import TabuSearch
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import first_tau
from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Assessment
from dccdf.numerics import Array
from dccdf.problem.form import Point
from dccdf.problem.switches import Switches
from dccdf.tolerances import FEASIBLE, SAME_OBJECTIVE, SOLVER_NOISE


class Patience(NamedTuple):
    """How long a walk goes on without a new low. Seconds are estimated from sizes, never timed."""

    #: As a multiple of the time that the DCA took to find its start.
    multiple: float
    least_seconds: float


#: The patience under a budget or a floor, where a run has several walks, by the kind of refit.
#: The engines' time is much overestimated for sparse solutions, so they get the larger multiple.
#: Quadratic refits have the larger `least_seconds`, and so more patience after a DCA below 0.1 s.
BUDGET_PATIENCE = {"engines": Patience(1.0, 0.05), "quadratic": Patience(0.2, 0.1)}
#: Under a count in the objective it has only one walk, and the DCA has done more of the work.
COUNT_PATIENCE = {"engines": Patience(3.0, 0.05), "quadratic": Patience(0.3, 0.015)}
#: The cap on any walk's patience, which is max(least_seconds, multiple · the DCA's time).
MAX_PATIENCE = Patience(0.2, 0.5)
#: The largest rank of generic equalities at which a walk begins from a vertex. Only a swap that
#: completes the sparse solution gains anything there, and that is never seen at far higher ranks.
MAX_VERTEX_RANK = 16
#: The seconds for each run that may go into coordinates. Without them, starts are only refitted.
MAX_SETUP_SECONDS = 1.0


def improve(run: Run, switches: Switches, best: Assessment, effort: float) -> Outcome:
    """Walk from where the DCA has ended, after `effort` seconds. Descend again if that paid."""
    fit = run.exact_fit
    is_vertex = fit and fit.is_generic_vertex(best.point) and not np.ptp(switches.costs)
    if fit and is_vertex and fit.sparse.system.rank > MAX_VERTEX_RANK:
        return Outcome()
    run.monitor.offer(run.name, best)
    # A solver's inaccuracy is no reason to call a point better.
    search = SupportSearch(run, switches, margin=10 * run.form.tolerance)
    point = switches.relaxed.form.point(best.point.x)
    if not is_vertex:
        search.branch(point)
    if search.walk and (search.refit.quadratic or not run.form.is_large) and not search.is_final:
        search.walk_from(point, effort)
    if (found := run.monitor.incumbent) is None or found is best:
        return Outcome(is_final=search.is_final)
    return compete(run, {run.name: lambda run: Start(found.point, first_tau(run, feasible=True))})


class SupportSearch:
    """Reports to a run the points that are below its incumbent by a relative `margin`."""

    def __init__(self, run: Run, switches: Switches, margin: float = SAME_OBJECTIVE) -> None:
        self._run, self._switches, self._margin = run, switches, margin
        is_affordable = coordinates.cost(switches) <= MAX_SETUP_SECONDS * (1 + run.options.restarts)
        own = coordinates.Coordinates(switches) if is_affordable else None
        self.refit = Refit(run, switches, own)
        self.walk = None if own is None else TabuSearch(run, switches, own, self.refit)
        #: The best candidate that is feasible.
        self.best: Candidate | None = None
        #: Whether no state can be better than that.
        self.is_final = False

    def walk_from(self, point: Point, effort: float = 0.0) -> None:
        """Search from a point of the relaxed form, which took `effort` seconds to find."""
        self._run.monitor.stage += 1
        if (first := self._first_refit(point)) is None:
            self._report(self._assessed(point))
            return
        self._record(first)
        if self.walk is None or self.is_final:
            return
        for incumbent in self.walk.incumbents(first, self._patience(effort)):
            self._record(incumbent)
            if self.is_final:
                return
        self.is_final = self.best is not None and self.walk.is_optimal

    def branch(self, near: Point) -> None:
        """Try branch and bound, if the model is small and linear. It may leave nothing to find."""
        if (found := lowest_point(self._switches, near.x, self._run.deadline)) is None:
            return
        (x, lower_bound), form = found, self._switches.relaxed.form
        draft = replace(form.point(x), noise=SOLVER_NOISE * form.scaling.unit)
        if self.try_rounding(self.refit.elastic.engines.polished(draft)) and self.best:
            gap = self.best.value - lower_bound
            self.is_final |= gap <= FEASIBLE * self._switches.objective_scale

    def try_rounding(self, point: Point) -> bool:
        """Refit the state that a point is rounded to, and return whether any was feasible yet."""
        if found := self.refit(self._rounded(point), point):
            self._record(found)
        return self.best is not None

    def weakest(self) -> float:
        """Return about what the best point's least useful switch is worth, or 0 if unknown."""
        if self.best is None or self.walk is None:
            return 0.0
        mean = abs(self.best.value) / (int(np.count_nonzero(self.best.state)) or 1)
        with suppress(np.linalg.LinAlgError):
            if (model := self.best.quadratic_model()).can_swap:
                return min(self.walk.moves.least_drop_increase(model), mean)
        return mean

    def conclude(self) -> Outcome:
        """Solve the best state once more, and check the answer."""
        assert self.best is not None
        checked = self.refit.elastic.settle(self.best.state, self.best.point())
        assert checked.best is not None
        end, history = self._assessed(checked.best.point), self._run.monitor.history
        return Outcome(
            best=end,
            run=self._run.name,
            history=(*history[:-1], min([end.objective, *history[-1:]])),
            duals=checked.duals,
            is_final=self.is_final,
        )

    def _first_refit(self, point: Point) -> Candidate | None:
        """Return the refit of the state that a point rounds to, even if it is infeasible.

        The floors of the switches that are on may contradict the constraints, as three holdings of
        at least 0.4 do under Σx = 1. The refit then gives no point at all, and the floored switches
        are turned off, the smallest first, until it does.
        """
        switches = self._switches
        values, state = switches.values(point), self._rounded(point)
        while (candidate := self.refit(state, point, allow_infeasible=True)) is None:
            floored = np.flatnonzero((state != 0) & switches.has_floor & ~switches.forced)
            if not floored.size:
                return None
            state[floored[abs(values[floored]).argmin()]] = 0
        return candidate

    def _patience(self, effort: float) -> float:
        """Return the seconds that a walk goes on without a new low."""
        choices = BUDGET_PATIENCE if self._switches.are_constrained else COUNT_PATIENCE
        own = choices["quadratic" if self.refit.quadratic else "engines"]
        most = max(MAX_PATIENCE.least_seconds, MAX_PATIENCE.multiple * effort)
        return float(np.clip(own.multiple * effort, own.least_seconds, most))

    def _rounded(self, point: Point) -> Array:
        column_lengths = self.refit.quadratic.column_lengths if self.refit.quadratic else 1.0
        return self._switches.rounded(self._switches.values(point), column_lengths)

    def _record(self, new: Candidate) -> None:
        """Keep and report a candidate, and see whether it leaves anything to search for."""
        if new.is_feasible and not new.beats(self.best):
            return
        point = self.refit.elastic.engines.polished(new.point())
        stated = self._assessed(point)
        if is_better := new.is_feasible and stated.is_feasible:
            self.best = replace(new, point=lambda: point)
        self._report(stated)
        switches, form = self._switches, self._run.form
        if is_better and not form.has_objective:
            self.is_final = True
        elif is_better and self.walk and switches.costs.any():
            cost_limit = (new.value - self._least_loss) * (1 - 10 * form.tolerance)
            self.walk.moves.cost_limit = cost_limit
            self.is_final = cost_limit < switches.cost(switches.forced)

    def _report(self, new: Assessment) -> None:
        """Count each better point as a step. Until one is feasible, keep the nearest miss.

        The first feasible point is no step of its own: it belongs to the start that led to it.
        """
        run, monitor = self._run, self._run.monitor
        incumbent = monitor.incumbent
        has_feasible_point = incumbent is not None and incumbent.is_feasible
        if incumbent is not None and not (new.is_feasible and new.beats(incumbent, self._margin)):
            if not has_feasible_point:
                run.offer(new)
            return
        if not has_feasible_point:
            monitor.history = []
        if has_feasible_point or not monitor.trace:
            run.check_iterations()
            monitor.count(run.name, new.point.solver)
            monitor.describe(new)
        run.offer(new)
        monitor.show(new)

    def _assessed(self, point: Point) -> Assessment:
        run = self._run
        return run.stated.assess(replace(run.form.point(point.x), solver=point.solver))

    @cached_property
    def _least_loss(self) -> float:
        """A lower bound on the loss at any state, or −∞ if none is cheap to find.

        A better state must have a count that costs less than the best objective minus this bound,
        so the walk skips the others. The bound is the loss with every switch on. It is computed
        only under constraints, which may need most of the switches, so that few states are left.
        """
        assert self.best is not None
        switches, form, point = self._switches, self._switches.relaxed.form, self.best.point()
        if not switches.is_convex_at_state or len(form.terms) > len(switches.objective_terms):
            return -np.inf
        if not form.loss_size:
            return point.loss
        is_constrained = len(form.equalities) or form.bounds.general.size or len(form.convex)
        if not is_constrained or switches.floors.any() or form.is_large:
            return -np.inf
        whole = self.refit(np.ones(switches.count, dtype=np.int8), self.best)
        return min(whole.point().loss, point.loss) if whole and whole.is_feasible else -np.inf
