"""The choice for a caller who gave no candidates: an exact fit, a learnt CDF, or a tournament."""

from dataclasses import replace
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
from dccdf.selection.learning.problem import NAME, LearntProblem, with_learnt_cdfs
from dccdf.selection.learning.vamp import LearningError
from dccdf.selection.result import Selection
from dccdf.selection.search import Search
from dccdf.selection.sparse_fit import SparseProbe
from dccdf.selection.tournament import default_candidates, hold_tournament
from dccdf.selection.trials import folds, scoring_options, testable


class DefaultChoice:
    """Tries the three ways in turn. `scales`, if given, are for the tournament, and ask for it."""

    def __init__(
        self, whole: Recovery, groups: Groups | None, scales: Any, options: Options, bar: Any
    ) -> None:
        self._whole, self._groups, self._scales = whole, groups, scales
        self._options, self._bar = options, bar
        self._testable = testable(whole)
        self._folds = folds(self._testable, np.random.default_rng(options.seed))
        self._rng = random_stream(options, 1)
        exact = replace(scoring_options(options), tol=options.tol)
        self._probe = SparseProbe(whole, exact) if whole.noise == 0 else None

    def make(self) -> tuple[Selection, Outcome]:
        """Return the selection, and the outcome of its solve on all the rows."""
        try:
            return self._by_learning()
        except LearningError as error:
            reason = str(error)
        if self._probe and (fit := self._probe.thorough()) is not None:
            return self._exact(fit)
        whole, scales = self._whole, self._scales or "auto"
        selection, outcome = hold_tournament(
            whole, self._folds, default_candidates(whole), scales, self._options, self._bar
        )
        message = f"A tournament was held, and no CDF was learnt: {reason}."
        return self._for_all_groups(replace(selection, message=message)), outcome

    def _by_learning(self) -> tuple[Selection, Outcome]:
        """Learn the CDFs, unless the signal turns out to be exactly sparse."""
        if self._whole.noise is None:
            raise LearningError("learning needs noise= in place of lam=")
        if self._scales is not None:
            raise LearningError("scales= asks for the default families")
        if not self._options.heuristics:
            raise LearningError("heuristics=False rules out a start from message passing")
        learnt = with_learnt_cdfs(self._testable, self._groups, self._rng)
        if self._probe:
            fit = self._probe.near(learnt.start)
            if fit is not None or (fit := self._probe.quick()) is not None:
                return self._exact(fit)
        return self._confirmed(learnt)

    def _confirmed(self, learnt: LearntProblem) -> tuple[Selection, Outcome]:
        """Solve under the learnt CDFs, if held-out rows confirm them."""
        rough = scoring_options(self._options)
        scores = confirm(learnt.penalty, self._testable, self._groups, rough, self._rng)
        stated = replace(learnt.problem, system=self._whole.system)
        outcome, result = stated.solve(self._options, learnt.start)
        if outcome.status == Status.SOLVER_ERROR:
            raise LearningError(f"the solve under it failed ({outcome.message})")
        name = NAME if self._groups is None else f"{NAME}s of {len(self._groups.labels)} groups"
        selection = Selection(
            learnt.penalty,
            result,
            scores,
            is_learnt=True,
            message="It was learnt from the measurements, and confirmed on held-out rows.",
            _names=((learnt.penalty, name),),
        )
        return selection, outcome

    def _exact(self, fit: Array) -> tuple[Selection, Outcome]:
        """Choose `L0`, and score it on one fold only."""
        rough = scoring_options(self._options)
        search = Search(self._folds[:1], rough, self._options.n_jobs, self._bar)
        is_complete = search.run([L0()], None, 1)
        outcome, result = replace(self._whole, penalty=L0()).solve(self._options, fit)
        message = "The signal is exactly sparse, so there was no CDF to learn."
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
