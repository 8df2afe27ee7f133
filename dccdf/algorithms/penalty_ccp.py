"""Meet nonconvex constraints by raising the cost tau of their slacks: Lipp and Boyd's penalty CCP.

With tau above the constraints' multipliers, a step of length δ violates them by about δ². So tau
rises only while a violation is larger than the step. Raising it always would freeze the iterates
short of a stationary point.
"""

from contextlib import suppress

import numpy as np

from dccdf.algorithms.dca import descend
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.engines.base import UnboundedError
from dccdf.problem.form import Point

#: Values of tau, relative to the objective. The lowest lets the objective choose the basin. A start
#: that is feasible already is kept so. Beyond the highest, solvers lose sight of the objective.
LOWEST, KEEPING, HIGHEST = 1e-2, 1e2, 1e6
#: The factor by which tau grows while the iterates move. A larger one ends in worse minima.
SLOW_GROWTH = 1.5
#: The factors by which it grows once they have stopped, and falls once the constraints are met.
GROWTH, RELAXING = 3.0, 30.0
#: The relative size of the perturbation that frees a point at which a constraint has no slope.
NUDGE = 1e-3
#: The perturbations to try in turn at a local minimum of the violation, and tau after one. With a
#: low tau the objective would lead straight back.
ESCAPES, ESCAPING = (0.1, 0.3, 1.0, 1.0), 1e4


def first_tau(run: Run, *, feasible: bool = False) -> float:
    """Return the tau to begin with, from a start that is feasible or is not."""
    return (KEEPING if feasible else LOWEST) * _unit(run) if len(run.form.dc_constraints) else 0.0


def penalty_ccp(run: Run, stage: Stage, point: Point, rival: float = np.inf) -> Assessment:
    """Descend, with tau rising, until the stage's nonconvex constraints are met."""
    if not len(run.form.dc_constraints):
        return descend(run, stage, point, rival=rival)[0]
    end = _climb(run, stage, point)
    for share in ESCAPES:
        if run.tau <= HIGHEST * _unit(run):
            break
        run.tau = ESCAPING * _unit(run)
        end = _climb(run, stage, run.perturbed(end.point.x, share))
    if run.tau > HIGHEST * _unit(run):
        raise HaltError(
            Status.NO_FEASIBLE_POINT,
            "No point was found that meets the nonconvex constraints, though one may exist. "
            "Try restarts= or start=.",
        )
    is_last = run.form.linearised and run.form.has_objective and not stage.rough
    return _relaxed(run, stage, end) if is_last else end


def _climb(run: Run, stage: Stage, point: Point) -> Assessment:
    """Raise tau until the constraints are met, or it passes the highest."""
    end = stage.assess(point)
    if not (run.form.has_objective or run.form.terms):  # every tau gives the same steps
        run.tau = HIGHEST * _unit(run)
    while run.tau <= HIGHEST * _unit(run):
        try:
            is_last = GROWTH * run.tau > HIGHEST * _unit(run)
            end, step = descend(run, stage, point, patient=is_last)
        except UnboundedError:  # only by violating them, or the run would have ended
            run.tau *= GROWTH if run.tau < KEEPING * _unit(run) else RELAXING
            continue
        if end.excess <= max(step, point.tolerance):
            break
        point, run.tau = end.point, (SLOW_GROWTH if step > NUDGE else GROWTH) * run.tau
        if step == 0 and run.form.linearised and end.excess > 10 * NUDGE:
            point = run.perturbed(point.x, NUDGE)
        if step == 0 and run.tau > KEEPING * _unit(run) and _has_budget(run):
            point = stage.thresholded(stage.assess(point))  # F is flat where its entries are
    return end


def _relaxed(run: Run, stage: Stage, end: Assessment) -> Assessment:
    """Lower tau again: under a high one, a step along a curved equality passes for convergence."""
    while run.tau > KEEPING * _unit(run):
        state = run.outcome.history, run.last, run.tau
        run.tau /= RELAXING
        with suppress(UnboundedError):
            if (new := descend(run, stage, end.point)[0]).is_feasible:
                end = new
                continue
        run.outcome.history, run.last, run.tau = state
        break
    return end


def _has_budget(run: Run) -> bool:
    return any(term.coefficients is not None for term in run.form.terms)


def _unit(run: Run) -> float:
    """Return the tau at which violating every constraint costs as much as the objective."""
    return run.form.worth / len(run.form.dc_constraints)
