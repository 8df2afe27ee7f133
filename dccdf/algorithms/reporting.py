"""Hand an outcome to the caller: as a result, with a warning, or on an exception."""

import warnings
from contextlib import nullcontext, suppress

import numpy as np

from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.result import Result, Status
from dccdf.errors import ConvergenceWarning
from dccdf.problem.check.verdict import Check
from dccdf.problem.model import Model

_QUIET = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


def result_of(outcome: Outcome, model: Model) -> Result:
    """Return the result, with the value and the violation recomputed from the caller's model."""
    best, status = outcome.best, outcome.status
    value = model.sign * {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(status, np.nan)
    violation, solver = np.inf, outcome.solver
    if best is not None:
        value, violation = model.sign * best.objective, best.violation
        solver = best.point.solver or solver
        # A CDF that has raised once may raise again, and must not cost the caller the point.
        with suppress(Exception) if outcome.error is not None else nullcontext():
            value, violation = Check(model).measure(best.point.x)
    return Result(
        status=status,
        value=value,
        history=[model.sign * objective for objective in outcome.history],
        n_iter=outcome.n_iter,
        violation=violation,
        solver=solver,
        message=outcome.message,
        likely_exact=outcome.likely_exact,
        trace=list(outcome.trace),
        run=None if best is None else outcome.run,
    )


def report(outcome: Outcome, result: Result, *, verbose: bool = False) -> Result:
    """Return the result from an entry point, or raise what interrupted the solve."""
    if outcome.error is not None:
        outcome.error.result = result  # type: ignore[attr-defined]
        if outcome.best is not None:
            outcome.error.add_note("dccdf kept the best point so far: see this error's .result.")
        raise outcome.error
    if verbose:
        source = "" if result.run is None else f", from the run {result.run!r}"
        print(f"{result.status} after {result.n_iter} subproblems, at {result.value:.8g}{source}")
    if outcome.failures:
        count, first = len(outcome.failures), outcome.failures[0]
        # These are the runs after the first: restarts, but also the start from a guess, the search
        # over supports and a path's cold solve. Each entry of `failures` begins with which it was.
        message = f"{count} restart(s) failed, and the others were used. First, {first}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if result.status not in _QUIET or outcome.warns:
        kept = "" if outcome.best is None else " The best point so far is returned."
        warnings.warn(f"{result.status}: {result.message}{kept}", ConvergenceWarning, stacklevel=3)
    return result


def failure_message(outcome: Outcome) -> str:
    """Return what the caller of many solves should be warned of, or "" if there is nothing."""
    if outcome.status in _QUIET:
        return "".join(outcome.failures[:1])
    return f"{outcome.status}: {outcome.message}"
