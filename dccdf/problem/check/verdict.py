"""The check that stands between every engine and "converged", "infeasible" and "unbounded".

| claim | evidence |
|---|---|
| converged | x is feasible, and the last convex subproblem has a small duality gap at x |
| infeasible | multipliers combine the constraints into one that no x meets (a Farkas certificate) |
| unbounded | the objective keeps falling along a *ray* of feasible points |

The check evaluates the caller's own expression trees, in the caller's units. The engines solve the
*form*, the standard problem that was read from those trees. So their multipliers are only a
proposed proof: `duality.py` verifies it, and the form must agree with the trees at a random point.
That comparison covers the objective, and the equalities and inequalities that have multipliers.
Cone constraints are not compared, though a point's feasibility is tested on them as on any other.

The *loss* is the objective without its penalties. An entry's *centre* and *unit* are its location
and spread, as estimated from the data.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import Evaluation, brief
from dccdf.numerics import Array, norm_inf
from dccdf.problem.check.duality import Bound, dual_bound
from dccdf.problem.check.faint_costs import revealing_units
from dccdf.problem.check.feasibility import Feasibility
from dccdf.problem.check.rays import Ray
from dccdf.problem.check.rebalancing import cost_of_balance, survives_balance
from dccdf.problem.form import ABSOLUTE_SIZE_FLOOR
from dccdf.problem.model import Model
from dccdf.problem.subproblem import Majorant, Multipliers, Solution
from dccdf.tolerances import (
    FEASIBLE,
    GAP_PER_TOLERANCE,
    INFEASIBILITY_RADIUS,
    MAX_EXCUSED_DESCENT,
    MAX_ROUNDING_TOLERANCES,
    OBJECTIVE_MISMATCH,
    READING_ERROR,
    ROUNDING,
)

#: The step, in units, to the random point at which the form and the trees are compared. It leaves
#: the zeros that could hide a wrong coefficient, and seldom leaves a domain.
COMPARISON_STEP = 1e-2


class Verdict(NamedTuple):
    """What the check makes of a point."""

    #: Why it fails, or "" if it passes.
    fault: str = ""
    #: The duality gap that was allowed.
    allowed: float = 0.0
    #: If some slopes were too small to be judged, the units in which a solver would see them.
    revealing_units: Array | None = None


class Check:
    """Judges what the engines claim about one model. Below, `at` evaluates its trees at a point."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._tolerance = model.form.tolerance
        self._feasibility = Feasibility(model)

    def measure(self, x: Array) -> tuple[float, float]:
        """Return the stated objective at x, and the largest violation of anything stated."""
        at = self._at(x)
        violations = [norm_inf(violation) for *_, violation in self._feasibility.violations(at)]
        return at.value(self._model.problem.objective.expr).item(), norm_inf(violations)

    def infeasibility(self, x: Array) -> str:
        """Return what x violates by more than the tolerance, or "" if it is feasible."""
        return self._feasibility.fault(x, self._at(x))

    def verdict(
        self, x: Array, majorant: Majorant, multipliers: Multipliers, slack: float
    ) -> Verdict:
        """Judge whether x is a feasible minimiser of the subproblem.

        `slack` is the relative gap that the caller's own limit on the step allows.
        """
        form, at = self._model.form, self._at(x)
        if fault := self._feasibility.fault(x, at) or self._feasibility.doubt(x):
            return Verdict(fault)
        value = self._minimised_value(at)
        if not np.isfinite(value):
            return Verdict("the objective is not finite there")
        if not form.has_objective:
            return Verdict()

        bound = dual_bound(form, x, multipliers, majorant)
        size = self._objective_size(x, at)
        allowed = self._allowed_gap(bound, size, slack)
        gap = abs(bound.constraints) + bound.descent
        if bound.excused > MAX_EXCUSED_DESCENT * (size + form.loss_size):
            gap += bound.excused
        # A first-order engine leaves a gradient, which ill-conditioning can turn into a large gap.
        if gap <= allowed and (form.is_large or form.has_operators):
            gap = max(gap, cost_of_balance(bound.blocks, x, size))
        if not gap <= allowed:
            return Verdict(f"the duality gap is {gap:.1e}, on an objective of size {size:.1e}")

        allowed_mismatch = allowed + OBJECTIVE_MISMATCH * size + ROUNDING * abs(value)
        if not abs(form.value(x) - value) <= allowed_mismatch:
            return Verdict("the objective has another value there")
        near = self._random_point_near(x)
        at_near = self._at(near)
        fault = self._misread_objective(near, at_near)
        fault = fault or self._misread_constraint(near, at_near, multipliers)
        return Verdict(fault, allowed, revealing_units(form, x, bound, allowed))

    def proves_infeasible(self, proof: Solution) -> bool:
        """Return whether the multipliers combine the constraints into one that no x meets."""
        form, multipliers = self._model.form, proof.multipliers()
        bound = dual_bound(form, proof.x, multipliers, None, proof.inputs)
        margin = bound.constraints - INFEASIBILITY_RADIUS * bound.descent - bound.rounding
        if not (margin > 0 and survives_balance(bound.blocks, proof.x, margin, form.precision)):
            return False
        near = self._random_point_near(proof.x)
        return not self._misread_constraint(near, self._at(near), multipliers)

    def proves_unbounded(self, ray: Ray) -> bool:
        """Return whether the points are feasible, and their objective falls like −log or faster."""
        if any(map(self.infeasibility, ray.points)):
            return False
        values = np.array([self._minimised_value(self._at(x)) for x in ray.points])
        if values[-1] == -np.inf:
            # That is a true value, as of log(0), only if no domain is violated even slightly.
            stated = set(map(id, self._model.problem.constraints))
            violations = self._feasibility.violations(self._at(ray.points[-1]))
            return all(
                id(condition) in stated for condition, _, excess in violations if excess.any()
            )
        return bool(
            ray.keeps_rising(-values)
            and not ray.nears_a_constraint(self._model.form)
            and not self._turns_upwards(ray, values[-1])
        )

    def _turns_upwards(self, ray: Ray, last_value: float) -> bool:
        """Return whether the objective rises again beyond the ray, by more than its rounding."""
        objective = self._model.problem.objective.expr
        for x in ray.beyond():
            at = self._at(x)
            if self._minimised_value(at) - at.error(objective, ROUNDING).item() > last_value:
                return True
        return False

    def _at(self, x: Array) -> Evaluation:
        return self._model.evaluation(self._model.values(x))

    def _minimised_value(self, at: Evaluation) -> float:
        """Return the stated objective, negated if it is maximised."""
        return self._model.sign * at.value(self._model.problem.objective.expr).item()

    def _allowed_gap(self, bound: Bound, size: float, slack: float) -> float:
        """Return a relative gap, plus a floor for an objective that vanishes, plus rounding."""
        tolerance, loss_size = self._tolerance, self._model.form.loss_size
        relative = max(GAP_PER_TOLERANCE * tolerance, slack) * size
        # The floor shrinks with a small loss, which it would otherwise swamp.
        floor = GAP_PER_TOLERANCE * ABSOLUTE_SIZE_FLOOR * tolerance * min(loss_size or 1.0, 1.0)
        rounding = min(bound.rounding, MAX_ROUNDING_TOLERANCES * tolerance * (size + loss_size))
        return relative + floor + rounding

    def _objective_size(self, x: Array, at: Evaluation) -> float:
        """Return the size against which the gap is judged, which no added constant can inflate.

        It has the nonlinear summands' absolute values, and the affine part as measured from the
        centre. So that it is not 0 at x = 0, it also has each penalty on one typical entry.
        """
        form = self._model.form
        size = 0.0
        pending = [self._model.problem.objective.expr]
        while pending:
            node = pending.pop()
            if node.is_affine():
                continue
            if isinstance(node, api.AddExpression | api.NegExpression):
                pending += node.args
            else:
                size += abs(at.value(node)).item()
        affine = form.objective.affine
        centre, unit = form.scaling
        size += min(abs(affine(x)), abs(affine(x) - affine(centre))).item()
        # The affine part's summands may cancel at x, so their typical size is added.
        size += affine.reach(np.minimum(unit, abs(x - centre))).item()
        terms = (term for term in form.terms if term.coefficients is None)
        return size + sum(norm_inf(t.weights) * min(t.penalty.cdf(t.size), 1.0) for t in terms)

    def _random_point_near(self, x: Array) -> Array:
        """Return a point within the bounds, with the same integers, at which to compare values."""
        form = self._model.form
        unit = form.scaling.unit * ~form.integer
        near = x + COMPARISON_STEP * unit * np.random.default_rng(0).uniform(-1, 1, x.size)
        return self._model.completed(form.bounds.clip(near))

    def _misread_objective(self, x: Array, at: Evaluation) -> str:
        """Return a fault if the form's objective differs from the stated one at x, or else ""."""
        in_form = self._model.form.value(x)
        difference = abs(in_form - self._minimised_value(at))
        if _exceeds_error(difference, abs(in_form), at, self._model.problem.objective.expr, 1.0):
            return "the objective was misread"
        return ""

    def _misread_constraint(self, x: Array, at: Evaluation, multipliers: Multipliers) -> str:
        """Return a fault if a constraint adds more to the form's Lagrangian than as stated, or "".

        It may add less: a row of the form may lie below the stated one, as x ≤ 1 does for |x| ≤ 1,
        and a lower bound is then still valid.
        """
        model, form = self._model, self._model.form
        products = {}  # multiplier × value, for the rows of each of the form's fields
        for name in ("equalities", "inequalities", "convex", "dc_constraints"):
            rows = getattr(form, name)
            if rows in multipliers:
                products[name] = multipliers[rows] * form.rows(name, x)
        by_constraint = defaultdict(list)
        for link in model.links:
            if link.block in products:
                linked_rows = slice(link.first, link.first + link.entries.size)
                by_constraint[link.place].append(products[link.block][linked_rows])

        duals = model.duals(multipliers)
        for place, its_products in by_constraint.items():
            constraint = model.problem.constraints[place]
            (dual,) = duals[place]
            in_form = np.hstack(its_products)
            sign = -1 if isinstance(constraint, cp.constraints.NonNeg) else 1
            values = np.where(dual != 0, at.value(constraint.expr), 0)  # avoids 0·∞
            excess = in_form.sum() - sign * np.vdot(dual, values).real
            if _exceeds_error(excess, norm_inf(in_form), at, constraint.expr, abs(dual)):
                return f"{brief(constraint)} was misread"
        return ""


def _exceeds_error(excess: float, size: float, at: Evaluation, stated: Any, weights: Any) -> bool:
    """Return whether an excess is above both FEASIBLE·size and the error of Σ weights·stated.

    NaN, as at a point outside a domain, is not.
    """
    if not excess > FEASIBLE * size:
        return False
    return bool(excess > np.sum(weights * at.error(stated, READING_ERROR)))
