"""The check that stands between every engine and "converged", "infeasible" and "unbounded".

It evaluates the caller's own expression trees, in the caller's units. An engine's multipliers, and
the form that they refer to, are only a proposed proof: `duality` verifies the proof, and the form
must agree with the trees at random points.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.expressions import Evaluation, brief
from dccdf.numerics import FEASIBLE, ROUNDING, Array, norm_inf
from dccdf.problem.check.duality import Bound, dual_bound
from dccdf.problem.check.faint_costs import revealing_units
from dccdf.problem.check.feasibility import FLOOR, Feasibility
from dccdf.problem.check.rays import Ray
from dccdf.problem.check.rebalancing import cost_of_balance, survives_balance
from dccdf.problem.model import Model
from dccdf.problem.subproblem import Majorant, Multipliers, Solution

#: A point is optimal if the duality gap is this many tolerances of the objective's terms.
GAP = 10.0
#: However large the point and the multipliers are, rounding excuses no more tolerances than this.
MAX_ROUNDING = 100.0
#: A slope that the data's errors could explain is excused, unless it is worth this share of those
#: terms. Far out along a ray, it is worth them all.
MAX_EXCUSED = 1e-2
#: A proof of infeasibility must hold this many times as far out as the data suggests.
FAR = 1e3
#: The relative size of the random steps at which the form and the trees are compared.
PROBE = 1e-2
#: Their objectives may differ by this share at the answer, where they round small entries apart.
MISMATCH = 1e-4


class Verdict(NamedTuple):
    """What the check makes of a point."""

    #: Why it fails, or "" if it passes.
    fault: str = ""
    #: The duality gap that was allowed.
    allowed: float = 0.0
    #: If some costs are too faint to have been judged, the units in which a solver would see them.
    revealing_units: Array | None = None


class Check:
    """Judges what the engines claim about one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._tolerance = model, model.form.tolerance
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
        if violated := self._feasibility.fault(x, at) or self._feasibility.doubt(x):
            return Verdict(violated)
        value = self._model.sign * at.value(self._model.problem.objective.expr).item()
        if not np.isfinite(value):
            return Verdict("the objective is not finite there")
        if not form.has_objective:
            return Verdict()
        bound, size = dual_bound(form, x, multipliers, majorant), self._objective_size(x, at)
        allowed = self._allowed_gap(bound, size, slack)
        gap = abs(bound.constraints) + bound.descent
        if bound.excused > MAX_EXCUSED * (size + form.loss_size):
            gap += bound.excused
        if gap <= allowed and (form.is_large or form.has_operators):
            gap = max(gap, cost_of_balance(bound.forces, x, size))
        if not gap <= allowed:
            return Verdict(f"the duality gap is {gap:.1e}, on an objective of size {size:.1e}")
        if not abs(form.value(x) - value) <= allowed + MISMATCH * size + ROUNDING * abs(value):
            return Verdict("the objective has another value there")
        misread = self._misreading(x, multipliers, objective=True)
        return Verdict(misread, allowed, revealing_units(form, x, bound, allowed))

    def proves_infeasible(self, proof: Solution) -> bool:
        """Return whether the multipliers combine the constraints into one that no x meets."""
        form, multipliers = self._model.form, proof.multipliers()
        bound = dual_bound(form, proof.x, multipliers, None, proof.inputs)
        margin = bound.constraints - FAR * bound.descent - bound.rounding
        return bool(
            margin > 0
            and survives_balance(bound.forces, proof.x, margin, form.precision)
            and not self._misreading(proof.x, multipliers, objective=False)
        )

    def proves_unbounded(self, ray: Ray) -> bool:
        """Return whether the points are feasible, and their objective falls like −log or faster."""
        if any(map(self.infeasibility, ray.points)):
            return False
        values = self._model.sign * np.array([self.measure(x)[0] for x in ray.points])
        if values[-1] == -np.inf:  # as for log(0), but only with no domain violated at all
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
            value = self._model.sign * at.value(objective).item()
            if value - at.error(objective, ROUNDING).item() > last_value:
                return True
        return False

    def _at(self, x: Array) -> Evaluation:
        return self._model.evaluation(self._model.values(x))

    def _allowed_gap(self, bound: Bound, size: float, slack: float) -> float:
        loss_size = self._model.form.loss_size
        floor = GAP * FLOOR * self._tolerance * min(loss_size or 1.0, 1.0)
        rounding = min(bound.rounding, MAX_ROUNDING * self._tolerance * (size + loss_size))
        return max(GAP * self._tolerance, slack) * size + floor + rounding

    def _objective_size(self, x: Array, at: Evaluation) -> float:
        """Return the size against which the gap is judged, which no added constant can inflate.

        It has the nonlinear terms' absolute values, and the affine part as measured from the
        centre. So that it is not 0 at x = 0, it also has each penalty on one typical entry.
        """
        form, size, pending = self._model.form, 0.0, [self._model.problem.objective.expr]
        while pending:
            if (node := pending.pop()).is_affine():
                continue
            if isinstance(node, api.AddExpression | api.NegExpression):
                pending += node.args
            else:
                size += abs(at.value(node)).item()
        linear, (centre, unit) = form.objective.affine, form.scaling
        size += min(abs(linear(x)), abs(linear(x) - linear(centre))).item()
        size += linear.reach(np.minimum(unit, abs(x - centre))).item()
        terms = (term for term in form.terms if term.coefficients is None)
        return size + sum(norm_inf(t.weights) * min(t.penalty.cdf(t.size), 1.0) for t in terms)

    def _misreading(self, x: Array, multipliers: Multipliers, *, objective: bool) -> str:
        """Compare the Lagrangians of the form and of the trees, at a random point near x.

        A row of the form may lie below the stated one, as x ≤ 1 does for |x| ≤ 1.
        """
        model, form = self._model, self._model.form
        spread = form.scaling.unit * ~form.integer
        near = x + PROBE * spread * np.random.default_rng(0).uniform(-1, 1, x.size)
        near = model.completed(np.clip(near, form.bounds.lower, form.bounds.upper))
        at, duals = self._at(near), model.duals(multipliers)
        stated = model.problem.objective.expr
        ours, theirs = form.value(near), model.sign * at.value(stated).item()
        if objective and _exceeds_error(abs(ours - theirs), abs(ours), at, stated, 1.0):
            return "the objective was misread"
        products = {
            name: multipliers[rows] * form.rows(name, near)
            for name in ("equalities", "inequalities", "convex", "dc_constraints")
            if (rows := getattr(form, name)) in multipliers
        }
        read = defaultdict(list)
        for place, block, first, entries, _ in model.links:
            if block in products:
                read[place].append(products[block][first : first + entries.size])
        for place, parts in read.items():
            constraint, (dual,), own = (
                model.problem.constraints[place],
                duals[place],
                np.hstack(parts),
            )
            sign = -1 if isinstance(constraint, cp.constraints.NonNeg) else 1
            theirs = sign * np.vdot(dual, np.where(dual != 0, at.value(constraint.expr), 0)).real
            if _exceeds_error(own.sum() - theirs, norm_inf(own), at, constraint.expr, abs(dual)):
                return f"{brief(constraint)} was misread"
        return ""


def _exceeds_error(excess: float, size: float, at: Evaluation, stated: Any, weights: Any) -> bool:
    """Return whether an excess is above the tolerance and the rounding of `stated`. NaN is not."""
    if not excess > FEASIBLE * size:
        return False
    return bool(excess > np.sum(weights * at.error(stated, 1e3 * ROUNDING)))
