"""Score the candidates: all of them in the first trials, and the contenders in the rest."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.numerics import FEASIBLE, Array
from dccdf.parallel import run_tasks
from dccdf.penalties import L1, Penalty
from dccdf.penalties.scales import has_scale, knee, stretched
from dccdf.selection.candidates import Candidate, compared, ranked_scores
from dccdf.selection.chains import Chain, solve_in_turn
from dccdf.selection.result import Score
from dccdf.selection.trials import Trial

#: The data's size is the magnitude of this rank in the ℓ1 solution, as a share of the rows. They
#: pin down about that many entries, so a penalty should level off near the least of those.
RANK = 0.25
#: A family's knee is put at this multiple of that size, and halved until there are so many scales.
WIDEST, SCALES = 4.0, 5
#: It is halved again while the last scale leads by this many decibels, up to so many scales.
LEADING, MOST_SCALES = 0.2, 16
#: After the first trials, so many go on, of those that trail the best by few standard errors.
CONTENDERS, TRAILING = 5, 2.5
#: At last so many of the best families get one more scale, between their best and its neighbour.
REFINED = 2


class Search:
    """Keeps the scores as they come, so that an interrupt loses none. `bar` counts the solves."""

    def __init__(
        self, trials: Sequence[Trial], options: Options, n_jobs: int | None, bar: Any
    ) -> None:
        self._trials, self._options, self._n_jobs, self._bar = trials, options, n_jobs, bar
        self.baseline = Candidate(L1())
        self.candidates = [self.baseline]

    def run(self, penalties: Sequence[Penalty], scales: Any, first: int) -> bool:
        """Score the penalties at `scales`, which is a list, "auto" or None.

        All are scored in the `first` few trials. Return False if Ctrl-C cut the scoring short.
        """
        try:
            self._score(penalties, scales, first)
        except KeyboardInterrupt:
            if not self.scores():
                raise
            return False
        return True

    def _score(self, penalties: Sequence[Penalty], scales: Any, first: int) -> None:
        count = len(penalties) * (SCALES if isinstance(scales, str) else len(scales or [1]))
        first = min(first, len(self._trials))
        later = len(self._trials) - first
        refined = isinstance(scales, str) * min(len(penalties), REFINED) * len(self._trials)
        self._expect(len(self._trials) + first * count + later * min(count, CONTENDERS) + refined)
        self._follow([Chain(trial, [self.baseline]) for trial in self._trials])
        if not (trials := list(self.baseline.solutions)):
            return
        self.baseline.failure = ""  # the other trials have no solution
        families = [self._family(J, scales) for J in penalties if self.baseline.penalty != J]
        self._follow(chains := self._chains(families, trials[:first]))
        while isinstance(scales, str) and sum(map(self._extended, families)):
            self._follow(chains)
        kept = self._contenders()
        chains = self._chains([[c for c in own if c in kept] for own in families], trials[first:])
        self._expect(sum(len(chain.candidates) for chain in chains) + refined)
        self._follow(chains)
        if refined:
            self._refine(families, trials)

    def scores(self) -> tuple[Score, ...]:
        """Return those of the candidates that have any, the best first."""
        return ranked_scores(self.candidates, self.baseline)

    def solutions(self, penalty: Penalty) -> list[Array]:
        return [z for c in self.candidates if c.penalty is penalty for z in c.solutions.values()]

    def failures(self) -> tuple[tuple[Penalty, str], ...]:
        return tuple((c.penalty, c.failure) for c in self.candidates if c.failure)

    def _family(self, penalty: Penalty, scales: Any) -> list[Candidate]:
        try:
            if scales is None or not has_scale(penalty):
                family = [Candidate(penalty)]
            else:
                if isinstance(scales, str):
                    widest = WIDEST * self._size() / knee(penalty)
                    scales = [_rounded(widest / 2**k) for k in range(SCALES)]
                family = [Candidate(stretched(penalty, s), penalty, s) for s in scales]
        except Exception as error:  # the user's CDF
            family = [Candidate(penalty, failure=repr(error))]
        self.candidates += family
        return family

    def _size(self) -> float:
        sizes = []
        for trial, z in self.baseline.solutions.items():
            t = np.sort(abs(z) * (trial.whole.weights > 0))[::-1]
            large = t[: int(np.ceil(RANK * trial.whole.system.y.size))]
            sizes.append(large[large > FEASIBLE * t[0]].min(initial=t[0]))
        return float(np.median(sizes)) or 1.0

    def _extended(self, family: list[Candidate]) -> bool:
        """Add a narrower scale if the last is clearly the best, and return whether it was."""
        *others, last = family
        if last.failure or not (last.family and last.scale) or len(family) == MOST_SCALES:
            return False
        if any(compared(last, other)[0] < LEADING for other in others if not other.failure):
            return False
        scale = _rounded(last.scale / 2)
        family.append(Candidate(stretched(last.family, scale), last.family, scale))
        self.candidates.append(family[-1])
        self._bar.total += len(last.losses)
        return True

    def _refine(self, families: list[list[Candidate]], trials: list[Trial]) -> None:
        """Where F is not concave, half or twice the best scale may lose a decibel."""
        pairs: list[Any] = []
        for family in families:
            alive = [c for c in family if c.scale and not c.failure]
            whole = [c for c in alive if len(c.losses) == len(trials)]
            if whole and len(alive) > 1:
                place = alive.index(best := max(whole, key=lambda c: compared(c)[0]))
                sides = alive[max(place - 1, 0) : place] + alive[place + 1 : place + 2]
                other = max(sides, key=lambda c: (c in whole, compared(c, best)[0]))
                pairs.append((-compared(best)[0], len(pairs), best, other))
        chains = []
        for *_, best, other in sorted(pairs)[:REFINED]:
            scale = _rounded(np.sqrt(best.scale * other.scale))
            self.candidates.append(Candidate(stretched(best.family, scale), best.family, scale))
            between = self.candidates[-1:]
            chains += [Chain(t, between, z, is_near=True) for t, z in best.solutions.items()]
        self._follow(chains)

    def _contenders(self) -> list[Candidate]:
        alive = [c for c in self.candidates[1:] if not c.failure]
        alive.sort(key=lambda candidate: -compared(candidate)[0])
        gaps = [compared(alive[0], candidate) for candidate in alive[:CONTENDERS]]
        return [c for c, (gap, by) in zip(alive, gaps, strict=False) if not gap > TRAILING * by]

    def _chains(self, families: list[list[Candidate]], trials: list[Trial]) -> list[Chain]:
        """A candidate by itself is solved as `recover` would solve it."""
        starts = self.baseline.solutions
        return [
            Chain(trial, family, None if family[0].family is None else starts[trial])
            for trial in trials
            for family in families
            if family and not all(candidate.failure for candidate in family)
        ]

    def _follow(self, chains: list[Chain]) -> None:
        """Take every chain to its end. They may run on workers."""
        busy = [chain for chain in chains if chain.pending]
        tasks = [chain.task(self._options) for chain in busy]
        with closing(run_tasks(solve_in_turn, tasks, self._n_jobs)) as answers:
            for chain, own in zip(busy, answers, strict=True):
                count = len(chain.pending)
                chain.record([repr(own)] * count if isinstance(own, Exception) else own)
                self._bar.update(count)

    def _expect(self, solves: int) -> None:
        """Tell the bar how many are to come, beside the last one on all the rows."""
        self._bar.total = self._bar.n + solves + 1


def _rounded(scale: float) -> float:
    return float(f"{scale:.2g}")
