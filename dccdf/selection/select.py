"""`select`: score penalties, and solve with the best."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.reporting import report
from dccdf.algorithms.result import Result, Status
from dccdf.algorithms.stopping import ROUGH_TOL
from dccdf.errors import ConvergenceWarning
from dccdf.numerics import Array
from dccdf.penalties import L0, L1, Exponential, GeneralizedBetaPrime, Penalty
from dccdf.penalties.checks import as_parameter
from dccdf.recovery.problem import Constraints, Recovery
from dccdf.selection.result import Selection
from dccdf.selection.search import Search
from dccdf.selection.trials import FOLDS, examples, folds

#: One that is concave, for signals that are nearly sparse. Geman and McClure's, which treats small
#: entries as noise. And one between the two, which grows as a logarithm for long.
FAMILIES = (Exponential(), GeneralizedBetaPrime(1, 1, 2), GeneralizedBetaPrime(1, 0.2, 1.75))
#: No candidate is dropped on the evidence of fewer held-out rows.
FIRST_ROWS = 32
_OWN_OPTIONS = ("penalties", "scales", "signals", "noise", "lam", "constraints", "weights")


def select(
    A: Any,
    y: Any,
    penalties: Penalty | Iterable[Penalty] | None = None,
    *,
    scales: str | Iterable[float] | None = None,
    signals: Any = None,
    noise: float | None = None,
    lam: float | None = None,
    constraints: Constraints | None = None,
    weights: Any = None,
    **options: Any,
) -> Selection:
    """Choose the penalty that suits the data, and solve with it on all the rows.

    Each candidate is solved without a tenth of the rows, and scored by how well it predicts those.
    The contenders are scored again on further tenths.

    Parameters
    ----------
    A, y
        As for `recover`.
    penalties : Penalty or list of Penalty, optional
        The candidates. By default they are ℓ1 and three families whose scales are searched, unless
        `L0` gives a fit that is `likely_exact`. ℓ1 is always scored, for comparison.
    scales : "auto" or list of float, optional
        Try each F as F(t/s), for these s, or for scales that are taken from the data. Without it,
        the penalties that you give are tried as they are.
    signals : array_like of shape (k, N), optional
        Examples of the signal, in its units. Candidates are then scored by how well they recover
        these through A, and no rows are held out.
    noise, lam, constraints, weights
        As for `recover`.
    **options
        The other options of `recover`, but for `start` and `n_nonzero`. `seed` draws the folds,
        `n_jobs` scores candidates at once, and `verbose` shows a progress bar. `restarts` and
        `callback` are for the last solve alone, and the limits are for each solve.

    Returns
    -------
    Selection
        A candidate that fails is left out, with a warning. After Ctrl-C the best so far is used.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> A, x = rng.normal(size=(40, 100)), 1 / np.arange(1, 101) ** 2
    >>> chosen = select(A, A @ x, [Exponential(0.01), GeneralizedBetaPrime(1, 1, 2, 100)])
    >>> chosen.penalty
    Exponential(scale=0.01)
    >>> bool(np.linalg.norm(chosen.x - x) < 0.05)
    True
    """
    from tqdm.auto import tqdm

    for name in options.keys() & {"start", "n_nonzero"}:
        raise TypeError(f"select takes no {name}=. Pass it to recover, with the chosen penalty.")
    checked = Options.of(options, _OWN_OPTIONS)
    if lam is not None and noise is not None:
        raise ValueError("lam and noise exclude each other: each states another problem.")
    whole = Recovery.of(A, y, None, weights, constraints).posed(lam, noise)
    if message := whole.infeasibility():
        raise ValueError(message)
    rng = np.random.default_rng(checked.seed)
    trials = folds(whole, rng) if signals is None else examples(whole, signals, rng)
    first = (
        -(-FIRST_ROWS * FOLDS // trials[0].whole.system.y.size) if signals is None else len(trials)
    )
    defaults = [L1(), *[L0()] * bool(whole.noise), *FAMILIES]
    candidates = defaults if penalties is None else _checked_penalties(penalties)
    scales = _checked_scales("auto" if scales is None and penalties is None else scales)
    last = replace(checked, verbose=False)
    rough = replace(last, tol=max(last.tol, ROUGH_TOL), restarts=0, callback=None, n_jobs=1)
    whole.model(rough)  # bad constraints are an error, and no candidate's failure

    with tqdm(desc="solves", total=1, disable=not checked.verbose) as bar:
        exact = None
        if penalties is None and signals is None and whole.noise == 0:
            exact = whole.solve(replace(rough, tol=last.tol), None)
            if exact[0].error is not None or exact[1].likely_exact:
                report(*exact)
                candidates, trials = [L0()], trials[:1]
            else:
                exact = None
        search, is_complete = Search(trials, rough, checked.n_jobs, bar), True
        try:
            search.run(candidates, scales, first)
        except KeyboardInterrupt:
            if not search.scores():
                raise
            is_complete = False
        penalty = L0() if exact else _best(search, candidates, is_complete=is_complete)
        near = search.solutions(penalty) if signals is None else []
        outcome, result = exact or _solved(replace(whole, penalty=penalty), last, near)
        bar.total = bar.n + 1
        bar.update()
    unit = "rows" if signals is None else "signals"
    found = Selection(penalty, result, search.scores(), search.failures(), is_complete, unit)
    try:
        report(outcome, result)
    except BaseException as error:
        error.result = found  # type: ignore[attr-defined]
        raise
    return found


def _best(search: Search, candidates: list[Penalty], *, is_complete: bool) -> Penalty:
    """Return the candidate with the best score, and warn of what the scores lack."""
    able = [s.penalty for s in search.scores() if (s.family or s.penalty) in candidates]
    able, failures = able if is_complete else [*able, L1()], search.failures()
    first = "First, {!r}: {}".format(*failures[0]) if failures else ""
    if not able:
        raise ValueError(f"No candidate could be scored. {first}")
    if failures:
        message = f"{len(failures)} candidate(s) failed, and were left out. {first}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if not is_complete:
        message = f"The scoring was interrupted. Solving with the best so far, {able[0]!r}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return able[0]


def _solved(problem: Recovery, options: Options, near: list[Array]) -> tuple[Outcome, Result]:
    """Solve as `recover` does, and from the mean of the folds' solutions. Keep the lower end."""
    outcome, result = problem.solve(options, None)
    if not (near and options.heuristics) or outcome.is_final or outcome.status != Status.CONVERGED:
        return outcome, result
    onwards = replace(options, restarts=0, continuation=False)
    other, warm = problem.solve(onwards, np.mean(near, axis=0))
    if other.error is not None:  # the first point is kept
        outcome = replace(outcome, error=other.error)
    is_lower = other.status == Status.CONVERGED and warm.value < result.value * (1 - options.tol)
    return (other, warm) if is_lower else (outcome, result)


def _checked_penalties(penalties: Any) -> list[Penalty]:
    several = isinstance(penalties, Iterable) and not isinstance(penalties, str | Mapping)
    listed = list(penalties) if several else [penalties]
    if not listed:
        raise ValueError("penalties is empty. Leave it out to try the default ones.")
    for J in (J for J in listed if not isinstance(J, Penalty)):
        raise TypeError(
            f"A candidate is a Penalty, such as dccdf.MCP(1) or from_cdf(F), not {J!r}."
        )
    return [J for index, J in enumerate(listed) if J not in listed[:index]]


def _checked_scales(scales: Any) -> Any:
    if scales is None or (isinstance(scales, str) and scales == "auto"):
        return scales
    if isinstance(scales, str) or not np.iterable(scales):
        raise TypeError(f"scales must be 'auto' or a list of numbers, not {scales!r}.")
    if not (listed := {as_parameter(scale, "Each of scales") for scale in scales}):
        raise ValueError("scales is empty.")
    return sorted(listed, reverse=True)
