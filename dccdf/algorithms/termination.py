"""How a run ends: a descent on the stated objective, the check of its answer, and a status."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dccdf.algorithms.penalty_ccp import first_tau, penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Outcome, Run
from dccdf.algorithms.stage import Assessment
from dccdf.engines.base import InfeasibleError, SolverError, UnboundedError
from dccdf.numerics import norm_inf
from dccdf.problem.form import Point

#: One point beats another only by more than this share: anything less is the same minimum.
SAME = 1e-9


def outcome_of(run: Run, work: Callable[[Run], None]) -> Outcome:
    """Do the work, and turn whatever ends it into an outcome that keeps the best point."""
    outcome = run.outcome
    try:
        try:
            work(run)
        except InfeasibleError:
            raise HaltError(Status.INFEASIBLE, "The constraints have no solution.") from None
        except (SolverError, UnboundedError) as error:
            run.check_time()  # it may only have been cut short
            reason = error if isinstance(error, SolverError) else "it found no bound, and no proof"
            raise HaltError(Status.SOLVER_ERROR, f"The solver failed ({reason}).") from None
    except HaltError as halt:
        outcome.status, outcome.message = halt.status, halt.message
    except BaseException as error:  # Ctrl-C, the user's own CDF or a bug: raised again later
        outcome.status, outcome.message, outcome.error = Status.INTERRUPTED, repr(error), error
        outcome.cancelled |= not isinstance(error, Exception)
    if outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        outcome.best = None
    outcome.is_final &= outcome.status == Status.CONVERGED
    return outcome


def finish(run: Run, tau: float, starts: list[Callable[[], Point]]) -> None:
    """Descend on the stated objective from each start, and conclude with the lowest end."""
    best, state, failure = None, None, None
    begun: list[Point] = []

    def descend_from(start: Point) -> None:
        nonlocal best, state
        end = penalty_ccp(run, run.stated, start)
        if end.beats(best, SAME):
            best, state = end, (run.outcome.history, run.last, run.tau)

    for make_start in starts:
        run.tau = tau
        try:
            start = make_start()
            if not any(start is earlier for earlier in begun):
                begun.append(start)
                descend_from(start)
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            failure = halt
        if best is not None and run.outcome.is_final:
            break
    seen = run.outcome.best
    if seen is not None and seen.is_feasible and seen.beats(best, 10 * run.form.tolerance):
        run.tau = first_tau(run, feasible=True)
        descend_from(seen.point)
    if best is None or state is None:
        assert failure is not None
        raise failure
    run.outcome.history, run.last, run.tau = state
    conclude(run, best)


def conclude(run: Run, end: Assessment, *, has_descended: bool = True) -> None:
    """Accept a point once it passes the check. Until then, descend from it another way."""
    outcome = run.outcome
    while True:
        assert run.last is not None
        majorant, multipliers, x = run.last[0], run.last[1].multipliers(), end.point.x
        if not (fault := run.check.fault(x, majorant, multipliers, run.options.tol)):
            break
        run.check_time()
        # A first solve was only scaled by a guess, so its engine gets another chance.
        if has_descended and not run.engines.reject(f"its answer fails the check: {fault}", x):
            raise HaltError(Status.SOLVER_ERROR, f"The solver's answer is inaccurate: {fault}.")
        start = replace(end.point, violation=1.0)  # its objective may owe to a violation
        end, has_descended = penalty_ccp(run, run.stated, start), True
    outcome.best, outcome.is_final = end, False
    outcome.duals = {} if run.form.integer.any() else run.model.duals(multipliers)
    if run.exact_fit and (found := run.exact_fit.nearest(x)):
        exact = run.stated.assess(replace(found[0], solver=end.point.solver))
        is_near = norm_inf(run.form.scaling.apply(exact.point.x) - run.form.scaling.apply(x)) <= (
            100 * run.form.tolerance * norm_inf(run.form.scaling.apply(x))
        )
        if exact.is_feasible and not run.check.infeasibility(exact.point.x):
            outcome.is_final = found[1]
            if is_near or exact.objective <= end.objective:  # the refit belongs to the last step
                outcome.best, outcome.likely_exact = exact, found[1]
                outcome.history[-1] = (
                    run.model.sign * np.minimum(exact.objective, end.objective).item()
                )
