"""A penalty's record in the trials, and the score that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dccdf.numerics import Array
from dccdf.penalties import Penalty, stretched
from dccdf.selection.result import Score
from dccdf.selection.trials import Trial


@dataclass(eq=False)
class Candidate:
    """A penalty, and its losses and solutions in each trial so far."""

    penalty: Any
    family: Penalty | None = None
    scale: float | None = None
    losses: dict[Trial, Array] = field(default_factory=dict)
    solutions: dict[Trial, Array] = field(default_factory=dict)
    failure: str = ""

    @classmethod
    def at_scale(cls, family: Penalty, scale: float) -> "Candidate":
        return cls(stretched(family, scale), family, scale)

    def record(self, trial: Trial, answer: Array | str) -> None:
        """Keep a trial's solution, or the reason why it has none."""
        if isinstance(answer, str):
            self.failure = answer
        else:
            self.solutions[trial], self.losses[trial] = answer, trial.losses(answer)


def score_of(candidate: Candidate) -> tuple[float, float]:
    """Return a candidate's score in decibels, and its standard error."""
    return _mean_and_error(_influences(candidate, list(candidate.losses)))


def gain_over(one: Candidate, other: Candidate) -> tuple[float, float]:
    """Return one's score less the other's in the trials that both had, and its standard error."""
    shared = [trial for trial in one.losses if trial in other.losses]
    return _mean_and_error(_influences(one, shared) - _influences(other, shared))


def ranked_scores(candidates: Iterable[Candidate], baseline: Candidate) -> tuple[Score, ...]:
    """Return the scores of the candidates that have any, the best first.

    Those with the most rows come first. Gains that agree to two decimals keep their order.
    """
    scores = []
    for candidate in candidates:
        if candidate.losses and not candidate.failure:
            identity = candidate.penalty, candidate.family, candidate.scale
            figures = *score_of(candidate), *gain_over(candidate, baseline)
            count = sum(losses.size for losses in candidate.losses.values())
            scores.append(Score(*identity, *figures, count))
    return tuple(sorted(scores, key=lambda score: (-score.count, -round(score.gain, 2))))


def _influences(candidate: Candidate, trials: list[Trial]) -> Array:
    return trials[0].influences(np.hstack([candidate.losses[trial] for trial in trials]))


def _mean_and_error(values: Array) -> tuple[float, float]:
    error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    return float(values.mean()), float(error)
