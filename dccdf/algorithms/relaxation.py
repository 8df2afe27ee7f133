"""The convex relaxation: each penalty is replaced by a multiple of ℓ1.

Concave terms and nonconvex constraints are left out, unless an anchor says where to linearise them.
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
    """Return 1 in the caller's units, as in the paper's Algorithm 1, or with heuristics F's own.

    That is the steeper of F's tangent at 0, if that is finite, and of its chord to its width.
    """
    if not run.options.heuristics:
        return term.units
    width, tangent = own_width(term), term.penalty._first_slope
    return max(term.penalty.cdf(width) / width, tangent if tangent < np.inf else 0.0)
