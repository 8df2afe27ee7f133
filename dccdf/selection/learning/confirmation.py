"""Confirm on held-out rows that learning beats ℓ1.

Message passing assumes a random A, and cannot itself tell whether that holds. So the CDFs are
learnt again without a fold of the rows, and have to predict those rows better than ℓ1 does.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.numerics import Array
from dccdf.penalties import L1
from dccdf.recovery.problem import Recovery
from dccdf.selection.candidates import Candidate, gain_over, ranked_scores
from dccdf.selection.chains import answer_of
from dccdf.selection.groups import Groups
from dccdf.selection.learning.problem import with_learnt_cdfs
from dccdf.selection.learning.vamp import FEW_ROWS, LearningError
from dccdf.selection.result import Score
from dccdf.selection.trials import FIRST_ROWS, FOLDS, folds

#: The number of folds if there are many rows. They are so large that one is usually enough. With
#: few rows they are as small as a tournament's, so that if VAMP has stalled on the whole problem it
#: stalls on theirs too, while ℓ1 still succeeds.
LARGE_FOLDS = 4


def confirm(
    penalty: Any,
    whole: Recovery,
    groups: Groups | None,
    options: Options,
    rng: np.random.Generator,
) -> tuple[Score, ...]:
    """Return the scores of the learnt penalty and of ℓ1, or raise `LearningError` if it loses.

    Folds are added until the two differ by more than a standard error. It has to lead by as much.
    """
    learnt, baseline = Candidate(penalty), Candidate(L1())
    count = FOLDS if whole.system.y.size < FEW_ROWS else LARGE_FOLDS
    rows = 0
    for fold in folds(whole, rng, count):
        learnt.record(fold, _learnt_solution(fold.problem, groups, options, rng))
        under_l1 = replace(fold.problem, penalty=L1())
        baseline.record(fold, answer_of(*under_l1.solve(options, None)))
        if failure := learnt.failure or baseline.failure:
            raise LearningError(f"a solve without the held-out rows failed ({failure})")
        gain, error = gain_over(learnt, baseline)
        rows += fold.held.size
        if rows >= FIRST_ROWS and abs(gain) > error:
            break
    if not gain > error:
        raise LearningError(
            f"held-out rows did not confirm the learnt CDF, whose gain over l1 was {gain:+.1f} "
            f"+/- {error:.1f} dB"
        )
    return ranked_scores([learnt, baseline], baseline)


def _learnt_solution(
    problem: Recovery, groups: Groups | None, options: Options, rng: np.random.Generator
) -> Array | str:
    learnt = with_learnt_cdfs(problem, groups, options.tol, rng)
    if problem.noise == 0 and problem.constraints is None and np.ptp(problem.weights) == 0:
        return learnt.start  # the model has nothing that message passing left out
    return answer_of(*learnt.problem.solve(options, learnt.start))
