"""`select`: learn a penalty or pick one, and solve with it."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.algorithms.reporting import report
from dccdf.errors import ConvergenceWarning
from dccdf.penalties import Penalty
from dccdf.penalties.checks import as_parameter
from dccdf.recovery.problem import Constraints, Recovery
from dccdf.selection.default import DefaultChoice
from dccdf.selection.groups import Groups
from dccdf.selection.result import Names, Selection, first_failure
from dccdf.selection.tournament import default_candidates, hold_tournament
from dccdf.selection.trials import Trial, examples, folds, testable
from dccdf.tables import distinct_label
from dccdf.threads import one_blas_thread

_OWN_OPTIONS = (
    "penalties",
    "scales",
    "signals",
    "groups",
    "noise",
    "lam",
    "constraints",
    "weights",
)


def select(
    A: Any,
    y: Any,
    penalties: Penalty | Iterable[Penalty] | Mapping[str, Penalty] | None = None,
    *,
    scales: str | Iterable[float] | None = None,
    signals: Any = None,
    groups: Iterable[Hashable] | None = None,
    noise: float | None = None,
    lam: float | None = None,
    constraints: Constraints | None = None,
    weights: Any = None,
    **options: Any,
) -> Selection:
    """Find the penalty that suits the data, and solve with it on all the rows.

    From A and y alone, a CDF is learnt, and kept if it predicts held-out rows better than ℓ1 does.
    A signal that is exactly sparse gets `L0` instead. If learning fails, or you give candidates or
    examples, a tournament is held: each candidate is solved without a tenth of the rows, and scored
    by how well it predicts those. The contenders are scored again on further tenths.

    Parameters
    ----------
    A, y
        As for `recover`.
    penalties : Penalty, a list of them, or a dict of them by name, optional
        The candidates. By default a tournament has ℓ1 and three families whose scales are searched,
        and with `noise` it has `L0` too. ℓ1 is always scored, for comparison.
    scales : "auto" or list of float, optional
        Try each F as F(t/s), for these s, or for scales that are taken from the data. Without it,
        the penalties that you give are tried as they are.
    signals : array_like of shape (k, N), optional
        Examples of the signal, in its units. Candidates are then scored by how well they recover
        these through A, and no rows are held out.
    groups : array_like of shape (N,), optional
        A label for each entry of z, such as its wavelet level. One CDF is learnt for each label,
        and `Selection.penalty` is a dict from label to penalty.
    noise, lam, constraints, weights
        As for `recover`.
    **options
        The other options of `recover`, but for `start` and `n_nonzero`. `seed` draws the folds,
        `n_jobs` scores candidates at once, and `verbose` shows a progress bar. `restarts` and
        `callback` are for the last solve alone, and the limits are for each solve.

    Returns
    -------
    Selection
        A candidate that fails is left out, with a warning. After Ctrl-C in a tournament, the best
        so far is used.

    Examples
    --------
    >>> from dccdf import Exponential, GeneralizedBetaPrime
    >>> rng = np.random.default_rng(0)
    >>> A, x = rng.normal(size=(40, 100)), 1 / np.arange(1, 101) ** 2
    >>> select(A, A @ x).penalty
    learnt CDF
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
    if groups is not None and not (penalties is None and scales is None and signals is None):
        raise ValueError("groups= learns the CDFs, so it excludes penalties, scales and signals.")
    whole = Recovery.of(A, y, None, weights, constraints).posed(lam, noise)
    candidates = default_candidates(whole) if penalties is None else _checked_penalties(penalties)
    scales = _checked_scales(scales)
    labels = None if groups is None else Groups.of(A, groups, whole.weights.size)
    quiet = replace(checked, verbose=False)

    # Only a matrix that is too large to factorise gains from BLAS's threads.
    threads = one_blas_thread() if whole.system.can_factorise() else nullcontext()
    with threads, tqdm(desc="solves", total=1, disable=not checked.verbose) as bar:
        if message := whole.infeasibility():
            raise ValueError(message)
        if constraints is not None:
            whole.model(quiet)  # bad constraints are an error, and no candidate's failure
        if penalties is None and signals is None:
            selection, outcome = DefaultChoice(whole, labels, scales, quiet, bar).make()
        else:
            trials = _trials(whole, signals, np.random.default_rng(checked.seed))
            scales = "auto" if scales is None and penalties is None else scales
            selection, outcome = hold_tournament(whole, trials, candidates, scales, quiet, bar)
        bar.total = bar.n + 1
        bar.update()
    _warn_of_gaps(selection)
    try:
        report(outcome, selection.result)
    except BaseException as error:
        error.result = selection  # type: ignore[attr-defined]
        raise
    return selection


def _warn_of_gaps(selection: Selection) -> None:
    """Warn of what the scores lack."""
    if failures := selection.failures:
        first = first_failure(failures, selection._names)
        message = f"{len(failures)} candidate(s) failed, and were left out. {first}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if not selection.complete:
        best = selection.name_of(selection.penalty)
        message = f"The scoring was interrupted. The best so far, {best}, was used."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _trials(whole: Recovery, signals: Any, rng: np.random.Generator) -> Sequence[Trial]:
    return folds(testable(whole), rng) if signals is None else examples(whole, signals, rng)


def _checked_penalties(penalties: Any) -> Names:
    """Return each distinct candidate, with a name that no other has."""
    if isinstance(penalties, Mapping):
        pairs = [(J, str(name)) for name, J in penalties.items()]
    else:
        several = isinstance(penalties, Iterable) and not isinstance(penalties, str)
        pairs = [(J, repr(J)) for J in (penalties if several else [penalties])]
    if not pairs:
        raise ValueError("penalties is empty. Leave it out to learn a CDF.")
    named: dict[str, Penalty] = {}
    for J, name in pairs:
        if not isinstance(J, Penalty):
            raise TypeError(
                f"A candidate is a Penalty, such as dccdf.MCP(1) or from_cdf(F), not {J!r}."
            )
        if J not in named.values():
            named[distinct_label(name, named)] = J
    return tuple((J, name) for name, J in named.items())


def _checked_scales(scales: Any) -> Any:
    if scales is None or (isinstance(scales, str) and scales == "auto"):
        return scales
    if isinstance(scales, str) or not np.iterable(scales):
        raise TypeError(f"scales must be 'auto' or a list of numbers, not {scales!r}.")
    if not (listed := {as_parameter(scale, "Each of scales") for scale in scales}):
        raise ValueError("scales is empty.")
    return sorted(listed, reverse=True)
