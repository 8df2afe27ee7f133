"""A stage: the objective that one descent of the DCA minimises, and its convex upper bounds.

A penalty *term* is Σ wⱼF(tⱼ), of magnitudes t ≥ 0 such as |xⱼ|, and f = F′. It is in the objective,
or in the nonconvex constraints with a `coefficient` for each row. Its *width* is the t at which F
flattens. Continuation minimises ever narrower stages

    loss(x) + Σ wⱼ·[F((tⱼ + shift) / stretch) − F(shift / stretch)],

and ends with the *stated* one, the caller's, where stretch = 1, shift = 0 and the width is the
penalty's `natural_scale`. `Stage.assess` evaluates a stage. `Stage.majorant` gives the subproblem
of one step, in which each term is replaced by a *surrogate*: a convex function of t that lies above
it, and touches it at the point called the *anchor*.

A *pole* is f(0) = ∞. A *count* is ℓ0, which has a pole and the natural scale 0. A *budget* is a
constraint count ≤ limit. No finite surrogate touches a pole at t = 0, so the classes below differ
in the finite slope that they give to a zero:

| class | for | a zero's slope |
|---|---|---|
| `Widened` | a wide term, or a stated one without a pole | the surrogate's own |
| `Steep` | a stated term with a pole | about F's just above 0 |
| `FixedAtZero` | that in the objective, in the *plain* DCA (no heuristics) | far above all others |
| `Budget` | a count alone in its constraints | steeper still if the entry would pass the limit |
| `FixedCost` | a count beside other terms in a constraint | steep, and in the objective too |
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties import MCP
from dccdf.penalties.surrogates import Surrogate, has_pole, majorise
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Anchor, Form, Point, Term
from dccdf.problem.subproblem import Accuracy, Majorant
from dccdf.tolerances import ROUNDING

#: What stands for ℓ0 at a positive width. It is flat beyond 2.5 widths, so large entries are
#: free of bias, and as it narrows it thresholds where ℓ0 does. It also recovers more signals than
#: the exponential.
WIDE_L0 = MCP(lam=1.0, gamma=2.5)
#: ε / width, where a pole at 0 is smoothed as F(t + ε).
SMOOTHING = 0.25
#: Where f(0) is infinite, a zero is charged the slope f(NEAR_ZERO · the largest magnitude). That
#: holds it at zero, and is still a number that solvers can take.
NEAR_ZERO = 1e-6
#: Under a count, a zero is charged the slope that reaches 1 at BELOW_LEAST · the least nonzero.
BELOW_LEAST = 1e-3
#: Under a budget, the slope of a zero that there is no room for, over that of the other zeros.
UNAFFORDABLE = 1e3
#: In the plain algorithm a zero under a pole stays zero, so its slope is at least FIXING times
#: every other. That is an exact penalty, and the largest ratio that solvers still resolve.
FIXING = 1e4


@dataclass(frozen=True)
class Widened:
    """A term whose F(t) is replaced by F((t + shift) / stretch) − F(shift / stretch)."""

    term: Term
    stretch: float = 1.0
    shift: float = 0.0

    @classmethod
    def to(cls, term: Term, width: float) -> "Widened":
        """Widen a term, so that it bends at magnitudes of about `width` and no smaller."""
        natural = term.penalty.natural_scale
        if natural == 0:
            return cls(replace(term, penalty=WIDE_L0), width)
        return cls(term, max(width / natural, 1.0), SMOOTHING * width * has_pole(term.penalty))

    def cdf(self, t: Any) -> Any:
        F = self.term.penalty.cdf
        if not self.shift:
            return F(t / self.stretch)
        return F((t + self.shift) / self.stretch) - F(self.shift / self.stretch)

    def value(self, t: Array) -> float:
        return float(self.term.weights @ self.cdf(t))

    def height(self, t: Array, value: float) -> float:
        """Return what the surrogate at t is worth there, given the term's own value."""
        return value

    def zero_prices(self, t: Array) -> Array | None:
        """Return the prices that keep zeros at zero, if the surrogate cannot."""
        return None

    def surrogate(self, t: Array, kind: str) -> Surrogate:
        surrogate = majorise(self.term.penalty, (t + self.shift) / self.stretch, kind)
        return surrogate.stretched(self.stretch, self.shift).scaled(self.term.weights)


@dataclass(frozen=True)
class Steep(Widened):
    """A stated term with a pole. No convex function bounds it at 0, so zeros get a steep slope."""

    def surrogate(self, t: Array, kind: str) -> Surrogate:
        penalty, reach = self.term.penalty, norm_inf(t) or self.term.size
        if penalty.natural_scale == 0:
            step = max(NEAR_ZERO * reach, BELOW_LEAST * t[t > 0].min(initial=reach))
            return Surrogate(self.term.weights * (t == 0) / step)
        near_zero = NEAR_ZERO * min(reach, penalty.natural_scale)
        surrogate = super().surrogate(np.where(t > 0, t, near_zero), kind)
        # A natural scale far below the magnitudes would give a slope that no solver can take.
        steepest = self.term.weights * penalty.cdf(reach) / (NEAR_ZERO * reach)
        slope = np.where(t > 0, surrogate.slope, np.minimum(surrogate.slope, steepest))
        return replace(surrogate, slope=slope)


@dataclass(frozen=True)
class FixedAtZero(Steep):
    """A term with a pole as the plain algorithm has it, where a zero has an infinite weight."""

    #: About the slope with which the loss can pull an entry away from zero.
    loss_slope: float = 0.0

    def surrogate(self, t: Array, kind: str) -> Surrogate:
        surrogate = super().surrogate(t, kind)
        least = FIXING * (norm_inf(surrogate.derivative(t)[t > 0]) or self.loss_slope)
        is_fixed = (t == 0) & (self.term.weights > 0)
        return replace(surrogate, slope=np.maximum(surrogate.slope, least * is_fixed))


@dataclass(frozen=True)
class Budget(Steep):
    """A count in the constraint Σ wⱼ·[tⱼ ≠ 0] ≤ `limit`.

    Its surrogate charges a zero slope·tⱼ. So under any finite slope, a subproblem can spend the
    spare limit − count on a tiny tⱼ, which the true count then charges the whole wⱼ. To prevent
    that, a zero with wⱼ > spare is `UNAFFORDABLE` times steeper than the others. If that is true
    of every zero, the surrogate's height is raised to the limit instead, which leaves no spare.
    """

    limit: float = np.inf

    def height(self, t: Array, value: float) -> float:
        return value if self._affordable(t).any() else max(value, self.limit)

    def surrogate(self, t: Array, kind: str) -> Surrogate:
        affordable = self._affordable(t)
        factors = np.where(affordable | ~affordable.any(), 1.0, UNAFFORDABLE)
        return super().surrogate(t, kind).scaled(factors)

    def _affordable(self, t: Array) -> Array:
        weights, spare = self.term.weights, self.limit * (1 + ROUNDING) - self.value(t)
        return (t == 0) & (weights > 0) & (weights <= spare)


@dataclass(frozen=True)
class FixedCost(Steep):
    """A count beside other terms in a constraint, as in cᵀx + Σ wⱼ·[tⱼ ≠ 0] ≤ b.

    A subproblem could spend the row's slack on a tiny tⱼ, which the true count then charges the
    whole wⱼ. The slack varies with x, so `Budget`'s remedy does not apply. Instead a zero gets a
    steep slope in the objective too, and stays zero. Only `local_search` makes it nonzero.
    """

    #: What a whole entry is charged: about as much as the objective is worth.
    price: float = 1.0

    def zero_prices(self, t: Array) -> Array:
        return self.price * self.surrogate(t, "l1").slope / positive(self.term.weights)


def _stated(form: Form, term: Term) -> Widened:
    """Return a term as the caller stated it, with the majorant that its place calls for.

    A count in constraints is a `Budget` if nothing else in its `own` rows varies, and else a
    `FixedCost`.
    """
    if term.coefficients is not None and term.penalty.natural_scale == 0:
        rows, own = form.dc_constraints, term.coefficients > 0
        others = (t.coefficients for t in form.terms if t is not term)
        varying = sum((c for c in others if c is not None), rows.variation(*form.scaling))
        if own.any() and not varying[own].any():
            return Budget(term, limit=min(-rows.affine.offset[own] / term.coefficients[own]))
        if own.any() and isinstance(term.argument, Norms):
            return FixedCost(term, price=form.worth)
    return (Steep if has_pole(term.penalty) else Widened)(term)


def _plain(form: Form, term: Term) -> Widened:
    is_fixed = has_pole(term.penalty) and isinstance(term.argument, Norms)
    if is_fixed and term.coefficients is None:
        return FixedAtZero(term, loss_slope=form.loss_size / term.size)
    return _stated(form, term)


@dataclass(frozen=True)
class Stage:
    """The loss plus the widened terms, under the nonconvex constraints with theirs."""

    parts: tuple[Widened, ...]
    #: That of its subproblems.
    accuracy: Accuracy
    #: The most steps that a descent on it takes.
    steps: float = np.inf

    @classmethod
    def stated(cls, form: Form, *, heuristics: bool = True) -> "Stage":
        """Return the last stage, whose objective is the caller's."""
        if heuristics:
            return cls(tuple(_stated(form, term) for term in form.terms), Accuracy.ADAPTIVE)
        return cls(tuple(_plain(form, term) for term in form.terms), Accuracy.FULL)

    def assess(self, point: Point) -> "Assessment":
        """Evaluate the stage at a point."""
        values = tuple(p.value(t) for p, t in zip(self.parts, point.magnitudes, strict=True))
        objective, rows = point.loss, point.dc_values
        for part, value in zip(self.parts, values, strict=True):
            if part.term.coefficients is None:
                objective += value
            else:
                rows = rows + value * part.term.coefficients
        return Assessment(point, values, objective, rows)

    def majorant(self, anchor: "Assessment", kind: str, tau: float) -> Majorant:
        """Return the convex subproblem that touches the stage at the anchor."""
        triples = list(zip(self.parts, anchor.point.magnitudes, anchor.values, strict=True))
        surrogates = tuple(part.surrogate(t, kind) for part, t, _ in triples)
        heights = tuple(part.height(t, value) for part, t, value in triples)
        prices = {part.term: part.zero_prices(t) for part, t, _ in triples}
        zero_prices = {term: price for term, price in prices.items() if price is not None}
        return Majorant(surrogates, anchor.point, heights, tau, self.accuracy, zero_prices)

    def thresholded(self, at: "Assessment") -> Anchor:
        """Return an anchor with enough magnitudes set to 0 to meet the violated constraints.

        F is flat at large t, so a surrogate there has no slope that would lower a violation. In
        each term of a constraint, magnitudes are zeroed in the order of t² / (w·F(t)), the squared
        move per unit saved, until the savings cover the violation. x itself is unchanged.
        """
        magnitudes = []
        for part, t in zip(self.parts, at.point.magnitudes, strict=True):
            magnitudes.append(t.copy())
            if (c := part.term.coefficients) is not None:
                costs = part.term.weights * part.cdf(t)
                order = np.argsort(t**2 / positive(costs, np.inf))
                saved = np.cumsum(costs[order]) - costs[order]
                needed = norm_inf(at.excesses / positive(c, np.inf))
                magnitudes[-1][order[(saved < needed) & (costs[order] > 0)]] = 0
        return Anchor.at(replace(at.point, magnitudes=tuple(magnitudes)))


@dataclass(frozen=True)
class Assessment:
    """A point, with one stage's objective and constraints there."""

    point: Point
    #: Each penalty term's.
    values: tuple[float, ...]
    objective: float
    #: The nonconvex constraints' values, which should be at most 0.
    rows: Array

    @property
    def excesses(self) -> Array:
        """By how much each nonconvex constraint is violated."""
        return np.maximum(self.rows, 0)

    @property
    def excess(self) -> float:
        """The largest relative violation of a nonconvex constraint."""
        if (self.rows <= 0).all():  # the sizes may take a Jacobian, and are not needed then
            return 0.0
        return norm_inf(self.excesses / self.point.dc_sizes)

    @property
    def violation(self) -> float:
        """The largest relative violation of any constraint; infinite outside the domain."""
        convex, nonconvex = self.point.violation, self.excess
        return (
            max(convex, nonconvex) if np.isfinite(convex + nonconvex + self.objective) else np.inf
        )

    @property
    def is_feasible(self) -> bool:
        return self.violation <= self.point.tolerance

    def penalised_objective(self, form: Form, tau: float) -> float:
        """Return the objective plus tau times the nonconvex constraints' scaled violations."""
        if not self.rows.size:
            return float(self.objective)
        return float(self.objective + tau * float((self.excesses / form.dc_scales).sum()))

    def merit(self, form: Form, tau: float) -> float:
        """Return the `penalised_objective`, or ∞ outside the convex constraints or the domain."""
        merit = self.penalised_objective(form, tau)
        return merit if self.point.is_feasible and np.isfinite(merit) else np.inf

    def beats(self, other: "Assessment | None", margin: float = 0.0) -> bool:
        """Compare by feasibility, and then by objective, with a relative margin."""
        if other is None or not (self.is_feasible and other.is_feasible):
            return other is None or self.violation < other.violation
        return self.objective < other.objective - margin * abs(other.objective)
