"""How a run ends: a descent on the stated objective, the check of its answer, and a status."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dccdf.algorithms.continuation import approached
from dccdf.algorithms.penalty_ccp import first_tau, penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Outcome, Run
from dccdf.algorithms.stage import Assessment
from dccdf.engines.base import InfeasibleError, SolverError, UnboundedError
from dccdf.numerics import FEASIBLE, norm_inf
from dccdf.problem.affine import scaled
from dccdf.problem.check import Verdict
from dccdf.problem.form import Point
from dccdf.problem.least_squares import least_norm
from dccdf.problem.restoration import restored
from dccdf.problem.subproblem import Multipliers

#: One point beats another only by more than this share: anything less is the same minimum.
SAME = 1e-9
#: An estimate that is this share above a point in hand is not worth the exact steps.
BEHIND = 1e-2
#: At a corner of a domain, so many edges are tried, from this share of a unit along each.
CORNERS, INWARDS = 3, 0.1
_CUT_SHORT = (Status.TIME_LIMIT, Status.MAX_ITERS, Status.INTERRUPTED, Status.SOLVER_ERROR)


def outcome_of(run: Run, work: Callable[[Run], None]) -> Outcome:
    """Do the work, and turn whatever ends it into an outcome that keeps the best point."""
    outcome = run.outcome
    try:
        try:
            work(run)
        except InfeasibleError:
            if outcome.best is not None and not run.check.infeasibility(outcome.best.point.x):
                message = "The solver found no feasible point, though one is known."
                raise HaltError(Status.SOLVER_ERROR, message) from None
            raise HaltError(Status.INFEASIBLE, "The constraints have no solution.") from None
        except (SolverError, UnboundedError) as error:
            run.check_time()  # it may only have been cut short
            run.halt_if_receding()
            reason = error if isinstance(error, SolverError) else "it found no bound, and no proof"
            raise HaltError(Status.SOLVER_ERROR, f"The solver failed ({reason}).") from None
    except HaltError as halt:
        outcome.status, outcome.message = halt.status, halt.message
    except BaseException as error:  # Ctrl-C, the user's own CDF or a bug: raised again later
        outcome.status, outcome.message, outcome.error = Status.INTERRUPTED, repr(error), error
        outcome.cancelled |= not isinstance(error, Exception)
    run.progress.close()
    if outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        outcome.best = None
    with suppress(*([] if outcome.error is None else [Exception])):  # the CDF may raise again
        if outcome.status in _CUT_SHORT:
            run.salvage()
        if outcome.best is not None:
            outcome.best = run.polished(outcome.best)
    if outcome.status == Status.NO_FEASIBLE_POINT and outcome.best and outcome.best.is_feasible:
        outcome.status = Status.SOLVER_ERROR
        outcome.message = "The descent from a feasible point did not stay feasible."
    outcome.is_final &= outcome.status == Status.CONVERGED
    return outcome


def finish(run: Run, tau: float, starts: list[Callable[[], Point]]) -> None:
    """Descend on the stated objective from each start, and conclude with the lowest end."""
    best, state, failure = None, None, None
    begun: list[Point] = []

    def descend_from(start: Point | Callable[[], Point], tau: float) -> None:
        nonlocal best, state, failure
        run.tau = tau
        try:
            point = start() if callable(start) else start
            if not any(point is earlier for earlier in begun):
                begun.append(point)
                point = point if run.form.has_poles else approached(run, run.stated, point)
                rival = best.objective if best is not None and best.is_feasible else np.inf
                limit = rival + BEHIND * abs(rival)
                if point.is_estimate and run.stated.assess(point).objective > limit:
                    return
                if (end := penalty_ccp(run, run.stated, point, rival)).beats(best, SAME):
                    best, state = end, (run.outcome.history, run.last, run.tau)
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            failure = halt

    for start in starts:
        descend_from(start, tau)
        if best is not None and run.outcome.is_final:
            break
    seen = run.outcome.best
    if seen is not None and seen.is_feasible and seen.beats(best, 10 * run.form.tolerance):
        descend_from(replace(seen.point), first_tau(run, feasible=True))
    if best is None or state is None:
        assert failure is not None
        raise failure
    for point in _along_edges(run, best.point):
        descend_from(point, state[2])
    exact = run.exact_fit and run.exact_fit.nearest(best.point)
    is_lower = exact and run.stated.assess(exact[0]).beats(best, SAME)
    if exact and is_lower and not _is_near(run, exact[0], best.point):
        descend_from(exact[0], state[2])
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
            end = refit
        end, sign = run.polished(end), run.model.sign
        outcome.history[-1] = sign * min(sign * outcome.history[-1], end.objective)
        verdict, multipliers = _judged(run, end.point)
        if not (fault := verdict.fault):
            if (lower := _along_faint_costs(run, end, verdict)) is None:
                break
            end = lower
            continue
        run.check_time()
        if not (
            is_excused or run.engines.reject(f"its answer fails the check: {fault}", end.point.x)
        ):
            run.halt_if_receding()
            raise HaltError(Status.SOLVER_ERROR, f"The solver's answer is inaccurate: {fault}.")
        start = replace(end.point, violation=1.0)  # its objective may owe to a violation
        end, is_excused = penalty_ccp(run, run.stated, start), False
    outcome.best, outcome.is_final = end, bool(exact and exact[1])
    outcome.likely_exact = outcome.is_final and is_exact
    outcome.duals = {} if run.form.integer.any() else run.model.duals(multipliers)


def _judged(run: Run, point: Point) -> tuple[Verdict, Multipliers]:
    """Return whether the point solves the last subproblem, and the proof if it does."""
    assert run.last is not None
    (majorant, solution), form, tol = run.last, run.form, run.options.tol
    if form.integer.any() and not solution.is_complete:  # no multiplier would show it
        return Verdict("the search over integers was cut short"), {}
    # Where the surrogates vanish, zeros are a proof, and an engine's multipliers only its noise.
    vanishes = not form.loss_size and majorant.objective(form.terms, point) == point.loss
    if vanishes and not (verdict := run.check.verdict(point.x, majorant, {}, tol)).fault:
        return verdict, {}
    multipliers = solution.multipliers()
    return run.check.verdict(point.x, majorant, multipliers, tol), multipliers


def _along_faint_costs(run: Run, end: Assessment, verdict: Verdict) -> Assessment | None:
    """Return a lower end, if costs that the check could not judge lead to one."""
    if verdict.revealing_units is None:
        return None
    majorant = replace(
        run.stated.majorant(end, run.options.surrogate, run.tau), deadline=run.deadline
    )
    try:
        solution = run.engines.solve_stretched(majorant, end.point.x, verdict.revealing_units)
        points = [] if solution is None else [solution.x]
    except UnboundedError as error:
        run.halt_if_proved(error)
        points = [x for ray in error.rays for x in ray]
    # In such large units a solver may gain by violating the constraints, so those are restored.
    level, found = end.objective - verdict.allowed, (restored(run.form, x) for x in points)
    feasible = (x for x in found if x is not None and not run.check.infeasibility(x))
    assessed = (run.stated.assess(run.form.point(x)) for x in feasible)
    if (far := next((at for at in assessed if at.objective < level), None)) is None:
        return None
    return penalty_ccp(run, run.stated, far.point)


def _along_edges(run: Run, point: Point) -> Iterator[Point]:
    """Yield points beside a corner of a domain, each still on one of its edges.

    geo_mean(a, b) is 0 along either edge, but at the corner every tangent is steep along both.
    """
    form, unit = run.form, run.form.scaling.unit
    concave = form.objective.concave + form.dc_constraints.concave
    if not (point.on_edge and any(atom.size < len(atom.inputs) for _, atom in concave)):
        return
    reach = form.edges.reach(unit)
    active = np.flatnonzero((form.edges(point.x) >= -FEASIBLE * reach) & (reach > 0))
    rows = scaled(form.edges[active].matrix, 1 / reach[active], unit)
    for held in active[: CORNERS * (active.size > 1)]:
        yield form.point(point.x - unit * least_norm(rows, INWARDS * (active != held)))


def _is_near(run: Run, one: Point, other: Point) -> bool:
    u, v = (run.form.scaling.apply(point.x) for point in (one, other))
    return norm_inf(u - v) <= 100 * run.form.tolerance * norm_inf(u)
