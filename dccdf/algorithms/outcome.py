"""Record how a run ended, and merge the records of several runs.

A *run* goes from one start to a verified stationary point, unless a limit, a solver's failure or an
exception ends it. `outcome_of` turns each such end into an `Outcome`. That keeps the *incumbent*,
the best point seen, unless the model is infeasible or unbounded. So a failure loses no work.

`merged` keeps the better of two outcomes. A further run that fails is only noted in `failures`.

Points are compared on the *stated* objective, the caller's, feasible ones first. An *engine* is a
solver of the convex subproblems. An *exact fit* is a solution of the equalities Az = y so sparse
that it is almost surely the signal.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dccdf.algorithms.result import Status, Step
from dccdf.algorithms.run import HaltError, Run, halt_if_unbounded
from dccdf.algorithms.stage import Assessment
from dccdf.engines.base import InfeasibleError, SolverError, UnboundedError
from dccdf.numerics import Array
from dccdf.tolerances import SAME_OBJECTIVE

_CUT_SHORT = (Status.TIME_LIMIT, Status.MAX_ITERS, Status.INTERRUPTED, Status.SOLVER_ERROR)
_FAILED = (Status.SOLVER_ERROR, Status.INTERRUPTED)


@dataclass(frozen=True)
class Outcome:
    """The end of one run, or the best end of several."""

    status: Status = Status.CONVERGED
    message: str = ""
    best: Assessment | None = None
    #: The name of the run that found that point.
    run: str | None = None
    #: The stated objective along the last stage, as a quantity to minimise.
    history: tuple[float, ...] = ()
    #: The dual values of the caller's constraints at a point that converged, by their places.
    duals: dict[int, list[Array]] = field(default_factory=dict)
    #: Whether further search is pointless, as it is at a sparse exact fit.
    is_final: bool = False
    likely_exact: bool = False
    #: Every step, and what solved each.
    trace: tuple[Step, ...] = ()
    solvers: tuple[str | None, ...] = ()
    #: The exception behind `Status.INTERRUPTED`.
    error: BaseException | None = None
    #: Whether that ends the whole solve, as Ctrl-C and a callback's exception do. Any other is only
    #: the failure of one run.
    must_reraise: bool = False
    #: Whether the message has advice that is worth a warning, whatever the status.
    warns: bool = False
    #: What went wrong in the further runs that failed.
    failures: tuple[str, ...] = ()

    @property
    def n_iter(self) -> int:
        return len(self.trace)

    @property
    def solver(self) -> str | None:
        """What solved the last subproblem."""
        return self.solvers[-1] if self.solvers else None

    @property
    def ends_solve(self) -> bool:
        """Whether no further run can help, or may be made."""
        decisive = (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT, Status.INTERRUPTED)
        return self.status in decisive


def outcome_of(run: Run, work: Callable[[Run], Outcome]) -> Outcome:
    """Return what the work returns, or else an outcome for what it raises, with the run's trace."""
    monitor = run.monitor
    try:
        outcome = _halting_on_failure(run, work)
    except HaltError as halt:
        outcome = _with_incumbent(run, Outcome(halt.status, halt.message))
    except BaseException as error:  # Ctrl-C, the caller's own CDF or a bug: raised again later
        must_reraise = monitor.is_in_callback or not isinstance(error, Exception)
        interrupted = Outcome(
            Status.INTERRUPTED, repr(error), error=error, must_reraise=must_reraise
        )
        outcome = _with_incumbent(run, interrupted)
    monitor.progress.close_bar()
    return replace(outcome, trace=tuple(monitor.trace), solvers=tuple(monitor.solvers))


def merged(old: Outcome, new: Outcome, name: str) -> Outcome:
    """Return the lower point, with the status of the run that found it, and the steps of both."""
    kept = old
    if new.best is not None and new.best is not old.best and new.status not in _FAILED:
        settles = new.status == Status.CONVERGED and old.status != Status.CONVERGED
        # A tie goes to the old point, unless the new one is the first to converge, or is final. The
        # negative margin lets it win then, even if it is higher by up to `SAME_OBJECTIVE`.
        if new.best.beats(old.best, -SAME_OBJECTIVE if settles or new.is_final else SAME_OBJECTIVE):
            kept = new
    failures = old.failures + new.failures
    if new.status in (Status.TIME_LIMIT, Status.UNBOUNDED) or new.must_reraise:
        kept = replace(
            kept,
            status=new.status,
            message=new.message,
            best=None if new.status == Status.UNBOUNDED else kept.best,
            error=new.error,
            must_reraise=new.must_reraise,
        )
    elif new.status in _FAILED:
        failures = (*failures, f"{name}: {new.message}")
    trace, solvers = old.trace + new.trace, old.solvers + new.solvers
    return replace(kept, trace=trace, solvers=solvers, failures=failures)


def _halting_on_failure(run: Run, work: Callable[[Run], Outcome]) -> Outcome:
    """Do the work, and turn an engine's error into the status that the evidence supports."""
    try:
        return work(run)
    except InfeasibleError:
        known = run.monitor.incumbent
        if known is not None and not run.check.infeasibility(known.point.x):
            message = "The solver found no feasible point, though one is known."
            raise HaltError(Status.SOLVER_ERROR, message) from None
        raise HaltError(Status.INFEASIBLE, "The constraints have no solution.") from None
    except (SolverError, UnboundedError) as error:
        run.check_time()  # it may only have been cut short
        if run.monitor.incumbent is not None:
            halt_if_unbounded(run.divergence.through(run.monitor.incumbent.point))
        reason = error if isinstance(error, SolverError) else "it found no bound, and no proof"
        raise HaltError(Status.SOLVER_ERROR, f"The solver failed ({reason}).") from None


def _with_incumbent(run: Run, outcome: Outcome) -> Outcome:
    """Give the outcome of a run that did not converge the best point that the run has seen."""
    monitor = run.monitor
    outcome = replace(outcome, history=tuple(monitor.history))
    if outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return outcome
    best, name = monitor.incumbent, monitor.incumbent_run
    # A CDF that has raised once may raise again.
    with suppress(Exception) if outcome.error is not None else nullcontext():
        best = best and run.polished(best)
        if outcome.status in _CUT_SHORT and (unfinished := _better_unfinished(run, best)):
            if not monitor.trace:
                monitor.count(run.name, None)
                monitor.describe(unfinished)
            best, name = unfinished, monitor.trace[-1].run
    if outcome.status == Status.NO_FEASIBLE_POINT and best is not None and best.is_feasible:
        message = "The descent from a feasible point did not stay feasible."
        outcome = replace(outcome, status=Status.SOLVER_ERROR, message=message)
    return replace(outcome, best=best, run=name)


def _better_unfinished(run: Run, incumbent: Assessment | None) -> Assessment | None:
    """Return a point at which an engine stopped, unless a feasible incumbent is better.

    It is the lowest feasible one, or else the latest, since an engine's iterates only get nearer.
    """
    best, latest = incumbent, run.monitor.latest
    for x in run.engines.abandoned + ([] if latest is None else [latest]):
        new = run.stated.assess(run.form.point(x))
        if new.violation < np.inf and (new.beats(best) or not (best and best.is_feasible)):
            best = new
    return None if best is incumbent else best
