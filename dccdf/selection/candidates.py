"""A penalty's record in the trials, and the score that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dccdf.numerics import Array
from dccdf.penalties import Penalty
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

    def record(self, trial: Trial, answer: Array | str) -> None:
        """Keep a trial's solution, or the reason why it has none."""
        if isinstance(answer, str):
            self.failure = answer
        else:
            self.solutions[trial], self.losses[trial] = answer, trial.losses(answer)


def compared(one: Candidate, other: Candidate | None = None) -> tuple[float, float]:
    """Return a score, less another's in the same trials, and the standard error of that."""
    trials = [trial for trial in one.losses if other is None or trial in other.losses]

    def influences(candidate: Candidate) -> Array:
        return trials[0].influences(np.hstack([candidate.losses[trial] for trial in trials]))

    values = influences(one) - (0 if other is None else influences(other))
    error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    return float(values.mean()), float(error)


def ranked_scores(candidates: Iterable[Candidate], baseline: Candidate) -> tuple[Score, ...]:
    """Return the scores of the candidates that have any, the best first."""
    scores = []
    for candidate in candidates:
        if candidate.losses and not candidate.failure:
            identity = candidate.penalty, candidate.family, candidate.scale
            figures = *compared(candidate), *compared(candidate, baseline)
            count = sum(losses.size for losses in candidate.losses.values())
            scores.append(Score(*identity, *figures, count))
    return tuple(sorted(scores, key=lambda score: (-score.count, -round(score.gain, 2))))
