"""A form as a CVXPY problem, in variables that are centred at a point and have the size 1."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.linalg.affine import Affine, scaled
from dccdf.numerics import PRECISION, Array, norm_inf, positive
from dccdf.problem.form import Form, Function, Scaling
from dccdf.problem.subproblem import Multipliers

#: The most by which the scales of one norm's inputs differ, or those of a row's whole and
#: continuous entries. The multiplier of a far smaller input would be the solver's noise, magnified.
SPREAD = 1e4


class ConicProgram:
    """Builds constraints on u, and turns their dual values into the form's multipliers.

    With a `slack`, every row and every atom's input may be off by that much.
    """

    def __init__(self, form: Form, scaling: Scaling, slack: Any = None) -> None:
        self.form, self.scaling, self._slack = form, scaling, slack
        self.u = cp.Variable(form.size)
        self.constraints: list[cp.Constraint] = []
        self.objective: cp.Expression = cp.Constant(0.0)
        #: What the objective is divided by, which changes with the Parameters.
        self.divisor = 1.0
        #: For each atom, its inputs' variable, value at the centre, and reach.
        self.inputs: dict[Any, tuple[cp.Variable, Array, Array]] = {}
        #: The problems that its one engine has compiled from it, by their extra constraints.
        self.compiled: dict[Any, Any] = {}
        self._duals: list[tuple[Any, cp.Constraint, Array]] = []

    def problem(self, *extra: cp.Constraint) -> QuietProblem:
        # CVXPY needs a mention of u to give it a value, and some solvers need a row.
        constraints = [*self.constraints, *extra] or [0 * self.u[0] <= 1]
        if (constants := np.flatnonzero(self.scaling.unit == 0)).size:
            constraints.append(self.u[constants] == 0)
        problem = QuietProblem(cp.Minimize(self.objective + 0 * self.u[0]), constraints)
        for variable in problem.variables():  # old values make CVXPY fail to compile some atoms
            variable.value = None
        return problem

    def add_constraints(self) -> None:
        """Add all the convex ones."""
        form = self.form
        for rows in (rows for rows in (form.equalities, form.inequalities) if len(rows)):
            factors = 1 / positive(self._without_big_m(rows))
            self.add(rows, self.affine(rows, factors), factors, equal=rows is form.equalities)
        if len(form.convex):
            factors = self.row_factors(form.convex)
            self.add(form.convex, self.convex_part(form.convex, factors), factors)
        self.constraints += [cone.constraint(*self.detached(cone)) for cone in form.cones]

    def _without_big_m(self, rows: Affine) -> Array:
        """Return the rows' sizes. Divided by M, the x of x ≤ M·b would be lost to a solver."""
        (centre, unit), whole = self.scaling, self.form.integer
        sizes = np.hypot(rows.reach(unit), rows(centre))
        if not whole.any():
            return sizes
        has_whole, rest = rows.reach(unit * whole) > 0, rows.reach(unit * ~whole)
        return np.where(has_whole & (rest > 0), np.maximum(rest, sizes / SPREAD), sizes)

    def add(self, key: Any, rows: cp.Expression, factors: Array, *, equal: bool = False) -> None:
        """Add rows ≤ 0 or rows = 0, which are those of the form times factors."""
        if self._slack is None:
            added = [(rows == 0 if equal else rows <= 0, factors)]
        else:
            added = [(sign * rows <= self._slack, sign * factors) for sign in (1, -1)[: 1 + equal]]
        self.constraints += [constraint for constraint, _ in added]
        self._duals += [(key, *pair) for pair in added]

    def affine(self, rows: Affine, factors: Any) -> cp.Expression:
        """Return factors·rows(x)."""
        centre, unit = self.scaling
        values = rows(centre)
        if not unit.all():  # where only constants are left, their rounding must not count
            values = values * (
                (rows.reach(unit) > 0) | (abs(values) > PRECISION * rows.terms(centre))
            )
        return self.change(rows, factors) + factors * values

    def change(self, rows: Affine, factors: Any) -> cp.Expression:
        """Return factors·rows(x), less its value at the centre."""
        return cp.Constant(scaled(rows.matrix, factors, self.scaling.unit)) @ self.u

    def row_factors(self, rows: Function) -> Array:
        """Return what brings each row to the size 1."""
        return 1 / positive(rows.variation(*self.scaling) + abs(rows.affine(self.scaling.centre)))

    def convex_part(self, rows: Function, factors: Any) -> cp.Expression:
        """Return factors·rows(x), without the concave atoms."""
        parts = [scaled(C, factors) @ self.atom(atom) for C, atom in rows.convex]
        return sum(parts, self.affine(rows.affine, factors))

    def atom(self, atom: Any) -> cp.Expression:
        return atom.expression(*self.detached(atom), self.constraints)

    def detached(self, atom: Any) -> tuple[cp.Expression, Array, Array]:
        """Give an atom's inputs a variable, so that they get multipliers of their own."""
        v, reach = atom.inputs(self.scaling.centre), atom.inputs.reach(self.scaling.unit)
        size = positive(reach, abs(v))
        size = positive(np.maximum(size, atom.pooled(size) / SPREAD))
        w = cp.Variable(v.size)
        self.inputs[atom] = w, v, size
        self.add(atom, self.change(atom.inputs, 1 / size) - w, 1 / size, equal=True)
        return v + cp.multiply(size, w), v, reach

    def multipliers(self, duals: Mapping[int, Any], divisor: float) -> Multipliers:
        """Return the multipliers, given the dual values by each constraint's id."""
        found: Multipliers = {}
        for key, constraint, factors in self._duals:
            y = np.ravel(duals.get(constraint.id, 0.0)) * factors * divisor
            found[key] = found.get(key, 0) + y
        return found


def feasibility_program(form: Form, scaling: Scaling) -> ConicProgram:
    """Return the program that minimises the largest violation of a convex constraint."""
    program = ConicProgram(form, scaling, slack := cp.Variable())
    program.add_constraints()
    program.objective = slack
    program.constraints.append(slack >= 0)
    return program


def interior_program(form: Form, scaling: Scaling, *, feasible: bool) -> ConicProgram:
    """Return a program whose solution is near the centre, and about a unit inside each domain."""
    program, margin = ConicProgram(form, scaling), cp.Variable()
    program.objective = cp.norm(program.u) / 1e3 / np.sqrt(form.size) - margin
    program.constraints.append(margin <= 1)
    if feasible:
        program.add_constraints()
    if len(form.domain):
        rows = program.convex_part(form.domain, program.row_factors(form.domain))
        program.constraints.append(rows + margin <= 0)
    for cone in form.domain_cones:
        e, v, reach = program.detached(cone)
        room = margin * norm_inf(reach) * cone.identity()
        program.constraints.append(cone.constraint(e - room, v, reach))
    return program
