"""Score the candidates: all of them in the first trials, and the contenders in the rest."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.numerics import Array
from dccdf.parallel import run_tasks
from dccdf.penalties import L1, Penalty
from dccdf.penalties.scales import has_scale, knee
from dccdf.selection.candidates import Candidate, gain_over, ranked_scores, score_of
from dccdf.selection.chains import Chain, solve_in_turn
from dccdf.selection.result import Score
from dccdf.selection.trials import Trial
from dccdf.tolerances import FEASIBLE

#: The data's size is the ⌈RANK·m⌉-th largest magnitude of the ℓ1 solution. The m rows pin down
#: about that many entries, so a penalty should level off near the least of those.
RANK = 0.25
#: A family's first scale puts its knee at WIDEST·size. Each next scale is half the last.
WIDEST = 4.0
#: The number of scales that a family begins with, and the most that it may get.
SCALES, MOST_SCALES = 5, 16
#: A family gets a further scale while its narrowest leads all its others by LEADING decibels.
LEADING = 0.2
#: The most candidates that go on after the first trials.
CONTENDERS = 5
#: One that trails the best by more than TRAILING standard errors does not go on.
TRAILING = 2.5
#: The number of families that at last get one more scale, between their best and its neighbour.
REFINED = 2


class Search:
    """Keeps the scores as they come, so that an interrupt leaves some. `bar` counts the solves."""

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
        self.baseline.failure = ""  # a trial that ℓ1 could not solve is dropped for all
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
                family = [Candidate.at_scale(penalty, scale) for scale in scales]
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
        if any(gain_over(last, other)[0] < LEADING for other in others if not other.failure):
            return False
        family.append(Candidate.at_scale(last.family, _rounded(last.scale / 2)))
        self.candidates.append(family[-1])
        self._bar.total += len(last.losses)
        return True

    def _refine(self, families: list[list[Candidate]], trials: list[Trial]) -> None:
        """Try the geometric mean of a family's best scale and the better of its neighbours.

        Where F is not concave, half or twice the best scale may lose a decibel.
        """
        pairs: list[Any] = []
        for family in families:
            alive = [c for c in family if c.scale and not c.failure]
            fully_scored = [c for c in alive if len(c.losses) == len(trials)]
            if fully_scored and len(alive) > 1:
                place = alive.index(best := max(fully_scored, key=lambda c: score_of(c)[0]))
                sides = alive[max(place - 1, 0) : place] + alive[place + 1 : place + 2]
                other = max(sides, key=lambda c: (c in fully_scored, gain_over(c, best)[0]))
                pairs.append((-score_of(best)[0], len(pairs), best, other))
        chains = []
        for *_, best, other in sorted(pairs)[:REFINED]:
            scale = _rounded(np.sqrt(best.scale * other.scale))
            self.candidates.append(Candidate.at_scale(best.family, scale))
            between = self.candidates[-1:]
            chains += [Chain(t, between, z, is_near=True) for t, z in best.solutions.items()]
        self._follow(chains)

    def _contenders(self) -> list[Candidate]:
        alive = [c for c in self.candidates[1:] if not c.failure]
        alive.sort(key=lambda candidate: -score_of(candidate)[0])
        contenders = []
        for candidate in alive[:CONTENDERS]:
            gap, standard_error = gain_over(alive[0], candidate)
            if not gap > TRAILING * standard_error:  # which is NaN for a single signal
                contenders.append(candidate)
        return contenders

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
