"""Hand an outcome to the caller: as a result, with a warning, or on an exception."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dccdf.dca.result import Result, Status
from dccdf.dca.run import Outcome
from dccdf.errors import ConvergenceWarning

_QUIET = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


def result_of(
    outcome: Outcome, sign: int, measure: Callable[[], tuple[float, float]] | None = None
) -> Result:
    """Return the result. `measure` recomputes the value and the violation at the best point."""
    best, status = outcome.best, outcome.status
    value = sign * {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(status, np.nan)
    violation, solver = np.inf, outcome.solver
    if best is not None and measure is not None:
        value, violation = sign * best.objective, best.violation
        solver = best.point.solver or solver
        # A CDF that has raised once may raise again, and must not cost the caller the point.
        with suppress(*([] if outcome.error is None else [Exception])):
            value, violation = measure()
    return Result(
        status, value, outcome.history, outcome.n_iter, violation, solver, outcome.message
    )


def deliver(outcome: Outcome, result: Result, *, verbose: bool = False) -> Result:
    """Return the result from an entry point, or raise what interrupted the solve."""
    if outcome.error is not None:
        outcome.error.result = result  # type: ignore[attr-defined]
        if outcome.best is not None:
            outcome.error.add_note("dccdf kept the best point so far: see this error's .result.")
        raise outcome.error
    if verbose:
        print(f"{result.status} after {result.n_iter} subproblems, at {result.value:.8g}")
    if outcome.failures:
        count, first = len(outcome.failures), outcome.failures[0]
        message = f"{count} restart(s) failed, and the others were used. First, {first}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if result.status not in _QUIET or outcome.warns:
        kept = "" if outcome.best is None else " The best point so far is returned."
        warnings.warn(f"{result.status}: {result.message}{kept}", ConvergenceWarning, stacklevel=3)
    return result
