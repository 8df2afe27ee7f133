"""The ways from a start to a stationary point of the stated problem."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dccdf.dca.continuation import certified, first_widths, l1_start, narrow
from dccdf.dca.pricing import opening_price, settle
from dccdf.dca.result import Status
from dccdf.dca.run import HaltError, Outcome, Run
from dccdf.dca.stage import Assessment
from dccdf.engines.protocol import InfeasibleError, SolverError, UnboundedError
from dccdf.model.program import FEASIBLE, Array, Point
from dccdf.penalties.surrogates import has_pole

#: One point beats another only by more than this share: anything less is the same minimum.
SAME = 1e-9
#: The relative shake that moves the convex relaxation's solution off the symmetric points, such
#: as 0, where concave parts have no slope.
SHAKE = 1e-2
#: Without continuation, a pole is smoothed for one stage, at this share of the first width.
ONE_STAGE = 0.2
#: The spreads of a restart's log-weights, taken in turn: small ones explore near the ℓ1 solution,
#: and large ones far from it.
SPREADS = (0.3, 1.0, 2.0)


def from_l1(run: Run) -> None:
    """Begin at the ℓ1 solution, or at that of the convex parts alone."""
    program, narrowing = run.program, run.options.narrows
    try:
        point = l1_start(run, [1.0] * len(run.terms), rough=narrowing)
    except UnboundedError:
        if not (program.linearised or program.side_sizes.size):
            raise
        point = run.jittered(0 * program.spread, 1.0)  # what was left out may bound it
    if program.linearised:
        point = run.jittered(point.x, SHAKE)
    elif not (run.terms or program.side_sizes.size):
        return _conclude(run, run.stated.assess(point))
    price, poles = opening_price(run), any(has_pole(term.penalty) for term in run.terms)

    def widened() -> Point:
        eased, widths = first_widths(run, point, ease=True)
        if narrowing:
            return narrow(run, certified(run, eased), widths)
        return narrow(run, eased, [ONE_STAGE * width for width in widths], stages=1)

    # Narrowing nearly always ends lower, but with a loss it begins from a weaker penalty. Going
    # straight as well means that continuation never costs the answer anything.
    routes = [widened] if narrowing or poles else []
    return _best_of(run, price, routes if poles else [*routes, lambda: point])


def from_start(run: Run, x: Array) -> None:
    """Begin at the caller's point."""
    start = run.stated.assess(run.program.point(x))
    run.note(start)

    def route() -> Point:
        if not run.options.continuation:
            return start.point
        return narrow(run, *first_widths(run, start.point, ease=False))

    _best_of(run, opening_price(run, feasible=start.violation <= FEASIBLE), [route])


def from_guess(run: Run, x: Array) -> None:
    """Begin at a guess whose large entries are probably right."""

    def route() -> Point:
        point, widths = first_widths(run, run.program.point(x), ease=False)
        return narrow(run, point, [ONE_STAGE / 2 * width for width in widths])

    _best_of(run, opening_price(run), [route])


def from_random(run: Run, around: Array, index: int) -> None:
    """Begin at the ℓ1 solution under random weights, with tangents taken at a random point."""
    spread = SPREADS[index % len(SPREADS)]
    factors = [np.exp(spread * run.rng.standard_normal(term.weights.size)) for term in run.terms]

    def route() -> Point:
        point = run.jittered(around, spread)
        if not run.terms:
            return point
        # Random weights may undercut the penalty, so a subproblem without a bound proves nothing.
        with suppress(UnboundedError):
            point = l1_start(run, factors, point, rough=True)
        point, widths = first_widths(run, point, ease=False)
        # A wide penalty is nearly ℓ1, and would forget the random start.
        share = ONE_STAGE ** run.rng.uniform(0.5, 2.0)
        stages = np.inf if run.options.narrows else 1
        return narrow(run, certified(run, point), [share * width for width in widths], stages)

    _best_of(run, opening_price(run), [route])


def follow(run: Run, route: Callable[[Run], None]) -> Outcome:
    """Take a route, and turn whatever ends it into an outcome that keeps the best point."""
    outcome = run.outcome
    try:
        try:
            route(run)
        except SolverError as error:
            run.check_time()  # it may only have been cut short
            raise HaltError(Status.SOLVER_ERROR, f"The solver failed ({error}).") from None
    except HaltError as halt:
        outcome.status, outcome.message = halt.status, halt.message
    except InfeasibleError:
        outcome.status, outcome.message = Status.INFEASIBLE, "The constraints have no solution."
        outcome.best = None
    except UnboundedError:
        outcome.status, outcome.message = Status.UNBOUNDED, "The objective is unbounded."
        outcome.best = None
    except BaseException as error:  # Ctrl-C, or the user's own CDF or callback: raised again later
        outcome.status, outcome.message, outcome.error = Status.INTERRUPTED, repr(error), error
        outcome.cancelled |= not isinstance(error, Exception)
    outcome.certified &= outcome.status == Status.CONVERGED
    return outcome


def _best_of(run: Run, price: float, routes: list[Callable[[], Point]]) -> None:
    """Finish each route on the stated objective, and conclude with the lowest end."""
    best, history, accurate = None, [], True
    starts: list[Point] = []
    failure = None

    def finish(start: Point) -> None:
        nonlocal best, history, accurate
        end = settle(run, run.stated, start)
        if end.beats(best, SAME):
            best, history, accurate = end, run.outcome.history, run.accurate

    for route in routes:
        run.price = price
        try:
            start = route()
            if not any(start is earlier for earlier in starts):
                starts.append(start)
                finish(start)
        except HaltError as halt:
            if halt.status != Status.NO_FEASIBLE_POINT:
                raise
            failure = halt
        if best is not None and run.outcome.certified:
            break
    seen = run.outcome.best
    if seen is not None and seen.violation <= FEASIBLE and seen.beats(best, FEASIBLE * 10):
        run.price = opening_price(run, feasible=True)
        finish(seen.point)
    if best is None:
        assert failure is not None
        raise failure
    run.outcome.history, run.accurate = history, accurate
    _conclude(run, best)


def _conclude(run: Run, end: Assessment) -> None:
    if not run.accurate or end.violation > FEASIBLE:
        run.check_time()
        raise HaltError(Status.SOLVER_ERROR, "The solver's last answer was inaccurate.")
    run.outcome.best, run.outcome.exact = end, run.certify(end.point)
    run.outcome.certified = run.outcome.exact is not None
