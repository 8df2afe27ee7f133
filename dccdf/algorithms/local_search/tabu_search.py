"""Tabu search over the states of the switches.

The problem is to minimise f(s), the value of the refit of the state s. Each step is

    sₖ₊₁ = argmin { f(s) : s is one move from sₖ, is not yet visited, and the move is not tabu },

even if that raises f. A switch that has just moved is *tabu* for a random number of steps, its
*tenure*, so the search climbs out of a local minimum and into the next. By the *aspiration
criterion*, a tabu move is still allowed if it promises to beat the *incumbent*, the best point so
far. The argmin is approximate: a few moves are refitted in the order of their scores, and the
first that lowers f is taken.

Source: F. Glover (1989), Tabu search, part I.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from dccdf.algorithms.local_search.candidate import Candidate, QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.moves import Moves
from dccdf.algorithms.local_search.refit import Refit
from dccdf.algorithms.run import Run
from dccdf.numerics import Array, norm_inf
from dccdf.problem.switches import Switches
from dccdf.tolerances import SAME_OBJECTIVE

#: With exact scores, steps are so cheap that a small model would use its patience to no purpose.
#: So the search also ends once it has stalled, that is, taken steps without a new incumbent.
#: The most stalled steps for each switch that is on.
STALL_STEPS_PER_ACTIVE_SWITCH = 50
#: The most stalled steps for each switch of the model. The lower of the two limits applies.
STALL_STEPS_PER_SWITCH = 3
#: Each new incumbent renews the patience, up to a total of MAX_PATIENCE_MULTIPLE · patience.
MAX_PATIENCE_MULTIPLE = 4
#: The most moves that a step compares by their refits. More leave the patience for fewer steps.
MAX_REFITS = 3
#: The most failed moves that drop one switch. After them, the constraints are taken to need it.
MAX_FAILURES_PER_SWITCH = 30
#: The longest tabu tenure of a switch that was dropped, in steps.
MAX_TENURE_AFTER_DROP = 8


class TabuSearch:
    """Searches from one start after another. No state is visited twice, even from another start."""

    def __init__(self, run: Run, switches: Switches, coordinates: Coordinates, refit: Refit):
        self._run = run
        self._switches = switches
        self._refit = refit
        self.moves = Moves(switches, coordinates)
        #: The states that were visited, or whose refit failed or led to a visited one.
        self._closed: set[bytes] = set()
        #: Whether a point was found that is optimal even without the budgets.
        self.is_optimal = False
        #: Whether the last search, with exact scores, took more steps after its last incumbent
        #: than it has switches on.
        self.is_settled = False

    def incumbents(self, start: Candidate, patience: float) -> Iterator[Candidate]:
        """Yield each new incumbent, until `patience` estimated seconds have passed without one."""
        refit = self._refit
        current = incumbent = start
        stalled_steps = 0
        tabu_until = np.zeros(self._switches.count, dtype=int)
        work_limit = refit.spent + patience
        final_work_limit = refit.spent + MAX_PATIENCE_MULTIPLE * patience
        for step in count():
            if self._is_closed(current.state):
                return
            self._closed.add(current.state.tobytes())
            if current.beats(incumbent):
                incumbent = current
                stalled_steps = 0
                work_limit = min(refit.spent + patience, final_work_limit)
                yield incumbent

            n_active = int(np.count_nonzero(current.state)) or 1
            self.is_settled = current.scores_are_bounds and stalled_steps > n_active
            stall_limit = self._max_stalled_steps(n_active)
            has_stalled = current.scores_are_bounds and stalled_steps > stall_limit
            if has_stalled or refit.spent > work_limit:
                return
            self._run.check_time()

            try:
                neighbour = self._step(current, incumbent, tabu_until > step, final_work_limit)
            except np.linalg.LinAlgError:
                return
            if neighbour is None:
                return
            for switch in (current.state != neighbour.state).nonzero()[0]:
                tenure = self._draw_tenure(n_active, was_on=current.state[switch] != 0)
                tabu_until[switch] = step + 1 + tenure
            current = neighbour
            stalled_steps += 1

    def _is_closed(self, state: Array) -> bool:
        return state.tobytes() in self._closed

    def _max_stalled_steps(self, n_active: int) -> int:
        return min(
            STALL_STEPS_PER_ACTIVE_SWITCH * n_active, STALL_STEPS_PER_SWITCH * self._switches.count
        )

    def _draw_tenure(self, n_active: int, *, was_on: bool) -> int:
        """Return for how many steps a switch that has just moved is tabu.

        At most half of the switches that are on, or off, may be tabu, or no move would be left.
        """
        uniform = self._run.rng.random()
        if was_on:
            n_inactive = self._switches.count - n_active
            return int(1 + uniform * min(n_inactive // 2, MAX_TENURE_AFTER_DROP))
        return int(uniform * (n_active // 2 + 1))

    def _step(
        self, current: Candidate, incumbent: Candidate, is_tabu: Array, work_limit: float
    ) -> Candidate | None:
        """Return the next candidate, or None if the search ends here."""
        model = current.quadratic_model()
        if current is incumbent and self._is_optimal_without_budgets(current, model):
            self.is_optimal = True
            return None
        if model.can_swap:
            return self._best_neighbour(current, incumbent, model, is_tabu, work_limit)
        # The support is too large to score swaps, so only descend by hard thresholding.
        if current is incumbent:
            return self._refit(self.moves.thresholded(model), current)
        return None

    def _best_neighbour(
        self,
        current: Candidate,
        incumbent: Candidate,
        model: QuadraticModel,
        is_tabu: Array,
        work_limit: float,
    ) -> Candidate | None:
        """Refit moves in the order of their scores, until one descends or none can be better."""
        refit = self._refit
        refit.spent += self.moves.estimated_seconds(model)
        aspiration = None
        if current.scores_are_bounds:
            aspiration = incumbent.value - SAME_OBJECTIVE * abs(incumbent.value) - current.value
        moves = self.moves.ranked(current.state, model, is_tabu, aspiration)
        max_moves = MAX_FAILURES_PER_SWITCH * (model.support.size + 1)
        is_too_costly = self._switches.cost(current.state) > self.moves.cost_limit
        allow_infeasible = not current.is_feasible or is_too_costly

        best = None
        refits_left = MAX_REFITS
        failures = Counter[int]()
        for move in islice(moves, max_moves):
            # An exact score bounds the value of this move, and of all later ones, from below.
            lower_bound = -np.inf
            if current.scores_are_bounds:
                lower_bound = current.value + move.score + SAME_OBJECTIVE * abs(current.value)
            if refit.spent > work_limit or (best is not None and best.value <= lower_bound):
                break
            if failures[move.row] >= MAX_FAILURES_PER_SWITCH or self._is_closed(move.state):
                continue
            neighbour = refit(move.state, current, allow_infeasible=allow_infeasible)
            if neighbour is None or self._is_closed(neighbour.state):
                self._closed.add(move.state.tobytes())
                failures[move.row] += 1
                continue
            if neighbour.beats(best):
                best = neighbour
            refits_left -= 1
            if not refits_left or neighbour.beats(current) or neighbour.value <= lower_bound:
                break
        return best

    def _is_optimal_without_budgets(self, candidate: Candidate, model: QuadraticModel) -> bool:
        """Return whether the model is convex but for its budgets, and the point is stationary.

        The refit is optimal on its support, so only the projected gradient off it is tested.
        """
        switches = self._switches
        form = switches.relaxed.form
        if not (candidate.is_feasible and switches.is_convex_at_state):
            return False
        if switches.may_pay_to_drop.any() or form.integer.any():
            return False
        descent = (model.negative_gradient / model.hessian.lengths)[: switches.owners.size]
        is_off = (candidate.state == 0)[switches.owners]
        lower, upper = switches.bounds
        is_blocked = ((lower == 0) & (descent < 0)) | ((upper == 0) & (descent > 0))
        projected = np.where(is_off & ~is_blocked, descent, 0.0)
        tolerance = form.precision * np.sqrt(form.loss_size / switches.count)
        return bool(norm_inf(projected) <= tolerance)
