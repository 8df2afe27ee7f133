"""A subproblem's tangents and surrogates, as CVXPY expressions in a few arrays of coefficients.

The coefficients change from one subproblem to the next and the expressions do not, so they can
be Parameters.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.cvxpy_api import set_value
from dccdf.engines.conic.program import ConicProgram
from dccdf.linalg.affine import scaled, selection
from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, SingularValues
from dccdf.problem.form import Form, Function, Scaling, Term
from dccdf.problem.subproblem import Majorant, Multipliers, Solution, convexified

#: CVXPY's memory for a compiled problem grows as parameters × variables: about 30 MB here.
#: Beyond it the coefficients are constants, and each subproblem is compiled anew.
COMPILE_ONCE_LIMIT = 4e6
#: A coefficient this far below the largest is lost in rounding, and only harms a solver's scaling.
NEGLIGIBLE = 1e-14
#: The coefficients that multiply a convex expression, and so must be known to be nonnegative.
_NONNEGATIVE = ("slope", "root", "height", "gain", "weight", "zero_price")

Coefficients = dict[str, Array]
#: For each concave atom: the inputs at which it is linearised, and its Jacobian there.
Tangents = Mapping[Atom, tuple[Array, sp.csr_array]]


class MajorantBuilder:
    """Gives the program of each majorant under one scaling, and keeps the last one if it can.

    `divisor` is what the objective is divided by, and may be changed.
    """

    def __init__(self, form: Form, scaling: Scaling, divisor: float) -> None:
        self.form, self.scaling, self.divisor = form, scaling, divisor
        self._size = float(positive(form.objective.variation(*scaling))[0])
        self._factors = ConicProgram(form, scaling).row_factors(form.dc_constraints)
        #: The entries of each atom's Jacobian that have been nonzero so far, counted by rows.
        self._patterns: dict[Atom, Array] = {}
        self._layout: Any = None
        self._variant: MajorantBuilder | None = None
        self._parameters: dict[Any, dict[str, cp.Parameter]] = {}

    def with_scaling(self, scaling: Scaling) -> "MajorantBuilder":
        """Return the builder for a scaling that makes some integers constants. The last is kept."""
        if scaling is self.scaling:
            return self
        if self._variant is None or not np.array_equal(self._variant.scaling, scaling):
            self._variant = MajorantBuilder(self.form, scaling, self.divisor)
        self._variant.divisor = self.divisor
        return self._variant

    def program(
        self, majorant: Majorant, tangents: Tangents, *, once: bool = False
    ) -> ConicProgram:
        """Return a majorant's program. If it is needed only `once`, constants compile quicker."""
        groups: dict[Any, Coefficients] = {a: self._tangent(a, *at) for a, at in tangents.items()}
        groups["loss"] = {"weight": np.array(self._size / self.divisor)}
        for index, term in enumerate(self.form.terms):
            if term.coefficients is None or majorant.anchor is not None:
                groups[term] = self._surrogate(term, majorant, index)
        if majorant.anchor is not None and len(self.form.dc_constraints):
            groups["slacks"] = {"weight": np.array(majorant.tau / self.divisor)}
        layout = {key: {n: c.shape for n, c in group.items()} for key, group in groups.items()}
        count = sum(c.size for group in groups.values() for c in group.values())
        if once or count * max(count, self.form.size) > COMPILE_ONCE_LIMIT:
            return self._built(
                {k: {n: cp.Constant(c) for n, c in g.items()} for k, g in groups.items()}
            )
        if layout != self._layout:
            self._layout = layout
            self._parameters = {
                key: {
                    n: cp.Parameter(s, nonneg=n.startswith(_NONNEGATIVE)) for n, s in group.items()
                }
                for key, group in layout.items()
            }
            self._program = self._built(self._parameters)
        for key, group in groups.items():
            for name, values in group.items():
                set_value(self._parameters[key][name], values)
        self._program.divisor = self.divisor
        return self._program

    def multipliers(self, solution: Solution, tangents: Tangents) -> Multipliers:
        """Return a solution's multipliers, with those of the tangents' inputs."""
        form, multipliers = self.form, solution.multipliers()
        weighted = [(form.objective, np.ones(1))]
        weighted += [(form.dc_constraints, multipliers.get(form.dc_constraints, np.zeros(0)))]
        for rows, y in weighted if tangents else ():
            multipliers |= {atom: tangents[atom][1].T @ (C.T @ y) for C, atom in rows.concave}
        return multipliers

    def _tangent(self, atom: Atom, v: Array, jacobian: sp.csr_array) -> Coefficients:
        (rows, columns), entries = jacobian.shape, jacobian.tocoo()
        places = entries.row.astype(np.int64) * columns + entries.col
        # What a scalar or an entrywise atom can have is there from the start.
        usual = (
            np.arange(rows) * (columns + 1) if rows == columns else np.arange(columns) * (rows == 1)
        )
        pattern = self._patterns[atom] = np.union1d(self._patterns.get(atom, usual), places)
        reach = atom.inputs.reach(self.scaling.unit)
        offset = atom.value(v) + jacobian @ (atom.inputs(self.scaling.centre) - v)
        slopes = entries.data * reach[entries.col]
        in_objective = any(atom is own for _, own in self.form.objective.concave)
        factor = 1 / self.divisor if in_objective else 1.0
        return {
            "offset": factor * offset,
            "jacobian": factor
            * np.bincount(np.searchsorted(pattern, places), slopes, pattern.size),
        }

    def _surrogate(self, term: Term, majorant: Majorant, index: int) -> Coefficients:
        anchor, rows, factor = majorant.anchor, term.argument.inputs, self._factor(term)
        S, pull = convexified(term, majorant.surrogates[index].scaled(factor), anchor)
        reach = rows.reach(self.scaling.unit)
        c = _coefficients(S, term.argument.magnitude(rows(self.scaling.centre), reach))
        if isinstance(term.argument, SingularValues):
            c["slope"] = c["slope"][:1]
        if term in majorant.zero_prices:
            c["zero_price"] = majorant.zero_prices[term] / self.divisor
        if pull is not None:
            c["pull"] = pull * reach
        # A budget needs the constant too, and so do values that are compared across scalings.
        if anchor is not None and (term.coefficients is not None or self.form.integer.any()):
            moved = 0.0 if pull is None else pull @ (rows(anchor.x) - rows(self.scaling.centre))
            gap = factor * majorant.values[index] - S(anchor.magnitudes[index]).sum()
            c["constant"] = np.array(gap + moved)
        return c

    def _factor(self, term: Term) -> float:
        """Return what brings a term to the size 1."""
        if term.coefficients is None:
            return 1 / self.divisor
        return float(positive(norm_inf(term.coefficients * self._factors)))

    def _built(self, groups: Mapping[Any, Mapping[str, Any]]) -> ConicProgram:
        form, program = self.form, ConicProgram(self.form, self.scaling)
        program.add_constraints()
        program.divisor = self.divisor

        def tangents(rows: Function, factors: Any) -> list[cp.Expression]:
            return [
                scaled(C, factors) @ self._linearised(program, atom, groups[atom])
                for C, atom in rows.concave
                if atom in groups
            ]

        magnitudes = {t: program.atom(t.argument) for t in form.terms if t in groups}
        terms = {t: _bound(program, t, magnitudes[t], groups[t]) for t in magnitudes}
        loss = groups["loss"]["weight"] * program.convex_part(form.objective, 1 / self._size)
        program.objective = cp.sum(sum(tangents(form.objective, 1.0), loss))
        program.objective += sum(e for term, e in terms.items() if term.coefficients is None)
        program.objective += sum(
            groups[t]["zero_price"] @ magnitudes[t] for t in terms if "zero_price" in groups[t]
        )
        if "slacks" in groups:
            factors, slacks = self._factors, cp.Variable(self._factors.size)
            rows = program.convex_part(form.dc_constraints, factors) - slacks
            rows = sum(tangents(form.dc_constraints, factors), rows)
            for term, expression in terms.items():
                if term.coefficients is not None:
                    rows += term.coefficients * factors / self._factor(term) * expression
            program.add(form.dc_constraints, rows, factors)
            program.constraints.append(slacks >= 0)
            program.objective += groups["slacks"]["weight"] * (
                1 / factors / form.dc_scales @ slacks
            )
        return program

    def _linearised(self, program: ConicProgram, atom: Atom, c: Mapping[str, Any]) -> cp.Expression:
        rows, columns = np.divmod(self._patterns[atom], len(atom.inputs))
        reach = positive(atom.inputs.reach(self.scaling.unit))
        moves = program.change(atom.inputs[columns], 1 / reach[columns])
        if atom.size == 1:
            return c["offset"] + c["jacobian"] @ moves
        return c["offset"] + selection(rows, atom.size).T @ cp.multiply(c["jacobian"], moves)


def _coefficients(S: Surrogate, sizes: Array) -> Coefficients:
    """Return a surrogate's coefficients, for magnitudes of about these sizes."""

    def significant(values: Array, power: int) -> Array:
        effects = values * sizes**power
        return np.where(effects >= NEGLIGIBLE * norm_inf(effects), values, 0.0)

    c = {"slope": significant(S.slope, 1)}
    if S.curvature is not None and S.knee is not None:
        root = np.sqrt(significant(S.curvature, 2) / 2)
        c |= {"root": root, "knee": root * S.knee}
    for index, (height, corner) in enumerate(S.hinges):
        c |= {f"height {index}": height, f"corner {index}": height * corner}
    return c if S.gain is None else c | {f"gain {S.power!r}": S.gain ** (1 / S.power)}


def _bound(
    program: ConicProgram, term: Term, t: cp.Expression, c: Mapping[str, Any]
) -> cp.Expression:
    total = cp.sum(cp.multiply(c["slope"], t)) + c.get("constant", 0)
    if "root" in c:
        total += cp.sum_squares(cp.pos(cp.multiply(c["root"], t) - c["knee"]))
    for kind, number in (name.split() for name in c if " " in name):
        if kind == "height":
            total += cp.sum(cp.pos(cp.multiply(c[f"height {number}"], t) - c[f"corner {number}"]))
        elif kind == "gain":
            total += cp.sum(cp.power(cp.multiply(c[f"gain {number}"], t), float(number)))
    if "pull" in c:
        reach = positive(term.argument.inputs.reach(program.scaling.unit))
        total -= c["pull"] @ program.change(term.argument.inputs, 1 / reach)
    return total
