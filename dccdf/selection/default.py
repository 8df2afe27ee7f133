"""The choice for a caller who gave no candidates: a sparse fit, a learnt CDF, or a tournament."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import random_stream
from dccdf.numerics import Array
from dccdf.penalties import L0
from dccdf.recovery.problem import Recovery
from dccdf.selection.groups import Groups
from dccdf.selection.learning.confirmation import confirm
from dccdf.selection.learning.problem import LearntProblem, with_learnt_cdfs
from dccdf.selection.learning.vamp import FEW_ROWS, LearningError
from dccdf.selection.result import Score, Selection
from dccdf.selection.search import Search
from dccdf.selection.sparse_fit import SparseProbe
from dccdf.selection.tournament import default_candidates, hold_tournament
from dccdf.selection.trials import folds, scoring_options, testable

#: A score, in decibels, at which half of the held-out power is predicted. A penalty that scores
#: less has recovered little, and may have missed a sparse signal whatever the number of rows.
POOR_SCORE = 3.0


class DefaultChoice:
    """Tries the three ways in turn. `scales`, if given, rule out learning."""

    def __init__(
        self, whole: Recovery, groups: Groups | None, scales: Any, options: Options, bar: Any
    ) -> None:
        self._whole, self._groups, self._scales = whole, groups, scales
        self._options, self._rough, self._bar = options, scoring_options(options), bar
        self._testable = testable(whole)
        self._folds = folds(self._testable, np.random.default_rng(options.seed))
        self._is_exact = whole.noise == 0

    @cached_property
    def _probe(self) -> SparseProbe:
        return SparseProbe(self._whole, replace(self._rough, tol=self._options.tol))

    def make(self) -> tuple[Selection, Outcome]:
        """Return the selection, and the outcome of its solve on all the rows."""
        try:
            return self._by_learning()
        except LearningError as error:
            reason = str(error)
        except ValueError as error:  # the caller's engine, solver or surrogate needs a concave F
            reason = f"the learnt CDF was refused ({error})"
        if self._is_exact and self._probe.thorough is not None:
            return self._sparse(self._probe.thorough)
        whole, scales = self._whole, self._scales or "auto"
        selection, outcome = hold_tournament(
            whole, self._folds, default_candidates(whole), scales, self._options, self._bar
        )
        message = f"A tournament was held, because {reason}."
        return self._for_all_groups(replace(selection, message=message)), outcome

    def _by_learning(self) -> tuple[Selection, Outcome]:
        """Learn the CDFs and confirm them, unless the signal turns out to be sparse."""
        self._check_that_learning_applies()
        rng = random_stream(self._options, 1)
        learnt = with_learnt_cdfs(self._testable, self._groups, self._options.tol, rng)
        if (fit := self._sparse_fit_beside(learnt)) is not None:
            return self._sparse(fit)

        scores = confirm(learnt.penalty, self._testable, self._groups, self._rough, rng)
        is_doubtful = self._testable.system.y.size < FEW_ROWS or scores[0].snr < POOR_SCORE
        if self._is_exact and is_doubtful and self._probe.thorough is not None:
            return self._sparse(self._probe.thorough)
        return self._learnt(learnt, scores)

    def _sparse_fit_beside(self, learnt: LearntProblem) -> Array | None:
        if not self._is_exact:
            return self._probe.within_noise(learnt.misfit)
        fit = self._probe.near(learnt.start)
        return self._probe.quick() if fit is None else fit

    def _check_that_learning_applies(self) -> None:
        if self._whole.noise is None:
            raise LearningError("learning a CDF needs noise= in place of lam=")
        if self._scales is not None:
            raise LearningError("scales= asks for the default families")
        if not self._options.heuristics:
            raise LearningError("heuristics=False rules out learning a CDF")

    def _learnt(
        self, learnt: LearntProblem, scores: tuple[Score, ...]
    ) -> tuple[Selection, Outcome]:
        """Solve the caller's problem under the learnt CDFs."""
        stated = replace(learnt.problem, system=self._whole.system)
        outcome, result = stated.solve(self._options, learnt.start)
        if outcome.status == Status.SOLVER_ERROR:
            raise LearningError(f"the solve under the learnt CDF failed ({outcome.message})")
        selection = Selection(
            learnt.penalty,
            result,
            scores,
            is_learnt=True,
            message="It was learnt from the measurements, and confirmed on held-out rows.",
            _names=((learnt.penalty, learnt.name),),
        )
        return selection, outcome

    def _sparse(self, fit: Array) -> tuple[Selection, Outcome]:
        """Choose `L0`, and score it on one fold only."""
        search = Search(self._folds[:1], self._rough, self._options.n_jobs, self._bar)
        is_complete = search.run([L0()], None, 1)
        outcome, result = replace(self._whole, penalty=L0()).solve(self._options, fit)
        message = "Its fit is too good for chance, which leaves no CDF to learn."
        selection = Selection(
            L0(), result, search.scores(), search.failures(), is_complete, message=message
        )
        return self._for_all_groups(selection), outcome

    def _for_all_groups(self, selection: Selection) -> Selection:
        """Give every group the one penalty that was chosen, if the caller has groups."""
        if self._groups is None:
            return selection
        penalties = dict.fromkeys(self._groups.labels, selection.penalty)
        names = (*selection._names, (penalties, selection.name_of(selection.penalty)))
        return replace(selection, penalty=penalties, _names=names)
