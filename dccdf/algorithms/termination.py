"""How a run ends: a descent on the stated objective, the check of its answer, and a status."""

from collections.abc import Callable
from dataclasses import replace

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
    exact = run.exact_fit and run.exact_fit.nearest(best.point)
    if (
        exact
        and run.stated.assess(exact[0]).beats(best, SAME)
        and not _is_near(run, exact[0], best.point)
    ):
        descend_from(exact[0])
    run.outcome.history, run.last, run.tau = state
    conclude(run, best, exact or None)


def conclude(run: Run, end: Assessment, exact: tuple[Point, bool] | None = None) -> None:
    """Accept a point once it passes the check. Until then, descend from it another way.

    `exact` is a sparse fit, and whether it is likely exact. It replaces a point that is near it.
    """
    outcome = run.outcome
    # The first solve of a convex problem was only scaled by a guess, so it gets another chance.
    is_excused = outcome.n_iter == 1 and run.last is not None and run.last[0].anchor is None
    while True:
        is_exact = bool(exact and _is_near(run, exact[0], end.point))
        if exact and is_exact and (refit := run.stated.assess(exact[0])).is_feasible:
            last = min(run.model.sign * outcome.history[-1], refit.objective)
            end, outcome.history[-1] = refit, run.model.sign * last
        assert run.last is not None
        majorant, multipliers, x = run.last[0], run.last[1].multipliers(), end.point.x
        if not (fault := run.check.fault(x, majorant, multipliers, run.options.tol)):
            break
        run.check_time()
        if not (is_excused or run.engines.reject(f"its answer fails the check: {fault}", x)):
            raise HaltError(Status.SOLVER_ERROR, f"The solver's answer is inaccurate: {fault}.")
        start = replace(end.point, violation=1.0)  # its objective may owe to a violation
        end, is_excused = penalty_ccp(run, run.stated, start), False
    outcome.best, outcome.is_final = end, bool(exact and exact[1])
    outcome.likely_exact = outcome.is_final and is_exact
    outcome.duals = {} if run.form.integer.any() else run.model.duals(multipliers)


def _is_near(run: Run, one: Point, other: Point) -> bool:
    u, v = (run.form.scaling.apply(point.x) for point in (one, other))
    return norm_inf(u - v) <= 100 * run.form.tolerance * norm_inf(u)
