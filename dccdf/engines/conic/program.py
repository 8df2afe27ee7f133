"""Write a model's convex parts in CVXPY, scaled so that a solver sees numbers of about 1.

Solvers have absolute tolerances, so the result would otherwise depend on the caller's units. The
variable is u, where x = centre + unit·u and an entry's *unit* is its typical size. Each row is
multiplied by a *factor* that brings it to the size 1, and the objective is divided by a *divisor*.
Dual values are scaled back to multipliers of the original rows.

The *form* is the model in standard form. Its nonlinear functions are *atoms*, each of an affine map
of x, its *inputs*. The *reach* of a row or an input is how far it moves when each entry of x moves
by its unit. A unit of 0 makes an entry a constant, which is how integers are fixed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem
from dccdf.linalg.affine import Affine, scaled
from dccdf.numerics import Array, positive
from dccdf.problem.atoms import Atom
from dccdf.problem.composite import Cone
from dccdf.problem.form import Form, Function, Scaling
from dccdf.problem.subproblem import Multipliers
from dccdf.tolerances import PRECISION

#: The largest ratio between the scales of inputs that an atom mixes, such as those of one norm. A
#: multiplier is a dual value over its input's scale, so a tiny scale magnifies the solver's error.
MAX_INPUT_SCALE_RATIO = 1e4
#: The largest size of a scaled row that has both integers and continuous entries. Divided by M, the
#: x of x ≤ M·b would fall below a solver's tolerance, so the row is left larger than 1.
MAX_BIG_M_ROW_SIZE = 1e4


class _InputVariable(NamedTuple):
    """An atom's or a cone's inputs, as at_centre + scale·variable."""

    at_centre: Array
    scale: Array
    variable: cp.Variable


class ConicProgram:
    """An `objective` and `constraints` in u, which the caller fills through the methods below.

    With a `slack`, every scaled row may be violated by it, those that define inputs included.
    """

    def __init__(self, form: Form, scaling: Scaling, slack: cp.Variable | None = None) -> None:
        self.form = form
        self.scaling = scaling
        self.u = cp.Variable(form.size)
        self.objective: cp.Expression = cp.Constant(0.0)
        self.constraints: list[cp.Constraint] = []
        #: What the objective has been divided by. It changes with the values of the Parameters.
        self.divisor = 1.0
        #: Where `ProgramSolver` keeps the problems that it has compiled from this program.
        self.compiled: dict[Any, Any] = {}
        self._slack = slack
        self._inputs: dict[Atom | Cone, _InputVariable] = {}
        #: For each constraint with multipliers: their key, the constraint, and its rows' factors.
        self._scaled_rows: list[tuple[Any, cp.Constraint, Array]] = []

    def problem(self, *extra: cp.Constraint) -> QuietProblem:
        """Return the program as a CVXPY problem, with these further constraints."""
        constraints = [*self.constraints, *extra]
        if not constraints:  # some solvers need a row
            constraints.append(0 * self.u[0] <= 1)
        fixed = np.flatnonzero(self.scaling.unit == 0)
        if fixed.size:
            constraints.append(self.u[fixed] == 0)
        # CVXPY gives u a value only if the problem mentions it.
        problem = QuietProblem(cp.Minimize(self.objective + 0 * self.u[0]), constraints)
        for variable in problem.variables():  # old values make CVXPY fail to compile some atoms
            variable.value = None
        return problem

    def add_convex_constraints(self) -> None:
        """Add the form's linear constraints, convex inequalities and cones."""
        form = self.form
        if len(form.equalities):
            factors = self._linear_row_factors(form.equalities)
            self._add_equalities(form.equalities, self._affine(form.equalities, factors), factors)
        if len(form.inequalities):
            factors = self._linear_row_factors(form.inequalities)
            rows = self._affine(form.inequalities, factors)
            self.add_inequalities(form.inequalities, rows, factors)
        if len(form.convex):
            factors = self.row_factors(form.convex)
            self.add_inequalities(form.convex, self.convex_part(form.convex, factors), factors)
        cones = [cone.constraint(*self.input_variables(cone)) for cone in form.cones]
        self.constraints += cones

    def add_inequalities(self, key: Any, rows: cp.Expression, factors: Array) -> None:
        """Add rows ≤ 0, which are the form's times `factors`. Their multipliers go under `key`."""
        constraint = rows <= 0 if self._slack is None else rows <= self._slack
        self._add(key, constraint, factors)

    def row_factors(self, rows: Function) -> Array:
        """Return the factors that bring nonlinear rows to the size 1."""
        return 1 / positive(rows.variation(*self.scaling) + abs(rows.affine(self.scaling.centre)))

    def change(self, rows: Affine, factors: Array | float) -> cp.Expression:
        """Return factors·(rows(x) − rows(centre))."""
        return cp.Constant(scaled(rows.matrix, factors, self.scaling.unit)) @ self.u

    def convex_part(self, rows: Function, factors: Array | float) -> cp.Expression:
        """Return factors·rows(x), without the concave atoms."""
        atoms = [scaled(C, factors) @ self.atom(atom) for C, atom in rows.convex]
        return sum(atoms, self._affine(rows.affine, factors))

    def atom(self, atom: Atom) -> cp.Expression:
        """Return a convex atom's entries, and add the constraints that they need."""
        return atom.expression(*self.input_variables(atom), self.constraints)

    def input_variables(self, owner: Atom | Cone) -> tuple[cp.Expression, Array, Array]:
        """Return the inputs in a new variable, their value at the centre, and their reach.

        An equality ties the variable to u. Its multipliers are a weighted subgradient of the atom,
        or the cone's dual variable, which the check of optimality needs.
        """
        at_centre = owner.inputs(self.scaling.centre)
        reach = owner.inputs.reach(self.scaling.unit)
        scale = positive(reach, abs(at_centre))
        scale = positive(np.maximum(scale, owner.pooled(scale) / MAX_INPUT_SCALE_RATIO))
        variable = cp.Variable(at_centre.size)
        self._inputs[owner] = _InputVariable(at_centre, scale, variable)
        self._add_equalities(owner, self.change(owner.inputs, 1 / scale) - variable, 1 / scale)
        return at_centre + cp.multiply(scale, variable), at_centre, reach

    def input_values(self) -> dict[Atom | Cone, Array]:
        """Return each atom's and cone's inputs, as the last solve left them."""
        return {
            owner: at_centre + scale * variable.value
            for owner, (at_centre, scale, variable) in self._inputs.items()
        }

    def multipliers(self, duals: Mapping[int, Any], divisor: float) -> Multipliers:
        """Return the form's multipliers, from a solve's divisor and its duals by constraint id."""
        multipliers: Multipliers = {}
        for key, constraint, factors in self._scaled_rows:
            y = np.ravel(duals.get(constraint.id, 0.0)) * factors * divisor
            multipliers[key] = multipliers.get(key, 0) + y
        return multipliers

    def _add_equalities(self, key: Any, rows: cp.Expression, factors: Array) -> None:
        """Add rows = 0, or |rows| ≤ slack, as `add_inequalities` adds rows ≤ 0."""
        if self._slack is None:
            self._add(key, rows == 0, factors)
        else:
            self.add_inequalities(key, rows, factors)
            self.add_inequalities(key, -rows, -factors)

    def _add(self, key: Any, constraint: cp.Constraint, factors: Array) -> None:
        self.constraints.append(constraint)
        self._scaled_rows.append((key, constraint, factors))

    def _linear_row_factors(self, rows: Affine) -> Array:
        """Return the factors that bring linear rows to the size 1.

        Of a row that has integers too, it is the continuous entries that are brought to 1, as far
        as `MAX_BIG_M_ROW_SIZE` allows.
        """
        (centre, unit), integer = self.scaling, self.form.integer
        sizes = np.hypot(rows.reach(unit), rows(centre))
        if integer.any():
            continuous_reach = rows.reach(unit * ~integer)
            is_mixed = (rows.reach(unit * integer) > 0) & (continuous_reach > 0)
            mixed_sizes = np.maximum(continuous_reach, sizes / MAX_BIG_M_ROW_SIZE)
            sizes = np.where(is_mixed, mixed_sizes, sizes)
        return 1 / positive(sizes)

    def _affine(self, rows: Affine, factors: Array | float) -> cp.Expression:
        """Return factors·rows(x)."""
        centre, unit = self.scaling
        at_centre = rows(centre)
        if not unit.all():
            # In a row of fixed entries only, scaling would turn rounding into a violation of 1.
            is_constant = rows.reach(unit) == 0
            is_rounding = abs(at_centre) <= PRECISION * rows.terms(centre)
            at_centre = np.where(is_constant & is_rounding, 0.0, at_centre)
        return self.change(rows, factors) + factors * at_centre
