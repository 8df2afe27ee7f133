"""Turn the end of a descent into a verified answer, or halt the run with the reason.

An *engine* is a solver of the convex subproblems, and none is trusted. `conclude` repeats:

1. Make the end's near-zeros exact. If it is near a *fit*, a sparse exact solution of the
   equalities, take that instead.
2. Apply *the check*: the point must be feasible in the caller's own expressions, and the engine's
   multipliers must show a small duality gap for the last subproblem.
3. If that fails, descend again from the point with the next engine. With none left, halt.
4. If it passes, look at the *faint costs*: slopes too small to show in the allowed gap, as in
   10⁸ + 0.001·x. Solve the subproblem in units in which they show. If that gives a lower feasible
   point, descend again from there. Otherwise the answer stands.

Each descent is on the *stated* objective, the caller's. Before a failure is reported, the *rays*
through the best point are tested, since an unbounded model often shows as a solver's failure. A ray
is a series of feasible points along which the objective may fall without bound.
"""

from dataclasses import replace

from dccdf.algorithms.dca import Descent
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import penalty_ccp
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run, halt_if_unbounded
from dccdf.engines.base import UnboundedError
from dccdf.numerics import norm_inf
from dccdf.problem.check.restoration import restored
from dccdf.problem.check.verdict import Verdict
from dccdf.problem.form import Anchor, Point
from dccdf.problem.subproblem import Multipliers
from dccdf.tolerances import SAME_POINT_TOLERANCES


def conclude(run: Run, descent: Descent, fit: tuple[Point, bool] | None = None) -> Outcome:
    """Return the outcome at a point that has passed the check, or raise `HaltError`.

    `fit` is a sparse solution of the equalities, and whether it is likely exact. It takes the place
    of an end that is near it.
    """
    run = run.named(descent.run)
    # An engine tries once more, from its own answer, if that can go better. The first solve of a
    # convex problem was scaled only by a guess, and a loose solve expected more steps to follow.
    was_first = len(run.monitor.trace) == 1 and descent.last_subproblem[0].anchor is None
    has_second_try = was_first or run.engines.solves_loosely
    while True:
        is_at_fit = fit is not None and is_near(run, fit[0], descent.end.point)
        descent = _polished(run, descent, fit[0] if fit and is_at_fit else None)
        verdict, multipliers = _judged(run, descent)
        if verdict.fault:
            run.check_time()
            if not has_second_try:
                _reject_engine(run, descent.end.point, verdict.fault)
            has_second_try = False
            start: Point = Anchor.at(descent.end.point)  # its objective may owe to a violation
        elif lower := _along_faint_costs(run, descent, verdict):
            start = lower
        else:
            break
        descent = penalty_ccp(run, run.stated, start, descent.tau)
    is_final = fit is not None and fit[1]
    return Outcome(
        best=descent.end,
        run=descent.run,
        history=descent.history,
        duals={} if run.form.integer.any() else run.model.duals(multipliers),
        is_final=is_final,
        likely_exact=is_final and is_at_fit,
    )


def is_near(run: Run, one: Point, other: Point) -> bool:
    u, v = (run.form.scaling.apply(point.x) for point in (one, other))
    return norm_inf(u - v) <= SAME_POINT_TOLERANCES * run.form.tolerance * norm_inf(u)


def _polished(run: Run, descent: Descent, fit: Point | None) -> Descent:
    """Return the descent with exact zeros at its end, or with the fit there if that is feasible."""
    end = descent.end
    if fit is not None and (at_fit := run.stated.assess(fit)).is_feasible:
        end = at_fit
    end = run.polished(end)
    *earlier, last = descent.history
    return replace(descent, end=end, history=(*earlier, min(last, end.objective)))


def _judged(run: Run, descent: Descent) -> tuple[Verdict, Multipliers]:
    """Return whether the end solves the last subproblem, and the multipliers that show it."""
    (majorant, solution), form, point = descent.last_subproblem, run.form, descent.end.point
    if form.integer.any() and not solution.is_complete:  # no multiplier would show it
        return Verdict("the search over integers was cut short"), {}
    # Where the surrogates vanish, zeros are a proof, and an engine's multipliers only its noise.
    if not form.loss_size and majorant.objective(form.terms, point) == point.loss:
        verdict = run.check.verdict(point.x, majorant, {}, run.options.tol)
        if not verdict.fault:
            return verdict, {}
    multipliers = solution.multipliers()
    return run.check.verdict(point.x, majorant, multipliers, run.options.tol), multipliers


def _reject_engine(run: Run, point: Point, fault: str) -> None:
    """Go on to the next way of solving, or halt if there is none."""
    if run.engines.reject(f"its answer fails the check: {fault}", point.x):
        return
    if run.monitor.incumbent is not None:
        halt_if_unbounded(run.divergence.through(run.monitor.incumbent.point))
    raise HaltError(Status.SOLVER_ERROR, f"The solver's answer is inaccurate: {fault}.")


def _along_faint_costs(run: Run, descent: Descent, verdict: Verdict) -> Point | None:
    """Return a lower feasible point, if costs that the check could not judge lead to one."""
    if verdict.revealing_units is None:
        return None
    majorant = run.stated.majorant(descent.end, run.options.surrogate, descent.tau)
    majorant = replace(majorant, deadline=run.deadline)
    try:
        found = run.engines.solve_stretched(majorant, descent.end.point.x, verdict.revealing_units)
        candidates = [] if found is None else [found.x]
    except UnboundedError as error:
        halt_if_unbounded(run.divergence.of_subproblem(error))
        candidates = [x for ray in error.rays for x in ray]
    for candidate in candidates:
        # In such large units a solver may gain by violating the constraints.
        x = restored(run.form, candidate)
        if x is not None and not run.check.infeasibility(x):
            point = run.form.point(x)
            if run.stated.assess(point).objective < descent.end.objective - verdict.allowed:
                return point
    return None
