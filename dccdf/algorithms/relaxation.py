"""Solve the convex relaxation, in which each penalty is replaced by a multiple of ℓ1.

    minimise  loss(x) + Σ slope·wⱼ·tⱼ,    in place of  loss(x) + Σ wⱼF(tⱼ),

for magnitudes t ≥ 0, under the convex constraints. It needs no starting point, so its solution is
the usual start of the DCA. Concave terms and nonconvex constraints are left out, unless an *anchor*
gives a point at which to linearise them. Their violation then has the price `tau`.

A penalty's *width*, or natural scale, is the t at which F flattens. A *stage* is one descent on a
widened penalty, and the *stated* stage has the caller's. *Rough* accuracy is a loose tolerance.

Z. Zhou (2021), A unified framework for constructing nonconvex regularizations. Its Algorithm 1,
iteratively reweighted ℓ1, begins at this solution with the slope 1.
"""

from collections.abc import Sequence

import numpy as np

from dccdf.algorithms.dca import Descent
from dccdf.algorithms.run import Run
from dccdf.numerics import Array
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.form import Point, Term
from dccdf.problem.subproblem import Accuracy, Majorant

#: Weights get factors of up to 1 + TILT while a penalty is wide, and 1 + TILT² in the relaxation.
#: That breaks ties, between which an interior-point solver would sit on a saddle.
TILT = 1e-3


def solve_relaxation(
    run: Run,
    factors: Sequence[float | Array],
    accuracy: Accuracy,
    anchor: Point | None = None,
    tau: float = 0.0,
) -> Descent:
    """Solve it with each term's slopes times a factor."""
    spread = TILT**2 if accuracy is Accuracy.ROUGH else 0.0
    surrogates = tuple(
        Surrogate(_slope(run, term) * factor * tilted(term, spread))
        for term, factor in zip(run.form.terms, factors, strict=True)
    )
    values = () if anchor is None else run.stated.assess(anchor).values
    majorant = Majorant(surrogates, anchor, values, tau, accuracy)
    run.monitor.begin_stage()
    point, solution = run.solve(majorant)
    run.report(end := run.stated.assess(point))
    return Descent(run.name, end, tau, (end.objective,), subproblem=(majorant, solution))


def on_the_way(run: Run) -> Accuracy:
    """Return the accuracy of a subproblem that only leads to another stage."""
    return Accuracy.ROUGH if run.options.heuristics else Accuracy.FULL


def own_width(term: Term) -> float:
    """Return the penalty's natural scale, or the data's where it has none."""
    natural = term.penalty.natural_scale
    return natural if 0 < natural < np.inf else term.size


def tilted(term: Term, spread: float) -> Array:
    """Return weights that all differ, and make no objective lower and no budget tighter."""
    golden = (np.sqrt(5) - 1) / 2
    tilts = spread * (golden * np.arange(term.weights.size) % 1)
    return term.weights * (1 + tilts if term.coefficients is None else 1 - tilts)


def _slope(run: Run, term: Term) -> Array | float:
    """Return the slope of the ℓ1 term that stands for F.

    Without heuristics it is 1 in the caller's units, as in Zhou's Algorithm 1. With them it is the
    steeper of F's tangent at 0, if that is finite, and of its chord from 0 to its width.
    """
    if not run.options.heuristics:
        return term.units
    width, tangent = own_width(term), term.penalty._first_slope
    return max(term.penalty.cdf(width) / width, tangent if tangent < np.inf else 0.0)
