"""The one loop: majorise, solve, test, repeat."""

from itertools import count, islice

import numpy as np

from dccdf.dca.extrapolation import Extrapolation
from dccdf.dca.result import Status
from dccdf.dca.run import HaltError, Run
from dccdf.dca.stage import Assessment, Stage, Steep
from dccdf.model.program import FEASIBLE, Point, peak

#: A relative rise this small is the solver's rounding, and the step is still taken.
ROUNDING = 1e-10
#: A relative rise this large cannot come from an accurate solve of a majorant.
FAULT = 1e-4
#: Stop after this many steps that bring no new low, and are no shorter than this share of the
#: last: the iterates are moving along a flat direction, or in the solver's noise.
STALLS, CONTRACTING = 3, 0.8
#: A rough stage ends after this many steps, or at a step this small. More recover few more signals.
ROUGH_STEPS, ROUGH_TOL = 3, 1e-3


def descend(run: Run, stage: Stage, start: Point) -> tuple[Assessment, float]:
    """Minimise a stage at the run's price, and return where that ended and the last step's length.

    The objective plus the priced violations never rises. The descent ends early when a violation
    is larger than the step, for then the price is too low.
    """
    steps, tol = (ROUGH_STEPS, ROUGH_TOL) if stage.rough else (None, run.options.tol)
    run.begin_stage()
    current = anchor = stage.assess(start)
    lowest, stalls, step = _merit(run, current), 0, np.inf
    extrapolation = Extrapolation()
    for _ in islice(count(), steps):
        new = stage.assess(run.solve(stage.majorant(anchor, run.options.surrogate, run.price)))

        merit, before = _merit(run, new), _merit(run, current)
        size = abs(new.point.loss) + abs(new.objective - new.point.loss)
        risen, last_step = merit > before + ROUNDING * size, step
        if not risen:
            current, step = new, _distance(run, anchor.point, new.point)
        run.report(run.stated.assess(current.point) if stage.rough else current)

        if risen and anchor is current:
            _check_rise(run, stage, merit - before, size)
            return current, 0.0
        gaining = (
            merit < lowest - tol**2 * size or merit == np.inf or step < CONTRACTING * last_step
        )
        stalls = 0 if gaining else stalls + (not risen)
        lowest = min(lowest, merit)
        # Beside one huge entry every other's step looks small, but the objective still falls.
        falling = before < np.inf and before - merit > tol**1.5 * size
        if (step <= tol and not falling) or stalls >= STALLS:
            return current, 0.0
        if current.excess > max(step, FEASIBLE):
            break

        guess = None if stage.rough else extrapolation.next(anchor.point, current.point, risen)
        anchor = current if guess is None else stage.assess(run.program.point(guess))
        anchor = anchor if anchor.violation < np.inf else current
    return current, step


def _merit(run: Run, at: Assessment) -> float:
    """Return the objective plus the price of its violations, or infinity where neither applies."""
    merit = at.objective
    if at.excesses.size:
        merit += run.price * float((at.excesses / run.program.side_sizes).sum())
    return merit if at.point.violation <= FEASIBLE and np.isfinite(merit) else np.inf


def _distance(run: Run, old: Point, new: Point) -> float:
    """Return the largest relative move of a term's magnitudes, or of x where it is linearised."""
    moves = [
        peak(after - before) / max(peak(after), peak(before), FEASIBLE * term.size)
        for term, before, after in zip(run.terms, old.magnitudes, new.magnitudes, strict=True)
    ]
    if run.program.linearised or run.options.surrogate == "dc" or not moves:
        spread = run.program.spread
        moves.append(peak((new.x - old.x) / spread) / max(peak(new.x / spread), 1.0))
    return max(moves)


def _check_rise(run: Run, stage: Stage, rise: float, size: float) -> None:
    """Blame the solver for a large rise, unless the surrogate was no true bound."""
    size += run.objective_size + run.price
    exact = not (stage.rough or any(isinstance(part, Steep) for part in stage.parts))
    if exact and rise > FAULT * size:
        message = f"{run.outcome.solver} returned a point that is worse than the one it was given."
        raise HaltError(Status.SOLVER_ERROR, message)
