"""The ways to make one *run*: choose starting points, descend from them, and keep the lowest end.

The DCA finds a stationary point near its start, so the start decides the answer. A penalty's
*width* is the magnitude at which its F flattens. To *narrow*, or *continuation*, is to descend on a
series of ever narrower penalties, down to the caller's, the *stated* one.

| function | first point | first widths, over twice its largest magnitude |
|---|---|---|
| `from_l1` | the solution with ℓ1 in place of each penalty | 1 |
| `from_start` | the caller's | 1, or no narrowing unless `continuation=True` |
| `from_guess` | a *guess*: a posterior mean of the sparse solution of Az = y | BENT / 2 |
| `from_random` | the ℓ1 solution under random weights | BENT^u, for u uniform in [½, 2] |

A *route* is a function that leads to a start for the stated objective. `compete` descends from each
route's start, and checks the lowest end. Only `from_l1` has several, in this order:

1. narrowing from widths at which several penalty terms cost the same, if those are other widths;
2. narrowing, or without continuation one smoothed stage for a *pole*, an infinite slope of F at 0;
3. straight from the ℓ1 solution, where that can pay.

A `Start` also holds τ, the price of violating a nonconvex constraint. `snapped` moves a start to a
sparse exact solution of the equalities, if one is near.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from dccdf.algorithms.competition import Route, compete
from dccdf.algorithms.conclusion import conclude
from dccdf.algorithms.continuation import Start, narrow, snapped
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import LOWEST, first_tau
from dccdf.algorithms.relaxation import on_the_way, solve_relaxation
from dccdf.algorithms.run import STRAIGHT, Run
from dccdf.algorithms.widths import balanced, weakened, widths_at
from dccdf.engines.base import UnboundedError
from dccdf.numerics import Array
from dccdf.problem.form import Point
from dccdf.problem.subproblem import Accuracy

#: The relative perturbation that moves the relaxation's solution off the symmetric points, such as
#: 0, where concave parts have no slope.
ASYMMETRY = 1e-2
#: A width, over the first, at which a penalty has begun to bend. Without continuation, a pole is
#: smoothed for one stage of that width.
BENT = 0.2


def from_l1(run: Run) -> Outcome:
    """Begin at the solution of the convex relaxation."""
    form, options = run.form, run.options
    if not (form.terms or form.linearised):
        return conclude(run, solve_relaxation(run, [], run.stated.accuracy))
    smooths = options.heuristics and form.has_poles
    if options.narrows and form.bends:
        run = run.named("continuation")
    elif smooths:
        run = run.named("smoothing")
    l1 = relaxed_start(run, on_the_way(run) if options.narrows else run.stated.accuracy)
    widest = cache(lambda: weakened(run, l1.point))

    def narrowed(run: Run) -> Start:
        point, widths = widest()
        if options.narrows:
            return narrow(run, snapped(run, Start(point, l1.tau)), widths)
        return narrow(run, Start(point, l1.tau), [BENT * width for width in widths], stages=1)

    def straight(_: Run) -> Start:
        return l1

    if not options.heuristics:
        return compete(run, {run.name: narrowed if options.narrows else straight})
    routes: dict[str, Route] = {}
    if options.narrows and len(form.terms) > 1 and (widths := balanced(form.terms, widest()[1])):
        start = Start(widest()[0], l1.tau)
        routes["balanced continuation"] = lambda run: narrow(run, start, widths, together=True)
    if options.narrows or smooths:
        routes[run.name] = narrowed
    if _is_straight_worthwhile(run, l1.point):
        routes.setdefault(STRAIGHT, straight)
    return compete(run, routes)


def from_start(run: Run, x: Array) -> Outcome:
    """Begin at the caller's point."""
    run = run.named("continuation" if run.options.continuation else run.name)
    given = run.stated.assess(run.form.point(x))
    run.offer(given)
    start = Start(given.point, first_tau(run, feasible=given.is_feasible))
    if not run.options.continuation:
        return compete(run, {run.name: lambda _: start})
    widths = widths_at(run.form.terms, start.point)
    return compete(run, {run.name: lambda run: narrow(run, start, widths)})


def from_guess(run: Run, x: Array) -> Outcome:
    """Begin at a guess whose large entries are probably right, and so at narrow widths."""
    start = Start(run.form.point(x), first_tau(run))
    widths = [BENT / 2 * width for width in widths_at(run.form.terms, start.point)]
    return compete(run, {run.name: lambda run: narrow(run, start, widths)})


def from_random(run: Run, around: Array) -> Outcome:
    """Begin at a random point."""
    return compete(run, {run.name: lambda run: random_start(run, around)})


def relaxed_start(run: Run, accuracy: Accuracy) -> Start:
    """Return the ℓ1 solution, or without penalties that of the convex parts alone."""
    form, tau = run.form, first_tau(run)
    try:
        point = solve_relaxation(run, [1.0] * len(form.terms), accuracy).end.point
    except UnboundedError:
        point = run.perturbed(form.scaling.centre, 1.0)  # what was left out may bound it
        # Only the nonconvex parts bound the objective, so at a low τ the iterates would go far
        # outside the constraints. This τ makes a violation cost as much as the objective.
        tau /= LOWEST
    if form.linearised and run.options.heuristics:
        point = run.perturbed(point.x, ASYMMETRY)
    return Start(point, tau)


def random_start(run: Run, around: Array) -> Start:
    """Solve the relaxation under log-normal weights and tangents at a random point, and narrow."""
    terms, options, tau = run.form.terms, run.options, first_tau(run)
    factors = [np.exp(run.rng.standard_normal(term.weights.size)) for term in terms]
    point = run.perturbed(around, 1.0)
    if not terms:
        return Start(point, tau)
    # Random weights may undercut the penalty, so a subproblem without a bound proves nothing.
    with suppress(UnboundedError):
        point = solve_relaxation(run, factors, on_the_way(run), point, tau).end.point
    if not (options.narrows or options.heuristics):
        return Start(point, tau)
    # A wide penalty is nearly ℓ1, and would forget the random start.
    narrowing = BENT ** run.rng.uniform(0.5, 2.0)
    widths = [narrowing * width for width in widths_at(terms, point)]
    return narrow(run, snapped(run, Start(point, tau)), widths, np.inf if options.narrows else 1)


def _is_straight_worthwhile(run: Run, l1: Point) -> bool:
    """Return whether to descend straight from the ℓ1 solution, beside any continuation.

    Narrowing nearly always ends lower, but with a loss it begins from a weaker penalty. Going
    straight as well means that continuation never costs the answer anything.
    """
    form = run.form
    if form.has_poles:  # zeros stay, so it only turns an estimate into a point that can compete
        return bool(l1.is_estimate and form.loss_size)
    # In a large model it takes longer than all the rest, and pays only where F is not concave.
    is_concave = all(term.penalty.is_concave for term in form.terms)
    return not (run.options.narrows and form.is_large and is_concave)
