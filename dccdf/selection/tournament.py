"""Score candidate penalties, and solve with the best."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.result import Result, Status
from dccdf.numerics import Array
from dccdf.penalties import L0, L1, Exponential, GeneralizedBetaPrime, Penalty
from dccdf.recovery.problem import Recovery
from dccdf.selection.result import Names, Selection, first_failure
from dccdf.selection.search import Search
from dccdf.selection.trials import FIRST_ROWS, FOLDS, Fold, Trial, scoring_options

#: One that is concave, for signals that are nearly sparse. Geman and McClure's, which treats small
#: entries as noise. And one between the two, which grows as a logarithm for long.
FAMILIES = (Exponential(), GeneralizedBetaPrime(1, 1, 2), GeneralizedBetaPrime(1, 0.2, 1.75))


def default_candidates(whole: Recovery) -> Names:
    """Return the candidates for a caller who gave none."""
    return tuple((J, repr(J)) for J in (L1(), *[L0()] * bool(whole.noise), *FAMILIES))


def hold_tournament(
    whole: Recovery,
    trials: Sequence[Trial],
    candidates: Names,
    scales: Any,
    options: Options,
    bar: Any,
) -> tuple[Selection, Outcome]:
    """Return the selection, and the outcome of its solve on all the rows."""
    penalties = [penalty for penalty, _ in candidates]
    has_folds = isinstance(trials[0], Fold)
    rows = trials[0].whole.system.y.size
    first = -(-FIRST_ROWS * FOLDS // rows) if has_folds else len(trials)
    search = Search(trials, scoring_options(options), options.n_jobs, bar)
    is_complete = search.run(penalties, scales, first)

    names = candidates + _names_at_scales(search, candidates)
    penalty = _best(search, penalties, names, is_complete=is_complete)
    near = search.solutions(penalty) if has_folds else []
    outcome, result = _solved(replace(whole, penalty=penalty), options, near)
    unit = "rows" if has_folds else "signals"
    scores, failures = search.scores(), search.failures()
    return Selection(penalty, result, scores, failures, is_complete, unit, _names=names), outcome


def _names_at_scales(search: Search, candidates: Names) -> Names:
    """Return the names of the candidates whose family is called something else than its repr."""
    return tuple(
        (candidate.penalty, f"stretched({name}, {candidate.scale:g})")
        for family, name in candidates
        for candidate in search.candidates
        if candidate.family == family and name != repr(family)
    )


def _best(search: Search, penalties: list[Penalty], names: Names, *, is_complete: bool) -> Penalty:
    """Return the candidate with the best score. After Ctrl-C, ℓ1 will do if there is no other."""
    able = [s.penalty for s in search.scores() if (s.family or s.penalty) in penalties]
    if not able and is_complete:
        raise ValueError(f"No candidate could be scored. {first_failure(search.failures(), names)}")
    return able[0] if able else L1()


def _solved(problem: Recovery, options: Options, near: list[Array]) -> tuple[Outcome, Result]:
    """Solve as `recover` does. If that converges, solve from the mean of the folds' solutions too.

    Return the solve with the lower objective.
    """
    outcome, result = problem.solve(options, None)
    if not (near and options.heuristics) or outcome.is_final or outcome.status != Status.CONVERGED:
        return outcome, result
    onwards = replace(options, restarts=0, continuation=False)
    other, warm = problem.solve(onwards, np.mean(near, axis=0))
    if other.error is not None:  # the first point is kept
        outcome = replace(outcome, error=other.error)
    is_lower = other.status == Status.CONVERGED and warm.value < result.value * (1 - options.tol)
    return (other, warm) if is_lower else (outcome, result)
