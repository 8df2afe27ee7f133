"""The difference-of-convex algorithm (DCA), also known as the convex–concave procedure (CCP).

To minimise g(x) − h(x) over a convex set, with g and h convex, repeat

    xₖ₊₁ = argmin  g(x) − h(xₖ) − ⟨∇h(xₖ), x − xₖ⟩.

That convex function is a *majorant*: it lies above the objective, and touches it at the *anchor*
xₖ. So the objective never rises. Iteratively reweighted ℓ1 is the same loop with another majorant.

T. Pham Dinh and H. A. Le Thi (1997), Convex analysis approach to DC programming.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Assessment, Stage
from dccdf.algorithms.stopping import ConvergenceTest, StoppingRule, objective_size, relative_step
from dccdf.problem.form import Point
from dccdf.problem.subproblem import Majorant, Solution
from dccdf.tolerances import TOLERATED_RISE


@dataclass(frozen=True)
class Descent:
    """Where a descent stands after some steps."""

    #: The name of the run that makes it.
    run: str
    end: Assessment
    #: What a relative violation of 1 in one nonconvex constraint costs.
    tau: float
    #: The stated objective after each step, as a quantity to minimise.
    history: tuple[float, ...] = ()
    #: The relative length of the last step that was taken. It is 0 once the descent has converged.
    step: float = np.inf
    #: The last subproblem, and its solution with the multipliers.
    subproblem: tuple[Majorant, Solution] | None = None
    #: Whether that solution was rejected, because it raised the objective.
    was_rejected: bool = False
    #: Whether that was so with the anchor at `end`, which then minimises its own majorant.
    is_fixed_point: bool = False

    @property
    def last_subproblem(self) -> tuple[Majorant, Solution]:
        assert self.subproblem is not None
        return self.subproblem


#: Returns the next anchor, given the last one and the descent after the step from it.
AnchorRule = Callable[[Assessment, Descent], Assessment]


def last_iterate(anchor: Assessment, descent: Descent) -> Assessment:
    """Return the plain DCA's next anchor."""
    return descent.end


def step(run: Run, stage: Stage, descent: Descent, anchor: Assessment) -> Descent:
    """Minimise the majorant at the anchor, and move there unless that raises the objective."""
    majorant = stage.majorant(anchor, run.options.surrogate, descent.tau)
    point, solution = run.solve(majorant)
    new = stage.assess(point)

    rise = new.merit(run.form, descent.tau) - descent.end.merit(run.form, descent.tau)
    has_risen = rise == np.inf or rise > TOLERATED_RISE * objective_size(run.form, new)
    # An iterative engine's estimate is only on its way, and its objective proves nothing yet.
    is_rejected = has_risen and not point.is_estimate
    if not is_rejected:
        descent = replace(descent, end=new, step=relative_step(run, anchor.point, point))

    stated = descent.end if stage is run.stated else run.stated.assess(descent.end.point)
    run.report(stated)
    return replace(
        descent,
        history=(*descent.history, stated.objective),
        subproblem=(majorant, solution),
        was_rejected=is_rejected,
        is_fixed_point=is_rejected and anchor is descent.end,
    )


def descend(
    run: Run,
    stage: Stage,
    start: Point,
    tau: float,
    stop: StoppingRule,
    next_anchor: AnchorRule = last_iterate,
) -> Descent:
    """Minimise a stage's objective, plus tau times its violations, until the rule says to stop."""
    run.monitor.begin_stage()
    anchor = stage.assess(start)
    descent = Descent(run.name, anchor, tau)
    test = ConvergenceTest(stop, run.form, anchor, tau)
    while True:
        descent = step(run, stage, descent, anchor)
        _, solution = descent.last_subproblem
        if descent.is_fixed_point or test.is_solved(descent.end):
            break
        if not descent.was_rejected and test.has_converged(descent.end, descent.step, solution):
            break
        if stop.interrupts(descent.end, descent.step, len(descent.history)):
            return descent
        anchor = next_anchor(anchor, descent)
    return replace(descent, step=0.0)
