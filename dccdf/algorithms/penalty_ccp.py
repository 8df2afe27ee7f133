"""Penalty CCP: meet nonconvex constraints by raising the price τ of their slacks.

Each constraint gᵢ(x) − hᵢ(x) ≤ 0 is linearised as the objective is, and gets a slack sᵢ ≥ 0:

    minimise  majorant(x) + τ·Σ sᵢ    subject to  gᵢ(x) − ĥᵢ(x) ≤ sᵢ.

With τ above the constraints' multipliers, a step of length δ violates them by about δ². So τ rises
only while a violation is larger than the step. Raising it always would freeze the iterates short
of a stationary point.

If the constraints are still violated at the highest τ, the point is a local minimum of the
violation. An *escape* perturbs it at random, and tries again. Once they are met, τ is lowered.

The *majorant* is the convex upper bound of a *stage*, which is the objective with its penalties at
one point of the continuation. A *rough* stage is solved to a loose tolerance. A point's *excess* is
its largest relative violation of a nonconvex constraint.

T. Lipp and S. Boyd (2016), Variations and extension of the convex-concave procedure.
"""

from dataclasses import replace

import numpy as np

from dccdf.algorithms import dca
from dccdf.algorithms.acceleration import extrapolation
from dccdf.algorithms.dca import Descent
from dccdf.algorithms.result import Status
from dccdf.algorithms.run import HaltError, Run
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.algorithms.stopping import StoppingRule
from dccdf.engines.base import UnboundedError
from dccdf.problem.form import Point
from dccdf.problem.subproblem import Accuracy
from dccdf.tolerances import ROUGH_TOL

# Each value of τ is a multiple of `_reference_tau`.
#: The first τ, which lets the objective choose the basin.
LOWEST = 1e-2
#: A τ that keeps a feasible start feasible.
KEEPING = 1e2
#: The τ after an escape. With a lower one the objective would lead straight back.
ESCAPING = 1e4
#: The largest τ. Beyond it, solvers lose sight of the objective.
HIGHEST = 1e6
#: τₖ₊₁ / τₖ while the iterates move. A larger ratio ends in worse minima.
SLOW_GROWTH = 1.5
#: τₖ₊₁ / τₖ once they have stopped.
GROWTH = 3.0
#: The relative step above which they count as moving.
MOVING = 1e-3
#: The factor by which τ rises after an unbounded subproblem, and falls once the constraints are
#: met. It is used only above `KEEPING`, where τ no longer chooses the basin and so may move fast.
LEAP = 30.0
#: The relative size of the perturbation that frees a point at which a constraint has no slope.
NUDGE = 1e-3
#: The relative perturbations to try in turn at a local minimum of the violation.
ESCAPES = (0.1, 0.3, 1.0, 1.0)


def first_tau(run: Run, *, feasible: bool = False) -> float:
    """Return the τ to begin with, from a start that is feasible or is not."""
    if not len(run.form.dc_constraints):
        return 0.0
    return (KEEPING if feasible else LOWEST) * _reference_tau(run)


def penalty_ccp(
    run: Run, stage: Stage, start: Point, tau: float, incumbent: float = np.inf
) -> Descent:
    """Minimise a stage under its nonconvex constraints, if it has any, beginning at this τ.

    `incumbent` is an objective that another descent has reached. Without nonconvex constraints, a
    descent that stays above it is stopped at a loose tolerance, since it will not be the answer.
    """
    if not len(run.form.dc_constraints):
        return at_fixed_tau(run, stage, start, tau, incumbent=incumbent)
    descent = _raising_tau(run, stage, start, tau)
    for size in ESCAPES if run.options.heuristics else ():
        if descent.tau <= HIGHEST * _reference_tau(run):
            break
        start = run.perturbed(descent.end.point.x, size)
        descent = _raising_tau(run, stage, start, ESCAPING * _reference_tau(run))
    if descent.tau > HIGHEST * _reference_tau(run):
        raise HaltError(
            Status.NO_FEASIBLE_POINT,
            "No point was found that meets the nonconvex constraints, though one may exist. "
            f"Try {run.options.wider_searches}.",
        )
    if run.form.linearised and run.form.has_objective and stage.accuracy is not Accuracy.ROUGH:
        return _lowering_tau(run, stage, descent)
    return descent


def at_fixed_tau(
    run: Run,
    stage: Stage,
    start: Point,
    tau: float,
    *,
    incumbent: float = np.inf,
    watches_tau: bool = True,
) -> Descent:
    """Run the DCA on a stage, with acceleration unless the heuristics are off."""
    tol = max(run.options.tol, ROUGH_TOL) if stage.accuracy is Accuracy.ROUGH else run.options.tol
    stop = StoppingRule(tol, stage.steps, incumbent, watches_tau)
    next_anchor = extrapolation(run.form, stage) if run.options.heuristics else dca.last_iterate
    return dca.descend(run, stage, start, tau, stop, next_anchor)


def _raising_tau(run: Run, stage: Stage, start: Point, tau: float) -> Descent:
    """Raise τ until the constraints are met. If they never are, the τ returned is too high."""
    highest = HIGHEST * _reference_tau(run)
    if not (run.form.has_objective or run.form.terms):  # every τ gives the same steps
        tau = highest
    descent = Descent(run.name, stage.assess(start), tau)
    while tau <= highest:
        try:
            descent = at_fixed_tau(run, stage, start, tau, watches_tau=GROWTH * tau <= highest)
        except UnboundedError:  # only by violating the constraints, or the run would have ended
            tau *= GROWTH if tau < KEEPING * _reference_tau(run) else LEAP
            continue
        if descent.end.excess <= max(descent.step, start.tolerance):
            return descent
        tau *= SLOW_GROWTH if descent.step > MOVING else GROWTH
        is_stuck = descent.step == 0 and run.options.heuristics
        start = _freed(run, stage, descent.end, tau) if is_stuck else descent.end.point
    return replace(descent, tau=tau)


def _freed(run: Run, stage: Stage, end: Assessment, tau: float) -> Point:
    """Return where to go on from an infeasible point at which the violation may have no slope."""
    point = end.point
    if run.form.linearised and end.excess > 10 * NUDGE:
        point = run.perturbed(point.x, NUDGE)
    has_penalty_in_constraint = any(term.coefficients is not None for term in run.form.terms)
    # If even a high τ moves nothing, F is flat at every nonzero. So the least are taken for zero.
    if has_penalty_in_constraint and tau > KEEPING * _reference_tau(run):
        return stage.thresholded(stage.assess(point))
    return point


def _lowering_tau(run: Run, stage: Stage, descent: Descent) -> Descent:
    """Lower τ again: under a high one, a step along a curved equality passes for convergence."""
    while descent.tau > KEEPING * _reference_tau(run):
        try:
            lower = at_fixed_tau(run, stage, descent.end.point, descent.tau / LEAP)
        except UnboundedError:
            break
        if not lower.end.is_feasible:
            break
        descent = lower
    return descent


def _reference_tau(run: Run) -> float:
    """Return the τ at which violating every constraint costs as much as the objective."""
    return run.form.worth / len(run.form.dc_constraints)
