"""List a state's neighbours for the tabu search, the most promising first.

A move drops one switch, adds one, or does both. Its *score* is the change of the objective that
the quadratic model predicts. Scores are held in a table, with a row for each switch that is on and
a column for every switch. The last row drops nothing, and the last column adds nothing.
A move that is not allowed has the score +∞.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dccdf.algorithms.local_search.candidate import QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.swaps import Swaps, SwapTable
from dccdf.numerics import Array
from dccdf.problem.switches import Switches


class Move(NamedTuple):
    """A step to a neighbouring state."""

    score: float
    #: The move's row in the table, which tells what it drops.
    row: int
    #: The state after the move.
    state: Array


class Moves:
    """Lists the moves that keep to the budgets."""

    def __init__(self, switches: Switches, coordinates: Coordinates) -> None:
        self._switches = switches
        self._swaps = Swaps(switches, coordinates)
        #: The most that the switches may cost in all. A dearer state cannot beat the incumbent.
        self.cost_limit = np.inf

    def estimated_seconds(self, model: QuadraticModel) -> float:
        """Return the time of `ranked`: an overhead, the table, and the linear algebra."""
        size = model.support.size
        count = self._switches.count
        return 1e-4 + 1e-8 * size * count + 1e-10 * size**2 * (size + count)

    def least_drop_increase(self, model: QuadraticModel) -> float:
        """Return the least that the loss would rise if one switch were dropped."""
        drops = self._swaps.table(model).changes[:-1, -1]
        return float(drops.min(initial=np.inf))

    def ranked(
        self, state: Array, model: QuadraticModel, is_tabu: Array, aspiration: float | None
    ) -> Iterator[Move]:
        """Yield the allowed moves, in the order of `_cells_in_order`.

        A move of a tabu switch is allowed only if its score is below the `aspiration` level. That
        is None where the scores are only estimates, and then no such move is allowed.
        """
        table = self._swaps.table(model)
        leaving = table.leaving
        scores = table.changes
        if model.switch_costs.any():
            scores[:-1] -= model.switch_costs[leaving, None]
            scores[:, :-1] += model.switch_costs
        self._forbid_useless(scores, state, leaving)
        self._forbid_over_budget(scores, state, leaving)
        _forbid_tabu_rows(scores, is_tabu[leaving], aspiration)
        _forbid_tabu_rows(scores.T, is_tabu, aspiration)

        for row, column in _cells_in_order(scores, are_estimates=aspiration is None):
            if scores[row, column] < np.inf:
                yield Move(scores[row, column], row, self._moved(state, table, row, column))
                scores[row, column] = np.inf

    def thresholded(self, model: QuadraticModel) -> Array:
        """Return the state after a step of hard thresholding, which can move many switches at once.

        Each coordinate off the support takes its own Newton step. A switch is then on if what it
        gains by the Hessian's diagonal exceeds its cost, and the budgets have room.
        """
        switches = self._switches
        n_rows = switches.owners.size
        v = model.negative_gradient / model.hessian.lengths**2
        v[model.support] = model.v
        lower, upper = switches.bounds
        v = np.clip(v[:n_rows], lower, upper)
        lengths = model.hessian.lengths[:n_rows]
        gains = np.bincount(switches.owners, (v * lengths) ** 2 / 2)
        is_worth_its_cost = gains > model.switch_costs
        return switches.rounded(np.where(is_worth_its_cost[switches.owners], v, 0.0), lengths)

    def _moved(self, state: Array, table: SwapTable, row: int, column: int) -> Array:
        """Return the state after the move in one cell of the table."""
        new = state.copy()
        if row < table.leaving.size:
            new[table.leaving[row]] = 0
        if column < self._switches.count:
            is_negative = table.enters_negative is not None and table.enters_negative[row, column]
            new[column] = -1 if is_negative and self._switches.sides[0, column] else 1
        return new

    def _forbid_useless(self, scores: Array, state: Array, leaving: Array) -> None:
        """Forbid the moves that bounds rule out, the drops that save nothing, and the null move."""
        switches = self._switches
        cannot_enter = (state != 0) | ~switches.can_be_on
        scores[:, cannot_enter.nonzero()[0]] = np.inf
        scores[switches.forced[leaving].nonzero()[0]] = np.inf
        scores[(~switches.may_pay_to_drop[leaving]).nonzero()[0], -1] = np.inf
        scores[-1, -1] = np.inf

    def _forbid_over_budget(self, scores: Array, state: Array, leaving: Array) -> None:
        """Forbid the moves that break a budget. The limit on the switches' cost counts as one."""
        switches = self._switches
        budgets = list(zip(switches.budget_weights, switches.budget_slack(state), strict=True))
        if self.cost_limit < np.inf:
            budgets.append((switches.costs, self.cost_limit - switches.costs @ (state != 0)))
        additions = scores[-1, :-1]
        swaps = scores[:-1, :-1]
        for weights, slack in budgets:
            freed = weights[leaving]
            additions[weights > max(slack, 0.0)] = np.inf
            if slack < 0:  # the budget is broken already, so a swap has to use less of it
                swaps[weights >= freed[:, None]] = np.inf
            elif weights.max() - freed.min(initial=np.inf) > slack:
                swaps[weights - freed[:, None] > slack] = np.inf


def _forbid_tabu_rows(scores: Array, is_tabu: Array, aspiration: float | None) -> None:
    """Forbid the moves in the tabu rows, except those that score below the aspiration level."""
    rows = is_tabu.nonzero()[0]
    if aspiration is None:
        scores[rows] = np.inf
    else:
        tabu_scores = scores[rows]
        scores[rows] = np.where(tabu_scores < aspiration, tabu_scores, np.inf)


def _cells_in_order(scores: Array, *, are_estimates: bool) -> Iterator[tuple[int, int]]:
    """Yield the row and column of the least score, which the caller then sets to +∞, repeatedly.

    Estimates for different kinds of move do not compare well. So with estimates, the best pure
    addition comes second and the best pure drop third. The caller skips one whose score is +∞.
    """
    n_rows, n_columns = scores.shape
    yield divmod(int(scores.argmin()), n_columns)
    if are_estimates:
        yield n_rows - 1, int(scores[-1].argmin())
        yield int(scores[:, -1].argmin()), n_columns - 1
    while scores.flat[least := int(scores.argmin())] < np.inf:
        yield divmod(least, n_columns)
