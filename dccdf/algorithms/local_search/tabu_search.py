"""The local search: a tabu search, which walks from support to support.

Each step takes the best swap, even one that raises the loss. An entry that has just moved may not
move back for a few steps, so the walk climbs out of a local minimum and into the next.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dccdf.algorithms.local_search.design import Design
from dccdf.algorithms.local_search.refit import TOLERANCE, Candidate, Refit
from dccdf.algorithms.local_search.region import Region
from dccdf.algorithms.local_search.swaps import Swaps
from dccdf.algorithms.run import Run
from dccdf.algorithms.termination import SAME
from dccdf.numerics import Array

#: A walk ends after this many steps for each entry with no new low, or as many as take about a
#: second: so many operations, or so many steps with refits through CVXPY.
PATIENCE, WORK, SLOW_STEPS = 50, 1e9, 8
#: An operation of an operator's is not known, and is put at this many for each row and column.
OPERATOR_WORK = 100
#: A step refits this many swaps at most: from the walk's lowest point, and from any other.
THOROUGH, HASTY = 30, 3
#: An entry that left stays out for up to this many steps. Neither that nor a newcomer's stay may
#: freeze more than half of the entries on its side, or the walk would run out of moves.
BANISHED = 20


class TabuSearch:
    """Searches the supports of `count` entries, besides the `free` ones."""

    def __init__(self, design: Design, region: Region, refit: Refit, count: int, free: Array):
        self._design, self._region, self._refit = design, region, refit
        self._count, self._free = count, free
        self._swaps = Swaps(design, region)
        #: The supports that were walked through, or that no feasible point has.
        self._closed: set[bytes] = set()
        #: Whether a point was met that not even more nonzeros could improve.
        self.is_optimal = False
        m, N = design.fit.A.shape
        product = OPERATOR_WORK * (m + N) if design.fit.is_operator else design.fit.A.size
        size = count + int(free.sum())
        affordable = (
            SLOW_STEPS if refit.is_slow else WORK / (product + (m + N) * size * (size + 50))
        )
        self._patience = min(PATIENCE * count, affordable)
        self._tenures = (np.clip((N - size) // 2, 1, BANISHED), count // 2)

    def rounded(self, u: Array) -> Array:
        """Return the support of the largest entries, with those that are free or forced."""
        sizes = np.where(self._free, 0, np.where(self._region.forced, np.inf, abs(u)))
        largest = np.argsort(-sizes, kind="stable")[: self._count]
        return np.union1d(largest[sizes[largest] > 0], np.flatnonzero(self._free))

    def lows(self, support: Array, run: Run) -> Iterator[Candidate]:
        """Walk from a support, and yield each point that is the lowest of this walk so far."""
        at, lowest, idle = self._open(support), np.inf, 0
        frozen = np.zeros(self._free.size, dtype=int)
        while at is not None and idle <= self._patience:
            idle += 1
            if at.loss < lowest * (1 - SAME):
                lowest, idle = at.loss, 0
                yield at
            support = self._with_free(at.support)
            self._closed.add(support.tobytes())
            if self._is_unbeatable(at):
                self.is_optimal = True
                return
            run.check_time()
            if not self._design.holds_support:
                at = None if idle else self._thresholded(at)
                continue
            at = self._step(at, frozen > 0, lowest, HASTY if idle else THOROUGH, run)
            if at is not None:
                frozen -= 1
                absence, stay = run.rng.integers((1, 0), self._tenures, endpoint=True)
                frozen[np.setdiff1d(support, at.support, True)] = absence
                frozen[np.setdiff1d(at.support, support, True)] = stay

    def _step(
        self, at: Candidate, frozen: Array, lowest: float, tries: int, run: Run
    ) -> Candidate | None:
        """Refit swaps in the order of their bounds, until one descends or none can be better."""
        best, refusals = None, Counter[int]()
        for bound, row, support in self._neighbours(at, frozen, lowest):
            if best is not None and (tries <= 0 or best.loss <= max(bound, at.loss * (1 - SAME))):
                break
            # The constraints may need this entry, whatever takes its place.
            if refusals[row] >= (HASTY if self._refit.is_slow else THOROUGH):
                continue
            if support.tobytes() in self._closed:
                continue
            run.check_time()
            new = self._open(support)
            if new is None:
                refusals[row] += 1
                continue
            tries -= 1
            best = new if best is None or new.loss < best.loss else best
        return best

    def _neighbours(
        self, at: Candidate, frozen: Array, lowest: float
    ) -> Iterator[tuple[float, int, Array]]:
        """Yield a bound on the loss, the row that is dropped, and the support, best first."""
        bounds = at.loss + self._swaps.changes(at)
        tabu = np.append(frozen[at.support], False)[:, None] | frozen
        bounds[tabu & (bounds >= lowest * (1 - SAME))] = np.inf
        kept = (self._free | self._region.forced)[at.support]
        bounds[np.append(kept, not self._has_room(at))] = np.inf
        bounds[:, self._free] = np.inf
        for _ in range(THOROUGH * len(bounds)):
            row, newcomer = divmod(int(bounds.argmin()), bounds.shape[1])
            if bounds[row, newcomer] == np.inf:
                return
            support = np.append(at.support[np.arange(at.support.size) != row], newcomer)
            yield bounds[row, newcomer], row, self._with_free(support)
            bounds[row, newcomer] = np.inf

    def _thresholded(self, at: Candidate) -> Candidate | None:
        """Move many entries at once, to the largest after a gradient step."""
        u = self._swaps.pull(at)
        u[at.support] = at.u
        return self._open(self.rounded(self._region.clipped(u)))

    def _open(self, support: Array) -> Candidate | None:
        """Refit a support, unless it or what is left of it is closed."""
        if support.tobytes() in self._closed:
            return None
        new = self._refit(support)
        if new is None or self._with_free(new.support).tobytes() in self._closed:
            self._closed.add(support.tobytes())
            return None
        return new

    def _is_unbeatable(self, at: Candidate) -> bool:
        """Return whether the point is optimal even without the count, to rounding."""
        step = self._region.clipped(self._swaps.pull(at))
        step[at.support] = 0
        return bool(np.linalg.norm(step) <= 100 * TOLERANCE)

    def _has_room(self, at: Candidate) -> bool:
        return bool(np.count_nonzero(~self._free[at.support]) < self._count)

    def _with_free(self, support: Array) -> Array:
        members = self._free.copy()
        members[support] = True
        return np.flatnonzero(members)
