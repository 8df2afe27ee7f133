"""A CVXPY problem beside its form: the way from one to the other, and back."""

import copy
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import OperatorProduct
from dccdf.expressions import Evaluation, domains, nodes, variables_of
from dccdf.numerics import FEASIBLE, PRECISION, Array
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import bends
from dccdf.problem import rules, scaling
from dccdf.problem.composite import Cone
from dccdf.problem.form import Form
from dccdf.problem.reading.canonicalize import Canonicalizer
from dccdf.problem.reading.from_cvxpy import FormReader, Link
from dccdf.problem.reading.linear import LinearReader
from dccdf.problem.reading.variables import Layout
from dccdf.problem.subproblem import Multipliers

#: For each problem, what was read of the nodes that no Parameter changes.
_READ: weakref.WeakKeyDictionary[cp.Problem, dict[int, Any]] = weakref.WeakKeyDictionary()


class Model:
    """The caller's problem, which is never changed, and the form that was read from it.

    `precision` and `tolerance` are the form's. `parameters` has pairs of a Parameter and a value to
    use in place of its own. With `rules_only`, the data may be missing, and nothing is scaled.
    """

    def __init__(
        self,
        problem: cp.Problem,
        precision: float = PRECISION,
        tolerance: float = FEASIBLE,
        parameters: tuple[tuple[cp.Parameter, float], ...] = (),
        *,
        rules_only: bool = False,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
        self.problem, self.parameters = problem, parameters
        #: -1 if the problem maximises, and the form minimises its negative.
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        own = {id(node): node for node in nodes([problem.objective, *problem.constraints])}
        # CVXPY takes variables of one id for the same, but ids begin anew in each process.
        distinct: dict[Any, cp.Variable] = {}
        found = [node for node in own.values() if isinstance(node, cp.Variable)]
        self._copies = {id(v): distinct.setdefault((v.id, v.name(), v.shape), v) for v in found}
        self.variables = list(distinct.values())
        #: Each variable in the trees, such as a pickled copy, with the one that it is read as.
        self.aliases = [(variable, self._copies[id(variable)]) for variable in found]

        canonical = Canonicalizer(
            {id(p): value for p, value in parameters}, self._copies, guess=rules_only
        )
        #: It gives the tree that was read for each of the caller's.
        self.canonical = canonical
        objective = canonical(problem.objective.expr)
        stated = [canonical(constraint) for constraint in problem.constraints]
        attributes = [canonical(c) for variable in self.variables for c in variable.domain]
        implied = attributes + canonical.constraints
        if not rules_only:
            rules.check_finite(objective, "the objective")
            for place, constraint in enumerate(stated + implied):
                name = (
                    f"constraint {place}" if place < len(stated) else "a bound or an inner problem"
                )
                if constraint is not None:
                    rules.check_finite(constraint, name)

        self._added = canonical.variables
        if not any(variable.size for variable in self.variables):
            self._added.append((cp.Variable(), None))  # solvers need one
        self.layout = Layout([*self.variables, *(variable for variable, _ in self._added)])
        known = dict(_READ.get(problem, {}))
        reader = FormReader(LinearReader(self.layout, known), canonical.implicit)
        form = reader.form(objective if self.sign > 0 else -objective, stated, implied)
        if not parameters and any(isinstance(node, cp.Parameter) for node in own.values()):
            _READ[problem] = {key: known[key] for key in known.keys() & own.keys()}
        self.links = reader.links
        operators = [node for node in own.values() if isinstance(node, OperatorProduct)]
        precision = max([precision, *(node.operator.precision for node in operators)])
        self.form = replace(
            form,
            precision=precision,
            tolerance=max(tolerance, precision),
            is_defined=self._is_defined,
            sources=form.sources | {node.operator: node for node in operators},
        )
        rules.check_subtracted(form)
        if not rules_only:
            rules.check_constants(form)
            self.form = scaling.with_scaling(self.form, self.layout.starts)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker reads the problem anew, without what CVXPY has cached on it."""
        parts = self.problem.objective, self.problem.constraints
        form = self.form
        return _read, (*parts, form.is_large, form.precision, form.tolerance, self.parameters)

    def weighted(self, lam: float) -> "Model":
        """Return the model with lam for its one parameter, which multiplies the penalty."""
        ((parameter, _),) = self.parameters
        terms = tuple(
            replace(term, weights=lam * term.weights) if term.coefficients is None else term
            for term in self.form.terms
        )
        new = self.changed(terms=terms)
        new.parameters = ((parameter, lam),)
        return new

    def with_penalty(self, penalty: Penalty, objective: cp.Minimize) -> "Model":
        """Return the model with an objective that differs only in the scale of its one penalty."""
        terms = tuple(
            replace(term, penalty=penalty) if term.coefficients is None else term
            for term in self.form.terms
        )
        new = self.changed(terms=terms)
        new.problem = cp.Problem(objective, self.problem.constraints)
        return new

    def changed(self, **fields: Any) -> "Model":
        """Return the model with changes to fields of the form on which nothing cached rests."""
        new, form = object.__new__(Model), copy.copy(self.form)
        vars(form).update(fields, loss_size=self.form.loss_size)
        vars(new).update(vars(self), conditions=self.conditions, form=form)
        return new

    def restated(self, form: Form, links: list[Link]) -> "Model":
        """Return the model with a form that has other constraints. The check keeps the stated."""
        new = self.changed()
        new.form, new.links = form, links
        return new

    def values(self, x: Array) -> list[Array]:
        """Return the value of each of the caller's variables."""
        return self.layout.unpack(x)[: len(self.variables)]

    def nonconvex_variables(self) -> list[cp.Variable]:
        """Return the caller's variables on which a penalty or a concave part depends."""
        form, used = self.form, np.zeros(self.form.size)
        concave = [atom for _, atom in form.objective.concave + form.dc_constraints.concave]
        for atom in concave + [term.argument for term in form.terms if bends(term.penalty)]:
            used += atom.inputs.absolute.adjoint(np.ones(len(atom.inputs)))
        parts = zip(self.layout.variables, np.split(used, self.layout.starts[1:]), strict=False)
        needed = {id(variable) for variable, part in parts if part.any()}
        meanings = [e for variable, e in self._added if id(variable) in needed and e is not None]
        needed |= {id(self._copies[id(variable)]) for variable in variables_of(meanings)}
        return [variable for variable in self.variables if id(variable) in needed]

    def evaluation(self, values: list[Any]) -> Evaluation:
        """Return the values of the caller's expressions, given those of the variables."""
        pairs = (*zip(self.variables, values, strict=True), *self.parameters)
        leaves = {id(leaf): np.asarray(value) for leaf, value in pairs}
        return Evaluation(leaves | {key: leaves[id(v)] for key, v in self._copies.items()})

    def pack(self, values: Mapping[int, Array]) -> Array:
        """Return the x for the variables' values, by `id`. One left out is at its centre."""
        centres = self.layout.unpack(self.form.scaling.centre)
        own = [values.get(id(v), c) for v, c in zip(self.variables, centres, strict=False)]
        return self.completed(self.layout.pack(own + centres[len(own) :]))

    def completed(self, x: Array) -> Array:
        """Return x, with each variable that stands for an expression at that expression's value."""
        if not self._added:
            return x
        values, count = self.layout.unpack(x), len(self.variables)
        at, added = self.evaluation(values[:count]), zip(self._added, values[count:], strict=True)
        values[count:] = [value if e is None else at.value(e) for (_, e), value in added]
        return self.layout.pack(values)

    @cached_property
    def conditions(self) -> list[cp.Constraint]:
        """The constraints, those inside the trees too, the variables' bounds and the domains."""
        roots = [self.problem.objective, *self.problem.constraints]
        conditions = [node for node in nodes(roots) if isinstance(node, cp.Constraint)]
        conditions += [c for variable in self.variables for c in variable.domain] + self._domains
        return [c for c in conditions if all(argument.size for argument in c.args)]

    def _is_defined(self, x: Array) -> bool:
        at = self.evaluation(self.values(x))
        bounds = (c for c in self._domains if isinstance(c, cp.constraints.Inequality))
        return all((at.value(bound.expr) <= 0).all() for bound in bounds)

    @cached_property
    def _domains(self) -> list[cp.Constraint]:
        return domains([self.problem.objective, *self.problem.constraints])

    def duals(self, multipliers: Multipliers) -> dict[int, list[Array]]:
        """Return the dual values of each of the caller's constraints, by its place."""
        duals: dict[int, list[Array]] = {}
        for place, block, first, entries, sign in self.links:
            if isinstance(block, Cone):
                inputs = multipliers.get(block, np.zeros(len(block.inputs)))
                duals[place] = list(block.split(0.0 - inputs).values())
                continue
            rows, expression = getattr(self.form, block), self.problem.constraints[place].expr
            y = sign * multipliers.get(rows, np.zeros(len(rows)))[first : first + entries.size]
            if block == "equalities" and expression.is_complex():
                y = y[::2] + 1j * y[1::2]
            else:
                y = np.bincount(entries, y, expression.size)
            duals[place] = [duals.get(place, [0.0])[0] + y.reshape(expression.shape, order="F")]
        return duals


def _read(objective: Any, constraints: list[Any], is_large: bool, *rest: Any) -> Model:
    return Model(cp.Problem(objective, constraints), *rest).changed(is_large=is_large)
