"""`sweep`: how often each method recovers the signal, over a grid of sizes."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options, check_amount, check_count
from dccdf.experiments.problems import gaussian
from dccdf.experiments.result import Failure, Sweep
from dccdf.experiments.trial import Mark, Method, Trial
from dccdf.numerics import Array
from dccdf.parallel import run_tasks
from dccdf.penalties import Penalty
from dccdf.recovery import recover
from dccdf.tables import distinct_label


def sweep(
    methods: Penalty | Method | Iterable[Penalty | Method] | Mapping[str, Penalty | Method],
    m: int | Iterable[int],
    N: int,
    s: int | Iterable[int],
    *,
    problem: Callable[..., Any] = gaussian,
    trials: int = 100,
    tol: float = 1e-3,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    heuristics: bool = True,
) -> Sweep:
    """Measure how often each method recovers a sparse signal, on the same random instances.

    A trial fails if its method raises, gives no usable answer, or does not converge. That counts
    as a miss, and is listed in the result. Ctrl-C returns the trials that have finished, which
    are spread evenly over the grid. Either case gives a `RuntimeWarning`.

    Parameters
    ----------
    methods : Penalty or callable, a list of them, or a dict of them by name
        A penalty J stands for ``recover(A, y, J)``. A callable takes A and y, and returns x, a
        `Result` or a `Selection`: ``functools.partial(recover, penalty=J, lam=0.1)`` is one.
    m : int or sequence of int
        The numbers of measurements.
    N : int
        The signal's length.
    s : int or sequence of int
        The numbers of nonzeros. Several give a success curve, and with several m a phase diagram.
    problem : callable
        Trial i is run on ``A, x, y = problem(m, N, s, seed=(seed, m, s, i))``.
    trials : int
        The number of instances for each m and s.
    tol : float
        An answer z is a success if ‖z − x‖₂ ≤ tol·‖x‖₂.
    seed : int
    n_jobs : int, optional
        The number of joblib workers, or -1 for every core. The result does not depend on it.
    progress : bool
        Whether to show a progress bar.
    heuristics : bool
        False solves for each penalty by the plain algorithm, as in `solve`, so that no heuristic
        blurs the comparison. It applies to a ``partial`` of `recover` too, unless that sets
        its own, and to no other callable.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> from dccdf import L0, L1
    >>> print(sweep([L1(), L0()], m=20, N=60, s=[1, 19], trials=5))
    | method | m  | s = 1 | s = 19 |
    |--------|----|-------|--------|
    | L1()   | 20 | 5/5   | 0/5    |
    | L0()   | 20 | 5/5   | 0/5    |
    <BLANKLINE>
    L1(): the penalty is at fault in 5 misses, and the search in 0.
    L0(): the penalty is at fault in 0 misses, and the search in 5.
    """
    if not callable(problem):
        raise TypeError(f"problem must be a function, such as gaussian, not {problem!r}.")
    options = Options(seed=seed, n_jobs=n_jobs, heuristics=heuristics)
    named = _named(methods)
    if not heuristics:
        named = {name: _plain(method) for name, method in named.items()}
    trial = Trial(named, problem, check_count(N, "N", 1), options.seed)
    m, s, tol = _axis(m, "m"), _axis(s, "s"), check_amount(tol, "tol")
    cells = list(product(m.ravel().tolist(), s.ravel().tolist()))
    keys = [(*cell, i) for i in range(check_count(trials, "trials", 1)) for cell in cells]
    for key in keys[: len(cells)]:  # sizes that the problem refuses are an error, and no failure
        trial.instance(key)

    scores: list[list[Mark | str]] = []
    outputs = run_tasks(trial, keys, n_jobs, "trials" if progress else None)
    with suppress(KeyboardInterrupt), closing(outputs):
        for output in outputs:
            if isinstance(output, Exception):  # the problem raised, or the worker died
                output = [repr(output) for _ in trial.methods]
            scores.append(output)

    marks, failures = np.full((len(keys), len(trial.methods), 2), np.nan), []
    for row, key, found in zip(marks, keys, scores, strict=False):
        row[:] = [(np.inf, np.nan) if isinstance(score, str) else score for score in found]
        pairs = zip(trial.methods, found, strict=True)
        failures += [Failure(name, *key, why) for name, why in pairs if isinstance(why, str)]
    if failures:
        message = f"{len(failures)} trial(s) failed, and count as misses. First, {failures[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if len(scores) < len(keys):
        message = f"The sweep was interrupted after {len(scores)} of {len(keys)} instances."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    marks = np.moveaxis(marks.T.reshape(2, -1, trials, *m.shape, *s.shape), 2, -1)
    errors, excesses = (dict(zip(trial.methods, part, strict=True)) for part in marks)
    return Sweep(m, s, errors, tol, tuple(failures), excesses)


def _named(methods: Any) -> dict[str, Method]:
    """Return each method as a function of A and y, under its name."""
    if isinstance(methods, Mapping):
        pairs = [(str(name), method) for name, method in methods.items()]
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        listed = methods if several else [methods]
        pairs = [(getattr(method, "__name__", repr(method)), method) for method in listed]
    named: dict[str, Method] = {}
    for name, method in pairs:
        if not callable(method) or isinstance(method, type):
            raise TypeError(
                f"A method is a penalty, such as dccdf.L1(), or a function of A and y: {method!r}."
            )
        if pairs.count((name, method)) > 1:
            raise ValueError(f"Two methods are called {name}, and are the same. Leave one out.")
        function = partial(recover, penalty=method) if isinstance(method, Penalty) else method
        named[distinct_label(name, named)] = function
    if not named:
        raise ValueError("methods is empty.")
    return named


def _plain(method: Method) -> Method:
    """Return `recover`, or a partial of it, without heuristics, and any other method as it is."""
    own = method if isinstance(method, partial) else partial(method)
    return partial(own, **{"heuristics": False, **own.keywords}) if own.func is recover else method


def _axis(values: Any, name: str) -> Array:
    """Return one positive integer, or several different ones."""
    if not np.iterable(values):
        return np.array(check_count(np.asarray(values).item(), name, 1))
    counts = [check_count(value, f"Each {name}", 1) for value in values]
    if not counts or len(set(counts)) < len(counts):
        raise ValueError(f"{name} must hold one or more different sizes, not {counts}.")
    return np.array(counts)
