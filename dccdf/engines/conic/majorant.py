"""Write a *majorant*, the convex subproblem of one DCA step, as a CVXPY program.

The *form* is the model in standard form. Its nonlinear functions are *atoms*, each of an affine map
of x, its *inputs*. A *term* is a penalty on an atom's entries, its *magnitudes*. At the current
point, the *anchor*, each concave atom is replaced by its tangent, and each term by its *surrogate*,
a convex upper bound. The program is

    minimise    (convex loss + tangents + surrogates + τ·Σᵢ sᵢ / scaleᵢ) / divisor
    subject to  the convex constraints,
                convex partᵢ + tangentsᵢ + surrogatesᵢ ≤ sᵢ,   sᵢ ≥ 0,

for each nonconvex constraint i, whose typical size is scaleᵢ. The slacks s are those of the penalty
convex-concave procedure (Lipp and Boyd, "Variations and extension of the convex-concave procedure",
2016). Without an anchor, the tangents and the nonconvex constraints are left out.

From one step to the next only some arrays of coefficients change. They are Parameters where memory
allows, so that CVXPY compiles once. To keep them near 1, an input's change from the centre of the
scaling is measured in its *reach*: how far it moves when each entry of x moves by its typical size.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.cvxpy_api import set_value
from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.surrogates import (
    NONNEGATIVE_COEFFICIENTS,
    Name,
    surrogate_coefficients,
    surrogate_expression,
)
from dccdf.linalg.affine import scaled, selection
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.atoms import Atom, SingularValues
from dccdf.problem.form import Form, Function, Scaling, Term
from dccdf.problem.subproblem import Majorant, Multipliers, Solution, convexified

#: The largest p·max(p, n), for p coefficients and n variables, at which Parameters are used.
#: CVXPY's memory for a compiled problem grows as that product, and is about 30 MB at this value.
MAX_PARAMETRISED_SIZE = 4e6


class Tangent(NamedTuple):
    """The inputs at which a concave atom is linearised, and its Jacobian with respect to them."""

    inputs: Array
    jacobian: sp.csr_array


Tangents = Mapping[Atom, Tangent]
#: The coefficients by their owner (a concave atom, a term, "loss" or "slacks") and their name.
Coefficients = dict[Any, dict[Name, Array]]
#: The same, each as a CVXPY Constant or Parameter.
Leaves = dict[Any, dict[Name, cp.Expression]]


class MajorantBuilder:
    """Writes the majorants of one form under one scaling.

    `divisor` is the objective's typical size. It may be changed from one majorant to the next.
    """

    def __init__(self, form: Form, scaling: Scaling, divisor: float) -> None:
        self.form = form
        self.scaling = scaling
        self.divisor = divisor
        self._loss_size = float(positive(form.objective.variation(*scaling))[0])
        #: The factors that bring the nonconvex constraints to the size 1.
        self._row_factors = ConicProgram(form, scaling).row_factors(form.dc_constraints)
        #: For each concave atom, the row-major indices of the Jacobian's entries that have a
        #: coefficient. A pattern only grows, so that the compiled problem seldom has to change.
        self._sparsity_patterns: dict[Atom, Array] = {}
        #: The program that is written in `_parameters`, whose shapes are `_shapes`.
        self._program: ConicProgram | None = None
        self._parameters: Leaves = {}
        self._shapes: dict[Any, dict[Name, tuple[int, ...]]] = {}
        self._last_rescaled: MajorantBuilder | None = None

    def with_scaling(self, scaling: Scaling) -> "MajorantBuilder":
        """Return a builder with the same divisor, for a scaling that fixes some integers.

        The last one is kept, since successive steps often fix them at the same values.
        """
        if scaling is self.scaling:
            return self
        if self._last_rescaled is None or not np.array_equal(self._last_rescaled.scaling, scaling):
            self._last_rescaled = MajorantBuilder(self.form, scaling, self.divisor)
        self._last_rescaled.divisor = self.divisor
        return self._last_rescaled

    def single_use_program(self, majorant: Majorant, tangents: Tangents) -> ConicProgram:
        """Return the majorant with constant coefficients, which is the quicker to compile once."""
        return self._write(_as_constants(self._coefficients(majorant, tangents)))

    def reusable_program(self, majorant: Majorant, tangents: Tangents) -> ConicProgram:
        """Return the majorant, if possible as the last program with new values of Parameters."""
        coefficients = self._coefficients(majorant, tangents)
        count = sum(array.size for arrays in coefficients.values() for array in arrays.values())
        if count * max(count, self.form.size) > MAX_PARAMETRISED_SIZE:
            return self._write(_as_constants(coefficients))

        shapes = {
            owner: {name: array.shape for name, array in arrays.items()}
            for owner, arrays in coefficients.items()
        }
        if self._program is None or shapes != self._shapes:
            self._shapes = shapes
            self._parameters = _as_parameters(coefficients)
            self._program = self._write(self._parameters)
        for owner, arrays in coefficients.items():
            for name, array in arrays.items():
                set_value(self._parameters[owner][name], array)
        self._program.divisor = self.divisor
        return self._program

    def multipliers(self, solution: Solution, tangents: Tangents) -> Multipliers:
        """Return a solution's multipliers, with those of the concave atoms' inputs added.

        For an atom that enters rows as C·atom, they are Jᵀ·Cᵀ·y. J is its tangent's Jacobian, and
        y is the rows' multipliers, or 1 for the objective.
        """
        form, multipliers = self.form, solution.multipliers()
        if not tangents:
            return multipliers
        dc_multipliers = multipliers.get(form.dc_constraints, np.zeros(0))
        for rows, y in ((form.objective, np.ones(1)), (form.dc_constraints, dc_multipliers)):
            for C, atom in rows.concave:
                multipliers[atom] = tangents[atom].jacobian.T @ (C.T @ y)
        return multipliers

    def _coefficients(self, majorant: Majorant, tangents: Tangents) -> Coefficients:
        """Return every array that may change from one majorant to the next."""
        has_anchor = majorant.anchor is not None
        coefficients: Coefficients = {
            atom: self._tangent_coefficients(atom, tangent) for atom, tangent in tangents.items()
        }
        coefficients["loss"] = {"weight": np.array(self._loss_size / self.divisor)}
        for index, term in enumerate(self.form.terms):
            if _is_in_objective(term) or has_anchor:
                coefficients[term] = self._term_coefficients(majorant, index)
        if has_anchor and len(self.form.dc_constraints):
            coefficients["slacks"] = {"weight": np.array(majorant.tau / self.divisor)}
        return coefficients

    def _tangent_coefficients(self, atom: Atom, tangent: Tangent) -> dict[Name, Array]:
        """Return a tangent's value at the centre, and its slopes on the atom's sparsity pattern."""
        entries = tangent.jacobian.tocoo()
        indices = entries.row.astype(np.int64) * entries.shape[1] + entries.col
        known = self._sparsity_patterns.get(atom, _first_pattern(*entries.shape))
        pattern = np.union1d(known, indices)
        self._sparsity_patterns[atom] = pattern

        reach = atom.inputs.reach(self.scaling.unit)
        slopes = np.bincount(
            np.searchsorted(pattern, indices),
            weights=entries.data * reach[entries.col],
            minlength=pattern.size,
        )
        to_centre = atom.inputs(self.scaling.centre) - tangent.inputs
        offset = atom.value(tangent.inputs) + tangent.jacobian @ to_centre
        is_in_objective = any(atom is other for _, other in self.form.objective.concave)
        factor = 1 / self.divisor if is_in_objective else 1.0
        return {"offset": factor * offset, "jacobian": factor * slopes}

    def _term_coefficients(self, majorant: Majorant, index: int) -> dict[Name, Array]:
        """Return the coefficients of a term's bound, Σ S(t) − pull·(change of inputs) + constant.

        The *pull* is the gradient of what the surrogate subtracts, which has to be linearised.
        """
        term, anchor = self.form.terms[index], majorant.anchor
        inputs, factor = term.argument.inputs, self._term_factor(term)
        S, pull = convexified(term, majorant.surrogates[index].scaled(factor), anchor)
        at_centre, reach = inputs(self.scaling.centre), inputs.reach(self.scaling.unit)
        coefficients = surrogate_coefficients(S, term.argument.magnitude(at_centre, reach))
        if isinstance(term.argument, SingularValues):  # S is one slope times the nuclear norm
            coefficients["slope"] = coefficients["slope"][:1]
        if term in majorant.zero_prices:
            coefficients["zero price"] = majorant.zero_prices[term] / self.divisor
        if pull is not None:
            coefficients["pull"] = pull * reach

        # The constant gives the bound its stated value at the anchor. That matters in a constraint,
        # and to the search over integers, which compares values under different scalings.
        if anchor is not None and (not _is_in_objective(term) or self.form.integer.any()):
            constant = factor * majorant.values[index] - S(anchor.magnitudes[index]).sum()
            if pull is not None:
                constant += pull @ (inputs(anchor.x) - at_centre)
            coefficients["constant"] = np.array(constant)
        return coefficients

    def _term_factor(self, term: Term) -> float:
        """Return a term's factor in the scaled objective, or its largest in a scaled constraint."""
        if term.coefficients is None:
            return 1 / self.divisor
        return float(positive(norm_inf(term.coefficients * self._row_factors)))

    def _write(self, leaves: Leaves) -> ConicProgram:
        """Return the program in the module's docstring. What has no coefficients is left out."""
        form = self.form
        program = ConicProgram(form, self.scaling)
        program.add_convex_constraints()
        program.divisor = self.divisor
        terms = [term for term in form.terms if term in leaves]
        magnitudes = {term: program.atom(term.argument) for term in terms}
        bounds = {
            term: _term_bound(program, term, magnitudes[term], leaves[term]) for term in terms
        }

        loss = leaves["loss"]["weight"] * program.convex_part(form.objective, 1 / self._loss_size)
        tangents = self._tangents_of_rows(program, form.objective, 1.0, leaves)
        program.objective = cp.sum(sum(tangents, loss))
        program.objective += sum(bounds[term] for term in terms if _is_in_objective(term))
        # A term in a constraint may have a price on its magnitudes, which keeps its zeros at zero.
        priced = [term for term in terms if "zero price" in leaves[term]]
        program.objective += sum(leaves[term]["zero price"] @ magnitudes[term] for term in priced)
        if "slacks" in leaves:
            self._add_nonconvex_constraints(program, bounds, leaves)
        return program

    def _add_nonconvex_constraints(
        self, program: ConicProgram, term_bounds: Mapping[Term, cp.Expression], leaves: Leaves
    ) -> None:
        """Add each one's convex upper bound with a slack, and the slacks' cost to the objective."""
        constraints, factors = self.form.dc_constraints, self._row_factors
        slacks = cp.Variable(factors.size)  # of the scaled rows, so they are factors·s
        rows = program.convex_part(constraints, factors) - slacks
        rows = sum(self._tangents_of_rows(program, constraints, factors, leaves), rows)
        for term, bound in term_bounds.items():
            if term.coefficients is not None:
                rows += term.coefficients * factors / self._term_factor(term) * bound
        program.add_inequalities(constraints, rows, factors)
        program.constraints.append(slacks >= 0)
        relative_violation = 1 / factors / self.form.dc_scales @ slacks
        program.objective += leaves["slacks"]["weight"] * relative_violation

    def _tangents_of_rows(
        self, program: ConicProgram, rows: Function, factors: Array | float, leaves: Leaves
    ) -> list[cp.Expression]:
        """Return factors·C·(the atom's tangent), for each concave summand C·atom of the rows."""
        return [
            scaled(C, factors) @ self._tangent(program, atom, leaves[atom])
            for C, atom in rows.concave
            if atom in leaves
        ]

    def _tangent(
        self, program: ConicProgram, atom: Atom, coefficients: Mapping[Name, cp.Expression]
    ) -> cp.Expression:
        """Return offset + Jacobian·(change of inputs), from the Jacobian's stored entries."""
        rows, columns = np.divmod(self._sparsity_patterns[atom], len(atom.inputs))
        reach = positive(atom.inputs.reach(self.scaling.unit))
        changes = program.change(atom.inputs[columns], 1 / reach[columns])
        if atom.size == 1:
            return coefficients["offset"] + coefficients["jacobian"] @ changes
        sum_by_row = selection(rows, atom.size).T
        return coefficients["offset"] + sum_by_row @ cp.multiply(coefficients["jacobian"], changes)


def _is_in_objective(term: Term) -> bool:
    return term.coefficients is None


def _term_bound(
    program: ConicProgram,
    term: Term,
    magnitudes: cp.Expression,
    coefficients: Mapping[Name, cp.Expression],
) -> cp.Expression:
    """Return Σ S(magnitudes) − pull·(change of inputs) + constant."""
    bound = surrogate_expression(magnitudes, coefficients)
    if "pull" in coefficients:
        inputs = term.argument.inputs
        reach = positive(inputs.reach(program.scaling.unit))
        bound -= coefficients["pull"] @ program.change(inputs, 1 / reach)
    return bound


def _first_pattern(rows: int, columns: int) -> Array:
    """Return the row-major indices at which a Jacobian of this shape is expected to be nonzero."""
    if rows == columns:  # the diagonal of an entrywise atom
        return np.arange(rows) * (columns + 1)
    if rows == 1:  # the whole gradient of a scalar atom
        return np.arange(columns)
    return np.zeros(1, dtype=int)  # one entry, since a Parameter cannot be empty


def _as_constants(coefficients: Coefficients) -> Leaves:
    return {
        owner: {name: cp.Constant(array) for name, array in arrays.items()}
        for owner, arrays in coefficients.items()
    }


def _as_parameters(coefficients: Coefficients) -> Leaves:
    """Return a Parameter for each array. One that multiplies a convex expression is nonnegative."""

    def parameter(name: Name, array: Array) -> cp.Parameter:
        kind = name if isinstance(name, str) else name[0]
        is_nonnegative = kind in (*NONNEGATIVE_COEFFICIENTS, "weight", "zero price")
        return cp.Parameter(array.shape, nonneg=is_nonnegative)

    return {
        owner: {name: parameter(name, array) for name, array in arrays.items()}
        for owner, arrays in coefficients.items()
    }
