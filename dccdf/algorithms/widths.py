"""Choose the width at which continuation begins, for each penalty term.

A term is Σ wⱼF(tⱼ), of magnitudes t ≥ 0, and its *width* is the t at which F flattens. Continuation
stretches F to a large width, where it is nearly ℓ1, and then narrows it in steps. The first width
should lie above every magnitude, so that no entry is free of charge yet:

    width = FIRST_WIDTH · max tⱼ,    at a first point, usually the ℓ1 solution.

That is `widths_at`. It needs help in two cases:

- If the ℓ1 solution is all zeros, it shows no size. `weakened` solves again with lower slopes.
- Widening changes the terms' relative costs. `balanced` offers widths that make them equal.

A term's *size* is its typical magnitude, estimated from the data. Its *own width* is that of the
caller's F, or the size if F has none, as ℓ0 and ℓp do not. A penalty *bends* unless it is ℓ1.
"""

from collections.abc import Sequence

from dccdf.algorithms.relaxation import on_the_way, own_width, solve_relaxation
from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Widened
from dccdf.engines.base import UnboundedError
from dccdf.numerics import norm_inf
from dccdf.penalties.surrogates import bends
from dccdf.problem.form import Point, Term

#: The first width over the largest magnitude. There F is still nearly linear.
FIRST_WIDTH = 2.0
#: The least width over the first, which is at a solver's noise.
NARROWEST = 1e-9
#: Where the ℓ1 solution is zero it shows no size, and the slope is divided by WEAKENING.
WEAKENING = 100.0
#: The most times that a slope is weakened.
MAX_WEAKENINGS = 4
#: Terms are compared at the magnitude t = the term's size / SMALL_MAGNITUDE.
SMALL_MAGNITUDE = 100.0
#: Terms are balanced by dividing a width by BALANCING_RATIO, again and again.
BALANCING_RATIO = 0.85
#: Balancing is worth a run of its own if some new width > IMBALANCE · the old width.
IMBALANCE = 1.5


def widths_at(terms: Sequence[Term], point: Point) -> list[float]:
    """Return each term's first width at a point, or its own where all its magnitudes are 0."""
    pairs = zip(terms, point.magnitudes, strict=True)
    return [FIRST_WIDTH * norm_inf(t) or own_width(term) for term, t in pairs]


def weakened(run: Run, point: Point) -> tuple[Point, list[float]]:
    """Return the ℓ1 solution under slopes that leave it nonzero, and the first widths there.

    Beside a loss, a narrow penalty's slope at 0 may be so steep that the solution is all zeros.
    """
    terms, factors = run.form.terms, [1.0] * len(run.form.terms)
    can_weaken = run.form.loss_size > 0 and not run.form.linearised
    for _ in range(MAX_WEAKENINGS if can_weaken else 0):
        # The point may be a rough one, so magnitudes far below the term's size count as zero.
        are_zero = [
            bends(term.penalty) and term.weights.any() and norm_inf(t) < term.size / WEAKENING**2
            for term, t in zip(terms, point.magnitudes, strict=True)
        ]
        if not any(are_zero):
            break
        weaker = [f / WEAKENING if zero else f for f, zero in zip(factors, are_zero, strict=True)]
        try:
            point = solve_relaxation(run, weaker, on_the_way(run)).end.point
        except UnboundedError:
            break
        factors = weaker
    # A width below that of the weakened slope could only shrink the point further.
    triples = zip(terms, widths_at(terms, point), factors, strict=True)
    return point, [max(w, own_width(term) / f) if f < 1 else w for term, w, f in triples]


def balanced(terms: Sequence[Term], widths: list[float]) -> list[float] | None:
    """Widen the terms until all cost the same on small magnitudes. Return None if they do already.

    Weights that suit a rank and a count of entries, say, may not suit their convex relaxations.
    """

    def cost(term: Term, width: float) -> float:
        return float(term.weights.sum() * Widened.to(term, width).cdf(term.size / SMALL_MAGNITUDE))

    own = [i for i, term in enumerate(terms) if term.coefficients is None and term.weights.any()]
    least = min((cost(terms[i], widths[i]) for i in own), default=0.0)
    wider = list(widths)
    for i in (i for i in own if bends(terms[i].penalty) and terms[i].penalty.is_concave):
        while (
            cost(terms[i], wider[i]) > least / BALANCING_RATIO and wider[i] < widths[i] / NARROWEST
        ):
            wider[i] /= BALANCING_RATIO
    is_changed = any(new > IMBALANCE * old for new, old in zip(wider, widths, strict=True))
    return wider if is_changed else None
